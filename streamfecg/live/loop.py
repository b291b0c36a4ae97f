"""The loop around one bed, and the means to wake and to stop it."""

from __future__ import annotations

import contextlib
import gc
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from streamfecg.wire.publisher import Publisher

if TYPE_CHECKING:
    from streamfecg.live.bed import Bed

POLL_S = 0.1  # the longest sleep, so that a new subscriber is greeted at once
_SUBSCRIBING_S = 0.1  # a subscriber's topics arrive one by one
_OPENING_GRACE_S = 0.1  # a bed that opens this soon after a stop is still closed in order


class Control:
    """`wake` and `stop` are safe in any thread and in a signal handler."""

    def __init__(self) -> None:
        self.stopping = False
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()

    def wake(self) -> None:
        if self._bell.empty():
            self._bell.put(None)

    def stop(self) -> None:
        self.stopping = True
        self.wake()

    def sleep_until(self, due: float) -> None:
        """Returns at `due` on the monotonic clock, after POLL_S, or when woken, whichever is first."""
        wait_s = due - time.monotonic()
        if wait_s > 0:
            try:  # noqa: SIM105 - once a block, where contextlib.suppress would be felt
                self._bell.get(timeout=min(wait_s, POLL_S))
            except queue.Empty:
                pass

    def on_signals(self) -> contextlib.AbstractContextManager[None]:
        """Meanwhile SIGINT and SIGTERM ask for an orderly stop."""
        return _handling_signals(lambda *_: self.stop())


def dying_on_signals() -> contextlib.AbstractContextManager[None]:
    """Meanwhile SIGINT and SIGTERM end the process at once, even inside compiled code."""
    return _handling_signals(signal.SIG_DFL)


@contextlib.contextmanager
def _handling_signals(handler: Any) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def wait_for_subscriber(publisher: Publisher, control: Control, timeout_s: float = float("inf")) -> None:
    deadline = time.monotonic() + timeout_s
    while not control.stopping and time.monotonic() < deadline:
        publisher.new_subscriptions()
        if publisher.has_subscriber:
            time.sleep(_SUBSCRIBING_S)
            publisher.new_subscriptions()
            if publisher.has_subscriber:
                return
        control.sleep_until(deadline)


def opening(make: Callable[[], Bed], name: str) -> tuple[Future[Bed], threading.Thread]:
    """Makes a bed in a thread that cannot hold up the exit: a device may take seconds not to answer."""
    future: Future[Bed] = Future()

    def work() -> None:
        try:
            future.set_result(make())
        except Exception as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    return future, thread


def open_bed(make: Callable[[], Bed], control: Control) -> Bed | None:
    """The bed, or None if `control` stops first."""
    future, thread = opening(make, "opening")
    while thread.is_alive() and not control.stopping:
        thread.join(POLL_S)
    thread.join(_OPENING_GRACE_S)
    return future.result() if future.done() else None


def serve(bed: Bed, publishers: Sequence[Publisher], control: Control, watch: Callable[[], None] | None = None) -> None:
    """Runs a bed until its input ends or `control` stops, then closes it. `watch` is called now and then."""
    gc.freeze()  # a full collection of numba's objects would stall a block for a tenth of a second
    try:
        for publisher in publishers:
            publisher.new_subscriptions()
        bed.start()
        while not (control.stopping or bed.ended):
            due = bed.step()
            for publisher in publishers:
                if prefixes := publisher.new_subscriptions():
                    bed.channel.greet(prefixes)
                due = min(due, publisher.due)
            if watch:
                watch()
            control.sleep_until(due)
        bed.finish()
    except Exception as error:
        bed.channel.fail(str(error) or type(error).__name__)
        raise
    finally:
        bed.close()
