"""What the lines above a text table say: the names and units of its columns, and the sampling rate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from streamfecg.formats import roles, units
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells
from streamfecg.formats.text.layout import AmbiguousError, Layout

_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _-]?(?:rate|freq\w*)|\bfs|\bsrate|abtastrate)(?:[ _(\[]{1,3}(?P<before>k?hz)[)\]]?)?"
    r"[\s\"':=,;]{1,9}(?P<value>\d{1,9}(?:[.,]\d+)?(?:e[-+]?\d\d?)?)\s?(?P<after>k?hz)?",
    re.IGNORECASE,
)
_INTERVAL = re.compile(r"(\d*[.,]?\d+(?:[eE][-+]?\d\d?)?) ?(\w+)")
_TIME_FORMAT = re.compile(r".*(mm:ss|\d sec).*|samples?|#")  # in a row of units
_SETTING = re.compile(r"[:=][^a-zA-Z]*\d")  # "Range: 1.5 mV"
_KEY = re.compile(r"\s*(labels?|columns?|channels?|leads?|units?)\s*[:=]+\s*(?=[^\d\s])", re.IGNORECASE)


def stated_rate(preamble: Sequence[str], columns: Sequence[Column] = ()) -> float | None:
    for line in preamble:
        if found := _RATE.search(line):
            if "k" in (found["before"] or found["after"] or "").lower():
                return 1000 * cells.number(found["value"]) or None
            return cells.number(re.sub(r"^(\d\d?)[.,](\d{3})$", r"\1\2", found["value"])) or None  # 1,000 Hz
    # PhysioNet heads a counter with its step: 'sample interval', '0.001 sec'
    return next(filter(None, (rate_of_interval(column.unit) for column in columns)), None)


def rate_of_interval(text: str) -> float | None:
    """250 for "4 msec"."""
    found = _INTERVAL.fullmatch(text)
    interval_s = found and cells.number(found[1]) * (units.seconds(found[2]) or 0)
    return units.rate(interval_s) if interval_s else None


def read_columns(path: Path, lines: Sequence[str], layout: Layout) -> list[Column]:
    """The columns of a recording, without the empty ones that a separator at the end of each row makes."""
    above = ["" if layout.width == 1 and _is_title(line) else line for line in lines[: layout.start]]
    columns = []
    for name, unit, kind in zip(*read_headings(path, above, layout), layout.kinds, strict=True):
        # Text where a lead should be is an error to report when it is read, not a column to leave out.
        lead = units.microvolts(unit) or roles.kind_of(name) in ("abdominal", "thoracic")
        empty = "empty at the start" if kind == "missing" and not lead else ""
        columns.append(Column(name, unit, unused=empty, clock=kind == "clock", text=kind == "text" and not lead))
    while columns[-1].unused and not columns[-1].name:
        columns.pop()
    return columns


def _is_title(line: str) -> bool:
    """Above a single column any line would fit as its heading. That is short, or ends in a voltage unit."""
    name, unit = units.split_unit(text := _text(line).strip(' \t,;"'))
    kind, words = roles.kind_of(name), roles.words(name)
    if kind != "scalp" and _SETTING.search(text):
        return True
    if units.microvolts(unit) or roles.ctg_trace(name) or kind == "scalp":
        return False
    if kind == "abdominal" or {"ecg", "ekg"} & {*words}:
        return len(words) > 4
    longest = 3 if kind == "thoracic" else 1 if cells.is_comment(line) or kind == "status" else 4
    return len(words) > longest or bool(re.search(r"[:=]|(\.\.|!)$", text))


def _text(line: str) -> str:
    """Without the mark of a comment, and a key such as "Labels:"."""
    text = cells.uncommented(line)
    return text[key.end() :] if (key := _KEY.match(text)) else text


def read_headings(path: Path, lines: Sequence[str], layout: Layout) -> tuple[list[str], list[str]]:
    """Looks upwards from the data for a row of names and a row of units. A plain line is preferred to a comment."""
    above = [k for k in reversed(range(layout.start)) if cells.uncommented(lines[k]).strip(' \t,;|"-=')]
    above = [k for k in above if not _RATE.match(cells.uncommented(lines[k]).strip())]
    above.sort(key=lambda k: cells.is_comment(lines[k]))
    rows = [row for k in above if (row := _one_for_each_column(_text(lines[k]), layout))]
    names, stated = [""] * layout.width, [""] * layout.width
    if rows and all(units.is_unit(cell) or _TIME_FORMAT.fullmatch(cell) for cell in rows[0][1:] or rows[0]):
        if any(map(units.microvolts, rows[0])) or len(rows) > 1:
            stated = [cell.strip("()[]") for cell in rows.pop(0)]
    elif len(rows) > 1 and all(map(units.is_unit, rows[1])):
        stated = [cell.strip("()[]") for cell in rows.pop(1)]
    if rows:
        # Rows of gains or filters may stand between the names and the data.
        telling = (row for row in rows if sum(map(bool, map(roles.kind_of, row))) >= 2)
        for k, heading in enumerate(next(telling, rows[0])):
            names[k], unit = units.split_unit(heading)
            stated[k] = stated[k] or unit
            if len(set(filter(None, map(units.microvolts, (unit, stated[k]))))) > 1:
                raise AmbiguousError(f"{path}: {heading!r} has {stated[k]!r} in the row of units; correct one of them")
    elif above and not cells.is_comment(heading := lines[above[0]]):
        # Headings that cannot be matched to the columns must not pass for a title: one may name a scalp lead.
        parts = cells.split(heading, layout.separator)
        if sum(bool(roles.kind_of(part)) for part in parts) >= 2:
            raise AmbiguousError(
                f"{path}, line {above[0] + 1}: {len(parts)} headings for {layout.width} columns; "
                "give each column one heading, or put # before a title"
            )
    return names, stated


def _one_for_each_column(line: str, layout: Layout) -> list[str] | None:
    shown = max(k for k, kind in enumerate(layout.kinds) if kind != "missing") + 1
    ways = [cells.split(line, layout.separator)]
    if layout.separator == cells.BLANKS:  # a heading may hold blanks itself
        ways += [cells.split(line, separator) for separator in "\t,;"]
        ways += [re.split(r"\s{2,}", line.strip()), re.split(r"\s+(?![\s(\[\d#])", line.strip())]
    for row in filter(None, ways):
        while len(row) > shown and not row[-1]:
            row.pop()
        if line.startswith('"') and len(row) == shown - 1 > 1:
            row.insert(0, "")  # R gives its column of row numbers no heading
        padded_title = shown > 1 and not any(row[1:])
        if shown <= len(row) <= layout.width and not padded_title:
            return row + [""] * (layout.width - len(row))
    return None
