"""Shows a bed in the terminal: a status line, and a lasting line for each alarm."""

from __future__ import annotations

import contextlib
import os
import queue
import shutil
import sys
import threading
import time
from typing import TYPE_CHECKING, Self

from streamfecg.events import Notice

if TYPE_CHECKING:
    from streamfecg.live.bed import Bed
    from streamfecg.wire.channel import AlarmKey

REDRAW_S = 0.25
LOG_S = 5.0  # in a file or a pipe, an unchanged state is repeated this often
_CLEAR = "\r\x1b[K"


class Terminal:
    """Writes from a thread of its own: a paused terminal or a full pipe loses lines, and never holds up a bed."""

    def __init__(self) -> None:
        self.interactive = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self._queue: queue.Queue[str | None] = queue.Queue(256)
        self._thread = threading.Thread(target=self._run, name="terminal", daemon=True)
        self._thread.start()

    def say(self, line: str) -> None:
        self._put(f"{_CLEAR if self.interactive else ''}{_printable(line)}\n")

    def redraw(self, line: str) -> None:
        self._put(_CLEAR + _printable(line)[: shutil.get_terminal_size().columns - 1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._put(None)
        self._thread.join(0.2)

    def _put(self, text: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait(text)

    def _run(self) -> None:
        while (text := self._queue.get()) is not None:
            # Not through sys.stdout: a thread stuck in its buffer would hang the interpreter's exit.
            with contextlib.suppress(OSError):
                os.write(sys.stdout.fileno(), text.encode(sys.stdout.encoding, "replace"))


class StatusLine:
    def __init__(self, terminal: Terminal, bed: Bed) -> None:
        self._terminal, self._bed = terminal, bed
        self._alarms: dict[AlarmKey, Notice] = {}
        self._uterus_said: set[str] = set()
        self._state = ""
        self._next_look = self._next_log = 0.0

    def update(self, last: bool = False) -> None:
        now = time.monotonic()
        if now < self._next_look and not last:
            return
        self._next_look = now + REDRAW_S
        self._announce_alarms()
        self._announce_uterus()
        rate, state = self._bed.rate, self._describe_state()
        fetal, maternal = (rate.fhr_bpm, rate.mhr_bpm) if rate else (None, None)
        fetuses = f"fetal {_bpm(fetal)}"
        if self._bed.monitor.fetuses == 2:
            fetuses = f"twin 1 {_bpm(fetal)}  twin 2 {_bpm(rate.fhr2_bpm if rate else None)}"
        line = f"{self._clock()}  {fetuses}  maternal {_bpm(maternal)}  {state}"
        if self._terminal.interactive and not last:
            self._terminal.redraw(line)
        elif last or state != self._state or now >= self._next_log:
            self._terminal.say(line)
            self._next_log = now + LOG_S
        self._state = state

    def _describe_state(self) -> str:
        channel, rate = self._bed.channel, self._bed.rate
        bad = [f"{lead} {status}" for lead, status in channel.leads.items() if status != "good"]
        leads = f"leads {len(channel.leads) - len(bad)}/{len(channel.leads)} good" if channel.leads else ""
        # What matters most comes first, because a narrow terminal cuts the line.
        alarms = sorted(channel.alarms.values(), key=lambda alarm: alarm.category != "patient")
        warnings = dict.fromkeys(f"!{_title(alarm, lead=False).upper()}" for alarm in alarms)
        tracking = "/".join(filter(None, (rate.state, rate.state2))) if rate else channel.tracking
        return "  ".join(filter(None, [tracking, *warnings, leads, ", ".join(bad)]))

    def _announce_alarms(self) -> None:
        active = self._bed.channel.alarms
        for key, alarm in active.items():
            if key not in self._alarms or self._alarms[key].text != alarm.text:
                self._terminal.say(f"{self._clock()}  {alarm.category} alarm: {alarm.text or _title(alarm)}")
        for key, alarm in self._alarms.items():
            if key not in active:
                withdrawn = ("wrong_sampling_rate", None, None) in active and alarm.category == "patient"
                self._terminal.say(f"{self._clock()}  {'withdrawn' if withdrawn else 'over'}: {_title(alarm)}")
        self._alarms = dict(active)

    def _announce_uterus(self) -> None:
        """Each reason is given once, because movement may hide the trace many times."""
        notice = self._bed.uterus
        if notice and notice.state not in self._uterus_said:
            self._uterus_said.add(notice.state)
            self._terminal.say(f"{self._clock()}  {notice.text}")

    def _clock(self) -> str:
        seconds = int(self._bed.channel.time_s)
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _bpm(rate: float | None) -> str:
    return "  ? bpm" if rate is None else f"{rate:3.0f} bpm"


def _title(alarm: Notice, lead: bool = True) -> str:
    twin = {"fetal": "twin 1", "fetal2": "twin 2"}.get(alarm.heart or "")
    return " ".join(filter(None, [twin, alarm.name.replace("_", " "), alarm.lead if lead else None]))


def _printable(text: str) -> str:
    """Names come from files and devices: none may steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
