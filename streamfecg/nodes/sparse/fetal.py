"""Finds the fetal beats in what is left when the mother has been cancelled, and says when there are none."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfecg.events import Beat, Notice
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.jit import helper, kernel
from streamfecg.nodes.dsp import Record, add_shifted, clip, finite, records
from streamfecg.nodes.sparse.amplitude import map_amplitude
from streamfecg.nodes.sparse.common import FS, beat_buffer, beats_from, check_streams, note_beat, tune
from streamfecg.nodes.sparse.decoder import SHORTEST, STEPS, best_step, change_cost, trace
from streamfecg.nodes.sparse.search import Search, propose, search_state
from streamfecg.nodes.sparse.trains import (
    HALF,
    Trains,
    average_in,
    beat_weight,
    prepare,
    rescan,
    rescale,
    misfit,
    scan,
    sharpness_hz,
    trains,
)
from streamfecg.nodes.sparse.whitener import DELAY, HISTORY, MASK, Whitener, take, whitener

STATES = ("acquiring", "tracking", "lost")
ACQUIRING, TRACKING, LOST = range(3)
TRAINS = 3  # one more is kept for trials
STRIDE = 8  # samples between decisions
REACH = HISTORY - 256  # how far back beats are recovered
FIRST_SEARCH = 750
SEARCH_EVERY = 256
TRIAL = 500  # samples that a new train gets to prove itself
QRS_REACH = 14  # of a maternal beat, in samples
SCAN_LAG = DELAY + HALF
_NO_BEATS = np.empty((0, 3))


class _State(NamedTuple):
    clock: Array
    white: Whitener
    bank: Trains
    search: Search
    model: Array  # (HISTORY, leads)
    log: Array
    mother: Array


class FetalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the fetus. It works at 250 Hz."""

    inputs = {
        "leads": SIGNAL,
        "usable": OPTIONAL_SIGNAL,
        "doubt": OPTIONAL_SIGNAL,
        "sources": OPTIONAL_SIGNAL,
        "maternal": OPTIONAL_EVENTS,
    }
    outputs = {"beats": EVENTS, "tracking": EVENTS, "ecg": SIGNAL, "residual": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = 0.95
        rhythm_prior: bool = True

    settings: Settings

    def setup(
        self, leads: Stream, usable: Stream | None = None, doubt: Stream | None = None, sources: Stream | None = None
    ) -> dict[str, Stream]:
        check_streams(leads, usable=usable, doubt=doubt)
        wait = max(int(self.settings.delay_s * FS) - leads.delay - SCAN_LAG - STRIDE, 2)
        p = tune()
        self._state = _State(
            records(
                1, taken=0, found=0, changes=0, wait=wait, status=ACQUIRING, chosen=-1, sent_at=-math.inf,
                searched=-SEARCH_EVERY, logged=0, maternal=0, mother_seen=0.0, period=200.0,
            ),
            whitener(leads.width, p),
            trains(TRAINS + 1, leads.width, float(self.settings.rhythm_prior), p),
            search_state(leads.width, sources.width if sources else 0),
            np.zeros((HISTORY, leads.width)),
            np.zeros((4096, 12)),
            np.full(32, -math.inf),
        )
        self._stream = leads
        self._delay = wait + SCAN_LAG + STRIDE + HALF
        self._taken = self._sent = 0
        self._maternal: list[Beat] = []
        return dict.fromkeys(("ecg", "residual"), leads.delayed(self._delay))

    def process(
        self,
        leads: Array,
        usable: Array | None = None,
        doubt: Array | None = None,
        sources: Array | None = None,
        maternal: list[Beat] | tuple[()] = (),
    ) -> dict[str, Any]:
        self._maternal += maternal
        first = not self._taken and len(leads)
        self._taken += len(leads)
        outputs = self._run(
            leads,
            np.ones_like(leads) if usable is None else usable,
            np.zeros_like(leads) if doubt is None else doubt,
            leads if sources is None else sources,
        )
        if first:
            outputs["tracking"] = [self._notice(0, ACQUIRING), *outputs.get("tracking", [])]
        return outputs

    def flush(self) -> dict[str, Any]:
        silence = np.zeros((self._delay, self._stream.width))
        outputs = self._run(silence, silence, silence, np.zeros((self._delay, self._state.search.sources.shape[1])))
        outputs.pop("tracking", None)
        return outputs

    def _run(self, leads: Array, usable: Array, doubt: Array, sources: Array) -> dict[str, Any]:
        maternal = _NO_BEATS
        if self._maternal:
            maternal = np.array([(beat.time_s * FS, beat.emitted_s * FS, beat.confidence) for beat in self._maternal])
        out = np.empty((2, self._taken - self._sent, leads.shape[1]))
        beats = beat_buffer(len(leads) + HISTORY)
        changes = np.empty((len(leads) // STRIDE + 1, 2), np.int64)
        stream = self._stream
        made, found, changed, used = _detect(
            self._state, leads, usable, doubt, sources, maternal, stream.delay, stream.hold, out, beats, changes
        )
        del self._maternal[:used]
        self._sent += made
        outputs: dict[str, Any] = {"ecg": out[0, :made], "residual": out[1, :made]}
        if found:
            outputs["beats"] = beats_from(beats[:found], "fetal", stream, self._taken)
        if changed:
            outputs["tracking"] = [self._notice(index, status) for index, status in changes[:changed].tolist()]
        return outputs

    def _notice(self, index: int, status: int) -> Notice:
        text = ("Searching for the fetal heart.", "Tracking the fetal heart.", "The fetal heart is lost.")[status]
        return Notice(index / FS, self._stream.ready_s(index), "state", "tracking", STATES[status], text=text)


@kernel
def _detect(
    state: _State,
    leads: Array,
    usable: Array,
    doubt: Array,
    sources: Array,
    maternal: Array,
    delay: int,
    hold: int,
    out: Array,
    beats: Array,
    changes: Array,
) -> tuple[int, int, int, int]:
    clock, search = state.clock[0], state.search
    clock.found = made = changed = used = 0
    lag = clock.wait + SCAN_LAG + STRIDE + HALF
    for row in range(len(leads)):
        now = clock.taken
        take(state.white, now, leads[row], usable[row], doubt[row])
        for c in range(search.sources.shape[1]):
            search.sources[now & MASK, c] = finite(sources[row, c])
        state.white.near_mother[(now - REACH - 64) & MASK] = False
        while used < len(maternal) and maternal[used, 1] < max(now + delay, hold) + 0.01 and maternal[used, 0] < now + 100:
            at = round(maternal[used, 0])
            for t in range(max(at - QRS_REACH, now - REACH), at + QRS_REACH + 1):
                state.white.near_mother[t & MASK] = True
            state.mother[clock.maternal % len(state.mother)] = maternal[used, 0]
            gap = maternal[used, 0] - state.mother[(clock.maternal - 1) % len(state.mother)]
            if gap < 500:
                clock.period = gap if clock.maternal == 1 else clock.period * clip(gap / clock.period, 0.85, 1.15) ** 0.5
            clock.maternal += 1
            clock.mother_seen += (maternal[used, 2] - clock.mother_seen) / min(clock.maternal, 8)
            used += 1
        if now % STRIDE == STRIDE - 1:
            status = clock.status
            _decide(state, now - SCAN_LAG, beats)
            if clock.status != status:
                changes[changed, 0], changes[changed, 1] = now, clock.status
                changed += 1
        if now >= lag and made < out.shape[1]:
            t = (now - lag) & MASK
            for c in range(leads.shape[1]):
                out[0, made, c] = state.model[t, c]
                out[1, made, c] = state.white.signal[t, c] - state.model[t, c]
                state.model[t, c] = 0.0
            made += 1
        clock.taken += 1
    return made, clock.found, changed, used


@helper
def _decide(state: _State, stop: int, beats: Array) -> None:
    """Advances every train up to sample `stop`, chooses one, and sends its beats if it is sure of them."""
    clock, bank, p = state.clock[0], state.bank, state.bank.p[0]
    leader, fresh = -1, False
    for k in range(TRAINS):
        if bank.trains[k].alive:
            scan(bank, k, state.white, stop - STRIDE, stop)
            fresh |= _judge(state, k, stop) and k == clock.chosen
            if leader < 0 or bank.trains[k].presence > bank.trains[leader].presence:
                leader = k
    if clock.status == TRACKING and bank.trains[clock.chosen].presence <= 0:
        clock.status = LOST
    sure = clock.status == TRACKING and bank.trains[clock.chosen].presence >= p.sure
    if not sure and leader >= 0 and bank.trains[leader].presence >= p.on:
        if clock.status != TRACKING or leader != clock.chosen:
            # The beats since the last that was sent are decoded again, with the template as it is now.
            rescan(bank, leader, state.white, int(max(stop - REACH, clock.sent_at - 500, 0)), stop)
            bank.trains[leader].presence = max(bank.trains[leader].presence, 0.5 * (p.sure + p.top))
            clock.status, clock.chosen, sure, fresh = TRACKING, leader, True, True
    if sure:
        if fresh:
            _send(state, stop, beats)
        for k in range(TRAINS):
            bank.trains[k].alive = k == clock.chosen
    elif stop >= FIRST_SEARCH and stop - clock.searched >= p.every and (leader < 0 or leader == clock.chosen or bank.trains[leader].presence < p.promise):
        _start_train(state, stop)


@helper
def _start_train(state: _State, stop: int) -> None:
    """Puts a new proposal in the place of the train that promises least."""
    clock, bank, p = state.clock[0], state.bank, state.bank.p[0]
    k, least = -1, 0.3 * p.on
    for other in range(TRAINS):
        train = bank.trains[other]
        promise = train.presence - 1e-6 * (stop - train.born) if train.alive else -math.inf
        if other != clock.chosen and promise < least and (not train.alive or stop - train.born >= TRIAL):
            k, least = other, promise
    if k < 0:
        return
    clock.searched = stop
    start = max(0, stop - int(p.window))
    propose(state.search, bank, state.white, k, TRAINS, start, stop)
    train = bank.trains[k]
    if train.alive:
        prepare(bank, k)
        rescan(bank, k, state.white, start, stop)
        last = best_step(train, bank.steps[k], stop, bank.rhythm_weight, p)[0]
        step = bank.steps[k, last % STEPS]
        train.born, train.credited_at, train.presence = stop, stop, 0.0
        train.judged_at, train.interval, train.rhythm = step.at, step.interval, step.rhythm
        bank.phases[k, :, :] = 0.0
        for position in range(trace(train, bank.steps[k], last, start, bank.path) - 1, -1, -1):
            step = bank.steps[k, bank.path[position]]
            _lock(bank.phases[k], state.mother, clock.period, step.at, math.exp(step.interval), p)


@helper
def _credit(train: Record, step: Record, phases: Array, mother: Array, period: float, p: Record) -> float:
    """What one beat says for the presence of a fetus."""
    interval = math.log(step.at - train.judged_at)
    change = min(abs(interval - train.rhythm), abs(interval - train.interval) + 0.01)
    if abs(interval - train.interval) < min(0.1, abs(interval - train.rhythm) - 0.1):
        train.rhythm = interval
    else:
        train.rhythm += p.smooth * clip(interval - train.rhythm, -0.06, 0.06)
    train.interval = interval
    rhythm = max(p.r0 - p.r1 * math.log1p((change / p.rs) ** 2), -p.rcap)
    rhythm = min(rhythm, p.gate * max(step.evidence, 0.0))
    strong = clip(p.strongk * (step.evidence - p.strong), 0.0, 5.0)
    credit = clip(p.ek * step.evidence, p.phit, p.pcap) - p.pbias + rhythm + strong - p.slow * max(0.0, interval - 5.0)
    near, lock, before = _lock(phases, mother, period, step.at, math.exp(interval), p)
    if near or (lock > p.lockt * p.lockmem / period and (before or step.evidence < p.lockev)):
        return clip(credit, -1.5, -p.lockc)
    return min(credit, p.ccap)


@helper
def _lock(phases: Array, mother: Array, period: float, at: float, elapsed: float, p: Record) -> tuple[bool, float, bool]:
    since = until = math.inf
    for beat in mother:
        if beat <= at:
            since = min(since, at - beat)
        else:
            until = min(until, beat - at)
    lock = 0.0
    kept = math.exp(-elapsed / p.lockmem)
    for side in range(2):
        distance = (since, until)[side]
        for i in range(phases.shape[1]):
            phases[side, i] *= kept
        if distance < (2 * phases.shape[1], 70)[side]:
            lock = max(lock, phases[side, int(distance / 2)])
            for i in range(max(0, int((distance - p.lockw) / 2)), min(phases.shape[1], int((distance + p.lockw) / 2) + 1)):
                phases[side, i] += 1
    missed = False
    if min(since, until) > QRS_REACH and since < 1000:
        cycles = since / period
        missed = cycles > 0.8 and abs(cycles - round(cycles)) < 0.12 * round(cycles) and until > 0.6 * period
    return missed or min(since, until) <= QRS_REACH, lock, until < 60


@helper
def _judge(state: _State, k: int, stop: int) -> bool:
    """Scores the beats of train k that are old enough, and only then learns from them. Says if there were any."""
    clock, bank, p = state.clock[0], state.bank, state.bank.p[0]
    train, steps = bank.trains[k], bank.steps[k]
    if stop - clock.wait < train.judged_at + SHORTEST:
        return False
    last = best_step(train, steps, stop, bank.rhythm_weight, p)[0]
    judged = False
    for position in range(trace(train, steps, last, train.judged_at + SHORTEST - 3, bank.path) - 1, -1, -1):
        step = steps[bank.path[position]]
        if step.at > stop - clock.wait:
            break
        near_mother = state.white.near_mother[int(step.at) & MASK]
        credit = _credit(train, step, bank.phases[k], state.mother, clock.period, p)
        hz = sharpness_hz(bank, k, state.white)
        if not p.minhz < hz < p.maxhz:
            credit = min(credit, -1.0)
        if train.rhythm > 5.0 and clock.mother_seen < 0.6 and not (k == clock.chosen and clock.status == TRACKING):
            credit = min(credit, -0.5)
        train.presence = clip(train.presence + credit, 0.0, p.top)
        train.judged_at = train.credited_at = step.at
        judged = True
        log = state.log[clock.logged % 4096]
        log[0], log[1], log[2], log[3], log[4] = step.at, k + 10 * (k == clock.chosen), step.match, step.expected, step.evidence
        log[5], log[6], log[7], log[8], log[9] = step.change, near_mother, train.presence, hz, train.noise
        log[10], log[11] = misfit(bank, k, state.white, step), step.interval
        clock.logged += 1
        if k != clock.chosen or clock.status == TRACKING:
            weight = beat_weight(step) * (0.2 if near_mother else 1.0)
            rescale(bank, k, 1 + p.gstep * weight * clip(step.match / (step.expected + 1e-9) - 1, -0.5, 1.0))
            average_in(bank, k, state.white, step.at + 0.3 * train.centre, weight)
            prepare(bank, k)
    if stop - clock.wait - train.credited_at > 330:
        train.presence = max(0.0, train.presence - 8)
        train.credited_at += 330
    return judged


@helper
def _send(state: _State, stop: int, beats: Array) -> None:
    """Sends the chosen train's judged beats, going back as far as the evidence for them holds."""
    clock, bank, p = state.clock[0], state.bank, state.bank.p[0]
    k = clock.chosen
    train, steps = bank.trains[k], bank.steps[k]
    last = best_step(train, steps, stop, bank.rhythm_weight, p)[0]
    count = trace(train, steps, last, max(clock.sent_at + SHORTEST - 3, stop - REACH), bank.path)
    total = best = 0.0
    keep = 0
    for position in range(count):
        step = steps[bank.path[position]]
        total += clip(step.evidence, -4.0, 4.0) + 0.5 - 0.3 * change_cost(step.change, p)
        if total > best or (position == count - 1 and total > best - 8):
            best, keep = total, position + 1
    for position in range(keep - 1, -1, -1):
        step = steps[bank.path[position]]
        if step.at > stop - clock.wait:
            break
        clock.sent_at = step.at
        if step.evidence < p.veto or step.expected < 0.5:
            continue
        amplitude = map_amplitude(step.match * step.expected, step.expected**2, p.spread)
        confidence = 1 / (1 + math.exp(-(step.evidence + 3 - 0.5 * change_cost(step.change, p))))
        note_beat(beats, clock.found, step.at + train.centre - 1.5, clock.taken, confidence, amplitude, False)
        clock.found += 1
        add_shifted(state.model, step.at - HALF, bank.templates[k], amplitude, stop - clock.wait - STRIDE - HALF)
