"""An ordinary monitor's traces, and a tocometer beside the leads."""

import edfio
import numpy as np
import pytest
from file_helpers import same, signal, write_wfdb

from streamfecg import InputError
from streamfecg.formats.ctg import open_recording
from streamfecg.formats.leads import Choice

FHR = np.r_[140 + np.arange(200) % 7 * 0.25, np.zeros(40), np.full(160, 120.5)]
UC = np.arange(400) % 50.0


def read(path, **options):
    chosen = open_recording(path, Choice(**options))
    values = np.concatenate(list(chosen.blocks(77)))
    assert chosen.samples in (None, len(values))
    return chosen, values


def table(folder, heading, *columns):
    np.savetxt(folder / "ctg.csv", np.column_stack(columns), "%.10g", ",", header=heading, comments="")
    return folder / "ctg.csv"


@pytest.mark.parametrize(
    ("heading", "step"),
    [
        ("time,FHR,UC", 0.25),
        ("time,FHR,UC\n-,-,-", 0.25),
        ("time,fhr_bpm,toco", 250),
        ("t,Fetal heart rate (bpm),Uterine activity", 1 / 240),
        ("Time (min),FHR1,IUP (mmHg)", 1 / 240),
        ("'Elapsed time','FHR','UC'\n'seconds','bpm','nd'", 0.25),
    ],
)
def test_a_table_in_any_unit_of_time(tmp_path, heading, step):
    chosen, values = read(table(tmp_path, heading, step * np.arange(400), FHR, UC))
    assert (chosen.ctg, chosen.file_fs, chosen.channels, chosen.toco) == (True, 4, ("FHR", "UC"), "UC")
    same(values, np.c_[FHR, UC])


@pytest.mark.parametrize("fs", [0.5, 1, 2, 4, 10, 1000])
def test_any_rate_is_held_at_4_hz(tmp_path, fs):
    rate = 100 + np.arange(round(20 * fs)) // max(fs, 1) * 7 % 23
    _, values = read(table(tmp_path, "FHR", rate), fs=fs)
    same(values[:, 0], rate[(np.arange(80) * fs / 4).astype(int)].astype(float))


def test_half_a_second_is_not_taken_for_half_a_millisecond(tmp_path):
    assert read(table(tmp_path, "time,FHR,movement", 0.5 * np.arange(400), FHR, UC))[0].file_fs == 2


def test_a_rate_slower_than_the_toco_is_not_interpolated_through_a_loss(tmp_path):
    signals = [("TOCO", UC, 4), ("MHR", np.full(100, 80.0), 1), ("FHR", FHR[::2], 2)]
    ranges = {"physical_range": (0, 250), "digital_range": (0, 1000)}
    edfio.Edf([edfio.EdfSignal(x, fs, label=name, **ranges) for name, x, fs in signals]).write(tmp_path / "a.edf")
    chosen, values = read(tmp_path / "a.edf")
    assert chosen.channels == ("FHR", "MHR", "UC")
    same(values, np.c_[np.repeat(FHR[::2], 2), np.full(400, 80), UC])


def test_a_gap_is_a_lost_rate_and_an_unknown_toco(tmp_path):
    kept = np.r_[0:100, 140:400]
    _, values = read(table(tmp_path, "time_s,FHR,UC", kept / 4, FHR[kept], UC[kept]))
    same(values[100:140], np.tile([0, np.nan], (40, 1)))
    same(values[kept], np.c_[FHR, UC][kept])


def test_of_two_fetal_rates_one_is_chosen_or_both_are_twins(tmp_path):
    path = table(tmp_path, "FHR quality,FHR1,FHR2", UC, FHR, FHR + 1)
    chosen, values = read(path, fs=4)
    same(values[:, 0], FHR)
    assert "FHR2 is not read" in chosen.description and "no signal is named UC" in chosen.description
    same(read(path, fs=4, channels="fhr2")[1][:, 0], FHR + 1)
    same(read(path, fs=4, fetuses=2)[1], np.c_[FHR, FHR + 1])


def test_a_rate_that_is_not_in_bpm_is_pointed_out(tmp_path):
    assert "check that it is in bpm" in read(table(tmp_path, "FHR", 4 * FHR), fs=4)[0].description


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give the rate with --fs"),
        ({"fs": 0.1}, "must be from 0.2"),
        ({"fs": 4, "fetuses": 2}, "needs two fetal rates"),
        ({"fs": 4, "reference": "UC"}, "no thoracic lead"),
        ({"fs": 4, "channels": "UC"}, "names the fetal rate"),
        ({"fs": 4, "toco": "FHR"}, "is a heart rate"),
        ({"fs": 4, "toco": "belt"}, "--toco: 'belt' is not one lead"),
    ],
)
def test_what_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(table(tmp_path, "FHR,UC", FHR, UC), **options)


@pytest.mark.parametrize("leads", ["Abdomen 1,Abdomen 2", "ch1,ch2"])
def test_an_ecg_with_a_column_of_rates_is_still_an_ecg(tmp_path, leads):
    path = table(tmp_path, f"time,{leads},FHR,IUP", 2 * np.arange(400), signal(400, 2), FHR, UC)
    chosen = open_recording(path, Choice())
    assert (chosen.ctg, chosen.fs, chosen.channels) == (False, 500, tuple(leads.split(",")))
    assert "IUP is not read" in chosen.description


def test_a_slow_toco_in_its_own_unit_comes_last_and_is_no_lead(tmp_path):
    uv, mmhg = signal(2500, 1)[:, 0], np.arange(40.0)
    ranges = {"physical_range": (-3276.8, 3276.7)}
    signals = [
        edfio.EdfSignal(mmhg, 4, label="Pressure", physical_dimension="mmHg", **ranges),
        edfio.EdfSignal(uv, 250, label="Abdomen", physical_dimension="uV", **ranges),
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    chosen, values = read(tmp_path / "a.edf", toco="pressure")
    assert (chosen.channels, chosen.toco, chosen.file.notes) == (("Abdomen", "Pressure"), "Pressure", [])
    same(values, np.c_[uv, np.interp(np.arange(2500) / 250, np.arange(40) / 4, mmhg)], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"toco": "1", "channels": "1-2"}, "in both --channels and --toco"),
        ({"toco": "1-2"}, "takes one signal"),
        ({"toco": "Direct_1"}, "a scalp lead"),
    ],
)
def test_what_cannot_be_the_toco(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write_wfdb(tmp_path / "a", signal(), names=["a1", "a2", "Direct_1"]), **options)
