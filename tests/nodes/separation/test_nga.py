"""NGA, KF-NGA and JADE."""

import copy

import numpy as np
import pytest

from streamfecg.graph import Stream
from streamfecg.nodes.separation.jade import Jade, jade
from streamfecg.nodes.separation.nga import KfNga, Nga, dither

FS = 250
MIXING = np.array([[1, 0.6, -0.4], [0.5, 1, 0.7], [-0.8, 0.3, 1]])


def spiky(seconds, seed=0):
    """Like a heart in noise: a tenth of the samples are large."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((seconds * FS, 3)) * np.where(rng.random((seconds * FS, 3)) < 0.1, 5, 1)


def worst_match(found, sources):
    """The correlation of the worst recovered source with its best output."""
    return np.abs(np.corrcoef(sources.T, found.T)[:3, 3:]).max(axis=1).min()


def plain_statement(leads, kalman):
    """Equations 5 to 15 as printed, with the whole mn x mn covariance, and the documented departures."""
    n = leads.shape[1]
    x_all = leads / np.sqrt(np.mean(leads[:500] ** 2, axis=0))
    w, h, m = np.eye(n), np.eye(n).ravel(), np.eye(n * n)
    mean, variance, forget = np.zeros(n), np.ones(n), 1 / (2 * FS)
    outputs, noise = [], dither(n)
    for k, x in enumerate(x_all, 1):
        outputs.append(w @ x)
        x = x + noise[k % len(noise)]
        y = w @ x
        f = 2 * y / np.sqrt(1 + y**2)
        w = w + 0.004 / (1 + 0.004 * f @ y) * (np.eye(n) - np.outer(f, y)) @ w
        if kalman:
            mean = (1 - forget) * mean + forget * y
            variance = (1 - forget) * variance + forget * (y - mean) ** 2
            s = np.kron(np.eye(n), y / np.sqrt(variance))
            m = m + 0.01 * np.eye(n * n)
            gain = m @ s.T @ np.linalg.inv(np.eye(n) + s @ m @ s.T)
            h = h + gain @ (x - s @ h)
            m = (np.eye(n * n) - gain @ s) @ m
            if k % (10 if k <= 100 else 50) == 0:
                inverse = np.linalg.pinv(h.reshape(n, n))
                change = np.linalg.norm(inverse, axis=1) / np.linalg.norm(w, axis=1)
                w, mean, variance = inverse, mean * change, variance * change**2
    return outputs


@pytest.mark.parametrize("kalman", [False, True])
def test_kernels_follow_the_equations(kalman):
    leads = spiky(5) @ MIXING.T * [1, 40, 0.1]
    settings = {"adapt_s": 1, "whiten": False, "warm_up_s": 2, "rehearsals": 0}
    node = KfNga(period=50, kalman_s=0.04, variance_s=2, **settings) if kalman else Nga(**settings)
    np.testing.assert_allclose(node.run(FS, leads=leads)["sources"], plain_statement(leads, kalman), atol=1e-9)


@pytest.mark.parametrize("kind", [Nga, KfNga, Jade])
class TestSeparators:
    def test_sources_are_separate_from_the_start(self, kind):
        sources = spiky(6)
        node = kind()
        found = node.run(FS, leads=sources @ MIXING.T)["sources"]
        assert worst_match(found[:FS], sources[:FS]) > 0.97
        assert worst_match(sources @ MIXING.T @ node.unmixing.T, sources) > 0.97

    def test_scale_and_order_of_the_leads_change_nothing(self, kind):
        leads = spiky(6) @ MIXING.T
        usual = kind().run(FS, leads=leads)["sources"]
        assert worst_match(kind().run(FS, leads=leads[:, ::-1] * [1e-6, -1, 1e6])["sources"], usual) > 0.999

    def test_flat_and_repeated_leads_do_no_harm_however_long(self, kind):
        sources = np.tile(spiky(20), (30, 1))
        leads = sources @ MIXING.T
        found = kind().run(FS, leads=np.c_[leads, leads[:, 0], np.zeros(len(leads))])["sources"][-5 * FS :]
        assert np.abs(found).max() < 50
        assert worst_match(found + 1e-9 * np.arange(len(found))[:, None], sources[-5 * FS :]) > 0.97

    @pytest.mark.parametrize("length", [0, 1, 100, 1500])
    def test_blocks_and_copies_change_no_bit(self, kind, length):
        leads = (spiky(6) @ MIXING.T)[:length]
        node = kind()
        node.setup(Stream.numbered(FS, 3))
        pieces = []
        for block in np.split(leads, np.sort(np.random.default_rng(0).integers(0, length + 1, 60))):
            node = copy.deepcopy(node)
            pieces.append(node.process(block)["sources"])
        whole = kind().run(FS, leads=leads)["sources"]
        assert whole.shape == leads.shape
        np.testing.assert_array_equal(np.concatenate([*pieces, node.flush()["sources"]]), whole)


@pytest.mark.parametrize("kind", [Nga, KfNga])
@pytest.mark.parametrize("fault", ["flat", "faint", "missing", "burst", "huge", "gain up", "gain down", "swap"])
@pytest.mark.parametrize("start_s", [0, 8])
def test_separation_returns_after_a_fault_on_one_lead(kind, fault, start_s):
    sources = spiky(60)
    leads = sources @ MIXING.T
    if fault == "swap":
        leads[20 * FS :] = leads[20 * FS :, [1, 0, 2]]
    elif fault.startswith("gain"):
        leads[20 * FS :, 0] *= 30 if fault == "gain up" else 1 / 30
    else:
        size = {"flat": 0, "faint": 1e-6, "missing": np.nan, "burst": 100, "huge": 1e300}[fault]
        leads[start_s * FS : 20 * FS, 0] = size * spiky(20 - start_s, seed=1)[:, 0]
    found = kind().run(FS, leads=leads)["sources"]
    assert np.isfinite(found).all()
    assert worst_match(found[-10 * FS :], sources[-10 * FS :]) > 0.95


def test_a_drifting_mixture_is_tracked_where_a_fixed_matrix_fails():
    sources = spiky(60)
    angle = np.linspace(0, 0.7, len(sources))
    turned = (sources[:, 0] + 1j * sources[:, 1]) * np.exp(1j * angle)
    leads = np.c_[turned.real, turned.imag, sources[:, 2]] @ MIXING.T
    nga, kf_nga, fixed = (
        worst_match(kind().run(FS, leads=leads)["sources"][-5 * FS :], sources[-5 * FS :])
        for kind in (Nga, KfNga, Jade)
    )
    assert min(nga, kf_nga) > 0.97
    assert fixed < 0.9


def test_jade_separates_sources_of_either_kurtosis_at_unit_variance():
    rng = np.random.default_rng(0)
    sources = np.c_[rng.exponential(size=5000), rng.uniform(size=5000), rng.choice([-1, 1], 5000)]
    leads = sources @ MIXING.T
    found = leads @ jade(leads).T
    np.testing.assert_allclose(np.cov(found.T, bias=True), np.eye(3), atol=1e-9)
    assert worst_match(found, sources) > 0.999
    assert np.corrcoef(found[:, 0], sources[:, 0])[0, 1] > 0.999


@pytest.mark.parametrize(
    ("node", "leads", "message"),
    [
        (Nga(adapt_s=0), 2, "adapt_s"),
        (Nga(rehearsals=-1), 2, "rehearsals"),
        (KfNga(period=0), 2, "period"),
        (KfNga(kalman_s=0), 2, "kalman_s"),
        (Jade(), 17, "at most 16 leads"),
        (Jade(warm_up_s=0), 2, "warm_up_s"),
    ],
)
def test_bad_settings_are_named(node, leads, message):
    with pytest.raises(ValueError, match=message):
        node.setup(Stream.numbered(FS, leads))


def test_of_many_leads_a_few_are_taken_evenly():
    leads = np.random.default_rng(0).laplace(size=(1000, 9))
    node = KfNga(max_leads=3)
    np.testing.assert_array_equal(
        node.run(250, leads=leads)["sources"], KfNga().run(250, leads=leads[:, ::3])["sources"]
    )
    assert np.flatnonzero(node.unmixing.any(axis=0)).tolist() == [0, 3, 6]
