"""Watches each lead for missing, flat, railed and noisy stretches. Only ratios are used, never microvolts."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, TINY, clip, quantile
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, any_of, larger, padded, where
from streamfecg.kernels.state import State

STATUSES = ("good", "flat", "railed", "noisy", "missing", "repeating")
GOOD, FLAT, RAILED, NOISY, MISSING, REPEATING = range(6)

MISSING_AFTER_S = 0.02  # shorter gaps are bridged by holding the last sample
STUCK_AFTER_S = 0.15
RAIL_MARGIN = 0.98  # a lead stuck this near to the largest value it has ever had is railed
PINNED_SHARE, PINNED_OVER_S = 0.3, 1.2  # so is one that spends this much of each stretch at one of its extremes
BRIEFLY_S = 0.02  # for a cycle of the mains at a time
NOISY_KURTOSIS, CLEAN_KURTOSIS = 3.6, 4.2  # Gaussian noise has 3, and any visible QRS raises it
NOISE_MEMORY_S = 3.0
WILD, SLOPE_MEMORY_S = 30.0, 10.0  # a lone sample that jumps this many times as far as any has lately is left out
OPENING = 5  # samples that have no past to be compared with; at any rate, none has left the resampler by then
REPORT_AFTER_S = 0.5  # a status is announced once it has lasted this long


class WatchedLeads(State):
    """Each array has a number for each lead; a truth is 1 or 0."""

    value: Array  # the last sample that was present
    origin: Array  # the first one
    present: Array
    steepest: Array
    doubted: Array
    largest: Array
    absent_for: Array
    stuck_for: Array
    low: Array  # this and the next four are of the present stretch
    high: Array
    at_low: Array
    at_high: Array
    stretch: Array
    pinned: Array
    fault: Array
    fault_until: Array  # input index
    power: Array
    fourth: Array
    seen: Array
    noisy: Array
    status: Array
    status_for: Array
    reported: Array


def watched_leads(count: int) -> WatchedLeads:
    first = {"low": math.inf, "high": -math.inf, "fault_until": -1.0, "reported": -1.0}
    return WatchedLeads(
        **{name: np.full(padded(count), first.get(name, 0.0)) for name in WatchedLeads.__dataclass_fields__}
    )


@helper
def admit(leads: WatchedLeads, four: Four, x: Lanes, repeating: Lanes, index: int, fs: float) -> Lanes:
    """Takes one input sample, and returns it with gaps held, relative to the lead's first sample."""
    here, last, steepest = abs(x) <= LIMIT_UV, leads.value[four], leads.steepest[four]
    leads.absent_for[four] = absent_for = where(here, 0.0, leads.absent_for[four] + 1)
    leads.present[four] = present = leads.present[four] + here
    leads.origin[four] = origin = where(here & (present == 1), x, leads.origin[four])

    step = where(present > 1, abs(x - last), 0.0)
    doubted = (present > OPENING) & (step > WILD * steepest) & (leads.doubted[four] == 0)  # a real step is late
    leads.doubted[four] = where(here, doubted, leads.doubted[four])
    taken = here & ~doubted
    leads.steepest[four] = where(taken, larger(step, steepest * (1 - 1 / (SLOPE_MEMORY_S * fs))), steepest)
    leads.value[four] = x = where(taken, x, last)

    pinned = taken & _is_pinned(leads, four, x, taken, fs)
    leads.largest[four] = largest = larger(leads.largest[four], abs(x))
    leads.stuck_for[four] = stuck_for = where(x == last, leads.stuck_for[four] + taken, 0.0)
    stuck = taken & (stuck_for > STUCK_AFTER_S * fs)
    missing = (present == 0) | (absent_for > MISSING_AFTER_S * fs)
    faulty = repeating | missing | stuck | pinned
    if any_of(faulty):
        fault = where(missing, MISSING, where(stuck & (abs(x) <= RAIL_MARGIN * largest), FLAT, RAILED))
        leads.fault[four] = where(repeating, REPEATING, where(faulty, fault, leads.fault[four]))
        leads.fault_until[four] = where(faulty, index, leads.fault_until[four])
    return x - origin


@helper
def opened_wildly(leads: WatchedLeads, c: int, first: Array) -> bool:
    """Takes each of a lead's `first` samples. If one proves wild, as a cut line's is, the lead starts afresh."""
    first[int(leads.present[c]) - 1] = leads.value[c]
    if leads.present[c] < OPENING:
        return False
    level = quantile(first, 0.5)
    for i in range(OPENING):
        first[i] = abs(first[i] - level)
    usual = quantile(first, 0.5)
    if first[OPENING - 1] <= WILD * usual:
        return False
    leads.origin[c], leads.value[c], leads.largest[c], leads.steepest[c] = level, level, abs(level), usual
    return True


@helper
def _is_pinned(leads: WatchedLeads, four: Four, x: Lanes, taken: Lanes, fs: float) -> Lanes:
    """An open input follows the mains from rail to rail. Sampling that gives slow, regular pulses, much like a heart's.

    A lead that is simply stuck is left to the quicker test, which also sees at once when it moves again.
    """
    low, high, brief = leads.low[four], leads.high[four], taken & (leads.stuck_for[four] < BRIEFLY_S * fs)
    lower, higher = taken & (x < low), taken & (x > high)
    leads.at_low[four] = at_low = where(lower, 1.0, leads.at_low[four] + (brief & (x == low)))
    leads.at_high[four] = at_high = where(higher, 1.0, leads.at_high[four] + (brief & (x == high)))
    low, high, stretch = where(lower, x, low), where(higher, x, high), leads.stretch[four] + taken
    over = stretch >= PINNED_OVER_S * fs
    if any_of(over):
        leads.pinned[four] = where(over, larger(at_low, at_high) > PINNED_SHARE * stretch, leads.pinned[four])
        low, high, stretch = where(over, math.inf, low), where(over, -math.inf, high), where(over, 0.0, stretch)
    leads.low[four], leads.high[four], leads.stretch[four] = low, high, stretch
    return leads.pinned[four] > 0


@helper
def judge(leads: WatchedLeads, four: Four, narrow: Lanes, usable: Lanes, fs: float) -> Lanes:
    """Takes one conditioned sample, and says whether `reported` has changed."""
    leads.seen[four] = seen = leads.seen[four] + usable
    step, square = where(usable, 1 / clip(seen, 1.0, NOISE_MEMORY_S * fs), 0.0), narrow * narrow
    leads.power[four] = power = leads.power[four] + step * (square - leads.power[four])
    leads.fourth[four] = fourth = leads.fourth[four] + step * (square * square - leads.fourth[four])
    limit = where(leads.noisy[four] > 0, CLEAN_KURTOSIS, NOISY_KURTOSIS)
    leads.noisy[four] = noisy = (seen > NOISE_MEMORY_S * fs) & (fourth < limit * power * power + TINY * TINY)
    status = where(usable, where(noisy, NOISY, GOOD), leads.fault[four])
    leads.status_for[four] = status_for = where(status == leads.status[four], leads.status_for[four] + 1, 0.0)
    leads.status[four] = status
    changed = (status != leads.reported[four]) & (status_for >= REPORT_AFTER_S * fs)
    leads.reported[four] = where(changed, status, leads.reported[four])
    return changed


@helper
def settled_for(leads: WatchedLeads, count: int, fs: float) -> int:
    """How many more conditioned samples can pass before the report of any of so many leads may change."""
    waited = 0.0
    for c in range(count):
        if leads.status[c] != leads.reported[c]:
            waited = max(waited, leads.status_for[c] + 1)
    return int(REPORT_AFTER_S * fs) - int(waited)
