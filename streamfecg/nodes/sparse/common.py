"""What the two detectors share: their sampling rate, and the prior on a beat's amplitude."""

from __future__ import annotations

import math

from streamfecg.graph import Stream
from streamfecg.kernels.jit import helper

FS = 250.0  # the detectors count in samples at this rate


def samples(seconds: float) -> int:
    return round(seconds * FS)


def interval_at(bpm: float) -> float:
    """In samples."""
    return 60 * FS / bpm


RESTING_INTERVAL = interval_at(75)  # hers, until one has been measured


def check_streams(leads: Stream, **same_width: Stream | None) -> None:
    if leads.fs != FS:
        raise ValueError(f"it works at {FS:g} Hz, not {leads.fs:g} Hz: put a `condition` node before it")
    for name, stream in same_width.items():
        if stream and stream.width != leads.width:
            raise ValueError(f"the input {name!r} has {stream.width} channels, but 'leads' has {leads.width}")


@helper
def map_amplitude(match: float, energy: float, spread: float) -> float:
    """The most probable amplitude s of a beat, under Blumensath and Davies' modified Rayleigh prior.

    The prior is s exp(-(s - 1)^2 / 2 spread^2) for s > 0. With a matched-filter output `match` and a template of
    `energy`, both in units of the noise variance, the likelihood is exp(s match - s^2 energy / 2).
    """
    pull = match + 1 / spread**2
    precision = energy + 1 / spread**2
    return (pull + math.sqrt(pull * pull + 4 * precision)) / (2 * precision)
