"""The text exports of particular programs, in their several settings."""

from datetime import UTC, datetime

import numpy as np
import pytest
from file_helpers import read, same, signal

from streamfecg import InputError, decoding
from streamfecg.formats.leads import open_leads
from streamfecg.formats.text import reader

UV = signal(300, 2)


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "read_lines", lambda path: decoding.read_lines(path, 700))

    def write(*lines):
        (tmp_path / "r.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "r.txt"

    return write


def biopac(time="sec", lengths="300", heading=True, interval="4 msec", separator="\t"):
    seconds = {"sec": 1, "min": 60, "milliSec": 0.001, "": None}[time]
    header = ["C:\\data\\rec 2.acq", "Recording on: 2026-03-14 09:30:00.250", f"{interval}/sample", "3 channels"]
    header += ["CH1", "mV", "ECG, B", "Volts", "Scalp", ""]
    rows = [[time, "CH1", "CH2", "CH40"]] * heading + [["", *[lengths] * 3]] * bool(lengths)
    rows += [
        [f"{7 + k / 250 / (seconds or 1):.4g}", f"{a / 1e3:g}", f"{b / 1e6:g}", "1"] for k, (a, b) in enumerate(UV)
    ]
    return header + [separator.join([*row[not time :], ""]) for row in rows]


@pytest.mark.parametrize(
    "lines",
    [
        biopac(),
        biopac("min"),
        biopac("milliSec", "300 samples", separator=","),
        biopac("", interval="0.004 sec"),
        biopac("", separator=" "),
        biopac(lengths=""),
        biopac(lengths="3.00E+02"),
        [line.replace("300\t300\t300", "300\t300\tNaN") for line in biopac()],
        biopac("", "", heading=False),
        [line.replace(".", ",") for line in biopac(interval="4.0 msec")],
    ],
    ids=range(10),
)
def test_biopac(save, lines):
    leads, uv = read(save(*lines))
    assert (leads.fs, leads.channels) == (250, ("CH1", "ECG, B"))
    same(uv, UV)


def test_biopac_with_a_rounded_interval_a_slow_channel_and_a_broken_header(save):
    lines = biopac(interval="3.33333 msec")
    lines[11] = "\t300\t75\t300\t"
    leads = open_leads(save(*lines))
    assert (leads.fs, leads.channels) == (300, ("CH1",)) and "more slowly" in leads.description
    with pytest.raises(InputError, match="BIOPAC header"):
        open_leads(save(*lines[:4], *lines[6:]))


def labchart(uv, began_s=0.0, time=lambda k: f"{k / 250:g}\t", interval="0.004 s"):
    header = [f"Interval=\t{interval}"]
    header += [] if began_s is None else [f"ExcelDateTime=\t{46095.4 + began_s / 86400:.16e}\t14/03/2026 09:36:00"]
    header += ["TimeFormat=\tStartOfBlock", "DateFormat=\t", "ChannelTitle=\tAbdomen 1\tAbdomen 2\tPressure"]
    header += ["Range=\t2.000 mV\t10.000 V\t10.000 V", "UnitName=\t*\tµV\tmmHg", "TopValue=\t*\t200\t90"]
    comments = {0: "\t#* start", 100: "\t#2 moved, 3 cm\t#* again "}
    return header + [f"{time(k)}{a / 1e3:g}\t{b}\t{k % 9}{comments.get(k, '')}" for k, (a, b) in enumerate(uv)]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    "time",
    [
        lambda k: f"{432 + k / 250:g}\t",
        lambda k: "",
        lambda k: f"{(86399.5 + k / 250) % 86400:.3f}\t14/03/2026\t",
        lambda k: f"9:36:{k / 250:06.3f}\t",
    ],
    ids=["seconds", "none", "through midnight, with a date", "clock"],
)
def test_labchart_with_comments_and_a_pause_between_blocks(save, time, mark):
    lines = [*labchart(UV, 0, time), "", *labchart(-UV, 3, time)]
    leads, uv = read(save(*(line.replace(".", mark) for line in lines)))
    assert (leads.fs, leads.channels) == (250, ("Abdomen 1", "Abdomen 2"))
    same(uv, np.vstack([UV, np.full((450, 2), np.nan), -UV]))


def test_labchart_blocks_without_a_clock_are_never_joined(save):
    leads, uv = read(save(*labchart(UV, None), *labchart(UV, None)))
    same(uv, np.vstack([UV, np.full((500, 2), np.nan), UV]))
    assert "does not say how long it paused" in leads.description


def test_labchart_that_contradicts_itself(save):
    with pytest.raises(InputError, match=r"line 317: this block has another rate.*on its own"):
        read(save(*labchart(UV), *labchart(UV, 9, interval="0.002 s")))
    with pytest.raises(InputError, match="says 1000 Hz but its time column 250 Hz"):
        open_leads(save(*labchart(UV, interval="1 ms")))
    lines = labchart(UV)
    with pytest.raises(InputError, match="fewer cells than the header names"):
        open_leads(save(*lines[:9], *(line.rpartition("\t")[0] for line in lines[9:])))


@pytest.mark.parametrize("leads", [4, 8, 16])
@pytest.mark.parametrize(
    "rest, mark", [("", "."), (", 0.02, 0.10, 0.98", ","), (", 0.02, 0.1, 0.98, 9:30:{:06.3f}", ".")]
)
def test_openbci_that_does_not_count_its_channels(save, leads, rest, mark):
    uv = signal(300, leads)
    rows = (f"{k % 256}, {', '.join(map(str, row))}{rest.format(k // 4 * 0.016)}" for k, row in enumerate(uv))
    rows = (row.replace(".", mark) for row in rows)
    same(read(save("%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz", *rows))[1], uv)


def test_openbci_that_fits_no_board_is_refused(save):
    with pytest.raises(InputError, match="add '%Number of channels = N'"):
        open_leads(save("%OpenBCI Raw EEG Data", *(f"{k}, 1, 2, 3, 4, 5" for k in range(9))))


def brainflow(uv, width):
    rest = np.random.default_rng(0).integers(0, 255, (len(uv), width - 3 - uv.shape[1]))
    k = np.arange(len(uv))
    table = np.column_stack([k % 256, uv, rest, 1.7e9 + k // 120 * 0.48 + k % 120 * 2e-5, 0 * k])
    return ["\t".join(f"{value:f}" for value in row) for row in table]


@pytest.mark.parametrize("leads, width", [(4, 15), (8, 24), (16, 32), (8, 11)])
def test_brainflow(save, leads, width):
    uv = signal(700, leads)
    lines = brainflow(uv, width)
    found = read(save(*lines[:400], *lines[410:]), fs=250)[1]
    uv[400:410] = np.nan
    same(found, uv)


def test_brainflow_from_before_there_were_markers(save):
    uv = signal(700, 8)
    lines = (line.rpartition("\t")[0].replace("\t", ",") for line in brainflow(uv, 24))
    same(read(save(*lines), fs=250)[1], uv)


def test_brainflow_from_an_unknown_board_needs_a_choice(save):
    path = save(*brainflow(uv := signal(700, 8), 22))
    with pytest.raises(InputError, match=r"which of its columns are leads.*--channels"):
        open_leads(path, fs=250)
    same(read(path, fs=250, channels="1-8")[1], uv)


def test_the_date_is_read_where_a_file_states_one(save):
    def start(lines):
        return open_leads(save(*lines), fs=250).file.start

    assert start(biopac()) == datetime(2026, 3, 14, 9, 30)
    assert start([*labchart(UV, 0), *labchart(UV, 9)]) == datetime(2026, 3, 14, 9, 36)
    unix = datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC)
    assert start(brainflow(signal(700, 8), 24)) == unix
    assert start(f"{1_700_000_000_000 + 4 * k},{a}" for k, a in enumerate(UV[:, 0])) == unix
    device = '{"a": {"sensor": ["ECG"], "column": ["A1"], "date": "2016-6-11", "time": "7:3:47.29"}}'
    assert start(["# OpenSignals Text File Format", f"# {device}", *map(str, UV[:, 0])]) == datetime(
        2016, 6, 11, 7, 3, 47
    )
    for lines in (
        labchart(UV, None),
        labchart(UV, 1e30),
        [line.replace("03-14", "14-03") for line in biopac()],
        [f"{3600 + k / 250},{a}" for k, a in enumerate(UV[:, 0])],
    ):
        assert start(lines) is None
