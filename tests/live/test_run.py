"""Replay, and the commands run, demo and listen."""

import csv
import json
import os
import pty
import re
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from live_rigs import STREAMFECG, engine, matching, process, read_until, receive_until, steady_pipeline

from streamfecg import Subscriber
from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.cli import main
from streamfecg.cli.demo import HEAD_START_S
from streamfecg.sources import replay
from streamfecg.sources.simulator import Simulator, simulate


class Clock:
    """Every sleep overshoots."""

    now = 100.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 0.003


@pytest.mark.parametrize(("speed", "block", "head_start_s"), [(1, None, 0), (0.5, 7, 0), (20, None, 3.3)])
def test_replay_is_paced_without_drift_and_loses_nothing(monkeypatch, speed, block, head_start_s):
    monkeypatch.setattr(replay, "time", clock := Clock())
    source = replay.SimulatorReplay(Simulator(), speed, block)
    source.head_start_s = head_start_s
    source.open()
    blocks, samples = [], 0
    while samples < 20_000:
        blocks.append(source.read(0.01))
        samples += len(blocks[-1])
        if len(blocks[-1]):
            assert -1e-9 <= clock.now - 100 - max(0, samples / 1000 - head_start_s) / speed < 0.0061
    clock.now += 1000  # a reader that was held up
    blocks.append(source.read(0))
    assert len(blocks[-1])
    assert np.array_equal(np.concatenate(blocks), Simulator().read(samples + len(blocks[-1])))


def test_run_and_listen_give_the_beats_of_analyze(tmp_path):
    signal = simulate(40, seed=3)
    signal.uv[15_000:16_000] = np.nan
    writer = WfdbWriter(tmp_path / "one", signal.fs, signal.channels)
    writer.write(signal.uv)
    writer.close()
    assert main(["analyze", str(writer.header_path), "--out", str(tmp_path), "--no-report"]) == 0
    with (tmp_path / "one" / "beats.csv").open() as file:
        analyzed = list(csv.DictReader(file))
    with (
        engine("run", writer.header_path, "--speed", "1e6", "--block", "33", "--wait-for-subscriber") as run,
        process(*STREAMFECG, "listen", run.endpoint, "--until-end", stderr=None) as listen,
    ):
        messages = [json.loads(line) for line in listen.stdout]
        assert listen.wait(60) == run.wait(60) == 0
        assert re.search(r"0:00:40 +fetal 1\d\d bpm +maternal +\d+ bpm +tracking.*leads 4/4 good", run.stdout.read())
    beats = matching(messages, kind="beat")
    assert len(beats) > 100 and [beat["heart"] for beat in beats] == [row["heart"] for row in analyzed]
    for field in ("time_s", "emitted_s"):
        assert [beat[field] for beat in beats] == pytest.approx([float(row[field]) for row in analyzed], abs=1e-6)
    assert messages[0]["kind"] == "meta" and messages[-1]["state"] == "ended"
    for kind in ("rate", "wave", "beat"):
        assert [message["seq"] for message in matching(messages, kind=kind)] == list(
            range(len(matching(messages, kind=kind)))
        )
    for name in messages[0]["waves"]:
        waves = matching(messages, kind="wave", name=name)
        ends_s = [wave["time_s"] + len(wave["uv"]) / wave["fs"] for wave in waves]
        assert [wave["time_s"] for wave in waves] == pytest.approx([0, *ends_s[:-1]])
        assert 200 < len(waves) <= 401 and ends_s[-1] > 35


def test_the_examples_of_the_protocol_page():
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
    plain, with_subscriber = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(plain.splitlines()) <= 10 and "streamfecg" not in plain
    with engine("run", "sim", "--speed", "20") as run:
        for example, line in [(plain, r"^bed1 [\d.]+ 1\d\d\.\d+ \d+\.\d+$"), (with_subscriber, r"^bed1 fetal [\d.]+$")]:
            with process(sys.executable, "-c", example.replace("tcp://127.0.0.1:5556", run.endpoint)) as reader:
                assert read_until(reader, line)


def test_demo_serves_the_page_and_fills_the_strip_before_real_time(tmp_path):
    with engine("demo", "--port", "0", "--pipeline", steady_pipeline(tmp_path), "--wait-for-subscriber") as demo:
        url = read_until(demo, r"Dashboard: (\S+)")[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert b"<html" in page.read()
        with Subscriber(demo.endpoint, kinds=["rate"]) as feed:  # the dashboard did not count as the subscriber
            rates = matching(receive_until(feed, kind="rate", time_s=HEAD_START_S + 1.0), kind="rate")
        assert [rate["time_s"] for rate in rates] == [tick / 4 for tick in range(4 * round(HEAD_START_S) + 5)]
        assert rates[-1]["acquired_ns"] - rates[-4]["acquired_ns"] > 0.7e9
        demo.terminate()
        assert demo.wait(60) == 0


def test_demo_with_a_duration_runs_in_real_time_with_a_status_line(tmp_path):
    options = ["--duration", "1", "--publish", "tcp://127.0.0.1:*", "--bed", "a\x1b[31mb", "--no-dashboard"]
    screen, terminal = pty.openpty()
    try:
        command = [*STREAMFECG, "demo", *options, "--pipeline", steady_pipeline(tmp_path)]
        began = time.monotonic()
        with process(*command, stdout=terminal, env={**os.environ, "TERM": "xterm"}) as demo:
            assert demo.wait(300) == 0 and time.monotonic() - began > 1
        shown = os.read(screen, 10_000).decode()
    finally:
        os.close(screen)
        os.close(terminal)
    assert "\r\x1b[K0:00:00  fetal" in shown and "\x1b[31m" not in shown
    assert shown.endswith("0:00:01  fetal 140 bpm  maternal  80 bpm  tracking\r\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.edf"], "absent.edf"),
        (["sim", "--bed", ""], "a bed's name"),
        (["sim", "--pipeline", "absent", "--wait-for-subscriber"], "no pipeline 'absent'"),
        (["serial:absent", "--fs", "500", "--set", "rate.absent=1"], "unknown setting"),
    ],
)
def test_a_wrong_call_of_run_is_one_message(arguments, message, capsys):
    assert main(["run", *arguments, "--publish", "tcp://127.0.0.1:*"]) == 2
    assert message in capsys.readouterr().err
