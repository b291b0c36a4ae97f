import contextlib
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from file_helpers import read, same, signal

from streamfecg import InputError, decoding
from streamfecg.formats.leads import open_leads
from streamfecg.formats.text import reader
from streamfecg.pipelines import loader

UV = signal(600)
HEADINGS = "time (s),Abdomen 1 (µV),Abdomen 2 (µV),Abdomen 3 (µV)\n"


def table(time=lambda k: f"{k / 250:.3f}", headings=HEADINGS, uv=UV, rows=None, value="{:.1f}"):
    lines = ([*([time(k)] if time else []), *map(value.format, uv[k])] for k in rows or range(len(uv)))
    return headings + "".join(",".join(line) + "\n" for line in lines)


def edit(text, line, new):
    lines = text.split("\n")
    lines[line - 1] = new
    return "\n".join(lines)


def clock(k, form):
    return (datetime(2024, 3, 14, 23, 59, 59) + timedelta(seconds=k / 250)).strftime(form)


PLAIN = table()
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Files are read in many pieces, and only their start is used to work out the layout."""
    monkeypatch.setattr(reader, "read_lines", lambda path: decoding.read_lines(path, 2000))
    monkeypatch.setattr(reader, "HEAD_ROWS", 300)

    def write(content):
        path = tmp_path / "mesure à jeun.CSV"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


SAME_SIGNAL = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "dos": table(headings="t,a (µV),b (µV),c (µV)\n").encode("cp850") + b"\x1a",
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "empty line after each": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "blanks": PLAIN.replace(",", "   "),
    "single blanks": PLAIN.replace(",", " "),
    "spaces after commas": PLAIN.replace(",", ", "),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "blanks and decimal commas": GERMAN.replace(";", "  "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "trailing separator": GERMAN.replace("\n", ";\n"),
    "trailing separator on data": HEADINGS + table(headings="").replace("\n", ",\n"),
    "titles": "sep=,\nStudy 12, visit 3\nSubject,17,,\n\n2024,,,\n" + PLAIN,
    "row of gains": table(headings="time,Abd 1,Abd 2,Abd 3\ngain,24,24,24\n"),
    "comments": "# a, b, c, d\n" + PLAIN.replace("\n1.000,", "\n% cough\n// again\n1.000,") + "# end\n",
    "commented headings": "# " + PLAIN,
    "empty rows": PLAIN.replace("\n1.000,", "\n,,,\n\n  \n1.000,") + ",,,\n" * 9,
    "empty time cell": PLAIN.replace("\n1.000,", "\n,"),
    "empty column": PLAIN.replace(",", ",,"),
    "no headings": table(headings=""),
    "physionet": table(headings="'Elapsed time','AECG1','AECG2','AECG3'\n'seconds','uV','uV','uV'\n"),
    "physionet counter": table(str, "'sample interval','AECG1','AECG2','AECG3'\n'0.004 sec','uV','uV','uV'\n"),
    "physionet clock": table(lambda k: f"'[0:{k / 250:06.3f}]'", "'Time','a','b','c'\n'hh:mm:ss.mmm','uV','uV','uV'\n"),
    "milliseconds": table(lambda k: str(4 * k), "TIME_MS,ABD1,ABD2,ABD3\n"),
    "milliseconds unstated": table(lambda k: str(9000 + 4 * k), ""),
    "microseconds": table(lambda k: str(4000 * k), "micros,a,b,c\n"),
    "unix seconds": table(lambda k: f"{1.7e9 + k / 250:.3f}", "timestamp,a,b,c\n"),
    "clock through midnight": table(lambda k: clock(k, "%H:%M:%S.%f")),
    "iso": table(lambda k: clock(k, "%Y-%m-%dT%H:%M:%S.%f+01:00")),
    "american": table(lambda k: clock(k, "%m/%d/%Y %I:%M:%S.%f %p")),
    "month name": table(lambda k: clock(k, "%d %b %Y %H:%M:%S.%f")),
    "date and time": table(lambda k: clock(k, "%d.%m.%Y,%H:%M:%S.%f"), "date,time,a,b,c\n"),
    "counter and stated rate": table(str, "# Sampling rate: 250 Hz\nsample,a,b,c\n"),
    "wrapping counter": table(lambda k: str(k % 16), "% fs = 0.25 kHz\n"),
    "pandas index": table(lambda k: f"{k},{k / 250}", ",time,a,b,c\n"),
    "pandas array": table(headings="0,1,2,3\n"),
    "r row names": table(lambda k: f'"{k + 1}",{k / 250}', '"time","a","b","c"\n'),
    "millivolts": table(headings="Time,a [MV],b_mV,c (millivolts)\n", uv=UV / 1000, value="{:.4f}"),
    "volts": table(headings="t,a,b,c\ns,V,v,Volt\n", uv=UV / 1e6, value="{:.5E}"),
    "greek mu": PLAIN.replace("\u00b5", "\u03bc"),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "units in two words": table(headings="t,a (micro V),b micro volts,c_µ_V\n"),
    "row of units in two words": table(headings="t,a,b,c\ns,milli V,Milli-Volt,m V\n", uv=UV / 1000, value="{:.4f}"),
    "unnamed accelerometer": table(lambda k: f"{k / 250},{k**2 % 7 / 500},{k**2 % 5 / 50},{1 - k**2 % 11 / 500}", ""),
    "accelerometer in mg": table(lambda k: f"{k / 250},{k**2 % 7},{k**2 % 50},{990 - k**2 % 41}", "t,x,y,z,a,b,c\n"),
    "accelerometer's axes": table(
        lambda k: f"{k / 250},{k**2 % 7},{k**2 % 50},{990 - k**2 % 41}", "t,X-axis,Y-axis,Z-axis,a,b,c\n"
    ),
    "accelerometer in counts": table(lambda k: f"{k / 250},{k**2 % 7},{k**2 % 50}", "t,Xacc,yAccel,a,b,c\n"),
    "accelerometer beside volts": table(
        lambda k: f"{k / 250},{k**2 % 7 / 500},{k**2 % 5 / 50},{1 - k**2 % 11 / 500}",
        "t,p,q,r,a (V),b (V),c (V)\n",
        uv=UV / 1e6,
        value="{:.7f}",
    ),
    "thousands": table(headings="t,a,b,c\ns,nV,nV,nV\n", uv=1000 * UV, value='"{:,.1f}"'),
    "other columns": table(
        lambda k: f"{k / 250},{k % 256},192,{UV[k, 0] / 99},{-UV[k, 1]},ok", "t,n,Status,AccX,Direct_1,note,a,b,c\n"
    ),
    "unnamed status": table(lambda k: f"{k / 250},{k // 100 % 2}", ""),
}


@pytest.mark.parametrize("variant", SAME_SIGNAL)
def test_every_spelling_gives_the_same_signal(save, variant):
    leads, uv = read(save(SAME_SIGNAL[variant]))
    assert leads.fs == 250
    same(uv, UV)


@pytest.mark.parametrize("heading", ["", "ECG\n"])
@pytest.mark.parametrize("mark", ".,")
def test_one_column(save, heading, mark):
    uv = UV[:, :1] / 10
    same(read(save(table(None, heading, uv, value="{:.2f}").replace(".", mark)), fs=250)[1], uv)


def test_two_columns_of_counts_are_not_one_of_decimals(save):
    counts = np.round(abs(UV[:, :2])) + 300
    same(read(save(table(None, "", counts, value="{:.0f}")), fs=250)[1], counts)
    same(read(save(table(None, "", counts * [-1, 1], value="{:.0f}")), fs=250)[1], counts * [-1, 1])
    for doubtful in (counts[:50] * [-1, 1], counts % [999, 10] * [-1, 1]):  # too few rows to tell, or tenths
        with pytest.raises(InputError, match="one number or two"):
            open_leads(save(table(None, "", doubtful, value="{:.0f}")), fs=250)


@pytest.mark.parametrize("cell", ["", "-", "NaN", "NA", "#N/A", "inf"])
def test_missing_cells(save, cell):
    expected = UV.copy()
    expected[[0, 400], 1] = np.nan
    same(read(save(table(uv=expected).replace("nan", cell)))[1], expected)


def test_without_times_a_run_of_empty_rows_is_a_gap_but_one_is_not(save):
    expected = UV.copy()
    expected[400:450] = np.nan
    text = table(None, "a,b,c\n,,\n", expected).replace("nan", "") + ",,\n" * 20
    same(read(save(text), fs=250)[1], expected)


@pytest.mark.parametrize(
    "time",
    [lambda k: f"{k / 250:.3f}", lambda k: clock(k, "%H:%M:%S.%f"), str, lambda k: str(k % 128)],
    ids=["seconds", "clock", "counter", "wrapping"],
)
def test_a_jump_is_a_gap(save, time):
    lost = [20, *range(240, 270), *range(500, 590)]
    expected = UV.copy()
    expected[lost] = np.nan
    leads, uv = read(save(table(time, "", rows=[k for k in range(600) if k not in lost])), fs=250)
    same(uv, expected)
    assert "gaps" in leads.description


@pytest.mark.parametrize("fs", [128, 256, 360, 512, 600, 960, 1000, 1024, 2048])
def test_times_rounded_to_milliseconds_give_the_true_rate_and_no_false_gap(tmp_path, fs):
    uv = signal(3 * fs, 1)
    path = tmp_path / "r.csv"
    path.write_text(table(lambda k: f"{k / fs:.3f}", "", uv, rows=[*range(2 * fs), *range(2 * fs + 50, 3 * fs)]))
    leads, found = read(path)
    assert leads.fs == fs
    same(found[: 2 * fs], uv[: 2 * fs])
    assert abs(len(found) - len(uv)) <= 1


def test_arrival_times_are_no_gaps(save):
    late = np.random.default_rng(0).uniform(0, 0.003, 600)
    path = save(table(lambda k: f"{k // 5 * 0.02 + late[k // 5]:.4f}"))
    with pytest.raises(InputError, match=r"too coarse.*--fs"):
        open_leads(path)
    same(read(path, fs=250)[1], UV)
    with pytest.raises(InputError, match="--override-fs"):
        open_leads(path, fs=500)


@pytest.mark.parametrize("burst, spacing_s", [(25, 0), (120, 0), (120, 3e-5), (120, 2e-4), (120, 5e-4), (250, 1e-4)])
@pytest.mark.parametrize("jitter", [0, 0.5])
def test_times_that_arrive_in_bursts_are_no_rate(tmp_path, burst, spacing_s, jitter):
    uv, rng = signal(3000, 1), np.random.default_rng(0)
    within = np.cumsum(spacing_s * (1 + jitter * rng.uniform(-1, 1, (3000 // burst, burst))), axis=1).ravel()
    path = tmp_path / "r.csv"
    path.write_text(table(lambda k: f"{1.7e9 + k // burst * burst / 250 + within[k]:.6f}", "", uv))
    with pytest.raises(InputError, match=r"too coarse.*--fs"):
        open_leads(path)
    same(read(path, fs=250)[1], uv)


@pytest.mark.parametrize("first_s, stall_s", [(0.5, 0.05), (0.5, 0.3), (6, 0.05), (6, 1)])
@pytest.mark.parametrize("counted", [False, True])
def test_a_computer_that_stalls_and_catches_up_loses_nothing(save, first_s, stall_s, counted):
    uv, times = signal(5000, 1), np.arange(5000) / 250
    for start_s in (first_s, first_s + 5):
        held = (start_s <= times) & (times < start_s + stall_s)
        times[held] = start_s + stall_s - 2e-5 * np.arange(held.sum(), 0, -1)
    kept = [*range(4000), *range(4300, 5000)]
    text = table(lambda k: f"{k % 256}," * counted + f"{times[k]:.6f}", "n," * counted + "time_s,ecg\n", uv, kept)
    uv[4000:4300] = np.nan
    same(read(save(text), fs=250)[1], uv)


def test_a_recording_that_is_mostly_gaps_is_no_burst(tmp_path):
    path, kept = tmp_path / "r.csv", [k for k in range(6000) if k % 1000 < 300]
    path.write_text(table(lambda k: f"{k / 360:.3f}", "", signal(6000, 1), kept))
    assert open_leads(path, fs=360).fs == 360 and abs(len(read(path, fs=360)[1]) - 5300) <= 1


@pytest.mark.parametrize(
    "above, name, factor",
    [
        ("# Sampling rate: 250 Hz", "ch1", 1),
        ("# Simple Text Format\n# Sampling Rate (Hz):= 250.00\n# Resolution:= 12\n# Labels:= ECG", "ECG", 1),
        ("# fs=250\n# Labels: Abdomen\n# Units: mV", "Abdomen", 1000),
        ("Recorded from the mother at rest\nfs = 250\n% start time", "ch1", 1),
        ("# fs=250\n# Abdomen 1 (mV)\n# Patient notes: none", "Abdomen 1", 1000),
        ("fs: 250\nVref = 3300 mV", "ch1", 1),
        ("fs: 250\nStudy 12\nLead 1: belly", "Lead 1: belly", 1),
        ("fs: 250\nAbdomen (0.1 V)", "Abdomen (0.1 V)", 1),
        *((f"fs: 250\nAbdomen ({unit})", f"Abdomen ({unit})", 1) for unit in ("\\mu V", "mc V", "micr V", "? V")),
    ],
)
def test_comments_above_a_single_column(save, above, name, factor):
    leads, uv = read(save(table(None, above + "\n", UV[:, :1])))
    assert (leads.fs, leads.channels) == (250, (name,))
    same(uv, factor * UV[:, :1])


@pytest.mark.parametrize("above", ["# Labels:= Direct_1", "# fetal scalp electrode, as it was recorded"])
def test_a_comment_that_names_a_scalp_lead_is_heeded(save, above):
    with pytest.raises(InputError, match="scalp"):
        open_leads(save(table(None, above + "\n", UV[:, :1])), fs=250)


@pytest.mark.parametrize(
    "form, start",
    [
        ("%Y-%m-%d %H:%M:%S.%f", "2024-03-14T23:59:59"),
        ("%Y-%m-%dT%H:%M:%S.%f+01:00", "2024-03-14T23:59:59+01:00"),
        ("%Y/%m/%d,%H:%M:%S.%f", "2024-03-14T23:59:59"),
        ("%d.%m.%Y %H:%M:%S.%f", None),
    ],
)
def test_the_start_has_a_zone_only_if_the_file_gives_one(save, form, start):
    found = open_leads(save(table(lambda k: clock(k, form), ""))).file.start
    assert (found and found.isoformat()) == start


def test_leads_with_an_offset_are_no_accelerometer(save):
    mv = signal(600, 5) / 1e4 + [0, 1, 0, 0, 0]
    same(read(save(table(None, "", mv, value="{:.5f}")), fs=250)[1], mv)


@pytest.mark.parametrize("headings", ["", "time,a,b,c\n", "Sample,a,b,c\n"])
def test_steps_of_one_need_a_rate(save, headings):
    with pytest.raises(InputError, match="--fs"):
        open_leads(save(table(str, headings)))
    same(read(save(table(str, headings)), fs=500)[1], UV)


def test_a_contradicting_rate(save):
    with pytest.raises(InputError, match="250 Hz, not the 1000 Hz"):
        open_leads(save(PLAIN), fs=1000)
    leads, uv = read(save(PLAIN), fs=1000, override_fs=True)
    assert leads.fs == 1000
    same(uv, UV)


BROKEN = {
    "line 500: 'abc' in column 3": edit(PLAIN, 500, "1.992,1,abc,3"),
    "line 2: 'about 0.0' in column 1": edit(PLAIN, 2, "about 0.0,1,2,3"),
    "line 2: '#DIV/0!' in column 1": edit(PLAIN, 2, "#DIV/0!,1,2,3"),
    "line 500: '1.5' in column 2 .* mark ','": edit(GERMAN, 500, "1,992;1.5;2;3"),
    "line 500: 3 cells": edit(PLAIN, 500, "1.992,1,2"),
    "line 500: 5 cells": edit(PLAIN, 500, "1.992,1,2,3,4"),
    "line 500: the time goes back": edit(PLAIN, 500, "0.5,1,2,3"),
    "line 500: the time repeats": edit(PLAIN, 500, "1.988,1,2,3"),
    "line 601: a gap of more than 6 hours": edit(PLAIN, 601, "1e9,1,2,3"),
    "line 602: the sample counter goes back": table(str, "# fs=250\n") + "0,1,2,3\n",
    r"line 4\d\d: by here the sampling rate has changed": table(lambda k: f"{min(k / 250, 0.8 + k / 500):.3f}"),
    "line 1: 3 headings for 4 columns": table(headings="time,Direct,Abdomen\n"),
    "line 3: longer than the limit": edit(PLAIN, 3, "1," * 40_000),
    "line 500: binary data": edit(PLAIN, 500, "\0\0"),
    "line 1: no table of numbers": HEADINGS,
    "header says 500 Hz but its time column 250 Hz": "# Sample rate: 500\n" + PLAIN,
    "has 'mV' in the row of units": table(headings=HEADINGS + "s,mV,mV,mV\n"),
    "thousands separator": "".join(f"{a:,.0f}\t{b:,.0f}\n" for a, b, _ in 10 * UV),
    "from 1 to 512": table(uv=signal(20, 513), headings=""),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files_name_the_line_and_the_cause(save, message):
    with pytest.raises(InputError, match=rf"jeun\.CSV.*{message}"):
        read(save(BROKEN[message]))


def test_a_last_line_still_being_written_is_left_out(save):
    leads, uv = read(save(PLAIN + "2.400,1"))
    same(uv, UV)
    assert "cut short" in leads.description


def test_openbci_gaps_longer_than_its_counter(save):
    uv = signal(1200, 2)
    kept = [*range(500), *range(503, 600), *range(900, 1200)]
    header = "%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\n"
    header += "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Other, Timestamp\n"
    rows = (
        f"{k % 256}, {uv[k, 0]}, {uv[k, 1]}, {k % 7 / 9}, {k * k % 91}, {1.6e9 + k // 4 * 0.016:.3f}\n" for k in kept
    )
    leads, found = read(save(header + "".join(rows)))
    expected = np.full_like(uv, np.nan)
    expected[kept] = uv[kept]
    assert leads.fs == 250
    same(found, expected)


def test_opensignals_takes_only_biopotential_sensors(save):
    device = {"column": ["nSeq", "DI", "CH1", "CH2"], "sensor": ["XYZ", "ECG"], "sampling rate": 500}
    header = f"# OpenSignals Text File Format\n# {json.dumps({'00:07': device})}\n# EndOfHeader\n"
    leads, uv = read(save(header + table(str, "").replace(",", "\t").replace("\n", "\t\n")))
    assert (leads.fs, leads.channels) == (500, ("CH2",))
    same(uv, UV[:, 2:])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_pipeline_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "p.toml").write_bytes('description = "für µV"\r\nextends = "default"\r\n'.encode(encoding))
    pipeline = loader.load(tmp_path / "p.toml")
    assert (pipeline.description, pipeline.nodes) == ("für µV", loader.load("default").nodes)


def mutants(seed, count):
    """Random bytes, random tokens, and good files with pieces cut out or put in."""
    rng = np.random.default_rng(seed)
    tokens = [*",;\t \n\n\n\"'#-.:e0011[\r", "1e999", "1e-320", "nan", "time", "uV", "fs=", "1:2", "\xa0", "\x0c", "²"]
    tokens += ["%OpenBCI", "# OpenSignals Text File\n# {", "9" * 400]
    good = [text.encode() if isinstance(text, str) else text for text in SAME_SIGNAL.values()]
    for _ in range(count):
        data = bytearray(good[rng.integers(len(good))][: rng.integers(1, 700)])
        for at in rng.integers(0, len(data), rng.integers(1, 5)):
            data[at : at + rng.integers(0, 9)] = "".join(rng.choice(tokens, rng.integers(0, 3))).encode()
        yield from (bytes(data), "".join(rng.choice(tokens, rng.integers(1, 40))).encode(), rng.bytes(rng.integers(99)))


@pytest.mark.parametrize("seed", range(3))
def test_any_bytes_end_in_data_or_a_clear_error(save, seed):
    outcomes = set()
    for content in mutants(seed, 120):
        path = save(content)
        try:
            leads = open_leads(path, fs=250, override_fs=True)
            for block in leads.blocks(100_000):
                assert block.shape[1] == len(leads.channels) and not np.isinf(block).any()
            outcomes.add("data")
        except InputError as error:
            assert str(path) in str(error)
            outcomes.add("error")
    assert outcomes == {"data", "error"}


def test_the_quick_parser_agrees_with_the_careful_one(save, monkeypatch):
    def outcome(content):
        with contextlib.suppress(InputError):
            return np.nan_to_num(read(save(content), fs=250, override_fs=True)[1], nan=1e9).tolist()

    contents = list(mutants(9, 120))[::3]
    quick = list(map(outcome, contents))
    monkeypatch.setattr(reader.TextFile, "_parse_quickly", lambda *_: None)
    assert list(map(outcome, contents)) == quick
    assert any(quick)


def test_physionets_csv_equals_its_wfdb_record(data):
    same(read(data / "formats/a01.csv")[1], read(data / "cinc2013/a01")[1], atol=0)


def test_both_openbci_versions_give_the_same_samples(data):
    old, new = (read(data / f"formats/openbci-gui-v{version}.txt")[1] for version in (5, 6))
    same(old, new)
    assert old.shape == (5000, 8) and old[0, 0] == 61379.36
