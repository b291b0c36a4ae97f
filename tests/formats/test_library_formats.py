"""MATLAB's later types and its makers' layouts, XDF and AcqKnowledge: the files that a library loads whole."""

import contextlib
import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from file_helpers import read, same, signal

from streamfecg import InputError
from streamfecg.cli import main
from streamfecg.formats import library, stretches, xdf
from streamfecg.formats.leads import open_leads

UV = signal(1000, 2)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(stretches, "CHUNK_VALUES", 333)


def gap(samples, leads=2):
    return np.full((samples, leads), np.nan)


def write_mat(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)
    return path


def write_mat73(path, variables):
    """As MATLAB does. A list is a character matrix, a tuple a cell, and None an object."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value:
                put(item, field, value[field])
        elif isinstance(value, tuple):
            members = [put(file.require_group("#refs#"), f"{name}{k}", text).ref for k, text in enumerate(value)]
            item, kind = group.create_dataset(name, data=[members], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str | list):
            rows = [value] if isinstance(value, str) else value
            codes = np.array([[*map(ord, row.ljust(max(map(len, rows))))] for row in rows], np.uint16)
            item, kind = group.create_dataset(name, data=codes.T), "char"
        elif value is None:
            item, kind = group.create_dataset(name, data=np.ones((1, 6), np.uint32)), "datetime"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def append_object(path, name, matlab_class):
    """A string, a datetime or a table is a reference into data that only MATLAB can read."""
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", matlab_class))
    packed = zlib.compress(element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, reference)))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    return path


def test_objects_beside_the_leads_are_left_out(tmp_path):
    path = write_mat(tmp_path / "r.mat", {"ecg": UV, "fs": 500})
    leads, uv = read(append_object(append_object(path, "taken", "datetime"), "subject", "string"))
    same(uv, UV)
    assert "taken is left out" in leads.description and "subject is left out" in leads.description
    with pytest.raises(InputError, match=r"labels is a string array.*cellstr.*--channels"):
        open_leads(append_object(path, "labels", "string"))
    with pytest.raises(InputError, match=r"T is a string, date, table.*table2array"):
        open_leads(append_object(write_mat(path, {"fs": 500}), "T", "table"))


@pytest.mark.parametrize("labels", [("Abdomen µ", "Scalp"), ["Abdomen µ", "Scalp"]])
@pytest.mark.parametrize("stored", [UV, UV.T])
def test_matlab_7_3(tmp_path, labels, stored):
    variables = {"rec": {"x": stored / 1000, "fs": 500, "labels": labels, "units": "mV"}, "taken": None}
    leads, uv = read(write_mat73(tmp_path / "r.mat", variables))
    assert (leads.fs, leads.channels) == (500, ("Abdomen µ",))
    same(uv, UV[:, :1])


@pytest.mark.parametrize("write", [write_mat, write_mat73, lambda path, variables: scipy.io.savemat(path, variables)])
def test_the_size_limit_holds_inside_structures(tmp_path, monkeypatch, write):
    write(tmp_path / "r.mat", {"note": "x", "rec": {"a": UV[:, 0], "fs": 500, "deeper": {"b": UV[:, 1]}}})
    monkeypatch.setattr(library, "MAX_VALUES", 2010)
    same(read(tmp_path / "r.mat")[1], UV)
    monkeypatch.setattr(library, "MAX_VALUES", 1990)
    with pytest.raises(InputError, match="the limit is 1990"):
        open_leads(tmp_path / "r.mat")


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_each_structure_has_its_own_rate_labels_and_units(tmp_path, write):
    other = {"data": UV[:600], "fs": 250, "labels": ["p", "q"], "units": "g"}
    own = {"fs": 500, "labels": ["Abdomen", "Scalp"], "units": "mV"}
    for variables in (
        {"acc": other, "ecg": {"data": UV / 1000, **own}},
        {"acc": other, "ecg": {"data": UV / 1000, "header": own}},
        {"acc": other, "ecg": UV / 1000, "header": own},
        {**other, "ecg": {"data": UV / 1000, **own}},
    ):
        leads, uv = read(write(tmp_path / "r.mat", variables))
        assert (leads.fs, leads.channels) == (500, ("Abdomen",))
        same(uv, UV[:, :1])
    with pytest.raises(InputError, match="--fs"):
        open_leads(write(tmp_path / "r.mat", {"acc": other, "ecg": {"data": UV}}))


@pytest.mark.parametrize("variables", [{"ecg": UV, "fs": 500}, {"rec": {"ecg": UV, "fs": 500}}])
def test_damage_on_which_scipy_would_crash(tmp_path, variables):
    scipy.io.savemat(path := tmp_path / "r.mat", variables)
    whole = path.read_bytes()
    values, flags = whole.index(struct.pack("<II", 9, UV.nbytes)), whole.index(struct.pack("<III", 6, 8, 6)) + 9
    for at, byte in (
        (values, 0),
        (values, 14),
        (values, 255),
        (values + 7, 255),
        (flags, 8),
    ):  # the last makes it complex
        path.write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
        with pytest.raises(InputError, match="not a whole MATLAB file"):
            open_leads(path)


def test_lack_of_memory_is_not_the_files_fault(tmp_path, monkeypatch, capsys):
    def load(*args, **options):
        raise MemoryError

    monkeypatch.setattr(scipy.io, "loadmat", load)
    assert main(["info", str(write_mat(tmp_path / "r.mat", {"ecg": UV}))]) == 1
    assert "r.mat: there is not enough memory" in capsys.readouterr().err


@pytest.mark.parametrize("isi, unit, fs", [(4, "ms", 250), (0.0005, "s", 2000), (3.333333, "msec", 300)])
def test_biopacs_matlab_export(tmp_path, isi, unit, fs):
    variables = {"data": UV / [1e3, 1e6], "isi": isi, "isi_units": unit, "units": ["mV", "Volts"], "start_sample": 0}
    leads, uv = read(write_mat(tmp_path / "r.mat", variables | {"labels": ["A", "B"]}))
    assert leads.fs == fs
    same(uv, UV)


def labchart(blocks, rates, **more):
    """`blocks` has for each block each channel's samples, or None."""
    data, first, last = [], np.full((3, len(blocks)), -1), np.full((3, len(blocks)), -1)
    for b, block in enumerate(blocks):
        for k, samples in enumerate(block):
            if samples is not None:
                first[k, b], last[k, b] = len(data) + 1, len(data) + len(samples)
                data += list(samples)
    described = {"titles": ["Abdomen 1", "Abdomen 2", "Scalp"], "unittext": ["µV", "mV"], "unittextmap": np.sign(first)}
    return {"data": data, "datastart": first, "dataend": last, "samplerate": rates, **described, **more}


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_labchart_blocks_keep_their_pauses_units_and_empty_channels(tmp_path, write):
    blocks = [[*UV.T, UV[:, 0]], [UV[:500, 0] / 1000, None, None]]
    variables = labchart(blocks, [[500, 500], [500, 0], [500, 0]], blocktimes=740000.4 + np.array([0, 5]) / 86400)
    variables["unittextmap"][0, 1] = 2
    variables |= {name: np.array(variables[name]) for name in ("data", "samplerate")}
    same(read(write(tmp_path / "r.mat", variables))[1], np.vstack([UV, gap(1500), UV[:500] * [1, np.nan]]))
    assert str(open_leads(tmp_path / "r.mat").file.start) == "2026-01-18 09:36:00"


def test_labchart_with_two_rates_in_sixteen_bits(tmp_path):
    ramp, column = np.arange(1000), np.ones((3, 1))
    blocks = [[np.round(10 * UV[:, 0]) - 7, 10 * ramp[::2] - 7, None]]
    variables = labchart(blocks, [[500], [250], [0]], scaleunits=0.1 * column, scaleoffset=7 * column)
    leads, uv = read(write_mat(tmp_path / "r.mat", variables | {"data": np.int16(variables["data"])}))
    assert (leads.fs, leads.samples) == (500, 1000)
    same(uv[:-1], np.column_stack([UV[:, 0], ramp])[:-1])
    with pytest.raises(InputError, match="do not fit each other"):
        open_leads(write_mat(tmp_path / "r.mat", variables | {"data": ramp}))


def test_labchart_blocks_without_titles_are_no_channels(tmp_path):
    variables = labchart([[*UV.T, None], [*-UV.T, None]], 500)
    del variables["titles"]
    same(read(write_mat(tmp_path / "r.mat", variables))[1], np.vstack([UV, gap(1000), -UV]))


def test_labcharts_simple_format(tmp_path):
    block = {"data": UV.T / 1e6, "ticktimes": np.arange(1000) / 500, "titles": ["Belly", "Scalp"], "units": ["V", "V"]}
    variables = {f"{name}_block{k}": value for name, value in block.items() for k in (1, 2)}
    same(read(write_mat(tmp_path / "r.mat", variables))[1], np.vstack([UV, gap(1000), UV])[:, :1])


def write_xdf(path, *streams):
    """Each stream is (name, type, rate, labels, values, time stamps)."""

    def chunk(tag, data):
        return struct.pack("<BIH", 4, len(data) + 2, tag) + data

    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for k, (name, kind, fs, labels, values, stamps) in enumerate(streams):
        number = struct.pack("<I", k + 1)
        channels = "".join(f"<channel><label>{label}</label><unit>millivolts</unit></channel>" for label in labels)
        info = f"<name>{name}</name><type>{kind}</type><channel_count>{values.shape[1]}</channel_count>"
        info += f"<nominal_srate>{fs}</nominal_srate><channel_format>double64</channel_format>"
        data += chunk(2, number + f"<info>{info}<desc><channels>{channels}</channels></desc></info>".encode())
        rows = [b"\x08" + np.r_[stamp, row / 1000].tobytes() for stamp, row in zip(stamps, values, strict=True)]
        for at in range(0, len(rows), 100):
            data += chunk(3, number + bytes([1, len(rows[at : at + 100])]) + b"".join(rows[at : at + 100]))
        data += chunk(4, number + struct.pack("<dd", stamps[0], -3.0))
    path.write_bytes(data)
    return path


STAMPS = 900 + np.arange(1000) / 250
AMPLIFIER = ("amp", "ECG", 250, ["a", "b"], UV, STAMPS)


@pytest.mark.parametrize("burst", [1, 10, 50])
def test_xdf_among_other_streams_and_with_a_gap(tmp_path, burst):
    kept = np.r_[:400, 650:1000]
    stamps = 900 + (kept // burst * burst + burst - 1) / 250
    others = [("keys", "Markers", 0, [], UV[:3, :1], STAMPS[::400]), ("imu", "Mocap", 250, [], UV, STAMPS - 1)]
    leads, uv = read(write_xdf(tmp_path / "r.xdf", *others, ("amp", "EEG", 250, ["a", "b"], UV[kept], stamps)))
    assert (leads.fs, leads.channels) == (250, ("a", "b"))
    same(uv, np.vstack([UV[:400], gap(250), UV[650:]]))


def test_xdf_whose_sender_stalls_and_catches_up(tmp_path):
    stamps = np.where((STAMPS > 901) & (STAMPS < 901.5), 901.5, STAMPS)
    same(read(write_xdf(tmp_path / "r.xdf", (*AMPLIFIER[:-1], stamps)))[1], UV)


def test_xdf_with_two_amplifiers_needs_a_choice(tmp_path):
    path = write_xdf(tmp_path / "r.xdf", AMPLIFIER, ("other", "ECG", 250, ["c", "d"], -UV, STAMPS))
    with pytest.raises(InputError, match=r"'amp', 'other' have a clock each.*--channels"):
        open_leads(path)
    same(read(path, channels="3-4")[1], -UV)


@pytest.mark.parametrize("stated", [200, 0])
def test_xdf_whose_rate_is_not_that_of_its_stamps(tmp_path, stated):
    path = write_xdf(tmp_path / "r.xdf", ("amp", "ECG", stated, ["a", "b"], UV, STAMPS))
    with pytest.raises(InputError, match=r"time stamps show about 250 Hz.*--fs"):
        open_leads(path)
    with pytest.raises(InputError, match="250 Hz"):
        open_leads(path, fs=200)
    same(read(path, fs=250)[1], UV)


def test_xdf_cut_short_or_too_large(tmp_path, monkeypatch, capsys):
    path = write_xdf(tmp_path / "r.xdf", AMPLIFIER)
    path.write_bytes(path.read_bytes()[:-500])
    leads, uv = read(path)
    same(uv, UV[:900])
    assert "cut short" in leads.description and not capsys.readouterr().err
    monkeypatch.setattr(xdf, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="the limit is 1000"):
        open_leads(path)


def write_acq(path):
    """Version 3.7, as BIOPAC's application note 156 describes it: two leads at 500 Hz and a tocometer at 250 Hz."""
    data = struct.pack("<hiihhhd", 0, 38, 2000, 3, 0, 0, 2.0).ljust(2000, b"\0")
    for k, (name, unit, divider) in enumerate(
        [(b"Abdomen 1", b"mV", 1), (b"Abdomen 2", b"mV", 1), (b"Toco", b"kPa", 2)]
    ):
        data += struct.pack("<ih40s22x20siddh140xh", 252, k, name, unit, 1000 // divider, 1e-4, 0.005, k, divider)
    data += struct.pack("<hh6h", 4, 0, 2, 2, 8, 1, 2, 2)
    for k, (a, b) in enumerate(UV):
        data += struct.pack("<hd", round(10 * a) - 50, b / 1000) + struct.pack("<h", k) * (k % 2 == 0)
    path.write_bytes(data + bytes(8) + b"\x44\x33\x22\x11" + bytes(6))  # no markers, and an empty journal
    return path


def test_acq_with_two_rates_and_two_sample_types(tmp_path, monkeypatch):
    leads, values = read(write_acq(tmp_path / "r.ACQ"), toco="Toco")
    assert (leads.fs, leads.channels) == (500, ("Abdomen 1", "Abdomen 2", "Toco"))
    same(values[:-1], np.column_stack([UV, 0.005 + 1e-4 * np.arange(1000)])[:-1])
    monkeypatch.setattr(library, "MAX_VALUES", 2000)
    with pytest.raises(InputError, match="the limit is 2000"):
        open_leads(tmp_path / "r.ACQ")


WRITERS = {
    ("r.mat", "MATLAB 7.3", "h5py"): lambda path: write_mat73(path, {"ecg": UV, "fs": 500}),
    ("r.xdf", "XDF", "pyxdf"): lambda path: write_xdf(path, AMPLIFIER),
    ("r.acq", "BIOPAC .acq", "bioread"): write_acq,
}


@pytest.mark.parametrize("name, format, package", WRITERS)
def test_without_the_extra_the_format_and_the_extra_are_named(tmp_path, monkeypatch, name, format, package):
    path = WRITERS[name, format, package](tmp_path / name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f'{format} files.*extra "formats", or pip install {package}'):
        open_leads(path)


@pytest.mark.parametrize("kind", WRITERS, ids=lambda kind: kind[0])
def test_a_damaged_file_ends_in_data_or_a_clear_error(tmp_path, kind):
    path = WRITERS[kind](tmp_path / kind[0])
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(10):
        damaged = bytearray(whole)
        for at in rng.integers(0, 3000, 8):
            damaged[at] = rng.integers(256)
        path.write_bytes(damaged[: rng.integers(1, 3 * len(whole))])
        with contextlib.suppress(InputError):
            leads, uv = read(path)
            assert uv.shape[1] == len(leads.channels) and not np.isinf(uv).any()
