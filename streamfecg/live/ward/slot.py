"""A ward's place for one bed: it opens the bed, reports its failure, and opens it again."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from streamfecg.live import loop
from streamfecg.live.bed import HEARTBEAT_S, Bed
from streamfecg.live.config import BedConfig
from streamfecg.sources.identity import Claim
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher

FIRST_RETRY_S = 1.0
LONGEST_RETRY_S = 8.0
HEALTHY_S = 60.0  # after running for this long, a bed that fails is retried quickly again


class Slot:
    """Whatever may wait, opening and closing, happens in a passing thread, so the other beds go on."""

    def __init__(
        self,
        config: BedConfig,
        claim: Claim,
        publisher: Publisher,
        wake: Callable[[], None],
        say: Callable[[str], None],
    ) -> None:
        self.config = config
        self.channel = Channel([publisher], config.name)
        self.due = 0.0  # when `step` next has work, on the monotonic clock
        self.done = False
        self.failure = ""
        self._publisher, self._say = publisher, say
        self._claim, self._wake_loop = claim, wake
        self._woken = False
        self._bed: Bed | None = None
        self._opening: Future[Bed] | None = None
        self._retry_s = FIRST_RETRY_S
        self._retry_at = self._reported = self._started = 0.0
        self._give_up_at = time.monotonic() + config.duration / config.speed if config.duration else math.inf
        self._thread = threading.Thread()
        self._open()

    @property
    def busy(self) -> bool:
        """The bed is being opened or closed."""
        return self._thread.is_alive()

    def wait_for_thread(self, deadline: float) -> None:
        self._thread.join(max(0.0, deadline - time.monotonic()))

    def step(self, now: float) -> None:
        self._woken = False
        try:
            if self._bed:
                self.due = self._bed.step()
                if self._bed.ended:
                    self._bed.finish()
                    self._close()
                    self.done = True
                    self._say(f"{self.config.name}: ended")
            else:
                self._await_bed(now)
        except Exception as error:  # a driver, a file or a user's node: it ends this run of this bed only
            self._fail(error, now)
        if self._woken:
            self.due = 0.0
        if self.done:
            self.due = math.inf

    def stop(self) -> None:
        if self._bed:
            try:
                self._bed.finish()
            except Exception as error:
                self._fail(error, time.monotonic())
            self._close()
        if self.failure and not self.done:
            self.channel.fail(self.failure, for_good=True)
        self.done = True

    def _wake(self) -> None:
        self._woken, self.due = True, 0.0
        self._wake_loop()

    def _await_bed(self, now: float) -> None:
        self.due = now + HEARTBEAT_S / 10
        if self._opening and self._opening.done():
            opening, self._opening = self._opening, None
            self._bed = opening.result()
            self.channel, self._started = self._bed.channel, now
            self._bed.start()
            if self.failure:
                self._say(f"{self.config.name}: restarted")
            self.failure = ""
            return
        if self.failure and now >= self._reported + HEARTBEAT_S:
            self._reported = now
            self.channel.fail(self.failure)
        if not self._opening and now >= self._give_up_at:
            self.stop()
        elif not self._opening and now >= self._retry_at and not self.busy:
            self._open()

    def _fail(self, error: Exception, now: float) -> None:
        cause = str(error) or type(error).__name__
        if cause != self.failure:
            self._say(f"{self.config.name}: failed: {cause}")
        if self._bed and now - self._started > HEALTHY_S:
            self._retry_s = FIRST_RETRY_S
        self.failure, self._reported = cause, now
        self.channel.fail(cause)
        self._close()
        self._retry_at = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _open(self) -> None:
        channel = Channel([self._publisher], self.config.name)

        def make() -> Bed:
            source = self.config.make_source()
            source.claim = self._claim
            return Bed(self.config, source, channel, self._wake)

        self._opening, self._thread = loop.opening(make, self.config.name)

    def _close(self) -> None:
        if self._bed:
            self._thread = threading.Thread(target=self._bed.close, name=self.config.name, daemon=True)
            self._thread.start()
        self._bed = None
