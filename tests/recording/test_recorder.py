"""The WFDB writer and the recorder, read back by this product and by the wfdb package."""

import contextlib
import json
import subprocess
import sys
import threading
import tomllib

import numpy as np
import pytest
import wfdb
from device_rigs import in_namespace, read_record, wait_until, write_record
from numpy.testing import assert_array_equal

from streamfecg import Beat, InputError
from streamfecg.analysis.wfdb_writer import WfdbWriter, quantize
from streamfecg.formats.leads import open_leads
from streamfecg.pipelines import loader
from streamfecg.recording import recorder
from streamfecg.recording.folder import results_folder, stored_pipeline
from streamfecg.recording.recorder import Recorder

UV = np.random.default_rng(0).normal(0, 100, (1000, 3))
NO_NODES = loader.Pipeline("none", "", {}, {})
FILLS_THE_DISK = """
import pathlib, shutil, sys, time
import numpy as np
from streamfecg.recording.recorder import Recorder
from streamfecg.pipelines.loader import Pipeline

disk = pathlib.Path(sys.argv[1])
recorder = Recorder(disk, 1000, ["a", "b", "c"], [], Pipeline("none", "", {}, {}), "bed")
(disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - 20_000))
samples = 0
for full in (False, True):
    while bool(recorder.error) == full:
        recorder.write(np.arange(samples, samples + 250.0)[:, None] * [1, 1, 1], [])
        samples += 250
        time.sleep(0.05)
    print(recorder.error)
    (disk / "ballast").unlink(missing_ok=True)
recorder.close()
shutil.copytree(disk, sys.argv[2])
print(samples)
"""


def start(folder, channels=("a", "b", "c"), reference=(), pipeline=NO_NODES, bed="bed1"):
    return contextlib.closing(Recorder(folder, 250.0, channels, reference, pipeline, bed))


def test_every_reader_gets_exactly_the_quantized_values(tmp_path):
    uv = UV.copy()
    uv[:2] = [[np.nan, np.inf, 1e300], [-1e300, 187_500, -np.inf]]
    header = write_record(tmp_path / "rec", uv, 256.41)
    stored = quantize(uv)
    assert_array_equal(np.isnan(stored), ~np.isfinite(uv))
    assert np.abs(stored - uv)[2:].max() <= 1 / 256
    assert_array_equal(quantize(stored), stored)
    assert_array_equal(read_record(header), stored)
    theirs = wfdb.rdrecord(tmp_path / "rec")
    assert (theirs.fs, theirs.units) == (256.41, ["uV"] * 3)
    assert_array_equal(theirs.p_signal, stored)
    digital = wfdb.rdrecord(tmp_path / "rec", physical=False)
    assert [total % 2**16 for total in digital.checksum] == digital.calc_checksum()
    assert digital.init_value == digital.d_signal[0].tolist()


def test_an_unfinished_record_reads_by_range_even_with_a_torn_frame(tmp_path):
    with contextlib.closing(WfdbWriter(tmp_path / "rec", 250, ["a", "b", "c"])) as writer:
        writer.write(UV[:400])
        writer.write(UV[400:])
        with (tmp_path / "rec.dat").open("ab") as data:
            data.write(bytes(7))
        assert_array_equal(wfdb.rdrecord(tmp_path / "rec", sampfrom=300, sampto=500).p_signal, quantize(UV[300:500]))
        assert_array_equal(read_record(writer.header_path), quantize(UV))


@pytest.mark.parametrize("existing", ["rec.hea", "rec.dat"])
def test_the_writer_never_overwrites(tmp_path, existing):
    (tmp_path / existing).write_text("precious")
    with pytest.raises(InputError, match="never overwritten"):
        WfdbWriter(tmp_path / "rec", 250, ["a"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "precious"}


def test_each_run_gets_files_of_its_own_whatever_the_bed_is_called(tmp_path):
    paths = []
    for run in range(3):
        with start(tmp_path / "ward é", bed="../Salle é\n3") as recording:
            recording.write(UV + run, [Beat(1.0, 2.0, "fetal", 0.9)])
        paths.append(recording.path)
    for run, path in enumerate(paths):
        assert path.parent == tmp_path / "ward é"
        assert_array_equal(wfdb.rdrecord(path.with_suffix("")).p_signal, quantize(UV + run))
        summary = json.loads((results_folder(path) / "summary.json").read_text())
        assert (summary["bed"], summary["duration_s"], summary["fetal"]["beats"]) == ("../Salle é\n3", 4, 1)


@pytest.mark.parametrize(
    ("channels", "labels"),
    [
        (("ch1", "ch2", "ch8"), ("Abdomen ch1", "Abdomen ch2", "Thorax ch8")),
        (("Abdomen_1", "ECG", "Thorax_1"), ("Abdomen_1", "Abdomen ECG", "Thorax_1")),
        (("Direct", "two\nlines", "Abdomen_3"), ("Abdomen #1", "Abdomen #2", "Thorax #3")),
    ],
)
def test_leads_come_back_in_their_roles(tmp_path, channels, labels):
    with start(tmp_path, channels, channels[2:]) as recording:
        recording.write(UV, [])
    leads = open_leads(recording.path)
    assert (leads.channels, leads.reference) == (labels, labels[2:])


@pytest.mark.parametrize("name", loader.names())
def test_the_stored_pipeline_stands_alone_and_states_every_setting(tmp_path, name):
    pipeline = loader.load(name, {"condition.silent": True})
    with start(tmp_path, pipeline=pipeline) as recording:
        path = stored_pipeline(recording.path)
    stored, document = loader.load(path), tomllib.loads(path.read_text())
    assert "extends" not in document
    assert (stored.waves, list(stored.nodes)) == (pipeline.waves, list(pipeline.nodes))
    for (node, was), now in zip(pipeline.wirings().items(), stored.wirings().values(), strict=True):
        assert (now.node.settings, now.sources, now.silent) == (was.node.settings, was.sources, was.silent)
        assert {key for key, value in vars(was.node.settings).items() if value is not None} < set(stored.nodes[node])


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot record in"):
        start(tmp_path / "file")


def test_a_stalled_disk_blocks_nothing_and_leaves_a_gap(tmp_path, monkeypatch):
    disk_answers = threading.Event()
    monkeypatch.setattr(recorder, "MAX_QUEUED_BYTES", 2.5 * UV.nbytes)
    with start(tmp_path) as recording:
        monkeypatch.setattr("os.fsync", lambda _: disk_answers.wait())
        for _ in range(5):
            recording.write(UV, [])
        assert "too slow" in recording.error
        with monkeypatch.context() as impatient:
            impatient.setattr(recorder, "STALL_S", 0)
            assert "does not answer" in recording.error
        disk_answers.set()
        wait_until(lambda: recording.write(UV[:0], []) or not recording.error)
        recording.write(UV, [])
    assert_array_equal(read_record(recording.path), quantize(np.vstack([UV, UV, UV, np.full((2000, 3), np.nan), UV])))


def test_recording_resumes_at_the_true_time_when_a_full_disk_is_freed(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    private = in_namespace("--mount", f"mount -t tmpfs -o size=4m none '{disk}'")
    command = [*private, sys.executable, "-c", FILLS_THE_DISK, disk, tmp_path / "copy"]
    full, freed, samples = subprocess.check_output(command, text=True, timeout=60).splitlines()
    assert ("No space left" in full, freed) == (True, "None")
    values = wfdb.rdrecord(next((tmp_path / "copy").glob("*.hea")).with_suffix("")).p_signal[:, 2]
    kept = np.flatnonzero(~np.isnan(values))
    assert len(kept) < len(values) == kept[-1] + 1 == int(samples)
    assert_array_equal(values[kept], kept)
