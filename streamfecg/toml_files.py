"""Reads the TOML files that users write, and checks their tables against the keys that they may have."""

from __future__ import annotations

import logging
import math
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from streamfecg.decoding import is_unicode, read_text
from streamfecg.errors import InputError

MAX_BYTES = 1_000_000
# Western text has accents and signs among plain letters, or singly. Other code pages, read as if Western, do not.
_ACCENTED = re.compile("[À-ÖØ-öø-ÿŒœŠšŽžŸ]{0,3}")
_SIGNS = "°µ±²³×·€£§©®«»–—‘’“”„…ªº\xa0"
_NOT_ASCII = re.compile(r"([A-Za-z]?)([^\0-\x7f]+)(?=([A-Za-z]?))")


class Expected(NamedTuple):
    """What a key's value must be."""

    wording: str  # completes "KEY must be ..."
    accepts: Callable[[Any], bool]


def list_of(kind: type, wording: str) -> Expected:
    return Expected(wording, lambda value: isinstance(value, list) and all(isinstance(item, kind) for item in value))


TEXT = Expected("text in quotes", lambda value: isinstance(value, str))
FLAG = Expected("true or false", lambda value: isinstance(value, bool))
WHOLE = Expected("a whole number", lambda value: type(value) is int and value >= 0)
COUNT = Expected("a positive whole number", lambda value: type(value) is int and value > 0)
AMOUNT = Expected("a positive number", lambda value: type(value) in (int, float) and 0 < value < math.inf)
TABLE = Expected("a table", lambda value: isinstance(value, dict))


def read_toml(path: Path, what: str, file_format: int, keys: Mapping[str, Expected]) -> dict[str, Any]:
    """The checked top level of a file, which may also state its `format`. `what` is such as "ward file"."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: a {what} has at most {MAX_BYTES} bytes")
        document = tomllib.loads(read_text(path))
        if not is_unicode(path):
            _check_code_page(path, document)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        remedy = "" if is_unicode(path) else "; it is not in UTF-8 either, so save it as that"
        raise InputError(f"{path}: not valid TOML: {error}{remedy}") from error
    except RecursionError as error:
        raise InputError(f"{path}: its lists or tables are nested too deeply") from error
    stated = document.get("format", file_format)
    if COUNT.accepts(stated) and stated != file_format:  # first, because another format has other keys
        raise InputError(f"{path}: format {stated} needs another release; this one reads {file_format}")
    check_table(document, {"format": COUNT, **keys}, f"{path}: ")
    return document


def _check_code_page(path: Path, document: dict[str, Any]) -> None:
    """A file does not say which code page it is in. It was read as Windows-1252, which must not garble a name."""
    guessed = [text for text in _texts(document) if not text.isascii()]
    for text in guessed:
        if not _looks_western(text) and text is not document.get("description"):
            raise InputError(f"{path}: it is not in UTF-8, and {text[:40]!r} would be garbled; save the file as UTF-8")
    if guessed:
        logging.getLogger("streamfecg").warning(
            "%s is not in UTF-8, so it is read as Windows-1252. If %r is misspelt, save the file as UTF-8.",
            path,
            guessed[0][:40],
        )


def _texts(value: Any) -> Iterator[str]:
    """Every key and every string."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _texts(item)


def _looks_western(text: str) -> bool:
    for before, run, after in _NOT_ASCII.findall(text):
        letters = run.strip(_SIGNS)
        if not _ACCENTED.fullmatch(letters) or (len(run) > 1 and not (before or after)):
            return False
    return True


def check_table(table: Mapping[str, Any], keys: Mapping[str, Expected], where: str = "") -> None:
    """Refuses an unknown key or a wrong value, with a message that begins with `where`."""
    for key, value in table.items():
        if key not in keys:
            raise InputError(f"{where}unknown key {key!r}; the keys are: {', '.join(keys)}")
        if not keys[key].accepts(value):
            raise InputError(f"{where}{key} must be {keys[key].wording}, not {value!r}")
