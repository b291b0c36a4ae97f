"""Finds the mother's beats and takes her ECG out of the leads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.jit import helper, kernel
from streamfecg.nodes.dsp import TINY, add_shifted, biquad, biquads, clip, excerpt, finite, records
from streamfecg.nodes.sparse.amplitude import map_amplitude
from streamfecg.nodes.sparse.beat_classes import (
    AFTER,
    BEFORE,
    CLASSES,
    QRS,
    QRS_AFTER,
    QRS_BEFORE,
    QRS_ROWS,
    SLACK,
    BeatClasses,
    activity,
    align,
    average_in,
    beat_classes,
    is_hers,
    measure,
    nearest_class,
    open_class,
    usual_class,
    vote,
)
from streamfecg.nodes.sparse.beat_shapes import BeatShapes, beat_shapes, fit_shapes, follow_shapes, reset_shapes
from streamfecg.nodes.sparse.common import FS, beat_buffer, beats_from, check_streams, note_beat, tune

RING = 2048
MASK = RING - 1
WARM_UP = 1000  # samples that are held back until the templates have been learned from them
SMOOTHING = np.hanning(21)[1:-1]
PEAK_WAIT = 19  # an energy peak is one that is not exceeded for this long
LOOK_AHEAD = PEAK_WAIT + len(SMOOTHING) // 2
DELAY = LOOK_AHEAD + BEFORE
SLOW_BAND_HZ = (6.0, 20.0)  # her QRS, even a wide ectopic one, stands out here, and that of the fetus less
SLOW_LAG = 5.0  # samples from her R peak to the peak of the slow band's energy
SETTLE = 75  # samples before a lead's noise level is trusted
FADE = 8
REFRACTORY = 50
CLASH = 68  # no two beats of hers are this close
ECG, RESIDUAL, DOUBT = range(3)  # the planes of the kernel's output


class _State(NamedTuple):
    clock: Array
    columns: Array
    high_pass: Array
    low_pass: Array
    signal: Array  # (RING, columns)
    wide: Array  # (RING, leads)
    profile: Array  # (CLASSES, QRS_ROWS): the wide band's energy, which peaks at R
    power: Array  # (RING,)
    energy: Array  # (RING,): the power, smoothed
    model: Array  # (RING, leads)
    doubt: Array  # (RING, leads)
    bank: BeatClasses
    shapes: BeatShapes
    misfit: Array  # (CLASSES, leads): the share of a QRS's energy that its fit leaves
    beat: Array  # (rows, columns)
    fitted: Array  # (rows, leads)
    p: Array


class MaternalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the mother. It works at 250 Hz.

    `leads` are split into her reconstructed `ecg` and the `residual`. `doubt` has the size and direction of what
    may be left of her in the residual. `wide`, the same leads with their low frequencies, and thoracic `reference`
    leads only help to find her beats.

    Departures from the paper: the MAP beat is taken at each energy peak in place of Gibbs sampling; templates are
    running averages; each recurring shape has its own template; and each QRS is fitted with a few more shapes.
    """

    inputs = {"leads": SIGNAL, "usable": OPTIONAL_SIGNAL, "wide": OPTIONAL_SIGNAL, "reference": OPTIONAL_SIGNAL}
    outputs = {"beats": EVENTS, "ecg": SIGNAL, "residual": SIGNAL, "doubt": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        fit_shapes: bool = True

    settings: Settings

    def setup(
        self, leads: Stream, usable: Stream | None = None, wide: Stream | None = None, reference: Stream | None = None
    ) -> dict[str, Stream]:
        check_streams(leads, usable=usable, wide=wide)
        count = leads.width
        slow = count + (reference.width if reference else 0)
        p = tune()
        self._state = _State(
            records(
                1,
                taken=0,
                found=0,
                last_at=-math.inf,  # her newest beat
                last_class=-1,
                interval=200.0,
                usual_at=-math.inf,
                other_at=-math.inf,  # the newest complex of another class than the usual one
                other_class=-1,
                final=0,  # the model before this sample has been sent out
                fits_shapes=self.settings.fit_shapes,
            ),
            records(count + slow, noise=0.0, seen=0),
            biquads(slow, FS, SLOW_BAND_HZ[0], "high"),
            biquads(slow, FS, SLOW_BAND_HZ[1], "low"),
            np.zeros((RING, count + slow)),
            np.zeros((RING, count)),
            np.zeros((CLASSES, QRS_ROWS)),
            np.zeros(RING),
            np.zeros(RING),
            np.zeros((RING, count)),
            np.zeros((RING, count)),
            beat_classes(count + slow),
            beat_shapes(count, p),
            np.zeros((CLASSES, count)),
            np.zeros((BEFORE + AFTER, count + slow)),
            np.zeros((BEFORE + AFTER, count)),
            p,
        )
        self._stream = leads
        self._taken = self._sent = 0
        return dict.fromkeys(("ecg", "residual", "doubt"), leads.delayed(DELAY, WARM_UP))

    def process(
        self, leads: Array, usable: Array | None = None, wide: Array | None = None, reference: Array | None = None
    ) -> dict[str, Any]:
        slow = leads if wide is None else wide
        if reference is not None:
            slow = np.concatenate((slow, reference), axis=1)
        self._taken += len(leads)
        return self._run(leads, slow, np.ones_like(leads) if usable is None else usable)

    def flush(self) -> dict[str, Any]:
        rows = max(DELAY, WARM_UP + 1 - self._taken)
        silence = np.zeros((rows, self._stream.width))
        return self._run(silence, np.zeros((rows, len(self._state.low_pass))), silence)

    def _run(self, leads: Array, slow: Array, usable: Array) -> dict[str, Any]:
        out = np.empty((3, self._taken - self._sent, leads.shape[1]))
        beats = beat_buffer(out.shape[1] + DELAY)
        made, found = _separate(self._state, leads, slow, usable, out, beats)
        self._sent += made
        outputs: dict[str, Any] = {"ecg": out[ECG, :made], "residual": out[RESIDUAL, :made], "doubt": out[DOUBT, :made]}
        if found:
            outputs["beats"] = beats_from(beats[:found], "maternal", self._stream, self._taken)
        return outputs


@kernel
def _separate(state: _State, leads: Array, slow: Array, usable: Array, out: Array, beats: Array) -> tuple[int, int]:
    clock = state.clock[0]
    clock.found = made = 0
    for row in range(len(leads)):
        now = clock.taken
        _take(state, leads[row], slow[row], usable[row])
        if now == WARM_UP:
            for _ in range(2):  # to learn the templates, and then to use them
                _rewind(state)
                for t in range(now):
                    _search(state, t, beats)
        if now >= WARM_UP:
            _search(state, now, beats)
            while clock.final <= now - DELAY and made < out.shape[1]:
                t = clock.final & MASK
                for c in range(leads.shape[1]):
                    ecg = state.model[t, c] if state.signal[t, c] else 0.0  # a lead that is out stays at 0
                    out[ECG, made, c] = ecg
                    out[RESIDUAL, made, c] = state.signal[t, c] - ecg
                    out[DOUBT, made, c] = state.doubt[t, c]
                    state.model[t, c] = state.doubt[t, c] = 0.0
                clock.final += 1
                made += 1
        clock.taken += 1
    return made, clock.found


@helper
def _take(state: _State, leads: Array, slow: Array, usable: Array) -> None:
    """Stores one sample in both bands, and follows each column's median magnitude as its noise level."""
    now, count = state.clock[0].taken & MASK, len(leads)
    for c in range(len(state.columns)):
        if c < count:
            x, works = finite(leads[c]), usable[c] > 0
            state.wide[now, c] = finite(slow[c])
        else:
            k = c - count
            x = biquad(state.low_pass[k], biquad(state.high_pass[k], finite(slow[k])))
            works = usable[k] > 0 if k < count else slow[k] != 0
        state.signal[now, c] = x if works else 0.0
        column = state.columns[c]
        if works and x:
            column.seen += 1
            if column.seen < SETTLE:
                column.noise += (abs(x) - column.noise) / column.seen
            else:
                column.noise *= state.p[0].nstep if abs(x) > column.noise else 1 / state.p[0].nstep
        state.bank.weights[c] = 1 / ((1.5 * column.noise) ** 2 + TINY) if works and column.seen >= SETTLE else 0.0


@helper
def _search(state: _State, t: int, beats: Array) -> None:
    peak = _energy_peak(state, t)
    if peak > 0:
        _consider(state, peak, beats)


@helper
def _rewind(state: _State) -> None:
    clock = state.clock[0]
    clock.found, clock.last_class, clock.other_class = 0, -1, -1
    clock.last_at = clock.usual_at = clock.other_at = -math.inf
    state.model[:, :] = 0.0
    state.doubt[:, :] = 0.0
    for own in state.bank.classes:
        own.last = 0.0


@helper
def _energy_peak(state: _State, t: int) -> int:
    """Takes sample t, and returns the index of a peak of the slow band's energy once that is sure, or 0."""
    weights = state.bank.weights
    power = 0.0
    for c in range(state.model.shape[1], len(weights)):
        power += weights[c] * state.signal[t & MASK, c] ** 2
    state.power[t & MASK] = power
    energy = 0.0
    for i in range(min(t + 1, len(SMOOTHING))):
        energy += SMOOTHING[i] * state.power[(t - i) & MASK]
    centre = t - len(SMOOTHING) // 2
    state.energy[centre & MASK] = energy
    peak = centre - PEAK_WAIT
    highest = state.energy[peak & MASK]
    for distance in range(1, int(state.p[0].shadow) + 1):
        if state.energy[(peak - distance) & MASK] >= highest and distance <= peak:
            return 0
        if distance <= PEAK_WAIT and state.energy[(peak + distance) & MASK] > highest:
            return 0
    return peak


@helper
def _consider(state: _State, peak: int, beats: Array) -> None:
    """Sorts the complex at an energy peak into a class, and treats it as a beat if that class is hers."""
    clock, bank, leads, p = state.clock[0], state.bank, state.model.shape[1], state.p[0]
    noise = 0.0
    for c in range(len(bank.weights)):
        noise += QRS_ROWS * (bank.weights[c] > 0)
    excerpt(state.signal, float(peak - QRS_BEFORE - SLACK), bank.candidate)
    size, bluntness, _ = measure(bank.candidate[SLACK:-SLACK], bank.weights, leads)
    if p.dbg0 < peak / 250 < p.dbg1:
        print("peak", peak / 250, round(size / noise, 1), round(bluntness, 2))
    if size <= p.minsnr * noise:
        return
    usual, level = usual_class(bank, peak, leads, p)
    due = peak - clock.last_at > p.due * clock.interval
    if size < (p.duesize if due else p.minsize) * level:
        return
    for i in range(len(bank.candidate)):
        for c in range(len(bank.weights)):
            bank.weighted[i, c] = bank.weights[c] * bank.candidate[i, c]
    k, share = nearest_class(bank, size)
    familiar = k >= 0 and share > p.share * (1 - min(noise / size, 0.3))
    if not familiar:
        k = open_class(bank, peak, usual)
        reset_shapes(state.shapes, k)
        state.misfit[k, :] = 0.0
        bank.classes[k].size, bank.classes[k].bluntness = size, bluntness
        if clock.last_class == k:
            clock.last_class = -1
    own = bank.classes[k]
    offset, match = align(bank, k) if familiar else (0.0, size)
    at = peak + offset
    gain = map_amplitude(match, own.size, 0.3)
    _count_clashes(state, k, usual, at)

    # A beat that noise or a fetal QRS has disguised is still fitted with her usual template.
    fitted_class, fitted_at, fitted_gain = k, at, gain
    hers = is_hers(bank, k, usual)
    if usual >= 0 and k != usual:
        voted_offset, votes, shows = vote(bank, usual)
        hers = (hers or (due and own.clash < 0.1 and size > p.bigdue * level)) and shows > p.shows and size > (p.novel if own.beats < 2 else p.minsize) * level
        if own.beats < p.young or not hers:
            offset, match = align(bank, usual)
            usual_size = bank.classes[usual].size
            if match > p.disguise * math.sqrt(size * usual_size) and match > p.disgain * level:
                fitted_class, fitted_at, hers = usual, peak + offset, True
                fitted_gain = map_amplitude(match, usual_size, 0.3)
            elif votes > (p.duevote if due else p.vote) and (own.beats < p.young or size > p.votesize * level):
                fitted_class, fitted_at, fitted_gain, hers = usual, peak + voted_offset, 1.0, True
    since = fitted_at - clock.last_at
    if p.dbg0 < peak / 250 < p.dbg1:
        print("     k", k, "usual", usual, "n", own.beats, "rel", round(size / (level + 1e-9), 2), "share", round(share, 2), "clash", round(own.clash, 2), "blunt", round(own.bluntness, 2), round(bank.classes[usual].bluntness, 2), "hers", hers, fitted_class, round(fitted_at - peak, 1), round(since), vote(bank, max(usual, 0))[1:])
    if hers and (since > CLASH or (fitted_class == usual and (since > REFRACTORY or clock.last_class != usual))):
        _learn_tail(state, fitted_at)
        _cancel(state, fitted_class, fitted_at, fitted_gain)
        if since > REFRACTORY:
            fit = bank.classes[fitted_class].fit if bank.classes[fitted_class].beats else 0.5
            confidence = clip((fit - 0.4) / 0.4, 0.1, 1.0) * clip(size / noise / 6, 0.0, 1.0)
            atypical = _is_rare(bank, fitted_class, usual, at)
            note_beat(beats, clock.found, _r_peak(state, fitted_class, fitted_at), clock.taken, confidence, fitted_gain, atypical)
            clock.found += 1
            clock.interval *= clip(since / clock.interval, 0.8, 1.25) ** 0.3
        clock.last_at, clock.last_class = fitted_at, fitted_class
        if fitted_class == usual:
            clock.usual_at = fitted_at

    head = state.beat[: BEFORE + QRS_AFTER]
    excerpt(state.signal, at - BEFORE, head)
    if since < BEFORE + 2 * QRS_AFTER:  # the beat before lies in this one's P wave
        average_in(bank, k, head[BEFORE - QRS_BEFORE :], BEFORE - QRS_BEFORE, p.mmem)
    else:
        average_in(bank, k, head, 0, p.mmem)
    own.activity = activity(bank, k, at) + 1
    gap = clip(at - own.last, REFRACTORY, 250.0) if own.beats and at > own.last > 0 else own.gap if own.beats else 200.0
    own.gap += (0.5 if gap < own.gap else 0.1) * (gap - own.gap) if own.beats else gap - own.gap
    own.last = at
    own.beats += 1
    own.fit += ((share if familiar else 0.5) - own.fit) / min(own.beats, 8)


@helper
def _r_peak(state: _State, k: int, at: float) -> float:
    """The R peak of a beat of class k: where the class departs furthest from its baseline in the wide band."""
    profile, leads = state.profile[k], state.model.shape[1]
    qrs = state.fitted[: BEFORE + QRS_AFTER]
    excerpt(state.wide, at - BEFORE, qrs)
    p = state.p[0]
    step = 1 / min(state.bank.classes[k].beats + 1, 16)
    moment = total = highest = 0.0
    for i in range(QRS_ROWS):
        energy = 0.0
        for c in range(leads):
            energy += (state.bank.weights[leads + c] > 0) * (qrs[BEFORE - QRS_BEFORE + i, c] - qrs[BEFORE - 34, c]) ** 2
        profile[i] += step * (energy - profile[i])
        highest = max(highest, profile[i] * (i < QRS_BEFORE + 5))
    for i in range(QRS_ROWS):
        weight = ((i < QRS_BEFORE + 5) * profile[i] / (highest + TINY)) ** 6  # a soft maximum, which cannot jump between R and S
        moment += weight * (i - QRS_BEFORE)
        total += weight
    return at + clip(moment / (total + TINY), -p.x1, 0.0)


@helper
def _is_rare(bank: BeatClasses, k: int, usual: int, now: float) -> bool:
    """Whether another class of hers is the normal one. In bigeminy that is the narrower."""
    for other in range(CLASSES):
        if other != k and bank.classes[other].beats > 1 and is_hers(bank, other, usual):
            narrower = bank.classes[other].bluntness < 0.85 * bank.classes[k].bluntness
            if activity(bank, other, now) * (3.0 if narrower else 0.5) > activity(bank, k, now):
                return True
    return False


@helper
def _count_clashes(state: _State, k: int, usual: int, at: float) -> None:
    clock, classes = state.clock[0], state.bank.classes
    if k != usual:
        classes[k].clash += ((at - clock.usual_at < CLASH) - classes[k].clash) / clip(classes[k].beats + 1, 3, 12)
        clock.other_at, clock.other_class = at, k
    else:
        classes[k].clash *= 0.9
        if at - clock.other_at < CLASH and clock.other_class != k:
            other = classes[clock.other_class]
            other.clash += 1 / clip(other.beats, 3, 12)


@helper
def _learn_tail(state: _State, next_at: float) -> None:
    """Learns the T wave of her last beat, as far as it lies before the next one."""
    clock = state.clock[0]
    rows = int(min(AFTER, next_at - BEFORE - clock.last_at) - QRS_AFTER) if clock.last_class >= 0 else 0
    if rows > 0 and clock.taken - clock.last_at < RING - AFTER:
        excerpt(state.signal, clock.last_at + QRS_AFTER, state.beat[:rows])
        average_in(state.bank, clock.last_class, state.beat[:rows], BEFORE + QRS_AFTER, 1.0)


@helper
def _cancel(state: _State, k: int, at: float, gain: float) -> None:
    """Writes one beat into the model, in place of what was expected of the beat before."""
    clock, bank, p = state.clock[0], state.bank, state.p[0]
    leads, beats = state.model.shape[1], bank.classes[k].beats
    remainder, fitted = state.beat[: BEFORE + QRS_AFTER], state.fitted
    excerpt(state.signal, at - BEFORE, remainder)
    for i in range(len(fitted)):
        # Away from the QRS a young template is mostly noise and fetal beats.
        count = bank.counts[k, i]
        trust = 1.0 if BEFORE - QRS_BEFORE <= i < BEFORE + QRS_AFTER else count**2 / (count**2 + p.trust)
        for c in range(leads):
            value = bank.templates[k, i, c]
            reach = int(min(p.treach, (i - BEFORE - QRS_AFTER) / p.tramp, len(fitted) - 1 - i))
            if reach > 0:
                smooth = 0.0
                for j in range(-reach, reach + 1):
                    smooth += (reach + 1 - abs(j)) * bank.templates[k, i + j, c]
                smooth /= (reach + 1) ** 2
                value = smooth + (value - smooth) * count**2 / (count**2 + p.x0)
            if i < BEFORE - QRS_BEFORE:
                trust = count**2 / (count**2 + p.ptrust)
            fitted[i, c] = min(1.0, (len(fitted) - i) / FADE) * trust * value * (gain if i >= BEFORE - QRS_BEFORE else 1.0)
            if i < len(remainder):
                remainder[i, c] -= fitted[i, c]
    if beats and clock.fits_shapes:
        for _ in range(3 if beats < 3 else 1):
            follow_shapes(state.shapes, k, bank.templates[k], bank.weights)
        fit_shapes(state.shapes, k, beats, remainder, fitted, bank.weights)
    start = max(clock.final, math.ceil(max(at - BEFORE, min(clock.last_at + 2 * QRS_AFTER, at - QRS_BEFORE - FADE))))
    first = start - math.ceil(at - BEFORE)
    for i in range(FADE):  # a sharp edge would look like a fetal beat
        share = (i + 1) / (FADE + 1)
        for c in range(leads):
            fitted[first + i, c] *= share
            state.model[(start + i) & MASK, c] *= 1 - share
    for t in range(start + FADE, int(at) + AFTER):
        state.model[t & MASK, :] = 0.0
    add_shifted(state.model, at - BEFORE, fitted, 1.0, start)

    doubt, qrs = fitted[: BEFORE + QRS_AFTER], remainder[BEFORE - QRS_BEFORE :]
    template = bank.templates[k, QRS]
    for c in range(leads):
        left = background = energy = 0.0
        for i in range(QRS_ROWS):
            left += qrs[i, c] ** 2
            energy += (gain * template[i, c]) ** 2
        for i in range(BEFORE - QRS_BEFORE):
            background += remainder[i, c] ** 2 * QRS_ROWS / (BEFORE - QRS_BEFORE)
        if beats and bank.weights[c]:
            excess = clip((left - background) / (energy + TINY), -1.0, 1.0)
            state.misfit[k, c] += (excess - state.misfit[k, c]) / min(beats, 24)
        scale = gain * math.sqrt(max(state.misfit[k, c], 0.0) * p.dgain + p.dfloor + p.dyoung / (beats * beats + 1))
        for i in range(BEFORE - QRS_BEFORE):
            doubt[i, c] *= p.pdoubt
        for i in range(QRS_ROWS):
            doubt[BEFORE - QRS_BEFORE + i, c] = scale * template[i, c] if beats else qrs[i, c]
    add_shifted(state.doubt, at - BEFORE, doubt, 1.0, clock.final)
