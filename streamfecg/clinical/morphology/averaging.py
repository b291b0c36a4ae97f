"""Kernels that average heartbeats in the wide band, and rebuild the mother's ECG from her average.

The maternal detector cancels her too, but in the narrow band, which lacks most of her P and T waves, and by the
templates that it finds her beats with; the traces need the whole cycle, and can wait for beats that are known.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, dot, finite, records
from streamfecg.kernels.interpolation import PHASES, REACH, sinc_table
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State

MOST_SKIPPED = 20  # a lead that misses so many beats in a row starts afresh: its electrode may have moved
SHAPES = 3  # a heart is near enough a dipole, so three time shapes span its QRS in any lead
TRENDS = 2  # level and slope
FADE = 8  # samples over which one beat gives way to the next
_TAPS = sinc_table(REACH, PHASES, cutoff=0.5, kaiser_beta=3.0)


class Rings(State):
    """(leads, samples) each; the length is a power of two. Thoracic leads come last."""

    wide: Array
    maternal: Array
    faults: Array  # the running count of unusable samples
    abdominal: int  # only these leads decide how a beat is rebuilt, so a fault on the chest cannot spoil them


class Average(State):
    """(leads, samples) each, with the R peak at `r_index`."""

    mean: Array
    weight: Array
    variance: Array  # of the mean
    beat: Array  # scratch, for one lead
    other: Array  # the same
    ramp: Array  # 0, 1, 2 ...: a loop that turns its index into a float does not vectorise
    leads: Array  # records: a beat's `typical` squared error, and the `beats` taken and `skipped`
    r_index: int
    memory: float  # beats


class Shapes(State):
    """Room for fitting a QRS, a row for each shape."""

    basis: Array  # orthonormal: a level, a slope, then the largest of the candidates
    candidates: Array  # each abdominal lead's QRS and its derivative
    floors: Array  # for each, the energy that is only rounding error


def average(length: int, width: int, r_index: int, memory: float) -> Average:
    mean, weight, variance = np.zeros((3, width, length))
    beat, other = np.zeros((2, length))
    leads = records(width, typical=0.0, beats=0, skipped=0)
    return Average(mean, weight, variance, beat, other, np.arange(float(length)), leads, r_index, memory)


def shapes(half: int, abdominal: int) -> Shapes:
    size = 2 * half + 1
    basis = np.zeros((TRENDS + SHAPES, size))
    basis[0] = 1 / math.sqrt(size)
    basis[1] = (np.arange(size) - half) / math.sqrt((size**3 - size) / 12)
    return Shapes(basis, np.zeros((2 * abdominal, size)), np.zeros(2 * abdominal))


@block_kernel
def store(rings: Rings, start: int, wide: Array, usable: Array, ahead: int) -> None:
    """Takes new samples, and clears the part of `maternal` that a beat among them can reach."""
    mask = rings.wide.shape[1] - 1
    for c in range(wide.shape[1]):
        faults = rings.faults[c, (start - 1) & mask]
        for i in range(len(wide)):
            good = usable[i, c] > 0 and math.isfinite(wide[i, c])
            faults += not good
            rings.wide[c, (start + i) & mask] = finite(wide[i, c]) if good else 0.0
            rings.faults[c, (start + i) & mask] = faults
            rings.maternal[c, (start + i + ahead) & mask] = 0.0


@block_kernel
def split(rings: Rings, start: int, maternal: Array, fetal: Array) -> None:
    mask = rings.wide.shape[1] - 1
    for c in range(maternal.shape[1]):
        for i in range(len(maternal)):
            t = (start + i) & mask
            mother = rings.maternal[c, t] if rings.faults[c, t] == rings.faults[c, (t - 1) & mask] else 0.0
            maternal[i, c], fetal[i, c] = mother, rings.wide[c, t] - mother


@block_kernel
def learn(average: Average, rings: Rings, at: float, length: int, less_mother: bool) -> None:
    """Adds the first `length` samples of the beat whose R peak is at sample `at`."""
    start, error, mother = at - average.r_index, average.beat[:length], average.other[:length]
    for c in range(len(average.leads)):
        lead = average.leads[c]
        if _usable(rings, c, start, length):
            _excerpt(rings.wide[c], start, error)
            _subtract(error, 1.0, average.mean[c])
            if less_mother:
                _excerpt(rings.maternal[c], start, mother)
                _subtract(error, 1.0, mother)
            _learn_lead(average, c, error)
            lead.beats += 1
            lead.skipped = 0
        else:
            lead.skipped += 1
            if lead.skipped == MOST_SKIPPED:
                forget(average, c)


@helper
def forget(average: Average, c: int) -> None:
    average.leads[c]["beats"] = 0
    average.mean[c] = average.weight[c] = average.variance[c] = 0.0


@helper
def _usable(rings: Rings, c: int, start: float, length: int) -> bool:
    mask, first = rings.wide.shape[1] - 1, math.floor(start)
    return bool(rings.faults[c, (first - REACH) & mask] == rings.faults[c, (first + length + REACH - 1) & mask])


@helper
def _excerpt(ring: Array, start: float, out: Array) -> None:
    """Fills `out` from one lead's ring, from a fractional index on."""
    first = math.floor(start)
    taps, done = _TAPS[round((start - first) * PHASES)], 0
    while done < len(out):
        at = (first + 1 - REACH + done) % len(ring)
        count = min(len(out) - done, len(ring) - at - len(taps) + 1)
        if count > 0:
            _convolve(ring[at:], taps, out[done : done + count])
        else:  # the taps lie across the ring's end
            count, out[done] = 1, 0.0
            for k in range(len(taps)):
                out[done] += taps[k] * ring[(at + k) % len(ring)]
        done += count


@helper
def _convolve(source: Array, taps: Array, out: Array) -> None:
    """Four taps at a time: an inner loop over them does not vectorise."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(0, len(taps), 4):
        x, a, b, c, d = source[k:], taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        for i in range(len(out)):
            out[i] += a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]


@helper
def _subtract(values: Array, scale: float, other: Array) -> None:
    for i in range(len(values)):
        values[i] -= scale * other[i]


@helper
def _learn_lead(average: Average, c: int, error: Array) -> None:
    """A running mean in which each beat counts by the inverse of its noise, so that an artefact hardly counts."""
    lead, ramp = average.leads[c], average.ramp
    mean, weights, variance = average.mean[c], average.weight[c], average.variance[c]
    known = len(error)  # as far as earlier beats reached; only there does the error say anything about this beat
    while lead.beats and known > average.r_index and weights[known - 1] == 0:
        known -= 1
    middle = (known - 1) / 2
    level = slope = noise = 0.0
    for i in range(known):
        level += error[i]
        slope += error[i] * (ramp[i] - middle)
        noise += error[i] * error[i]
    level, slope = level / known, slope * 12 / (known * known * known - known)
    noise = max(noise / known - level * level, TINY)
    lead.typical = noise if lead.beats < 2 else lead.typical * min(noise / lead.typical, 4.0) ** 0.125
    weight, kept = 1 / max(noise, lead.typical), 1 - 1 / average.memory
    most = average.memory / lead.typical  # so that a lasting change of shape soon outweighs the clean past
    for i in range(len(error)):
        weights[i] = min(kept * weights[i], most) + weight
        gain, change = weight / weights[i], error[i] - level
        mean[i] += gain * change
        scatter = gain * (change - slope * (ramp[i] - middle))  # drift is removed before anything is measured
        variance[i] = (1 - gain) * (1 - gain) * variance[i] + scatter * scatter
    unreached = weights[len(error) :]
    for i in range(len(unreached)):
        faded = min(kept * unreached[i], most)
        unreached[i] = faded if faded > 1e-6 * weight else 0.0


def misfits(averages: Sequence[Average], rings: Rings, at: float, half: int) -> list[float]:
    """The squared error of each average over a beat's QRS, apart from a level. Few beats need it, so it is numpy."""
    first, leads = math.floor(at - half), slice(rings.abdominal)
    rows = np.arange(first, first + 2 * half + 1)[:, None] + np.arange(1 - REACH, REACH + 1)
    qrs = rings.wide[leads].take(rows, axis=1, mode="wrap") @ _TAPS[round((at - half - first) * PHASES)]
    errors = qrs - [each.mean[leads, each.r_index - half : each.r_index + half + 1] for each in averages]
    errors -= errors.sum(axis=2, keepdims=True) / len(rows)
    return list((errors * errors).sum(axis=(1, 2)))


@block_kernel
def rebuild(average: Average, rings: Rings, shapes: Shapes, at: float, lead_in: int, earliest: int) -> None:
    """Writes one beat into `maternal`, from `lead_in` samples before its R peak, but not before `earliest`."""
    beat, r_index = average.beat, average.r_index
    start, mask = math.ceil(at - lead_in), rings.wide.shape[1] - 1
    placed = average.other[: len(beat) - r_index + lead_in - REACH]
    _find_shapes(average, shapes)
    for c in range(len(average.leads)):
        mean, weights, maternal = average.mean[c], average.weight[c], rings.maternal[c]
        scale = 1 / (0.1 * weights[r_index] + TINY)  # the far tail is known from a few long intervals only
        for i in range(len(beat)):
            fading = max(0.0, len(beat) - REACH - 1 - average.ramp[i]) / FADE
            beat[i] = mean[i] * min(1.0, weights[i] * scale, fading)
        if average.leads[c].beats:
            _refit_qrs(average, rings, shapes.basis, c, at)
        _excerpt(beat, start - at + r_index, placed)
        for i in range(max(0, earliest - start), len(placed)):
            t = (start + i) & mask
            maternal[t] = placed[i] if i >= FADE else maternal[t] + i / FADE * (placed[i] - maternal[t])


@helper
def _refit_qrs(average: Average, rings: Rings, basis: Array, c: int, at: float) -> None:
    """Breathing changes the QRS from beat to beat by more than the size of a fetal one."""
    half = basis.shape[1] // 2
    if _usable(rings, c, at - half, 2 * half + 1):
        error, qrs = average.other[: 2 * half + 1], average.beat[average.r_index - half :]
        _excerpt(rings.wide[c], at - half, error)
        _subtract(error, 1.0, average.mean[c, average.r_index - half :])
        for k in range(TRENDS, TRENDS + SHAPES):
            # The shape less its line from end to end, so that the correction begins and ends at zero.
            shape = basis[k]
            size, first, slope = dot(shape, error), shape[0], (shape[-1] - shape[0]) / (2 * half)
            for i in range(len(shape)):
                qrs[i] += size * (shape[i] - first - slope * average.ramp[i])


@helper
def _find_shapes(average: Average, shapes: Shapes) -> None:
    """Gram-Schmidt, taking the largest candidate that is left each time."""
    basis, candidates, size = shapes.basis, shapes.candidates, shapes.basis.shape[1]
    for n in range(len(candidates)):
        candidate, qrs = candidates[n], average.mean[n // 2, average.r_index - size // 2 - 1 :]
        for i in range(size):
            candidate[i] = (qrs[i + 2] - qrs[i]) / 2 if n % 2 else qrs[i + 1]
        shapes.floors[n] = 1e-9 * dot(candidate, candidate) + TINY
        _project_out(candidate, basis[0])
    for k in range(TRENDS, TRENDS + SHAPES):
        largest, most = 0, 0.0
        for n in range(len(candidates)):
            energy = _project_out(candidates[n], basis[k - 1])
            if energy > most and energy > shapes.floors[n]:
                largest, most = n, energy
        scale = 1 / math.sqrt(most) if most > 0 else 0.0
        for i in range(size):
            basis[k, i] = scale * candidates[largest, i]


@helper
def _project_out(values: Array, unit: Array) -> float:
    """Returns the energy that is left."""
    _subtract(values, dot(values, unit), unit)
    return dot(values, values)


@block_kernel
def prominence(average: Average, c: int, half: int) -> float:
    """How many times a lead's slopes within `half` samples of the R peak outweigh any others.

    Noise, and interference that happens to keep step with the beats, are as steep elsewhere in the cycle.
    """
    mean, weights, sums = average.mean[c], average.weight[c], average.beat
    total = elsewhere = 0.0
    for i in range(len(mean) - 1):
        slope = mean[i + 1] - mean[i] if weights[i + 1] > weights[average.r_index] / 2 else 0.0
        sums[i] = total = total + slope * slope
    centre = average.r_index - half - 1
    for i in range(len(mean) - 1 - 2 * half):
        if abs(i - centre) >= 2 * half:
            elsewhere = max(elsewhere, sums[i + 2 * half] - sums[i])
    return float((sums[centre + 2 * half] - sums[centre]) / (elsewhere + TINY))
