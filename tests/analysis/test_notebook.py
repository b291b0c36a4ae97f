"""`streamfecg.analyze`, and `analyze --waves`."""

import json
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from streamfecg import InputError, analyze
from streamfecg.cli import main
from streamfecg.formats.in_memory import InMemory
from streamfecg.formats.leads import Choice, Leads
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

FS = 250
UV = np.random.default_rng(0).normal(0, 20, (500, 3))


@pytest.fixture(scope="module")
def made():
    return simulate(20, fs=FS, leads=3, seed=1)


@pytest.fixture(scope="module")
def result(made):
    return analyze(made.uv, FS)


def test_beats_rates_events_and_waves(made, result):
    assert score(made.fetal_s, result.beat_times()).f1 > 97
    assert score(made.maternal_s, result.beat_times("maternal")).f1 > 95
    assert_array_equal(result.rates.time_s, np.arange(80) / 4)
    assert np.isnan(result.rates.fhr_bpm[0]) and result.rates.fhr_bpm[-1] == pytest.approx(140, abs=12)
    assert "tracking" in result.events.state
    assert result.waves["fetal"].shape == (20 * result.wave_fs["fetal"], 3)
    assert f"fetal: {len(result.beat_times())} beats" in repr(result)


def test_save_writes_what_the_command_does(made, result, tmp_path):
    np.save(tmp_path / "rec.npy", made.uv)
    command = ["analyze", str(tmp_path / "rec.npy"), "--fs", str(FS), "--out", str(tmp_path / "a"), "--no-report"]
    assert main([*command, "--waves", "--block", "77"]) == 0
    theirs, ours = tmp_path / "a" / "rec", result.save(tmp_path / "b" / "rec", report=False, waves=True)
    assert {file.name for file in ours.iterdir()} == {file.name for file in theirs.iterdir()}
    for file in set(ours.iterdir()) - {ours / "summary.json"}:
        assert file.read_bytes() == (theirs / file.name).read_bytes(), file.name
    assert json.loads((ours / "summary.json").read_text()) == {"record": "rec", **result.summary}

    record = wfdb.rdrecord(str(theirs / "waves"))
    assert (record.fs, set(record.units)) == (250, {"uV"}) and "fetal ch2" in record.sig_name
    assert_allclose(record.p_signal, np.hstack(list(result.waves.values())), atol=0.004)
    assert main(command) == 0
    assert not list(theirs.glob("waves*"))


def test_waves_of_another_rate_get_a_record_of_their_own(tmp_path):
    (tmp_path / "own.toml").write_text('extends = "lean"\n[waves]\ngiven = "input.leads"\n')
    folder = analyze(UV, 500, pipeline=tmp_path / "own.toml").save(tmp_path / "out", report=False, waves=True)
    assert_allclose(wfdb.rdrecord(str(folder / "waves_500Hz")).p_signal, UV, atol=0.004)
    assert wfdb.rdrecord(str(folder / "waves")).sig_len == 250


def test_data_frames(result, monkeypatch):
    assert_array_equal(result.to_pandas()["fhr_bpm"], result.rates.fhr_bpm)
    assert result.to_pandas("beats")["heart"].value_counts()["fetal"] == len(result.beat_times())
    assert list(result.to_pandas("raw").iloc[-1]) == [19.996, *result.waves["raw"][-1]]
    with pytest.raises(InputError, match="the tables are: rates, beats"):
        result.to_pandas("beat")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_pandas()


def test_the_plot_shows_the_rate_the_beats_and_why_the_uterus_is_unknown(result):
    figure = result.plot(5, 15)
    figure.canvas.draw()
    plt.close(figure)
    rates, uterus, _, fetal = figure.axes
    assert_array_equal(rates.lines[0].get_ydata(), result.rates.fhr_bpm[20:61])
    assert "Uterine activity is unknown" in uterus.texts[0].get_text()
    assert list(fetal.lines[1].get_xdata()) == [t for t in result.beat_times() if 5 <= t <= 15]
    with pytest.raises(InputError, match="lasts 20 s"):
        result.plot(30)


TIMES = pd.date_range("2026-03-14", periods=500, freq="4ms", tz="Europe/Oslo")


@pytest.mark.parametrize(
    ("data", "fs"),
    [
        (UV.T, FS),
        (UV[None], FS),
        (UV.tolist(), FS),
        (list(UV.T), FS),
        (np.c_[np.arange(500) / FS, UV], None),
        (dict(zip("abc", UV.T, strict=True)), FS),
        (pd.DataFrame(UV), FS),
        (pd.DataFrame(UV.T), FS),
        (pd.DataFrame(UV).astype("Float64"), FS),
        (pd.DataFrame(UV / 1000, TIMES, [f"Abdomen {k} (mV)" for k in "123"]).assign(scalp=1.0, who="A"), None),
        (pd.DataFrame(UV, np.arange(500) / FS), None),
        (pd.DataFrame(UV).assign(when=TIMES), None),
    ],
    ids=range(12),
)
def test_every_form_of_input_gives_the_same_microvolts(data, fs):
    leads = Leads(InMemory(data, fs), Choice(fs=fs))
    assert leads.fs == FS
    assert_allclose(np.concatenate(list(leads.blocks(99))), UV)


def test_masked_values_and_none_are_missing():
    for data in (np.ma.masked_equal([5, -1, 3], -1), [5, None, 3], pd.Series([5, None, 3], dtype="Int64")):
        assert_array_equal(next(Leads(InMemory(data), Choice(fs=FS)).blocks(9))[:, 0], [5, np.nan, 3])


def test_leads_are_chosen_by_name_or_by_index_from_0():
    frame = pd.DataFrame(UV, columns=["3", "a, b", "belt"])
    summary = analyze(frame, FS, channels=["a, b"], reference="3", toco=2, waves=False).summary
    assert (summary["channels"], summary["reference"], summary["toco"]) == (["a, b", "3", "belt"], ["3"], "belt")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (UV, {"fs": None}, "give the rate with fs="),
        (UV, {"fs": "250"}, "fs must be a positive number"),
        (UV, {"fs": 50}, "must be from 125"),
        (UV, {"fs": 4}, "if this is a CTG, name its fetal rate FHR"),
        (UV, {"fetuses": 3}, "must be 1 or 2"),
        (UV, {"channels": [3]}, "no lead 3; give indices from 0"),
        (UV, {"channels": []}, "channels is empty"),
        (UV, {"channels": [0], "toco": 0}, "in both channels= and toco="),
        (np.zeros((9, 9, 9)), {}, r"shape \(9, 9, 9\)"),
        (np.zeros((100, 900)), {}, "the limit is 64"),
        (np.zeros((0, 4)), {}, "0 samples"),
        ([], {}, "0 samples"),
        (pd.DataFrame(), {}, "0 signals"),
        ([[1, 2], [3]], {}, "differ in length"),
        ({"a": [1, 2, 3], "b": [1, 2]}, {}, "differ in length"),
        ({"a": [1, "x", None]}, {}, "other than numbers"),
        (["a.edf", "b.edf"], {}, "give real numbers, or the path"),
        (UV * 1j, {}, "real numbers"),
        (None, {}, "NoneType is no recording"),
        ("nowhere.edf", {}, "no such file"),
    ],
    ids=range(20),
)
def test_errors_name_the_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        analyze(data, **{"fs": FS} | options)
