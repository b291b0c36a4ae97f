"""Notices a lead that repeats its own past, as when a board sends its last buffer again and again.

A living signal has noise, and never gives the same samples twice. Each window of samples leaves a fingerprint, and
the newest samples are looked up among these, so a long buffer is known as soon as its second pass begins.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import Record, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, fours, larger, padded, smaller, where
from streamfecg.kernels.state import State

LONGEST_BUFFER_S = 30.0
WINDOW = 16  # samples
SEARCH_EVERY_S = 0.125  # searching is the costly part
LEAST_CHANGES = 32  # of value: fewer can recur by chance
FRESH_AFTER_S = 1.0  # so that a damaged sample does not end a repetition

# Coarsely quantised hum copies itself too, but only until her next beat, and it does so all the time.
SHORTEST_S = 0.1  # so a copy this long is a repetition if its original was unique ...
UNIQUE_AFTER_S = 10.0  # ... as samples are when their lead has copied nothing for this long
WITHOUT_A_BEAT_S = 1.6  # any other copy must be this long ...
CHANCE_MARGIN, CHANCE_MEMORY_S = 3.0, 60.0  # ... and this many times the longest that has lately come by chance

_SHIFT = 64 // WINDOW  # bits: a sample has left the fingerprint after one window
_LOW_BITS, _MIXER = (1 << 31) - 1, 1_540_483_477


class Repetitions(State):
    newest: Array  # (WINDOW, padded leads): the samples that are still to be looked at
    repeating: Array  # this and the next five have a number for each lead; a truth is 1 or 0
    changes: Array  # in the newest window
    gap: Array
    last: Array
    low: Array  # ever
    high: Array
    leads: Array
    past: Array  # (leads, windows): a ring
    places: Array  # (leads, a power of two): a hash table of places in that ring


def repetitions(fs: float, count: int) -> Repetitions:
    windows = math.ceil(LONGEST_BUFFER_S * fs / WINDOW) + 2
    leads = records(
        count,
        fingerprint=0,
        gap_at=-WINDOW,  # this and the other moments are input indices
        original=-1,  # the place of the window that is expected to come again, if any ...
        ends_at=0,  # ... and where among the newest samples its copy will end
        copied_at=-math.inf,
        copied_s=0.0,  # the length of the present copy ...
        changes=0,  # ... its changes of value ...
        unique_changes=0,  # ... and those of them that had been unique
        chance_s=0.0,
        chance_at=-math.inf,
        repeated_at=-math.inf,
    )
    past = records(count * windows, fingerprint=0, changes=np.int8(0), unique=False, gap=False).reshape(count, windows)
    places = np.zeros((count, 2 << windows.bit_length()), np.int32)
    newest = np.zeros((WINDOW, padded(count)))
    repeating, changes, gap, last = np.zeros((4, padded(count)))
    low, high = np.full(padded(count), math.inf), np.full(padded(count), -math.inf)
    return Repetitions(newest, repeating, changes, gap, last, low, high, leads, past, places)


@helper
def look_back(state: Repetitions, index: int, fs: float) -> None:
    """Takes the full window of `newest` samples that ends at `index`, and updates `repeating`."""
    place = index // WINDOW % state.past.shape[1]
    search_due = index // WINDOW % max(1, int(SEARCH_EVERY_S * fs / WINDOW)) == 0
    for four in fours(len(state.leads)):
        _describe(state, four)
    for c in range(len(state.leads)):
        lead, window = state.leads[c], state.past[c, place]
        if search_due or lead.original >= 0:
            _search(state, c, index, fs)
            _weigh(lead, index, fs)
        else:
            lead.fingerprint = _fingerprint(state, c)
        state.repeating[c] = repeating = index - lead.repeated_at <= FRESH_AFTER_S * fs
        window.fingerprint, window.changes, window.gap = lead.fingerprint, state.changes[c], state.gap[c] > 0
        # A known repetition is picked up again at once after a break.
        window.unique = repeating or (lead.original < 0 and index - lead.chance_at > UNIQUE_AFTER_S * fs)
        if window.changes:
            state.places[c, _slot(state, window.fingerprint)] = place


@helper
def _search(state: Repetitions, c: int, index: int, fs: float) -> None:
    """Follows the present copy, or looks for the start of one."""
    lead, past = state.leads[c], state.past[c]
    fingerprint, searching = lead.fingerprint, lead.original < 0
    for i in range(WINDOW):
        x, at = state.newest[i, c], index - (WINDOW - 1 - i)
        fingerprint = _extended(fingerprint, x)
        if math.isnan(x):
            lead.gap_at = at
        if searching:
            place = state.places[c, _slot(state, fingerprint)]
            if past[place].fingerprint == fingerprint and past[place].changes:
                lead.original, lead.ends_at, searching = place, i, False
        if not searching and i == lead.ends_at:
            original = past[lead.original]
            lead.original = (lead.original + 1) % len(past)
            if original.fingerprint == fingerprint:
                lead.copied_at = index
                lead.copied_s += WINDOW / fs
                lead.changes += original.changes
                lead.unique_changes += original.changes * original.unique
            elif not (original.gap or at - lead.gap_at < WINDOW) or index - lead.copied_at > FRESH_AFTER_S * fs:
                lead.original = -1  # a few lost samples do not end a copy, but this does
    lead.fingerprint = fingerprint


@helper
def _weigh(lead: Record, index: int, fs: float) -> None:
    """Decides whether the present copy is a repetition. One that has ended without being so came by chance."""
    if not lead.copied_s:
        return
    chance_s = lead.chance_s * math.exp((lead.chance_at - index) / (CHANCE_MEMORY_S * fs))
    if lead.original < 0:
        if index - lead.repeated_at > FRESH_AFTER_S * fs:
            lead.chance_s, lead.chance_at = max(chance_s, lead.copied_s), index
        lead.copied_s, lead.changes, lead.unique_changes = 0.0, 0, 0
    elif lead.copied_at == index and lead.copied_s >= SHORTEST_S:
        beyond_chance = lead.copied_s >= max(WITHOUT_A_BEAT_S, CHANCE_MARGIN * chance_s)
        if (lead.changes if beyond_chance else lead.unique_changes) >= LEAST_CHANGES:
            lead.repeated_at = index


@helper
def _describe(state: Repetitions, four: Four) -> None:
    """Counts the newest samples' changes. An open input that goes from rail to rail has none."""
    last, low, high = state.last[four], state.low[four], state.high[four]
    changes = railed = present = 0.0
    for i in range(WINDOW):
        x = state.newest[i, four]
        changes = changes + (abs(x - last) > 0)
        railed = railed + ((x == low) | (x == high))
        present = present + (abs(x) >= 0)
        last, low, high = x, smaller(low, x), larger(high, x)
    state.last[four], state.low[four], state.high[four] = last, low, high
    state.changes[four], state.gap[four] = where(2 * railed < WINDOW, changes, 0.0), present < WINDOW


@helper
def _fingerprint(state: Repetitions, c: int) -> int:
    fingerprint = 0
    for i in range(WINDOW):
        fingerprint = _extended(fingerprint, state.newest[i, c])
    return fingerprint


@helper
def _extended(fingerprint: int, x: float) -> int:
    bits = np.float64(x).view(np.int64)
    scrambled = ((bits + (bits >> 33)) & _LOW_BITS) * _MIXER
    return int((np.int64(fingerprint) << _SHIFT) ^ scrambled ^ (scrambled >> 29))


@helper
def _slot(state: Repetitions, fingerprint: int) -> int:
    """From the high bits, which the most samples have a part in."""
    return int((fingerprint >> 44) & (state.places.shape[1] - 1))
