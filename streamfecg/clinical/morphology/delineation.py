"""Kernels that read QRS width and T/QRS from one averaged heart cycle."""

from __future__ import annotations

import math
from typing import NamedTuple

from streamfecg.graph import Array
from streamfecg.kernels.jit import block_kernel, helper

EDGE = 0.1  # the QRS lasts while its slope is over this share of its steepest
EDGE_OVER_NOISE = 2.5  # standard errors by which that slope must clear the noise
MOST_T_QRS_ERROR = 0.02  # standard error


class Spans(NamedTuple):
    """In samples."""

    r_index: int
    qrs_half: int  # the QRS lies within this of the R peak
    pause: int  # the slope may fall away for this long within it, as it does at each peak
    t_first: int  # from the R peak
    t_last: int


@block_kernel
def delineate(
    cycle: Array, variance: Array, spans: Spans, corner: float, qrs_samples: Array, t_qrs: Array, scratch: Array
) -> None:
    """Restores each row of `cycle` in place, puts its PQ segment at zero, and measures it: NaN when too noisy."""
    first, last = spans.r_index - spans.qrs_half, spans.r_index + spans.qrs_half
    for c in range(len(cycle)):
        uv = cycle[c]
        _undo_high_pass(uv, corner, scratch)
        onset, offset, steepest = _qrs_bounds(uv, first, last, spans.pause)
        pq_end = max(1, math.floor(onset) - 1)
        level = _mean(uv, max(0, pq_end - 2 * spans.pause), pq_end)
        high = low = 0.0
        for i in range(len(uv)):
            uv[i] -= level
            if first <= i <= last:
                high, low = max(high, uv[i]), min(low, uv[i])
        t_wave, t_first = 0.0, spans.r_index + spans.t_first
        t_last = min(spans.r_index + spans.t_last, len(uv) - spans.pause)
        for i in range(t_first, t_last):
            smooth = _mean(uv, i - spans.pause, i + spans.pause + 1)
            if abs(smooth) > abs(t_wave):
                t_wave = smooth
        # A difference of two samples has twice the variance of one. The QRS itself varies with breathing, not noise.
        error = math.sqrt(2 * _mean(variance[c], last, len(uv)))
        qrs_samples[c] = t_qrs[c] = math.nan
        if EDGE * steepest > EDGE_OVER_NOISE * error / 2 and first < onset and offset < last:
            qrs_samples[c] = offset - onset
            if t_first < t_last and error < MOST_T_QRS_ERROR * (high - low):
                t_qrs[c] = (t_wave if high >= -low else -t_wave) / (high - low)


@helper
def _undo_high_pass(uv: Array, corner: float, scratch: Array) -> None:
    """Inverts a second-order Butterworth high-pass, whose `corner` is in radians a sample, on a periodic signal.

    The filter would otherwise depress the ST segment and the T wave. Its inverse is 1 + √2 w/s + (w/s)².
    """
    size, ends = len(uv), 4
    drift = (_mean(uv, size - ends, size) - _mean(uv, 0, ends)) / (size - ends)
    for i in range(size):
        uv[i] -= drift * i
        scratch[i] = uv[i]
    for gain in (math.sqrt(2) * corner, corner * corner):
        level, total = _mean(scratch, 0, size), 0.0
        for i in range(size):
            step = scratch[i] - level
            scratch[i] = total + step / 2
            total += step
            uv[i] += gain * scratch[i]


@helper
def _qrs_bounds(uv: Array, first: int, last: int, pause: int) -> tuple[float, float, float]:
    """The onset, the offset, and the steepest slope."""
    peak = first
    for i in range(first, last + 1):
        if _slope(uv, i) > _slope(uv, peak):
            peak = i
    edge = EDGE * _slope(uv, peak)
    return _edge(uv, peak, first, -1, pause, edge), _edge(uv, peak, last, 1, pause, edge), _slope(uv, peak)


@helper
def _edge(uv: Array, peak: int, limit: int, direction: int, pause: int, edge: float) -> float:
    steep = peak
    for i in range(peak, limit + direction, direction):
        if _slope(uv, i) > edge:
            steep = i
        elif abs(i - steep) >= pause:
            break
    inside, outside = _slope(uv, steep), _slope(uv, steep + direction)
    return steep + direction * (min(1.0, (inside - edge) / (inside - outside)) if inside > outside else 0.0)


@helper
def _slope(uv: Array, i: int) -> float:
    return float(abs(uv[i + 1] - uv[i - 1]) / 2)


@helper
def _mean(values: Array, first: int, end: int) -> float:
    total, part = 0.0, values[first:end]
    for i in range(len(part)):
        total += part[i]
    return total / max(1, end - first)
