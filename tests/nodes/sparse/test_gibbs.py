import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import butter, sosfiltfilt

from streamfecg.errors import InputError
from streamfecg.nodes.sparse.gibbs import draw_rayleigh, learn, log_rayleigh_mass
from streamfecg.sources.simulator import simulate


def without_wander(uv):
    return sosfiltfilt(butter(2, 2, "high", fs=250, output="sos"), uv, axis=0)


def moment(power, mu, variance):
    return quad(lambda s: s**power * np.exp((2 * s * mu - s * s) / (2 * variance)), 0, 8, points=[0.01, 0.1, 1])[0]


@pytest.mark.parametrize(("mu", "variance"), [(1.0, 0.04), (0.0, 1.0), (-1.0, 0.5), (-3.0, 0.01)])
def test_the_mass_of_the_modified_rayleigh_law_is_its_integral(mu, variance):
    assert log_rayleigh_mass(mu, variance) == pytest.approx(np.log(moment(1, mu, variance)), abs=1e-4)


@pytest.mark.parametrize(("mu", "variance"), [(1.0, 0.04), (-1.0, 0.5)])
def test_draws_follow_the_modified_rayleigh_law(mu, variance):
    rng = np.random.default_rng(0)
    draws = np.array([draw_rayleigh(mu, variance, rng) for _ in range(5000)])
    for power in (1, 2):
        expected = moment(power + 1, mu, variance) / moment(1, mu, variance)
        assert (draws**power).mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("leads", [1, 3])
def test_both_simulated_hearts_are_found(leads):
    truth = simulate(10, fs=250, leads=leads, mains_uv=0, uterus_uv=0)
    uv = without_wander(truth.uv)
    model = learn(uv, 250, sweeps=20)
    for found, beats_s in zip(model.beats_s, (truth.maternal_s, truth.fetal_s), strict=True):
        assert abs(len(found) - len(beats_s)) <= 1
        assert (np.abs(beats_s[:, None] - found).min(axis=1) > 0.05).sum() <= 1
    assert (model.trains >= 0).all() and model.templates.shape == (2, 100, leads)
    assert model.residual.std() < 0.3 * uv.std()


def test_daisy_gives_its_beats_from_lead_one(data):
    model = learn(without_wander(np.loadtxt(data / "daisy" / "foetal_ecg.dat")[:, 1]), 250)
    assert [len(beats) for beats in model.beats_s] == pytest.approx([14, 22], abs=1)


@pytest.mark.parametrize("uv", [np.zeros(2500), np.full(2500, np.nan), np.arange(50.0)])
def test_unusable_input_is_refused(uv):
    with pytest.raises(InputError, match="Gibbs"):
        learn(uv, 250)
