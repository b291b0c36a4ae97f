"""What the streaming separators share: a window to learn from, steady outputs, and the cleaned leads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.graph import SIGNAL, Array, Node, Stream
from streamfecg.kernels.jit import kernel
from streamfecg.nodes.separation.amuse import Basis

LIMIT_UV = 1e12  # larger input is clipped, so that its square stays finite
LONGEST_WINDOW_S = 120.0


@dataclass(frozen=True)
class WindowSettings:
    window_s: float = 8.0  # how much of the past is learned from
    update_s: float = 1.0  # how often
    warm_up_s: float = 3.0  # held back, and then separated with what was learned from it


class WindowedSeparator(Node):
    """Every `update_s` a subclass improves the basis on the last `window_s`; the samples that follow go through it.

    Each source keeps its column and its sign from one basis to the next, and has the size, in microvolts, of its
    part in the leads. Columns for which the input has no source are zero. `cleaned` is the leads rebuilt from the
    wanted sources. Both outputs have the window's mean removed. A missing sample repeats the one before it.
    """

    inputs = {"leads": SIGNAL}
    outputs = {"sources": SIGNAL, "cleaned": SIGNAL}

    def _learn(self, window: Array) -> Basis:
        """A basis for a window of zero mean. `self.unmixing` is the one in use."""
        raise NotImplementedError

    def _wanted(self, window: Array, basis: Basis) -> Array:
        """Which components of the basis belong in `cleaned`."""
        return np.full(len(basis.unmixing), True)

    def _start(
        self, leads: Stream, sources: int, delays: int = 1, step: int = 1, lag: int = 0, paired: bool = False
    ) -> dict[str, Stream]:
        """Resets the state, for a basis over `delays` copies of each lead; `paired` columns are complex leads."""
        settings = self.settings
        if min(settings.update_s, settings.warm_up_s) <= 0:
            raise ValueError("update_s and warm_up_s must be above 0")
        if not max(settings.update_s, settings.warm_up_s) <= settings.window_s <= LONGEST_WINDOW_S:
            raise ValueError(f"window_s must be at least update_s and warm_up_s, and at most {LONGEST_WINDOW_S:g}")
        self._shortest = delays * step + lag
        self._warm_up = round(settings.warm_up_s * leads.fs)
        if self._warm_up <= self._shortest:
            raise ValueError(f"warm_up_s must hold more than {self._shortest} samples")
        self._fs, self._delays, self._step = leads.fs, delays, step
        self._dtype = np.dtype(complex if paired else float)
        self._columns = sources * (2 if paired else 1)
        self._window = round(settings.window_s * leads.fs)
        self._update = max(1, round(settings.update_s * leads.fs))
        self._ring = np.zeros((self._window + delays * step, leads.width))
        self._written = self._emitted = 0
        self._due = self._warm_up
        channels = leads.width // (2 if paired else 1)
        self.unmixing = np.zeros((sources, channels * delays), self._dtype)  # rows give sources of unit variance
        self._mean = np.zeros(channels, self._dtype)
        self._taps = np.zeros((sources + channels, channels * delays), self._dtype)  # sources, then cleaned leads
        held = leads.delayed(0, self._warm_up - 1)
        return {"sources": held.renamed(self._columns, "source"), "cleaned": held}

    def process(self, leads: Array) -> dict[str, Any]:
        out = np.empty((self._written - self._emitted + len(leads), len(self._taps)), self._dtype)
        taken = filled = 0
        while taken < len(leads):
            part = leads[taken : taken + self._due - self._written]
            _store(part, self._ring, self._written)
            taken += len(part)
            self._written += len(part)
            if self._emitted:
                filled += self._emit(out[filled:])
            if self._written == self._due:
                self._due += self._update
                self._relearn()
                filled += self._emit(out[filled:])  # the warm-up, the first time
        return self._ports(out[:filled])

    def flush(self) -> dict[str, Any]:
        out = np.empty((self._written - self._emitted, len(self._taps)), self._dtype)
        if len(out) > self._shortest:
            self._relearn()
        self._emit(out)
        return self._ports(out)

    def _ports(self, out: Array) -> dict[str, Any]:
        real = out.view(float)
        return {"sources": real[:, : self._columns].copy(), "cleaned": real[:, self._columns :].copy()}

    def _emit(self, out: Array) -> int:
        count = self._written - self._emitted
        _apply(self._ring.view(self._dtype), self._emitted, self._mean, self._taps, self._step, out[:count])
        self._emitted = self._written
        return count

    def _relearn(self) -> None:
        rows = np.arange(max(0, self._written - self._window), self._written) % len(self._ring)
        window: Array = self._ring.take(rows, axis=0).view(self._dtype)
        # The first row goes first, so that a flat lead is exactly zero whatever its level.
        level = window[0].copy()
        window -= level
        offset = np.ones(len(window)) @ window / len(window)
        window -= offset
        self._mean = level + offset

        basis = self._learn(window)
        wanted = self._wanted(window, basis)
        columns, signs = _match(self.unmixing, basis)
        self.unmixing = np.zeros_like(self.unmixing)
        self.unmixing[columns] = signs[:, None] * basis.unmixing
        sizes_uv = np.zeros(len(self.unmixing))
        sizes_uv[columns] = np.linalg.norm(basis.mixing, axis=0) / math.sqrt(self._delays)
        cleaning = basis.mixing[:: self._delays, wanted] @ basis.unmixing[wanted]
        self._taps = np.vstack([sizes_uv[:, None] * self.unmixing, cleaning])


def _match(previous: Array, basis: Basis) -> tuple[Array, Array]:
    """The output column and the sign (or phase) with which each component best continues the previous outputs."""
    overlap = previous @ basis.mixing  # the covariance of each previous output with each component
    likeness = np.abs(overlap) / (np.linalg.norm(overlap, axis=1, keepdims=True) + 1e-300)
    count = likeness.shape[1]
    columns = np.zeros(count, int)
    for _ in range(count):
        column, component = divmod(int(likeness.argmax()), count)
        columns[component] = column
        likeness[column] = likeness[:, component] = -1
    signs = np.sign(overlap[columns, np.arange(count)])
    return columns, np.where(signs == 0, 1, signs)


@kernel
def _store(block: Array, ring: Array, written: int) -> None:
    for t in range(len(block)):
        row = (written + t) % len(ring)
        for lead in range(block.shape[1]):
            value = block[t, lead]
            ring[row, lead] = min(max(value, -LIMIT_UV), LIMIT_UV) if math.isfinite(value) else ring[row - 1, lead]


@kernel
def _apply(ring: Array, first: int, mean: Array, taps: Array, step: int, out: Array) -> None:
    """out(t) = taps @ embedded(t) from sample `first` on. Before its start, the input stands at its mean."""
    delays = taps.shape[1] // len(mean)
    for t in range(len(out)):
        for output in range(len(taps)):
            out[t, output] = 0
        for k in range(min(delays, (first + t) // step + 1)):
            row = (first + t - k * step) % len(ring)
            for lead in range(len(mean)):
                value = ring[row, lead] - mean[lead]
                for output in range(len(taps)):
                    out[t, output] += taps[output, lead * delays + k] * value
