"""How one program's export departs from an ordinary table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from streamfecg.decoding import Piece
from streamfecg.formats.table import Column

PADDING = ' \t,;"'  # what a spreadsheet puts around the text of a line


class HeaderError(ValueError):
    def __init__(self, problem: str, line: int = 1) -> None:
        super().__init__(problem)
        self.line = line


class Maker:
    """An ordinary table. A subclass states how one program's export departs from it, and may raise HeaderError."""

    format = "text"
    signature = ""  # a pattern that one of the first lines begins with, in any letter case
    fs: float | None = None  # if it is stated in the maker's own way
    start: datetime | None = None  # of the first sample
    header_lines = 0  # so many lines at the top are the maker's own, and no part of the table
    ambiguity = ""

    def __init__(self, top: Sequence[str]) -> None:
        """`top` is the first lines of the file."""

    def as_table(self, pieces: Iterator[Piece], note: Callable[[str], None]) -> Iterator[Piece]:
        """The file's lines as an ordinary table would have them, each in its place."""
        return pieces

    def columns(self, found: list[Column]) -> list[Column]:
        """What the columns are, given what the table itself shows."""
        return found
