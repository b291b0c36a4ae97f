"""Lets a canceller subtract only as much of its estimate as the lead bears out.

With d the lead, y the estimate, ' for the part above the drift and <> for a short running mean:

    residual = d - share * y        share = min(1, <d' y'> / <y' y'>, sqrt(<d d> / <y y>)), and at least 0

The means include the present sample, so noise or a fault in a reference is stopped from its first sample.

A thoracic lead that shares an electrode with the abdominal ones carries the fetus too. The fetus is larger on the
abdomen, so a lead can be left alone while it is larger than the references.
"""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import drift_step, flushed


class Guard(State):
    leads: Array  # records of the drifts and the running means
    step: float  # of the means; 0 for no guard
    drift_step: float
    min_reference: float  # of a lead's usual peak: with references that are smaller, the lead is left alone


def guard(leads: int, fs: float, memory_s: float, min_reference: float) -> Guard:
    means = dict.fromkeys(("lead_drift", "estimate_drift", "agreement", "detail", "lead_power", "estimate_power"), 0.0)
    return Guard(records(leads, **means), 1 / (memory_s * fs) if memory_s else 0.0, drift_step(fs), min_reference)


@helper
def restrain(state: Guard, lead: int, trusted: bool, wanted: Array, estimates: Array) -> None:
    """Scales one lead's `estimates` down. A lead that is out, at exactly 0, stays so."""
    mean, step = state.leads[lead], state.step
    for n in range(len(estimates)):
        d, y = wanted[n], estimates[n]
        sharp_d, sharp_y = d - mean.lead_drift, y - mean.estimate_drift
        mean.lead_drift = flushed(mean.lead_drift + state.drift_step * sharp_d)
        mean.estimate_drift = flushed(mean.estimate_drift + state.drift_step * sharp_y)
        mean.agreement = flushed(mean.agreement + step * (trusted * sharp_d * sharp_y - mean.agreement))
        mean.detail += step * (sharp_y * sharp_y + TINY - mean.detail)
        mean.lead_power += step * (d * d + TINY - mean.lead_power)
        mean.estimate_power += step * (y * y + TINY - mean.estimate_power)
        share = clip(mean.agreement / mean.detail, 0.0, 1.0) if d else 0.0
        if share * share * mean.estimate_power > mean.lead_power:
            share = math.sqrt(mean.lead_power / mean.estimate_power)
        estimates[n] = share * y
