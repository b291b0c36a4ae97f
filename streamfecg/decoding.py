"""Turns the bytes of a text file into text, whichever program saved it."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from streamfecg.errors import InputError

MAX_LINE = 65_536  # characters
MAX_SMALL_FILE = 32_000_000  # bytes
_FALLBACK = "streamfecg.windows"
_ASCII_ROWS = re.compile(rb"(\d[ \t,;]*[\r\n]+[^\0\r\n]*){3}")
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Piece(NamedTuple):
    """Some lines of a text file."""

    first: int  # the number of the first one
    lines: list[str]
    position: int  # the bytes read so far


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Digits, separators and the micro sign are the same in every Windows code page: only a name can suffer."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_windows)


def decode(field: bytes) -> str:
    """A text field of a binary header."""
    return field.decode("utf-8", _FALLBACK).replace("\0", " ").strip()


def read_text(path: Path) -> str:
    """The whole of a small text file, with every kind of line end as a line feed."""
    with _open(path) as file:
        if path.stat().st_size > MAX_SMALL_FILE:
            raise InputError(f"{path}: too large; a file of this kind has at most {MAX_SMALL_FILE} bytes")
        return _checked(path, file.read(), 1)


def read_lines(path: Path, characters: int = 2 * MAX_LINE) -> Iterator[Piece]:
    """A text file of any size, in pieces."""
    number = 1
    for text, position in read_unchecked(path, characters):
        lines = _checked(path, text, number).removesuffix("\n").split("\n")
        longest = max(lines, key=len)
        if len(longest) > MAX_LINE:
            raise InputError(
                f"{path}, line {number + lines.index(longest)}: longer than the limit of {MAX_LINE} characters; "
                "save one sample a line, with the leads in columns"
            )
        yield Piece(number, lines, position)
        number += len(lines)


def read_unchecked(path: Path, characters: int = 2 * MAX_LINE) -> Iterator[tuple[str, int]]:
    """Whatever a file holds, as text that ends with a line unless that is overlong, and the bytes read so far."""
    with _open(path) as file:
        while text := file.read(characters):
            if not text.endswith("\n"):
                text += file.readline(MAX_LINE + 1)
            yield text, os.lseek(file.fileno(), 0, os.SEEK_CUR)


def is_unicode(path: Path) -> bool:
    """Whether a small file can be read without a guess at its code page."""
    data = path.read_bytes()
    return _encoding(data[:512]) != "utf-8-sig" or data.decode(errors="ignore").encode() == data


def is_binary(path: Path) -> bool:
    """Whether the file begins with control characters, which no text has."""
    with _open(path) as file:
        return bool(re.search("[\0-\x08\x0e-\x19]", file.read(512)))


def _open(path: Path) -> io.TextIOWrapper:
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(512))
        return path.open(encoding=encoding, errors=_FALLBACK if encoding == "utf-8-sig" else "replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _encoding(start: bytes) -> str:
    noise = _ASCII_ROWS.search(start)  # then a mark is only what a board printed while it was reset
    for mark, encoding in _MARKS:
        if start.startswith(mark) and not noise:
            return encoding
    # UTF-16 with no mark: in text that is mostly ASCII, every other byte is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _checked(path: Path, text: str, first_line: int) -> str:
    text = text.rstrip("\0\x1a")  # what a power cut, and DOS, leave at the end of a file
    if "\0" in text:
        line = first_line + text.count("\n", 0, text.index("\0"))
        raise InputError(f"{path}, line {line}: binary data where text was expected; check that this is the right file")
    return text
