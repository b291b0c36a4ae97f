"""What a release stored opens whole: our own small files, and those beside the clone if there are any."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import edfio
import numpy as np
import pytest
from dashboard_kit import dashboard, fetch
from floors import DATA
from printed import needs_poppler, pages
from running import events_of, f1

from streamfecg import Monitor
from streamfecg.cli import main
from streamfecg.formats.labels import read_beats
from streamfecg.formats.leads import open_leads
from streamfecg.live.ward.file import read_ward
from streamfecg.nodes.classifier import Weights
from streamfecg.recording.folder import results_folder, start_time, stored_pipeline
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

OWN = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
STORES = sorted(Path(__file__).parent.glob("*/store"))
BESIDE = sorted(path for path in (DATA.parent / "released").glob("*") if path.is_dir())
WEIGHTS = [folder / "weights.json" for folder in OWN] + [
    path for folder in BESIDE for path in folder.glob("weights.json")
]


@pytest.fixture(params=[*OWN, *BESIDE], ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy, so that nothing is written beside the stored files."""
    copy = tmp_path / "release"
    for path in request.param.rglob("*.*"):
        if path.is_file():
            (target := copy / path.relative_to(request.param)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    return copy


def some(folder, pattern):
    paths = sorted(folder.glob(pattern))
    assert paths, pattern
    return paths


def rows(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def keys(document, above=()):
    """The path to each value of nested maps."""
    inner = (keys(value, (*above, key)) for key, value in document.items() if isinstance(value, dict))
    return {(*above, key) for key in document}.union(*inner)


def test_a_recording_gives_every_sample(release):
    for header in some(release, "recording/*.hea"):
        leads = open_leads(header)
        stored = np.fromfile(header.with_suffix(".dat"), "<i4").reshape(leads.samples, len(leads.channels))
        np.testing.assert_array_equal(np.concatenate(list(leads.blocks(999))), stored / 128)
        summary = json.loads((results_folder(header) / "summary.json").read_text())
        assert (leads.fs, leads.samples / leads.fs) == (summary["fs"], summary["duration_s"])
        assert (list(leads.channels), list(leads.reference)) == (summary["channels"], summary["reference"])
        assert leads.description.startswith(header.name)
        assert start_time(header).isoformat() == summary["started"]


def test_a_recording_is_analysed_again_with_its_own_pipeline(release, tmp_path):
    for header in some(release, "recording/*.hea"):
        pipeline = stored_pipeline(header)
        assert main(["analyze", str(header), "--out", str(tmp_path), "--pipeline", str(pipeline), "--no-report"]) == 0
        then, now = results_folder(header), tmp_path / header.stem
        for heart in ("fetal", "maternal"):
            assert score(*(read_beats(folder / "beats.csv", heart=heart) for folder in (then, now))).f1 > 95
        for table in some(then, "*.csv"):
            columns = rows(table)[0]
            assert rows(now / table.name)[0][: len(columns)] == columns
        summaries = [json.loads((folder / "summary.json").read_text()) for folder in (then, now)]
        assert keys(summaries[0]) - {("bed",), ("started",)} <= keys(summaries[1])


def test_a_recording_is_exported(release, tmp_path):
    for header in some(release, "recording/*.hea"):
        out = tmp_path / f"{header.stem}.edf"
        assert main(["export", str(header), "--out", str(out)]) == 0
        leads, edf = open_leads(header), edfio.read_edf(out, lazy_load_data=False)
        assert len(edf.signals) > len(leads.channels)
        assert edf.duration >= leads.samples / leads.fs


def test_results_give_every_beat(release):
    for folder in some(release, "results/*") + some(release, "recording/*-live"):
        summary = json.loads((folder / "summary.json").read_text())
        for heart in ("fetal", "maternal"):
            times_s = [float(row[1]) for row in rows(folder / "beats.csv") if row[0] == heart]
            assert len(times_s) == summary[heart]["beats"] > 0
            assert read_beats(folder / "beats.csv", heart=heart).tolist() == times_s
        marks = read_beats(folder / f"{summary['record']}.fqrs")
        np.testing.assert_allclose(marks, read_beats(folder / "beats.csv"), atol=1 / summary["fs"])


def test_pipeline_files_keep_every_setting_and_find_the_fetus(release):
    made = simulate(20, fs=250, seed=1)
    for path in some(release, "**/*.toml"):
        if not path.name.endswith("ward.toml"):
            wirings = Monitor(made.fs, made.channels, pipeline=path, waves=True).pipeline.wirings()
            for node, table in tomllib.loads(path.read_text())["nodes"].items():
                assert (node in wirings) == bool(table)
                for setting in set(table or ()) - {"type", "inputs", "silent"}:
                    np.testing.assert_equal(getattr(wirings[node].node.settings, setting), table[setting])
            assert f1(made.fetal_s, events_of(made.uv, made.fs, pipeline=path)) > 95, path.name


def test_a_ward_file_gives_every_bed(release):
    (path,) = some(release, "*ward.toml")
    stated, ward = tomllib.loads(path.read_text()), read_ward(path)
    assert (ward.publish, ward.workers) == (stated["publish"], stated.get("workers"))
    for table, bed in zip(stated["bed"], ward.beds, strict=True):
        for key, value in (stated.get("defaults", {}) | table).items():
            if key in ("source", "pipeline"):
                assert getattr(bed, key) in (value, str(release / value))
            elif key != "settings":
                assert getattr(bed, key) == value
        assert len(bed.settings) == len(table.get("settings", ()))
        bed.make_source()
        Monitor(250, 2, pipeline=bed.pipeline, settings=bed.settings, fetuses=bed.fetuses)


@pytest.mark.parametrize("path", WEIGHTS, ids=lambda path: path.parent.name)
def test_weights_keep_every_number(path):
    stated, weights = json.loads(path.read_text()), Weights.load(path)
    for name in stated.keys() - {"format"}:
        assert getattr(weights, name).tolist() == stated[name]


@needs_poppler
@pytest.mark.parametrize("store", STORES, ids=lambda folder: folder.parent.name)
def test_a_store_gives_every_stay_with_its_rates_and_its_notes(store, tmp_path):
    """Beside the store lies what its own release answered. It was written to be kept for a century."""
    copy = shutil.copytree(store, tmp_path / "store")
    with dashboard(f"ipc://{tmp_path}/engine", "--store", copy, "--keep-days", 36500) as server:
        now = {stay["id"]: stay for stay in json.loads(fetch(server.url, "/api/stays").body)}
        for stay in json.loads((store / "stays.json").read_text()):
            assert now[stay["id"]].items() >= stay.items()
            rates = fetch(server.url, f"/api/stays/{stay['id']}/rates.csv").body
            assert rates == (store / f"{stay['id']}.csv").read_bytes()
            (report := tmp_path / "stay.pdf").write_bytes(fetch(server.url, f"/api/stays/{stay['id']}/report.pdf").body)
            assert "Turned on her left side" in "".join(pages(report))
