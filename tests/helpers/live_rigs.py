"""Engines, subscribers and a very light pipeline, for the tests of the wire and the live loop."""

import contextlib
import re
import subprocess
import sys
import time

STREAMFECG = [sys.executable, "-m", "streamfecg"]
ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S = 300  # the first run compiles the kernels

NODE = '''
import os
import time
from dataclasses import dataclass
from pathlib import Path

from streamfecg.events import Rate
from streamfecg.graph import CLOCK, EVENTS, Node


class Steady(Node):
    """Shows a rate whatever its input. It can be made to fail at 25 s, which a warm-up does not reach."""

    inputs = {"clock": CLOCK}
    outputs = {"rates": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        fault: str = ""

    def setup(self):
        self.ticks = 0

    def process(self, clock):
        marker = Path(__file__).with_name(f"{self.settings.fault}.done")
        if self.settings.fault and clock > 25 and not marker.exists():
            marker.touch()
            {"raise": lambda: 1 / 0, "crash": os.abort, "hang": lambda: time.sleep(600)}[self.settings.fault]()
        first, self.ticks = self.ticks, int(clock * 4) + 1
        return {"rates": [Rate(tick / 4, tick / 4, 140.0, 80.0, 1.0) for tick in range(first, self.ticks)]}
'''


def steady_pipeline(folder):
    (folder / "steady.py").write_text(NODE)
    path = folder / "steady.toml"
    path.write_text('[nodes.steady]\ntype = "steady.py:Steady"\n[waves]\nraw = "input.leads"\n')
    return path


@contextlib.contextmanager
def process(*command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([str(word) for word in command], **pipes | options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def engine(*arguments, publish=ANY_PORT, prefix=()):
    """A `run`, `demo` or `ward` process, with the `.endpoint` that it announces."""
    with process(*prefix, *STREAMFECG, *arguments, "--publish", publish) as child:
        child.endpoint = read_until(child, r"Publishing .*on (\S+)")[1]
        yield child


def read_until(child, pattern):
    lines = []
    for line in child.stdout:
        if match := re.search(pattern, line):
            return match
        lines.append(line)
    raise AssertionError(f"no line matches {pattern!r} in:\n{''.join(lines)}")


def receive_until(subscriber, last=None, **fields):
    """The messages up to the first that has these `fields` and satisfies `last`."""
    messages = []
    deadline = time.monotonic() + PATIENCE_S
    while True:
        assert time.monotonic() < deadline, messages[-5:]
        if message := subscriber.receive(0.1):
            messages.append(message)
            if matching([message], **fields) and (last is None or last(message)):
                return messages


def matching(messages, **fields):
    return [message for message in messages if all(message.get(key, ...) == fields[key] for key in fields)]
