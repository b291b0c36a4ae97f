"""Watches each lead for missing, flat, railed and noisy stretches. Only ratios are used, never microvolts."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, TINY, Record, clip, quantile, records
from streamfecg.kernels.jit import helper

STATUSES = ("good", "flat", "railed", "noisy", "missing")
GOOD, FLAT, RAILED, NOISY, MISSING = range(5)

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


def lead_records(count: int) -> Array:
    return records(
        count,
        value=0.0,  # the last sample that was present
        origin=math.nan,  # the first one
        present=0,
        steepest=0.0,
        doubted=False,
        largest=0.0,
        absent_for=0,
        stuck_for=0,
        low=math.inf,  # this and the next four are of the present stretch
        high=-math.inf,
        at_low=0,
        at_high=0,
        stretch=0,
        pinned=False,
        fault=GOOD,
        fault_until=-1.0,  # input index
        power=0.0,
        fourth=0.0,
        seen=0,
        noisy=False,
        status=GOOD,
        status_for=0,
        reported=-1,
    )


@helper
def admit(lead: Record, x: float, index: int, fs: float) -> float:
    """Takes one input sample, and returns it with gaps held, relative to the lead's first sample."""
    if not abs(x) <= LIMIT_UV:
        lead.absent_for += 1
        if math.isnan(lead.origin) or lead.absent_for > MISSING_AFTER_S * fs:
            lead.fault, lead.fault_until = MISSING, index
            if math.isnan(lead.origin):
                return 0.0
        return lead.value - lead.origin
    lead.absent_for = 0
    lead.present += 1
    if lead.present == 1:
        lead.origin = x
    step = abs(x - lead.value) if lead.present > 1 else 0.0
    lead.doubted = lead.present > OPENING and step > WILD * lead.steepest and not lead.doubted  # a real step is late
    if lead.doubted:
        return lead.value - lead.origin
    lead.steepest = max(step, lead.steepest * (1 - 1 / (SLOPE_MEMORY_S * fs)))
    if _is_pinned(lead, x, fs):
        lead.fault, lead.fault_until = RAILED, index
    if x != lead.value:
        lead.value, lead.stuck_for = x, 0
        lead.largest = max(lead.largest, abs(x))
    else:
        lead.stuck_for += 1
        if lead.stuck_for > STUCK_AFTER_S * fs:
            lead.fault, lead.fault_until = RAILED if abs(x) > RAIL_MARGIN * lead.largest else FLAT, index
    return x - lead.origin


@helper
def opened_wildly(lead: Record, first: Array) -> bool:
    """Takes each of a lead's `first` samples. If one proves wild, as a cut line's is, the lead starts afresh."""
    first[lead.present - 1] = lead.value
    if lead.present < OPENING:
        return False
    level = quantile(first, 0.5)
    for i in range(OPENING):
        first[i] = abs(first[i] - level)
    usual = quantile(first, 0.5)
    if first[OPENING - 1] <= WILD * usual:
        return False
    lead.origin, lead.value, lead.largest, lead.steepest = level, level, abs(level), usual
    return True


@helper
def _is_pinned(lead: Record, x: float, fs: float) -> bool:
    """An open input follows the mains from rail to rail. Sampling that gives slow, regular pulses, much like a heart's.

    A lead that is simply stuck is left to the quicker test, which also sees at once when it moves again.
    """
    lead.at_low = 1 if x < lead.low else lead.at_low + (x == lead.low and lead.stuck_for < BRIEFLY_S * fs)
    lead.at_high = 1 if x > lead.high else lead.at_high + (x == lead.high and lead.stuck_for < BRIEFLY_S * fs)
    lead.low, lead.high, lead.stretch = min(lead.low, x), max(lead.high, x), lead.stretch + 1
    if lead.stretch >= PINNED_OVER_S * fs:
        lead.pinned = max(lead.at_low, lead.at_high) > PINNED_SHARE * lead.stretch
        lead.low, lead.high, lead.stretch = math.inf, -math.inf, 0
    return lead.pinned


@helper
def judge(lead: Record, narrow: float, usable: bool, fs: float) -> bool:
    """Takes one conditioned sample, and says whether `lead.reported` has changed."""
    if usable:
        lead.seen += 1
        step = clip(1 / lead.seen, 1 / (NOISE_MEMORY_S * fs), 1.0)
        square = narrow * narrow
        lead.power += step * (square - lead.power)
        lead.fourth += step * (square * square - lead.fourth)
        limit = CLEAN_KURTOSIS if lead.noisy else NOISY_KURTOSIS
        lead.noisy = lead.seen > NOISE_MEMORY_S * fs and lead.fourth < limit * lead.power**2 + TINY**2
    status = (NOISY if lead.noisy else GOOD) if usable else lead.fault
    lead.status_for = lead.status_for + 1 if status == lead.status else 0
    lead.status = status
    if status == lead.reported or lead.status_for < REPORT_AFTER_S * fs:
        return False
    lead.reported = status
    return True


@helper
def settled_for(leads: Array, fs: float) -> int:
    """How many more conditioned samples can pass before any lead's report may change."""
    waited = 0
    for lead in leads:
        if lead.status != lead.reported:
            waited = max(waited, lead.status_for + 1)
    return int(REPORT_AFTER_S * fs) - waited
