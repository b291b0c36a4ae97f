"""AMUSE and dAMUSE (Tomé et al. 2005) as a streaming node."""

from __future__ import annotations

from dataclasses import dataclass

from streamfecg.graph import Array, Stream
from streamfecg.nodes.separation.amuse import Basis, covariance, embed, filtered_covariance, solve_pencil
from streamfecg.nodes.separation.separator import WindowedSeparator, WindowSettings

LARGEST_PENCIL = 512  # leads times delays


class Damuse(WindowedSeparator):
    """Solves the pencil of the embedded leads on a sliding window. `delays = 1` with `threshold = 1` is AMUSE.

    Departures from the paper: the lagged covariance is made Hermitian; `cleaned` is the undelayed row of the
    rebuilt trajectory matrix, so that it needs no later sample. As in the paper, the embedding and the lag count
    samples.
    """

    @dataclass(frozen=True)
    class Settings(WindowSettings):
        delays: int = 4
        step: int = 1
        threshold: float = 0.95
        components: int = 0  # the most that are kept, and so the number of sources; 0 is leads times delays
        lag: int = 1
        centre_hz: float = 0.0
        width_hz: float = 0.0  # above 0, the pencil takes the covariance after a Gaussian band-pass, not at a lag
        complex: bool = False  # columns, in and out, are pairs of a real and an imaginary part

    def setup(self, leads: Stream) -> dict[str, Stream]:
        settings = self.settings
        if min(settings.delays, settings.step, settings.lag) < 1 or not 0 < settings.threshold <= 1:
            raise ValueError("delays, step and lag must be at least 1, and threshold above 0 and at most 1")
        if settings.width_hz < 0 or abs(settings.centre_hz) > leads.fs / 2:
            raise ValueError(f"width_hz must be at least 0, and centre_hz within {leads.fs / 2:g} Hz")
        if settings.complex and leads.width % 2:
            raise ValueError(f"complex input needs pairs of columns, not {leads.width}")
        size = leads.width // (2 if settings.complex else 1) * settings.delays
        if size > LARGEST_PENCIL or settings.components < 0:
            raise ValueError(f"leads times delays must be at most {LARGEST_PENCIL}, and components at least 0")
        sources = min(settings.components or size, size)
        return self._start(leads, sources, settings.delays, settings.step, settings.lag, settings.complex)

    def _learn(self, window: Array) -> Basis:
        settings = self.settings
        trajectory = embed(window, settings.delays, settings.step)
        if settings.width_hz:
            second = filtered_covariance(trajectory, settings.centre_hz / self._fs, settings.width_hz / self._fs)
        else:
            second = covariance(trajectory, settings.lag)
        return solve_pencil(covariance(trajectory), second, settings.threshold, len(self.unmixing))[1]
