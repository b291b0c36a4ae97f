"""For the commands that analyse a recording: showing how far it is, and stopping it in order."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

LOG_EVERY_S = 5.0  # between lines of progress, where there is no terminal


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Lets SIGTERM, like Ctrl-C, stop the workers and remove unfinished results."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class Progress:
    """One line that updates itself on a terminal; elsewhere, a line now and then.

    Not tqdm: it redraws with carriage returns in a log file too, or else is switched off there.
    """

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._interval_s = 0.2 if self._terminal else LOG_EVERY_S
        self._started = self._shown = time.monotonic()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def show(self, share: float) -> None:
        now = time.monotonic()
        if now - self._shown >= self._interval_s:
            self._shown = now
            line = f"analysing: {100 * share:3.0f} % after {now - self._started:.0f} s"
            print(line, end="\r" if self._terminal else "\n", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._terminal:
            print(" " * 40, end="\r", file=sys.stderr, flush=True)
