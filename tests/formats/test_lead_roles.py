import numpy as np
import pytest
from file_helpers import read, same, signal, write_wfdb

from streamfecg import InputError
from streamfecg.cli import main
from streamfecg.formats.leads import open_leads
from streamfecg.formats.selection import pick

NAMES = ["Direct_1", "Thorax_1", "Abdomen_1", "Abdomen_2", "Status", "Resp"]
UV = signal(500, 6)


@pytest.fixture
def record(tmp_path):
    return write_wfdb(tmp_path / "r", UV, names=NAMES)


@pytest.mark.parametrize(
    "names, abdominal, reference",
    [
        (["aECG1", "ABD 2", "uni_abd3", "maternal abdomen", "mECG", "Chest", "bi_tho1"], [0, 1, 2, 3], [4, 5, 6]),
        (["ECG", "Abdomen_1", "V5", "EEG Fp1", "FECG"], [1], [0, 2]),
        (["MLII", "V5"], [0, 1], []),
        (["ch1", "Thr3", "ch2"], [0, 2], [1]),
        (["FSE", "fetal scalp", "DIRECT", "directFECG", "ScalpECG", "a"], [5], []),
        (["Time", "SampleIndex", "TRIG", "acc_x", "AccZ", "Gyro Y", "TOCO", "a"], [7], []),
    ],
)
def test_roles_follow_the_labels(tmp_path, names, abdominal, reference):
    uv = signal(100, len(names))
    leads, found = read(write_wfdb(tmp_path / "r", uv, names=names))
    assert leads.reference == tuple(names[k] for k in reference)
    same(found, uv[:, abdominal + reference])


@pytest.mark.parametrize(
    "options, columns, references",
    [
        ({}, [2, 3, 1], 1),
        ({"channels": "abdomen_2"}, [3, 1], 1),
        ({"channels": "4, 2-3"}, [3, 1, 2], 0),
        ({"reference": "None"}, [2, 3], 0),
        ({"reference": "3"}, [3, 2], 1),
        ({"channels": "Resp", "reference": "2,3"}, [5, 1, 2], 2),
    ],
)
def test_options_choose_the_leads(record, options, columns, references):
    leads, uv = read(record, **options)
    assert leads.channels == tuple(NAMES[k] for k in columns) and len(leads.reference) == references
    same(uv, UV[:, columns])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"channels": "1-4"}, "Direct_1 is a scalp lead, and never an input"),
        ({"reference": "direct_1"}, "Direct_1 is a scalp lead, and never an input"),
        ({"channels": "Status"}, "a status channel"),
        ({"channels": "3", "reference": "3"}, "in both"),
        ({"reference": "3-4"}, "no abdominal lead is left"),
        ({"override_fs": True}, "needs --fs"),
    ],
)
def test_wrong_choices_are_refused(record, options, message):
    with pytest.raises(InputError, match=message):
        open_leads(record, **options)


@pytest.mark.parametrize("spec", ["", "0", "7", "3-2", "1-999999999", "1,,2", "nope", "2,1-3"])
def test_wrong_lists(spec):
    with pytest.raises(InputError):
        pick(spec, NAMES)


def test_equal_and_empty_labels_get_names_of_their_own(tmp_path):
    assert open_leads(write_wfdb(tmp_path / "r", UV[:, :3], names=["a", "a", ""])).channels == ("a", "a #2", "ch3")


def test_a_recording_keeps_the_roles_that_it_was_made_with(tmp_path):
    header = write_wfdb(tmp_path / "r", UV[:, :3], names=["Thorax", "b", "c"])
    header.write_text(header.read_text() + "# streamfecg recording, format 1\n# reference: 2\n")
    leads = open_leads(header)
    assert (leads.channels, leads.reference) == (("Thorax", "c", "b"), ("b",))


@pytest.mark.parametrize("size", [1, 7, 500, 10**9])
def test_blocks_have_the_size_asked_for(record, size):
    blocks = list(open_leads(record).blocks(size))
    assert {len(block) for block in blocks[:-1]} <= {size}
    same(np.concatenate(blocks), UV[:, [2, 3, 1]])


def test_info(record, tmp_path, capsys):
    np.save(tmp_path / "bare.npy", UV)
    assert main(["info", str(record), str(tmp_path / "absent"), str(tmp_path / "bare.npy")]) == 2
    out, err = capsys.readouterr()
    lines = [" ".join(line.split()) for line in out.splitlines()]
    expected = {"rate 250 Hz", "length 2.000 s, 500 samples", "1 Direct_1 uV 250 unused (a scalp lead)", "rate unknown"}
    assert expected | {"2 Thorax_1 uV 250 reference", "3 Abdomen_1 uV 250 abdominal"} <= set(lines)
    assert "--fs" in lines[-1] and "absent: there is no such file" in err


@pytest.mark.parametrize(
    "name, fs, abdominal, thoracic",
    [
        ("cinc2013/a01", 1000, 4, 0),
        ("adfecgdb/r01.edf", 1000, 4, 0),
        ("daisy/foetal_ecg.dat", 250, 8, 0),
        ("nifecgdb/ecgca300.edf", 1000, 3, 2),
        ("nifeadb/ARR_07.dat", 500, 5, 1),
        ("ninfea/9.hea", 2048, 24, 3),
        ("mitdb/100", 360, 2, 0),
        ("formats/Newtest17-256.bdf", 256, 16, 0),
        ("formats/opensignals.txt", 1000, 1, 0),
    ],
)
def test_public_recordings(data, name, fs, abdominal, thoracic):
    leads = open_leads(data / name)
    assert (leads.fs, len(leads.channels), len(leads.reference)) == (fs, abdominal + thoracic, thoracic)


@pytest.mark.parametrize(
    "name, message",
    [("ctu-uhb/1001", "in bpm"), ("formats/r01_edfm.mat", "a scalp lead"), ("formats/test_uneven_samp.edf", "100 Hz")],
)
def test_public_recordings_with_no_abdominal_ecg(data, name, message):
    with pytest.raises(InputError, match=message):
        open_leads(data / name)
