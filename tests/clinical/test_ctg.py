import copy
import pickle

import numpy as np
import pytest
import wfdb
from known_beats import beats, bpm_at_4_hz, rates

from streamfecg.clinical.ctg import Ctg
from streamfecg.sources.simulator import Episode, simulate


def trace(*stretches, swing_bpm=4.0):
    """(seconds, bpm) pairs, with a 15 s oscillation."""
    bpm = np.concatenate([np.full(4 * seconds, float(level)) for seconds, level in stretches])
    return bpm + swing_bpm * np.sin(2 * np.pi * np.arange(len(bpm)) / 60)


def read(bpm, **more):
    return Ctg().run(4, rates=rates(bpm), **more)


def findings(found, *names):
    """(name, start, end, size) of each finding, or of those named."""
    starts, whole = {}, []
    for notice in found["notices"]:
        assert notice.time_s <= notice.emitted_s
        if notice.state == "start":
            assert notice.name not in starts
            starts[notice.name] = notice.time_s
        else:
            assert notice.duration_s == pytest.approx(notice.time_s - starts[notice.name], abs=0.26)
            whole.append((notice.name, starts.pop(notice.name), notice.time_s, notice.size_bpm))
    assert not starts
    return [finding for finding in whole if not names or finding[0] in names]


def values(found, key):
    return np.array([measure.values[key] for measure in found["measures"]], float)


@pytest.mark.parametrize("seed", range(4))
def test_every_episode_of_a_simulated_labour_is_found_at_its_time_and_size(seed):
    made = simulate(3600, fs=125, leads=1, seed=seed)
    found = read(bpm_at_4_hz(made.fetal_s, 3600), beats=beats(made.fetal_s, "fetal", 0.9))
    true = [episode for episode in made.episodes if episode.kind != "contraction" and episode.end_s < 3590]
    seen = [finding for finding in findings(found) if finding[1] < true[-1].end_s]
    assert [finding[0] for finding in seen] == [episode.kind for episode in true]
    for (_, start_s, end_s, size_bpm), episode in zip(seen, true, strict=True):
        assert (start_s, end_s) == pytest.approx((episode.start_s, episode.end_s), abs=8)
        assert size_bpm == pytest.approx(episode.size_bpm, abs=8)  # the variability rides on the peak
    assert np.nanmax(np.abs(values(found, "baseline_bpm") - 140)) < 2
    assert values(found, "variability_bpm")[-1] == pytest.approx(10, abs=2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("size_bpm", "seconds", "count"), [(16, 16, 1), (14, 60, 0), (40, 14, 0)])
def test_the_limits_are_15_bpm_and_15_s(sign, size_bpm, seconds, count):
    found = read(trace((600, 140), (seconds, 140 + sign * size_bpm), (60, 140), swing_bpm=0))
    name = "acceleration" if sign > 0 else "deceleration"
    assert findings(found) == [(name, 600, 600 + seconds, size_bpm)] * count


@pytest.mark.parametrize(("before_s", "seconds"), [(600, 170), (600, 190), (180, 480), (1200, 570)])
def test_a_long_deceleration_is_prolonged_and_does_not_drag_the_baseline(before_s, seconds):
    found = read(trace((before_s, 140), (seconds, 90), (600, 140)))
    names = ["prolonged_deceleration"] * (seconds > 180) + ["deceleration"]
    assert [finding[:3] for finding in findings(found)] == [(name, before_s, before_s + seconds) for name in names]
    assert np.nanmax(np.abs(values(found, "baseline_bpm") - 140)) < 1


def test_decelerations_that_fill_most_of_the_trace_stay_decelerations():
    found = read(trace((600, 150), *[(80, 95), (40, 150)] * 20))
    assert [finding[0] for finding in findings(found)] == ["deceleration"] * 20


def test_a_slow_drift_is_followed_without_findings():
    found = read(trace((3600, 0)) + np.linspace(115, 155, 4 * 3600))
    assert findings(found) == []
    assert values(found, "baseline_bpm")[-1] == pytest.approx(155 - 40 * 5 / 60, abs=1)


@pytest.mark.parametrize(("name", "bpm"), [("bradycardia", 100), ("tachycardia", 172)])
def test_a_shift_that_lasts_ten_minutes_is_a_new_baseline(name, bpm):
    found = read(trace((1500, 135), (1500, bpm), (1500, 135)))
    [(_, start_s, end_s, _)] = findings(found, name)
    assert (start_s, end_s) == pytest.approx((1500, 3000), abs=45)
    assert 2100 < next(notice.emitted_s for notice in found["notices"] if notice.name == name) < 2200
    assert values(found, "baseline_bpm")[2400 // 15] == pytest.approx(bpm, abs=1)
    assert findings(read(trace((1500, 135), (540, bpm), (900, 135))), name) == []


@pytest.mark.parametrize(
    ("name", "swing_bpm", "minutes"), [("reduced_variability", 1.5, 50), ("increased_variability", 14, 30)]
)
def test_variability_must_last(name, swing_bpm, minutes):
    assert findings(read(trace((60 * (minutes - 1), 140), swing_bpm=swing_bpm))) == []
    found = read(trace((60 * (minutes + 4), 140), swing_bpm=swing_bpm))
    assert [finding[0] for finding in findings(found)] == [name]
    assert values(found, "variability_bpm")[-1] == pytest.approx(2 * swing_bpm, abs=0.1)


def test_short_term_variation_is_the_mean_step_between_epochs_outside_decelerations():
    interval_ms = np.repeat(np.tile([425.0, 433.0], 160), 15)
    assert values(read(60_000 / interval_ms), "stv_ms")[-1] == pytest.approx(8)
    interval_ms[2500:2700] += 150
    interval_ms[3500:4000] = np.nan
    assert values(read(60_000 / interval_ms), "stv_ms")[-1] == pytest.approx(8)


def test_short_term_variation_comes_from_the_beats_and_ignores_ectopic_ones():
    steady = simulate(600, fs=125, leads=1, episodes=()).fetal_s
    epochs, interval_ms = (steady[1:] // 3.75).astype(int), 1000 * np.diff(steady)
    expected_ms = np.abs(np.diff(np.bincount(epochs, interval_ms) / np.bincount(epochs))).mean()
    ectopic = simulate(600, fs=125, leads=1, episodes=(), fetal_ectopics=0.03).fetal_s
    for times_s in (steady, ectopic):
        found = read(np.full(2400, 140.0), beats=beats(times_s, "fetal", 0.9))
        assert values(found, "stv_ms")[-1] == pytest.approx(expected_ms, rel=0.05)


def test_blanks_never_count_as_data():
    assert findings(read(trace((600, 140), (6, 100), (20, np.nan), (6, 100), (60, 140)))) == []
    cut_short = read(trace((600, 140), (60, 100), (300, np.nan), (240, 140)))
    assert [finding[:3] for finding in findings(cut_short)] == [("deceleration", 600, 660)]
    assert values(cut_short, "signal_loss_percent")[-1] == 50
    assert findings(read(trace((300, 100), (240, np.nan), (200, 100)))) == []
    lost = read(trace((300, 140), (3700, np.nan)))["measures"][-1].values
    assert lost == dict.fromkeys(lost) | {"signal_loss_percent": 100}


def test_nothing_is_claimed_of_a_short_or_empty_trace():
    assert np.isnan(values(read(trace((110, 140))), "baseline_bpm")).all()
    assert Ctg().run(4, rates=[]) == {"notices": [], "measures": []}
    assert findings(read(np.tile([np.inf, -5.0, 1e300, 0.0], 600))) == []


def test_irregular_beats_are_counted_and_a_deceleration_is_regular():
    script = [Episode("deceleration", 200, 90, 70)]
    for share in (0, 0.05):
        made = simulate(540, fs=125, leads=1, episodes=script, fetal_ectopics=share)
        found = read(bpm_at_4_hz(made.fetal_s, 540), beats=beats(made.fetal_s, "fetal", 0.9))
        true_percent = 100 * len(made.fetal_ectopic_s) / len(made.fetal_s)
        assert values(found, "irregular_percent")[-1] == pytest.approx(true_percent, rel=0.1)
        runs = findings(found, "irregular_beats")
        assert bool(runs) == bool(share)
        assert all(start_s in made.fetal_ectopic_s for _, start_s, _, _ in runs)


def test_missed_beats_are_no_arrhythmia_but_pauses_are():
    for long_s, count in ((0.86, 0), (0.68, 1)):
        times_s = np.cumsum(np.tile([0.43] * 19 + [long_s], 10))
        found = read(np.full(400, 140.0), beats=beats(times_s, "fetal", 0.9))
        assert len(findings(found, "irregular_beats")) == count


def test_blocks_change_nothing_and_the_state_is_bounded():
    made = simulate(5400, fs=125, leads=1, fetal_ectopics=0.01)
    inputs = {"rates": rates(bpm_at_4_hz(made.fetal_s, 5400)), "beats": beats(made.fetal_s[:-3], "fetal", 0.9)}
    whole = Ctg().run(4, **inputs)
    node, parts, sizes = Ctg(), [], []
    node.setup()
    edges_s = np.r_[-1, np.sort(np.random.default_rng(0).uniform(0, 5400, 400)), 5400]
    cuts = {port: np.searchsorted([e.emitted_s for e in events], edges_s, "right") for port, events in inputs.items()}
    for k in range(len(edges_s) - 1):
        parts.append(node.process(**{port: inputs[port][cut[k] : cut[k + 1]] for port, cut in cuts.items()}))
        if k % 100 == 50:
            sizes.append(len(pickle.dumps(vars(node) | {"settings": None})))
            node = copy.deepcopy(node)
    parts.append(node.flush())
    assert {port: [event for part in parts for event in part[port]] for port in whole} == whole
    assert sizes[-1] < sizes[0] + 1000


def test_a_real_labour_reads_as_it_looks(data):
    """Record 1004, model-labelled from its plot: quiet for half an hour, then decelerations, the last one prolonged."""
    bpm = wfdb.rdrecord(str(data / "ctu-uhb" / "1004")).p_signal[:, 0]
    found = read(np.where(bpm > 0, bpm, np.nan))
    assert min(finding[1] for finding in findings(found)) > 30 * 60
    assert len(findings(found, "deceleration")) >= 10
    assert [finding[2] > 69 * 60 for finding in findings(found, "prolonged_deceleration")] == [True]
    baseline_bpm = values(found, "baseline_bpm")
    assert 130 < np.nanmin(baseline_bpm) < np.nanmax(baseline_bpm) < 160
