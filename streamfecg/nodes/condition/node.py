"""Conditioning: missing samples, rate conversion, mains and baseline."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfecg.events import Notice
from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.dsp import biquad, biquads, records
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.state import State
from streamfecg.nodes.condition.lead_status import (
    MISSING_AFTER_S,
    OPENING,
    STATUSES,
    admit,
    judge,
    lead_records,
    opened_wildly,
    settled_for,
)
from streamfecg.nodes.condition.mains import Mains, advance, hum, hum_ahead, learn, mains
from streamfecg.nodes.condition.resampler import Resampler, resampler, store, value_at

FS = 250.0
DELAY = 7  # output samples
NARROW, WIDE, USABLE, CHANGE = range(4)  # the planes of the kernel's output


class _State(State):
    clock: Array
    leads: Array
    openings: Array
    joins: Array
    resampler: Resampler
    mains: Mains
    baseline: Array
    high_pass: Array
    low_pass: Array


class Condition(Node):
    """Turns raw leads at any rate into two bands at 250 Hz, and says which leads can be used.

    `narrow` is for detection; `wide` keeps the shape of the complexes. Both are 0 while a lead is not
    `usable`, and resume without a step. Thoracic leads come out as `reference` (narrow) and `reference_wide`.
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
        self._state = _State(
            records(1, fs=float(leads.fs), taken=0, made=0, cancels_mains=settings.mains),
            lead_records(count),
            np.zeros((count, OPENING)),
            records(count, last=0.0, offset=0.0, broken=False),
            resampler(leads.fs, FS, count, DELAY),
            mains(FS, count),
            biquads(count, FS, settings.baseline_hz, "high"),
            biquads(count, FS, settings.low_hz, "high"),
            biquads(count, FS, settings.high_hz, "low"),
        )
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
        return self._run(np.tile(self._state.leads["value"], (math.ceil((DELAY + 2) / self._ratio), 1)), owed)

    def _run(self, block: Array, room: int) -> dict[str, Any]:
        out = np.empty((4, room, len(self._names)))
        made, changes, self._quiet = _condition(self._state, as_block(block), out)
        outputs: dict[str, Any] = {"narrow": out[NARROW, :made], "wide": out[WIDE, :made], "usable": out[USABLE, :made]}
        if (split := self._abdominal) < len(self._names):
            thoracic = {"reference": outputs["narrow"][:, split:], "reference_wide": outputs["wide"][:, split:]}
            outputs = {name: both[:, :split] for name, both in outputs.items()} | thoracic
        if changes:
            outputs["status"] = [
                self._notice(self._made + int(row), self._names[lead], STATUSES[int(out[CHANGE, row, lead])])
                for row, lead in np.argwhere(out[CHANGE, :made] >= 0)
            ]
        self._made += made
        return outputs

    def _notice(self, index: int, lead: str, status: str) -> Notice:
        text = f"Lead {lead} is {status}."
        return Notice(index / FS, self._stream.ready_s(index), "state", "lead", status, lead, text=text)


@block_kernel
def _condition(state: _State, block: Array, out: Array) -> tuple[int, int, int]:
    clock = state.clock[0]
    made = changes = 0
    for row in range(len(block)):
        for c in range(block.shape[1]):
            lead = state.leads[c]
            x = admit(lead, block[row, c], clock.taken, clock.fs)
            if lead.present <= OPENING and not lead.absent_for and opened_wildly(lead, state.openings[c]):
                state.resampler.lines[c, :] = x = 0.0
            if 0 < lead.absent_for <= MISSING_AFTER_S * clock.fs:
                # The hum goes on through a bridged gap. Held still, it would leave a spike, and regular gaps a pulse.
                now_s = clock.taken / clock.fs - (clock.made - 1) / FS
                x += hum_ahead(state.mains, c, now_s) - hum_ahead(state.mains, c, now_s - lead.absent_for / clock.fs)
            store(state.resampler.lines, c, clock.taken, x)
        while clock.taken * FS >= (clock.made + DELAY) * clock.fs and made < out.shape[1]:
            changes += _filter(state, out, made)
            clock.made += 1
            made += 1
        clock.taken += 1
    return made, changes, settled_for(state.leads, FS)


@helper
def _filter(state: _State, out: Array, row: int) -> int:
    """Makes one output sample of every lead, and returns how many of them changed status."""
    clock = state.clock[0]
    position = clock.made * clock.fs / FS
    oldest = (clock.made - DELAY) * clock.fs / FS  # the first input sample under the filter
    advance(state.mains, clock.made, FS)
    changes = 0
    for c in range(len(state.leads)):
        lead, join = state.leads[c], state.joins[c]
        usable = lead.fault_until < max(oldest, 0.0)
        if usable:
            clean = value_at(state.resampler, c, position) - hum(state.mains, c)
            if join.broken:
                join.offset = clean - join.last
            join.last = clean - join.offset
        join.broken = not usable
        wide = biquad(state.baseline[c], join.last)
        high = biquad(state.high_pass[c], join.last)
        narrow = biquad(state.low_pass[c], high)
        if usable and clock.cancels_mains:
            learn(state.mains, c, high, FS)
        out[NARROW, row, c] = narrow if usable else 0.0
        out[WIDE, row, c] = wide if usable else 0.0
        out[USABLE, row, c] = usable
        changed = judge(lead, narrow, usable, FS)
        out[CHANGE, row, c] = lead.reported if changed else -1
        changes += changed
    return changes
