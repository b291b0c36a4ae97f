"""Reads lists of beats: WFDB annotations, text lists and our own beats.csv."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamfecg.decoding import is_binary, read_text
from streamfecg.errors import InputError
from streamfecg.formats import roles, units
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.signal_file import beside
from streamfecg.formats.text import cells
from streamfecg.formats.text.headings import read_headings, stated_rate
from streamfecg.formats.text.layout import Layout, sniff
from streamfecg.formats.text.rdann import NOT_BEATS, is_rdann, read_rdann
from streamfecg.formats.wfdb.annotations import read_annotations
from streamfecg.graph import Array

_LONGEST_INTERVAL_S = 3  # beats usually further apart than this are not counted in seconds
_RECORDING_SUFFIXES = (".hea", ".edf", ".bdf", ".csv", ".wav", ".mat", ".xdf", ".acq")
_BEAT_HEADINGS = {"t", "time", "sample", "samples"}
_HEARTS = ("fetal", "fetal2", "maternal")
_NUMBER = re.compile(r"\d+[.,]\d+|\d{3,}")
_DATE = r"0?[1-9]\d*[-/.]0?[1-9]\d?[-/.]\d\d+\b.*"
_PLAIN_TITLE = re.compile(rf"{_DATE}|[a-z]+\d\d?|[-=_*]+|#", re.IGNORECASE)  # also a01, or a rule


def read_beats(
    path: str | Path, fs: float | None = None, *, heart: str = "fetal", likely_fs: float | None = None
) -> Array:
    """Beat times in seconds, in order.

    Sample numbers need a rate: the one that the file states, else `fs`, else that of the recording beside it, else
    `likely_fs`. `heart` chooses among the rows of a file that has a column of that name.
    """
    path = Path(path)
    if path.is_dir():
        path /= "beats.csv"
    values, unit_s, stated = _read_annotations(path) if is_binary(path) else _read_list(path, heart)
    if unit_s is not None or not len(values):
        return np.sort(values) * (unit_s or 1)
    if stated and fs and not math.isclose(stated, fs, rel_tol=1e-4):
        raise InputError(f"{path}: its sampling rate is {stated:g} Hz, not the {fs:g} Hz of --fs; leave --fs out")
    fs = stated or fs or _rate_of_recording(path) or likely_fs
    if fs is None:
        raise InputError(f"{path}: its beats are sample numbers and nothing states the rate; give it with --fs")
    return np.sort(values) / fs


def _read_annotations(path: Path) -> tuple[Array, None, float | None]:
    samples, fs = read_annotations(path)
    return samples, None, fs


def _read_list(path: Path, heart: str) -> tuple[Array, float | None, float | None]:
    """The values, their unit in seconds (None for samples), and the rate that a comment states."""
    lines = read_text(path).split("\n")
    if not any(re.search(r"\d", line) for line in lines if not cells.is_comment(line)):
        if sum(bool(line.strip()) and not cells.is_comment(line) for line in lines) > 1:
            raise InputError(f"{path}: it holds no numbers; give a list with one beat a line")
        return np.empty(0), None, None
    if is_rdann(lines):
        return read_rdann(path, lines)
    layout = sniff(path, lines[:5000])
    names, stated = read_headings(path, lines, layout)
    numbered = ((k, line) for k, line in enumerate(lines, 1) if k > layout.start and not cells.is_comment(line))
    rows = {k: row for k, line in numbered if any(row := cells.split(line, layout.separator))}
    rows = _beat_rows(path, layout, names, rows, heart)
    if len(rows) == 1 and not any(names) and set(layout.kinds) <= {"number", "missing"}:
        ((line, row),) = rows.items()  # all the beats on one line
        column, places = 0, [(line, row, k) for k in range(layout.width)]
    else:
        column = _beat_column(path, layout, names, list(rows.values()))
        places = [(line, row, column) for line, row in rows.items()]
    values = np.array([_value(path, layout, *place) for place in places])
    _check_missing(path, places, values)
    values = values[~np.isnan(values)]
    _check_titles(path, layout, lines[: layout.start], column, values)
    return (
        values,
        _unit(path, layout, column, names[column], stated[column], values),
        stated_rate(lines[: layout.start]),
    )


def _check_missing(path: Path, places: list[tuple[int, list[str], int]], values: Array) -> None:
    """A missing value may pad the end of a list, or stand beside another column's number. Elsewhere a beat is lost."""
    last = max(np.flatnonzero(~np.isnan(values)), default=0)
    for k in np.flatnonzero(np.isnan(values[:last])):
        line, row, column = places[k]
        if row[column] != "--" and not {"number", "clock"} & {*map(cells.kind, row)}:  # "--" rules off a heading
            raise _not_a_beat(path, line, row)


def _check_titles(path: Path, layout: Layout, above: list[str], column: int, values: Array) -> None:
    """A damaged first label must not pass for a title or a heading."""
    headed, hearts = False, None
    for number, line in enumerate(above, 1):
        row = cells.split(line, layout.separator)
        if not any(row) or cells.is_comment(line) or stated_rate([line]):
            continue
        cell = row[column] if len(row) == layout.width else line.strip()
        words = roles.words(cell)
        if hearts is not None and "".join(row[hearts : hearts + 1]) in _HEARTS:
            raise _not_a_beat(path, number, row)
        if _BEAT_HEADINGS & {*words}:
            headed = len(row) == layout.width == 1 and len(words) <= 2  # only a unit or a rule may follow it
            hearts = row.index("heart") if "heart" in row else None
        elif not units.is_unit(cell) and not _PLAIN_TITLE.fullmatch(cell):
            wordless = sum(map(str.isdigit, cell)) >= sum(map(str.isalpha, cell)) and cells.kind(cell) == "text"
            if headed or wordless or cell.startswith("#") or (len(words) <= 1 and _could_precede(cell, values)):
                raise _not_a_beat(path, number, row)


def _could_precede(text: str, values: Array) -> bool:
    """Whether the text holds a number about one interval before the first beat."""
    found = _NUMBER.search(text)
    if not found or len(values) < 2:
        return False
    usual = np.median(np.diff(values))
    return bool(0.5 * usual < values[0] - float(found[0].replace(",", ".")) < 1.5 * usual)


def _beat_rows(
    path: Path, layout: Layout, names: list[str], rows: dict[int, list[str]], heart: str
) -> dict[int, list[str]]:
    """Leaves out the other heart's rows and, where there are WFDB symbols, those that mark no beat."""
    for k, (name, kind) in enumerate(zip(names, layout.kinds, strict=True)):
        column = {line: "".join(row[k : k + 1]) for line, row in rows.items()}
        if roles.words(name) == ["heart"]:
            hearts = {line: " ".join(roles.words(cell)) + "2" * ("2" in cell) for line, cell in column.items()}
            for line, found in hearts.items():
                if found not in _HEARTS:
                    raise InputError(f"{path}, line {line}: the heart is {column[line]!r}; write fetal or maternal")
            return {line: row for line, row in rows.items() if hearts[line] == heart}
        if kind == "text" and "N" in column.values():
            return {line: row for line, row in rows.items() if column[line] not in NOT_BEATS}
    return rows


def _value(path: Path, layout: Layout, line: int, row: list[str], column: int) -> float:
    with suppress(ValueError, IndexError):
        cell = row[column]
        value = cells.clock(cell) if layout.kinds[column] == "clock" else cells.number(cell, layout.marks[column])
        if abs(value) != math.inf and (layout.width > 1 or not any(row[1:])):
            return value
    raise _not_a_beat(path, line, row)


def _not_a_beat(path: Path, line: int, row: list[str]) -> InputError:
    text = " ".join(row)[:40]
    return InputError(f"{path}, line {line}: {text!r} is not a beat's time; correct it, or put # before it")


def _beat_column(path: Path, layout: Layout, names: list[str], rows: list[list[str]]) -> int:
    """The one headed as a time or a sample, else the first that rises and does not merely count the beats."""
    numeric = [k for k, kind in enumerate(layout.kinds) if kind in ("number", "clock")]
    headed = [k for k, name in enumerate(names) if _BEAT_HEADINGS & {*roles.words(name)}]
    if headed or len(numeric) == 1:
        return ([k for k in headed if k in numeric] or headed or numeric)[0]
    for k in numeric:
        with suppress(InputError):
            steps = np.diff([_value(path, layout, 0, row, k) for row in rows])
            if np.all(steps > 0) and np.any(steps != 1):
                return k
    raise InputError(f"{path}, line {layout.start + 1}: no column is plainly the beats; head one 'time_s' or 'sample'")


def _unit(path: Path, layout: Layout, column: int, name: str, unit: str, values: Array) -> float | None:
    words = roles.words(name)
    if layout.kinds[column] == "clock":
        return 1.0
    if stated := next(filter(None, map(units.seconds, [unit, *words])), None):
        return stated
    if {"sample", "samples", "index"} & {*words, unit.lower()}:
        return None
    whole = not np.any(values % 1)
    if (len(values) < 2 and not whole) or (
        len(values) > 1 and np.median(np.diff(np.sort(values))) <= _LONGEST_INTERVAL_S
    ):
        return 1.0
    if whole and roles.kind_of(name) != "time":
        return None
    raise InputError(
        f"{path}, line {layout.start + 1}: the beats may be in seconds, milliseconds or samples; "
        "head the list with 'time_s', 'time_ms' or 'sample'"
    )


def _rate_of_recording(path: Path) -> float | None:
    """a01.fqrs and a01.fqrs.txt belong to a01.hea or a01.csv, and r01.edf.qrs to r01.edf."""
    stem = path.name
    while "." in stem:
        stem = stem.rpartition(".")[0]
        for name in [stem] * stem.lower().endswith(_RECORDING_SUFFIXES) + [stem + s for s in _RECORDING_SUFFIXES]:
            if (file := beside(path, name)) and file != path:
                with suppress(InputError):
                    if rates := [signal.fs for signal in open_signal_file(file).signals if signal.fs]:
                        return max(rates)
    return None
