"""The dashboard in a process of its own, so that no browser can slow the engine."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from streamfecg.dashboard.settings import Settings
from streamfecg.errors import InputError

_POLL_S = 0.002
_MINDING_S = 1.0
_STOP_S = 8.0  # it ends sooner, unless it has still to catch up with the engine or to wait for its disk

logger = logging.getLogger(__name__)


class DashboardProcess:
    """It ends when its standard input closes: at `stop`, or when this process dies in any way.

    If it crashes or is killed it is started again on the same port, where the open pages find it.
    """

    def __init__(self, settings: Settings) -> None:
        self._process, self.url = _start(settings)
        self._settings = dataclasses.replace(settings, port=urlsplit(self.url).port)
        self._stopping = threading.Event()
        self._minder = threading.Thread(target=self._mind, name="dashboard", daemon=True)
        self._minder.start()

    def stop(self, meanwhile: Callable[[], object]) -> None:
        """Lets it finish its record of the run. The engine has to go on answering `meanwhile`."""
        self._stopping.set()
        self._minder.join(_STOP_S)
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # it may be gone
            os.write(self._process.stdin.fileno(), b"\n")  # a parent that dies sends nothing
        _stop(self._process, meanwhile)

    def _mind(self) -> None:
        while not self._stopping.wait(_MINDING_S):
            if self._process.poll():
                logger.warning("Warning: the dashboard has died, and is started again")
                _stop(self._process)
                try:
                    self._process, _ = _start(self._settings)
                except (InputError, OSError) as error:
                    logger.warning("Warning: there is no dashboard any more: %s", error)
                    return


def start_dashboard(settings: Settings) -> DashboardProcess:
    """Returns once the page can be opened.

    Its subscription is then on its way: a caller that must lose nothing waits for `Publisher.has_subscriber`.
    """
    return DashboardProcess(settings)


def _start(settings: Settings) -> tuple[subprocess.Popen[bytes], str]:
    process = subprocess.Popen(
        [*child_command(__name__), json.dumps(dataclasses.asdict(settings))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=child_environment(),
        start_new_session=True,  # Ctrl-C is for the engine, whose last messages the page should still get
    )
    try:
        assert process.stdout is not None
        with process.stdout:
            answer = json.loads(process.stdout.readline() or "{}")
        if "error" in answer:
            raise InputError(answer["error"])
        if "url" not in answer:
            raise OSError("the dashboard did not start")
    except BaseException:
        _stop(process)
        raise
    return process, answer["url"]


def child_command(module: str) -> list[str]:
    return [sys.executable, "-P", "-m", module]


def child_environment() -> dict[str, str]:
    """With `child_command`, a child imports just what this process would."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}


def _stop(process: subprocess.Popen[bytes], meanwhile: Callable[[], object] = lambda: None) -> None:
    assert process.stdin is not None
    process.stdin.close()
    deadline = time.monotonic() + _STOP_S
    while process.poll() is None and time.monotonic() < deadline:
        meanwhile()
        time.sleep(_POLL_S)
    process.kill()
    process.wait()


def _child(settings: Settings) -> None:
    from streamfecg.dashboard.server import serve

    def answer(**fields: str) -> None:
        print(json.dumps(fields), flush=True)

    try:
        serve(settings, announce=lambda url: answer(url=url), until_stdin_closes=True)
    except InputError as error:
        answer(error=str(error))


if __name__ == "__main__":
    _child(Settings(**json.loads(sys.argv[1])))
