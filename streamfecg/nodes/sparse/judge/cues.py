"""The cues that any train has, the mother's as well as a fetus's."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import biquads
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.common import FS
from streamfecg.nodes.sparse.judge import rhythm, waveform

RHYTHM: tuple[str, ...] = rhythm.RHYTHM_CUES.dtype.names or ()
WAVEFORM: tuple[str, ...] = waveform.WAVEFORM_CUES.dtype.names or ()
SHARED_CUES = (*RHYTHM, *WAVEFORM)

NARROW_FROM_HZ, WIDE_FROM_HZ = 12.0, 3.0
_NARROW_POLES, _WIDE_POLES = (biquads(1, FS, hz, "high")[["a1", "a2"]].item() for hz in (NARROW_FROM_HZ, WIDE_FROM_HZ))


@helper
def widen(narrow: Array, wide: Array, t: int) -> None:
    """Fills row t of one ring from another, by trading the narrow band's high-pass filter for a lower one.

    This gives the wide band of a signal from which the mother has been cancelled in the narrow band.
    """
    now, last, before = t & (len(wide) - 1), (t - 1) & (len(wide) - 1), (t - 2) & (len(wide) - 1)
    for c in range(wide.shape[1]):
        value = narrow[now, c] + _NARROW_POLES[0] * narrow[last, c] + _NARROW_POLES[1] * narrow[before, c]
        value -= _WIDE_POLES[0] * wide[last, c] + _WIDE_POLES[1] * wide[before, c]
        wide[now, c] = value if narrow[now, c] else 0.0


class Describer:
    def __init__(self, wide: Array) -> None:
        """`wide` is a ring of the leads in the wide band."""
        self._wide, self._work, self._scratch = wide, waveform.workspace(wide.shape[1]), np.zeros((3, rhythm.BEATS))
        self._rhythm, self._waveform = rhythm.RHYTHM_CUES.copy(), waveform.WAVEFORM_CUES.copy()

    def describe(self, times: Array, evidence: Array, in_ring: slice, template: tuple[Array, ...], out: Array) -> None:
        """Begins `out` with the SHARED_CUES of some beats, the newest first, of which a few are still `in_ring`.

        `template` has its shape, its information and the noise, as `describe_waveform` takes them.
        """
        rhythm.describe_rhythm(times, evidence, self._scratch, self._rhythm)
        if in_ring.stop > in_ring.start:
            shape, information, noise = template
            waveform.describe_waveform(
                self._wide, times[in_ring], shape, information, noise, self._work, self._waveform
            )
        else:
            self._waveform[:] = waveform.WAVEFORM_CUES
        out[: len(RHYTHM)], out[len(RHYTHM) : len(SHARED_CUES)] = self._rhythm.view(float), self._waveform.view(float)
