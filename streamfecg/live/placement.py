"""Measures each lead's hum, noise and fetal strength, for whoever places the electrodes.

It looks at the last few seconds in the graph's own rings when it is asked, so it costs nothing in between and cannot
change a result. docs/placement.md says where the thresholds come from.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np

from streamfecg.events import Beat, Notice, Rate
from streamfecg.graph import Array, Event
from streamfecg.graph.ring import Reader
from streamfecg.pipelines.monitor import Monitor

HUM_LIMIT_UV = 100.0
NOISE_LIMIT_UV = 5.0
CLEAR_RATIO = 4.0  # of a lead's fetal strength to its noise
RELEASE = 0.8  # advice stands until its figure is this far back inside the limit

MAINS_HZ = (50, 60)
HUM_PIECE_S, HUM_PIECES = 0.2, 5  # a piece is the shortest that tells the two apart
FAINTEST_HUM_UV = 5.0  # the ECG itself has this much at either frequency
NOISE_S, NOISE_STRIDE = 3.0, 3  # neighbouring samples say much the same
FETAL_S, AVERAGE_EVERY_S = 8.0, 2.5
FETAL_QRS_HALF_S = 0.03
MATERNAL_QRS_HALF_S = 0.07
MATERNAL_LATE_S = 0.5  # her newest beat may not have been announced yet
FEWEST_BEATS = 6
LEAST_GAIN = 4.0  # the power of the average, over what noise alone would give it
COINCIDENT_BPM = 5.0
DOUBTS = ("coincidence", "interference")  # under these alarms the beats may be no fetus's
MEDIAN_TO_RMS = 1 / 0.6745  # of the size of Gaussian noise
_Beats = dict[str, deque[float]]  # the latest times, by heart


class Placement:
    """Make it before the first push. Give `add` the events that are published, and call `read` about once a second."""

    def __init__(self, monitor: Monitor) -> None:
        self._graph = graph = monitor.graph
        filters = [name for name, table in monitor.pipeline.nodes.items() if table["type"] == "condition"]
        self._groups: list[_Leads] = []
        for role, port in (("leads", "narrow"), ("reference", "reference")):
            if f"input.{role}" in graph.streams:
                fed = [name for name in filters if graph.connections[name].get(role) == f"input.{role}"]
                self._groups.append(_Leads(monitor, role, f"{fed[0]}.{port}" if fed else None))
        self._beats_s: _Beats = {heart: deque(maxlen=64) for heart in ("fetal", "maternal")}
        self._rate: Rate | None = None
        self._doubts: set[str] = set()

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Rate):
                self._rate = event
            elif isinstance(event, Beat) and event.heart in self._beats_s:
                self._beats_s[event.heart].append(event.time_s)
            elif isinstance(event, Notice) and event.name in DOUBTS and event.heart != "fetal2":
                (self._doubts.discard if event.state == "end" else self._doubts.add)(event.name)

    def read(self) -> dict[str, dict[str, Any]] | None:
        """`status.placement`: the figures and the advice for each lead. None for a CTG file, which has no leads."""
        for group in self._groups:
            self._graph.catch_up(group.source)
        beats_s = self._beats_s if self._hears_a_fetus() else None
        return {name: lead for group in self._groups for name, lead in group.read(beats_s)} or None

    def _hears_a_fetus(self) -> bool:
        rate = self._rate
        if rate is None or rate.fhr_bpm is None or self._doubts:
            return False
        return rate.mhr_bpm is None or abs(rate.fhr_bpm - rate.mhr_bpm) > COINCIDENT_BPM


class _Leads:
    """The abdominal leads, or the thoracic ones. `filtered` is their signal in the detectors' band, if there is one."""

    def __init__(self, monitor: Monitor, role: str, filtered: str | None) -> None:
        graph = monitor.graph
        self._abdominal = role == "leads"
        self._input, self._stream = graph.tap(f"input.{role}"), graph.streams[f"input.{role}"]
        self.source = filtered or f"input.{role}"
        self._filtered = (graph.tap(filtered), graph.streams[filtered].fs) if filtered else None
        self._unknown = [math.nan] * self._stream.width
        self._advice: list[str | None] = [None] * self._stream.width
        self._strengths: list[float] | None = None
        self._averaged_s = -math.inf

    def read(self, beats_s: _Beats | None) -> Iterator[tuple[str, dict[str, Any]]]:
        """`beats_s` is None unless a fetus is heard."""
        (hums, mains_hz), noises = self._hum(), self._noise()
        self._average(beats_s)
        figures = zip(hums, noises or self._unknown, self._strengths or self._unknown, strict=True)
        for k, (hum_uv, noise_uv, fetal_uv) in enumerate(figures):
            fetal_uv = math.nan if math.isnan(noise_uv) else fetal_uv
            self._advice[k] = self._advise(
                self._advice[k], hum_uv, noise_uv if noises else None, fetal_uv, bool(beats_s)
            )
            lead = {
                "hum_uv": _sent(hum_uv),
                "mains_hz": mains_hz if hum_uv > FAINTEST_HUM_UV else None,
                "noise_uv": _sent(noise_uv),
                "fetal_uv": _sent(fetal_uv),
                "advice": self._advice[k],
            }
            yield self._stream.channels[k], lead

    def _hum(self) -> tuple[list[float], int]:
        """Each lead's amplitude at the stronger frequency: the median of pieces, which one QRS cannot move."""
        fit = _mains_fit(self._stream.fs)
        uv = _latest(self._input, HUM_PIECES * fit.shape[1])
        if len(uv) < HUM_PIECES * fit.shape[1]:
            return self._unknown, MAINS_HZ[0]
        with np.errstate(all="ignore"):
            parts = fit @ uv.reshape(HUM_PIECES, fit.shape[1], -1)
            sizes = np.sort(np.hypot(parts[:, ::2], parts[:, 1::2]), axis=0)[HUM_PIECES // 2]  # NaN sorts last
            stronger = int(np.fmax(sizes, 0).sum(axis=1).argmax())
        return sizes[stronger].tolist(), MAINS_HZ[stronger]

    def _noise(self) -> list[float] | None:
        """As RMS, from the median size, which the beats hardly move. A lead that cannot be used is exactly 0."""
        if not self._filtered:
            return None
        reader, fs = self._filtered
        uv = _latest(reader, round(NOISE_S * fs))
        if len(uv) < fs:
            return None
        noises = []
        for newest, sizes in zip(uv[-1].tolist(), np.sort(np.abs(uv[::NOISE_STRIDE].T)), strict=True):
            unusable = int(sizes.searchsorted(0, "right"))
            known = newest and unusable < len(sizes) / 2
            noises.append(MEDIAN_TO_RMS * float(sizes[(unusable + len(sizes)) // 2]) if known else math.nan)
        return noises

    def _average(self, beats_s: _Beats | None) -> None:
        """The dearest figure, and the slowest to change, is not renewed at every reading. It goes at once."""
        if not (beats_s and self._filtered and self._abdominal):
            self._strengths = None
            return
        reader, fs = self._filtered
        now_s = reader.ring.written / fs
        if self._strengths is None or now_s >= self._averaged_s + AVERAGE_EVERY_S:
            uv = _latest(reader, round(FETAL_S * fs))
            from_s, self._averaged_s = now_s - len(uv) / fs, now_s
            centres = (_clear_beats(beats_s, from_s, now_s) - from_s) * fs
            self._strengths = _strength(uv, centres, fs).tolist() if len(centres) >= FEWEST_BEATS else None

    def _advise(
        self, before: str | None, hum_uv: float, noise_uv: float | None, fetal_uv: float, heard: bool
    ) -> str | None:
        """The first thing to put right. A comparison with NaN is false."""

        def margin(advice: str) -> float:
            return RELEASE if before == advice else 1.0

        if hum_uv > HUM_LIMIT_UV * margin("hum"):
            return "hum"
        if noise_uv is None:
            return None
        if math.isnan(noise_uv):
            return "no_signal"
        if not self._abdominal or fetal_uv >= CLEAR_RATIO * noise_uv * margin("good"):
            return "good"
        if noise_uv > NOISE_LIMIT_UV * margin("noise"):
            return "noise"
        if not heard:
            return "searching"
        return "weak" if self._strengths else None  # too few beats clear of hers


def _latest(reader: Reader, count: int) -> Array:
    reader.position = max(0, reader.ring.written - min(count, reader.ring.capacity))
    return reader.read()


@cache
def _mains_fit(fs: float) -> Array:
    """Rows that give the cosine and the sine of each frequency in a piece: tapered least squares, beside a slope."""
    time_s = np.arange(round(HUM_PIECE_S * fs)) / fs
    tones = [wave(2 * np.pi * hz * time_s) for hz in MAINS_HZ for wave in (np.cos, np.sin)]
    taper = np.sin(np.pi * (time_s + 0.5 / fs) / HUM_PIECE_S)
    return np.asarray(
        np.linalg.pinv((np.array([*tones, np.ones_like(time_s), time_s]) * taper).T)[: len(tones)] * taper
    )


def _sent(uv: float) -> float | None:
    return round(uv, 1) if math.isfinite(uv) else None


def _clear_beats(beats_s: _Beats, from_s: float, until_s: float) -> Array:
    """The fetal beats in this span that no complex of the mother overlaps, nor the stretch before them."""
    fetal_s, maternal_s = np.array(beats_s["fetal"]), np.array(beats_s["maternal"])
    fetal_s = fetal_s[(fetal_s > from_s + 4 * FETAL_QRS_HALF_S) & (fetal_s < until_s - MATERNAL_LATE_S)]
    middles_s = fetal_s - FETAL_QRS_HALF_S
    near = np.abs(middles_s[:, None] - maternal_s) < MATERNAL_QRS_HALF_S + 2 * FETAL_QRS_HALF_S
    return np.asarray(fetal_s[~near.any(axis=1)])


def _strength(uv: Array, centres: Array, fs: float) -> Array:
    """From peak to peak of the average QRS, less the share of the noise; NaN unless it stands out.

    It must stand out from the scatter of the beats, and from the stretch before it: beats that are timed by what is
    left of the hum have little scatter.
    """
    half = round(FETAL_QRS_HALF_S * fs)
    windows = uv[np.rint(centres).astype(int)[:, None] + np.arange(-3 * half, half)]
    count = len(windows)
    before, qrs = (windows.sum(axis=0) / count).reshape(2, 2 * half, -1)
    power = (qrs**2).sum(axis=0)
    by_chance = ((windows[:, 2 * half :] - qrs) ** 2).sum(axis=(0, 1)) / (count * (count - 1))
    clear = power > LEAST_GAIN * np.maximum(by_chance, (before**2).sum(axis=0))
    with np.errstate(all="ignore"):
        return np.where(clear, np.ptp(qrs, axis=0) * np.sqrt(1 - by_chance / power), np.nan)
