"""Conditioning: missing samples, rate conversion, mains and baseline."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfecg.events import Notice
from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.dsp import BiquadBank, biquad_bank, filter_four, records
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.lanes import Lanes, any_of, fours, padded, read, where, write
from streamfecg.kernels.state import State
from streamfecg.nodes.condition.lead_status import (
    MISSING_AFTER_S,
    OPENING,
    STATUSES,
    WatchedLeads,
    admit,
    judge,
    opened_wildly,
    settled_for,
    watched_leads,
)
from streamfecg.nodes.condition.mains import Mains, advance, hum, hum_ahead, learn, mains
from streamfecg.nodes.condition.notices import StatusNotices
from streamfecg.nodes.condition.repetition import WINDOW, Repetitions, look_back, repetitions
from streamfecg.nodes.condition.resampler import Resampler, resampler, store, value_at

FS = 250.0
DELAY = 7  # output samples
NARROW, WIDE, USABLE, CHANGE = range(4)  # the planes of the kernel's output


class _State(State):
    clock: Array
    leads: WatchedLeads
    repetitions: Repetitions
    openings: Array
    sample: Array  # the newest input, as admitted
    last: Array  # each lead's newest sample without hum ...
    offset: Array  # ... and what is taken off it, so that it resumes without a step
    broken: Array
    resampler: Resampler
    mains: Mains
    baseline: BiquadBank
    high_pass: BiquadBank
    low_pass: BiquadBank
    fs: float
    cancels_mains: bool


class Condition(Node):
    """Turns raw leads at any rate into two bands at 250 Hz, and says which leads can be used.

    `narrow` is for detection; `wide` keeps the shape of the complexes. Both are 0 while a lead is not
    `usable`, and resume without a step. Thoracic leads come out as `reference` (narrow) and `reference_wide`.
    `status` has each lead's state, and the alarm `source_repeating`.
    """

    inputs = {"leads": SIGNAL, "reference": OPTIONAL_SIGNAL}
    outputs = {
        "narrow": SIGNAL,
        "wide": SIGNAL,
        "usable": SIGNAL,
        "reference": OPTIONAL_SIGNAL,
        "reference_wide": OPTIONAL_SIGNAL,
        "status": EVENTS,
    }

    @dataclass(frozen=True)
    class Settings:
        low_hz: float = 12.0
        high_hz: float = 80.0
        baseline_hz: float = 0.5
        mains: bool = True

    settings: Settings

    def setup(self, leads: Stream, reference: Stream | None = None) -> dict[str, Stream]:
        settings = self.settings
        if not 0 < settings.baseline_hz <= settings.low_hz < settings.high_hz < FS / 2:
            raise ValueError(f"it needs 0 < baseline_hz <= low_hz < high_hz < {FS / 2:g}")
        if leads.fs < FS / 2:
            raise ValueError(f"it needs at least {FS / 2:g} Hz, not {leads.fs:g}")
        self._names = leads.channels + (reference.channels if reference else ())
        self._abdominal, self._ratio = leads.width, FS / leads.fs
        count = len(self._names)
        sample, last, offset, broken = np.zeros((4, padded(count)))
        self._state = _State(
            records(1, taken=0, made=0),
            watched_leads(count),
            repetitions(leads.fs, count),
            np.zeros((count, OPENING)),
            sample,
            last,
            offset,
            broken,
            resampler(leads.fs, FS, count, DELAY),
            mains(FS, count),
            biquad_bank(count, FS, settings.baseline_hz, "high"),
            biquad_bank(count, FS, settings.low_hz, "high"),
            biquad_bank(count, FS, settings.high_hz, "low"),
            leads.fs,
            settings.mains,
        )
        self._status = StatusNotices()
        self._made = self._quiet = 0  # samples; no status can change in so many more
        waited = math.ceil(leads.delay * self._ratio)
        self._stream = Stream(FS, leads.channels, DELAY + waited, math.ceil(leads.hold * self._ratio))
        streams = dict.fromkeys(("narrow", "wide", "usable"), self._stream)
        if reference:
            streams |= dict.fromkeys(
                ("reference", "reference_wide"), replace(self._stream, channels=reference.channels)
            )
        return streams

    def process(self, leads: Array, reference: Array | None = None) -> dict[str, Any]:
        block = leads if reference is None else np.concatenate((leads, reference), axis=1)
        return self._run(block, int(len(block) * self._ratio) + 3)

    def quiet_until_s(self) -> float:
        return self._stream.ready_s(self._made + self._quiet)

    def flush(self) -> dict[str, Any]:
        owed = math.ceil(self._state.clock["taken"][0] * self._ratio) - self._made
        held = self._state.leads.value[: len(self._names)]
        return self._run(np.tile(held, (math.ceil((DELAY + 2) / self._ratio), 1)), owed)

    def _run(self, block: Array, room: int) -> dict[str, Any]:
        count = len(self._names)
        out = np.empty((4, room, count))
        made, changed, self._quiet = _condition(self._state, as_block(block, (len(block), count)), out)
        outputs: dict[str, Any] = {"narrow": out[NARROW, :made], "wide": out[WIDE, :made], "usable": out[USABLE, :made]}
        if (split := self._abdominal) < count:
            thoracic = {"reference": outputs["narrow"][:, split:], "reference_wide": outputs["wide"][:, split:]}
            outputs = {name: both[:, :split] for name, both in outputs.items()} | thoracic
        if changed:
            rows = np.flatnonzero((out[CHANGE, :made] >= 0).any(axis=1)).tolist()
            outputs["status"] = [each for row in rows for each in self._notices(self._made + row, out[CHANGE, row])]
        self._made += made
        return outputs

    def _notices(self, index: int, changes: Array) -> list[Notice]:
        statuses = {lead: STATUSES[int(new)] for lead, new in zip(self._names, changes, strict=True) if new >= 0}
        return self._status.of(index / FS, self._stream.ready_s(index), statuses)


@block_kernel
def _condition(state: _State, block: Array, out: Array) -> tuple[int, bool, int]:
    """Returns the samples made, whether a status has changed, and the samples in which none can."""
    clock, leads, count = state.clock[0], state.leads, block.shape[1]
    made, changed = 0, False
    for row in range(len(block)):
        mending: Lanes = False
        for four in fours(count):
            state.repetitions.newest[clock.taken % WINDOW, four] = x = read(block, row, four)
            state.sample[four] = admit(leads, four, x, state.repetitions.repeating[four] > 0, clock.taken, state.fs)
            absent_for = leads.absent_for[four]
            mending |= (absent_for == 0) & (leads.present[four] <= OPENING)
            mending |= (absent_for > 0) & (absent_for <= MISSING_AFTER_S * state.fs)
        if clock.taken % WINDOW == WINDOW - 1:
            look_back(state.repetitions, clock.taken, state.fs)
        if any_of(mending):
            _mend(state)
        for four in fours(count):
            store(state.resampler, four, clock.taken, state.sample[four])
        while clock.taken * FS >= (clock.made + DELAY) * state.fs and made < out.shape[1]:
            changed |= _filter(state, out, made)
            clock.made += 1
            made += 1
        clock.taken += 1
    return made, changed, settled_for(leads, count, FS)


@helper
def _mend(state: _State) -> None:
    """Corrects the newest sample of a lead that has opened wildly, or is in a short gap."""
    clock, leads = state.clock[0], state.leads
    for c in range(len(state.openings)):
        absent_s = leads.absent_for[c] / state.fs
        if leads.present[c] <= OPENING and not absent_s and opened_wildly(leads, c, state.openings[c]):
            state.sample[c] = 0.0
            for row in range(len(state.resampler.lines)):
                state.resampler.lines[row, c] = 0.0
        if 0 < leads.absent_for[c] <= MISSING_AFTER_S * state.fs:
            # The hum goes on through a bridged gap. Held still, it would leave a spike, and regular gaps a pulse.
            now_s = clock.taken / state.fs - (clock.made - 1) / FS
            state.sample[c] += hum_ahead(state.mains, c, now_s) - hum_ahead(state.mains, c, now_s - absent_s)


@helper
def _filter(state: _State, out: Array, row: int) -> bool:
    """Makes one output sample of every lead, and says whether any has changed status."""
    made, leads = state.clock[0].made, state.leads
    position = made * state.fs / FS
    oldest = (made - DELAY) * state.fs / FS  # the first input sample under the filter
    advance(state.mains, made, FS)
    any_changed: Lanes = False
    for four in fours(out.shape[2]):
        usable = leads.fault_until[four] < max(oldest, 0.0)
        clean = value_at(state.resampler, four, position) - hum(state.mains, four)
        offset = where(usable & (state.broken[four] > 0), clean - state.last[four], state.offset[four])
        joined = where(usable, clean - offset, state.last[four])
        state.last[four], state.offset[four], state.broken[four] = joined, offset, ~usable
        wide = filter_four(state.baseline, four, joined)
        high = filter_four(state.high_pass, four, joined)
        narrow = filter_four(state.low_pass, four, high)
        if state.cancels_mains:
            learn(state.mains, four, high, usable, FS)
        changed = judge(leads, four, narrow, usable, FS)
        write(out[NARROW], row, four, where(usable, narrow, 0.0))
        write(out[WIDE], row, four, where(usable, wide, 0.0))
        write(out[USABLE], row, four, usable)
        write(out[CHANGE], row, four, where(changed, leads.reported[four], -1.0))
        any_changed |= changed
    return any_of(any_changed)
