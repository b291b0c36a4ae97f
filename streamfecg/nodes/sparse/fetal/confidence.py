"""The cues on which one decoded beat is believed or not."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, records
from streamfecg.kernels.jit import block_kernel
from streamfecg.nodes.sparse.fetal.decoder import Decoder, change_cost, cost_cap
from streamfecg.nodes.sparse.fetal.observations import EVIDENCE_RANGE, look_between, offset_from
from streamfecg.nodes.sparse.fetal.template import ROWS, QrsTemplate, misfit
from streamfecg.nodes.sparse.fetal.whitener import View

NEIGHBOURS = 4  # to each side
KEPT = 0.6  # of a neighbour's evidence, for each beat further off
FAR_OFF = 0.7  # a larger departure than this says no more

BEAT_CUES = records(
    1,
    evidence=0.0,
    expected=0.0,  # a logarithm
    size=0.0,
    misfit=0.0,
    usual_misfit=0.0,  # of the beats before it
    hidden=0.0,
    overlap=0.0,  # with a beat of another train
    between=0.0,  # the evidence of the best peak since the last beat
    evidence_before=0.0,
    evidence_after=0.0,
    followed=0.0,  # a later beat is known
    cost_before=0.0,  # of the change of rhythm that led here
    cost_after=0.0,
    departure=0.0,  # of its interval from the usual one
    irregularity=0.0,
    log_odds=0.0,  # that the train is a fetus
)


@block_kernel
def describe_beat(
    train: tuple[Decoder, QrsTemplate, View],
    path: Array,
    index: int,
    usual: tuple[float, float],
    others: Array,
    out: Array,
) -> None:
    """Fills `out`, which is like BEAT_CUES, for one beat of a path. `usual` has the train's log odds and interval."""
    (decoder, template, view), (log_odds, interval) = train, usual
    cues, beat, own, last_at = out[0], path[index], decoder.own[0], path[max(index - 1, 0)].at
    cues.evidence, cues.expected, cues.size = beat.evidence, math.log1p(beat.expected), beat.match / (beat.expected + 1)
    cues.hidden, cues.log_odds, cues.followed = beat.hidden, log_odds, index + 1 < len(path)
    cues.misfit, cues.overlap = misfit(template, view, beat), max(0.0, 1 - abs(offset_from(others, beat.at)) / ROWS)
    cues.between = look_between(decoder, last_at, beat, others)[0]
    cues.evidence_before = cues.evidence_after = misfits = 0.0
    for distance in range(1, NEIGHBOURS + 1):
        weight = KEPT ** (distance - 1)
        if index - distance >= 0:
            cues.evidence_before += weight * clip(path[index - distance].evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
            misfits += misfit(template, view, path[index - distance])
        if index + distance < len(path):
            cues.evidence_after += weight * clip(path[index + distance].evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
    cues.usual_misfit = misfits / (min(index, NEIGHBOURS) + TINY)
    cues.departure = own.weight * clip(math.log((beat.at - last_at) / interval), -FAR_OFF, FAR_OFF) if index else 0.0
    cues.irregularity = own.weight * own.irregularity
    cues.cost_before = own.weight * change_cost(beat.change, cost_cap(own))
    cues.cost_after = own.weight * change_cost(path[index + 1].change, cost_cap(own)) if cues.followed else 0.0
