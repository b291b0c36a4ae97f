"""Decides whether a peak of energy, or of the matched filter, is a beat of the mother's, and learns from it."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import clip, records, vertex
from streamfecg.kernels.interpolation import cubic_excerpt
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, sum_of
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import RESTING_INTERVAL, map_amplitude, samples
from streamfecg.nodes.sparse.maternal.matched import MatchedFilter, best_match
from streamfecg.nodes.sparse.maternal.model import MASK, RING, MaternalModel, add_beat, r_peak
from streamfecg.nodes.sparse.maternal.ownership import (
    count_overlaps,
    dominant_class,
    is_atypical,
    is_foreign,
    is_maternal,
    is_rejected,
    relative_refractory,
)
from streamfecg.nodes.sparse.maternal.peaks import Peaks, set_saturation
from streamfecg.nodes.sparse.maternal.shapes import reset_shapes
from streamfecg.nodes.sparse.maternal.templates import (
    AFTER,
    BEFORE,
    MAX_LAG,
    QRS_AFTER,
    QRS_BEFORE,
    QRS_ROWS,
    QRS_START,
    QRS_STOP,
    Templates,
    align,
    average_in,
    count_beat,
    measure,
    nearest_class,
    open_class,
    vote,
)

REFRACTORY = samples(0.2)
DUE = 0.85  # of her interval
INTERVAL_STEP, INTERVAL_CHANGE = 0.3, 1.25  # her interval follows each new one this far, and by this factor at most
AMPLITUDE_SPREAD = 0.3
LEAST_SNR = 1.5  # of a complex's energy to that of the noise
CLEAR_SNR = 6.0
QUIET_SNR = 10.0  # soon after a beat this clear, a faint complex is likelier to be ectopic than noise

FAMILIAR = 0.75  # the share of a complex that a class must explain to own it ...
NOISE_ALLOWANCE = 0.3  # ... less the share that is noise, up to this
UNKNOWN_FIT = 0.5  # the share that a class of one beat is taken to explain
POOR_FIT, GOOD_FIT, LEAST_CONFIDENCE = 0.4, 0.8, 0.1
ON_TIME, REGULARITY_STEP = 0.15, 0.15  # a share of her interval; a step each beat
BY_CHANCE, REGULAR, MOST_BY_RHYTHM = 0.3, 0.7, 0.95  # shares of beats on time in noise, and for a heart
YOUNG_BEATS = 3
NO_HEART = -5.0  # log odds; such a class is dominant only for want of another, and its beats give no rate
SAME_SHAPE, LIKE_SHAPE = 0.92, 0.65  # correlations with the dominant template

# The least that counts, as a share of the dominant beat's energy:
ENERGY_WHEN_DUE, ENERGY_OF_KNOWN, ENERGY_OF_NEW = 0.03, 0.09, 0.3
DISGUISED_MATCH, DISGUISED_ENERGY = 0.55, 0.6  # of a dominant beat under noise or a fetal QRS
VOTES_WHEN_DUE, VOTES_WHEN_EARLY = 0.35, 0.6
ECTOPIC_SHOWS = 0.7  # the share of the leads in which an ectopic beat shows, and an artefact does not

# The matched filter's evidence:
NEEDED_EARLY, NEEDED_LATE = 14.0, 3.0  # for a beat out of rhythm; on time, any will do
RHYTHM_SPREAD = 0.12  # a share of her interval
LEAST_TO_LEARN = 16.0  # or the template would gather the noise that resembles it
KNOWN_CLARITY = 30.0  # a template made of noise stays under this
CLARITY_RISE, CLARITY_FALL = 0.25, 0.03  # steps each beat: a template stays known through a burst of noise
DOUBTFUL, SURE = 5.0, 15.0  # margins
MOST_BY_MATCH, OUT_OF_RHYTHM = 0.95, 0.5  # the confidence of a sure match, and the share left if it is not on time

BEAT = np.dtype([("at", float), ("decided", int), ("confidence", float), ("amplitude", float), ("atypical", bool)])


class Mother(State):
    rhythm: Array  # one record
    complex: Array  # one record: the complex at hand
    peaks: Peaks
    matched: MatchedFilter
    bank: Templates
    model: MaternalModel


def rhythm_record() -> Array:
    return records(
        1,
        taken=0,
        final=0,  # the model before this sample has been sent out
        found=0,  # beats noted in this call
        interval=RESTING_INTERVAL,
        last_at=-math.inf,  # her newest beat
        last_class=-1,
        last_snr=0.0,  # of her newest dominant beat
        sought_from=-math.inf,  # by the matched filter
        foreign_at=-math.inf,  # the newest complex of another heart
        regularity=0.0,  # the share of her recent beats that came on time
    )


def complex_record() -> Array:
    return records(
        1,
        energy=0.0,
        snr=0.0,  # 0 for a beat that only the matched filter found
        width=0.0,
        due=False,
        dominant=-1,
        level=0.0,
        evidence=0.0,  # the matched filter's, for a dominant beat
        margin=0.0,  # of that over what her rhythm asks for
    )


@helper
def consider(mother: Mother, peak: int, beats: Array) -> None:
    rhythm, seen, bank = mother.rhythm[0], mother.complex[0], mother.bank
    if not _examine(mother, peak):
        return
    dominant = seen.dominant
    if seen.due and seen.energy < ENERGY_OF_NEW * seen.level:
        # Her own shape, when she is due, is hers however small: the gain has fallen. Or it would pass for the fetus.
        lag, match = align(bank, dominant)
        usual_energy = bank.classes[dominant].energy
        if match > SAME_SHAPE * math.sqrt(seen.energy * usual_energy):
            _accept(mother, dominant, peak + lag, match / usual_energy, beats)
            return
    if seen.energy < (ENERGY_WHEN_DUE if seen.due else ENERGY_OF_KNOWN) * seen.level:
        return

    k, explained = nearest_class(bank, seen.energy)
    if explained <= FAMILIAR * (1 - min(1 / seen.snr, NOISE_ALLOWANCE)):
        k = -1
    recognised = k >= 0 and (k == dominant or bank.classes[k].fit > GOOD_FIT)
    faint = seen.snr < CLEAR_SNR and (seen.due or rhythm.last_snr < QUIET_SNR)
    if faint and not recognised and _is_known(bank, dominant):
        return  # noise would make classes that crowd hers out; if she is under it, the matched filter finds her
    k, explained, lag, match = _classify(mother, peak, k, explained)
    at = peak + lag
    refractory = relative_refractory(bank, dominant)  # only a dominant beat may follow another of hers sooner
    count_overlaps(bank, k, at)
    fitted, gain = k, map_amplitude(match, bank.classes[k].energy, AMPLITUDE_SPREAD)
    if dominant >= 0 and k != dominant:
        fitted, lag, gain = _explain_unusual(mother, k, peak, lag, gain)
    since = peak + lag - rhythm.last_at
    overrules = fitted == dominant and (since > REFRACTORY or rhythm.last_class != dominant)
    if fitted >= 0 and (since > refractory or overrules):
        _accept(mother, fitted, peak + lag, gain, beats)
    _add_to_class(mother, k, at, since, explained)


@helper
def consider_match(mother: Mother, peak: int, beats: Array) -> None:
    """Takes a peak of the matched filter for a dominant beat, unless a peak of energy has accounted for it."""
    rhythm, seen, bank, evidence = mother.rhythm[0], mother.complex[0], mother.bank, mother.matched.evidence
    k, since = seen.dominant, peak - rhythm.last_at
    if not _is_known(bank, k) or since <= max(REFRACTORY, relative_refractory(bank, k)):
        return
    _weigh(mother, peak)
    if seen.margin <= 0 or abs(peak - rhythm.foreign_at) <= MAX_LAG:
        return
    cubic_excerpt(mother.model.signal, float(peak - QRS_BEFORE - MAX_LAG), bank.candidate)
    if measure(bank, bank.candidate, MAX_LAG)[0] < DISGUISED_ENERGY * bank.classes[k].energy:
        return  # noise adds energy; with less it is a fetal QRS, which whitening makes more like hers
    at = peak + vertex(evidence[(peak - 1) & MASK], evidence[peak & MASK], evidence[(peak + 1) & MASK])
    seen.snr = 0.0
    count_overlaps(bank, k, at)
    _accept(mother, k, at, 1.0, beats)
    if seen.evidence > LEAST_TO_LEARN:
        _add_to_class(mother, k, at, since, bank.classes[k].fit)


@helper
def _is_known(bank: Templates, k: int) -> bool:
    """Whether class k has been seen clearly enough to be sought in noise, where any template finds some beats."""
    return k >= 0 and bank.classes[k].clarity > KNOWN_CLARITY and not is_rejected(bank, k)


@helper
def _weigh(mother: Mother, at: int) -> None:
    """Sets the evidence for a dominant beat at this index against her rhythm."""
    rhythm, seen = mother.rhythm[0], mother.complex[0]
    lateness = min((at - rhythm.last_at) / rhythm.interval - 1, 1.0)
    needed = (NEEDED_LATE if lateness > 0 else NEEDED_EARLY) * (1 - math.exp(-0.5 * (lateness / RHYTHM_SPREAD) ** 2))
    seen.evidence = mother.matched.evidence[at & MASK]
    seen.margin = seen.evidence - needed


@helper
def _add_to_class(mother: Mother, k: int, at: float, since: float, explained: float) -> None:
    first = QRS_START if since < BEFORE + 2 * QRS_AFTER else 0  # or the beat before would lie in this one's P wave
    _learn(mother, k, at, first, QRS_STOP - first)
    count_beat(mother.bank, k, at, explained)


@helper
def _learn(mother: Mother, k: int, at: float, first: int, rows: int) -> None:
    """Averages the beat `at` into so many `rows` of the template of class k, from row `first` on."""
    beat = mother.model.beat[:rows]
    cubic_excerpt(mother.model.signal, at - BEFORE + first, beat)
    average_in(mother.bank, k, beat, first)


@helper
def _examine(mother: Mother, peak: int) -> bool:
    """Cuts out the complex and measures it. False if it is no more than noise."""
    rhythm, seen, bank = mother.rhythm[0], mother.complex[0], mother.bank
    noise = 0.0
    for four in fours(len(bank.weights)):
        noise += QRS_ROWS * sum_of(bank.weights[four] > 0)
    cubic_excerpt(mother.model.signal, float(peak - QRS_BEFORE - MAX_LAG), bank.candidate)
    seen.energy, seen.width, _ = measure(bank, bank.candidate, MAX_LAG)
    if seen.energy <= LEAST_SNR * noise:
        return False
    seen.snr = seen.energy / noise
    seen.dominant, seen.level = dominant_class(bank, peak)
    seen.due = peak - rhythm.last_at > DUE * rhythm.interval
    _weigh(mother, best_match(mother.matched, peak))
    return True


@helper
def _classify(mother: Mother, peak: int, k: int, explained: float) -> tuple[int, float, float, float]:
    """The complex's class, a new one if k is -1; the share that it explains; its lag; and its match."""
    seen, bank = mother.complex[0], mother.bank
    if k >= 0:
        lag, match = align(bank, k)
        return k, explained, lag, match
    k = open_class(bank, peak, seen.dominant)
    bank.classes[k].energy, bank.classes[k].width = seen.energy, seen.width
    reset_shapes(mother.model.shapes, k)
    if mother.rhythm[0].last_class == k:
        mother.rhythm[0].last_class = -1
    return k, UNKNOWN_FIT, 0.0, seen.energy


@helper
def _explain_unusual(mother: Mother, k: int, peak: int, lag: float, gain: float) -> tuple[int, float, float]:
    """The class, lag and gain with which to fit a complex of another class; the class is -1 if it is not hers.

    It may be an ectopic beat, or a dominant one that noise or a fetal QRS has disguised.
    """
    seen, bank = mother.complex[0], mother.bank
    dominant, beats, usual_energy = seen.dominant, bank.classes[k].beats, bank.classes[seen.dominant].energy
    if is_rejected(bank, k) or (beats >= YOUNG_BEATS and not seen.due and is_foreign(bank, k, dominant)):
        mother.rhythm[0].foreign_at = peak + lag
        return -1, lag, gain
    voted_lag, votes, shows = vote(bank, dominant)
    large = seen.energy > (ENERGY_OF_NEW if beats < 2 else ENERGY_OF_KNOWN) * seen.level
    ectopic = is_maternal(bank, k, dominant) and shows > ECTOPIC_SHOWS and large
    if beats < YOUNG_BEATS or not ectopic:
        usual_lag, match = align(bank, dominant)
        if match > LIKE_SHAPE * math.sqrt(seen.energy * usual_energy) and match > DISGUISED_MATCH * seen.level:
            return dominant, usual_lag, map_amplitude(match, usual_energy, AMPLITUDE_SPREAD)
        elected = votes > (VOTES_WHEN_DUE if seen.due else VOTES_WHEN_EARLY)
        if elected and (beats < YOUNG_BEATS or seen.energy > DISGUISED_ENERGY * seen.level):
            return dominant, voted_lag, 1.0
    return k if ectopic else -1, lag, gain


@helper
def _accept(mother: Mother, k: int, at: float, gain: float, beats: Array) -> None:
    """Puts a beat of class k in her model, and notes it unless it only corrects the one before."""
    rhythm, seen, bank, model = mother.rhythm[0], mother.complex[0], mother.bank, mother.model
    since = at - rhythm.last_at
    tail = int(min(AFTER, since - BEFORE) - QRS_AFTER)  # the T wave of the beat before is complete now
    if tail > 0 and rhythm.last_class >= 0 and rhythm.taken - rhythm.last_at < RING - AFTER:
        _learn(mother, rhythm.last_class, rhythm.last_at, QRS_STOP, tail)
    add_beat(model, bank, k, rhythm.last_at, at, gain, rhythm.final)
    if since > REFRACTORY:
        if k == seen.dominant:
            own, rhythm.last_snr = bank.classes[k], seen.snr
            change = max(seen.evidence, 0.0) - own.clarity
            own.clarity += (CLARITY_RISE if change > 0 else CLARITY_FALL) * change * (at > rhythm.sought_from)
        beat = beats[rhythm.found]
        beat.confidence = _confidence(mother, k, since)
        beat.atypical = seen.snr > 0 and is_atypical(bank, k, seen.dominant, at, seen.energy)
        beat.at, beat.decided, beat.amplitude = r_peak(model, bank, k, at), rhythm.taken, gain
        rhythm.found += 1
        rhythm.interval *= clip(since / rhythm.interval, 1 / INTERVAL_CHANGE, INTERVAL_CHANGE) ** INTERVAL_STEP
    rhythm.last_at, rhythm.last_class = at, k
    rhythm.sought_from = at + (DUE * rhythm.interval if seen.snr > CLEAR_SNR else REFRACTORY) - MAX_LAG
    if k == seen.dominant:
        set_saturation(mother.peaks, bank.shapes[k], bank.weights)


@helper
def _confidence(mother: Mother, k: int, since: float) -> float:
    """A beat is believed for its shape and size, or in noise for keeping a steady rhythm or matching well."""
    rhythm, seen, own = mother.rhythm[0], mother.complex[0], mother.bank.classes[k]
    fit = own.fit if own.beats else UNKNOWN_FIT
    by_shape = clip((fit - POOR_FIT) / (GOOD_FIT - POOR_FIT), LEAST_CONFIDENCE, 1.0)
    by_shape *= min(seen.snr / CLEAR_SNR, 1.0)
    on_time = abs(since / rhythm.interval - 1) < ON_TIME and k == seen.dominant
    rhythm.regularity += REGULARITY_STEP * (on_time - rhythm.regularity)
    by_rhythm = on_time * clip((rhythm.regularity - BY_CHANCE) / (REGULAR - BY_CHANCE), 0.0, MOST_BY_RHYTHM)
    by_match = 0.0
    if k == seen.dominant and _is_known(mother.bank, k):
        by_match = clip((seen.margin - DOUBTFUL) / (SURE - DOUBTFUL), 0.0, MOST_BY_MATCH)
        by_match *= 1.0 if on_time else OUT_OF_RHYTHM
    hers = clip(own.log_odds - NO_HEART, 0.0, 1.0)
    return hers * (1 - (1 - by_shape) * (1 - by_rhythm) * (1 - by_match))
