"""`streamfecg export`."""

import contextlib
import tracemalloc
from datetime import datetime

import edfio
import numpy as np
import pytest
from device_rigs import write_record
from numpy.testing import assert_allclose

from streamfecg import Beat, Monitor, Wave
from streamfecg.cli import main
from streamfecg.formats.leads import open_leads
from streamfecg.pipelines import loader
from streamfecg.recording.edf_writer import Annotations, Spool, write_edf
from streamfecg.recording.folder import PIPELINE_FILE, results_folder, start_time
from streamfecg.recording.recorder import Recorder
from streamfecg.sources.simulator import Simulator

FS = 500
CHANNELS = ("ch1", "ch2", "ch3", "ch4", "ch5")
SETTINGS = {"mother.silent": True}  # shows in the file whether the stored pipeline ran


@pytest.fixture
def recording(tmp_path):
    uv = Recorder.quantize(Simulator(FS, thoracic=1).read(round(20.3 * FS)))
    uv[16 * FS : 17 * FS, 1] = np.nan
    pipeline = loader.load("default", SETTINGS)
    with contextlib.closing(Recorder(tmp_path / "ward", FS, CHANNELS, ["ch5"], pipeline, "bed")) as recorder:
        recorder.write(uv, [])
    return recorder.path, uv


@pytest.mark.parametrize(
    ("name", "read", "error_uv"), [("a.edf", edfio.read_edf, 0.1), ("a.BDF", edfio.read_bdf, 1e-3)]
)
def test_leads_fetal_ecg_and_events_of_the_stored_pipeline(recording, tmp_path, name, read, error_uv):
    header, uv = recording
    assert main(["export", str(header.parent), "--out", str(tmp_path / name)]) == 0
    monitor = Monitor(FS, CHANNELS, reference=["ch5"], settings=SETTINGS, waves=True)
    events = monitor.push(uv) + monitor.flush()
    edf = read(tmp_path / name)

    assert edf.reserved.endswith("DF+C")
    assert datetime.combine(edf.startdate, edf.starttime) == start_time(header).replace(tzinfo=None)
    leads = np.column_stack([signal.data for signal in edf.signals[:5]])
    uv[16 * FS : 17 * FS, 1] = uv[16 * FS - 1, 1]
    assert_allclose(leads[: len(uv)], uv, atol=error_uv)
    fetal = np.concatenate([event.uv for event in events if isinstance(event, Wave) and event.name == "fetal"])
    assert np.ptp(fetal) > 5
    assert_allclose(edf.get_signal("fECG 4").data[: len(fetal)], fetal[:, 3], atol=error_uv)

    beats = [event.time_s for event in events if isinstance(event, Beat)]
    assert len(beats) > 30
    assert_allclose([note.onset for note in edf.annotations if note.text == "fetal beat"], beats, atol=1e-4)
    assert not any(note.text == "maternal beat" for note in edf.annotations)
    assert {(16, 1, "missing Abdomen ch2"), (20.3, None, "Recording ends")} < set(edf.annotations)
    assert any(note.text == "tracking: acquiring" for note in edf.annotations)

    reopened = open_leads(tmp_path / name)
    assert (len(reopened.channels), reopened.reference) == (5, ("Thorax ch5",))
    assert {path.name for path in tmp_path.iterdir()} == {"ward", name}


def test_flat_missing_and_offset_leads_at_a_fractional_rate(tmp_path, capsys):
    uv = np.tile([0, np.nan, 1e5], (1000, 1))
    uv[500:, 2] *= -1
    header = write_record(tmp_path / "odd", uv, 250.5, ["Bauch ü", "=1+1", "a very long name for a lead"])
    assert main(["export", str(header), "--channels", "1-3", "--out", str(tmp_path / "odd.edf")]) == 0
    assert "FILE.bdf has 24 bits" in capsys.readouterr().err
    edf = edfio.read_edf(tmp_path / "odd.edf")
    assert [signal.sampling_frequency for signal in edf.signals[:4]] == [250.5, 250.5, 250.5, 250]
    assert_allclose(np.column_stack([signal.data[:1000] for signal in edf.signals[:3]]), np.nan_to_num(uv), atol=2)


def test_it_never_overwrites(recording, tmp_path, capsys):
    (out := tmp_path / "old.edf").write_text("precious")
    assert main(["export", str(recording[0]), "--out", str(out)]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert out.read_text() == "precious"


def test_code_that_came_with_a_recording_is_not_run_unasked(recording, tmp_path, capsys):
    folder = results_folder(recording[0])
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    (folder / PIPELINE_FILE).write_text('[nodes.own]\ntype = "own.py:Node"')
    assert main(["export", str(recording[0]), "--out", str(tmp_path / "a.edf")]) == 2
    assert "if you trust it" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


def test_a_long_export_needs_little_memory_and_keeps_late_annotations_in_place(tmp_path):
    minute = np.random.default_rng(0).normal(0, 100, (60 * FS, 4))
    spool = Spool(tmp_path / "leads", FS, list("abcd"))
    with contextlib.closing(Annotations(tmp_path / "notes")) as annotations:
        tracemalloc.start()
        for k in range(60):
            spool.add(minute)
            annotations.add(3599.5 - 60 * k, f"note {k}")
        write_edf(tmp_path / "a.edf", [spool], annotations, 3600, None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < (tmp_path / "a.edf").stat().st_size  # 14 MB; held whole, the samples alone take as much
    edf = edfio.read_edf(tmp_path / "a.edf", lazy_load_data=False)
    assert_allclose(edf.signals[3].data, np.tile(minute[:, 3], 60), atol=0.01)
    assert [(note.onset, note.text) for note in edf.get_annotations(3500)] == [(3539.5, "note 1"), (3599.5, "note 0")]
