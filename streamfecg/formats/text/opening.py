"""Finds out whether a text file is a table, a saved serial log, or one long line."""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from streamfecg.decoding import MAX_LINE, read_unchecked
from streamfecg.errors import InputError
from streamfecg.formats import roles, units
from streamfecg.formats.serial_lines import is_marked
from streamfecg.formats.signal_file import SignalFile
from streamfecg.formats.table import Column
from streamfecg.formats.text import headings, makers
from streamfecg.formats.text.layout import AmbiguousError, sniff
from streamfecg.formats.text.makers.maker import HeaderError, Maker
from streamfecg.formats.text.one_line import OneLineFile, is_one_line
from streamfecg.formats.text.reader import TextFile
from streamfecg.formats.text.serial_log import NoLogError, SerialLog

_UNQUOTED_DECIMALS = re.compile(r"(?<![\d.])-?0,0\d|(?<![\d.])-0,\d")  # in a table that commas separate too
_TOP_LINES = 5000
_MARKED_SAMPLE = 200  # lines


def open_text(path: Path, fs: float | None) -> SignalFile:
    """Whatever a board could have printed opens: as a table if every line fits one, and otherwise as a log."""
    text = "".join(text for text, _ in islice(read_unchecked(path), 2))
    top = [line[:MAX_LINE] for line in text.replace("\0", "?").split("\n")[:_TOP_LINES]]
    if (maker := makers.recognise(top)) is not Maker:
        try:
            return TextFile(path, fs, maker(top))
        except HeaderError as error:
            raise InputError(f"{path}, line {error.line}: {error}") from error
    if is_one_line(top):
        return OneLineFile(path, fs)
    sample = [line for line in top if any(map(str.isdigit, line))][-_MARKED_SAMPLE:]
    if sum(map(is_marked, sample)) > len(sample) / 4:
        with suppress(NoLogError):
            return SerialLog(path, fs, top)
    headed = _columns_if_a_log(path, top, fs)
    if headed is None:
        return TextFile(path, fs, Maker(top))
    try:
        table = TextFile(path, fs, Maker(top))
        table.check_lines()
        return table
    except InputError as error:
        with suppress(NoLogError):
            log = SerialLog(path, fs, top, headed)
            if log.width == len(headed) or not _describe_a_recording(headed):
                cause = str(error).removeprefix(str(path)).lstrip(",: ").partition("; ")[0]
                log.note(f"it is read as a serial log, because it is no regular table ({cause})")
                return log
        raise


def _columns_if_a_log(path: Path, top: list[str], fs: float | None) -> list[Column] | None:
    """What its headings say, or None for a file that is plainly meant as a table, whose faults are errors."""
    try:
        layout = sniff(path, top)
        columns = headings.read_columns(path, top, layout)
    except AmbiguousError:
        return None
    except InputError:
        return []
    # A board prints decimal points, and is read with --fs.
    decimal_commas = "," in layout.marks or sum(bool(_UNQUOTED_DECIMALS.search(line)) for line in top) > len(top) / 50
    if decimal_commas or (fs is None and _describe_a_recording(columns)):
        return None
    return columns if len(columns) > 1 or _describe_a_recording(columns) else []  # any greeting fits one column


def _describe_a_recording(columns: list[Column]) -> bool:
    """Unlike a board's greeting, these headings name a lead, a heart rate or a voltage."""
    return any(
        units.microvolts(column.unit) or roles.kind_of(column.name) in roles.LEADS or roles.ctg_trace(column.name)
        for column in columns
    )
