"""Heart rate variability: band powers and dAMUSE components of the RR series, or of RR and QT together."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from streamfecg.events import Beat, Measure
from streamfecg.graph import CLOCK, EVENTS, OPTIONAL_EVENTS, Array, Node, Stream
from streamfecg.nodes.separation.amuse import covariance, embed, solve_pencil

SHORTEST_RR_S, LONGEST_RR_S = 0.2, 2.0
LARGEST_JUMP = 0.2  # from one interval to the next; more is a missed, false or ectopic beat
LEAST_CONFIDENCE = 0.5
LEAST_QT_SHARE = 0.9  # of a segment's beats
COMPONENTS = 3  # the strongest are reported, as in the paper

Values = dict[str, float | None]


class Hrv(Node):
    """Emits a Measure every `every_s`, and one at the end, over the beats of the last `window_s`.

    Only unbroken runs of `segment_s` or more count, so that no gap is ever bridged; with none, the figures are None.
    Departures from Tomé et al.: the series are cut into detrended segments, and RR and QT get equal variance.
    """

    inputs = {"beats": EVENTS, "qt": OPTIONAL_EVENTS, "clock": CLOCK}
    outputs = {"measures": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        name: str = "hrv"
        bands: tuple[str, ...] = ("lf", "mf", "hf")
        edges_hz: tuple[float, ...] = (0.04, 0.15, 0.5, 1.0)
        window_s: float = 300.0
        every_s: float = 60.0
        segment_s: float = 40.0
        delays: int = 8
        threshold: float = 0.95

    def setup(self) -> dict[str, Stream]:
        _check(self.settings)
        most_beats = math.ceil(self.settings.window_s / SHORTEST_RR_S)
        self._arriving: deque[Beat] = deque()
        self._arriving_qt: deque[Measure] = deque()
        self._times_s: deque[float] = deque(maxlen=most_beats)
        self._qt_ms: deque[tuple[float, float | None]] = deque(maxlen=most_beats)
        self._reports = 0
        self._now_s = 0.0
        return {}

    def process(self, beats: Sequence[Beat], qt: Sequence[Measure], clock: float) -> dict[str, Any]:
        self._arriving += beats
        self._arriving_qt += qt
        self._now_s = clock
        measures = []
        while (due_s := (self._reports + 1) * self.settings.every_s) <= clock:
            self._reports += 1
            self._admit(due_s)
            measures.append(self._measure(due_s))
        self._admit(due_s)
        return {"measures": measures}

    def quiet_until_s(self) -> float:
        return (self._reports + 1) * self.settings.every_s

    def flush(self) -> dict[str, Any]:
        self._admit(math.inf)
        return {"measures": [self._measure(self._now_s)]}

    def _admit(self, until_s: float) -> None:
        """Takes in what was known by `until_s`: a long block may also bring what the next report must not see."""
        while self._arriving and self._arriving[0].emitted_s <= until_s:
            beat = self._arriving.popleft()
            if beat.confidence >= LEAST_CONFIDENCE:
                self._times_s.append(beat.time_s)
        while self._arriving_qt and self._arriving_qt[0].emitted_s <= until_s:
            measure = self._arriving_qt.popleft()
            self._qt_ms.append((measure.time_s, measure.values.get("qt_ms")))

    def _measure(self, now_s: float) -> Measure:
        while self._times_s and self._times_s[0] < now_s - self.settings.window_s:
            self._times_s.popleft()
        times_s = np.array(self._times_s)
        qt_ms = None
        if self._qt_ms:
            known = dict(self._qt_ms)
            qt_ms = np.array([known.get(time_s) for time_s in self._times_s], dtype=float)[1:]
        values = _variability(1000 * (times_s[1:] - times_s[:-1]), qt_ms, self.settings)
        return Measure(now_s, now_s, self.settings.name, values)


def variability(rr_ms: Any, qt_ms: Any = None, **settings: Any) -> Values:
    """The figures of the Hrv node for one whole series, with a value a beat and NaN where it is unknown."""
    chosen = Hrv(**settings).settings
    _check(chosen)
    rr_ms = np.asarray(rr_ms, dtype=float)
    if rr_ms.ndim != 1 or (qt_ms is not None and np.shape(qt_ms) != rr_ms.shape):
        raise ValueError("rr_ms must be one series, and qt_ms one of the same length")
    return _variability(rr_ms, None if qt_ms is None else np.asarray(qt_ms, dtype=float), chosen)


def _check(settings: Hrv.Settings) -> None:
    edges = settings.edges_hz
    if len(edges) != len(settings.bands) + 1 or not all(isinstance(edge, int | float) for edge in edges):
        raise ValueError("edges_hz must be numbers, one more than there are bands")
    if not all(0 < low < high for low, high in pairwise(edges)):
        raise ValueError("edges_hz must be above 0 and rise")
    if edges[0] * settings.segment_s < 1 or not settings.segment_s <= settings.window_s <= 86_400:
        raise ValueError("segment_s must hold a cycle of the lowest edge, and window_s from one segment to a day")
    if settings.every_s < 1 or not 1 <= settings.delays <= 64 or not 0 < settings.threshold <= 1:
        raise ValueError("every_s must be at least 1, delays from 1 to 64, and threshold above 0 and at most 1")


def _variability(rr_ms: Array, qt_ms: Array | None, settings: Hrv.Settings) -> Values:
    values: Values = dict.fromkeys(["valid_s", "mean_rr_ms", "sdnn_ms", "rmssd_ms"])
    for band, (low, high) in zip(settings.bands, pairwise(settings.edges_hz), strict=True):
        values |= {f"{band}_ms2": None, f"{band}_from_hz": float(low), f"{band}_to_hz": float(high)}
    for number in range(1, COMPONENTS + 1):
        values |= {f"component{number}_hz": None, f"component{number}_ms2": None}

    segments = _segments(rr_ms, settings)
    counted = np.full(len(rr_ms), False)
    counted[segments] = True
    valid_ms = rr_ms[counted]
    values["valid_s"] = float(valid_ms.sum()) / 1000
    if len(segments):
        rr = rr_ms[segments]
        values["mean_rr_ms"] = float(valid_ms.mean())
        values["sdnn_ms"] = float(valid_ms.std())
        values["rmssd_ms"] = math.sqrt(np.mean((rr[:, 1:] - rr[:, :-1]) ** 2))
        beat_hz = 1000 / rr.mean(axis=1)
        series = _detrended(rr)[:, :, None]
        values |= _band_powers(series[:, :, 0], beat_hz, settings)
    if qt_ms is not None:
        # The components come from both series in the segments that have enough QT, and from RR alone if none has.
        both = np.isfinite(qt_ms[segments]).sum(axis=1) >= LEAST_QT_SHARE * segments.shape[1]
        values["qt_sd_ms"] = None
        if both.any():
            qt = qt_ms[segments[both]]
            values["qt_sd_ms"] = float(np.nanstd(qt))
            qt = np.nan_to_num(qt - np.nanmean(qt, axis=1, keepdims=True))  # an unknown QT adds no power
            series, beat_hz = np.dstack([series[both], _detrended(qt)]), beat_hz[both]
    if len(segments):
        values |= _components(series, float(beat_hz.mean()), settings)
    return values


def _segments(rr_ms: Array, settings: Hrv.Settings) -> Array:
    """Indices, (segments, beats), that cover each unbroken run with stretches that overlap by half or more."""
    plausible = (rr_ms >= 1000 * SHORTEST_RR_S) & (rr_ms <= 1000 * LONGEST_RR_S)
    if not plausible.any():
        return np.empty((0, 0), int)
    length = max(round(1000 * settings.segment_s / rr_ms[plausible].mean()), 2 * settings.delays + 2)
    rr_ms = np.where(plausible, rr_ms, np.nan)
    joined = np.abs(rr_ms[1:] - rr_ms[:-1]) <= LARGEST_JUMP * rr_ms[:-1]
    starts: list[int] = []
    for first, stop in pairwise([0, *(np.flatnonzero(~joined) + 1).tolist(), len(rr_ms)]):
        if (spare := stop - first - length) >= 0:
            hops = math.ceil(2 * spare / length)
            starts += (first + spare * hop // max(hops, 1) for hop in range(hops + 1))
    return np.array(starts, int)[:, None] + np.arange(length)


def _detrended(segments: Array) -> Array:
    ramp = np.arange(segments.shape[1]) - (segments.shape[1] - 1) / 2
    slopes = segments @ ramp / (ramp @ ramp)
    return segments - segments.mean(axis=1, keepdims=True) - slopes[:, None] * ramp


def _spectra(segments: Array) -> Array:
    """Hann periodograms along the last axis, from 0 to half a cycle a beat. Each adds up to its segment's power."""
    length = segments.shape[-1]
    taper = np.sin(np.pi / length * (np.arange(length) + 0.5)) ** 2
    size = 2 << (length - 1).bit_length()
    transform = np.fft.rfft(segments * taper, size)
    return (transform.real**2 + transform.imag**2) * (2 / (size * (taper @ taper)))


def _band_powers(rr: Array, beat_hz: Array, settings: Hrv.Settings) -> Values:
    """Welch's method on the series of beats: resampling it would damp the upper bands."""
    spectra = _spectra(rr)
    bins = spectra.shape[1]
    edges = np.array(settings.edges_hz)[:, None] * (2 * (bins - 1) / beat_hz)  # in bins, at each segment's own rate
    share_below = np.clip(edges[:, :, None] + 0.5 - np.arange(bins), 0, 1)
    below = share_below.reshape(len(edges), -1) @ spectra.ravel() / len(rr)
    highest_hz = beat_hz.max() / 2
    return {
        f"{band}_ms2": float(below[k + 1] - below[k]) if settings.edges_hz[k] < highest_hz else None
        for k, band in enumerate(settings.bands)
    }


def _components(series: Array, beat_hz: float, settings: Hrv.Settings) -> Values:
    """The peak frequency of the components that explain most of RR, and the power that each explains."""
    deviations_ms = np.sqrt((series**2).mean(axis=(0, 1)))
    if deviations_ms[0] < 1e-6:  # a metronome
        return {}
    trajectory = embed(series / np.maximum(deviations_ms, 1e-6), settings.delays)
    _, basis = solve_pencil(covariance(trajectory), covariance(trajectory, 1), settings.threshold)
    powers = (basis.mixing[: settings.delays] ** 2).mean(axis=0) * deviations_ms[0] ** 2
    spectra = _spectra(basis.unmixing @ trajectory.transpose(0, 2, 1)).sum(axis=0)
    peaks_hz = spectra.argmax(axis=1) * beat_hz / (2 * (spectra.shape[1] - 1))
    # One oscillation gives two components, a sine and a cosine: those that peak together count as one.
    power_at: dict[float, float] = {}
    for power, peak_hz in sorted(zip(powers.tolist(), peaks_hz.tolist(), strict=True), reverse=True):
        peak_hz = next((hz for hz in power_at if abs(hz - peak_hz) < 1 / settings.segment_s), peak_hz)
        power_at[peak_hz] = power_at.get(peak_hz, 0.0) + power
    values: Values = {}
    for number, peak_hz in enumerate(sorted(sorted(power_at, key=power_at.__getitem__)[-COMPONENTS:]), 1):
        values |= {f"component{number}_hz": peak_hz, f"component{number}_ms2": power_at[peak_hz]}
    return values
