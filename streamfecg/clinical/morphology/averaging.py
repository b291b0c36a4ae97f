"""Kernels that average heartbeats in the wide band, and rebuild the mother's ECG from her average.

The maternal detector cancels her too, but in the narrow band, which lacks most of her P and T waves, and by the
templates that it finds her beats with; the traces need the whole cycle, and can wait for beats that are known.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, dot, finite, records
from streamfecg.kernels.interpolation import REACH, excerpt
from streamfecg.kernels.jit import block_kernel, helper, kernel
from streamfecg.kernels.state import State

MOST_SKIPPED = 20  # a lead that misses so many beats in a row starts afresh: its electrode may have moved
SHAPES = 3  # a heart is near enough a dipole, so three time shapes span its QRS in any lead
TRENDS = 2  # level and slope
FADE = 8  # samples over which one beat gives way to the next


class Rings(State):
    """(samples, leads) each; the length is a power of two. Thoracic leads come last."""

    wide: Array
    maternal: Array
    faults: Array  # the running count of unusable samples
    abdominal: int  # only these leads decide how a beat is rebuilt, so a fault on the chest cannot spoil them


class Average(State):
    """(samples, leads) each, with the R peak at row `r_index`."""

    mean: Array
    weight: Array
    variance: Array  # of the mean
    beat: Array  # scratch
    other: Array  # scratch
    leads: Array  # records: a beat's `typical` squared error, and the `beats` taken and `skipped`
    r_index: int
    memory: float  # beats


def average(rows: int, width: int, r_index: int, memory: float) -> Average:
    mean, weight, variance, beat, other = np.zeros((5, rows, width))
    return Average(
        mean, weight, variance, beat, other, records(width, typical=0.0, beats=0, skipped=0), r_index, memory
    )


@block_kernel
def store(rings: Rings, start: int, wide: Array, usable: Array, ahead: int) -> None:
    """Takes new samples, and clears the rows of `maternal` that a beat among them can reach."""
    mask = len(rings.wide) - 1
    for i in range(len(wide)):
        row = (start + i) & mask
        for c in range(wide.shape[1]):
            good = usable[i, c] > 0 and math.isfinite(wide[i, c])
            rings.wide[row, c] = finite(wide[i, c]) if good else 0.0
            rings.faults[row, c] = rings.faults[(row - 1) & mask, c] + (not good)
            rings.maternal[(row + ahead) & mask, c] = 0.0


@block_kernel
def split(rings: Rings, start: int, maternal: Array, fetal: Array) -> None:
    mask = len(rings.wide) - 1
    for i in range(len(maternal)):
        row = (start + i) & mask
        for c in range(maternal.shape[1]):
            good = rings.faults[row, c] == rings.faults[(row - 1) & mask, c]
            maternal[i, c] = rings.maternal[row, c] if good else 0.0
            fetal[i, c] = rings.wide[row, c] - maternal[i, c]


@kernel
def learn(average: Average, rings: Rings, at: float, rows: int, less_mother: bool) -> None:
    """Adds the first `rows` of the beat whose R peak is at sample `at`."""
    start, beat = at - average.r_index, average.beat[:rows]
    excerpt(rings.wide, start, beat)
    if less_mother:
        excerpt(rings.maternal, start, average.other[:rows])
    for c in range(beat.shape[1]):
        lead = average.leads[c]
        if _usable(rings, c, start, rows):
            for i in range(rows):
                beat[i, c] -= average.mean[i, c] + (average.other[i, c] if less_mother else 0.0)
            _learn_lead(average, c, beat)
            lead.beats += 1
            lead.skipped = 0
        else:
            lead.skipped += 1
            if lead.skipped == MOST_SKIPPED:
                forget(average, c)


@kernel
def forget(average: Average, c: int) -> None:
    average.leads[c].beats = 0
    for i in range(len(average.mean)):
        average.mean[i, c] = average.weight[i, c] = average.variance[i, c] = 0.0


@helper
def _usable(rings: Rings, c: int, start: float, rows: int) -> bool:
    mask, first = len(rings.wide) - 1, math.floor(start)
    return bool(rings.faults[(first - REACH) & mask, c] == rings.faults[(first + rows + REACH - 1) & mask, c])


@helper
def _learn_lead(average: Average, c: int, error: Array) -> None:
    """A running mean in which each beat counts by the inverse of its noise, so that an artefact hardly counts."""
    lead, rows = average.leads[c], len(error)
    known = rows  # rows that earlier beats reached; only there does the error say anything about this beat
    while lead.beats and known > average.r_index and average.weight[known - 1, c] == 0:
        known -= 1
    middle = (known - 1) / 2
    level = slope = noise = 0.0
    for i in range(known):
        level += error[i, c]
        slope += error[i, c] * (i - middle)
        noise += error[i, c] ** 2
    level, slope = level / known, slope * 12 / (known**3 - known)
    noise = max(noise / known - level**2, TINY)
    lead.typical = noise if lead.beats < 2 else lead.typical * min(noise / lead.typical, 4.0) ** 0.125
    weight, kept = 1 / max(noise, lead.typical), 1 - 1 / average.memory
    most = average.memory / lead.typical  # so that a lasting change of shape soon outweighs the clean past
    for i in range(rows):
        average.weight[i, c] = min(kept * average.weight[i, c], most) + weight
        gain = weight / average.weight[i, c]
        average.mean[i, c] += gain * (error[i, c] - level)
        scatter = error[i, c] - level - slope * (i - middle)  # drift is removed before anything is measured
        average.variance[i, c] = (1 - gain) ** 2 * average.variance[i, c] + (gain * scatter) ** 2
    for i in range(rows, len(average.weight)):
        faded = min(kept * average.weight[i, c], most)
        average.weight[i, c] = faded if faded > 1e-6 * weight else 0.0


@kernel
def misfit(average: Average, rings: Rings, at: float, half: int) -> float:
    """The squared error of the average over the `half` samples each side of a beat, apart from a level."""
    qrs = average.other[: 2 * half + 1]
    excerpt(rings.wide, at - half, qrs)
    total = 0.0
    for c in range(rings.abdominal):
        level = squares = 0.0
        for i in range(len(qrs)):
            error = qrs[i, c] - average.mean[average.r_index - half + i, c]
            level += error
            squares += error**2
        total += squares - level**2 / len(qrs)
    return total


@kernel
def rebuild(average: Average, rings: Rings, basis: Array, at: float, lead_in: int, earliest: int) -> None:
    """Writes one beat into `maternal`, from `lead_in` samples before its R peak, but not before `earliest`.

    Breathing changes the QRS from beat to beat by more than the size of a fetal one, so the QRS is refitted.
    """
    beat, r_index, half = average.beat, average.r_index, basis.shape[1] // 2
    for c in range(beat.shape[1]):
        enough = 0.1 * average.weight[r_index, c] + TINY  # the far tail is known from a few long intervals only
        for i in range(len(beat)):
            beat[i, c] = average.mean[i, c] * min(
                1.0, average.weight[i, c] / enough, max(0, len(beat) - REACH - 1 - i) / FADE
            )
    _find_shapes(average, rings.abdominal, basis)
    qrs = average.other[: 2 * half + 1]
    excerpt(rings.wide, at - half, qrs)
    for c in range(beat.shape[1]):
        if average.leads[c].beats and _usable(rings, c, at - half, len(qrs)):
            for k in range(TRENDS, TRENDS + SHAPES):
                size = 0.0
                for i in range(len(qrs)):
                    size += basis[k, i] * (qrs[i, c] - average.mean[r_index - half + i, c])
                for i in range(len(qrs)):
                    # The shape less its line from end to end, so that the correction begins and ends at zero.
                    line = basis[k, 0] + (basis[k, -1] - basis[k, 0]) * i / (2 * half)
                    beat[r_index - half + i, c] += size * (basis[k, i] - line)
    start, mask = math.ceil(at - lead_in), len(rings.wide) - 1
    placed = average.other[: len(beat) - r_index + lead_in - REACH]
    excerpt(beat, start - at + r_index, placed)
    for i in range(max(0, earliest - start), len(placed)):
        share, row = min(1.0, i / FADE), (start + i) & mask
        for c in range(beat.shape[1]):
            rings.maternal[row, c] += share * (placed[i, c] - rings.maternal[row, c])


@helper
def _find_shapes(average: Average, leads: int, basis: Array) -> None:
    """Orthonormal rows: a level, a slope, then the largest shapes among the leads' QRS and their derivatives.

    The last row of `basis` is scratch.
    """
    size, trial = basis.shape[1], basis[-1]
    first = average.r_index - size // 2
    for i in range(size):
        basis[0, i] = 1 / math.sqrt(size)
        basis[1, i] = (i - size // 2) / math.sqrt((size**3 - size) / 12)
    for k in range(TRENDS, TRENDS + SHAPES):
        best = 0.0
        for i in range(size):
            basis[k, i] = 0.0
        for candidate in range(2 * leads):
            shape = average.mean[first - 1 : first + size + 1, candidate // 2]
            for i in range(size):
                trial[i] = (shape[i + 2] - shape[i]) / 2 if candidate % 2 else shape[i + 1]
            floor = 1e-9 * dot(trial, trial) + TINY  # less than this is rounding error
            for earlier in range(k):
                overlap = dot(trial, basis[earlier])
                for i in range(size):
                    trial[i] -= overlap * basis[earlier, i]
            energy = dot(trial, trial)
            if energy > max(best, floor):
                best = energy
                for i in range(size):
                    basis[k, i] = trial[i] / math.sqrt(energy)


def prominence(average: Average, columns: slice, half: int) -> Array:
    """For each column, how many times the slopes within `half` samples of the R peak outweigh any others.

    Noise, and interference that happens to keep step with the beats, are as steep elsewhere in the cycle.
    """
    weight, r_index = average.weight[:, columns], average.r_index
    squares = np.diff(average.mean[:, columns], axis=0) ** 2 * (weight[1:] > weight[r_index] / 2)
    sums = np.cumsum(squares, axis=0)
    windows = sums[2 * half :] - sums[: -2 * half]
    centre = r_index - half - 1
    elsewhere = np.abs(np.arange(len(windows)) - centre) >= 2 * half
    return np.asarray(windows[centre] / (windows[elsewhere].max(axis=0) + TINY))
