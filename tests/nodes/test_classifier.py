import copy
import json
import sys

import numpy as np
import pytest

from streamfecg.clinical.qt import QtIntervals
from streamfecg.errors import InputError
from streamfecg.events import Beat
from streamfecg.graph import Stream
from streamfecg.nodes.classifier import BeatClassifier, Weights, beat_features, train
from streamfecg.sources.simulator import Simulator

FS = 250


def patient(seed, seconds=90):
    """A chest lead, its beats, and which of them are ventricular."""
    simulator = Simulator(FS, 1, seed, thoracic=1, fetal_bpm=None, maternal_ectopics=0.15)
    lead = simulator.read(seconds * FS)[:, 1]
    return lead, simulator.maternal_s, np.isin(simulator.maternal_s, simulator.maternal_ectopic_s)


def as_beats(times_s, late_s=0.3):
    return [Beat(time_s, time_s + late_s, "maternal", 1.0) for time_s in times_s]


@pytest.fixture(scope="module")
def weights():
    patients = [patient(seed) for seed in range(4)]
    features = np.vstack([beat_features(FS, lead, beats_s) for lead, beats_s, _ in patients])
    return train(features, np.concatenate([abnormal for *_, abnormal in patients]))


def test_a_saved_network_finds_another_patients_ventricular_beats(weights, tmp_path):
    assert weights.hidden.shape[1] == 20
    weights.save(tmp_path / "weights.json")
    lead, beats_s, abnormal = patient(9)
    node = BeatClassifier(weights=str(tmp_path / "weights.json"))
    found = node.run(FS, leads=lead, beats=as_beats(beats_s))["classes"]
    truth = dict(zip(beats_s, abnormal, strict=True))
    assert len(found) >= len(beats_s) - 2 and abnormal.mean() > 0.08
    assert np.mean([(m.values["abnormal_probability"] > 0.5) == truth[m.time_s] for m in found]) > 0.97
    offline = weights.probability(beat_features(FS, lead, beats_s))
    assert [m.values["abnormal_probability"] for m in found] == pytest.approx(offline[np.isfinite(offline)])


def test_features_ignore_gain_polarity_and_level():
    lead, beats_s, _ = patient(1, 20)
    np.testing.assert_allclose(beat_features(FS, 900 - 30 * lead, beats_s), beat_features(FS, lead, beats_s), atol=1e-9)


@pytest.mark.parametrize("late_s", [0.0, 12.0])
def test_blocks_and_copies_change_nothing_for_early_and_late_beats(weights, late_s):
    lead, beats_s, _ = patient(2, 70)
    beats = as_beats(beats_s[beats_s < 57], late_s)
    for node in (BeatClassifier(weights=list(weights)), QtIntervals()):
        (whole,) = node.run(FS, leads=lead, beats=beats).values()
        node.setup(Stream.numbered(FS, 1))
        found = []
        for start in range(0, len(lead), 125):
            node = copy.deepcopy(node) if start == 5000 else node
            arrived = [beat for beat in beats if start - 1 < beat.emitted_s * FS <= start + 124]
            (new,) = node.process(lead[start : start + 125, None], arrived).values()
            assert all(start - 1 < event.emitted_s * FS <= start + 124.001 for event in new)
            found += new
        assert found == whole and len(found) >= len(beats) - 1


@pytest.mark.parametrize("level", [0.0, 7.0, 1e300, np.nan])
def test_a_dead_lead_gets_no_verdict(weights, level):
    for node in (BeatClassifier(weights=weights), QtIntervals()):
        (found,) = node.run(FS, leads=np.full(5 * FS, level), beats=as_beats([1.0, 2.0, 3.0])).values()
        assert [value for measure in found for value in measure.values.values()] == [None] * (3 if level < 10 else 0)


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"format": 1}', '{"format": 1, "hidden": "x"}', None])
def test_a_bad_weights_file_is_named(tmp_path, text):
    if text is not None:
        (tmp_path / "w.json").write_text(text)
    with pytest.raises(InputError, match=r"w\.json"):
        Weights.load(tmp_path / "w.json")


def test_weights_of_format_1_stay_readable(tmp_path):
    stored = {"format": 1, "hidden": [[0.01]] * 32, "hidden_bias": [0.1], "output": [2.0], "output_bias": -1.0}
    (tmp_path / "w.json").write_text(json.dumps(stored))
    expected = 1 / (1 + np.exp(1 - 2 * np.tanh(0.42)))
    assert Weights.load(tmp_path / "w.json").probability(np.ones(32)) == pytest.approx(expected)


def test_training_says_what_it_lacks(monkeypatch):
    with pytest.raises(InputError, match="both normal and abnormal"):
        train(np.zeros((5, 32)), [False] * 5)
    monkeypatch.setitem(sys.modules, "sklearn.neural_network", None)
    with pytest.raises(InputError, match=r"\.\[train\]"):
        train(np.zeros((2, 32)), [False, True])


@pytest.mark.parametrize("polarity", [1, -1])
def test_qt_follows_the_t_wave(polarity):
    time_s = np.arange(12 * FS) / FS
    beats_s = np.arange(1.0, 11.0)
    apexes_s = np.linspace(0.24, 0.33, len(beats_s))
    lead = sum(
        np.interp(time_s - beat, [-0.04, 0, 0.04], [0, 1000, 0])
        + polarity * np.interp(time_s - beat - apex, [-0.1, 0, 0.1], [0, 200, 0])
        for beat, apex in zip(beats_s, apexes_s, strict=True)
    )
    found = QtIntervals().run(FS, leads=lead - 300, beats=as_beats(beats_s))["qt"]
    assert [measure.values["qt_ms"] for measure in found] == pytest.approx(1000 * (0.04 + apexes_s + 0.1), abs=4)
