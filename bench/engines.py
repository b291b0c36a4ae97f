"""What the live benchmarks share: an engine in another process, and its use of the machine. Linux only."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from streamfecg import Subscriber
from streamfecg.wire.endpoints import ANY_LOCAL_PORT
from streamfecg.wire.schema import Message

RESULT_KINDS = ("beat", "rate", "wave", "template", "event")  # the messages that follow from a block


@dataclass
class Engine:
    process: subprocess.Popen[str]
    endpoint: str

    def messages(self) -> Iterator[Message]:
        """Every message and report, until the engine has exited."""
        with Subscriber(self.endpoint) as subscriber:
            while (message := subscriber.receive(1.0)) or self.process.poll() is None:
                if message:
                    yield message
        if self.process.returncode:
            sys.exit(f"the engine exited with status {self.process.returncode}")

    def cpu_s(self) -> float:
        """Of all its processes, so far."""
        fields = (_read(pid, "stat").rpartition(")")[2].split() for pid in self._pids())
        return sum(int(field[11]) + int(field[12]) for field in fields if field) / os.sysconf("SC_CLK_TCK")

    def memory_mb(self, field: str = "VmRSS") -> float:
        """Resident now, or with "VmHWM" at the peak. Libraries that its processes share count in each."""
        found = (re.search(rf"{field}:\s+(\d+)", _read(pid, "status")) for pid in self._pids())
        return sum(int(match[1]) for match in found if match) * 1024 / 1e6

    def _pids(self) -> list[int]:
        pids = (int(path.name) for path in Path("/proc").glob("[0-9]*"))
        parent = [str(self.process.pid)]
        return [
            self.process.pid,
            *(pid for pid in pids if _read(pid, "stat").rpartition(")")[2].split()[1:2] == parent),
        ]


@contextlib.contextmanager
def engine(*arguments: object, environment: dict[str, str] | None = None) -> Iterator[Engine]:
    """Starts `streamfecg ARGUMENTS`, which waits for `messages` to be read."""
    command = [sys.executable, "-P", "-m", "streamfecg", *map(str, arguments), "--publish", ANY_LOCAL_PORT]
    command.append("--wait-for-subscriber")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout
        try:
            addresses = (re.search(r"tcp://\S+", line) for line in process.stdout)
            if not (announced := next(filter(None, addresses), None)):
                sys.exit(2)  # it has said why
            threading.Thread(target=process.stdout.read, daemon=True).start()
            yield Engine(process, announced[0])
        finally:
            process.terminate()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _read(pid: int, name: str) -> str:
    try:
        return Path(f"/proc/{pid}/{name}").read_text()
    except OSError:
        return ""
