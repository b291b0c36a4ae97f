"""Finds the mother's beats and takes her ECG out of the leads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.dsp import TINY, biquad, biquads, finite, records
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.nodes.sparse.common import FS, beat_buffer, beats_from, check_streams
from streamfecg.nodes.sparse.maternal.beat_classes import BEFORE, BeatClasses, beat_classes
from streamfecg.nodes.sparse.maternal.beats import consider, history
from streamfecg.nodes.sparse.maternal.model import MASK, RING, MaternalModel, maternal_model

WARM_UP = 1000  # samples that are held back until the templates have been learned from them
SLOW_BAND_HZ = (6.0, 20.0)  # her QRS, even a wide ectopic one, stands out here, and that of the fetus less
SMOOTHING = np.hanning(21)[1:-1]
PEAK_SINCE, PEAK_UNTIL = 30, 19  # an energy peak is the highest point from this long before it to this long after
LOOK_AHEAD = PEAK_UNTIL + len(SMOOTHING) // 2
SETTLE = 75  # samples before a lead's noise level is trusted
NOISE_STEP = 1.022
ECG, RESIDUAL = range(2)  # the planes of the kernel's output


class _State(NamedTuple):
    past: Array
    columns: Array  # the noise level of each narrow lead, then of each lead's slow band
    high_pass: Array
    low_pass: Array
    power: Array  # (RING,): of the slow band, in units of its noise
    energy: Array  # (RING,): the power, smoothed
    bank: BeatClasses
    model: MaternalModel
    delay: int


class MaternalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the mother. It works at 250 Hz.

    `leads` are split into her reconstructed `ecg` and the `residual`. `wide`, the same leads with their low
    frequencies, and thoracic `reference` leads only help to find her beats.

    Departures from the paper: the MAP beat is taken at each energy peak in place of Gibbs sampling; templates are
    running averages; each recurring shape has its own template; and each QRS is fitted with a few more shapes.
    """

    inputs = {"leads": SIGNAL, "usable": OPTIONAL_SIGNAL, "wide": OPTIONAL_SIGNAL, "reference": OPTIONAL_SIGNAL}
    outputs = {"beats": EVENTS, "ecg": SIGNAL, "residual": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = (LOOK_AHEAD + BEFORE) / FS  # with less, her P wave and then the start of her QRS stay in
        fit_shapes: bool = True

    settings: Settings

    def setup(
        self, leads: Stream, usable: Stream | None = None, wide: Stream | None = None, reference: Stream | None = None
    ) -> dict[str, Stream]:
        check_streams(leads, usable=usable, wide=wide)
        delay = round(self.settings.delay_s * FS)
        if not LOOK_AHEAD <= delay <= FS:
            raise ValueError(f"delay_s must be from {LOOK_AHEAD / FS:g} to 1")
        slow = leads.width + (reference.width if reference else 0)
        columns = leads.width + slow
        self._state = _State(
            history(),
            records(columns, noise=0.0, seen=0),
            biquads(slow, FS, SLOW_BAND_HZ[0], "high"),
            biquads(slow, FS, SLOW_BAND_HZ[1], "low"),
            np.zeros(RING),
            np.zeros(RING),
            beat_classes(columns),
            maternal_model(leads.width, columns, self.settings.fit_shapes),
            delay,
        )
        self._stream = leads
        self._taken = self._sent = 0
        return dict.fromkeys(("ecg", "residual"), leads.delayed(delay, WARM_UP))

    def process(
        self, leads: Array, usable: Array | None = None, wide: Array | None = None, reference: Array | None = None
    ) -> dict[str, Any]:
        slow = leads if wide is None else wide
        if reference is not None:
            slow = np.concatenate((slow, reference), axis=1)
        self._taken += len(leads)
        return self._run(leads, slow, np.ones_like(leads) if usable is None else usable)

    def flush(self) -> dict[str, Any]:
        rows = max(self._state.delay, WARM_UP + 1 - self._taken)
        width, slow = self._stream.width, len(self._state.low_pass)
        return self._run(np.zeros((rows, width)), np.zeros((rows, slow)), np.ones((rows, width)))

    def _run(self, leads: Array, slow: Array, usable: Array) -> dict[str, Any]:
        owed = self._taken - self._sent
        out, beats = np.empty((2, owed, leads.shape[1])), beat_buffer(owed + len(leads) + BEFORE)
        made, found = _separate(self._state, as_block(leads), as_block(slow), as_block(usable), out, beats)
        self._sent += made
        outputs: dict[str, Any] = {"ecg": out[ECG, :made], "residual": out[RESIDUAL, :made]}
        if found:
            outputs["beats"] = beats_from(beats[:found], "maternal", self._stream, self._taken)
        return outputs


@block_kernel
def _separate(state: _State, leads: Array, slow: Array, usable: Array, out: Array, beats: Array) -> tuple[int, int]:
    past, model = state.past[0], state.model
    past.found = made = 0
    for row in range(len(leads)):
        now = past.taken
        _take(state, leads[row], slow[row], usable[row])
        if now >= WARM_UP:
            first = now == WARM_UP
            for _ in range(2 if first else 1):  # the warm-up twice: to learn the templates, and then to use them
                if first:
                    _rewind(state)
                for t in range(0 if first else now, now + 1):
                    peak = _energy_peak(state, t)
                    if peak > 0:
                        consider(past, state.bank, model, peak, beats)
            while past.final <= now - state.delay and made < out.shape[1]:
                t = past.final & MASK
                for c in range(leads.shape[1]):
                    ecg = model.ecg[t, c] if model.signal[t, c] else 0.0  # a lead that is out stays at 0
                    out[ECG, made, c] = ecg
                    out[RESIDUAL, made, c] = model.signal[t, c] - ecg
                    model.ecg[t, c] = 0.0
                past.final += 1
                made += 1
        past.taken += 1
    return made, past.found


@helper
def _take(state: _State, leads: Array, slow: Array, usable: Array) -> None:
    """Stores one sample in both bands, and follows each column's median magnitude as its noise level."""
    now, count = state.past[0].taken & MASK, len(leads)
    for c in range(len(state.columns)):
        if c < count:
            x, works = finite(leads[c]), usable[c] > 0
            state.model.wide[now, c] = finite(slow[c])
        else:
            k = c - count
            x = biquad(state.low_pass[k], biquad(state.high_pass[k], finite(slow[k])))
            works = usable[k] > 0 if k < count else slow[k] != 0
        state.model.signal[now, c] = x if works else 0.0
        column = state.columns[c]
        if works and x:
            column.seen += 1
            if column.seen < SETTLE:
                column.noise += (abs(x) - column.noise) / column.seen
            else:
                column.noise *= NOISE_STEP if abs(x) > column.noise else 1 / NOISE_STEP
        state.bank.weights[c] = 1 / ((1.5 * column.noise) ** 2 + TINY) if works and column.seen >= SETTLE else 0.0


@helper
def _rewind(state: _State) -> None:
    past = state.past[0]
    past.found, past.last_class, past.other_class = 0, -1, -1
    past.last_at = past.usual_at = past.other_at = -math.inf
    state.model.ecg[:, :] = 0.0
    for own in state.bank.classes:
        own.last = 0.0


@helper
def _energy_peak(state: _State, t: int) -> int:
    """Takes sample t, and returns the index of a peak of the slow band's energy once that is sure, or 0."""
    weights, signal = state.bank.weights, state.model.signal[t & MASK]
    power = energy = 0.0
    for c in range(state.model.ecg.shape[1], len(weights)):
        square = signal[c] ** 2
        power += weights[c] * square / (1 + square * state.bank.damping[c])
    state.power[t & MASK] = power
    for i in range(len(SMOOTHING)):
        energy += SMOOTHING[i] * state.power[(t - i) & MASK]
    centre = t - len(SMOOTHING) // 2
    state.energy[centre & MASK] = energy
    peak = centre - PEAK_UNTIL
    highest = state.energy[peak & MASK]
    for distance in range(1, PEAK_SINCE + 1):
        if distance <= peak and state.energy[(peak - distance) & MASK] >= highest:
            return 0
        if distance <= PEAK_UNTIL and state.energy[(peak + distance) & MASK] > highest:
            return 0
    return peak
