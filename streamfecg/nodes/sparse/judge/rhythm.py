"""Cues from the times of a train's beats: a crystal is too steady for a heart, and steps vary in another way."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, quantile, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.nodes.sparse.common import FS, RESTING_INTERVAL

BEATS = 64  # the most that are looked at
RATE_BEATS, LATEST_BEATS, DRIFT_BEATS, JITTER_BEATS = 7, 14, 24, 32
LATEST_LAG, LONGEST_LAG = 4, 20  # in beats
SEEN = 0.5  # the evidence of a beat whose time can be used
TIMING_FLOOR_MS, UNKNOWN_MS = 0.1, 5.0
FEWEST_FOR_DRIFT = 5  # beats
SPREAD_FLOOR = 0.001
OUTLIER = 3.0  # medians; a larger change of interval counts as this one

RHYTHM_CUES = records(
    1,
    beats=0.0,  # this and the next seven are logarithms
    interval=0.0,  # in samples
    spread=0.0,  # the median departure from it, as a share
    jitter=0.0,  # the Allan deviation of the times in ms, over one beat ...
    jitter_in_pairs=0.0,  # ... two ...
    wander_latest=0.0,  # ... a few ...
    wander=0.0,  # ... and many
    wander_over_jitter=0.0,
    drift_latest=0.0,  # the logarithm of its distance in ms from the steady clock that fits it best, lately and in all
    drift=0.0,
    drift_over_step_latest=0.0,  # over the change of that distance at each beat: under 1 for a clock with any jitter
    drift_over_step=0.0,
    shortest=0.0,  # the logarithms of nearly the shortest and the longest interval, over the usual one
    longest=0.0,
    step_correlation=0.0,  # of successive changes of interval: -2/3 for a clock with jitter, and higher for a drift
    step_correlation_2=0.0,  # the same, two beats apart
)


@block_kernel
def describe_rhythm(times: Array, evidence: Array, scratch: Array, out: Array) -> None:
    """Fills `out`, which is like RHYTHM_CUES. The newest beat is first. `scratch` has three rows of BEATS."""
    cues, values, steps = out[0], scratch[0], scratch[1]
    count = min(len(times) - 1, JITTER_BEATS)
    for age in range(count):
        values[age] = math.log(max(times[age] - times[age + 1], 1.0))
    for age in range(count - 1):
        steps[age] = values[age] - values[age + 1]
    cues.beats = math.log(len(times))
    cues.interval = quantile(values[: min(count, RATE_BEATS)], 0.5) if count else math.log(RESTING_INTERVAL)
    cues.shortest = cues.longest = cues.spread = cues.step_correlation = cues.step_correlation_2 = 0.0
    if count > 2:
        usual = quantile(values[:count], 0.5)
        cues.shortest, cues.longest = values[count // 10] - usual, values[count - 1 - count // 10] - usual
        cues.spread = math.log(_median_size(values[:count], usual, values) + SPREAD_FLOOR)
        limit = OUTLIER * _median_size(steps[: count - 1], 0.0, values)
        cues.step_correlation = _correlation(steps[: count - 1], 1, limit)
        cues.step_correlation_2 = _correlation(steps[: count - 1], 2, limit)

    interval, lag = math.exp(cues.interval), max(2, min((len(times) - 1) // 3, LONGEST_LAG))
    cues.jitter = _phase_noise(times[:JITTER_BEATS], evidence, 1, interval, values)
    cues.jitter_in_pairs = _phase_noise(times[:JITTER_BEATS], evidence, 2, interval, values)
    # Pulses may come in twos or threes, and only a lag that the pattern divides shows how steady they are.
    cues.wander_latest = _phase_noise(times[:LATEST_BEATS], evidence, min(lag - lag % 2, LATEST_LAG), interval, values)
    cues.wander = _phase_noise(times, evidence, lag - lag % 2, interval, values)
    if lag > 3:
        cues.wander = min(cues.wander, _phase_noise(times, evidence, lag - lag % 3, interval, values))
    cues.wander_over_jitter = cues.wander - min(cues.jitter, cues.jitter_in_pairs)
    cues.drift_latest, cues.drift_over_step_latest = _drift(times[:DRIFT_BEATS], evidence, interval, scratch)
    cues.drift, cues.drift_over_step = _drift(times, evidence, interval, scratch)


@helper
def _median_size(values: Array, centre: float, scratch: Array) -> float:
    for k in range(len(values)):
        scratch[k] = abs(values[k] - centre)
    return quantile(scratch[: len(values)], 0.5)


@helper
def _correlation(values: Array, lag: int, limit: float) -> float:
    product, power = 0.0, TINY
    for k in range(len(values)):
        value = clip(values[k], -limit, limit)
        power += value * value
        if k >= lag:
            product += value * clip(values[k - lag], -limit, limit)
    return product / power


@helper
def _phase_noise(times: Array, evidence: Array, lag: int, interval: float, scratch: Array) -> float:
    """The median second difference of the times, taken a lag apart.

    For a crystal it is the error of timing at any lag. For a heart it grows with the lag.
    """
    used = 0
    for k in range(len(times) - 2 * lag):
        if min(evidence[k], evidence[k + lag], evidence[k + 2 * lag]) > SEEN:
            bend = times[k] - 2 * times[k + lag] + times[k + 2 * lag]
            scratch[used] = abs(bend - interval * round(bend / interval))  # a missed pulse leaves the phase as it was
            used += 1
    return _log_ms(quantile(scratch[:used], 0.5)) if used else math.log(UNKNOWN_MS)


@helper
def _drift(times: Array, evidence: Array, interval: float, scratch: Array) -> tuple[float, float]:
    """Fits a line to the times of the beats that were seen, by medians, so that a stray one changes nothing."""
    values, errors, cycles, used = scratch[0], scratch[1], scratch[2], 0
    for k in range(len(times)):
        if evidence[k] > SEEN:
            errors[used] = times[0] - times[k]
            cycles[used] = cycles[used - 1] + round((errors[used] - errors[used - 1]) / interval) if used else 0.0
            used += 1
    if used < FEWEST_FOR_DRIFT:
        return math.log(UNKNOWN_MS), 0.0
    half = used // 2
    for k in range(used - half):
        values[k] = (errors[k + half] - errors[k]) / max(cycles[k + half] - cycles[k], 1.0)
    period = quantile(values[: used - half], 0.5)
    for k in range(used):
        values[k] = errors[k] = errors[k] - period * cycles[k]
    drift = _log_ms(_median_size(errors[:used], quantile(values[:used], 0.5), values))
    for k in range(used - 1):
        errors[k] -= errors[k + 1]
    return drift, drift - _log_ms(_median_size(errors[: used - 1], 0.0, values))


@helper
def _log_ms(samples: float) -> float:
    return math.log(1000 * samples / FS + TIMING_FLOOR_MS)
