"""Events of a user's own nodes in the results."""

import csv
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfecg import Beat, Measure, Notice, analyze
from streamfecg.analysis import tables
from streamfecg.cli import main
from streamfecg.graph import Event
from streamfecg.pipelines import loader
from streamfecg.recording.folder import results_folder
from streamfecg.recording.recorder import Recorder
from streamfecg.recording.stored_results import StoredResults
from streamfecg.sources.simulator import simulate

HOSTILE = '=HYPERLINK("x"),\r\n胎\udc80'


@dataclass(frozen=True)
class Remark(Event):
    text: object
    state: object = "start"
    duration_s: object = 2


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_manuals_node_reaches_the_files_and_the_notebook(tmp_path):
    section = (Path(__file__).parents[2] / "docs/pipelines.md").read_text("utf-8").partition("## Emitting events")[2]
    for name, code in zip(("pauses.py", "pauses.toml"), re.findall(r"```\w+\n(.*?)```", section, re.S), strict=True):
        (tmp_path / name).write_text(code)
    np.save(tmp_path / "a.npy", simulate(12, fs=250).uv)
    options = ["--pipeline", str(tmp_path / "pauses.toml"), "--set", "pauses.longest_s=0.1", "--no-report"]
    assert main(["analyze", str(tmp_path / "a.npy"), "--fs", "250", "--out", str(tmp_path / "out"), *options]) == 0
    result = analyze(tmp_path / "a.npy", 250, pipeline=tmp_path / "pauses.toml", settings={"pauses.longest_s": 0.1})

    written = [row for row in rows(tmp_path / "out/a/events.csv") if row["category"] == "custom"]
    intervals_s = np.diff(result.beat_times()).round(3).tolist()
    assert len(intervals_s) > 10 and {row["name"] for row in written} == {"Pause"}
    assert [json.loads(row["text"])["interval_s"] for row in written] == intervals_s
    assert result.events.text[result.events.category == "custom"].tolist() == [row["text"] for row in written]
    assert result.summary["episodes"]["ctg.pause"] == len(intervals_s)


def test_no_field_ends_a_recording_or_breaks_a_table(tmp_path):
    events = [
        Remark(1, 1, HOSTILE),
        Remark(2, 2, np.array([1.5, np.nan]), state=[1], duration_s="long"),
        Notice(3, 3, "ctg", "-odd", "end", lead=4, size_bpm="=1", text=ValueError("a,b")),
        Measure(4, 4, "mine", {"grade": "=A1", 5: np.zeros(2), "size_uv": 7}),
        Beat(5, 5, "=uterus,", 1.0),
    ]
    recorder = Recorder(tmp_path, 250, ["a"], [], loader.load("lean"), "bed")
    recorder.write(np.zeros((1500, 1)), events)
    recorder.close()
    recorder._thread.join()
    folder = results_folder(recorder.path)
    first, second, third = rows(folder / "events.csv")
    assert list(first.values())[2:] == ["custom", "Remark", "start", "", "2.000000", "", f"'{HOSTILE[:-1]}\\udc80"]
    assert json.loads(second["text"]) == {"text": [1.5, None], "state": [1], "duration_s": "long"}
    assert list(third.values())[3:] == ["'-odd", "end", "'4", "", "'=1", "a,b"]
    assert [row["value"] for row in rows(folder / "measures.csv")] == ["'=A1", "[0. 0.]", "7"]
    assert rows(folder / "beats.csv")[0]["heart"] == "'=uterus,"
    assert json.loads((folder / "summary.json").read_text())["episodes"] == {"custom.Remark": 1}
    np.testing.assert_array_equal(tables.measures(events, False).value, [np.nan, np.nan, 7])
    assert StoredResults(folder).notices[0].text.startswith(HOSTILE[:-1])
