"""Writes the mother's beats into a running model of her ECG."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip
from streamfecg.kernels.interpolation import add_shifted, cubic_excerpt
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, padded, sum_of
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.maternal.shapes import BeatShapes, beat_shapes, fit_shapes, follow_shapes
from streamfecg.nodes.sparse.maternal.templates import (
    AFTER,
    BEFORE,
    CLASSES,
    QRS_AFTER,
    QRS_BEFORE,
    QRS_ROWS,
    QRS_START,
    QRS_STOP,
    Templates,
)

RING = samples(8.192)  # a power of two
MASK = RING - 1
FADE = samples(0.032)  # over which a beat fades in and out: a sharp edge would look like a fetal beat
FIRST_BEATS = 3  # so many steps of subspace iteration for each of so many first beats of a class

# The squared number of beats at which a part of a template is half believed:
P_SUPPORT, T_SUPPORT, DETAIL_SUPPORT = 2, 9, 1000
SMOOTH_REACH = samples(0.016)  # of the smoothing of her T wave ...
SMOOTH_ONSET = 4  # ... which grows by one sample for this many after the QRS

BASELINE_BEFORE = samples(0.136)  # between her P wave and her QRS
R_BEFORE, R_AFTER = samples(0.064), samples(0.02)  # the slow band, on which beats are centred, lags the R peak
PROFILE_MEMORY_BEATS = 16
SOFT_MAXIMUM = 6  # an exponent; a hard maximum would jump between R and S


class MaternalModel(State):
    """The columns are those of the templates, and the leads are padded."""

    signal: Array  # (RING, columns)
    wide: Array  # (RING, leads)
    widened: Array  # (RING, leads): the narrow band with its low frequencies restored, as the fetal detector has it
    ecg: Array  # (RING, leads)
    shapes: BeatShapes
    profile: Array  # (CLASSES, QRS_ROWS): the wide band's energy, which peaks at R
    beat: Array  # (rows, columns); this and the next are scratch space
    fitted: Array  # (rows, leads)
    fits_shapes: bool


def maternal_model(leads: int, columns: int, fits_shapes: bool) -> MaternalModel:
    return MaternalModel(
        np.zeros((RING, columns)),
        np.zeros((RING, padded(leads))),
        np.zeros((RING, padded(leads))),
        np.zeros((RING, padded(leads))),
        beat_shapes(leads),
        np.zeros((CLASSES, QRS_ROWS)),
        np.zeros((BEFORE + AFTER, columns)),
        np.zeros((BEFORE + AFTER, padded(leads))),
        fits_shapes,
    )


@helper
def add_beat(model: MaternalModel, bank: Templates, k: int, last_at: float, at: float, gain: float, final: int) -> None:
    """Puts a beat of class k over the tail of the last one. Samples before `final` have left."""
    fitted, remainder, beats = model.fitted, model.beat[:QRS_STOP], bank.classes[k].beats
    leads = fitted.shape[1]
    _expected_beat(bank, k, gain, fitted)
    cubic_excerpt(model.signal, at - BEFORE, remainder)
    if beats and model.fits_shapes:
        for i in range(len(remainder)):
            for four in fours(leads):
                remainder[i, four] -= fitted[i, four]
        for _ in range(FIRST_BEATS if beats < FIRST_BEATS else 1):
            follow_shapes(model.shapes, k, bank.shapes[k], bank.weights)
        fit_shapes(model.shapes, k, beats, remainder, fitted, bank.weights)

    start = max(final, math.ceil(max(at - BEFORE, min(last_at + 2 * QRS_AFTER, at - QRS_BEFORE - FADE))))
    first = start - math.ceil(at - BEFORE)
    for four in fours(leads):
        for i in range(FADE):
            share = (i + 1) / (FADE + 1)
            fitted[first + i, four] *= share
            model.ecg[(start + i) & MASK, four] *= 1 - share
        for t in range(start + FADE, int(at) + AFTER):
            model.ecg[t & MASK, four] = 0.0
    add_shifted(model.ecg, at - BEFORE, fitted, 1.0, start)


@helper
def _expected_beat(bank: Templates, k: int, gain: float, out: Array) -> None:
    """The template, as far as it can be trusted: away from the QRS a young one is mostly noise and fetal beats."""
    template, rows = bank.shapes[k], len(out)
    for i in range(rows):
        support = bank.counts[k, i] ** 2
        if i < QRS_STOP:
            scale = gain if i >= QRS_START else support / (support + P_SUPPORT)
            for four in fours(out.shape[1]):
                out[i, four] = scale * template[i, four]
            continue
        # A T wave is smooth, so detail there is believed only after many beats.
        scale = gain * support / (support + T_SUPPORT) * min(1.0, (rows - i) / FADE)
        detail = support / (support + DETAIL_SUPPORT)
        reach = min(min(SMOOTH_REACH, (i - QRS_STOP) // SMOOTH_ONSET), rows - 1 - i)
        for four in fours(out.shape[1]):
            smooth = 0.0
            for j in range(-reach, reach + 1):
                smooth += (reach + 1 - abs(j)) * template[i + j, four]
            out[i, four] = scale * (detail * template[i, four] + (1 - detail) / (reach + 1.0) ** 2 * smooth)


@helper
def r_peak(model: MaternalModel, bank: Templates, k: int, at: float) -> float:
    """The R peak of a beat of class k: where the class departs furthest from its baseline in the wide band."""
    profile, beat = model.profile[k], model.fitted[:QRS_STOP]
    leads, baseline = beat.shape[1], BEFORE - BASELINE_BEFORE
    cubic_excerpt(model.wide, at - BEFORE, beat)
    step = 1 / min(bank.classes[k].beats + 1, PROFILE_MEMORY_BEATS)
    rows = QRS_BEFORE + R_AFTER
    moment = total = highest = 0.0
    for i in range(rows):
        energy = 0.0
        for four in fours(leads):
            height = bank.abdominal[four] * (beat[QRS_START + i, four] - beat[baseline, four])
            energy += (bank.weights[four + bank.slow] > 0) * height * height
        profile[i] += step * (sum_of(energy) - profile[i])
        highest = max(highest, profile[i])
    for i in range(rows):
        weight = (profile[i] / (highest + TINY)) ** SOFT_MAXIMUM
        moment += weight * (i - QRS_BEFORE)
        total += weight
    return at + clip(moment / (total + TINY), -float(R_BEFORE), 0.0)
