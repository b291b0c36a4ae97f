"""Floors for the default pipeline: on the simulator always, and on real recordings where they are."""

from functools import cache

import numpy as np
import pytest
from running import beats_of, events_of, f1, rates_of, times_of

from streamfecg import Notice
from streamfecg.formats.labels import read_beats
from streamfecg.formats.leads import open_leads
from streamfecg.nodes.condition import Condition
from streamfecg.nodes.sparse.fetal import FetalDetector
from streamfecg.nodes.sparse.maternal import MaternalDetector
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate


def whole(path):
    leads = open_leads(path, reference="none")
    return np.concatenate(list(leads.blocks(100_000))), leads.fs


def shown(events, start_s, end_s, field="fhr_bpm"):
    """The share of that time with a rate. A test that forbids a wrong rate needs it too: a blank is never wrong."""
    times_s, bpm = rates_of(events, field)
    return np.isfinite(bpm[(times_s > start_s) & (times_s < end_s)]).mean()


@pytest.mark.parametrize(
    "scene",
    [
        {},
        {"leads": 1},
        {"leads": 64, "fs": 250},
        {"fs": 125},
        {"thoracic": 2},
        {"fetal_bpm": 58},
        {"fetal_bpm": 230},
        {"fetal_bpm": 150, "maternal_bpm": 75},
        {"maternal_bpm": 125},
        {"fetal_ectopics": 0.1},
        {"maternal_ectopics": 0.2},
        {"fetal_uv": 8},
    ],
    ids=str,
)
def test_simulated_hearts_are_found(scene):
    made = simulate(60, seed=11, **scene)
    reference = range(4, 4 + scene.get("thoracic", 0))
    events = events_of(made.uv, made.fs, reference=reference)
    assert f1(made.fetal_s, events) > 98
    assert f1(made.maternal_s, events, "maternal") > 98
    times_s, bpm = rates_of(events)
    assert np.isfinite(bpm[times_s > 12]).mean() > 0.95


def test_beats_are_timed_between_samples_and_on_time():
    made = simulate(60, seed=12)
    events = events_of(made.uv, made.fs)
    result = score(made.fetal_s, times_of(events))
    assert result.rr_error_ms < 0.8
    assert abs(result.offset_ms) < 8
    assert abs(score(made.maternal_s, times_of(events, "maternal")).offset_ms) < 8


@pytest.mark.parametrize("delay_s", [0.6, 0.93, 2.0])
def test_the_delay_is_the_setting(delay_s):
    made = simulate(40, seed=13)
    events = events_of(made.uv, made.fs, settings={"fetus.delay_s": delay_s})
    delays = [beat.emitted_s - beat.time_s for beat in beats_of(events) if 10 < beat.time_s < 37]
    assert delay_s - 0.05 < min(delays) <= max(delays) < delay_s + 0.02


@cache
def unchanged():
    made = simulate(30, seed=14)
    return made, events_of(made.uv, made.fs)


@pytest.mark.parametrize("change", [lambda x: 1e-3 * x, lambda x: 1e4 * x, lambda x: x * [1, -1, -1, 1], np.fliplr])
def test_scale_polarity_and_lead_order_change_nothing(change):
    made, plain = unchanged()
    changed = events_of(change(made.uv), made.fs)
    for heart in ("fetal", "maternal"):
        assert len(times_of(plain, heart)) > 25
        np.testing.assert_allclose(times_of(changed, heart), times_of(plain, heart), atol=1e-5)


@pytest.fixture(scope="module")
def sound():
    return simulate(80, seed=15)


@pytest.mark.parametrize("fault", ["lead lost", "leads swapped", "gain up", "gain down", "dropouts", "all lost"])
def test_faults_cost_few_beats(sound, fault):
    uv, time_s = sound.uv, np.arange(len(sound.uv))[:, None] / sound.fs
    gone = (time_s > 40) & (time_s < 45)
    changed = {
        "lead lost": lambda: np.where((time_s > 40) & (np.arange(4) == 0), np.nan, uv),
        "leads swapped": lambda: np.where(time_s > 40, -uv[:, ::-1], uv),
        "gain up": lambda: np.where(time_s > 40, 4, 1) * uv,
        "gain down": lambda: np.where(time_s > 40, 0.25, 1) * uv,
        "dropouts": lambda: np.where(time_s % 5 < 0.04, np.nan, uv),
        "all lost": lambda: np.where(gone, np.nan, uv),
    }[fault]()
    events = events_of(changed, sound.fs)
    assert f1(sound.fetal_s, events) > (95 if fault == "all lost" else 97)
    if fault == "all lost":
        assert not any(40.1 < time_s < 45 for time_s in times_of(events))


@pytest.mark.parametrize("seed", range(8))
def test_the_mother_alone_is_never_a_fetus(seed):
    scene = {"leads": (1, 2, 4, 8)[seed % 4], "maternal_bpm": 55 + 11 * seed, "maternal_ectopics": 0.1 * (seed % 3)}
    made = simulate(120, fs=500, seed=seed, fetal_bpm=None, noise_uv=(0.3, 4)[seed // 4], **scene)
    events = events_of(made.uv, made.fs)
    assert not beats_of(events)
    assert np.isnan(rates_of(events)[1]).all()
    assert f1(made.maternal_s, events, "maternal") > 85  # the engine did see her


@pytest.mark.parametrize(("gap", "hum_uv"), [(5, 4), (16, 15), (16, 200), (40, 50)])
def test_regular_gaps_are_no_pulse(gap, hum_uv):
    uv = simulate(40, fetal_bpm=None, mains_uv=hum_uv).uv
    uv[np.arange(len(uv)) % 500 < gap] = np.nan
    events = events_of(uv, 1000)
    assert np.isnan(rates_of(events)[1]).all()
    assert shown(events, 12, 40, "mhr_bpm") > 0.9


@pytest.mark.parametrize("stops_s", [20, None])
@pytest.mark.parametrize("gain", [0.1, 0.25])
@pytest.mark.parametrize("seed", range(4))
def test_a_fall_of_gain_does_not_turn_the_mother_into_the_fetus(seed, gain, stops_s):
    uv = simulate(40, fs=250, leads=1, seed=seed, fetus_stops_s=stops_s, episodes=[]).uv
    uv[5000:] *= gain
    events = events_of(uv, 250)
    assert not (rates_of(events)[1] < 100).any()
    assert shown(events, 12, 20) > 0.9
    if stops_s is None:
        assert shown(events, 35, 40) > 0.9


def test_a_noisy_start_is_soon_forgotten():
    uv = simulate(40, fs=250, seed=2).uv
    uv[:1250] += np.random.default_rng(0).normal(0, 2000, (1250, 4))
    times_s, bpm = rates_of(events_of(uv, 250))
    assert np.isfinite(bpm[times_s > 18]).all()


@pytest.mark.parametrize("kind", ["flat", "white", "mains"])
def test_noise_has_no_heart(kind):
    hum = 200 * np.sin(2 * np.pi * 50 * np.arange(60_000)[:, None] / 500 + np.arange(4))
    uv = {"flat": 0 * hum, "white": np.random.default_rng(0).normal(0, 10, hum.shape), "mains": hum}[kind]
    events = events_of(uv, 500)
    assert np.isnan([rates_of(events)[1], rates_of(events, "mhr_bpm")[1]]).all()


@pytest.mark.parametrize("fetal_uv", [7, 25])
def test_a_heart_that_stops_is_blank_within_five_seconds(fetal_uv):
    made = simulate(90, seed=16, fetus_stops_s=40, fetal_uv=fetal_uv)
    events = events_of(made.uv, made.fs)
    times_s, bpm = rates_of(events)
    assert np.isfinite(bpm[(times_s > 12) & (times_s < 40)]).all()
    assert np.isnan(bpm[times_s > 45]).all()
    states = [event.state for event in events if isinstance(event, Notice) and event.name == "tracking"]
    assert states == ["acquiring", "tracking", "lost"]


def test_maternal_ectopic_beats_are_flagged_and_cancelled_by_their_own_template():
    made = simulate(120, seed=17, fetal_bpm=None, maternal_ectopics=0.15, noise_uv=1)
    bands = Condition().run(made.fs, leads=made.uv)
    out = MaternalDetector().run(250, leads=bands["narrow"], wide=bands["wide"])
    flagged = [beat.time_s for beat in out["beats"] if beat.atypical]
    assert score(made.maternal_ectopic_s, flagged).f1 > 90
    rows = np.round(made.maternal_ectopic_s[5:-1, None] * 250).astype(int) + np.arange(-15, 20)
    assert out["residual"][rows].std() < 0.15 * bands["narrow"][rows].std()
    np.testing.assert_allclose(out["ecg"] + out["residual"], bands["narrow"], atol=1e-9)


def test_a_fetal_beat_of_another_shape_is_flagged_and_the_rest_are_rebuilt():
    rng = np.random.default_rng(0)
    beats = np.cumsum(np.round(107 + 4 * np.sin(np.arange(91) / 5)))  # without the wander it would be a machine
    offsets = (np.arange(10_000)[:, None] - beats) / 2
    qrs = ((1 - offsets**2) * np.exp(-(offsets**2) / 2)).T
    clean = np.outer(qrs.sum(axis=0), [20, -12, 8])
    odd = np.outer(np.gradient(qrs[60]), [10, 25, -20]) + np.outer(qrs[60], [0, 15, 20])
    out = FetalDetector().run(250, leads=clean + odd + rng.normal(0, 1.5, clean.shape))
    assert [beat.time_s * 250 for beat in out["beats"] if beat.atypical] == pytest.approx([beats[60]], abs=5)
    assert (out["ecg"] - clean)[3000:6000].std() < 0.25 * clean[3000:6000].std()


def test_real_labour(data):
    scores = [f1(read_beats(f"{path}.qrs"), events_of(*whole(path))) for path in sorted(data.glob("adfecgdb/*.edf"))]
    assert len(scores) == 5
    assert np.mean(scores) >= 99.7


def test_real_short_records(data):
    paths = [path for path in sorted(data.glob("cinc2013/*.hea")) if path.stem not in ("a33", "a38", "a47")]
    assert len(paths) == 47
    assert np.mean([f1(read_beats(path.with_suffix(".fqrs")), events_of(*whole(path))) for path in paths]) >= 99.2


def test_real_adults_are_found_and_have_no_fetus(data):
    scores = []
    for path in sorted(data.glob("mitdb/*.hea")):
        uv, fs = whole(path)
        events, truth = events_of(uv[: round(600 * fs)], fs), read_beats(path.with_suffix(".atr"))
        scores.append(f1(truth[truth < 600], events, "maternal"))
        assert np.isfinite(rates_of(events)[1]).mean() < 0.005
    assert len(scores) == 8
    assert np.mean(scores) >= 99


def test_real_pregnancies_without_labels_keep_their_rate(data):
    """The fetal QRS of ecgca300 is as narrow as a stimulator's pulse."""
    paths = sorted(data.glob("nifecgdb/*.edf"))
    assert len(paths) == 4
    for path in paths:
        assert shown(events_of(*whole(path)), 20, np.inf) > 0.9, path
