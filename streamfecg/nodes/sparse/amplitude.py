"""The non-negative amplitude of a beat, under Blumensath and Davies' modified Rayleigh prior.

The prior is p(s) ~ s exp(-(s - 1)^2 / 2 spread^2) for s > 0. With a matched-filter output `match` and a template
of `energy`, both in units of the noise variance, the likelihood is exp(s match - s^2 energy / 2).
"""

from __future__ import annotations

import math

from streamfecg.kernels.jit import helper


@helper
def map_amplitude(match: float, energy: float, spread: float) -> float:
    """The positive root of the posterior's derivative."""
    pull = match + 1 / spread**2
    precision = energy + 1 / spread**2
    return (pull + math.sqrt(pull * pull + 4 * precision)) / (2 * precision)
