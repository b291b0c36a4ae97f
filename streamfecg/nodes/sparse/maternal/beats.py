"""Decides whether the complex at an energy peak is a beat of the mother's, and learns from it."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import Record, clip, excerpt, records
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.amplitude import map_amplitude
from streamfecg.nodes.sparse.common import note_beat
from streamfecg.nodes.sparse.maternal.beat_classes import (
    AFTER,
    BEFORE,
    QRS,
    QRS_AFTER,
    QRS_BEFORE,
    QRS_ROWS,
    SLACK,
    BeatClasses,
    align,
    average_in,
    count_beat,
    is_atypical,
    is_hers,
    measure,
    nearest_class,
    open_class,
    set_damping,
    usual_class,
    vote,
)
from streamfecg.nodes.sparse.maternal.beat_shapes import reset_shapes
from streamfecg.nodes.sparse.maternal.model import RING, MaternalModel, add_beat, r_peak

REFRACTORY = 50  # samples
CLASH = 68  # only a usual beat may follow another of hers sooner than this
AMPLITUDE_SPREAD = 0.3
LEAST_SNR = 1.5
FAMILIAR = 0.75  # the share of a complex that a class must explain to own it
SAME_SHAPE = 0.92  # a correlation
YOUNG = 3  # beats
# The least energy that counts, relative to her usual beat:
SIZE_WHEN_DUE, SIZE_OF_KNOWN, SIZE_OF_NEW = 0.03, 0.09, 0.3


def history() -> Array:
    return records(
        1,
        taken=0,
        final=0,  # the model before this sample has been sent out
        found=0,  # beats noted in this call
        interval=200.0,  # her usual one
        last_at=-math.inf,  # her newest beat
        last_class=-1,
        usual_at=-math.inf,
        other_at=-math.inf,  # the newest complex of another class than the usual one
        other_class=-1,
    )


@helper
def consider(past: Record, bank: BeatClasses, model: MaternalModel, peak: int, beats: Array) -> None:
    leads = model.ecg.shape[1]
    noise = 0.0
    for weight in bank.weights:
        noise += QRS_ROWS * (weight > 0)
    excerpt(model.signal, float(peak - QRS_BEFORE - SLACK), bank.candidate)
    size, bluntness, _ = measure(bank.candidate[SLACK:-SLACK], bank.weights, leads)
    if size <= LEAST_SNR * noise:
        return
    usual, level = usual_class(bank, peak, leads)
    for i in range(len(bank.candidate)):
        for c in range(len(bank.weights)):
            bank.weighted[i, c] = bank.weights[c] * bank.candidate[i, c]
    due = peak - past.last_at > 0.85 * past.interval
    if due and size < SIZE_OF_NEW * level:
        # Her own shape, when she is due, is hers however small: the gain has fallen. Or it would pass for the fetus.
        offset, match = align(bank, usual)
        usual_size = bank.classes[usual].size
        if match > SAME_SHAPE * math.sqrt(size * usual_size):
            _accept(past, bank, model, usual, usual, peak + offset, match / usual_size, size, noise, beats)
            return
    if size < (SIZE_WHEN_DUE if due else SIZE_OF_KNOWN) * level:
        return

    k, explained = nearest_class(bank, size)
    if k >= 0 and explained > FAMILIAR * (1 - min(noise / size, 0.3)):
        offset, match = align(bank, k)
    else:
        k, explained, offset, match = open_class(bank, peak, usual), 0.5, 0.0, size
        bank.classes[k].size, bank.classes[k].bluntness = size, bluntness
        reset_shapes(model.shapes, k)
        if past.last_class == k:
            past.last_class = -1
    at = peak + offset
    _count_clashes(past, bank, k, usual, at)

    fitted, gain = k, map_amplitude(match, bank.classes[k].size, AMPLITUDE_SPREAD)
    if usual >= 0 and k != usual:
        fitted, offset, gain = _judge_unusual(bank, k, usual, size, level, due, offset, gain)
    since = peak + offset - past.last_at
    insists = fitted == usual and (since > REFRACTORY or past.last_class != usual)
    if fitted >= 0 and (since > CLASH or insists):
        _accept(past, bank, model, fitted, usual, peak + offset, gain, size, noise, beats)

    first = QRS.start if since < BEFORE + 2 * QRS_AFTER else 0  # or the beat before would lie in this one's P wave
    excerpt(model.signal, at - BEFORE + first, model.beat[first : QRS.stop])
    average_in(bank, k, model.beat[first : QRS.stop], first)
    count_beat(bank, k, at, explained)


@helper
def _judge_unusual(
    bank: BeatClasses, k: int, usual: int, size: float, level: float, due: bool, offset: float, gain: float
) -> tuple[int, float, float]:
    """The class, offset and gain with which to fit a complex of another class; the class is -1 if it is not hers.

    It may be an ectopic beat, or a usual one that noise or a fetal QRS has disguised.
    """
    beats, usual_size = bank.classes[k].beats, bank.classes[usual].size
    voted_offset, votes, shows = vote(bank, usual)
    ectopic = is_hers(bank, k, usual) and shows > 0.7 and size > (SIZE_OF_NEW if beats < 2 else SIZE_OF_KNOWN) * level
    if beats < YOUNG or not ectopic:
        usual_offset, match = align(bank, usual)
        if match > 0.65 * math.sqrt(size * usual_size) and match > 0.55 * level:
            return usual, usual_offset, map_amplitude(match, usual_size, AMPLITUDE_SPREAD)
        if votes > (0.35 if due else 0.6) and (beats < YOUNG or size > 0.6 * level):
            return usual, voted_offset, 1.0
    return k if ectopic else -1, offset, gain


@helper
def _accept(
    past: Record,
    bank: BeatClasses,
    model: MaternalModel,
    k: int,
    usual: int,
    at: float,
    gain: float,
    size: float,
    noise: float,
    beats: Array,
) -> None:
    since = at - past.last_at
    tail = int(min(AFTER, since - BEFORE) - QRS_AFTER)  # the T wave of the beat before is complete now
    if tail > 0 and past.last_class >= 0 and past.taken - past.last_at < RING - AFTER:
        excerpt(model.signal, past.last_at + QRS_AFTER, model.beat[:tail])
        average_in(bank, past.last_class, model.beat[:tail], QRS.stop)
    add_beat(model, bank, k, at, gain, past.last_at, past.final)
    if since > REFRACTORY:
        fit = bank.classes[k].fit if bank.classes[k].beats else 0.5
        confidence = clip((fit - 0.4) / 0.4, 0.1, 1.0) * min(size / noise / 6, 1.0)
        atypical = is_atypical(bank, k, usual, at, size)
        note_beat(beats, past.found, r_peak(model, bank, k, at), past.taken, confidence, gain, atypical)
        past.found += 1
        past.interval *= clip(since / past.interval, 0.8, 1.25) ** 0.3
    past.last_at, past.last_class = at, k
    if k == usual:
        past.usual_at = at
        set_damping(bank, k)


@helper
def _count_clashes(past: Record, bank: BeatClasses, k: int, usual: int, at: float) -> None:
    own = bank.classes[k]
    if k != usual:
        own.clash += ((at - past.usual_at < CLASH) - own.clash) / clip(own.beats + 1, 3, 12)
        past.other_at, past.other_class = at, k
    else:
        own.clash *= 0.9
        if at - past.other_at < CLASH and past.other_class != k:
            other = bank.classes[past.other_class]
            other.clash += 1 / clip(other.beats, 3, 12)
