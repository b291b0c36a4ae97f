"""Supervises the worker processes of a ward."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamfecg.live.config import BedConfig
from streamfecg.live.loop import Control, wait_for_subscriber
from streamfecg.live.ward import worker
from streamfecg.live.ward.claims import ClaimRecord
from streamfecg.sources.spec import needs_own_process
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.relay import Relay

STALL_S = 15.0  # a worker whose loop has not turned for this long is replaced
WARM_UP_S = 900.0  # the same before it runs, when it may be compiling
RESPAWN_S = 2.0  # between the starts of one worker
AWAY_S = 5.0  # if the supervisor itself was held up for this long, so was the whole computer
_KILL_S = 1.2
_RELAY_S = 0.1  # for the workers' last messages to pass the relay
_PROCESSES = multiprocessing.get_context("spawn")  # a fork would copy ZeroMQ's sockets without their threads


@dataclass
class _Worker:
    beds: dict[int, BedConfig]
    start_at: float = 0.0
    cause: str = ""  # why its predecessor was replaced
    channels: list[Channel] = field(default_factory=list)  # report that cause until the worker runs
    vitals: Any = field(default_factory=lambda: _PROCESSES.RawValue(worker.Vitals, 0.0, worker.NO_BED))
    process: Any = None
    lifeline: Any = None  # the worker stops when this end of the pipe closes


class Supervisor:
    """Shares the beds among `workers` processes, all publishing through `publisher`.

    A bed whose driver cannot share a process gets one more.
    A worker restarts its own failed beds. If the process itself crashes or stalls it is replaced, and the bed that
    it was working on gets a process to itself, so that it can take the others down only once.
    """

    def __init__(
        self, beds: Sequence[BedConfig], workers: int, publisher: Publisher, say: Callable[[str], None]
    ) -> None:
        self._public, self._say = publisher, say
        self._outcomes = _PROCESSES.RawArray("b", len(beds))
        self._claims = _PROCESSES.RawArray(ClaimRecord, len(beds))
        alone = {number: config for number, config in enumerate(beds) if needs_own_process(config.source)}
        sharing = [(number, config) for number, config in enumerate(beds) if number not in alone]
        self._workers = [_Worker(dict(sharing[first::workers])) for first in range(min(workers, len(sharing)))]
        self._workers += [_Worker({number: config}) for number, config in alone.items()]
        self.processes = len(self._workers)
        self._looked = self._awake_since = time.monotonic()
        self._next_report = 0.0

    def run(self, control: Control, wait: bool = False) -> bool:
        """Until every bed has ended or `control` stops. False if a bed was given up. `wait` is for a subscriber."""
        with Relay(self._public) as relay, Publisher(relay.inlet, connect=True) as publisher:
            try:
                self._run(relay.inlet, publisher, control, wait)
            finally:
                self._stop()
                time.sleep(_RELAY_S)
        return worker.GAVE_UP not in self._outcomes[:]

    def _run(self, inlet: str, publisher: Publisher, control: Control, wait: bool) -> None:
        going = False
        while self._workers and not control.stopping:
            now = time.monotonic()
            if now - self._looked > AWAY_S:  # Windows' clock counts sleep, for which no worker is to blame
                self._awake_since = now
            self._looked = now
            prefixes = publisher.new_subscriptions()
            # All start together, apart from those that have already failed.
            if not going and all(each.vitals.warm or each.cause for each in self._workers):
                going = True
                if wait:
                    self._say("Waiting for a subscriber")
                    wait_for_subscriber(publisher, control)
                    continue
            for each in list(self._workers):
                each.vitals.go = going
                self._watch(each, inlet, publisher, now)
            if prefixes or now >= self._next_report:
                self._next_report = now + 1.0
                self._report_failures()
            control.sleep_until(self._next_report)

    def _watch(self, each: _Worker, inlet: str, publisher: Publisher, now: float) -> None:
        if each.process is None:
            if now >= each.start_at:
                each.start_at = each.vitals.pulse = now
                theirs, each.lifeline = _PROCESSES.Pipe(duplex=False)
                with theirs:
                    shared = (each.vitals, self._outcomes, self._claims)
                    each.process = _PROCESSES.Process(target=worker.work, args=(each.beds, inlet, *shared, theirs))
                    each.process.start()
        elif (code := each.process.exitcode) is not None:
            self._replace(each, f"its process ended with {'signal' if code < 0 else 'status'} {abs(code)}", publisher)
        elif self._stalled(each, now):
            each.process.kill()
            each.process.join(_KILL_S)
            self._replace(each, "its process stopped responding", publisher)

    def _stalled(self, each: _Worker, now: float) -> bool:
        vitals = each.vitals
        if vitals.warm and not vitals.running:
            return False
        return now - max(vitals.pulse, self._awake_since) > (STALL_S if vitals.running else WARM_UP_S)

    def _replace(self, each: _Worker, cause: str, publisher: Publisher) -> None:
        self._workers.remove(each)
        each.lifeline.close()
        left = {number: config for number, config in each.beds.items() if not self._outcomes[number]}
        suspect = {each.vitals.bed: left.pop(each.vitals.bed)} if each.vitals.bed in left else {}
        for beds in filter(None, [left, suspect]):
            channels = [Channel([publisher], config.name) for config in beds.values()]
            self._workers.append(_Worker(beds, each.start_at + RESPAWN_S, cause, channels))
            self._say(f"{', '.join(config.name for config in beds.values())}: failed: {cause}")
            self._next_report = 0.0

    def _report_failures(self) -> None:
        for each in self._workers:
            if not each.vitals.running:
                for channel in each.channels:
                    channel.fail(each.cause)

    def _stop(self) -> None:
        started = [each for each in self._workers if each.process]
        for each in started:
            each.lifeline.close()
        deadline = time.monotonic() + worker.STOP_S
        for each in started:
            each.process.join(max(0.0, deadline - time.monotonic()))
            each.process.kill()
