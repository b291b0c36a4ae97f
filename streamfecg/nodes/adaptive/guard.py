"""Lets a canceller subtract only as much of its estimate as the lead bears out.

With d the lead, y the estimate, ' for the part above the drift and <> for a short running mean:

    residual = d - share * y        share = min(1, <d' y'> / <y' y'>, sqrt(<d d> / <y y>)), and at least 0

The means include the present sample, so noise or a fault in a reference is stopped from its first sample.

A thoracic lead that shares an electrode with the abdominal ones carries the fetus too. The fetus is larger on the
abdomen, so a lead can be left alone while it is larger than the references.
"""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, padded, root, smaller, where
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import drift_step, flushed, without_drift


class Guard(State):
    step: float  # of the means; 0 for no guard
    drift_step: float
    min_reference: float  # of a lead's usual peak: with references that are smaller, the lead is left alone
    trusted: Array  # for each lead, 1 while they are not
    lead_drift: Array
    estimate_drift: Array
    agreement: Array  # <d' y'>
    detail: Array  # <y' y'>
    lead_power: Array
    estimate_power: Array


def guard(leads: int, fs: float, memory_s: float, min_reference: float) -> Guard:
    step, trusted = 1 / (memory_s * fs) if memory_s else 0.0, np.ones(padded(leads))
    return Guard(step, drift_step(fs), min_reference, trusted, *np.zeros((6, padded(leads))))


@helper
def restrain(state: Guard, four: Four, d: Lanes, y: Lanes) -> Lanes:
    """The part of the estimate that may be subtracted. A lead that is out, at exactly 0, stays so."""
    sharp_d = without_drift(state.lead_drift, four, d, state.drift_step)
    sharp_y = without_drift(state.estimate_drift, four, y, state.drift_step)
    agreement = _mean(state.agreement, four, state.trusted[four] * sharp_d * sharp_y, state.step)
    detail = _mean(state.detail, four, sharp_y * sharp_y, state.step) + TINY
    lead_power = _mean(state.lead_power, four, d * d, state.step) + TINY
    estimate_power = _mean(state.estimate_power, four, y * y, state.step) + TINY
    share = smaller(clip(agreement / detail, 0.0, 1.0), root(lead_power / estimate_power))
    return where(d == 0, 0.0, share * y)


@helper
def _mean(means: Array, four: Four, x: Lanes, step: float) -> Lanes:
    means[four] = mean = flushed(means[four] + step * (x - means[four]))
    return mean
