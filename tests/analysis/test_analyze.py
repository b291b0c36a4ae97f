import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from file_helpers import write_edf, write_wfdb

from streamfecg.analysis.result_folders import folder_names
from streamfecg.cli import main, progress
from streamfecg.formats.labels import read_beats
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

NODE = """
import time
import numpy as np
from streamfecg import Beat
from streamfecg.graph import EVENTS, SIGNAL, Node

class Spikes(Node):
    inputs = {"leads": SIGNAL}
    outputs = {"beats": EVENTS}

    def setup(self, leads):
        self.fs, self.seen = leads.fs, 0
        return {}

    def process(self, leads):
        if (leads == -1).any():
            raise RuntimeError("a fault in the node")
        time.sleep(0.05 * (leads == -2).any())
        times = (self.seen + np.flatnonzero(leads[:, 0] > 50)) / self.fs
        self.seen += len(leads)
        return {"beats": [Beat(t, t, "fetal", 1.0) for t in times]}
"""


@pytest.fixture
def quick(tmp_path, monkeypatch):
    """The command, with a pipeline that takes every spike for a beat."""
    monkeypatch.chdir(tmp_path)
    Path("spikes.py").write_text(NODE)
    Path("p.toml").write_text('[nodes.s]\ntype = "spikes.py:Spikes"\ninputs = { leads = "input.leads" }\n')
    return ["analyze", "--pipeline", "p.toml", "--no-report", "--out", "out"]


def spike(at_s):
    uv = np.zeros((5000, 1))
    uv[250 * at_s] = 100
    return uv


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_same_signal_gives_the_same_files_from_any_format(tmp_path, capsys):
    simulation = simulate(20, fs=250, seed=1)
    uv = np.round(simulation.uv, 1)
    write_wfdb(tmp_path / "a", uv)
    write_edf(tmp_path / "b.edf", uv)
    rows = (";".join(f"{value:.4f}" for value in (4 * k, *row / 1000)).replace(".", ",") for k, row in enumerate(uv))
    (tmp_path / "c.csv").write_text("Zeit (ms);a (mV);b (mV);c (mV);d (mV)\n" + "\n".join(rows), encoding="utf-16")
    out = tmp_path / "out"
    assert main(["analyze", str(tmp_path / "a"), "--out", str(out)]) == 0
    others = [str(tmp_path / "b.edf"), str(tmp_path / "c.csv"), "--block", "333", "--jobs", "1", "--no-report"]
    assert main(["analyze", *others, "--out", str(out)]) == 0
    assert "abdominal: AECG1" in capsys.readouterr().out
    assert score(simulation.fetal_s, read_beats(out / "a")).f1 > 90
    for name in "bc":
        np.testing.assert_allclose(read_beats(out / name), read_beats(out / "a"), rtol=0, atol=2e-6)
    assert abs(len((out / "a/fhr.csv").read_text().splitlines()) - 81) <= 1
    assert (out / "a/report.pdf").read_bytes().startswith(b"%PDF") and not (out / "b/report.pdf").exists()


def test_a_recording_with_no_heart_is_a_result(tmp_path):
    np.save(tmp_path / "flat.npy", np.zeros((3000, 2)))
    assert main(["analyze", str(tmp_path / "flat.npy"), "--fs", "250", "--no-report", "--out", str(tmp_path)]) == 0
    fetal = json.loads((tmp_path / "flat/summary.json").read_text())["fetal"]
    assert (fetal["beats"], fetal["mean_bpm"]) == (0, None)


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_batch_survives_bad_files_and_equal_stems(quick, jobs, capsys):
    Path("x").mkdir()
    write_wfdb(Path("r"), spike(1))
    write_edf(Path("x/R.edf"), spike(2))
    Path("bad.csv").write_text("t,a\n0,1\n0.004,-2\n0.008,x\n0.012,3\n")
    assert main([*quick, "--jobs", jobs, "bad.csv", "absent", "r.hea", "r.dat", "x/R.edf"]) == 2
    assert {path.name: read_beats(path).tolist() for path in Path("out").iterdir()} == {"r": [1], "R-2": [2]}
    out, err = capsys.readouterr()
    assert "2 of 4 recordings" in out and "bad.csv, line 4" in err and "absent: there is no such file" in err


def test_folder_names_never_collide():
    paths = map(Path, ["a.csv", "b/a.edf", "a-2.csv", "...csv"])
    assert folder_names(list(paths)) == ["a", "a-3", "a-2", "recording"]


def test_a_rerun_replaces_all_the_results_or_none(quick, capsys):
    write_wfdb(Path("r"), spike(1))
    assert main([*quick, "r"]) == 0
    Path("out/r/report.pdf").write_text("of the first run")
    Path("out/r/notes.txt").write_text("the user's")
    before = contents("out")
    faulty = spike(2)
    faulty[-1] = -1
    write_wfdb(Path("r"), faulty)
    assert main([*quick, "r"]) == 1
    assert contents("out") == before and "a fault in the node" in capsys.readouterr().err
    write_wfdb(Path("r"), spike(3))
    assert main([*quick, "r"]) == 0
    assert read_beats("out/r").tolist() == read_beats("out/r/r.fqrs").tolist() == [3]
    assert set(before) - set(contents("out")) == {str(Path("out/r/report.pdf"))}


@pytest.mark.parametrize("stem", ["out/r/r", "r"])
def test_labels_are_never_overwritten(quick, stem, capsys):
    Path("out/r").mkdir(parents=True)
    Path("out/r/r.fqrs").write_text("the only copy")
    write_wfdb(Path(stem), spike(1))
    before = contents("out")
    assert main([*quick, stem]) == 2
    assert contents("out") == before and "choose another --out" in capsys.readouterr().err


def test_progress_is_shown(quick, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_EVERY_S", 0)
    write_wfdb(Path("r"), spike(1))
    assert main([*quick, "r"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == ["40", "80", "100"]


def test_sigterm_stops_the_workers_and_leaves_nothing_unfinished(quick):
    for name in "abc":
        write_wfdb(Path(name), np.full((500_000, 1), -2.0))
    with subprocess.Popen([sys.executable, "-m", "streamfecg", *quick, "--jobs", "2", *"abc"], stderr=-1) as process:
        while len(list(Path().glob("out/.partial-*/beats.csv"))) < 2 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        assert b"Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 1 and not list(Path("out").iterdir())
