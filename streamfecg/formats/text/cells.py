"""Lines and cells of a text table."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache

BLANKS = " "  # as a separator: any run of spaces and tabs
_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "#nv", "nan", "-nan", "null", "none"}
# A spreadsheet's error values, such as #DIV/0!, are no comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]{3,6}[!?])|%|//)+')
_WORD = re.compile(r""""[^"]*"|'[^']*'|\[[^\][]*\]|\S+""")
_CLOCK = re.compile(
    r"\[?\s*(?:(?:\d{1,4}|[a-z]{3,9})[-/. ]\w{1,9}[-/.,]? ?\d{1,4},?[ T]+)?"
    r"(?:(?P<h>\d{1,6}):)?(?P<m>\d{1,6}):(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|Z|UTC)?(?: \d{1,4}[-/.]\d\d?[-/.]\d{1,4})?\]?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<group>[,.'’ ])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?")


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without their quotes and the blanks around them. The separator "" means one column."""
    quoted = '"' in line or "'" in line or "[" in line
    if not separator:
        parts = [line]
    elif separator == BLANKS:
        parts = _WORD.findall(line) if quoted else line.split()
    else:
        parts = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else line.split(separator)
        )
    return [part.strip().strip("\"'").strip() for part in parts] if quoted else [part.strip() for part in parts]


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def uncommented(line: str) -> str:
    return _COMMENT.sub("", line, count=1) if is_comment(line) else line


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, mark: str = "") -> float:
    """NaN for a missing value. `mark` is the column's decimal mark, if known. Raises ValueError."""
    if is_missing(cell):
        return math.nan
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    grouped = _GROUPED.fullmatch(cell)
    # A lone point or comma may be either; with a second mark, the first one groups thousands.
    if grouped and (grouped["group"] not in ".," or cell.count(".") + cell.count(",") > 1):
        return float(cell.replace(grouped["group"], "").replace(",", "."))
    if "_" in cell or {".": ",", ",": "."}.get(mark, "_") in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))


def clock(cell: str) -> float:
    """Seconds in a time such as 1:02.5, 13:01:02.500 or an ISO date and time. Raises ValueError."""
    if is_missing(cell):
        return math.nan
    if cell[4:5] == "-" and ":" in cell:
        try:
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            pass
    parts = _CLOCK.fullmatch(cell)
    if not parts:
        raise ValueError(cell)
    hours = int(parts["h"] or 0)
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"].lower() == "p")
    return 3600 * hours + 60 * int(parts["m"]) + float(f"{parts['s']}.{parts['fraction'] or 0}")


@lru_cache(maxsize=8192)  # working out a layout asks about the same cells many times
def kind(cell: str) -> str:
    """One of missing, number, clock and text."""
    if is_missing(cell):
        return "missing"
    try:
        (clock if ":" in cell else number)(cell)
    except ValueError:
        return "text"
    return "clock" if ":" in cell else "number"
