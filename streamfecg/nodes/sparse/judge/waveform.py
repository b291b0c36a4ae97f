"""Cues from a train's complexes in the wide band: their mean, its spectrum, and how they vary from beat to beat.

The odd and the even beats are averaged apart. Their noises are independent, so the product of the two means is an
energy with the noise left out.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, Record, clip, dot, quantile, records
from streamfecg.kernels.interpolation import cubic_weights
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import FS, samples

BEATS = 24
REACH = samples(0.096)  # either side of a beat
ROWS = 2 * REACH + 1
QRS = samples(0.036)  # either side; beyond it there is little but noise
SPANS = (samples(0.008), samples(0.02), samples(0.044))  # either side of the peak
BAND_EDGES_HZ = np.array([7, 12, 18, 27, 37, 52, 67, 87])
BANDS = len(BAND_EDGES_HZ) + 1
FLOOR = 0.003  # added to a share before its logarithm is taken
POWER_STEPS = 5
LIVE_BEATS = 0.1  # a lead that has given a template less than this has been out

_HZ = np.arange(5, 111, 5)
_BAND_OF = np.searchsorted(BAND_EDGES_HZ, _HZ)
_TAPER = np.minimum(1.0, np.hanning(ROWS + 2)[1:-1] * 2)
_FOURIER = _TAPER * np.cos(2 * np.pi * _HZ[:, None, None] * np.arange(ROWS) / FS - [[0], [np.pi / 2]])

WAVEFORM_CUES = records(
    1,
    # Nearly all are logarithms of ratios.
    **{f"band_from_{hz}_hz": 0.0 for hz in (0, *BAND_EDGES_HZ)},  # its share of the energy
    noise_low=0.0,  # in the mean, over its energy: in the lowest two bands, the middle ones and the highest two
    noise_middle=0.0,
    noise_high=0.0,
    **{f"energy_beyond_{round(1000 * span / FS)}_ms": 0.0 for span in SPANS},
    **{f"slope_beyond_{round(1000 * span / FS)}_ms": 0.0 for span in SPANS},
    energy_later=0.0,  # after the peak, less that before it
    slope_later=0.0,
    undershoot=0.0,  # the peak of the other sign, over the main one
    rise_over_fall=0.0,  # the steepest slope each way
    lobes=0.0,  # the distance that the wave travels, over its height
    leads=0.0,
    template_snr=0.0,
    turning=0.0,  # the energy outside the main direction across the leads: a heart's dipole turns during its QRS
    turning_over_noise=0.0,
    beat_snr=0.0,
    shape_change=0.0,  # the power that the mean leaves of a beat, beyond the noise
    shape_change_over_noise=0.0,
    size_change=0.0,
    size_change_over_noise=0.0,
    size_correlation=0.0,  # of successive beats
)


class Workspace(State):
    combination: Array  # (leads,): the weights that show the train best
    direction: Array  # (leads,)
    complexes: Array  # (BEATS, ROWS + 3)
    means: Array  # (4, ROWS): of the even beats, of the odd ones, of all, and the slope of that
    per_beat: Array  # (4, BEATS)
    bands: Array  # (2, BANDS): energy and noise


def workspace(leads: int) -> Workspace:
    shapes = ((leads,), (leads,), (BEATS, ROWS + 3), (4, ROWS), (4, BEATS), (2, BANDS))
    return Workspace(*(np.zeros(shape) for shape in shapes))


@block_kernel
def describe_waveform(
    wide: Array, times: Array, template: Array, information: Array, noise: Array, work: Workspace, out: Array
) -> None:
    """Fills `out`, which is like WAVEFORM_CUES, from at most BEATS times in a ring, the newest first.

    `template` is the train's in the narrow band, `information` the summed precision of the beats in it, and `noise`
    the power of each lead.
    """
    cues = out[0]
    _combine_leads(template, information, noise, work, cues)
    _average(wide, times, work)
    _spectrum(work, cues, out.view(np.float64))
    _shape(work, cues, out.view(np.float64)[BANDS + 3 :])
    _variation(work, len(times), cues)


@helper
def _combine_leads(template: Array, information: Array, noise: Array, work: Workspace, cues: Record) -> None:
    """Finds the template's main direction across the leads by power iteration."""
    combination, direction, leads = work.combination, work.direction, len(work.direction)
    total = largest = 0.0
    for row in template:
        energy = 0.0
        for c in range(leads):
            energy += row[c] * dot(information[c], row)
        total += energy
        if energy >= largest:
            largest = energy
            for c in range(leads):
                direction[c] = row[c]
    for _ in range(POWER_STEPS):
        for c in range(leads):
            combination[c] = dot(information[c], direction)
        scale, largest = 1 / math.sqrt(max(dot(combination, direction), TINY)), 0.0
        for c in range(leads):
            combination[c], direction[c] = scale * combination[c], 0.0
        for row in template:
            value = dot(combination, row)
            largest += value * value
            for c in range(leads):
                direction[c] += value * row[c]
    live = 0
    for c in range(leads):
        live += information[c, c] * noise[c] > LIVE_BEATS
    aside = max(total - largest, 0.0)
    cues.leads = math.log(max(live, 1))
    cues.template_snr = math.log1p(max(total, 0.0) / (len(template) * max(live, 1)))
    cues.turning = _log_share(aside, total) if live > 1 else 0.0
    cues.turning_over_noise = math.log(aside / (len(template) * (live - 1)) + 0.1) if live > 1 else 0.0


@helper
def _average(wide: Array, times: Array, work: Workspace) -> None:
    """Cuts the complexes out and averages them. One with more power than most, as in an artefact, counts less."""
    means, powers, slopes, sorting = work.means, work.per_beat[0], work.per_beat[1], work.per_beat[2]
    for k in range(len(times)):
        wave, first = work.complexes[k], math.floor(times[k]) - REACH - 1
        w0, w1, w2, w3 = cubic_weights(times[k] - math.floor(times[k]))
        for i in range(ROWS + 3):
            wave[i] = dot(work.combination, wide[(first + i) & (len(wide) - 1)])
        level = slope = 0.0
        for i in range(ROWS):
            wave[i] = w0 * wave[i] + w1 * wave[i + 1] + w2 * wave[i + 2] + w3 * wave[i + 3]
            level += wave[i] / ROWS
        for i in range(ROWS):
            wave[i] -= level
            slope += (wave[i] - wave[i - 1]) ** 2 if i else 0.0
        powers[k], slopes[k] = dot(wave[:ROWS], wave) + TINY, slope + TINY
    usual_power, usual_slope = _median(powers[: len(times)], sorting), _median(slopes[: len(times)], sorting)
    for half in range(2):
        total = TINY
        for i in range(ROWS):
            means[half, i] = 0.0
        for k in range(half, len(times), 2):
            weight = min(1.0, usual_power / powers[k]) * min(1.0, usual_slope / slopes[k])
            total += weight
            for i in range(ROWS):
                means[half, i] += weight / total * (work.complexes[k, i] - means[half, i])
    for i in range(ROWS):
        means[2, i] = 0.5 * (means[0, i] + means[1, i])
        means[3, i] = means[2, i] - means[2, i - 1] if i else 0.0


@helper
def _spectrum(work: Workspace, cues: Record, shares: Array) -> None:
    energy, noise = work.bands[0], work.bands[1]
    for band in range(BANDS):
        energy[band] = noise[band] = 0.0
    for k in range(len(_BAND_OF)):
        for part in range(2):
            even, odd = dot(_FOURIER[k, part], work.means[0]), dot(_FOURIER[k, part], work.means[1])
            energy[_BAND_OF[k]] += even * odd
            noise[_BAND_OF[k]] += 0.25 * (even - odd) ** 2
    total = middle_noise = 0.0
    for band in range(2, BANDS):  # the lowest bands are too noisy to be the measure of the others
        total += max(energy[band], 0.0)
        middle_noise += noise[band] * (band < BANDS - 2)
    for band in range(BANDS):
        shares[band] = _log_share(energy[band], total)
    cues.noise_low, cues.noise_middle = _log_share(noise[0] + noise[1], total), _log_share(middle_noise, total)
    cues.noise_high = _log_share(noise[-2] + noise[-1], total)


@helper
def _shape(work: Workspace, cues: Record, beyond: Array) -> None:
    """`beyond` holds the cues from `energy_beyond_8_ms` on."""
    even, odd, mean, slope = work.means[0], work.means[1], work.means[2], work.means[3]
    peak, high, low, rise, fall, distance = REACH, TINY, TINY, TINY, TINY, 0.0
    for i in range(REACH - QRS, REACH + QRS + 1):
        peak = i if abs(mean[i]) > abs(mean[peak]) else peak
        high, low, rise, fall = max(high, mean[i]), max(low, -mean[i]), max(rise, slope[i]), max(fall, -slope[i])
        distance += abs(slope[i])
    cues.undershoot, cues.lobes = min(high, low) / max(high, low), distance / (high + low)
    cues.rise_over_fall = (rise - fall) / (rise + fall) * (1 if mean[peak] > 0 else -1)
    for order in range(2):  # the wave, and its slope
        total = later = 0.0
        outside = beyond[order * len(SPANS) :]
        for k in range(len(SPANS)):
            outside[k] = 0.0
        for i in range(1, ROWS):
            energy = (even[i] - order * even[i - 1]) * (odd[i] - order * odd[i - 1])
            offset = i - peak - 0.5 * order
            total += energy
            later += energy * clip(offset, -1.0, 1.0)
            for k in range(len(SPANS)):
                outside[k] += energy * (abs(offset) > SPANS[k])
        for k in range(len(SPANS)):
            outside[k] = _log_share(outside[k], total)
        beyond[2 * len(SPANS) + order] = clip(later / max(total, TINY), -1.0, 1.0)


@helper
def _variation(work: Workspace, count: int, cues: Record) -> None:
    """Fits each complex's slope with the mean's, at any size and a small shift. Slopes have the whiter noise."""
    slope, first, last = work.means[3], REACH - QRS, REACH + QRS + 1
    sizes, inside, outside, sorting = work.per_beat[0], work.per_beat[1], work.per_beat[2], work.per_beat[3]
    energy = bend_energy = TINY
    for i in range(first, last):
        energy += slope[i] ** 2
        bend_energy += (slope[i + 1] - slope[i - 1]) ** 2
    for k in range(count):
        wave, match, shift, power, beside = work.complexes[k], 0.0, 0.0, 0.0, 0.0
        for i in range(1, ROWS):
            error = wave[i] - wave[i - 1] - slope[i]
            if first <= i < last:
                match += error * slope[i]
                shift += error * (slope[i + 1] - slope[i - 1])
                power += error * error
            else:
                beside += error * error
        sizes[k] = match / energy
        inside[k] = max(power - match * match / energy - shift * shift / bend_energy, 0.0) / (last - first - 2) + TINY
        outside[k] = beside / (ROWS - 1 - last + first) + TINY
    left, noise = _median(inside[:count], sorting), _median(outside[:count], sorting)
    cues.beat_snr = math.log1p(energy / noise)
    cues.shape_change, cues.shape_change_over_noise = (
        _log_share((left - noise) * 2 * QRS, energy),
        math.log(left / noise),
    )
    usual = _median(sizes[:count], sorting)
    product, power = 0.0, TINY
    for k in range(count):
        sizes[k] = clip(sizes[k] - usual, -1.0, 1.0)
        inside[k] = abs(sizes[k])
        product += sizes[k] * sizes[k - 1] if k else 0.0
        power += sizes[k] ** 2
    cues.size_correlation, cues.size_change = product / power, math.log(quantile(inside[:count], 0.6) + FLOOR)
    cues.size_change_over_noise = cues.size_change + 0.5 * cues.beat_snr


@helper
def _median(values: Array, sorting: Array) -> float:
    for k in range(len(values)):
        sorting[k] = values[k]
    return quantile(sorting[: len(values)], 0.5)


@helper
def _log_share(part: float, whole: float) -> float:
    return math.log(clip(part / max(whole, TINY), 0.0, 1 / FLOOR) + FLOOR)
