"""The DaISy record, its fetal beats, and the plain FastICA baseline that finds them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.signal import butter, find_peaks, sosfiltfilt

from streamfecg.graph import Array
from streamfecg.nodes.separation.fastica import FastIca

FS = 250
TOLERANCE_S = 0.05


def load(data: Path) -> Array:
    """Five abdominal leads, then three thoracic."""
    return np.loadtxt(data / "daisy" / "foetal_ecg.dat")[:, 1:]


def fetal_beats(record: Array) -> Array:
    """The record has no labels: these come from FastICA on all eight leads, in which the fetus is plain to see."""
    return fetal_peaks(separate(high_passed(record, FS), FS), FS)


def hits(truth_s: Array, found_s: Array) -> int:
    """How many of the true beats have a found one nearby."""
    return sum(bool((np.abs(found_s - time_s) <= TOLERANCE_S).any()) for time_s in truth_s)


def high_passed(uv: Array, fs: float, edge_hz: float = 2) -> Array:
    return sosfiltfilt(butter(2, edge_hz, "high", fs=fs, output="sos"), uv, axis=0)


def separate(uv: Array, fs: float) -> Array:
    """FastICA on a whole record at once."""
    seconds = len(uv) / fs
    return FastIca(window_s=seconds, warm_up_s=seconds, artefacts=0).run(fs, leads=uv)["sources"]


def fetal_peaks(sources: Array, fs: float) -> Array:
    """The peaks of the source, either way up, that has the most steady intervals at a fetal rate."""
    sharp = high_passed(sources, fs, 10)
    trains = []
    for signal in (*sharp.T, *-sharp.T):
        peaks = find_peaks(signal, height=0, distance=0.3 * fs)[0]
        if len(peaks) > 2:
            trains.append(peaks[signal[peaks] > 0.4 * np.median(signal[peaks])] / fs)

    def steadiness(train: Array) -> float:
        intervals = np.diff(train)
        return float(np.exp(-np.abs(np.diff(intervals)) / 0.02)[intervals[1:] < 0.6].sum())

    return max(trains, key=steadiness, default=np.empty(0))
