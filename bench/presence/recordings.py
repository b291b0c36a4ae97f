"""The real adults and pregnancies that scenes are made of. Some are held out: the fit never sees them."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from hearts import Wave, train
from judges import PLAIN, judged_by
from records import DATA, UNSOUND, read, recordings_in
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline

from streamfecg import Beat, Monitor
from streamfecg.formats.labels import read_beats
from streamfecg.graph import Array

# None of these pregnancies is cut from `adfecgdb`.
HELD_OUT = {
    *("106", "202", "221", "223", "ecgca410", "40"),
    *(f"a{k:02}" for k in (9, 11, 21, 27, 34, 37, 39, 42, 45, 49)),
    *(f"b{k:02}" for k in range(1, 100, 6)),
}
PREGNANCIES = ("cinc2013", "adfecgdb", "pregnancies", "field", "nifecgdb", "nifeadb", "early")
FS = 500
QRS_REACH_S, COMPLEX_REACH_S, MATERNAL_REACH_S = 0.07, 0.14, 0.3
CLEAR_COMPLEX = 0.85  # the correlation of the slopes of two halves' medians
# The engine's own beats serve as labels where they are at a usual fetal rate, in runs of steady intervals.
USUAL_BPM, STEADY, RUN_BEATS = (105, 190), 0.12, 9


class Adult(NamedTuple):
    fs: float
    uv: Array
    beats_s: Array


class Pregnancy(NamedTuple):
    """At FS."""

    uv: Array  # the thoracic leads come last
    thoracic: int
    fetal: Array  # the fetal QRS complexes alone
    beats_s: Array
    maternal_s: Array
    complex: Wave | None  # the median one, if it is clear


def _paths(folders: tuple[str, ...], held_out: bool) -> list[Path]:
    found = (path for folder in folders for path in recordings_in(DATA / folder) if path.stem not in UNSOUND)
    return [path for path in found if (path.stem in HELD_OUT) == held_out]


@cache
def adults(held_out: bool) -> dict[str, Adult]:
    found = {}
    for path in _paths(("mitdb", "adults"), held_out):
        fs, uv, _ = read(path)
        labels = path.with_suffix(".atr")
        beats_s = read_beats(labels, likely_fs=fs) if labels.exists() else _own_beats(fs, uv, 0)["maternal"]
        found[path.stem] = Adult(fs, (uv - np.median(uv, axis=0)).astype(np.float32), beats_s)
    return found


@cache
def pregnancies(held_out: bool) -> dict[str, Pregnancy]:
    found = {path.stem: _pregnancy(path) for path in _paths(PREGNANCIES, held_out)}
    return {name: each for name, each in found.items() if each}


def _own_beats(fs: float, uv: Array, thoracic: int) -> dict[str, Array]:
    """Model labels, for a recording that has none. Nothing but its hearts beats in it, so plain rules will do."""
    with judged_by(PLAIN):
        monitor = Monitor(fs, uv.shape[1], reference=range(uv.shape[1] - thoracic, uv.shape[1]))
        beats = [event for event in monitor.push(uv) + monitor.flush() if isinstance(event, Beat)]
    return {heart: np.array([b.time_s for b in beats if b.heart == heart]) for heart in ("fetal", "maternal")}


def _steady_runs(beats_s: Array) -> Array:
    """Early beats and pauses stay if the rhythm around them is steady."""
    if len(beats_s) <= RUN_BEATS:
        return beats_s[:0]
    intervals_s = np.gradient(beats_s)
    usual_s = ndimage.median_filter(intervals_s, 4 * RUN_BEATS)
    steady = (abs(intervals_s / usual_s - 1) < STEADY) & (usual_s < 60 / USUAL_BPM[0]) & (usual_s > 60 / USUAL_BPM[1])
    return beats_s[ndimage.binary_opening(ndimage.median_filter(steady, RUN_BEATS), np.ones(RUN_BEATS))]


def _pregnancy(path: Path) -> Pregnancy | None:
    fs, uv, thoracic = read(path, reference=None)
    own, labels = _own_beats(fs, uv, thoracic), path.with_suffix(".fqrs" if path.suffix == ".hea" else ".edf.qrs")
    published = path.parent.name in ("cinc2013", "adfecgdb")
    beats_s = read_beats(labels, likely_fs=fs) if published else _steady_runs(own["fetal"])
    if len(beats_s) < len(uv) / fs:
        return None
    known = np.arange(len(uv))
    uv = np.column_stack([np.interp(known, known[np.isfinite(x)], x[np.isfinite(x)]) for x in uv.T])
    uv = signal.resample_poly(uv - uv[0], FS, round(fs), axis=0)

    offsets_s, complexes = _complexes(uv, own["maternal"], 1, MATERNAL_REACH_S)
    rest = uv - train(_tapered(offsets_s, np.median(complexes, axis=0)), own["maternal"], FS, len(uv), MATERNAL_REACH_S)
    offsets_s, complexes = _complexes(rest, beats_s, 4, QRS_REACH_S)
    fetal = np.zeros_like(uv)
    for first in range(0, len(beats_s), 10):
        typical = np.median(complexes[max(0, first - 25) : first + 35], axis=0)
        fetal += train(_tapered(offsets_s, typical), beats_s[first : first + 10], FS, len(uv), QRS_REACH_S)
    offsets_s, complexes = _complexes(rest, beats_s, 1.5, COMPLEX_REACH_S)
    abdominal = complexes[..., : uv.shape[1] - thoracic]
    best = np.argsort(np.ptp(np.median(abdominal, axis=0), axis=0) / np.diff(abdominal, axis=1).std(axis=(0, 1)))[-4:]
    complexes = abdominal[..., best]
    even, odd = (ndimage.gaussian_filter1d(np.median(complexes[k::2], axis=0), 1.5, 0, 1) for k in range(2))
    even_qrs = even * (abs(offsets_s[:, None]) < QRS_REACH_S)  # hum would agree beyond it too
    median = (
        _tapered(offsets_s, np.median(complexes, axis=0))
        if np.corrcoef(even_qrs.ravel(), odd.ravel())[0, 1] > CLEAR_COMPLEX
        else None
    )
    return Pregnancy(uv.astype(np.float32), thoracic, fetal.astype(np.float32), beats_s, own["maternal"], median)


def _complexes(uv: Array, beats_s: Array, from_hz: float, reach_s: float) -> tuple[Array, Array]:
    level = signal.sosfiltfilt(signal.butter(2, from_hz, "high", fs=FS, output="sos"), uv, axis=0)
    offsets_s = np.arange(-reach_s, reach_s, 1 / FS)
    spline = CubicSpline(np.arange(len(uv)) / FS, level, extrapolate=False)
    complexes = np.nan_to_num(spline(beats_s[:, None] + offsets_s))
    return offsets_s, complexes - np.median(complexes, axis=1, keepdims=True)


def _tapered(offsets_s: Array, rows: Array) -> Wave:
    spline = CubicSpline(offsets_s, signal.windows.tukey(len(rows), 0.4)[:, None] * rows, extrapolate=False)
    return lambda t: np.nan_to_num(spline(t))
