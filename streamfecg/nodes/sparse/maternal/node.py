"""Finds the mother's beats and takes her ECG out of the leads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.events import Beat
from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.dsp import clear, finite
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.lanes import fours, read, where, write
from streamfecg.nodes.sparse.common import FS, check_streams, samples
from streamfecg.nodes.sparse.judge.cues import widen
from streamfecg.nodes.sparse.maternal.beats import (
    BEAT,
    REFRACTORY,
    Mother,
    complex_record,
    consider,
    consider_match,
    rhythm_record,
)
from streamfecg.nodes.sparse.maternal.judging import ClassJudge, is_judging_due
from streamfecg.nodes.sparse.maternal.matched import MATCH_DELAY, matched_filter, may_be_match, next_match, scan
from streamfecg.nodes.sparse.maternal.model import MASK, maternal_model
from streamfecg.nodes.sparse.maternal.peaks import LOOK_AHEAD, energy_peak, next_peak, peaks, slow_band, take
from streamfecg.nodes.sparse.maternal.templates import BEFORE, MAX_LAG, templates

WARM_UP = samples(4)  # held back until the templates have been learned from it
ECG, RESIDUAL = range(2)  # the planes of the kernel's output


class MaternalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the mother. It works at 250 Hz.

    `leads` are split into her reconstructed `ecg` and the `residual`. `wide`, the same leads with their low
    frequencies, and thoracic `reference` leads only help to find her beats.

    Departures from the paper: the MAP beat is taken at each peak of the energy or of a matched filter, in place of
    Gibbs sampling; templates are running averages; each recurring shape has its own template; and each QRS is fitted
    with a few more shapes.
    """

    inputs = {"leads": SIGNAL, "usable": OPTIONAL_SIGNAL, "wide": OPTIONAL_SIGNAL, "reference": OPTIONAL_SIGNAL}
    outputs = {"beats": EVENTS, "ecg": SIGNAL, "residual": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = (LOOK_AHEAD + BEFORE) / FS  # with less, her P wave and then the start of her QRS stay in
        fit_shapes: bool = True

    settings: Settings

    def setup(
        self, leads: Stream, usable: Stream | None = None, wide: Stream | None = None, reference: Stream | None = None
    ) -> dict[str, Stream]:
        check_streams(leads, usable=usable, wide=wide)
        delay = round(self.settings.delay_s * FS)
        if not LOOK_AHEAD <= delay <= FS:
            raise ValueError(f"delay_s must be from {LOOK_AHEAD / FS:g} to 1")
        slow = leads.width + (reference.width if reference else 0)
        bank = templates(leads.width, slow)
        columns = len(bank.weights)
        self._state = Mother(
            rhythm_record(),
            complex_record(),
            peaks(slow, columns),
            matched_filter(leads.width),
            bank,
            maternal_model(leads.width, columns, self.settings.fit_shapes),
        )
        self._judge = ClassJudge(bank, self._state.model.widened)
        self._stream, self._delay, self._widths = leads, delay, (leads.width, slow)
        self._taken = self._sent = 0
        self._due = WARM_UP  # the first sample at which a beat may be found
        return dict.fromkeys(("ecg", "residual"), leads.delayed(delay, WARM_UP))

    def process(
        self, leads: Array, usable: Array | None = None, wide: Array | None = None, reference: Array | None = None
    ) -> dict[str, Any]:
        slow = leads if wide is None else wide
        if usable is None:
            usable = np.ones_like(leads)
        if reference is not None:
            slow, usable = np.concatenate((slow, reference), axis=1), np.concatenate((usable, reference != 0), axis=1)
        self._taken += len(leads)
        return self._run(leads, slow, usable)

    def quiet_until_s(self) -> float:
        return self._stream.ready_s(self._due)

    def flush(self) -> dict[str, Any]:
        rows = max(self._delay, WARM_UP + 1 - self._taken)
        width, slow = self._widths
        return self._run(np.zeros((rows, width)), np.zeros((rows, slow)), np.tile(np.arange(slow) < width, (rows, 1)))

    def _run(self, leads: Array, slow: Array, usable: Array) -> dict[str, Any]:
        """`usable` has the columns of `slow`."""
        rows, owed, (width, slow_width) = len(leads), self._taken - self._sent, self._widths
        out, beats = np.empty((2, owed, width)), np.empty((owed + rows + BEFORE) // REFRACTORY + 2, BEAT)
        leads = as_block(leads, (rows, width))
        slow, usable = as_block(slow, (rows, slow_width)), as_block(usable, (rows, slow_width))
        counts = 0, 0, 0
        while True:
            counts, judged_at, self._due = _separate(
                self._state, (leads, slow, usable), self._delay, counts, out, beats
            )
            if not judged_at:
                break
            self._judge.judge_due(judged_at)
        _, made, found = counts
        self._sent += made
        outputs: dict[str, Any] = {"ecg": out[ECG, :made], "residual": out[RESIDUAL, :made]}
        if found:
            outputs["beats"] = [
                Beat(at / FS, self._stream.ready_s(decided), "maternal", confidence, amplitude, atypical)
                for at, decided, confidence, amplitude, atypical in beats[:found].tolist()
                if 0 <= at < self._taken
            ]
        return outputs


@block_kernel
def _separate(
    mother: Mother, blocks: tuple[Array, ...], delay: int, counts: tuple[int, int, int], out: Array, beats: Array
) -> tuple[tuple[int, int, int], int, int]:
    """Goes on from `counts`: of rows taken, samples made and beats found. It stops early when a class is to be judged.

    Returns the new counts; the sample at which it stopped early, or 0; and the first that may bring another beat.
    """
    leads, slow, usable = blocks
    rhythm, model, bank = mother.rhythm[0], mother.model, mother.bank
    first_row, made, rhythm.found = counts
    for row in range(first_row, len(leads)):
        now = rhythm.taken
        signal = model.signal[now & MASK]
        for four in fours(slow.shape[1]):
            x, works = finite(read(slow, row, four)), read(usable, row, four) > 0
            take(mother.peaks, four + bank.slow, slow_band(mother.peaks, four, x), works, signal, bank.weights)
        for four in fours(leads.shape[1]):
            x, works = finite(read(leads, row, four)), read(usable, row, four) > 0
            take(mother.peaks, four, x, works, signal, bank.weights)
            model.wide[now & MASK, four] = finite(read(slow, row, four))
        widen(model.signal, model.widened, now)
        considered = False
        if now >= WARM_UP - 1:
            if now <= WARM_UP:  # the warm-up is run twice: to learn and judge the templates, and then to use them
                _rewind(mother)
            for t in range(0 if now <= WARM_UP else now, now + 1):
                scan(mother.matched, model.signal, bank, mother.complex[0].dominant, t, rhythm.sought_from)
                peak = energy_peak(mother.peaks, model.signal[t & MASK], bank, t)
                if peak > 0:
                    consider(mother, peak, beats)
                    considered = True
                if t > MATCH_DELAY and may_be_match(mother.matched, t - MATCH_DELAY, t):
                    consider_match(mother, t - MATCH_DELAY, beats)
        if now < WARM_UP:
            rhythm.found = 0
        else:
            while rhythm.final <= now - delay and made < out.shape[1]:
                t = rhythm.final & MASK
                for four in fours(leads.shape[1]):
                    ecg = where(model.signal[t, four] == 0, 0.0, model.ecg[t, four])  # a lead that is out stays at 0
                    write(out[ECG], made, four, ecg)
                    write(out[RESIDUAL], made, four, model.signal[t, four] - ecg)
                    model.ecg[t, four] = 0.0
                rhythm.final += 1
                made += 1
        rhythm.taken += 1
        if considered and is_judging_due(bank):
            return (row + 1, made, rhythm.found), now, 0
    counts = len(leads), made, rhythm.found
    if rhythm.taken <= WARM_UP:
        return counts, 0, WARM_UP
    recovered = int(max(rhythm.last_at, 0.0)) + REFRACTORY - MAX_LAG - 1
    by_energy = next_peak(mother.peaks, rhythm.taken - 1, recovered) + LOOK_AHEAD
    return counts, 0, min(by_energy, next_match(mother.matched, rhythm.taken - 1, recovered) + MATCH_DELAY)


@helper
def _rewind(mother: Mother) -> None:
    rhythm = mother.rhythm[0]
    rhythm.found, rhythm.last_class = 0, -1
    rhythm.last_at = rhythm.foreign_at = rhythm.sought_from = -math.inf
    clear(mother.model.ecg)
    for k in range(len(mother.bank.classes)):
        mother.bank.classes[k].last_at, mother.bank.classes[k].timed = 0.0, 0
