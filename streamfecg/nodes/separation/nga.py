"""Source separation by the natural gradient, alone and with a Kalman filter (Jafari and Chambers)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfecg.graph import NEVER, SIGNAL, Array, Stream
from streamfecg.kernels.dsp import finite, padded_dot
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.lanes import Four, Lanes, any_of, fours, pad, padded, read, root, write
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import (
    ARTEFACT,
    FLAT,
    GAIN_STEP,
    AdaptiveNode,
    Levels,
    add_to_segment,
    close_segment,
    require,
)

DITHER = 0.003  # noise that only the learning sees, or it would amplify a flat or repeated lead without end
DITHER_SAMPLES = 1009
PAUSE_S = 0.1  # learning rests this long after an artefact


class NgaState(State):
    """Here and in `Kalman`, the last axis of each array is padded."""

    unmixing: Array  # W', for the scaled leads: one row for each lead
    scale: Array  # what each lead is multiplied by
    scaled_peak: Array  # the lead's peak when its scale was set
    levels: Levels
    dither: Array  # (samples, leads), used round and round
    x: Array
    y: Array
    pull: Array  # f(y)
    seen: Array  # one count of samples
    resting: Array  # one count of the samples left in a pause


class Kalman(State):
    mixing: Array  # A', the estimate of the mixing matrix with one row for each source
    covariance: Array  # the one n x n block that M repeats
    mean: Array  # of each output
    variance: Array
    s: Array  # the outputs at unit variance
    spread: Array  # M s
    elimination: Array  # (n, 2n), room to invert A


class NgaRule(State):
    step: float
    segment: int
    pause: int
    forget: float = 0.0  # lambda
    drift: float = 0.0  # Q / C
    early_period: int = 0
    early_samples: int = 0
    period: int = 0  # 0 leaves the Kalman filter out


@block_kernel
def separate(leads: Array, state: NgaState, kalman: Kalman, rule: NgaRule, sources: Array) -> None:
    x, y = state.x, state.y
    for n in range(len(leads)):
        if state.seen[0] % rule.segment == 0:
            _follow_levels(state, rule)
        state.seen[0] = k = state.seen[0] + 1
        learn = _scale(leads, n, state, rule)
        for four in fours(len(x)):
            write(sources, n, four, _times(x, state.unmixing, four))
        if not learn:
            continue
        for four in fours(len(x)):
            x[four] += state.dither[k % DITHER_SAMPLES, four]
        for four in fours(len(x)):
            y[four] = _times(x, state.unmixing, four)
        _natural_gradient(state.unmixing, y, state.pull, rule.step)
        if rule.period:
            _standardise(y, kalman, rule.forget)
            _track_mixing(x, kalman, rule.drift)
            if k % (rule.early_period if k <= rule.early_samples else rule.period) == 0:
                _adopt_inverse(kalman, state.unmixing)


@helper
def _scale(leads: Array, n: int, state: NgaState, rule: NgaRule) -> bool:
    """Sets x from sample n, and tells whether it is fit to learn from."""
    alive = artefact = False
    for four in fours(len(state.x)):
        value, scale = finite(read(leads, n, four)), state.scale[four]
        add_to_segment(state.levels, four, value)
        state.x[four] = value * scale
        alive |= (abs(value) > FLAT) & (scale > 0)
        artefact |= (abs(value) > ARTEFACT * state.levels.peak[four] + FLAT) & (scale > 0)
    state.resting[0] = rule.pause if any_of(artefact) else max(0, state.resting[0] - 1)
    return any_of(alive) and state.resting[0] == 0


@helper
def _follow_levels(state: NgaState, rule: NgaRule) -> None:
    levels = state.levels
    if state.seen[0]:
        close_segment(levels, rule.segment)
    for j in range(len(state.scale)):
        peak = levels.peak[j]
        if peak > FLAT and not peak / GAIN_STEP < state.scaled_peak[j] < peak * GAIN_STEP:
            state.scale[j], state.scaled_peak[j] = 1 / math.sqrt(levels.power[j]), peak


@helper
def _times(vector: Array, matrix: Array, four: Four) -> Lanes:
    """Four elements of vector @ matrix."""
    total = 0.0
    for j in range(len(matrix)):
        total += vector[j] * matrix[j, four]
    return total


@helper
def _activation(y: Lanes) -> Lanes:
    """Saturates like tanh, as spiky sources need, and balances near unit variance."""
    return 2 * y / root(1 + y * y)


@helper
def _natural_gradient(unmixing: Array, y: Array, pull: Array, step: float) -> None:
    """Equation 5, W += step (I - f(y) y') W, as a rank-one update."""
    for four in fours(len(y)):
        pull[four] = _activation(y[four])
    step /= 1 + step * padded_dot(pull, y)  # no sample can then make W singular
    for j in range(len(unmixing)):
        back = step * padded_dot(y, unmixing[j])
        for four in fours(len(y)):
            unmixing[j, four] = (1 + step) * unmixing[j, four] - back * pull[four]


@helper
def _standardise(y: Array, kalman: Kalman, forget: float) -> None:
    """Equations 13 to 15."""
    for four in fours(len(y)):
        kalman.mean[four] += forget * (y[four] - kalman.mean[four])
        centred = y[four] - kalman.mean[four]
        kalman.variance[four] += forget * (centred * centred - kalman.variance[four])
        kalman.s[four] = y[four] / root(kalman.variance[four] + FLAT)


@helper
def _track_mixing(x: Array, kalman: Kalman, drift: float) -> None:
    """Equations 6 to 10, with T = I, Q = drift I and C = I: every lead has the same gain."""
    mixing, covariance, s, spread = kalman.mixing, kalman.covariance, kalman.s, kalman.spread
    for four in fours(len(s)):
        spread[four] = _times(s, covariance, four) + drift * s[four]
    precision = 1 / (1 + padded_dot(s, spread))
    for four in fours(len(s)):
        innovation = x[four] - _times(s, mixing, four)
        for i in range(len(mixing)):
            gain = spread[i] * precision
            mixing[i, four] += gain * innovation
            covariance[i, four] -= gain * spread[four]
    for i in range(len(covariance)):
        covariance[i, i] += drift


@helper
def _adopt_inverse(kalman: Kalman, unmixing: Array) -> None:
    """W = inv(A), unless A is close to singular."""
    size, table = len(unmixing), kalman.elimination
    for i in range(size):
        for j in range(size):
            table[i, j], table[i, size + j] = kalman.mixing[j, i], i == j
    if not _eliminate(table):
        return
    for i in range(size):
        old = new = 0.0
        for j in range(size):
            old += unmixing[j, i] * unmixing[j, i]
            unmixing[j, i] = table[i, size + j]
            new += unmixing[j, i] * unmixing[j, i]
        # The output's running moments follow its change of scale, or the next hand-over would repeat it.
        kalman.mean[i] *= math.sqrt(new / old)
        kalman.variance[i] *= new / old


@helper
def _eliminate(table: Array) -> bool:
    """Gauss-Jordan with partial pivoting: turns [A I] into [I inv(A)]."""
    size = len(table)
    for column in range(size):
        best = column
        for i in range(column + 1, size):
            if abs(table[i, column]) > abs(table[best, column]):
                best = i
        pivot = table[best, column]
        if not abs(pivot) > DITHER / 100:
            return False
        for j in range(2 * size):
            chosen = table[best, j]
            table[best, j] = table[column, j]
            table[column, j] = chosen / pivot
        for i in range(size):
            if i != column:
                factor = table[i, column]
                for j in range(2 * size):
                    table[i, j] -= factor * table[column, j]
    return True


def dither(leads: int) -> Array:
    return DITHER * np.random.default_rng(0).standard_normal((DITHER_SAMPLES, leads))


def _whitener(opening: Array, levels: Levels) -> Array:
    """The whitening matrix that keeps each output closest to its own lead."""
    peak, power = levels.peak[: opening.shape[1]], levels.power[: opening.shape[1]]
    x = opening[(np.abs(opening) <= ARTEFACT * peak).all(axis=1)] / np.sqrt(np.maximum(power, FLAT**2))
    if len(x) <= 4 * x.shape[1]:
        return np.eye(x.shape[1])
    powers, axes = np.linalg.eigh(x.T @ x / len(x))
    return np.asarray(axes / np.sqrt(powers + DITHER**2) @ axes.T)


class Nga(AdaptiveNode):
    """Separates the leads into as many sources, of about unit variance, by the natural gradient.

    Departures from the paper, which leaves the activation and the step open:
    - The step shrinks for large outputs, a faint dither keeps W bounded, and learning pauses in artefacts.
    - The leads are scaled to unit power (equation 25) at the start and after a change of gain. A running
      variance would modulate the mixture with every heartbeat.
    - By default W starts by whitening the warm-up, which is rehearsed.
    """

    inputs = {"leads": SIGNAL}
    outputs = {"sources": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        adapt_s: float = 1.0  # the step is 1 / (adapt_s * fs)
        whiten: bool = True  # otherwise W starts as the identity
        warm_up_s: float = 3.0
        rehearsals: int = 16
        max_leads: int = 0  # of more leads, so many are taken, evenly spread; 0 for all

    @property
    def unmixing(self) -> Array:
        """The present W: sources = leads @ W.T."""
        count = len(self._taken)
        unmixing = np.zeros((count, self._width))
        unmixing[:, self._taken] = self._state.unmixing.T[:count] * self._state.scale[:count]
        return unmixing

    def setup(self, leads: Stream) -> dict[str, Stream]:
        require(self.settings.adapt_s * leads.fs >= 2, "adapt_s must span at least two samples")
        require(self.settings.max_leads >= 0, "max_leads must be at least 0")
        self._width, count = leads.width, min(leads.width, self.settings.max_leads or leads.width)
        self._taken = np.arange(count) * leads.width // count
        warm_up = self._hold(leads.fs, [count], self.settings.rehearsals)
        self._rule = self._make_rule(leads.fs)
        return {"sources": leads.delayed(0, warm_up).renamed(count, "source")}

    def process(self, leads: Array) -> dict[str, Any]:
        if len(self._taken) < self._width:
            leads = leads.take(self._taken, axis=1)
        return self._warm_up(leads) if self._opening else self._advance(leads)

    def quiet_until_s(self) -> float:
        return NEVER

    def flush(self) -> dict[str, Any]:
        return self._finish(np.empty((0, len(self._taken))))

    def _make_rule(self, fs: float) -> NgaRule:
        return NgaRule(1 / (self.settings.adapt_s * fs), self._segment, max(1, round(PAUSE_S * fs)))

    def _start(self, *opening: Array) -> None:
        n = opening[0].shape[1]
        levels = Levels.of(opening[0], self._segment)
        unmixing = _whitener(opening[0], levels) if self.settings.whiten else np.eye(n)
        scale, scaled_peak, x, y, pull, mean, s, spread = np.zeros((8, padded(n)))
        seen, resting = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self._state = NgaState(pad(unmixing.T), scale, scaled_peak, levels, pad(dither(n)), x, y, pull, seen, resting)
        mixing = pad(np.linalg.inv(unmixing).T)
        self._kalman = Kalman(mixing, pad(np.eye(n)), mean, pad(np.ones(n)), s, spread, np.zeros((n, 2 * n)))

    def _advance(self, leads: Array) -> dict[str, Any]:
        shape = len(leads), len(self._taken)
        sources = np.empty(shape)
        separate(as_block(leads, shape), self._state, self._kalman, self._rule, sources)
        return {"sources": sources}


class KfNga(Nga):
    """NGA beside a Kalman filter that estimates the mixing matrix, whose inverse replaces W every Tp samples.

    Departures from the paper: those of Nga, and
    - The mn x mn covariance is one n x n block repeated, so only that block is kept. This is exact.
    - The running mean is the usual one: equation 14 as printed converges to half the mean.
    - When W is replaced, the outputs' running moments are rescaled with it. A singular estimate is passed over.
    """

    @dataclass(frozen=True)
    class Settings(Nga.Settings):
        period: int = 100  # Tp, in samples ...
        early_period: int = 10  # ... and Tp at first,
        early_samples: int = 100  # for this many samples
        kalman_s: float = 0.02  # the Kalman filter's memory: Q / C = 1 / (kalman_s * fs)^2
        variance_s: float = 4.0  # lambda = 1 / (variance_s * fs)

    def _make_rule(self, fs: float) -> NgaRule:
        s = self.settings
        require(min(s.period, s.early_period) >= 1, "period and early_period must be at least 1")
        require(s.early_samples >= 0, "early_samples must be at least 0")
        require(min(s.kalman_s, s.variance_s) * fs >= 1, "kalman_s and variance_s must span at least one sample")
        return replace(
            super()._make_rule(fs),
            forget=1 / (s.variance_s * fs),
            drift=(s.kalman_s * fs) ** -2,
            early_period=s.early_period,
            early_samples=s.early_samples,
            period=s.period,
        )
