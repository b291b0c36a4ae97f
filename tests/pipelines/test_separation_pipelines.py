import re
from pathlib import Path

import numpy as np
import pytest

from streamfecg import Beat, Measure, Monitor
from streamfecg.sources.simulator import simulate


def events_of(uv, fs, **options):
    monitor = Monitor(fs, uv.shape[1], **options)
    return monitor.push(uv) + monitor.flush()


def fetal_s(events):
    return np.array([event.time_s for event in events if isinstance(event, Beat) and event.heart == "fetal"])


@pytest.mark.parametrize("pipeline", ["sparse", "fastica", "infomax", "damuse"])
def test_each_pipeline_finds_the_simulated_fetus(pipeline):
    labour = simulate(30, fs=500)
    found = fetal_s(events_of(labour.uv, 500, pipeline=pipeline))
    hits = (np.abs(labour.fetal_s[:, None] - found).min(axis=1) < 0.05).sum()
    assert 2 * hits / (len(found) + len(labour.fetal_s)) > 0.95


def test_the_sparse_pipeline_finds_the_fetus_of_daisy(data):
    record = np.loadtxt(data / "daisy" / "foetal_ecg.dat")[:, [1, 2, 3, 4, 5, 8]]
    found = fetal_s(events_of(record, 250, reference=[5], pipeline="sparse"))
    assert 20 <= len(found) <= 22
    assert np.median(np.diff(found)) == pytest.approx(60 / 134, abs=0.01)


def test_the_documented_pipeline_gives_both_hearts_variability(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "separation-nodes.md").read_text(encoding="utf-8")
    (tmp_path / "qt.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    labour = simulate(70, fs=500, episodes=[], fetal_uv=12, noise_uv=1, drift_uv=0)
    events = events_of(labour.uv, 500, pipeline=tmp_path / "qt.toml")
    last = {event.name: event.values for event in events if isinstance(event, Measure)}
    for name, beats_s in (("hrv", labour.fetal_s), ("maternal_hrv", labour.maternal_s)):
        assert last[name]["sdnn_ms"] == pytest.approx(1000 * np.diff(beats_s).std(), rel=0.15)
    assert last["maternal_hrv"]["qt_sd_ms"] > 0 and "qt" not in last
