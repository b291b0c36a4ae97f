"""Tells how far the compiling has come, when the kernels are not in the cache."""

from __future__ import annotations

import gc
import logging
from typing import Any

from numba.core import event

from streamfecg.kernels import at_first_compile
from streamfecg.kernels.cache import cache_folder, code_size

STEP_PERCENT = 10

dispatchers: list[Any] = []  # of the kernels that have been imported


class _Progress(event.Listener):
    def __init__(self) -> None:
        self._sizes: dict[Any, int] = {}
        self._told_percent = self._depth = 0
        self._collects = True

    def on_start(self, started: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._collects = gc.isenabled()
            gc.disable()  # the compiler makes millions of objects, and collecting them as it goes only slows it
            if started.data["dispatcher"] in dispatchers:
                self._tell()

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth and self._collects:
            gc.enable()

    def _tell(self) -> None:
        log = logging.getLogger("streamfecg")
        if not self._sizes:
            folder = cache_folder()
            kept = "later starts are quick" if folder else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            log.info("Compiling the kernels for this machine, which takes about half a minute; %s.", kept)
            for action in at_first_compile if folder else ():
                action()
        self._sizes |= {each: code_size(each) for each in dispatchers if each not in self._sizes}
        percent = 100 * sum(size for each, size in self._sizes.items() if each.overloads) // sum(self._sizes.values())
        if percent >= self._told_percent + STEP_PERCENT:
            self._told_percent = percent
            log.info("Compiling: %d %%", percent)


event.register("numba:compile", _Progress())
