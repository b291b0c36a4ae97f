import csv
import json

import numpy as np
import pytest
import wfdb

from streamfecg import Beat, Measure, Notice, Rate, Template
from streamfecg.analysis.results import ResultWriter
from streamfecg.formats.labels import read_beats


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))[1:]


def test_format_1(tmp_path):
    """Other programs read these files: a change here needs a new format number."""
    writer = ResultWriter(tmp_path, {"fs": 500})
    writer.write(
        [
            Rate(0.25, 0.25, None, 80.0, 0.0),
            Beat(0.1234567, 1.0, "fetal", 0.98765, atypical=True),
            Rate(0.5, 0.5, 140.126, 82.0, 0.9),
            Notice(2.0, 17.0, "ctg", "deceleration", "start", size_bpm=-20.0),
            Measure(3.0, 3.0, "ctg", {"baseline_bpm": np.float64(140), "stv_ms": float("nan")}),
            Template(4.0, 4.0, "fetal", 250.0, ("a",), np.array([[1.5], [-2.0]]), 1, 9, (48.0,), (None,)),
        ]
    )
    writer.close(5.0)
    assert {path.name: path.read_text().splitlines() for path in tmp_path.glob("*.csv")} == {
        "beats.csv": ["heart,time_s,emitted_s,confidence", "fetal,0.123457,1.000000,0.9877"],
        "fhr.csv": ["time_s,fhr_bpm,mhr_bpm,quality", "0.250000,,80.00,0.000", "0.500000,140.13,82.00,0.900"],
        "events.csv": [
            "time_s,emitted_s,category,name,state,lead,duration_s,size_bpm,text",
            "0.123457,1.000000,beat,atypical,fetal,,,,",
            "2.000000,17.000000,ctg,deceleration,start,,,-20.00,",
        ],
        "measures.csv": ["time_s,name,key,value", "3.000000,ctg,baseline_bpm,140", "3.000000,ctg,stv_ms,"],
        "uterus.csv": ["time_s,activity", "0.250000,", "0.500000,"],
        "templates.csv": ["heart,lead,offset_s,uv", "fetal,a,-0.004000,1.5", "fetal,a,0.000000,-2"],
    }
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary.pop("streamfecg")
    complex = {"time_s": 4, "beats": 9, "leads": ["a"], "qrs_ms": [48], "t_qrs": [None]}
    assert summary == {
        "format": 1,
        "fs": 500,
        "duration_s": 5,
        "fetal": {"beats": 1, "mean_bpm": 140.13, "coverage_percent": 50, "complex": complex},
        "maternal": {"beats": 0, "mean_bpm": 81, "coverage_percent": 100, "complex": None},
        "uterus": {"coverage_percent": 0, "unknown": {}},
        "episodes": {"ctg.deceleration": 1},
        "measures": {"ctg": {"time_s": 3, "baseline_bpm": 140, "stv_ms": None}},
    }


@pytest.mark.parametrize("samples", [[], [0, 1023, 2047, 70_000, 2**31 + 70_005]])
def test_the_annotation_file_opens_in_the_wfdb_package(tmp_path, samples):
    writer = ResultWriter(tmp_path / "rec", {"fs": 500.5})
    writer.write([Beat(sample / 500.5, 0, heart, 1) for sample in samples for heart in ("fetal", "maternal")])
    writer.close(1)
    marks = wfdb.rdann(str(tmp_path / "rec" / "rec"), "fqrs")
    assert (marks.sample.tolist(), marks.fs) == (samples, 500.5)
    np.testing.assert_allclose(read_beats(tmp_path / "rec" / "rec.fqrs") * 500.5, samples)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky, plain = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "1-2", "007"], ['a,"b";c', "µV é", "a\nb"]
    writer = ResultWriter(tmp_path, {})
    writer.write([Notice(0, 0, "state", "lead", "flat", lead=name, text=name) for name in risky + plain])
    writer.flush()
    assert [(row[5], row[8]) for row in rows(tmp_path / "events.csv")] == [
        (name, name) for name in [f"'{name}" for name in risky] + plain
    ]
    assert not (tmp_path / "summary.json").exists()
    writer.close(0)
