"""What the two detectors share on the Python side."""

from __future__ import annotations

import numpy as np

from streamfecg.events import Beat, Heart
from streamfecg.graph import Array, Stream
from streamfecg.kernels.dsp import records
from streamfecg.kernels.jit import helper

FS = 250.0  # the detectors count in samples at this rate
_BEAT = records(1, at=0.0, decided=0, confidence=0.0, amplitude=0.0, atypical=False).dtype


def check_streams(leads: Stream, **same_width: Stream | None) -> None:
    if leads.fs != FS:
        raise ValueError(f"it works at {FS:g} Hz, not {leads.fs:g} Hz: put a `condition` node before it")
    for name, stream in same_width.items():
        if stream and stream.width != leads.width:
            raise ValueError(f"the input {name!r} has {stream.width} channels, but 'leads' has {leads.width}")


def beat_buffer(samples: int) -> Array:
    """Room for every beat that this many samples can hold."""
    return np.empty(samples // 40 + 2, _BEAT)


@helper
def note_beat(
    beats: Array, index: int, at: float, decided: int, confidence: float, amplitude: float, atypical: bool
) -> None:
    beat = beats[index]
    beat.at, beat.decided, beat.confidence, beat.amplitude, beat.atypical = at, decided, confidence, amplitude, atypical


def beats_from(noted: Array, heart: Heart, stream: Stream, samples: int) -> list[Beat]:
    """The noted beats that lie within the `samples` of input so far."""
    return [
        Beat(at / FS, stream.ready_s(decided), heart, confidence, amplitude, atypical)
        for at, decided, confidence, amplitude, atypical in noted.tolist()
        if 0 <= at < samples
    ]
