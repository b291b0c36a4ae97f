"""Finds the fetal beats in what is left when the mother has been cancelled, and says when there are none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.events import Beat, Notice
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.dsp import finite
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.nodes.sparse.common import FS, beat_buffer, beats_from, check_streams
from streamfecg.nodes.sparse.fetal.presence import QRS_REACH, note_maternal_beat
from streamfecg.nodes.sparse.fetal.tracker import ACQUIRING, REACH, STATES, STRIDE, Tracker, decide, tracker
from streamfecg.nodes.sparse.fetal.trains import HALF
from streamfecg.nodes.sparse.fetal.whitener import AHEAD, HISTORY, HOP, MASK, take

MAX_DELAY_S = 2.5
AT, KNOWN_FROM, CONFIDENCE = range(3)  # the columns in which maternal beats reach the kernel
_NO_BEATS = np.empty((0, 3))
_TEXTS = ("Searching for the fetal heart.", "Tracking the fetal heart.", "The fetal heart is lost.")


class FetalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the fetus. It works at 250 Hz.

    `leads` are split into the reconstructed fetal `ecg` and the `residual`; beats that are decided late are missing
    from both. The `maternal` beats keep what is left of the mother from passing for a fetus. Each of
    `sources`, the outputs of a separator, proposes a train of beats while there is none.

    Departures from the paper: dynamic programming in place of Gibbs sampling; a template of the QRS only; noise with
    heavy tails and a local covariance; a weak prior on the rhythm; and a test of whether there is a fetus at all.
    """

    inputs = {
        "leads": SIGNAL,
        "usable": OPTIONAL_SIGNAL,
        "sources": OPTIONAL_SIGNAL,
        "maternal": OPTIONAL_EVENTS,
    }
    outputs = {"beats": EVENTS, "tracking": EVENTS, "ecg": SIGNAL, "residual": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = 0.93  # from a beat to its event while tracking, the nodes before this one included
        rhythm_prior: bool = True

    settings: Settings

    def setup(self, leads: Stream, usable: Stream | None = None, sources: Stream | None = None) -> dict[str, Stream]:
        check_streams(leads, usable=usable)
        least = leads.delay + HOP + HALF + STRIDE + 1
        spare = int(self.settings.delay_s * FS + 1e-9) - least
        if spare < 0 or self.settings.delay_s > MAX_DELAY_S:
            limits = f"from {least / FS:g} to {MAX_DELAY_S:g}"
            raise ValueError(f"delay_s must be {limits}; the nodes before this one take {leads.delay / FS:g} s of it")
        ahead = min(AHEAD, spare // (2 * HOP))  # the spare time is shared between the noise estimate and the rhythm
        wait = spare - ahead * HOP + 1
        self._state = tracker(
            leads.width, sources.width if sources else 0, ahead, wait, float(self.settings.rhythm_prior)
        )
        self._scan_lag = (ahead + 1) * HOP + HALF
        self._delay = self._scan_lag + wait + STRIDE + HALF
        self._stream = leads
        self._taken = self._sent = 0
        self._maternal = _NO_BEATS
        return dict.fromkeys(("ecg", "residual"), leads.delayed(self._delay))

    def process(
        self,
        leads: Array,
        usable: Array | None = None,
        sources: Array | None = None,
        maternal: Sequence[Beat] = (),
    ) -> dict[str, Any]:
        if maternal:
            rows = [(beat.time_s * FS, self._known_from(beat), beat.confidence) for beat in maternal]
            self._maternal = np.concatenate((self._maternal, rows))
        first = len(leads) and not self._taken
        self._taken += len(leads)
        outputs = self._run(
            leads,
            np.ones_like(leads) if usable is None else usable,
            leads if sources is None else sources,
        )
        if first:
            outputs["tracking"] = [self._notice(0, ACQUIRING), *outputs.get("tracking", [])]
        return outputs

    def flush(self) -> dict[str, Any]:
        silence = np.zeros((self._delay, self._stream.width))
        outputs = self._run(silence, silence, np.zeros((self._delay, self._state.search.sources.shape[1])))
        ended = [notice for notice in outputs.get("tracking", []) if notice.state == "tracking"]
        return outputs | {"tracking": ended}  # the end of the input is no loss of the heart

    def _known_from(self, beat: Beat) -> int:
        """The sample at which to take a maternal beat: once it has been emitted, and not long before it happens."""
        emitted = round(beat.emitted_s * FS)
        return max(emitted - self._stream.delay if emitted > self._stream.hold else 0, round(beat.time_s * FS) - 100)

    def _run(self, leads: Array, usable: Array, sources: Array) -> dict[str, Any]:
        out = np.empty((2, self._taken - self._sent, leads.shape[1]))
        beats, statuses = beat_buffer(len(leads) + HISTORY), np.empty(len(leads), np.int8)
        leads, usable, sources = as_block(leads), as_block(usable), as_block(sources)
        made, found, changed, used = _detect(
            self._state, leads, usable, sources, self._maternal, self._scan_lag, out, beats, statuses
        )
        if used:
            self._maternal = self._maternal[used:].copy()
        self._sent += made
        outputs: dict[str, Any] = {"ecg": out[0, :made], "residual": out[1, :made]}
        if found:
            outputs["beats"] = beats_from(beats[:found], "fetal", self._stream, self._taken)
        if changed:
            start = int(self._state.clock["taken"][0]) - len(leads)
            outputs["tracking"] = [
                self._notice(start + int(row), statuses[row]) for row in np.flatnonzero(statuses >= 0)
            ]
        return outputs

    def _notice(self, index: int, status: int) -> Notice:
        time_s = min(index, self._taken - 1) / FS
        return Notice(time_s, self._stream.ready_s(index), "state", "tracking", STATES[status], text=_TEXTS[status])


@block_kernel
def _detect(
    state: Tracker,
    leads: Array,
    usable: Array,
    sources: Array,
    maternal: Array,
    scan_lag: int,
    out: Array,
    beats: Array,
    statuses: Array,
) -> tuple[int, int, bool, int]:
    """Returns the samples made, the beats found, whether `statuses` holds a change, and the maternal beats used."""
    clock, white = state.clock[0], state.white
    clock.found = made = used = 0
    changed = False
    delay = scan_lag + clock.wait + STRIDE + HALF
    for row in range(len(leads)):
        now, status = clock.taken, clock.status
        take(white, now, leads[row], usable[row])
        for c in range(state.search.sources.shape[1]):
            state.search.sources[now & MASK, c] = finite(sources[row, c])
        white.near_mother[(now - REACH - 128) & MASK] = False  # this slot is about to be the future
        while used < len(maternal) and maternal[used, KNOWN_FROM] <= now:
            _take_maternal(state, maternal[used, AT], maternal[used, CONFIDENCE], now)
            used += 1
        if now % STRIDE == STRIDE - 1:
            decide(state, now - scan_lag, beats)
        statuses[row] = clock.status if clock.status != status else -1
        changed |= clock.status != status
        if now >= delay and made < out.shape[1]:
            t = (now - delay) & MASK
            for c in range(leads.shape[1]):
                out[0, made, c] = state.ecg[t, c]
                out[1, made, c] = white.signal[t, c] - state.ecg[t, c]
                state.ecg[t, c] = 0.0
            made += 1
        clock.taken += 1
    return made, clock.found, changed, used


@helper
def _take_maternal(state: Tracker, at: float, confidence: float, now: int) -> None:
    note_maternal_beat(state.presence, at, confidence)
    for t in range(max(round(at) - QRS_REACH, now - REACH), round(at) + QRS_REACH + 1):
        state.white.near_mother[t & MASK] = True
