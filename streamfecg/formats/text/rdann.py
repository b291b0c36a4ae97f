"""Reads the lists that WFDB's `rdann` prints, in each of its formats of time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats.signal_file import DAY_S
from streamfecg.formats.text import cells
from streamfecg.graph import Array

NOT_BEATS = set('+~|"![]x()ptu^=@sT*D')  # WFDB's symbols for rhythm, noise and waves
_ROUNDING_S = 0.001
_GAP = r'[\s,;"]+'  # blanks, or what a spreadsheet made of them
_TIMES = (
    rf"(?P<elapsed>\d{{1,6}}(?::\d\d){{1,2}}\.\d+){_GAP}\d+",  # the default, and -e; then the sample
    rf"\[ *(?P<of_day>\d\d?:\d\d:\d\d\.\d+)[ \d/]*\]{_GAP}(?P<sample>\d{{1,15}})",  # if the record states its start
    rf"(?P<seconds>\d{{1,9}}\.\d+){_GAP}\d+\.\d+{_GAP}\d+\.\d+",  # -x: seconds, minutes and hours
)
_ROW = re.compile(
    rf"""[\s"]*(?:{"|".join(_TIMES)}){_GAP}(?P<symbol>[^\s,;]|\[\d+\])(?:{_GAP}-?\d+){{3}}(?:{_GAP}.*)?"""
)
_HEADING = re.compile(r".*type\W+sub\W+chan", re.IGNORECASE)


def is_rdann(lines: Sequence[str]) -> bool:
    rows = [line for line in lines[:100] if re.search(r"\d", line) and not cells.is_comment(line)]
    return sum(bool(_ROW.fullmatch(line)) for line in rows) > len(rows) / 2


def read_rdann(path: Path, lines: Sequence[str]) -> tuple[Array, float | None, float | None]:
    """The beats, their unit in seconds (None for samples), and the rate that the list shows."""
    start = next((k + 1 for k, line in enumerate(lines[:100]) if _HEADING.match(line)), 0)
    rows: list[re.Match[str]] = []
    for number, line in enumerate(lines[start:], start + 1):
        if (row := _ROW.fullmatch(line)) and (not rows or bool(row["sample"]) == bool(rows[0]["sample"])):
            rows.append(row)
        elif line.strip(' \t,;"') and not cells.is_comment(line) and (rows or start or re.search(r"\d\s+\d", line)):
            problem = f"{' '.join(line.split())[:40]!r} is not a line of rdann; correct it, or put # before it"
            raise InputError(f"{path}, line {number}: {problem}")
    beats = [row for row in rows if row["symbol"] not in NOT_BEATS]
    if rows and rows[0]["sample"]:  # a time of day does not tell how far into the record a beat is
        return np.array([float(row["sample"]) for row in beats]), None, _rate(rows)
    return np.array([float(row["seconds"] or cells.clock(row["elapsed"])) for row in beats]), 1.0, None


def _rate(rows: Sequence[re.Match[str]]) -> float | None:
    """The one whole rate at which the sample numbers keep pace with the times of day, if there is one."""
    span_s = float(np.sum(np.diff([cells.clock(row["of_day"]) for row in rows]) % DAY_S))
    samples = int(rows[-1]["sample"]) - int(rows[0]["sample"])
    if span_s <= _ROUNDING_S or samples <= 0:
        return None
    lowest, highest = np.ceil(samples / (span_s + _ROUNDING_S)), np.floor(samples / (span_s - _ROUNDING_S))
    return float(lowest) if lowest == highest else None
