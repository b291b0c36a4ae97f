"""Works out from the first lines of a text table how it is laid out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from streamfecg.errors import InputError
from streamfecg.formats import roles
from streamfecg.formats.text import cells

_SEPARATORS = ("\t", ";", "|", ",", cells.BLANKS)  # of two that fit equally well, the first is meant
_SAMPLE_ROWS = 300
_MAX_PREAMBLE = 1000  # lines
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_DAMAGED = re.compile(r"\d[.,:]\d| \d+$|^#")  # "about 0.001" or "#DIV/0!", unlike the word before a row of settings
T = TypeVar("T")


class AmbiguousError(InputError):
    """The text can be read in two ways, so no other reader may try."""


@dataclass
class Layout:
    separator: str
    start: int  # the index of the first line of data
    kinds: list[str]  # for each column: number, clock, text, or missing if it shows no value
    marks: list[str]  # its decimal mark, if it shows one

    @property
    def width(self) -> int:
        return len(self.kinds)


def sniff(path: Path, lines: Sequence[str]) -> Layout:
    candidates = [line for line in lines if re.search(r"\d", line) and not cells.is_comment(line)]
    candidates = candidates[len(candidates) // 10 :] if len(candidates) > 2 * _SAMPLE_ROWS else candidates
    sample = candidates[:: max(1, len(candidates) // _SAMPLE_ROWS)]
    separator = best_separator(sample)
    if separator == "," and _one_column_of_decimals(path, lines, candidates):
        separator = ""
    rows = [cells.split(line, separator) for line in sample]
    rows = [row for row in rows if _share_of_values(row) > 0]
    width = _commonest(map(len, reversed(rows)), 0)
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    kinds = [_commonest((k for k in map(cells.kind, column[::-1]) if k != "missing"), "missing") for column in columns]
    start = _first_data_line(lines, separator, kinds)
    if start is None or not {"number", "clock"} & set(kinds):
        raise InputError(
            f"{path}, line 1: no table of numbers starts in the first {min(len(lines), _MAX_PREAMBLE)} lines; "
            "save one sample a line, in columns separated by commas, semicolons, tabs or blanks"
        )
    marks = [_decimal_mark(path, lines, column) for column in columns]
    return Layout(separator, start, kinds, marks)


def _commonest(items: Iterable[T], default: T) -> T:
    return next((item for item, _ in Counter(items).most_common(1)), default)


def _share_of_values(row: Sequence[str]) -> float:
    kinds = [kind for kind in map(cells.kind, row) if kind != "missing"]
    return 1 - kinds.count("text") / len(kinds) if kinds else 0.0


def best_separator(sample: Sequence[str]) -> str:
    """The one that gives the most numbers, in rows of equal length."""

    def fit(separator: str) -> float:
        rows = [cells.split(line, separator) for line in sample[-60:]]
        width = _commonest(map(len, reversed(rows)), 0)
        return sum(_share_of_values(row) for row in rows if len(row) == width) if width > 1 or not separator else 0

    return max((*_SEPARATORS, ""), key=fit)


def _one_column_of_decimals(path: Path, lines: Sequence[str], rows: Sequence[str]) -> bool:
    """Tells "3,05" as one number from two columns of whole numbers."""
    pairs = [pair for row in rows if (pair := re.fullmatch(r"\s*(-?\d+)(?:,(\d+(?:[eE][-+]?\d+)?))?\s*", row))]
    if len(pairs) < 0.9 * len(rows) - 1:
        return False
    if any(pair[1] == "-0" or re.match(r"0\d", pair[2] or "") for pair in pairs):
        return True
    if _are_two_counts([pair[0].strip() for pair in pairs]):
        return False
    first = lines.index(pairs[0].string) if pairs else 0
    heading = next((line for line in reversed(lines[:first]) if line.strip() and not cells.is_comment(line)), None)
    if heading is not None:
        return "," not in heading
    if any(pair[1].startswith("-") for pair in pairs):
        problem = f"{lines[first]!r} may be one number or two; add a line of headings"
        raise AmbiguousError(f"{path}, line {first + 1}: {problem}")
    return any(pair[2] is None for pair in pairs[1:-1])  # the first and the last line of a log may be cut


def _are_two_counts(column: Sequence[str]) -> bool:
    """Whether cells such as "526,497" are no decimals. In so many, a fraction would begin with 0 or be absent."""
    pairs = [pair for cell in column if (pair := re.fullmatch(r"(-?[1-9]\d*|0),(-?[1-9]\d*|0)", cell))]
    varied = all(len({pair[side] for pair in pairs}) > 10 for side in (1, 2))
    return varied and len(pairs) > 0.98 * len(column) and sum(len(pair[2]) > 1 for pair in pairs) >= 100


def _decimal_mark(path: Path, lines: Sequence[str], column: Sequence[str]) -> str:
    numbers = [cell for cell in column if cells.kind(cell) == "number"]
    marked = [cell for cell in numbers if "." in cell or "," in cell]
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in numbers)
    if marked and hundreds and all(map(_THOUSANDS.fullmatch, marked)):
        line = next((k for k, text in enumerate(lines, 1) if marked[0] in text), 1)
        raise AmbiguousError(
            f"{path}, line {line}: {marked[0]!r} may have a decimal mark or a thousands separator; "
            "save the numbers without thousands separators"
        )
    if _are_two_counts(column):
        raise InputError(f"{path}: {column[0]!r} is two numbers in one column; use one separator throughout")
    return _commonest(("." if cell.rfind(".") > cell.rfind(",") else "," for cell in marked), "")


def _first_data_line(lines: Sequence[str], separator: str, kinds: Sequence[str]) -> int | None:
    numbered = enumerate(lines[:_MAX_PREAMBLE])
    split = ((k, cells.split(line, separator)) for k, line in numbered if not cells.is_comment(line))
    rows = [(k, row) for k, row in split if any(row)]
    headed = timed = False
    for at, (k, row) in enumerate(rows):
        following = rows[at + 1][1] if at + 1 < len(rows) else None
        lone_number = sum(map(bool, row)) == 1 < len(kinds) and following and not _is_data(following, kinds, True)
        numbered_columns = at == 0 and following and _numbers_its_columns(row)
        no_units = timed and set(row) <= {"-", ""}  # a sample would have its time
        if _is_data(row, kinds, headed) and not (lone_number or numbered_columns or no_units):
            return k
        headed = len(row) == len(kinds) and any(map(roles.kind_of, row))
        timed = headed and "time" in map(roles.kind_of, row)
    return None


def _is_data(row: list[str], kinds: Sequence[str], headed: bool) -> bool:
    """A row with a damaged cell is data too: it must get its error, and not pass for the headings."""
    filled = [cell for cell, kind in zip(row, kinds, strict=False) if kind != "text" and cell]
    texts = [cells.kind(cell) == "text" for cell in filled]
    if not filled or (not row[0] and set(filled) == {"-"}):  # the second: a row of units with none to state
        return False
    if not texts[0]:
        return sum(texts) <= len(texts) // 2
    outvoted = len(texts) > 1 and sum(texts) <= len(texts) // 2
    return (
        len(row) == len(kinds)
        and (outvoted or (headed and len(row) == 1 and not roles.kind_of(row[0])))
        and bool(_DAMAGED.search(filled[0]))
    )


def _numbers_its_columns(row: list[str]) -> bool:
    """The headings that pandas writes for an array."""
    headings = row if row[0] else row[1:]
    return (len(row) > 2 or not row[0]) and headings == [str(k) for k in range(len(headings))]
