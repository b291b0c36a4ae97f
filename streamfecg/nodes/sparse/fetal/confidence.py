"""The cues on which one decoded beat is believed or not, and its size and fit."""

from __future__ import annotations

import math
from typing import NamedTuple

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, records
from streamfecg.kernels.jit import block_kernel
from streamfecg.nodes.sparse.common import map_amplitude
from streamfecg.nodes.sparse.fetal.decoder import Decoder, change_cost, cost_cap
from streamfecg.nodes.sparse.fetal.observations import EVIDENCE_RANGE
from streamfecg.nodes.sparse.fetal.template import AMPLITUDE_SPREAD, HALF, QrsTemplate
from streamfecg.nodes.sparse.fetal.whitener import MASK, View

NEIGHBOURS = 4  # to each side
OBVIOUS, FAR_OFF = 9.0, 0.4  # more evidence, signal or departure than this says no more
KEPT = 0.6  # of a neighbour's evidence, for each beat further off
BAD_FIT = 1.6  # of the power that is left of a beat, which is under 1 for the usual noise

BEAT_CUES = records(
    1,
    evidence=0.0,
    expected=0.0,
    hidden=0.0,
    evidence_before=0.0,
    evidence_after=0.0,  # 0 while no later beat is known
    cost_before=0.0,  # of the change of rhythm that led here
    cost_after=0.0,
    cost_both=0.0,  # the lesser of the two: a misplaced beat upsets both its intervals
    departure=0.0,  # of its interval from the usual one, for a heart that keeps a rhythm
    odds=0.0,  # that the train is a fetus
)


@block_kernel
def beat_cues(decoder: Decoder, path: Array, index: int, train: tuple[float, float], out: Array) -> None:
    """Fills `out`, which is like BEAT_CUES, for one beat of a path. `train` has its odds and its usual interval."""
    odds, usual = train
    cues, beat, own = out[0], path[index], decoder.own[0]
    cues.evidence, cues.expected = clip(beat.evidence, -OBVIOUS, OBVIOUS), min(beat.expected, OBVIOUS)
    cues.hidden, cues.odds = beat.hidden, odds
    departure = abs(math.log((beat.at - path[index - 1].at) / usual)) if index else 0.0
    cues.departure = own.weight * min(departure, FAR_OFF) * (1 - own.irregularity)
    cues.evidence_before = cues.evidence_after = 0.0
    for distance in range(1, NEIGHBOURS + 1):
        weight = KEPT ** (distance - 1)
        if index - distance >= 0:
            cues.evidence_before += weight * clip(path[index - distance].evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
        if index + distance < len(path):
            cues.evidence_after += weight * clip(path[index + distance].evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
    cues.cost_before = own.weight * change_cost(beat.change, cost_cap(own))
    cues.cost_after = own.weight * change_cost(path[index + 1].change, cost_cap(own)) if index + 1 < len(path) else 0.0
    cues.cost_both = min(cues.cost_before, cues.cost_after) if index + 1 < len(path) else cues.cost_before


class Appraisal(NamedTuple):
    amplitude: float  # relative to the template
    expected: float  # the matched filter's output for a beat of the template's size
    centre: float  # of the template's energy, in samples from its middle row
    atypical: bool


@block_kernel
def appraise(template: QrsTemplate, view: View, path: Array, index: int) -> tuple[float, float, float, bool]:
    """The Appraisal of one beat of a path."""
    beat, own = path[index], template.own[0]
    left, present = -((beat.match * own.noise) ** 2), TINY  # the whitened power that the template does not explain
    for t in range(round(beat.at) - HALF, round(beat.at) + HALF + 1):
        for c in range(view.signal.shape[1]):
            left += view.signal[t & MASK, c] * view.whitened[t & MASK, c]
            present += view.signal[t & MASK, c] != 0
    amplitude = map_amplitude(beat.match * beat.expected, beat.expected**2, AMPLITUDE_SPREAD)
    return amplitude, beat.expected, own.centre, left > BAD_FIT * present and not beat.hidden
