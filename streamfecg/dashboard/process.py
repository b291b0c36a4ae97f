"""The dashboard in a process of its own, so that no browser can slow the engine."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from typing import Self

from streamfecg.errors import InputError

_STOP_S = 1.0


class DashboardProcess:
    """It ends when its standard input closes: at `stop`, or when this process dies in any way."""

    def __init__(self, process: subprocess.Popen[bytes], url: str) -> None:
        self.url = url
        self._process = process

    def stop(self) -> None:
        _stop(self._process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def start_dashboard(endpoint: str, port: int | None = None) -> DashboardProcess:
    """Serves the beds of an unencrypted `endpoint` on loopback, and returns once the page can be opened.

    Its subscription is then on its way: a caller that must lose nothing waits for `Publisher.has_subscriber`.
    Without `port` it takes the usual one, or any if that is taken.
    """
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, json.dumps([endpoint, port])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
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
    return DashboardProcess(process, answer["url"])


def _stop(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.stdin.close()
    try:
        process.wait(_STOP_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _child(endpoint: str, port: int | None) -> None:
    from streamfecg.dashboard.server import serve

    def answer(**fields: str) -> None:
        print(json.dumps(fields), flush=True)

    try:
        serve([endpoint], port=port, announce=lambda url: answer(url=url), until_stdin_closes=True)
    except InputError as error:
        answer(error=str(error))


if __name__ == "__main__":
    _child(*json.loads(sys.argv[1]))
