"""CTG files and a tocometer, through the commands: analysed, replayed, recorded and exported."""

import csv
import json

import edfio
import numpy as np
import pytest
from device_rigs import write_record
from live_rigs import ANY_PORT, engine, matching, receive_until, steady_pipeline
from numpy.testing import assert_allclose

from streamfecg import InputError, Monitor, Subscriber, analyze
from streamfecg.cli import main
from streamfecg.formats.leads import open_leads
from streamfecg.live.ward.file import read_ward
from streamfecg.recording.folder import results_folder
from streamfecg.sources.devices.device import DeviceOptions
from streamfecg.sources.devices.serial_text import SerialTextSource
from streamfecg.sources.simulator import simulate

TIME_S = np.arange(4 * 900) / 4


def bump(time_s, at_s):
    return np.exp(-(((time_s - at_s) / 22) ** 2))


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def ends(folder, name):
    return [float(row["time_s"]) for row in rows(folder / "events.csv") if (row["name"], row["state"]) == (name, "end")]


@pytest.fixture
def ctg(tmp_path):
    """Three contractions, a deceleration with the last, and 20 s lost."""
    fhr = np.round(4 * (140 + 3 * np.sin(TIME_S / 2) - 45 * bump(TIME_S, 700))) / 4
    fhr[400:480] = 0
    uc = np.round(10 + np.sin(TIME_S) + sum(60 * bump(TIME_S, at_s) for at_s in (300, 500, 700)))
    table = np.c_[TIME_S, fhr, uc, np.full(len(fhr), 80)]
    np.savetxt(tmp_path / "ctg.csv", table, "%g", ",", header="time,FHR,TOCO,MHR", comments="")
    return tmp_path / "ctg.csv", fhr


def test_a_ctg_gives_the_usual_folder(ctg, tmp_path, capsys):
    path, fhr = ctg
    settings = ["--set", "alarms.low_bpm=130", "--set", "alarms.low_delay_s=20", "--set", "fetus.delay_s=1.5"]
    assert main(["analyze", str(path), "--out", str(tmp_path / "out"), "--no-report", *settings]) == 0
    folder = tmp_path / "out" / "ctg"
    assert [float(row["fhr_bpm"] or 0) for row in rows(folder / "fhr.csv")] == fhr.tolist()
    assert {row["mhr_bpm"] for row in rows(folder / "fhr.csv")} == {"80.00"}
    assert ends(folder, "contraction") == pytest.approx([330, 530, 730], abs=25)
    assert ends(folder, "deceleration") == pytest.approx([740], abs=20)
    assert len(ends(folder, "low_fhr")) == len(ends(folder, "signal_lost")) == 1
    activity = np.array([float(row["activity"] or 0) for row in rows(folder / "uterus.csv")])
    assert activity[4 * 505] > 50 > 20 > activity[4 * 600]
    assert rows(folder / "beats.csv") == [] and json.loads((folder / "summary.json").read_text())["ctg"]
    assert "uterus: 3 contractions" in capsys.readouterr().out
    assert main(["info", str(path)]) == 0
    assert "maternal rate" in capsys.readouterr().out


def test_a_ctg_is_replayed_onto_the_wire_and_its_recording_is_a_ctg(ctg, tmp_path):
    path, fhr = ctg
    options = ["--speed", 900, "--wait-for-subscriber", "--record", tmp_path / "rec"]
    with engine("run", path, *options) as run, Subscriber(run.endpoint) as feed:
        messages = receive_until(feed, kind="status", state="ended")
        assert run.wait(60) == 0
    meta, rates = matching(messages, kind="meta")[0], matching(messages, kind="rate")
    assert (meta["ctg"], meta["toco"], meta["waves"], messages[-1]["tracking"]) == (True, "UC", [], "tracking")
    assert [rate["fhr_bpm"] or 0 for rate in rates] == fhr.tolist() and rates[4 * 505]["activity"] > 50
    assert not any({"fetuses", "fhr2_bpm", "state2", "heart", "tracking2"} & set(message) for message in messages)

    (header,) = (tmp_path / "rec").glob("*.hea")
    again = analyze(header, pipeline=results_folder(header) / "pipeline.toml").save(tmp_path / "again", report=False)
    for name in ("fhr.csv", "uterus.csv", "events.csv", "measures.csv"):
        assert rows(again / name) == rows(results_folder(header) / name)

    assert main(["export", str(header), "--out", str(tmp_path / "a.edf")]) == 0
    edf = edfio.read_edf(tmp_path / "a.edf", lazy_load_data=False)
    assert [(s.label, s.physical_dimension) for s in edf.signals][::3] == [("FHR", "bpm"), ("Uterine activity", "NU")]
    shown = [-10 if rate["activity"] is None else rate["activity"] for rate in rates]
    assert_allclose(edf.signals[3].data, shown, atol=0.01)
    assert [note.text for note in edf.annotations].count("contraction: end") == 3
    assert_allclose(np.nan_to_num(analyze(tmp_path / "a.edf").rates.fhr_bpm), fhr, atol=0.01)


def test_a_toco_is_recorded_replayed_and_exported_in_its_role(tmp_path, capsys):
    made = simulate(70, fs=125, leads=1, toco=True, seed=1)
    record = write_record(tmp_path / "a", made.uv[:, ::-1], 125, ["ch1", "ch2"])
    options = ["--speed", "1000", "--publish", ANY_PORT, "--pipeline", "lean", "--record", str(tmp_path / "rec")]
    assert main(["run", str(record), "--toco", "1", "--quiet", *options]) == 0
    (header,) = (tmp_path / "rec").glob("*.hea")
    leads = open_leads(header)
    assert (leads.channels, leads.toco, leads.file.signals[1].unit) == (("Abdomen ch2", "TOCO"), "TOCO", "NU")
    assert "from the tocometer" in (results_folder(header) / "events.csv").read_text()
    assert open_leads(header, toco="none").channels == ("Abdomen ch2",)
    with pytest.raises(InputError, match="TOCO is a tocometer"):
        open_leads(header, channels="1-2")

    assert main(["export", str(header), "--out", str(tmp_path / "a.edf")]) == 0
    edf = edfio.read_edf(tmp_path / "a.edf", lazy_load_data=False)
    assert_allclose(edf.get_signal("TOCO").data, made.uv[:, 1], atol=0.01)
    assert "fECG 1" in edf.labels and "fECG 2" not in edf.labels
    live = [float(row["activity"] or -10) for row in rows(results_folder(header) / "uterus.csv")]
    assert_allclose(edf.get_signal("Uterine activity").data, live, atol=0.06)


def test_the_user_is_told_why_the_trace_is_unknown(tmp_path, capsys):
    np.savetxt(tmp_path / "a.csv", np.c_[np.full(2400, 140), np.zeros(2400)], "%g", ",", header="FHR,UC", comments="")
    assert main(["analyze", str(tmp_path / "a.csv"), "--fs", "4", "--out", str(tmp_path / "out"), "--no-report"]) == 0
    reason = json.loads((tmp_path / "out/a/summary.json").read_text())["uterus"]["unknown"]["lost"]
    assert reason["duration_s"] > 400 and "no signal from the tocometer" in reason["text"]
    assert reason["text"] in capsys.readouterr().out


def test_a_ward_file_and_a_device_take_a_toco(tmp_path):
    (tmp_path / "ward.toml").write_text('[[bed]]\nname = "a"\nsource = "sim"\ntoco = "TOCO"\n')
    (bed,) = read_ward(tmp_path / "ward.toml").beds
    assert bed.make_monitor(bed.make_source()).graph.streams["input.toco"].channels == ("TOCO",)
    device = SerialTextSource("unopened", DeviceOptions(fs=250, toco="1"))
    device._choose("a board", ["ch1", "ch2", "ch3"])
    assert (device.channels, device.toco) == (("ch2", "ch3", "ch1"), "ch1")


def test_a_pipeline_that_cannot_use_them_says_so(ctg, tmp_path):
    with pytest.raises(InputError, match="no node reads the tocometer"):
        Monitor(250, 2, toco=1, pipeline=steady_pipeline(tmp_path))
    with pytest.raises(InputError, match="no node of the type 'rate'"):
        analyze(ctg[0], pipeline=steady_pipeline(tmp_path))
