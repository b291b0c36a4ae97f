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
from streamfecg.kernels.lanes import padded
from streamfecg.kernels.state import State

LONGEST_BUFFER_S = 30.0
WINDOW = 16  # samples
LEAST_CHANGES = 32  # of value: fewer can recur by chance
SHORTEST_S = 0.1  # so long a copy of samples that were new is a repetition
WITHOUT_A_BEAT_S = 1.6  # so is any copy this long. Coarsely quantised hum copies itself, but only until her next beat
FRESH_AFTER_S = 1.0  # so that a lost or damaged sample does not end a repetition

_SHIFT = 64 // WINDOW  # bits: a sample has left the fingerprint after one window
_LOW_BITS, _MIXER = (1 << 31) - 1, 1_540_483_477


class Repetitions(State):
    newest: Array  # (WINDOW, padded leads): the samples that are still to be looked at
    repeating: Array  # (padded leads,): 1 or 0
    leads: Array
    past: Array  # (leads, windows): a ring
    places: Array  # (leads, a power of two): a hash table of places in that ring


def repetitions(fs: float, count: int) -> Repetitions:
    windows = math.ceil(LONGEST_BUFFER_S * fs / WINDOW) + 2
    leads = records(
        count,
        fingerprint=0,
        last=0.0,
        low=math.inf,
        high=-math.inf,
        original=-1,  # the place of the window that is expected to come again, if any ...
        ends_at=0,  # ... and where among the newest samples its copy will end
        copied=0,  # the windows of the present copy ...
        changes=0,  # ... their changes of value ...
        new_changes=0,  # ... and those of them that had been new
        repeats_until=-1.0,  # input index
    )
    past = records(count * windows, fingerprint=0, changes=np.int8(0), new=False).reshape(count, windows)
    places = np.zeros((count, 2 << windows.bit_length()), np.int32)
    return Repetitions(np.zeros((WINDOW, padded(count))), np.zeros(padded(count)), leads, past, places)


@helper
def look_back(state: Repetitions, index: int, fs: float) -> None:
    """Takes the full window of `newest` samples that ends at `index`, and updates `repeating`."""
    place = index // WINDOW % state.past.shape[1]
    for c in range(len(state.leads)):
        lead, window = state.leads[c], state.past[c, place]
        _search(state, c)
        if lead.original >= 0 and _is_repetition(lead, fs):
            lead.repeats_until = index + FRESH_AFTER_S * fs
        state.repeating[c] = repeating = index <= lead.repeats_until
        window.fingerprint, window.changes = lead.fingerprint, _changes(state, c)
        window.new = repeating or lead.original < 0  # a known repetition is picked up at once after a break
        if window.changes:
            state.places[c, _slot(state, window.fingerprint)] = place


@helper
def _search(state: Repetitions, c: int) -> None:
    """Follows the present copy, or looks for the start of one."""
    lead, past = state.leads[c], state.past[c]
    fingerprint, original, found = lead.fingerprint, lead.original, False
    for i in range(WINDOW):
        fingerprint = (fingerprint << _SHIFT) ^ _scrambled(state.newest[i, c])
        if original < 0:
            place = state.places[c, _slot(state, fingerprint)]
            if past[place].fingerprint == fingerprint and past[place].changes:
                original, lead.ends_at = place, i
                lead.copied = lead.changes = lead.new_changes = 0
        if original >= 0 and i == lead.ends_at:
            found = past[original].fingerprint == fingerprint
            original = original if found else -1
    if found:
        lead.copied += 1
        lead.changes += past[original].changes
        lead.new_changes += past[original].changes * past[original].new
        original = (original + 1) % len(past)
    lead.fingerprint, lead.original = fingerprint, original


@helper
def _is_repetition(lead: Record, fs: float) -> bool:
    copied_s = lead.copied * WINDOW / fs
    changes = lead.changes if copied_s >= WITHOUT_A_BEAT_S else lead.new_changes
    return bool(copied_s >= SHORTEST_S and changes >= LEAST_CHANGES)


@helper
def _changes(state: Repetitions, c: int) -> int:
    """How often the newest samples change. Gaps do not count, nor does an open input that goes from rail to rail."""
    lead = state.leads[c]
    last, low, high = lead.last, lead.low, lead.high
    changes = railed = 0
    for i in range(WINDOW):
        x = state.newest[i, c]
        changes += abs(x - last) > 0
        railed += (x == low) | (x == high)
        last, low, high = x, x if x < low else low, x if x > high else high
    lead.last, lead.low, lead.high = last, low, high
    return changes if 2 * railed < WINDOW else 0


@helper
def _scrambled(x: float) -> int:
    bits = np.float64(x).view(np.int64)
    product = ((bits ^ (bits >> 33)) & _LOW_BITS) * _MIXER
    return int(product ^ (product >> 29))


@helper
def _slot(state: Repetitions, fingerprint: int) -> int:
    """From the high bits, which the most samples have a part in."""
    return int((fingerprint >> 44) & (state.places.shape[1] - 1))
