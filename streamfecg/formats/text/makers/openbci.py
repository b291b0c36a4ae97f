"""The files of OpenBCI's GUI, and those of BrainFlow, which have the same columns and no header."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from streamfecg.decoding import Piece
from streamfecg.formats.table import Column
from streamfecg.formats.text.makers.maker import PADDING, HeaderError, Maker

_GAP = r'[\s,;"]+'
_VALUE = rf"{_GAP}[-\d.e+]+"
_UNIX_TIME = rf"{_GAP}[1-3]([,. ]?\d{{3}}){{3}}[.,]\d+"


class OpenBci(Maker):
    """A counter, the leads in microvolts, then auxiliary columns. The GUI counts them from version 4 on."""

    format = "OpenBCI text"
    signature = "%(openbci|obci)"
    _BOARD_LEADS = (4, 8, 16)

    def __init__(self, top: Sequence[str]) -> None:
        stated = re.search(r"number of channels\s*=\s*(\d{1,3})", "\n".join(top), re.IGNORECASE)
        self._leads = int(stated[1]) if stated else 0
        first = next((k for k, line in enumerate(top) if re.match(r'[ "]*\d', line)), 0)
        if not top[first].strip("0." + PADDING):  # a row of zeros stands where the headings should be
            self.header_lines = first + 1
        self._decimal_commas = bool(re.match(r"\d+, -?\d+,\d+, ", top[first]))

    def as_table(self, pieces: Iterator[Piece], note: Callable[[str], None]) -> Iterator[Piece]:
        for piece in pieces:
            lines = [re.sub(r",(?=\d)", ".", line) for line in piece.lines] if self._decimal_commas else piece.lines
            yield piece._replace(lines=lines)

    def columns(self, found: list[Column]) -> list[Column]:
        named = sum("exg" in column.name.lower() for column in found)
        leads = named or self._leads or self._leads_that_fit(found)
        described = _board_columns(found, leads)
        for k in range(1, leads + 1)[: len(found) - 1]:
            described[k] = replace(described[k], name=found[k].name or f"EXG Channel {k - 1}")
        if not named and described[-1].clock and len(described) > leads + 5:
            described[-2] = replace(described[-2], name="Timestamp")
        return described

    def _leads_that_fit(self, found: list[Column]) -> int:
        """Older versions write the leads, then three axes or nothing, then perhaps the time."""
        values = next((k for k, column in enumerate(found) if column.clock), len(found)) - 1
        for leads in self._BOARD_LEADS:
            if values - leads in (0, 3):
                return leads
        raise HeaderError("the OpenBCI header does not say how many channels there are; add '%Number of channels = N'")


class BrainFlow(Maker):
    """No header: a counter, the leads in microvolts, the board's other values, Unix time and a marker."""

    format = "BrainFlow text"
    # A board with up to 8 values between the counter and the time sends only leads, and reads as an ordinary table.
    signature = rf"\d+(\.0+)?({_VALUE}){{9,}}{_UNIX_TIME}{_GAP}0([.,]0+)?$|\d+(\.0+)?({_VALUE}){{21}}{_UNIX_TIME}$"
    _LEADS = {13: 4, 22: 8, 30: 16, 33: 32}  # by the time's column: Ganglion, Cyton, Daisy, FreeEEG32

    def columns(self, found: list[Column]) -> list[Column]:
        if any(column.name for column in found):
            return found
        time = len(found) - (1 if len(found) == 23 else 2)  # a Cyton's older files have no marker
        if time in self._LEADS:
            found = _board_columns(found, self._LEADS[time])
        else:
            self.ambiguity = "a BrainFlow file does not say which of its columns are leads"
        return [*found[:time], Column("Timestamp", "s"), Column("Marker")][: len(found)]


def _board_columns(found: list[Column], leads: int) -> list[Column]:
    """A counter, the leads, an accelerometer's three axes, and the rest."""
    described = [replace(found[0], name="Sample Index")]
    described += [replace(column, unit="uV") for column in found[1 : leads + 1]]
    for k, column in enumerate(found[leads + 1 :]):
        unnamed = f"Accel Channel {k}" if k < 3 else f"Other {k - 3}"
        described.append(replace(column, name=column.name or unnamed, unused="an auxiliary channel"))
    return described
