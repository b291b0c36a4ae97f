"""Reads a folder of results back: of any release, and also one that a crash has cut short."""

from __future__ import annotations

import contextlib
import csv
import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.analysis.results import cell_text
from streamfecg.analysis.summary import FORMAT
from streamfecg.errors import InputError
from streamfecg.events import Beat, Heart, Measure, Notice, Template
from streamfecg.graph import Array

HEARTS: tuple[Heart, ...] = ("fetal", "fetal2", "maternal")
RATES = ("time_s", "fhr_bpm", "mhr_bpm", "quality", "fhr2_bpm")
BATCH_ROWS = 4096
LONGEST_CELL = 1 << 24  # a user's own event may hold an array
_SUMMARY_TYPES: dict[str, Any] = {
    **dict.fromkeys(("input", "input_from_here", "started", "bed", "toco"), str),
    **dict.fromkeys(("channels", "reference", "notes"), list),
    **dict.fromkeys(HEARTS, dict),
    **dict.fromkeys(("fs", "duration_s", "format"), (int, float)),
    "ctg": bool,
}
_NOTICE = ("time_s", "emitted_s", "category", "name", "state", "lead", "duration_s", "size_bpm", "text", "heart")


def holds_results(folder: Path) -> bool:
    return (folder / "fhr.csv").is_file() and (folder / "beats.csv").is_file()


class StoredResults:
    """Holds the rates and the beats as arrays: 12 hours take about 15 MB. `notes` say what is amiss."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes: list[str] = []
        self.summary = self._read_summary()  # empty after a crash
        self.twins = False
        self._damaged: Counter[str] = Counter()  # rows, by file
        self.rates = self._read_rates()
        self.notices: list[Notice] = []
        self._atypical: set[tuple[str, float]] = set()
        self._each_row("events.csv", _NOTICE, self._add_notice)
        self.measures: list[Measure] = []
        self._each_row("measures.csv", ("time_s", "name", "key", "value", "heart"), self._add_measure)
        self._beats = self._read_beats()
        self.templates = self._read_templates()
        for name, count in (+self._damaged).items():
            self.notes.append(f"{count} damaged row{'s' * (count > 1)} of {name} left out")

    def beat_times(self, heart: Heart) -> Array:
        return np.asarray(self._beats[heart][0])

    def beats(self, from_s: float, until_s: float) -> list[Beat]:
        """In order of time."""
        beats = [
            Beat(time_s, emitted_s, heart, confidence, atypical=(heart, time_s) in self._atypical)
            for heart, table in self._beats.items()
            for time_s, emitted_s, confidence in table[:, slice(*table[0].searchsorted([from_s, until_s]))].T.tolist()
        ]
        return sorted(beats, key=lambda beat: beat.time_s)

    def _read_summary(self) -> dict[str, Any]:
        try:
            stated = dict(json.loads((self.folder / "summary.json").read_bytes()))
        except FileNotFoundError:
            self.notes.append("the results have no summary: their run is still going, or did not end in order")
            return {}
        except (OSError, TypeError, ValueError, RecursionError):
            self.notes.append("summary.json is damaged, and is not read")
            return {}
        summary = {key: stated[key] for key, kind in _SUMMARY_TYPES.items() if isinstance(stated.get(key), kind)}
        if summary.get("format", FORMAT) > FORMAT:
            raise InputError(f"{self.folder} holds results in format {summary['format']}; open it with a newer release")
        return summary

    def _read_rates(self) -> dict[str, Array]:
        rates = self._table("fhr.csv", RATES)
        columns = dict(zip(RATES, rates, strict=True))
        uterus = self._table("uterus.csv", ("time_s", "activity"))
        # The two files have the same times, but a crash may end one sooner, and the first release has only one.
        known_s, activity = np.column_stack([uterus, [math.inf, math.nan]])
        at = known_s.searchsorted(columns["time_s"])
        return columns | {"activity": np.where(known_s[at] == columns["time_s"], activity[at], np.nan)}

    def _read_beats(self) -> dict[Heart, Array]:
        beats = self._table("beats.csv", ("time_s", "emitted_s", "confidence", "heart"))
        return {heart: beats[:-1, beats[-1] == code] for code, heart in enumerate(HEARTS)}

    def _add_notice(self, *cells: str) -> None:
        row = dict(zip(_NOTICE, map(cell_text, cells), strict=True))
        time_s, emitted_s = _numbers(cells[:2])
        if (row["category"], row["name"]) == ("beat", "atypical"):
            self._atypical.add((row["state"], time_s))
            return
        fields: dict[str, Any] = row | {key: row[key] or None for key in ("lead", "heart")}
        fields |= {key: _optional(row[key]) for key in ("duration_s", "size_bpm")}
        fields |= {"time_s": time_s, "emitted_s": max(time_s, emitted_s)}
        self.notices.append(Notice(**fields))

    def _add_measure(self, time: str, name: str, key: str, value: str, heart: Any) -> None:
        (time_s,), name, last = _numbers((time,)), cell_text(name), self.measures[-1:]
        if [(each.time_s, each.name, each.heart or "") for each in last] != [(time_s, name, heart)]:
            self.measures.append(Measure(time_s, time_s, name, {}, heart or None))
        self.measures[-1].values[cell_text(key)] = _optional(value)

    def _read_templates(self) -> dict[Heart, Template]:
        rows: defaultdict[str, dict[str, list[list[float]]]] = defaultdict(dict)

        def add(heart: str, lead: str, *cells: str) -> None:
            rows[heart].setdefault(cell_text(lead), []).append(_numbers(cells))

        self._each_row("templates.csv", ("heart", "lead", "offset_s", "uv"), add)
        templates = {}
        for heart in (heart for heart in HEARTS if heart in rows):
            try:
                templates[heart] = _template(heart, rows[heart], self.summary.get(heart, {}).get("complex") or {})
            except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError):
                self.notes.append(f"the {heart} average is damaged, and is not shown")
        return templates

    def _table(self, name: str, columns: tuple[str, ...]) -> Array:
        """A row for each of these columns of a long file, in order of time. A heart is its place in HEARTS."""
        lines = self._lines(name)
        header = next(lines, "").strip().split(",")
        self.twins |= "fhr2_bpm" in header
        parts = [np.empty((0, len(header)))]
        while batch := list(islice(lines, BATCH_ROWS)):
            parts.append(_parsed(batch, len(header)))
        rows = np.concatenate(parts).T
        table = np.array([rows[header.index(each)] if each in header else rows[0] * np.nan for each in columns])
        sound = np.isfinite(table[0]) & ~np.isinf(table).any(axis=0)
        self._damaged[name] += int(np.count_nonzero(~sound))
        return np.asarray(table[:, sound][:, table[0, sound].argsort(kind="stable")])

    def _each_row(self, name: str, columns: tuple[str, ...], take: Callable[..., None]) -> None:
        """Calls `take` with these cells of each row, empty where the file has no such column."""
        csv.field_size_limit(max(LONGEST_CELL, csv.field_size_limit()))
        rows = filter(None, csv.reader(self._lines(name)))
        try:
            header = next(rows, [])
            pick = itemgetter(*(header.index(column) if column in header else -1 for column in columns))
            for row in rows:
                try:
                    if len(row) != len(header):
                        raise ValueError
                    take(*pick([*row, ""]))
                except ValueError:
                    self._damaged[name] += 1
        except csv.Error as error:
            self.notes.append(f"{name} cannot be read to its end: {error}")

    def _lines(self, name: str) -> Iterator[str]:
        """Only whole ones: a crash may leave half a line, and half a number would pass for a whole one."""
        try:
            with (self.folder / name).open(encoding="utf-8-sig", errors="replace", newline="") as file:
                yield from (line for line in file if line[-1] in "\r\n")
        except FileNotFoundError:
            pass
        except OSError as error:
            self.notes.append(f"{name} cannot be read to its end: {error.strerror}")


def _parsed(lines: list[str], width: int) -> Array:
    """NaN for an empty cell, and for all of a damaged line, which is found by halving."""
    text = "".join(lines).replace("\r", "").replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
    for code, heart in enumerate(HEARTS):
        text = text.replace(f"{heart},", f"{code},")
    with contextlib.suppress(ValueError):
        if not text.strip():
            return np.empty((0, width))
        if (rows := np.loadtxt(text.split("\n"), delimiter=",", comments=None, ndmin=2)).shape[1] == width:
            return rows
    if not (half := len(lines) // 2):
        return np.full((1, width), np.nan)
    return np.concatenate([_parsed(lines[:half], width), _parsed(lines[half:], width)])


def _numbers(cells: tuple[str, ...]) -> list[float]:
    """NaN for an empty cell. The first is a time, which must be there."""
    numbers = [float(cell or "nan") for cell in cells]
    if not math.isfinite(numbers[0]):
        raise ValueError
    return numbers


def _optional(cell: str) -> float | None:
    """A user's own node may have put text there."""
    return float(cell) if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d\d?)?", cell) else None


def _figure(stated: Any) -> float | None:
    """Raises TypeError unless it is a number."""
    return stated if stated is not None and math.isfinite(stated) else None


def _template(heart: Heart, by_lead: dict[str, list[list[float]]], stated: dict[str, Any]) -> Template:
    offsets_s, uv = np.array(list(by_lead.values())).T
    fs = round((len(uv) - 1) / float(np.ptp(offsets_s)), 1)
    time_s = float(stated.get("time_s", 0))
    qrs_ms, t_qrs = (tuple(map(_figure, stated.get(key) or [None] * len(by_lead))) for key in ("qrs_ms", "t_qrs"))
    r_index = int(np.abs(offsets_s[:, 0]).argmin())
    return Template(time_s, time_s, heart, fs, tuple(by_lead), uv, r_index, int(stated.get("beats", 0)), qrs_ms, t_qrs)
