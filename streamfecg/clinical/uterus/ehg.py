"""Uterine activity from the abdominal leads: the electrohysterogram.

A contraction lifts the whole spectrum from 0.1 to over 1 Hz, in most leads, and leaves the QRS band alone. Breathing
and her pulse lift single lines of it, a pop is an impulse, and movement or a change of gain shows in the QRS band.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.uterus.activity import (
    BREATHING,
    FILTERED,
    KNOWN,
    LEARNING,
    LOST,
    MOVEMENT,
    RAISED,
    REST,
    STEP_S,
    steps,
)
from streamfecg.clinical.uterus.frames import BINS, FRAME_S, Frames, bins, decimate, describe, frames, is_lost
from streamfecg.clinical.uterus.order import capped_mean, quantile, trimmed_mean
from streamfecg.graph import Array
from streamfecg.kernels.dsp import records
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.state import State

UTERINE = bins(0.125, 1.25)
GAIN = 40.0  # points of activity when the amplitude grows by a factor e
FIRST_FRAME = steps(FRAME_S) + 1
SMOOTH, FEWEST_CLEAN = steps(16), 3  # frames that are averaged
PAST, PAST_EVERY = steps(600), steps(4)  # rest is the quieter part of the last 10 min
REST_SHARE, REST_EVERY = 0.3, steps(30)
LEARN = steps(20)
FORGET = steps(90)  # a lead that was of no use for this long has changed, and is learned anew

# A frame beyond either limit is left out.
MAX_CREST = 10.0
MAX_QRS_CHANGE = math.log(1.35)
MAX_LASTING_CREST = 7.0  # a rise made of smaller jerks is no contraction either

# One lead counts for at most this much over the middle one, and one frequency over the floor under it.
LEAD_CAP, LINE_CAP = math.log(1.5), math.log(1.6)
BROAD = round(0.6 * FRAME_S)  # what is narrower is a line
MAX_LINE = math.log(6)  # a line that stands higher hides what lies between the lines
SWAY, BURST, MAX_SWAY = bins(0.06, 0.19), bins(0.3, 0.9), math.log(1.6)  # slow movement is steeper than a burst

# Unfiltered, the resting amplitude below 0.5 Hz is about ten times that over 1.5 Hz.
BELOW, ABOVE = bins(0.19, 0.5), bins(1.5, 2.06)
MIN_CONTRAST, HYSTERESIS = math.log(2.2), math.log(1.25)
_SLOPE_GAINS = np.log(np.arange(1, BINS + 1))


class _State(State):
    clock: Array
    leads: Array
    recent: Array  # (leads, BINS, SMOOTH): levels of the latest frames, NaN for those left out
    crests: Array  # (leads, SMOOTH)
    levels: Array  # (leads, BINS): their average
    past: Array  # (leads, BINS, 10 min) of those
    past_qrs: Array
    rest: Array  # (leads, BINS)
    by_bin: Array
    by_lead: Array
    spare: Array


class Ehg:
    lag_s = (FRAME_S + SMOOTH * STEP_S) / 2

    def __init__(self, fs: float, count: int) -> None:
        self._frames = frames(fs, count)
        self._state = _State(
            records(1, steps=0, filtered=False, hidden_by=MOVEMENT),
            records(count, usual_qrs=math.nan, learned=0, unused=0, ready=False),
            np.full((count, BINS, SMOOTH), np.nan),
            np.full((count, SMOOTH), np.nan),
            np.full((count, BINS), np.nan),
            np.full((count, BINS, PAST // PAST_EVERY), np.nan),
            np.full((count, PAST // PAST_EVERY), np.nan),
            np.full((count, BINS), np.nan),
            np.empty(BINS),
            np.empty(count),
            np.empty(max(PAST, count)),
        )

    def add(self, block: Array) -> None:
        decimate(self._frames, as_block(block, (len(block), len(self._state.leads))))

    def step(self) -> tuple[int, float]:
        """The state, and the activity if that is KNOWN."""
        return _step(self._state, self._frames)


@block_kernel
def _step(state: _State, signal: Frames) -> tuple[int, float]:
    clock = state.clock[0]
    clock.steps += 1
    present = calm = ready = learned = 0
    for c in range(len(state.leads)):
        lead = state.leads[c]
        if clock.steps < FIRST_FRAME:
            whole = clean = not is_lost(signal, c)
        else:
            whole, clean = _follow(state, signal, c)
        present += whole or lead.ready
        calm += clean or lead.ready
        ready += lead.ready
        learned += lead.learned >= LEARN
    if not present:
        clock.hidden_by = LOST
        return LOST, math.nan
    if 2 * ready < present:
        if 2 * calm < present:
            clock.hidden_by = MOVEMENT
        elif 2 * learned < present:
            clock.hidden_by = LEARNING
        return FILTERED if clock.filtered else clock.hidden_by, math.nan  # the reason lasts while the leads recover
    clock.filtered = _contrast(state) < MIN_CONTRAST + clock.filtered * HYSTERESIS
    return (FILTERED, math.nan) if clock.filtered else _activity(state)


@helper
def _follow(state: _State, signal: Frames, c: int) -> tuple[bool, bool]:
    """Takes a lead's latest frame, and says whether it is whole and whether it is clean."""
    lead, now = state.leads[c], state.clock[0].steps
    qrs_level, crest = describe(signal, c, state.by_bin)
    clean = crest <= MAX_CREST and not abs(qrs_level - lead.usual_qrs) > MAX_QRS_CHANGE
    for k in range(BINS):
        state.recent[c, k, now % SMOOTH] = state.by_bin[k] if clean else math.nan
    state.crests[c, now % SMOOTH] = crest
    clean_frames = 0
    for level in state.recent[c, 0]:
        clean_frames += not math.isnan(level)
    usable = clean_frames >= FEWEST_CLEAN and not is_lost(signal, c)
    slot = now // PAST_EVERY % state.past.shape[2]
    for k in range(BINS):
        state.levels[c, k] = state.past[c, k, slot] = trimmed_mean(state.recent[c, k]) if usable else math.nan
    state.past_qrs[c, slot] = qrs_level if usable else math.nan
    lead.learned += usable
    lead.unused = 0 if usable else lead.unused + 1
    if lead.unused == FORGET:
        state.past[c] = state.past_qrs[c] = lead.usual_qrs = math.nan
        lead.learned = 0
    if usable and (lead.learned % REST_EVERY == 0 or LEARN <= lead.learned < 2 * REST_EVERY):
        lead.usual_qrs = quantile(state.past_qrs[c], 0.5, state.spare)
        for k in range(BINS):
            state.rest[c, k] = quantile(state.past[c, k], REST_SHARE, state.spare)
    lead.ready = usable and lead.learned >= LEARN
    return not math.isnan(qrs_level), clean


@helper
def _contrast(state: _State) -> float:
    """How far the resting level falls from below the uterine band's middle to above its top, in the middle lead."""
    amplitude = state.by_bin
    for c in range(len(state.leads)):
        for k in range(BINS):
            amplitude[k] = state.rest[c, k] - _SLOPE_GAINS[k]  # of the lead itself, not of its slope
        below = quantile(amplitude[BELOW[0] : BELOW[1]], 0.5, state.spare)
        above = quantile(amplitude[ABOVE[0] : ABOVE[1]], 0.5, state.spare)
        state.by_lead[c] = below - above if state.leads[c].ready else math.nan
    return quantile(state.by_lead, 0.5, state.spare)


@helper
def _activity(state: _State) -> tuple[int, float]:
    rises = state.by_bin
    for k in range(BINS):
        for c in range(len(state.leads)):
            state.by_lead[c] = state.levels[c, k] - state.rest[c, k] if state.leads[c].ready else math.nan
        middle = quantile(state.by_lead, 0.49, state.spare)  # of two, the lower
        rises[k] = capped_mean(state.by_lead, middle + LEAD_CAP)
    total = line = 0.0
    for k in range(UTERINE[0], UTERINE[1]):
        floor = _floor(rises, k)
        total += min(rises[k], floor + LINE_CAP)
        line = max(line, rises[k] - floor)
    activity = REST + GAIN * total / (UTERINE[1] - UTERINE[0])
    if activity > RAISED and line > MAX_LINE:
        return BREATHING, math.nan
    if activity > RAISED and (_sway(state) > MAX_SWAY or _lasting_crest(state) > MAX_LASTING_CREST):
        return MOVEMENT, math.nan
    return KNOWN, activity


@helper
def _floor(rises: Array, k: int) -> float:
    """The spectrum at bin k without its lines: the most that it reaches over BROAD bins in a row (an opening)."""
    floor = -math.inf
    for first in range(max(0, k - BROAD + 1), min(k, BINS - BROAD) + 1):
        lowest = math.inf
        for rise in rises[first : first + BROAD]:
            lowest = min(lowest, rise)
        floor = max(floor, lowest)
    return floor


@helper
def _lasting_crest(state: _State) -> float:
    for c in range(len(state.leads)):
        state.by_lead[c] = quantile(state.crests[c], 0.25, state.spare) if state.leads[c].ready else math.nan
    return quantile(state.by_lead, 0.5, state.spare)


@helper
def _sway(state: _State) -> float:
    for c in range(len(state.leads)):
        levels = state.levels[c]
        state.by_lead[c] = trimmed_mean(levels[SWAY[0] : SWAY[1]]) - trimmed_mean(levels[BURST[0] : BURST[1]])
    return trimmed_mean(state.by_lead)
