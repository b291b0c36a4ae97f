"""One bed, live: blocks from its source go through its Monitor to the wire and the recorder."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from streamfecg import __version__
from streamfecg.events import Notice, Rate
from streamfecg.graph import Array, Event
from streamfecg.live.config import BedConfig
from streamfecg.live.feeds import Delivery, DeviceFeed, ReplayFeed
from streamfecg.live.placement import Placement
from streamfecg.live.traces import Traces
from streamfecg.live.wrong_clock import ClockGuard, unchecked
from streamfecg.sources.base import Source
from streamfecg.sources.replay import Replay
from streamfecg.wire.channel import Channel

if TYPE_CHECKING:
    from streamfecg.pipelines.monitor import Monitor
    from streamfecg.recording.recorder import Recorder

HEARTBEAT_S = 1.0
DRAIN_S = 0.4  # how long stopping may work on what is still queued
REPLAY_BACKLOG_BYTES = 2_000_000  # a replay runs no further ahead of its recording
DISK_POLL_S = 0.005


class Bed:
    """Opens `source`. The loop then calls `start` once, `step` whenever it wakes, `finish` and `close`.

    Only the constructor may wait, and it leaves the channel alone, so it can run in another thread.
    """

    def __init__(self, config: BedConfig, source: Source, channel: Channel, wake: Callable[[], None]) -> None:
        self.config, self.source, self.channel = config, source, channel
        self.rate: Rate | None = None  # the latest
        self.uterus: Notice | None = None  # whether the uterine trace is known, and why not
        self.recorder: Recorder | None = None
        self.ended = False
        source.open()
        self._feed = ReplayFeed(source) if isinstance(source, Replay) else DeviceFeed(source, wake, time.monotonic())
        try:
            self.monitor = config.make_monitor(source)
            self._traces = Traces(self.monitor, config.wave_batch_s)
            self._placement = Placement(self.monitor)
            if config.record:
                self.recorder = _recorder(config.record, config.name, source, self.monitor)
        except BaseException:
            self._feed.stop()
            raise
        self._samples_left = None if config.duration is None else round(config.duration * source.fs)
        self._source_lost = False
        self._clock = ClockGuard()
        self._rate_known = source.rate_known
        self._blank_until_s = -math.inf  # the graph may hold a rate through a gap for longer than is safe here
        self._reported = self._next_report = 0.0
        self._busy_s = self._queue_s = 0.0

    def start(self) -> None:
        source = self.source
        self.channel.acquired_ns = time.time_ns()
        self.channel.describe(
            {
                "fs": source.fs,
                "channels": source.channels,
                "reference": source.reference,
                "toco": source.toco,
                "ctg": source.ctg,
                **({"fetuses": 2} if self.monitor.fetuses == 2 else {}),
                "source": source.description,
                "pipeline": self.monitor.pipeline.name,
                "waves": list(self.monitor.pipeline.waves),
                "limits": _alarm_limits(self.monitor),
                "speed": source.speed if isinstance(source, Replay) else None,
                "started_ns": self.channel.acquired_ns,
                "version": __version__,
            }
        )
        self._reported = time.monotonic()
        self._report(self._reported)

    def step(self) -> float:
        """Handles at most one block. Returns when, on the monotonic clock, it next has work that it knows of."""
        now = time.monotonic()
        feed = self._feed
        if self._waits_for_disk():
            if now >= self._next_report:
                self._report(now)
            return now + DISK_POLL_S
        delivery = None if self._input_over else feed.take(now)
        if feed.silent != self._source_lost:
            self._source_lost, self._blank_until_s = feed.silent, math.inf
            self._alarm("source_lost", self._silence_text() if feed.silent else None)
            self._next_report = now
        if delivery:
            self._deliver(delivery, now)
        if now >= self._next_report:
            self._report(now)
        self.ended = self._input_over and not self._waits_for_disk()
        return min(feed.due, self._next_report)

    def finish(self) -> None:
        """Stops the source, and publishes and records what was held back. Call `close` afterwards."""
        self._feed.stop(wait=False)
        deadline = time.monotonic() + DRAIN_S
        for block in self._feed.remainder():
            if self._samples_left == 0 or time.monotonic() > deadline:
                break
            self._process(block)
        self._emit(self._no_samples(), self._clock.passed(self.monitor.flush()))
        self._traces.publish(self.channel)
        self._report(time.monotonic(), "ended")

    def close(self) -> None:
        """Releases the device and the recording. It may wait for them, and leaves the channel alone."""
        self._feed.stop(wait=False)
        if self.recorder:
            self.recorder.close()
        self._feed.stop()

    @property
    def _input_over(self) -> bool:
        return self._feed.ended or self._samples_left == 0

    def _waits_for_disk(self) -> bool:
        """A replay can wait, so its recording need have no gap, nor lose its end. A device cannot."""
        if self.recorder is None or self.source.realtime:
            return False
        return self.recorder.backlog_bytes > (0 if self._input_over else REPLAY_BACKLOG_BYTES)

    def _deliver(self, delivery: Delivery, now: float) -> None:
        self.channel.acquired_ns = time.time_ns() - int((time.monotonic() - delivery.newest) * 1e9)
        self._process(delivery.block)
        self._queue_s = max(self._queue_s, now - delivery.oldest)
        self._busy_s += time.monotonic() - now

    def _process(self, block: Array) -> None:
        if self._samples_left is not None:
            block = block[: self._samples_left]
            self._samples_left -= len(block)
        if self.recorder:
            block = self.recorder.quantize(block)  # the engine sees just what a replay of the recording will
        if self._blank_until_s == math.inf and not self._source_lost:  # the rest of the gap comes first
            present = np.flatnonzero(np.isfinite(block).any(axis=1))
            if len(present):
                self._blank_until_s = self.monitor.time_s + present[0] / self.monitor.fs
        self._check_clock()
        events = self._clock.passed(self.monitor.push(np.full_like(block, np.nan) if self._clock.wrong else block))
        self.channel.time_s = self.monitor.time_s
        self._emit(block, events)
        if self.monitor.graph.samples >= self._traces.due:
            self._traces.publish(self.channel)

    def _check_clock(self) -> None:
        """The samples of a wrong clock are still recorded: with their true rate they can be analysed later."""
        self._rate_known = self.source.rate_known  # first: the device's thread sets it after the error
        error, now_s = self.source.rate_error, self.monitor.time_s
        if bool(error) != self._clock.wrong:
            self._alarm("wrong_sampling_rate", error)
            self._emit(self._no_samples(), self._clock.change(bool(error), now_s))
            if self.recorder:
                self.recorder.note_rate(error)
            if not error:  # the rates that are still to come from before now
                self._blank_until_s = max(self._blank_until_s, now_s)

    def _emit(self, block: Array, events: list[Event]) -> None:
        for index, event in enumerate(events):
            if isinstance(event, Rate):
                if event.time_s < self._blank_until_s or self._clock.wrong:
                    event = events[index] = self.channel.blank_rate(event.time_s, event.emitted_s)
                elif not self._rate_known:
                    event = events[index] = unchecked(event)
                self.rate = event
            elif isinstance(event, Notice) and (event.category, event.name) == ("state", "uterus"):
                self.uterus = event
        if events:
            self.channel.publish(events)
            self._placement.add(events)
        if self.recorder:
            self.recorder.write(block, events)

    def _alarm(self, name: str, text: str | None) -> None:
        """Keeps a technical alarm active while there is a `text`."""
        active = self.channel.alarms.get((name, None, None))
        now_s = self.monitor.time_s
        if text and not active:
            self._emit(self._no_samples(), [Notice(now_s, now_s, "technical", name, "start", text=text)])
        elif text and active and text != active.text:
            self.channel.alarms[name, None, None] = replace(active, text=text)  # the cause is often known only later
        elif active and not text:
            ended = Notice(now_s, now_s, "technical", name, "end", duration_s=now_s - active.time_s)
            self._emit(self._no_samples(), [ended])

    def _report(self, now: float, state: str | None = None) -> None:
        if self.recorder:
            self._alarm("recording_failed", self.recorder.error)
        self._check_clock()
        if self._source_lost:
            self._alarm("source_lost", self._silence_text())
        health = {
            "state": state or ("source_lost" if self._source_lost else "running"),
            "load": min(1.0, self._busy_s / max(now - self._reported, 1e-9)),
            "queue_ms": self._queue_s * 1000,
            **asdict(self._feed.losses),
            "placement": self._placement.read(),
        }
        self.channel.heartbeat(health)
        self._reported, self._next_report = now, now + HEARTBEAT_S
        self._busy_s = self._queue_s = 0.0

    def _silence_text(self) -> str:
        return f"Source lost: {self._feed.failure or 'the device sends no data'}"

    def _no_samples(self) -> Array:
        return np.empty((0, len(self.monitor.channels)))


def _alarm_limits(monitor: Monitor) -> dict[str, float] | None:
    pipeline = monitor.pipeline
    name = next((name for name, table in pipeline.nodes.items() if table["type"] == "alarms"), None)
    return None if name is None else asdict(pipeline.single_wirings()[name].node.settings)


def _recorder(folder: str, bed: str, source: Source, monitor: Monitor) -> Recorder:
    from streamfecg.recording.recorder import Recorder

    return Recorder(
        folder, source.fs, source.channels, source.reference, monitor.pipeline, bed, source.toco, source.ctg
    )
