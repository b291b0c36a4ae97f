"""The judge's cues against signals whose answers are known, its trees against scikit-learn's, and its fit."""

import os
import subprocess
import sys
from pathlib import Path

import fitting
import hearts
import impostors
import numpy as np
import pytest
import storing
from judges import CUES, PLAIN, judged_by
from replay import HEART, replay
from running import events_of, rates_of
from scenes import Scene
from scipy import signal
from sklearn.ensemble import HistGradientBoostingClassifier

from streamfecg.nodes.condition import Condition
from streamfecg.nodes.sparse.judge import cues, trees, waveform
from streamfecg.sources.simulator import simulate

FS, RING = 250, 8192


def described(times, wave=lambda t: np.exp(-0.5 * (t[..., None] / 0.006) ** 2) * [3, 1, -2], gains=None, noise=0.05):
    wide = hearts.train(wave, times / FS, FS, RING, 0.15, gains) + noise * np.random.default_rng(1).normal(
        size=(RING, 3)
    )
    template = (
        np.ascontiguousarray(wave(np.arange(-9, 10) / FS), float),
        np.eye(3) * 20 / noise**2,
        np.full(3, noise**2),
    )
    out = np.zeros(len(cues.SHARED_CUES))
    cues.Describer(wide).describe(times[::-1].copy(), np.full(len(times), 5.0), slice(0, waveform.BEATS), template, out)
    return dict(zip(cues.SHARED_CUES, out, strict=True))


CLOCK = 100 + 107.3 * np.arange(64)


def test_a_clock_s_phase_noise_is_level_and_a_heart_s_grows():
    rng = np.random.default_rng(0)
    clock = described(CLOCK + rng.normal(0, 0.3, 64))
    heart = described(CLOCK + np.cumsum(np.cumsum(rng.normal(0, 0.3, 64))))
    assert np.exp(clock["interval"]) == pytest.approx(107.3, rel=0.01)
    assert abs(clock["wander_over_jitter"]) < 0.7 and heart["wander_over_jitter"] > 2.5
    assert clock["step_correlation"] < -0.45 and heart["step_correlation"] > -0.3


@pytest.mark.parametrize(("hz", "band"), [(22, 18), (45, 37), (77, 67)])
def test_a_tone_s_energy_is_in_its_band_even_in_noise(hz, band):
    found = described(
        CLOCK, lambda t: (np.exp(-((t / 0.05) ** 2)) * np.cos(2 * np.pi * hz * t))[..., None] * [1, 1, 1], noise=0.7
    )
    assert np.exp(found[f"band_from_{band}_hz"]) > 0.75


def test_a_dipole_turns_and_a_single_waveform_does_not():
    turning = described(CLOCK, hearts.bumps(np.random.default_rng(4), 3, [(-0.012, 0.004, 1), (0, 0.005, 2)]))
    assert np.exp(turning["turning"]) > 0.03
    assert np.exp(described(CLOCK)["turning"]) == pytest.approx(waveform.FLOOR, rel=0.01)


def test_changes_of_size_and_of_shape_are_told_apart():
    rng = np.random.default_rng(2)
    steady, sized = described(CLOCK), described(CLOCK, gains=rng.normal(1, 0.25, (64, 1)))
    widths = np.exp(rng.normal(np.log(0.007), 0.4, (64, 1, 1)))
    stretched = described(
        CLOCK, lambda t: np.exp(-0.5 * (t[..., None] / (widths if t.ndim > 1 else 0.007)) ** 2) * [3, 1, -2]
    )
    assert np.exp(sized["size_change"]) == pytest.approx(0.21, rel=0.4) and np.exp(steady["size_change"]) < 0.04
    assert sized["shape_change"] < steady["shape_change"] + 1 < stretched["shape_change"]


def test_widening_gives_the_band_that_a_lower_high_pass_would():
    assert Condition().settings.low_hz == cues.NARROW_FROM_HZ
    x, wide = np.random.default_rng(0).normal(size=(512, 1)), np.zeros((1024, 1))
    narrow, expected = (
        signal.lfilter(*signal.butter(2, hz, "high", fs=FS), x, axis=0)
        for hz in (cues.NARROW_FROM_HZ, cues.WIDE_FROM_HZ)
    )
    for t in range(512):
        cues.widen(np.r_[narrow, 0 * narrow], wide, t)
    np.testing.assert_allclose(wide[:512] / wide[0], expected / expected[0], atol=1e-9)


def test_the_trees_give_what_scikit_learn_does_and_name_the_cue_that_spoke_against():
    rng, names = np.random.default_rng(0), CUES["beat"]
    x = rng.normal(size=(3000, len(names))).astype(np.float32).astype(float)
    model = HistGradientBoostingClassifier(max_iter=30, random_state=0).fit(x, (x[:, 2] < 1) & (x[:, 5] > -1))
    found, fresh = fitting.exported("beat", model), rng.normal(size=(200, len(names)))
    np.testing.assert_allclose([found(row) for row in fresh], model.decision_function(fresh), atol=0.01)
    for column, value in ((2, 2.0), (5, -2.0)):
        row = np.where(np.arange(len(names)) == column, value, 0.0)
        costs = found.against(row)
        assert next(iter(costs)) == names[column]
        assert sum(costs.values()) + found(row) == pytest.approx(
            sum(found.against(0 * row).values()) + found(0 * row), abs=1e-4
        )


def test_the_stored_models_were_fitted_on_today_s_cues():
    """If this fails, a cue or a node before the detectors has changed: run `python bench/presence`."""
    with np.load(trees.STORED) as stored:
        for name, means in storing.digest().items():
            moved = np.array(CUES[name])[~np.isclose(means, stored[f"{name}_digest"], rtol=1e-3, atol=1e-3)]
            assert not moved.tolist(), name


def test_the_digest_notices_a_change_before_the_detectors(monkeypatch):
    before = storing.digest()
    monkeypatch.setattr(Condition.Settings.__init__, "__defaults__", (12.0, 75.0, 0.5, True))
    for name, means in storing.digest().items():
        assert not np.allclose(means, before[name], rtol=1e-3, atol=1e-3)


def test_a_model_of_other_cues_is_refused():
    with pytest.raises(RuntimeError, match="fitted on other cues"):
        trees.load("beat", CUES["beat"][::-1])


def test_fresh_impostors_that_fool_plain_rules_do_not_fool_the_judge(data):
    uv, shown = simulate(25, fs=500, fetal_bpm=None, seed=3).uv, []
    for seed in range(40):
        rng = np.random.default_rng([seed, 1])
        disturbed = uv + 100 * impostors.impostor(impostors.random_point(rng), rng, 500, *uv.shape)[0]
        with judged_by(PLAIN):
            plain = np.isfinite(rates_of(events_of(disturbed, 500))[1]).any()
        shown.append((plain, np.isfinite(rates_of(events_of(disturbed, 500))[1]).any()))
    plain, judged = np.sum(shown, axis=0)
    assert plain >= 20 and judged <= 2


def test_a_tiny_fit_runs_from_nothing_and_learns(data, tmp_path):
    for pattern in ("mitdb/100.*", "cinc2013/a0[3-5].*", "pregnancies/b03.*", "nstdb/*", "emgdb/*"):
        for path in data.glob(pattern):
            (tmp_path / path.parent.name).mkdir(exist_ok=True)
            (tmp_path / path.parent.name / path.name).symlink_to(path)
    command = [sys.executable, "bench/presence", "--scenes", "40", "40", "--out", tmp_path / "tiny.npz"]
    environment = os.environ | {"STREAMFECG_DATA": str(tmp_path), "OMP_NUM_THREADS": "1"}
    subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, check=True)
    models = {name: trees.load(name, names, tmp_path / "tiny.npz") for name, names in CUES.items()}
    made = simulate(30, fs=500, seed=5)
    cases = replay(Scene("", False, 500, made.uv, 0, made.maternal_s, [made.fetal_s]), models)
    for name, found in cases.items():
        assert np.median(found.log_odds[found.labels == HEART]) > 0, name
    alone = replay(Scene("", False, 500, simulate(30, fs=500, seed=5, fetal_bpm=None, noise_uv=10).uv), models)
    assert np.median(alone["fetus"].log_odds) < 0
