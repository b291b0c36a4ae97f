import contextlib
import struct
import tracemalloc
import wave
from datetime import datetime

import edfio
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import wfdb
from file_helpers import read, same, signal, write_edf, write_wfdb

from streamfecg import InputError
from streamfecg.formats import signal_file
from streamfecg.formats.leads import open_leads

UV = signal()
COUNTS = np.round(10 * UV).astype(np.int16)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Every file is read in several chunks, which in format 212 begin in the middle of a pair."""
    monkeypatch.setattr(signal_file, "CHUNK_VALUES", 1001)


@pytest.mark.parametrize("fmt, bits", [("16", 16), ("212", 12), ("24", 24), ("32", 32), ("80", 8)])
def test_wfdb_formats_read_as_in_the_wfdb_package(tmp_path, fmt, bits):
    counts = np.random.default_rng(0).integers(-(2 ** (bits - 1)) + 1, 2 ** (bits - 1), (1001, 3))
    counts[500:510, 1] = -(2 ** (bits - 1))
    wfdb.wrsamp(
        "r", 360, ["mV", "uV", "V"], ["a", "b", "c"], d_signal=counts, fmt=[fmt] * 3,
        adc_gain=[200, 7.5, 1e6], baseline=[10, -3, 0], write_dir=str(tmp_path),
    )  # fmt: skip
    leads, uv = read(tmp_path / "r.hea")
    np.testing.assert_allclose(uv, wfdb.rdrecord(tmp_path / "r").p_signal * [1e3, 1, 1e6])
    assert (leads.fs, leads.samples, np.isnan(uv).sum()) == (360, 1001, 10)


def test_a_record_is_named_by_either_file_or_its_stem_in_any_case(tmp_path):
    folder = tmp_path / "données brutes"
    folder.mkdir()
    write_wfdb(folder / "r.1", UV)
    for name in ("r.1", "r.1.hea", "r.1.dat"):
        same(read(folder / name)[1], UV)
    (folder / "r.1.hea").rename(folder / "é 2.HEA")
    (folder / "r.1.dat").rename(folder / "é 2.DAT")
    for name in ("é 2", "é 2.HEA", "é 2.DAT"):
        same(read(folder / name)[1], UV)


@pytest.mark.parametrize("name", ["sub/r", "C:\\data\\r", "/home/me/101"])
def test_a_record_name_may_hold_a_folder(tmp_path, name):
    header = write_wfdb(tmp_path / "r", UV)
    signal_file = name.removesuffix("101").removesuffix("r") + "r.dat"
    header.write_text(header.read_text().replace("rec ", f"{name} ").replace("r.dat", signal_file))
    same(read(header.rename(tmp_path / "other.hea"))[1], UV)


def test_the_start_is_read_where_it_is_stated(tmp_path):
    start = datetime(2026, 3, 14, 9, 30, 5)
    assert open_leads(write_wfdb(tmp_path / "r", UV, claimed="3000 9:30:05.5 14/03/2026")).file.start == start
    assert open_leads(write_wfdb(tmp_path / "r", UV, claimed="3000 9:30:05")).file.start is None
    assert open_leads(write_edf(tmp_path / "r.edf", UV)).file.start is None
    dated = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()}
    edfio.Edf([edfio.EdfSignal(UV[:, 0], 250)], **dated).write(tmp_path / "r.edf")
    assert open_leads(tmp_path / "r.edf").file.start == start


def test_wfdb_with_two_files_and_two_rates(tmp_path):
    ramp = np.arange(3000)
    np.column_stack([COUNTS[::2, 0], COUNTS[1::2, 0], ramp[::2]]).astype("<i2").tofile(tmp_path / "a.dat")
    (tmp_path / "b.dat").write_bytes(b"skip" + COUNTS[:, 1].astype(">i2").tobytes())
    lines = ["r 3 250", "a.dat 16x2 10/uV", "a.dat 16 1/uV", "b.dat 61x2+4 10/uV"]
    (tmp_path / "r.hea").write_text("\n".join(lines))
    leads, uv = read(tmp_path / "r")
    assert leads.fs == 500
    same(uv[:-1], np.column_stack([UV[:, 0], ramp, UV[:, 1]])[:-1])


def test_wfdb_has_no_default_rate(tmp_path):
    header = write_wfdb(tmp_path / "r", UV, fs="", claimed="")
    with pytest.raises(InputError, match="--fs"):
        open_leads(header)
    assert read(header, fs=500)[0].samples == len(UV)


def test_a_contradicting_rate_needs_the_override(tmp_path):
    header = write_wfdb(tmp_path / "r", UV)
    assert open_leads(header, fs=250).fs == 250
    with pytest.raises(InputError, match=r"250 Hz, not the 500 Hz.*--override-fs"):
        open_leads(header, fs=500)
    leads = open_leads(header, fs=500, override_fs=True)
    assert leads.fs == 500 and "overridden" in leads.description


@pytest.mark.parametrize("write, name", [(write_wfdb, "r"), (write_edf, "r.edf")])
def test_short_growing_and_overclaiming_files(tmp_path, write, name):
    path = write(tmp_path / name, UV)
    data = path.with_suffix(".dat") if write is write_wfdb else path
    data.write_bytes(data.read_bytes()[:-1001])
    leads, uv = read(path)
    assert "cut short" in leads.description and 2700 < len(uv) < 3000
    same(uv, UV[: len(uv)])
    same(read(write(tmp_path / name, UV, claimed=0 if write is write_wfdb else -1))[1], UV)
    with pytest.raises(InputError, match="header claims 99999999"):
        open_leads(write(tmp_path / name, UV, claimed=99_999_999))


@pytest.mark.parametrize(
    "header, message",
    [
        ("r 1 250\nother.bin 16", "line 2: the signal file other.bin is missing"),
        ("r 2 250\nr.dat 16", "claims 2 signals but describes 1"),
        ("r 99999999 250", "from 1 to 512"),
        ("r 1 250\n# note\nr.dat 516", "line 3: format 516 is not read"),
        ("r 1 250\nr.dat 16 ten/uV", "line 2: .* not a WFDB signal line"),
        ("r/2 1 250", "several segments"),
        ("r 1 96000\nr.dat 16", "from 125 to 48000"),
        ("r 65 250\n" + "r.dat 16\n" * 65, "limit is 64"),
    ],
)
def test_bad_wfdb_headers(tmp_path, header, message):
    write_wfdb(tmp_path / "r", UV).write_text(header)
    with pytest.raises(InputError, match=message):
        open_leads(tmp_path / "r")


@pytest.mark.parametrize("container, channel", [(edfio.Edf, edfio.EdfSignal), (edfio.Bdf, edfio.BdfSignal)])
def test_edf_and_bdf_of_mixed_rates_read_as_in_edfio(tmp_path, container, channel):
    signals = [
        channel(UV[:12, 0], 2, label="Abdomen slow", physical_dimension="uV"),
        channel(UV[:1500, 1] / 1000, 250, label="Thorax", physical_dimension="mV"),
        channel(UV[:, 2], 500, label="ABDOMEN 1", physical_dimension="uV"),
    ]
    container(signals, annotations=[edfio.EdfAnnotation(1, None, "note")]).write(tmp_path / "R.REC")
    leads, uv = read(tmp_path / "R.REC")
    assert (leads.fs, leads.channels, leads.reference) == (500, ("ABDOMEN 1", "Thorax"), ("Thorax",))
    same(uv[:, 0], signals[2].data)
    same(uv[:, 1], np.interp(np.arange(3000) / 2, np.arange(1500), 1000 * signals[1].data))


def test_the_gaps_of_edf_d_stay_gaps(tmp_path):
    leads, uv = read(write_edf(tmp_path / "r.edf", UV[:1000], onsets=[0.5, 1.5, 4.7, 5.7]))
    same(uv, np.vstack([UV[:500], np.full((550, 3), np.nan), UV[500:1000]]))
    assert leads.samples == len(uv)
    for onsets in ([0, 2, 1, 3], [0, 1, 2, 1e9]):
        with pytest.raises(InputError, match="records must be in order, with gaps of at most 6 hours"):
            read(write_edf(tmp_path / "r.edf", UV[:1000], onsets=onsets))


@pytest.mark.parametrize("stored", [COUNTS, COUNTS.astype(np.int32) << 16, COUNTS / 32768, np.float32(COUNTS / 32768)])
def test_wav_has_one_scale_in_every_sample_format(tmp_path, stored):
    scipy.io.wavfile.write(tmp_path / "r.WAV", 8000, stored)
    leads, uv = read(tmp_path / "r.WAV")
    assert leads.fs == 8000
    same(uv, COUNTS.astype(float))


def test_wav_of_24_bits_still_being_written(tmp_path):
    path = tmp_path / "r.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((3, 3, 1000, 0, "NONE", ""))
        file.writeframes(b"".join(struct.pack("<i", 256 * int(count))[:3] for count in COUNTS.flat))
    whole = path.read_bytes()
    for size in (whole[40:44], bytes(4), b"\xff" * 4):
        path.write_bytes(whole[:40] + size + whole[44:])
        same(read(path)[1], COUNTS.astype(float))


def test_wav_whose_header_does_not_fit_it(tmp_path):
    path = tmp_path / "r.wav"
    with path.open("wb") as file, wave.open(file, "wb") as writer:
        writer.setparams((3, 2, 1000, 0, "NONE", ""))
        for part in np.split(COUNTS, 10):
            writer.writeframesraw(part.tobytes())
        file.flush()
        leads, uv = read(path)  # as a crash would leave it
    same(uv, COUNTS.astype(float))
    assert "counts 300 samples but the file holds 3000" in leads.description
    whole = path.read_bytes()
    for trailer in (b"LIST\x40\0\0\0" + bytes(64), b"TAG" + b" " * 125):
        path.write_bytes(whole + trailer)
        same(read(path)[1], COUNTS.astype(float))
    path.write_bytes(whole[:25] + b"\1" + whole[26:])
    assert "states 488 Hz, but its bytes a second are those of 1000 Hz" in open_leads(path).description


def test_npy_with_several_arrays_says_so(tmp_path):
    with (path := tmp_path / "r.npy").open("wb") as file:
        np.save(file, UV)
        file.flush()
        assert "more data" not in open_leads(path, fs=500).description
        np.save(file, UV)
    assert "more data follow the first array" in open_leads(path, fs=500).description


@pytest.mark.parametrize("array", [UV, UV.T, UV.T.copy(), np.asfortranarray(UV), UV[None].astype(">f8")])
def test_npy_in_any_orientation(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    same(read(tmp_path / "r.npy", fs=500)[1], UV)
    with pytest.raises(InputError, match="--fs"):
        open_leads(tmp_path / "r.npy")


def test_a_time_column_in_an_array_is_no_lead(tmp_path):
    table = np.column_stack([np.arange(3000) / 500, UV])
    np.save(tmp_path / "r.npy", np.delete(table, slice(100, 150), axis=0))
    leads, uv = read(tmp_path / "r.npy")
    assert leads.fs == 500
    same(uv, np.vstack([UV[:100], np.full((50, 3), np.nan), UV[150:]]))
    np.save(tmp_path / "r.npy", np.rec.fromarrays(table.T, names="time,abd_mV,direct,thorax"))
    same(read(tmp_path / "r.npy")[1], UV[:, [0, 2]] * [1000, 1])


@pytest.mark.parametrize("array", [np.array([{}, {}]), UV * 1j, np.zeros((9, 3, 2)), np.zeros((0, 3))])
def test_npy_that_is_no_signal(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    with pytest.raises(InputError, match="save real numbers"):
        open_leads(tmp_path / "r.npy", fs=500)


@pytest.mark.parametrize(
    "variables",
    [
        {"ecg": UV, "Fs": 500},
        {"ecg": UV.T, "sampling_rate": 500.0, "fqrs": [10, 200, 400]},
        {"t": np.arange(3000) / 500, "data": UV.T},
        {"rec": {"signal": UV / 1000, "fs": 500, "units": "mV"}},
        {"abd1": UV[:, 0], "abd2": UV[:, 1], "scalp": -UV[:, 0], "chest": UV[:, 2], "fs": 500},
        {"abdominal": UV[:, :2], "thoracic": UV[:, 2], "fs": 500},
        {"x": UV[:, [0, 0, 1, 2]], "fs": 500, "labels": np.array(["Direct", "a", "b", "c"], dtype=object)},
        {"x": UV[:, [0, 0, 1, 2]], "fs": 500, "channel_names": ["Direct", "a", "b", "c"]},
    ],
)
def test_matlab_layouts(tmp_path, variables):
    scipy.io.savemat(tmp_path / "r.mat", variables, do_compression=True)
    leads, uv = read(tmp_path / "r.mat")
    assert leads.fs == 500
    same(uv, UV)


def test_two_matlab_matrices_need_a_choice(tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", {"raw": UV, "clean": -UV, "fs": 500})
    with pytest.raises(InputError, match=r"several matrices \(raw, clean\).*--channels"):
        open_leads(tmp_path / "r.mat")
    same(read(tmp_path / "r.mat", channels="4-6")[1], -UV)


def test_physionet_matlab_export_with_info_or_header(tmp_path):
    stored, expected = COUNTS + np.int16(5), UV.copy()
    stored[7, 1], expected[7, 1] = -32768, np.nan
    scipy.io.savemat(tmp_path / "rm.mat", {"val": stored.T}, format="4")
    with pytest.raises(InputError, match=r"rm\.info"):
        open_leads(tmp_path / "rm.mat")
    table = "".join(f"{k}\tAbdomen {k}\t10000\t5\tmV\r\n" for k in (1, 2, 3))
    info = f"Sampling frequency: 500 Hz  Sampling interval: 0.002 sec\r\nRow\tSignal\tGain\tBase\tUnits\r\n{table}"
    (tmp_path / "rm.info").write_text(info, encoding="utf-16", newline="")
    for name in ("rm.mat", "rm.info"):
        leads, uv = read(tmp_path / name)
        assert (leads.fs, leads.channels[0]) == (500, "Abdomen 1")
        same(uv, expected)
    (tmp_path / "rm.hea").write_text("rm 3 1000 3000\n" + "rm.mat 16+24 10(5)/uV\n" * 3)
    leads, uv = read(tmp_path / "rm.mat")
    assert leads.fs == 1000
    same(uv, expected)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("r.csv", b"", "is empty"),
        ("r.dat", COUNTS.tobytes(), r"r\.hea"),
        ("r.xlsx", b"PK\x03\x04....", "save it as CSV"),
        ("r.edf", b"0,1,2\n" * 100, "EDF or BDF header"),
        ("r.mat", b"MATLAB 7.3".ljust(124) + b"\0\x02IM" + bytes(400), "-v7"),
    ],
    ids=range(5),
)
def test_wrong_files_get_a_remedy(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_leads(tmp_path / name)


@pytest.mark.parametrize("name", ["r.hea", "r.edf", "r.wav", "r.npy", "r.mat"])
def test_a_damaged_header_ends_in_data_or_a_clear_error(tmp_path, name):
    write_wfdb(tmp_path / "r", UV[:500])
    write_edf(tmp_path / "r.edf", UV[:500], onsets=[0, 2])
    scipy.io.wavfile.write(tmp_path / "r.wav", 500, COUNTS[:500])
    np.save(tmp_path / "r.npy", UV[:500])
    scipy.io.savemat(tmp_path / "m.mat", {"ecg": UV[:500], "fs": 500}, do_compression=True)
    path = tmp_path / name.replace("r.mat", "m.mat")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    header = min(len(whole), {"r.edf": 1280, "r.wav": 44}.get(name, 200))
    for _ in range(150):
        damaged = bytearray(whole)
        for at in rng.integers(0, header, rng.integers(1, 6)):
            damaged[at] = rng.choice([*b"0199-e. \0\xff"])
        path.write_bytes(damaged[: rng.integers(1, 4 * len(whole))])
        with contextlib.suppress(InputError):
            leads, uv = read(path, fs=500, override_fs=True)
            assert uv.shape[1] == len(leads.channels) and not np.isinf(uv).any()


@pytest.mark.parametrize("name", ["r", "r.edf", "r.csv"])
def test_memory_does_not_grow_with_the_file(tmp_path, name):
    def peak(samples):
        path, uv = tmp_path / name, signal(samples)
        if name == "r.csv":
            path.write_text("".join(f"{a},{b},{c}\n" for a, b, c in uv[:1000]) * (samples // 1000))
        else:
            (write_wfdb if name == "r" else write_edf)(path, uv)
        leads = open_leads(path, fs=250)
        tracemalloc.start()
        try:
            assert sum(map(len, leads.blocks(2000))) == samples
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(120_000) < 1.3 * peak(30_000)
