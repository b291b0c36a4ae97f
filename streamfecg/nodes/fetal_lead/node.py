"""Combines the abdominal leads, without the mother, into one fetal lead."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfecg.events import Beat
from streamfecg.graph import NEVER, OPTIONAL_EVENTS, SIGNAL, Array, Stream
from streamfecg.kernels.dsp import BiquadBank, biquad_bank, filter_four, finite, records
from streamfecg.kernels.interpolation import REACH, excerpt
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.lanes import Four, Lanes, fours, padded, read, sum_of, where
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import AdaptiveNode, Levels, require
from streamfecg.nodes.fetal_lead.noise import AHEAD, HOP_S, Noise, add_hop, any_present, largest, noise, weigh
from streamfecg.nodes.fetal_lead.spikes import Spikes, follow_spikes, likeness, spikes
from streamfecg.nodes.fetal_lead.target import Target, add_beat, fetal_power, target

HISTORY_S = 16.0  # older beats are not averaged
QRS_HALF_S = 0.048
DRIFT_HZ = 3.0  # the weights are chosen for the band above this ...
DRIFT_SHARE = 0.05  # ... and this share of what is below, so that they do not magnify the drift
REHEARSALS = 2
OVERDUE_HOPS = round(1.2 / HOP_S)  # with no new beat for so long, spikes are searched for ...
SEARCH_HOPS = round(0.5 / HOP_S)  # ... this often
CLEAR_SKEWNESS = 0.16  # times the root of the number of leads; noise gives about half of this
SAME_DIRECTION = 0.8  # a cosine
AT, DUE = range(2)  # the columns in which beats reach the kernel


class _State(State):
    """The leads are padded."""

    clock: Array
    wide: Array  # (history, leads): a ring of the input
    high_pass: BiquadBank
    weights: Array  # (2, leads): at the start and the end of the hop that is going out
    noise: Noise
    spikes: Spikes
    target: Target
    hop: Array  # (samples, leads): the newest, without its drift
    beat: Array  # this and the next are scratch
    whole: Array


class FetalLead(AdaptiveNode):
    """A weighted sum of the `leads`: measured signal, in which the fetal QRS stands out as far as it can.

    The average of the fetal `beats` says how the QRS is spread over the leads. The weights are those that pass it
    with the least noise at each moment (a minimum-variance beamformer), upright, and at the size that it has in its
    strongest lead. They glide from one hop to the next, and a lead that is out, at exactly 0, has none.
    """

    inputs = {"leads": SIGNAL, "beats": OPTIONAL_EVENTS}
    outputs = {"fecg": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        warm_up_s: float = 7.5  # most fetuses are found by then, so that the lead is aimed from its first beat

    def setup(self, leads: Stream) -> dict[str, Stream]:
        require(100 <= leads.fs <= 2000, f"it needs leads at 100 to 2000 Hz, not {leads.fs:g} Hz")
        self._stream, self._hop = leads, round(HOP_S * leads.fs)
        self._half = round(QRS_HALF_S * leads.fs)
        self._lag = (AHEAD + 1) * self._hop
        self._beats = np.empty((0, 2))
        warm_up = self._hold(leads.fs, [leads.width], REHEARSALS)
        return {"fecg": replace(leads.delayed(self._lag, warm_up), channels=("fecg",))}

    def process(self, leads: Array, beats: Sequence[Beat] = ()) -> dict[str, Any]:
        if beats:
            rows = [self._schedule(beat) for beat in beats if math.isfinite(beat.time_s + beat.emitted_s)]
            self._beats = np.concatenate((self._beats, np.reshape(rows, (-1, 2))))
        return self._warm_up(leads) if self._opening else self._advance(leads)

    def quiet_until_s(self) -> float:
        return NEVER

    def flush(self) -> dict[str, Any]:
        self._beats[:, DUE] = self._beats[:, AT] + self._half + REACH  # a short input may still be held back
        made = self._finish(np.empty((0, self._stream.width)))["fecg"]
        state, taken = self._state, int(self._state.clock["taken"][0])
        rest = np.arange(max(0, taken - self._lag), taken)
        shares = np.minimum(1, (rest - (taken - 1) // self._hop * self._hop + self._lag) / self._hop)
        ends = state.wide[rest % len(state.wide)] @ state.weights.T
        return {"fecg": np.concatenate((made, ((1 - shares) * ends[:, 0] + shares * ends[:, 1])[:, None]))}

    def _schedule(self, beat: Beat) -> tuple[float, float]:
        """A beat is taken at a sample of its own, so that it does not matter which block brought it."""
        stream = self._stream
        at, known = beat.time_s * stream.fs, math.ceil(beat.emitted_s * stream.fs - 1e-6)
        return at, max(known - stream.delay if known > stream.hold else 0, at + self._half + REACH)

    def _start(self, *opening: Array) -> None:
        fs, width = self._stream.fs, self._stream.width
        shape = (round(HISTORY_S * fs), padded(width))
        aim = target(2 * self._half + 1, width)
        # The differences leave the drift out of this first guess at the levels.
        power = Levels.of(np.diff(opening[0], axis=0), self._segment).power[:width]
        self._state = _State(
            records(1, taken=0, beat_hop=-math.inf, searching=False, on_spikes=False),
            np.zeros(shape),
            biquad_bank(width, fs, DRIFT_HZ, "high"),
            np.zeros((2, padded(width))),
            noise(power),
            spikes(width, fs),
            aim,
            np.zeros((self._hop, padded(width))),
            np.zeros(aim.qrs.shape),
            np.zeros(padded(width)),
        )
        self._state.spikes.direction[:width] = np.sqrt(power) if power.any() else 1.0  # until the first search

    def _rewind(self) -> None:
        self._state.clock["taken"] = 0
        self._state.wide.fill(0)
        self._state.high_pass.z1[:] = self._state.high_pass.z2[:] = 0.0

    def _advance(self, leads: Array) -> dict[str, Any]:
        rows = len(leads)
        fecg = np.empty((rows, 1))
        made, used = _combine(self._state, as_block(leads, (rows, self._widths[0])), self._beats, fecg)
        if used:
            self._beats = self._beats[used:].copy()
        return {"fecg": fecg if made == rows else fecg[:made]}


@block_kernel
def _combine(state: _State, leads: Array, beats: Array, fecg: Array) -> tuple[int, int]:
    """Returns the samples made and the beats used."""
    clock, weights, hop = state.clock[0], state.weights, len(state.hop)
    lag = (AHEAD + 1) * hop
    made = used = 0
    for row in range(len(leads)):
        now = clock.taken
        slot, phase = now % len(state.wide), now % hop
        if phase == 0 and now:
            _next_weights(state, now // hop - 1)
        for four in fours(leads.shape[1]):
            state.wide[slot, four] = x = finite(read(leads, row, four))
            state.hop[phase, four] = _sharpened(state.high_pass, four, x)
        while used < len(beats) and beats[used, DUE] <= now:
            _take_beat(state, beats[used, AT], now)
            used += 1
        if now >= lag:
            old, total = state.wide[slot - lag], 0.0
            for four in fours(len(old)):
                total += (weights[0, four] + (weights[1, four] - weights[0, four]) * (phase / hop)) * old[four]
            fecg[made, 0] = sum_of(total)
            made += 1
        clock.taken += 1
    return made, used


@helper
def _sharpened(high_pass: BiquadBank, four: Four, x: Lanes) -> Lanes:
    """x without most of its drift. The filter of a lead that is out stands still."""
    out, z1, z2 = x == 0, high_pass.z1[four], high_pass.z2[four]
    sharp = (1 - DRIFT_SHARE) * filter_four(high_pass, four, x) + DRIFT_SHARE * x
    high_pass.z1[four], high_pass.z2[four] = where(out, z1, high_pass.z1[four]), where(out, z2, high_pass.z2[four])
    return where(out, 0.0, sharp)


@helper
def _next_weights(state: _State, hop: int) -> None:
    add_hop(state.noise, hop, state.hop)
    for four in fours(state.weights.shape[1]):
        state.weights[0, four] = state.weights[1, four]
    if not any_present(state.noise):  # with no lead to turn to, a gap is shown as short as it is
        return
    clock, aim = state.clock[0], state.target
    if hop - clock.beat_hop <= OVERDUE_HOPS:
        clock.searching = clock.on_spikes = False
    elif hop % SEARCH_HOPS == 0 and clock.taken >= len(state.spikes.curvature):
        afresh = not clock.searching or (aim.recent[0].found and not clock.on_spikes)
        clear = follow_spikes(state.spikes, state.wide, clock.taken, afresh) > CLEAR_SKEWNESS * math.sqrt(aim.leads)
        clock.searching = True
        # Weights that are aimed wrongly suppress the heart, so they give way to clear spikes from elsewhere.
        clock.on_spikes |= clear and likeness(state.spikes, aim.direction) < SAME_DIRECTION
    aim.recent[0].shown = aim.recent[0].found
    if aim.recent[0].found and not clock.on_spikes:
        weigh(state.noise, hop, aim.direction, largest(aim.sizes), fetal_power(aim), state.weights[1])
    else:
        weigh(state.noise, hop, state.spikes.direction, largest(state.spikes.direction), 0.0, state.weights[1])


@helper
def _take_beat(state: _State, at: float, now: int) -> None:
    start = at - len(state.beat) // 2
    first = math.floor(start) + 1 - REACH
    if first >= max(0, now + 1 - len(state.wide)):
        excerpt(state.wide, start, state.beat)
        for four in fours(len(state.whole)):
            whole: Lanes = True
            for t in range(first, first + len(state.beat) + 2 * REACH - 1):
                whole &= state.wide[t % len(state.wide), four] != 0
            state.whole[four] = whole
        state.clock[0].beat_hop = now // len(state.hop)
        add_beat(state.target, state.noise, state.beat, state.whole)
