"""What goes wrong at a bedside, through the real loop and real sockets."""

import contextlib
import os
import pty
import resource
import signal
import threading
import time

import numpy as np
import pytest
from device_rigs import port_that_sends
from live_rigs import ANY_PORT, engine, matching, receive_until, steady_pipeline

from streamfecg import Beat, InputError, Monitor, Subscriber
from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.formats.leads import open_leads
from streamfecg.live import acquisition, loop
from streamfecg.live.bed import Bed
from streamfecg.live.config import BedConfig
from streamfecg.live.feeds import DeviceFeed
from streamfecg.live.warm_up import warm_up
from streamfecg.recording import recorder
from streamfecg.sources.base import Source, SourceLostError
from streamfecg.sources.devices import sleep
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource
from streamfecg.sources.simulator import simulate
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher

FS = 500


class Device(Source):
    """Plays `uv` by the clock, whether anyone listens or not. `jump` moves it on, to keep tests short."""

    fs = FS

    def __init__(self, uv):
        super().__init__()
        self.uv, self.channels = uv, tuple(f"ch{k}" for k in range(uv.shape[1]))
        self.fault = None  # "silent" or "unplugged"
        self.opened = self.sent = 0
        self.origin = None

    def jump(self, seconds):
        self.origin -= seconds

    def open(self):
        if self.fault == "unplugged":
            raise InputError("no such device")
        self.origin = self.origin or time.monotonic()
        self.opened += 1
        self.sent = self.position() if self.opened > 1 else 0

    def position(self):
        return int((time.monotonic() - self.origin) * FS)

    def read(self, timeout_s):
        time.sleep(0.01)
        if self.fault == "unplugged":
            raise SourceLostError("it has gone")
        if self.sent >= len(self.uv):
            return None
        start, self.sent = self.sent, self.position()
        return self.uv[:0] if self.fault else self.uv[start : self.sent]

    def close(self):
        pass


@contextlib.contextmanager
def live(device, **options):
    """Runs a bed in a thread, and yields its subscriber."""
    config, control = BedConfig("device", **options), loop.Control()
    warm_up(config)
    with Publisher(ANY_PORT) as publisher, Subscriber(publisher.endpoint) as feed:
        loop.wait_for_subscriber(publisher, control)
        feed.bed = Bed(config, device, Channel([publisher], "a"), control.wake)
        thread = threading.Thread(target=loop.serve, args=(feed.bed, [publisher], control))
        thread.start()
        try:
            yield feed
        finally:
            control.stop()
            thread.join()


def test_an_unplugged_device_is_tracked_again_at_true_time_and_its_recording_replays_alike(tmp_path):
    truth = simulate(60, fs=FS, episodes=[])
    device = Device(truth.uv)
    with live(device, record=str(tmp_path), duration=50) as feed:
        device.jump(20)
        messages = receive_until(feed, lambda rate: rate["time_s"] > 20.5, kind="rate")
        assert messages[-1]["fhr_bpm"]
        device.fault = "unplugged"
        messages += receive_until(feed, lambda rate: rate["fhr_bpm"] is None, kind="rate")
        messages += receive_until(feed, lambda status: "no such device" in str(status["alarms"]), kind="status")
        messages += receive_until(feed, lambda status: status["lost_samples"] > 3 * FS, kind="status")
        device.fault = None
        messages += receive_until(feed, name="source_lost", state="end")
        back_s = device.position() / FS
        for _ in range(2):
            device.jump(15)
            messages += receive_until(feed, lambda m: m["time_s"] > min(49, device.position() / FS - 1), kind="rate")
        messages += receive_until(feed, kind="status", state="ended")
    assert matching(messages, category="technical", name="source_lost", state="start")
    assert not matching(messages, name="lead_off")
    assert any(rate["fhr_bpm"] for rate in matching(messages, kind="rate") if 0 < rate["time_s"] - back_s < 9)
    beats_s = np.array([beat["time_s"] for beat in matching(messages, kind="beat", heart="fetal")])
    later = beats_s[beats_s > back_s]
    assert len(later) > 30 and np.median(np.abs(later[:, None] - truth.fetal_s).min(axis=1)) < 0.05

    recorded = np.concatenate(list(open_leads(feed.bed.recorder.path).blocks(10_000)))
    assert len(recorded) == 50 * FS and np.isnan(recorded[:, 0]).sum() == messages[-1]["lost_samples"] > FS / 2
    monitor = Monitor(FS, 4)
    replayed = [
        e.time_s for e in monitor.push(recorded) + monitor.flush() if isinstance(e, Beat) and e.heart == "fetal"
    ]
    assert replayed == pytest.approx(beats_s, abs=1e-9)


def test_a_silent_device_blanks_the_rates_and_is_opened_again(tmp_path, monkeypatch):
    monkeypatch.setattr(acquisition, "REOPEN_AFTER_S", 1.5)
    device = Device(np.zeros((600 * FS, 1)))
    with live(device, pipeline=str(steady_pipeline(tmp_path))) as feed:  # which would show a rate for ever
        receive_until(feed, kind="rate", fhr_bpm=140)
        device.fault = "silent"
        alarm = receive_until(feed, category="technical", name="source_lost", state="start")[-1]
        during = receive_until(feed, lambda _: device.opened > 1, kind="rate")
        device.fault = None
        during += receive_until(feed, name="source_lost", state="end")
        shown = receive_until(feed, kind="rate", fhr_bpm=140)[-1]
        gap_s = receive_until(feed, kind="status")[-1]["lost_samples"] / FS
    assert shown["time_s"] >= alarm["time_s"] + gap_s - 1e-9
    rates = matching(during, kind="rate")
    assert {(rate["fhr_bpm"], rate["mhr_bpm"], rate["state"]) for rate in rates} == {(None, None, "lost")}
    assert rates[0]["time_s"] <= alarm["time_s"] + 0.25
    assert matching(during, kind="status", state="source_lost")[0]["alarms"][0]["name"] == "source_lost"


def test_a_stalled_engine_blocks_no_acquisition_and_the_overrun_is_a_counted_gap(monkeypatch):
    monkeypatch.setattr(acquisition, "RING_S", 0.2)
    device = Device(np.arange(FS, dtype=float)[:, None])
    device.open()
    device.losses.corrupt_bytes = 7
    feed = DeviceFeed(device, lambda: None, time.monotonic())
    while device.sent < len(device.uv):  # nothing is taken meanwhile
        time.sleep(0.02)
    blocks = []
    while not feed.ended:
        if delivery := feed.take(time.monotonic()):
            blocks.append(delivery.block)
    feed.stop()
    rows = np.concatenate(blocks)[:, 0]
    assert np.array_equal(rows[np.isfinite(rows)], np.flatnonzero(np.isfinite(rows))) and rows[-1] == FS - 1
    assert (feed.losses.lost_samples, feed.losses.overruns, feed.losses.corrupt_bytes) == (np.isnan(rows).sum(), 1, 7)


def test_a_silent_device_is_looked_at_although_it_wakes_nobody():
    device = Device(np.zeros((600 * FS, 1)))
    device.open()
    device.fault = "silent"
    feed = DeviceFeed(device, lambda: None, 0.0)
    while not feed.silent:  # as a ward does, which calls a bed only when it is due
        feed.take(now := feed.due)
    feed.stop()
    assert 1 < now < 1.5


def test_a_device_that_comes_back_different_is_refused(tmp_path):
    device = Device(np.zeros((600 * FS, 1)))
    with live(device, pipeline=str(steady_pipeline(tmp_path))) as feed:
        device.fault = "unplugged"
        receive_until(feed, name="source_lost")
        device.fs, device.fault = 2 * FS, None
        receive_until(feed, lambda status: "another rate" in str(status["alarms"]), state="source_lost")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_and_exits(tmp_path, number):
    options = ["--pipeline", steady_pipeline(tmp_path), "--record", tmp_path / "out"]
    with engine("run", "sim", *options) as run, Subscriber(run.endpoint) as feed:
        receive_until(feed, kind="wave")
        run.send_signal(number)
        last = receive_until(feed, kind="status", state="ended")[-1]
        assert run.wait(60) == 0 and "Traceback" not in run.stdout.read()
    assert open_leads(next((tmp_path / "out").glob("*.hea"))).samples == round(last["time_s"] * 1000)


def test_a_signal_does_not_wait_for_a_device_that_never_answers(tmp_path):
    board, port = pty.openpty()
    with (
        open(board, "rb", buffering=0) as commands,
        open(port, "rb"),
        engine("run", f"cyton:{os.ttyname(port)}", "--pipeline", steady_pipeline(tmp_path)) as run,
    ):
        commands.read(1)  # it is being opened
        run.terminate()
        assert (run.wait(60), run.stdout.read()) == (0, "")  # waiting it out ends in "no Cyton answers"


def test_a_wrong_fs_on_a_serial_line_is_an_alarm_and_never_a_rate(tmp_path):
    with (
        port_that_sends(b"1,2\n" * 10) as port,
        live(BedConfig(f"serial:{port}", fs=FS).make_source(), pipeline=str(steady_pipeline(tmp_path))) as feed,
    ):
        messages = receive_until(feed, category="technical", name="wrong_sampling_rate", state="start")
        assert f"not {FS}. Correct --fs" in messages[-1]["text"]
        messages += receive_until(feed, kind="rate")
    assert {(rate["fhr_bpm"], rate["mhr_bpm"]) for rate in matching(messages, kind="rate")} == {(None, None)}


class Counting(DeviceSource):
    """Each sample is its own index. It runs on while the computer sleeps, and then delivers what it has kept."""

    fs = FS

    def __init__(self):
        super().__init__("board", DeviceOptions())
        self.origin, self.opened = time.monotonic(), 0
        self.asleep_s = self.falls_asleep_s = 0.0

    def position(self):
        return int((time.monotonic() + self.asleep_s - self.origin) * FS)

    def _connect(self):
        self._choose("board", ["ch1"])
        self.sent = self.position() if self.opened else 0
        self.opened += 1

    def _receive(self):
        time.sleep(0.01)
        self.asleep_s = self.falls_asleep_s
        start, self.sent = self.sent, self.position()
        return Batch(np.arange(start, self.sent, dtype=float)[:, None], time.monotonic())

    def close(self):
        pass


@pytest.mark.parametrize("slept_s", [0.8, 100])
def test_time_that_the_computer_slept_is_a_gap_and_a_step_of_the_wall_clock_is_none(monkeypatch, slept_s):
    device = Counting()
    monkeypatch.setattr(acquisition, "RETRY_S", 0.01)
    monkeypatch.setattr(sleep, "slept_s", lambda usual=sleep.slept_s: usual() + device.asleep_s)
    device.open()
    feed, blocks, alarms = DeviceFeed(device, lambda: None, time.monotonic()), [], []

    def take_until(time_s):
        while not (blocks and blocks[-1][-1] > time_s * FS):
            if delivery := feed.take(time.monotonic()):
                blocks.append(delivery.block[:, 0])
                alarms.append(feed.silent)
            else:
                time.sleep(0.005)

    take_until(0.1)
    monkeypatch.setattr(time, "time", lambda usual=time.time: usual() + 3600)
    take_until(1.1)
    assert (device.opened, feed.losses.lost_samples) == (1, 0)
    device.falls_asleep_s = slept_s
    take_until(device.sent / FS + slept_s + 0.2)
    feed.stop()
    rows = np.concatenate(blocks)
    present = np.flatnonzero(np.isfinite(rows))
    assert device.opened == 2 and np.abs(rows[present] - present).max() < 0.1 * FS
    assert feed.losses.lost_samples >= (slept_s - 0.1) * FS and not device.rate_error
    assert sum(len(block) for alarm, block in zip(alarms, blocks, strict=True) if alarm) >= (slept_s - 5) * FS


def test_a_replay_waits_for_a_slow_disk_and_its_recording_is_whole(tmp_path, monkeypatch):
    write = WfdbWriter.write
    monkeypatch.setattr(WfdbWriter, "write", lambda *arguments: time.sleep(0.2) or write(*arguments))
    monkeypatch.setattr(recorder, "MAX_QUEUED_BYTES", 400_000)
    monkeypatch.setattr("streamfecg.live.bed.REPLAY_BACKLOG_BYTES", 200_000)
    options = {"pipeline": str(steady_pipeline(tmp_path)), "record": str(tmp_path / "out"), "duration": 40}
    with live(BedConfig("sim", speed=1e6).make_source(), **options) as feed:
        receive_until(feed, kind="status", state="ended")
    recorded = np.concatenate(list(open_leads(feed.bed.recorder.path).blocks(10_000)))
    assert len(recorded) == 40_000 and np.isfinite(recorded).all()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit to stand in for a full disk")
def test_a_full_disk_is_an_alarm_and_monitoring_goes_on(tmp_path):
    options = ["--pipeline", steady_pipeline(tmp_path), "--record", tmp_path / "out", "--speed", "5"]
    with engine("run", "sim", *options) as run, Subscriber(run.endpoint) as feed:
        receive_until(feed, kind="wave")
        resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
        receive_until(feed, category="technical", name="recording_failed", state="start")
        receive_until(feed, kind="rate", fhr_bpm=140)
        resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
        receive_until(feed, name="recording_failed", state="end")
