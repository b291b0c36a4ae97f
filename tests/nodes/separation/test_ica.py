import numpy as np
import pytest
from sklearn.decomposition import FastICA

from streamfecg.nodes.separation.artefact import beat_likeness
from streamfecg.nodes.separation.fastica import FastIca
from streamfecg.nodes.separation.infomax import Infomax, paper_activation

FS = 250
MIXING = np.array([[1.0, 0.6, 0.3], [0.5, 1.0, -0.4], [-0.3, 0.7, 1.0]])
every_ica = pytest.mark.parametrize(
    "node", [FastIca(), Infomax(), Infomax(activation="paper")], ids=["fastica", "infomax", "paper"]
)


def pulses(seconds, period_s, width_s):
    phase = (np.arange(seconds * FS) / FS + 0.2) % period_s - period_s / 2
    wave = (1 - (phase / width_s) ** 2) * np.exp(-0.5 * (phase / width_s) ** 2)
    return wave / wave.std()


def sources(seconds):
    """Two hearts, which are super-Gaussian, and mains, which is sub-Gaussian."""
    mains = 2**0.5 * np.sin(2 * np.pi * 50.2 * np.arange(seconds * FS) / FS)
    clean = np.column_stack([pulses(seconds, 0.77, 0.02), pulses(seconds, 0.43, 0.008), mains])
    return clean + 0.05 * np.random.default_rng(0).normal(size=clean.shape)


def correlations(a, b):
    return np.corrcoef(a.T, b.T)[: a.shape[1], a.shape[1] :]


@every_ica
def test_sources_are_recovered_from_the_first_sample(node):
    truth = sources(20)
    found = node.run(FS, leads=truth @ MIXING.T + 500)["sources"]
    assert np.abs(correlations(truth, found)).max(axis=1).min() > 0.98
    assert np.abs(correlations(truth[: 3 * FS], found[: 3 * FS])).max(axis=1).min() > 0.95


@every_ica
def test_order_and_sign_hold_while_the_mixture_turns(node):
    truth = sources(60)
    angle = np.linspace(0, np.pi / 2, len(truth))
    turned = truth.copy()
    turned[:, 0] = np.cos(angle) * truth[:, 0] - np.sin(angle) * truth[:, 1]
    turned[:, 1] = np.sin(angle) * truth[:, 0] + np.cos(angle) * truth[:, 1]
    found = node.run(FS, leads=turned @ MIXING.T)["sources"]
    likeness = np.array([correlations(a, b) for a, b in zip(np.split(truth, 20), np.split(found, 20), strict=True)])
    assert np.abs(likeness - likeness[0].round()).max() < 0.3


def test_sources_keep_their_columns_when_a_lead_dies_and_returns():
    truth = sources(48)[:, :2]
    leads = truth @ MIXING[:, :2].T
    leads[:, 2] += np.random.default_rng(1).laplace(size=len(leads))
    leads[12 * FS : 30 * FS, 2] = np.nan
    found = FastIca().run(FS, leads=leads)["sources"]
    before, during, after = (slice(start * FS, (start + 6) * FS) for start in (4, 23, 41))
    assert np.count_nonzero(found[during].any(axis=0)) == 2
    columns = np.abs(correlations(truth[before], found[before])).argmax(axis=1)
    signs = correlations(truth[before], found[before][:, columns]).round()
    for part in (during, after):
        assert correlations(truth[part], found[part][:, columns]) == pytest.approx(signs, abs=0.15)


def test_fastica_agrees_with_scikit_learn():
    leads = sources(8) @ MIXING.T
    ours = FastIca(warm_up_s=8).run(FS, leads=leads)["sources"]
    theirs = FastICA(fun="logcosh", tol=1e-10, random_state=0).fit_transform(leads)
    assert np.abs(correlations(theirs, ours)).max(axis=1) == pytest.approx(1, abs=1e-6)


def test_infomax_stops_where_its_gradient_vanishes():
    leads = sources(8) @ MIXING.T
    u = Infomax(warm_up_s=8, iterations=1000).run(FS, leads=leads)["sources"]
    u /= u.std(axis=0)
    score = u + np.sign((u**4).mean(axis=0) - 3) * np.tanh(u)
    assert np.abs((score.T @ u / len(u))[~np.eye(3, dtype=bool)]).max() < 1e-3


def test_the_printed_activation_explodes_beyond_one():
    assert paper_activation(np.array([0.5, -1.0])) == pytest.approx([0.030616, 71.58095], rel=1e-4)


def test_a_source_has_the_size_of_its_part_in_the_leads():
    truth = sources(12)
    found = FastIca().run(FS, leads=40 * truth @ MIXING.T)["sources"]
    assert np.sort(found.std(axis=0)) == pytest.approx(np.sort(40 * np.linalg.norm(MIXING, axis=0)), rel=0.03)


@pytest.mark.parametrize("kind", [FastIca, Infomax])
def test_bursts_of_motion_are_removed_though_their_kurtosis_is_higher(kind):
    heart = pulses(24, 0.6, 0.025)
    time_s = np.arange(len(heart)) / FS
    motion = np.convolve(np.random.default_rng(2).normal(size=len(heart)), np.hanning(25), "same")
    motion *= np.where(time_s % 5 < 0.5, 6, 1)
    assert (motion**4).mean() / motion.var() ** 2 > (heart**4).mean() / heart.var() ** 2
    leads = np.column_stack([heart + motion, 0.2 * heart + motion])
    cleaned = kind().run(FS, leads=leads)["cleaned"]
    assert np.corrcoef(leads[:, 0], heart)[0, 1] < 0.3 < 0.95 < np.corrcoef(cleaned[:, 0], heart)[0, 1]
    untouched = kind(artefacts=0).run(FS, leads=leads)["cleaned"]
    assert np.corrcoef(untouched[:, 0], leads[:, 0])[0, 1] > 0.99


def test_hearts_are_more_beat_like_than_noise_and_mains():
    noise = np.random.default_rng(3).normal(size=8 * FS)
    mother, fetus, mains, noise = beat_likeness(np.column_stack([sources(8), noise]), FS)
    assert min(mother, fetus) > noise > mains


def test_one_lead_passes_through():
    lead = pulses(10, 0.5, 0.01)
    assert FastIca().run(FS, leads=lead)["cleaned"][:, 0] == pytest.approx(lead, abs=0.02)
