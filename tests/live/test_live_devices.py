"""Devices and recordings through `streamfecg run`: a replug, a kill, a full disk, and accuracy."""

import csv
import re
import signal
import subprocess
import sys

import numpy as np
import wfdb
from device_rigs import (
    ROOT,
    STREAMFECG,
    emulator,
    in_namespace,
    needs_sound_card,
    read_record,
    running,
    wait_until,
    write_record,
)
from numpy.testing import assert_array_equal

from streamfecg import Subscriber
from streamfecg.cli import main
from streamfecg.recording.folder import PIPELINE_FILE, results_folder
from streamfecg.sources.simulator import Simulator

RUN = [*STREAMFECG, "run", "--publish", "tcp://127.0.0.1:*"]


def rows(path):
    """The complete rows of a file that may be growing."""
    text = path.read_text()
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


def started(folder):
    header = wait_until(lambda: next(folder.glob("*.hea"), None))
    results = results_folder(header)
    wait_until((results / "measures.csv").exists)
    return header, results


def test_a_replugged_cyton_is_tracked_again_and_a_replay_gives_the_live_beats(tmp_path):
    patient = Simulator(250, thoracic=1)  # she goes on after the replug: her first seconds again would be a repetition
    before, after = (write_record(tmp_path / name, patient.read(250 * 120), 250) for name in ("before", "after"))
    board = ["--channels", "1-4", "--reference", 5, "--link", tmp_path / "port", "--loop", "--byte-loss", 1e-4]

    def alarms():
        return [row for row in rows(results / "events.csv") if row["name"] == "source_lost"]

    def rate_shown_after(time_s):
        return next((row for row in rows(results / "fhr.csv") if row["fhr_bpm"] and float(row["time_s"]) > time_s), 0)

    with (
        emulator("board", before, *board) as first,
        running([*RUN, *first.source, "--record", tmp_path / "ward", "--set", "fetus.delay_s=0.7"]) as engine,
    ):
        header, results = started(tmp_path / "ward")
        wait_until(lambda: rate_shown_after(12))
        first.kill()
        lost_s = float(wait_until(lambda: [row for row in alarms() if row["state"] == "start"])[-1]["time_s"])
        with emulator("board", after, *board):
            ended = wait_until(
                lambda: [row for row in alarms() if row["state"] == "end" and float(row["time_s"]) >= lost_s]
            )
            shown_s = float(wait_until(lambda: rate_shown_after(float(ended[0]["time_s"]) + 4))["time_s"])
            engine.send_signal(signal.SIGINT)
            assert engine.wait(30) == 0

    missing = np.isnan(read_record(header)[:, 0])
    back_s = lost_s + np.argmin(missing[round(lost_s * 250) :]) / 250
    assert back_s - lost_s > 0.5
    assert shown_s - back_s <= 10

    pipeline = results / PIPELINE_FILE
    assert main(["analyze", str(header), "--pipeline", str(pipeline), "--out", str(tmp_path), "--no-report"]) == 0
    assert len(rows(results / "beats.csv")) > 40
    assert rows(tmp_path / header.stem / "beats.csv") == rows(results / "beats.csv")


def test_after_kill_9_the_recording_opens_with_under_a_second_lost(tmp_path):
    with running([*RUN, "sim", "--record", tmp_path]) as engine:
        endpoint = engine.stdout.readline().split()[-1]
        with Subscriber(endpoint) as subscriber:
            published_s = next(message["time_s"] for message in subscriber if message.get("time_s", 0) > 2.1)
            engine.kill()
    header, results = started(tmp_path)
    uv = read_record(header)
    assert len(uv) / 1000 >= published_s - 1
    assert np.abs(uv - Simulator(1000).read(len(uv))).max() <= 1 / 256
    assert_array_equal(wfdb.rdrecord(header.with_suffix("")).p_signal, uv)
    assert float(rows(results / "fhr.csv")[-1]["time_s"]) >= published_s - 1.25
    assert main(["analyze", str(header), "--out", str(tmp_path / "out"), "--no-report"]) == 0


def test_a_full_disk_raises_an_alarm_and_monitoring_goes_on(tmp_path):
    private = in_namespace("--mount", f"mount -t tmpfs -o size=128k none '{tmp_path}'")
    command = [*private, *RUN, "sim", "--record", tmp_path, "--speed", "15", "--duration", "40"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False)
    _, alarm, after = result.stdout.partition("technical alarm: cannot write the recording")
    assert alarm
    assert "No space left" in after
    assert re.search(r"0:00:40 +fetal 1\d\d bpm", after)


@needs_sound_card
def test_r01_scores_the_same_through_the_sound_card_brainflow_and_the_cyton(data):
    r01 = data / "adfecgdb" / "r01.edf"
    command = [sys.executable, ROOT / "bench" / "devices.py", r01, f"{r01}.qrs", "--seconds", "12"]
    # One beat is 2 points of F1 here, and the first ones depend on how long the card ran before the recording began.
    command += ["--skip", "2", "--devices", "audio", "brainflow", "cyton"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert float(re.search(r"\| file \| ([\d.]+)", result.stdout)[1]) > 95
