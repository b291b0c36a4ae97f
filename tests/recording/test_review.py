import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from device_rigs import write_record
from numpy.testing import assert_allclose, assert_array_equal

from streamfecg import InputError, Measure, Monitor, Notice, Rate, analyze
from streamfecg.analysis.one_file import Options
from streamfecg.analysis.results import ResultWriter
from streamfecg.pipelines import loader
from streamfecg.recording.folder import PIPELINE_FILE, results_folder
from streamfecg.recording.recorder import Recorder
from streamfecg.recording.review import Review
from streamfecg.sources.simulator import Simulator

FS, SECONDS = 250, 66
LEADS = ("chest", "a", "b", "=c")
RELEASED = sorted((Path(__file__).parents[1] / "released").glob("*/recording"))


def simulated(seed):
    return Recorder.quantize(Simulator(FS, leads=3, thoracic=1, seed=seed).read(SECONDS * FS))[:, [3, 0, 1, 2]]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A recording's header, and what the engine sent meanwhile."""
    uv, monitor = simulated(1), Monitor(FS, LEADS, reference=["chest"], waves=True)
    events = monitor.push(uv) + monitor.flush()
    recorder = Recorder(tmp_path_factory.mktemp("ward"), FS, LEADS, ["chest"], loader.load("default"), "room 3")
    recorder.write(uv, events)
    recorder.close()
    recorder._thread.join()
    return recorder.path, events


@pytest.fixture
def header(live, tmp_path):
    return shutil.copytree(live[0].parent, tmp_path / "ward") / live[0].name


def sent(events, kind):
    return [event for event in events if type(event).__name__ == kind]


def test_a_recording_gives_back_what_the_bedside_showed(live):
    header, events = live
    with Review(header) as review:
        assert (review.bed, review.leads, review.duration_s, review.notes) == ("room 3", LEADS[1:], SECONDS, [])
        assert review.start.tzinfo and review.no_ecg is None and review.fetuses == 1
        shown = np.array([rate.fhr_bpm for rate in sent(events, "Rate")], float)
        assert_allclose(review.rates["fhr_bpm"], shown, atol=0.006)
        assert [(n.name, n.lead, n.text) for n in review.notices] == [
            (n.name, n.lead, n.text) for n in sent(events, "Notice")
        ]
        assert [(m.name, list(m.values)) for m in review.measures] == [
            (m.name, list(m.values)) for m in sent(events, "Measure")
        ]
        ours, theirs = review.templates["fetal"], [t for t in sent(events, "Template") if t.heart == "fetal"][-1]
        assert (ours.fs, ours.leads, ours.r_index, ours.qrs_ms) == (250, theirs.leads, theirs.r_index, theirs.qrs_ms)
        assert_allclose(ours.uv, theirs.uv, atol=1e-3)
        again = list(review.events())
        assert len(sent(again, "Rate")) == 4 * SECONDS and np.all(np.diff([event.emitted_s for event in again]) >= 0)

        waves, beats = review.ecg(55, 65)  # over the edge of a tile
        times_s = sorted(beat.time_s for beat in sent(events, "Beat") if 55 <= beat.time_s < 65)
        assert_allclose([beat.time_s for beat in beats], times_s, atol=1e-6)
        for wave in waves:
            whole = np.concatenate([each.uv for each in sent(events, "Wave") if each.name == wave.name])
            assert (wave.time_s, wave.uv.shape) == (55, (2500, len(wave.leads)))
            alike = np.corrcoef(wave.uv[:, 0], whole[55 * 250 : 65 * 250, 0])[0, 1]
            assert alike > {"raw": 0.999, "maternal": 0.99, "fetal": 0.8, "fecg": 0.7}[wave.name]
        assert len(waves) == 4
        assert_array_equal(review.ecg(61, 62).waves[0].uv, waves[0].uv[1500:1750])
        assert [len(review.ecg(*span).waves[0].uv) for span in ((-5, 1), (65, 99))] == [250, 250]
        assert review.ecg(70, 80) == review.ecg(3, 3) == ([], [])
        for span in ((0, 1000), (5, 4), (np.nan, 1), (np.inf, np.inf)):
            with pytest.raises(InputError, match="a window of ECG"):
                review.ecg(*span)


def test_any_of_its_paths_opens_it(live):
    header, folder = live[0], results_folder(live[0])
    for path in (header.with_suffix(".dat"), header.with_suffix(""), header.parent, folder, folder / "fhr.csv"):
        with Review(path) as review:
            assert (review.title, review.notes, review.no_ecg) == (header.name, [], None)


@pytest.mark.parametrize("recording", RELEASED, ids=lambda path: path.parent.name)
def test_what_a_release_stored_opens(recording):
    for path in (recording, recording.parent / "results"):
        with Review(path) as review:
            assert np.isfinite(review.rates["fhr_bpm"]).any() and len(review.templates) == 2
            assert review.start.year == 2026 if path == recording else review.ecg(10, 15).beats


def test_a_crash_loses_only_what_it_cut_off(header):
    folder = results_folder(header)
    for name in ("summary.json", "templates.csv"):
        (folder / name).unlink()
    lines = (folder / "fhr.csv").read_text().splitlines(keepends=True)
    (folder / "fhr.csv").write_text(
        "".join([*lines[:50], "\0" * 30 + "\n", *lines[51:161], "40.000000,140.00,80.00,0"])
    )
    (folder / "uterus.csv").write_text("")
    with Review(header) as review:
        assert (review.bed, review.duration_s, len(review.rates["time_s"])) == ("room 3", SECONDS, 159)
        assert review.start and len(review.ecg(60, 65).waves) == 4 and len(review.leads) == 3
        assert "end 26 s before" in review.notes[0] and "no summary" in review.notes[1]
        assert review.notes[2:] == ["1 damaged row of fhr.csv left out"]
    header.unlink()
    with Review(folder) as review:
        assert "do not say which file" in review.no_ecg and review.ecg(10, 15).beats


def test_a_recording_whose_results_are_gone_is_analysed_without_running_its_code(header):
    folder, shares = results_folder(header), []
    (folder / "fhr.csv").write_text("")
    (folder / "own.py").write_text("raise SystemExit")
    (folder / PIPELINE_FILE).write_text('[nodes.own]\ntype = "own.py:Node"')
    before = sorted(header.parent.rglob("*"))
    with Review(header, progress=shares.append) as review:
        assert np.nanmedian(review.rates["fhr_bpm"]) == pytest.approx(140, abs=10) and shares[-1] == 1
        assert "own pipeline was not used" in review.notes[0] and len(review.ecg(0, 5).waves) == 4
    assert sorted(header.parent.rglob("*")) == before and not Path(review._scratch.name).exists()


def test_results_find_their_input_and_refuse_another_of_its_name(tmp_path):
    def write(seed):
        np.savetxt(
            tmp_path / "in" / "a.csv", simulated(seed)[: 30 * FS, 1:], delimiter=",", header="x,y,z", comments=""
        )

    (tmp_path / "in").mkdir()
    write(1)
    result = analyze(tmp_path / "in" / "a.csv", FS, channels=["z", "x"], pipeline="lean")
    folder = result.save(tmp_path / "out" / "a", report=False)
    for place in ("in", "out"):
        (tmp_path / "in" / "a.csv").rename(tmp_path / place / "a.csv")
        with Review(folder.parent) as review:
            raw = {wave.name: wave for wave in review.ecg(5, 10).waves}["raw"]
            assert (review.title, review.start, raw.leads) == ("a.csv", None, ("z", "x"))
            assert_allclose(raw.uv, result.waves["raw"][1250:2500], atol=0.01)
    (tmp_path / "out" / "a.csv").unlink()
    with Review(folder) as review:
        assert "is not there any more" in review.no_ecg
    write(2)
    with Review(folder) as review:
        waves, beats = review.ecg(10, 15)
        assert "not the recording that was analysed" in review.no_ecg and beats and not waves
    with Review(result.save(folder, report=False, waves=True)) as review:
        for wave in (waves := review.ecg(20, 40).waves):
            assert wave.leads == result.wave_leads[wave.name]
            assert_allclose(wave.uv, result.waves[wave.name][5000:], atol=0.01)
        assert len(waves) == 4 and review.no_ecg is None


def test_a_ctg_of_twins_has_no_ecg(tmp_path):
    traces = np.tile([150.0, 120.0, 20.0], (4 * 200, 1))
    traces[:, 2] += 10 * np.sin(np.arange(len(traces)) / 40)
    header = write_record(tmp_path / "ctg", traces, 4, ["FHR1", "FHR2", "UC"])
    analyze(header, fetuses=2).save(tmp_path / "out", report=False)
    for path, options in ((tmp_path / "out", None), (header, Options(fetuses=2))):
        with Review(path, options) as review:
            assert review.ctg and review.fetuses == 2 and "a CTG" in review.no_ecg and review.ecg(0, 9) == ([], [])
            assert [review.rates[name][-1] for name in ("baseline_bpm", "baseline2_bpm")] == pytest.approx(
                [150, 120], abs=0.5
            )
            assert sent(review.events(), "Rate")[-1].fhr2_bpm == 120 and np.isfinite(review.rates["activity"]).any()


def test_the_settled_baseline_and_alarms_come_back(tmp_path):
    writer = ResultWriter(tmp_path, {})
    alarm = Notice(1.0, 2.0, "patient", "low_fhr", "start", size_bpm=-20.0, text="-20, then\nworse")
    writer.write([Rate(k / 4, k / 4, 140.0, None, 1.0) for k in range(240)])
    writer.write([alarm, Measure(0, 0, "ctg", {"baseline_bpm": 150}), Measure(5, 60, "baseline", {"bpm": 135})])
    writer.close(60)
    with Review(tmp_path) as review:
        assert review.rates["baseline_bpm"][[20, 200]].tolist() == [135, 150] and review.notices == [alarm]


def test_what_cannot_be_opened_is_named(header, tmp_path):
    summary = results_folder(header) / "summary.json"
    for text in ("[1", "[1]", json.dumps({"channels": 5, "fetal": {"complex": 3}, "started": "soon"})):
        summary.write_text(text)
        with Review(header) as review:
            assert review.start and "damaged" in review.notes[0] and review.ecg(0, 1).waves
    summary.write_text('{"format": 2}')
    shutil.copy(header, header.with_name("second.hea"))
    (tmp_path / "empty").mkdir()
    causes = {
        header: "newer release",
        header.parent: "several",
        tmp_path / "empty": "no results",
        tmp_path / "x": "no such",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            Review(path)
