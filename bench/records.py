"""Finds labelled recordings in a folder, for the benchmarks."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamfecg.formats.labels import read_beats
from streamfecg.formats.leads import open_leads
from streamfecg.graph import Array
from streamfecg.scoring import score

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("STREAMFECG_DATA", ROOT.parent / "shared" / "data"))
# Challenge 2013 records whose published labels have gaps or impossible intervals.
UNSOUND = {"a33", "a38", "a47", "a52", "a54", "a71", "a74"}


class Record(NamedTuple):
    name: str
    fs: float
    uv: Array
    beats_s: Array


def read(path: Path, channels: str | None = None, reference: str | None = "none") -> tuple[float, Array, int]:
    """The rate, the whole signal with its thoracic leads last, and how many of those there are."""
    leads = open_leads(path, channels, reference)
    order = sorted(range(len(leads.channels)), key=lambda column: leads.channels[column] in leads.reference)
    return leads.fs, np.concatenate(list(leads.blocks(100_000)))[:, order], len(leads.reference)


def recordings_in(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*.hea"), *folder.glob("*.edf")])


def labelled_records(folder: Path) -> Iterator[Record]:
    """The abdominal leads of each NAME.hea with a NAME.fqrs, and of each NAME.edf with a NAME.edf.qrs."""
    for path in recordings_in(folder):
        labels = path.with_suffix(".fqrs" if path.suffix == ".hea" else ".edf.qrs")
        if labels.exists() and path.stem not in UNSOUND:
            fs, uv, _ = read(path)
            yield Record(path.stem, fs, uv, read_beats(labels, likely_fs=fs))


def f1(truth: Array, found: Array) -> float:
    """In per cent. Detections where there are no labels do not count."""
    return score(truth, found, labelled_only=True).f1


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
