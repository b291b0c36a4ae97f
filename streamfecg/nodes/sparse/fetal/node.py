"""Finds the fetal beats in what is left when the mother has been cancelled, and says when there are none."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.events import Beat
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Event, Node, Stream
from streamfecg.kernels.dsp import finite
from streamfecg.kernels.interpolation import add_shifted
from streamfecg.kernels.jit import as_block, block_kernel
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import FS, check_streams, samples
from streamfecg.nodes.sparse.fetal.announcer import HEART_NAMES, PORT_SUFFIXES, Announcer
from streamfecg.nodes.sparse.fetal.confidence import BEAT_CUES
from streamfecg.nodes.sparse.fetal.template import HALF
from streamfecg.nodes.sparse.fetal.tracker import CHUNK, HEARTS, STRIDE, Tracker
from streamfecg.nodes.sparse.fetal.train import CUES, Context
from streamfecg.nodes.sparse.fetal.whitener import AHEAD, EMPHASIS, HISTORY, HOP, MASK, Whitener, take, whitener
from streamfecg.nodes.sparse.judge import trees
from streamfecg.nodes.sparse.judge.cues import Describer, widen

MAX_DELAY_S = 2.5
MATERNAL_AHEAD = samples(0.4)  # a maternal beat is taken no sooner before it happens
CLEARED_AHEAD = samples(1)  # of the ring that marks her QRS
_ABSENT = np.empty((0, 0))


class _Rings(State):
    """Each has HISTORY rows."""

    leads: Array
    wide: Array  # the same, with the low frequencies restored
    sources: Array
    chest: Array
    ecg: Array  # the beats that were sent, with the whitener's emphasis
    last_ecg: Array  # (leads,): the last row that has left, without it


class FetalDetector(Node):
    """The online MAP form of Blumensath and Davies' sparse model, for the fetus. It works at 250 Hz.

    `leads` are split into the reconstructed fetal `ecg` and the `residual`; beats that are decided late are missing
    from both. The `maternal` beats and the thoracic `reference` leads keep what is left of the mother from passing for
    a fetus. Each of `sources`, the outputs of a separator, proposes a train of beats while there is none.

    Departures from the paper: dynamic programming in place of Gibbs sampling; a template of the QRS only; noise with
    heavy tails and a local covariance; a weak prior on the rhythm; and a test of whether there is a fetus at all.
    """

    inputs = {
        "leads": SIGNAL,
        "usable": OPTIONAL_SIGNAL,
        "sources": OPTIONAL_SIGNAL,
        "reference": OPTIONAL_SIGNAL,
        "maternal": OPTIONAL_EVENTS,
    }
    outputs = {
        "beats": EVENTS,
        "tracking": EVENTS,
        "beats2": EVENTS,
        "tracking2": EVENTS,
        "alarms": EVENTS,
        "ecg": SIGNAL,
        "residual": SIGNAL,
    }

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = 0.93  # from a beat to its event while tracking, the nodes before this one included
        rhythm_prior: bool = True
        fetuses: int = 1

    settings: Settings

    def setup(
        self,
        leads: Stream,
        usable: Stream | None = None,
        sources: Stream | None = None,
        reference: Stream | None = None,
    ) -> dict[str, Stream]:
        check_streams(leads, usable=usable)
        settings = self.settings
        if not 1 <= settings.fetuses <= HEARTS:
            raise ValueError(f"fetuses must be 1 or {HEARTS}, not {settings.fetuses}")
        least = leads.delay + HOP + HALF + STRIDE + 1
        spare = int(settings.delay_s * FS + 1e-9) - least
        if spare < 0 or settings.delay_s > MAX_DELAY_S:
            limits = f"from {least / FS:g} to {MAX_DELAY_S:g}"
            raise ValueError(f"delay_s must be {limits}; the nodes before this one take {leads.delay / FS:g} s of it")
        ahead = min(AHEAD, spare // (2 * HOP))  # the spare time is shared between the noise estimate and the rhythm
        wait = spare - ahead * HOP + 1
        widths = (stream.width if stream else 0 for stream in (leads, leads, sources, reference, leads))
        self._rings = _Rings(*[np.zeros((HISTORY, width)) for width in widths] + [np.zeros(leads.width)])
        self._white = whitener(leads.width, ahead)
        models = trees.load("fetus", CUES), trees.load("interference", CUES), trees.load("beat", BEAT_CUES.dtype.names)
        context = Context(self._white, self._rings.chest, Describer(self._rings.wide), *models, settings.rhythm_prior)
        self._tracker = Tracker(context, self._rings.sources, wait, settings.fetuses)
        self._announcer = Announcer(self._tracker)
        self._scan_lag = (ahead + 1) * HOP + HALF
        self._delay = self._scan_lag + wait + STRIDE + HALF
        self._stream = leads
        self._length = 0  # of the input
        self._taken = 0  # the same, with the silence that flushes it
        self._sent = 0
        self._due = 0  # the sample after which the tracker takes its next step
        self._maternal: deque[tuple[int, Beat]] = deque()
        return dict.fromkeys(("ecg", "residual"), leads.delayed(self._delay))

    def process(
        self,
        leads: Array,
        usable: Array | None = None,
        sources: Array | None = None,
        maternal: Sequence[Beat] = (),
        reference: Array | None = None,
    ) -> dict[str, Any]:
        for beat in maternal:
            self._maternal.append((self._known_from(beat), beat))
        self._length += len(leads)
        return self._run([_ABSENT if block is None else block for block in (leads, usable, sources, reference)])

    def quiet_until_s(self) -> float:
        return self._stream.ready_s(self._due)

    def flush(self) -> dict[str, Any]:
        rings = self._rings
        for heart in self._tracker.hearts:
            heart.longest_wait = 0  # no later beat will bear a doubtful one out
        outputs = self._run(
            [np.zeros((self._delay, ring.shape[1])) for ring in (rings.leads, rings.leads, rings.sources, rings.chest)]
        )
        for port in ("tracking", "tracking2", "alarms"):  # the end of the input is no loss of a heart
            outputs[port] = [notice for notice in outputs.get(port, []) if notice.state == "tracking"]
        return outputs

    def _known_from(self, beat: Beat) -> int:
        """The sample at which to take a maternal beat: once it has been emitted, and not long before it happens."""
        emitted = samples(beat.emitted_s)
        known = emitted - self._stream.delay if emitted > self._stream.hold else 0
        return max(known, samples(beat.time_s) - MATERNAL_AHEAD)

    def _run(self, inputs: list[Array]) -> dict[str, Any]:
        rows, leads = inputs[0].shape
        out = np.empty((2, max(0, min(self._taken + rows - self._delay, self._length) - self._sent), leads))
        events: list[tuple[str, Event]] = []
        blocks, first_taken, first_sent = tuple(map(as_block, inputs)), self._taken, self._sent
        while (start := self._taken - first_taken) < rows:
            count = min(CHUNK, rows - start)
            _take(self._white, self._rings, self._taken, blocks, (start, start + count))
            self._taken += count
            while self._due < self._taken:
                events += self._step(self._due)
            if (ready := min(self._taken - self._delay, self._length)) > self._sent:
                _split(self._rings, (self._sent, ready), out, first_sent)
                self._sent = ready
        outputs: dict[str, Any] = {"ecg": out[0], "residual": out[1]}
        for port, event in sorted(events, key=_port_order):  # one order for any block size
            outputs.setdefault(port, []).append(event)
        return outputs

    def _step(self, now: int) -> list[tuple[str, Event]]:
        tracker, stop, emitted_s = self._tracker, now - self._scan_lag, self._stream.ready_s(now)
        while self._maternal and self._maternal[0][0] <= now:
            _, beat = self._maternal.popleft()
            tracker.note_maternal(beat.time_s * FS, beat.confidence, beat.atypical, now)
        events: list[tuple[str, Event]] = []
        for k, beats in enumerate(tracker.step(stop)[: self.settings.fetuses]):
            for at, r_peak, confidence, amplitude, atypical in beats:
                if (train := tracker.hearts[k].train) and 0 <= r_peak < self._length:
                    _draw(self._rings.ecg, at - HALF, train.template.shape, amplitude, max(0, now - self._delay))
                    found = Beat(r_peak / FS, emitted_s, HEART_NAMES[k], confidence, amplitude, atypical)
                    events.append((f"beats{PORT_SUFFIXES[k]}", found))
        self._due = tracker.next_stop(stop) + self._scan_lag
        return events + self._announcer.changes(min(now, self._length - 1) / FS, emitted_s)


def _port_order(found: tuple[str, Event]) -> int:
    return list(FetalDetector.outputs).index(found[0])


@block_kernel
def _take(white: Whitener, rings: _Rings, first: int, blocks: tuple[Array, ...], rows: tuple[int, int]) -> None:
    """Of the leads, whether they are usable, the sources and the thoracic leads, all but the first may be empty."""
    leads, usable, sources, chest = blocks
    for row in range(rows[0], rows[1]):
        t = first + row - rows[0]
        for c in range(leads.shape[1]):
            rings.leads[t & MASK, c] = finite(leads[row, c]) if not usable.shape[1] or usable[row, c] > 0 else 0.0
        widen(rings.leads, rings.wide, t)
        for c in range(sources.shape[1]):
            rings.sources[t & MASK, c] = finite(sources[row, c])
        for c in range(chest.shape[1]):
            rings.chest[t & MASK, c] = finite(chest[row, c])
        white.whole.in_maternal_qrs[(t + CLEARED_AHEAD) & MASK] = False
        take(white, t, rings.leads[t & MASK])


@block_kernel
def _draw(ecg: Array, start: float, shape: Array, amplitude: float, earliest: int) -> None:
    add_shifted(ecg, start, shape, amplitude, earliest)


@block_kernel
def _split(rings: _Rings, span: tuple[int, int], out: Array, first: int) -> None:
    """`out` holds the ECG and the residual, from sample `first` on."""
    ecg, residual = out[0], out[1]
    for row in range(span[0] - first, span[1] - first):
        t = (first + row) & MASK
        for c in range(ecg.shape[1]):
            ecg[row, c] = rings.last_ecg[c] = rings.ecg[t, c] + EMPHASIS * rings.last_ecg[c]
            residual[row, c] = rings.leads[t, c] - ecg[row, c]
            rings.ecg[t, c] = 0.0
