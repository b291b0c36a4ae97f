"""The parts of the sparse detectors against plain statements of their equations. Called alone, they run as Python."""

import itertools

import numpy as np
import pytest
from scipy import stats

from streamfecg.graph import Stream
from streamfecg.kernels.dsp import add_shifted, excerpt
from streamfecg.nodes.sparse.amplitude import map_amplitude
from streamfecg.nodes.sparse.fetal import FetalDetector, decoder, trains, whitener
from streamfecg.nodes.sparse.maternal import beat_classes, beat_shapes


def named(state):
    """In Python, a record's fields need a recarray to be attributes."""
    fields = {key: value for key, value in state._asdict().items() if getattr(getattr(value, "dtype", 0), "names", 0)}
    return state._replace(**{key: value.view(np.recarray) for key, value in fields.items()})


@pytest.fixture(scope="module")
def white():
    """The whitener as the compiled detector leaves it after 64 hops and its look-ahead."""
    rng = np.random.default_rng(0)
    node = FetalDetector()
    node.setup(Stream.numbered(250, 3))
    node.process(rng.normal(size=(288, 3)) @ rng.normal(size=(3, 3)))
    return node._state.white


@pytest.mark.parametrize(("match", "energy"), [(-30, 10), (0, 0), (5, 10), (400, 100)])
def test_the_amplitude_maximises_the_modified_rayleigh_posterior(match, energy):
    s = np.linspace(1e-4, 6, 60_001)
    posterior = np.log(s) - (s - 1) ** 2 / (2 * 0.3**2) + s * match - s * s * energy / 2
    assert map_amplitude(match, energy, 0.3) == pytest.approx(s[posterior.argmax()], abs=1e-3)


@pytest.mark.parametrize(("match", "expected"), [(0, 5), (4, 4), (30, 3), (-2, 1)])
def test_evidence_is_a_ratio_of_student_densities(match, expected):
    scale = np.hypot(1, trains.AMPLITUDE_SPREAD * expected)
    ratio = stats.t.logpdf(match, trains.FREEDOM, expected, scale) - stats.t.logpdf(match, trains.FREEDOM)
    assert trains.evidence_of(match, expected) == pytest.approx(ratio)


def test_the_whitener_inverts_the_local_covariance(white):
    x = white.signal[:288]
    covariances = []
    for hop in range(64):
        age = hop + whitener.AHEAD - np.arange(288) // whitener.HOP
        weights = np.where((age >= 0) & (age < len(white.window)), white.window[age % len(white.window)], 0)
        covariances.append((weights * x.T) @ x / weights.sum())
    total = covariances[-1] + whitener.LONG_SHARE * np.mean(covariances, axis=0)
    precision = np.linalg.inv(total + whitener.LOADING * np.diag(np.diag(total)))
    np.testing.assert_allclose(white.precision[63].reshape(3, 3), precision, rtol=1e-8)
    np.testing.assert_allclose(white.whitened[252:256], x[252:256] @ precision, rtol=1e-8)


def test_candidates_are_the_peaks_of_the_matched_filter(white):
    bank = named(trains.trains(1, 3, 1.0))
    bank.templates[0] = np.random.default_rng(1).normal(size=(trains.ROWS, 3))
    trains.prepare(bank, 0)
    trains.rescan(bank, 0, white, 20, 240)
    taps = bank.templates[0] * trains.TAPER[:, None]
    output = sum(np.correlate(white.whitened[:288, c], taps[:, c], "same") for c in range(3))
    peaks = [t for t in range(21, 238) if output[t - 1] < output[t] >= output[t + 1] and output[t] > 0]
    steps = bank.steps[0, : bank.trains[0].steps]
    assert len(peaks) > 20
    for t in peaks:
        step = steps[abs(steps.at - t).argmin()]
        precisions = white.precision[np.arange(t - trains.HALF, t + trains.HALF + 1) // whitener.HOP].reshape(-1, 3, 3)
        curve = np.polynomial.Polynomial.fit([t - 1, t, t + 1], output[t - 1 : t + 2], 2)
        assert step.at == pytest.approx(curve.deriv().roots()[0])
        assert step.match / step.expected == pytest.approx(
            curve(step.at) / np.einsum("ia,iab,ib", taps, precisions, taps)
        )


def test_the_template_is_the_weighted_least_squares_one(white):
    bank = named(trains.trains(1, 3, 1.0))
    information, pull = np.zeros((3, 3)), np.zeros((trains.ROWS, 3))
    for at, weight in ((40, 1.0), (120, 0.3), (200, 0.8)):
        trains.average_in(bank, 0, white, float(at), weight)
        precision, kept = white.precision[at // whitener.HOP].reshape(3, 3), 1 - weight / trains.MEMORY_BEATS
        information = kept * information + weight * precision
        pull = kept * pull + weight * white.signal[at - trains.HALF : at + trains.HALF + 1] @ precision
    np.testing.assert_allclose(bank.templates[0], pull @ np.linalg.inv(information), atol=1e-9)


def decode(times, evidence, weight):
    bank = named(trains.trains(1, 1, weight))
    train, steps = bank.trains[0], bank.steps[0]
    for at, value in zip(times, evidence, strict=True):
        decoder.add_candidate(train, steps, at, value, 0.0, 0.0, weight)
    last = decoder.best_step(train, steps, times[-1], weight)[0]
    return list(steps.at[bank.path[: decoder.trace(train, steps, last, -1, bank.path)]][::-1])


@pytest.mark.parametrize("seed", range(8))
def test_without_the_prior_the_decoder_finds_the_best_of_all_trains(seed):
    rng = np.random.default_rng(seed)
    times, evidence = np.sort(rng.uniform(0, 310, 11)), rng.normal(4, 4, 11)
    subsets = (list(each) for size in range(1, 7) for each in itertools.combinations(range(11), size))
    possible = (each for each in subsets if (np.diff(times[each]) >= decoder.SHORTEST).all())
    best = max(possible, key=lambda each: (evidence[each] - decoder.BEAT_COST).sum())
    assert decode(times, evidence, 0.0) == list(times[best])


def test_the_prior_bridges_a_faint_beat_and_yields_to_a_clear_one():
    steady = [100.0 * k for k in range(1, 10)]
    times = sorted([*steady, 460.0])
    for rival, winner in ((2, 500), (14, 460)):
        evidence = [{460: rival, 500: -1}.get(at, 12) for at in times]
        assert decode(times, evidence, 1.0)[4] == winner


def test_the_maternal_shapes_span_the_leading_singular_vectors():
    rows = np.arange(beat_classes.BEFORE + beat_classes.AFTER) - beat_classes.BEFORE
    template = np.c_[np.exp(-((rows / 4) ** 2)), np.sin(rows / 3) * np.exp(-((rows / 7) ** 2))]
    state = beat_shapes.beat_shapes(2)
    beat_shapes.reset_shapes(state, 0)
    for _ in range(30):
        beat_shapes.follow_shapes(state, 0, template, np.ones(2))
    before, after = np.roll(template, 1, 0), np.roll(template, -1, 0)
    span = np.hstack([template, 0.7 * (after - before), 0.3 * (after - 2 * template + before)])[beat_classes.QRS]
    leading = np.linalg.svd(span * beat_shapes.TAPER[:, None])[0][:, : beat_shapes.SHAPES]
    np.testing.assert_allclose(state.shapes[0].T @ state.shapes[0], leading @ leading.T, atol=1e-3)


def test_fractional_shifts_are_accurate_across_the_end_of_a_ring():
    def wave(t):
        return np.sin(2 * np.pi * 6 * np.asarray(t)[:, None] / 64)

    ring, out = wave(range(64)), np.empty((20, 1))
    excerpt(ring, 55.3, out)
    np.testing.assert_allclose(out, wave(55.3 + np.arange(20)), atol=0.03)
    add_shifted(ring, 55.3, out, -1.0, 0)
    assert abs(ring[np.arange(58, 72) % 64]).max() < 0.06
