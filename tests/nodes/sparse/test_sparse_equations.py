"""The parts of the sparse detectors against plain statements of their equations. Called alone, they run as Python."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from streamfecg.graph import Stream
from streamfecg.kernels.interpolation import add_shifted, cubic_excerpt
from streamfecg.nodes.sparse.common import map_amplitude
from streamfecg.nodes.sparse.fetal import FetalDetector, confidence, decoder, template, whitener
from streamfecg.nodes.sparse.judge import trees
from streamfecg.nodes.sparse.maternal import shapes, templates


def named(state):
    """In Python, a record's fields need a recarray to be attributes."""
    fields = {key: value for key, value in vars(state).items() if getattr(getattr(value, "dtype", 0), "names", 0)}
    return replace(state, **{key: value.view(np.recarray) for key, value in fields.items()})


@pytest.fixture(scope="module")
def white():
    """The whitener as the compiled detector leaves it after 64 hops and its look-ahead."""
    rng = np.random.default_rng(0)
    node = FetalDetector()
    node.setup(Stream.numbered(250, 3))
    node.process(rng.normal(size=(288, 3)) @ rng.normal(size=(3, 3)))
    return node._white


@pytest.mark.parametrize(("match", "energy"), [(-30, 10), (0, 0), (5, 10), (400, 100)])
def test_the_amplitude_maximises_the_modified_rayleigh_posterior(match, energy):
    s = np.linspace(1e-4, 6, 60_001)
    posterior = np.log(s) - (s - 1) ** 2 / (2 * 0.3**2) + s * match - s * s * energy / 2
    assert map_amplitude(match, energy, 0.3) == pytest.approx(s[posterior.argmax()], abs=1e-3)


@pytest.mark.parametrize(("match", "expected"), [(0, 5), (4, 4), (30, 3), (-2, 1)])
def test_evidence_is_a_ratio_of_student_densities(match, expected):
    scale = np.hypot(1, template.AMPLITUDE_SPREAD * expected)
    ratio = stats.t.logpdf(match, template.FREEDOM, expected, scale) - stats.t.logpdf(match, template.FREEDOM)
    assert template.evidence_of(match, expected) == pytest.approx(ratio)


def test_the_whitener_inverts_the_local_covariance(white):
    x = white.whole.signal[:288]
    covariances, window = [], white.window[: whitener.RECENT]
    for hop in range(64):
        age = hop + whitener.AHEAD - np.arange(288) // whitener.HOP
        weights = np.where((age >= 0) & (age < len(window)), window[::-1][age % len(window)], 0)
        covariances.append((weights * x.T) @ x / weights.sum())
    total = covariances[-1] + whitener.LEAST_LONG_SHARE * np.mean(covariances, axis=0)
    precision = np.linalg.inv(total + whitener.LOADING * np.diag(np.diag(total)))
    np.testing.assert_allclose(white.whole.precision[63].reshape(3, 3), precision, rtol=1e-8)
    np.testing.assert_allclose(white.whole.whitened[252:256], x[252:256] @ precision, rtol=1e-8)


def test_candidates_are_the_peaks_of_the_matched_filter(white):
    view, own, found = white.whole, template.template(3), decoder.decoder(True)
    own.shape[:] = np.random.default_rng(1).normal(size=(template.ROWS, 3))
    template.rewind(own, found, 20)
    template.scan(own, found, view, 240, -np.inf)
    taps = own.shape * template.TAPER[:, None]
    output = sum(np.correlate(view.whitened[:288, c], taps[:, c], "same") for c in range(3))
    peaks = [t for t in range(21, 238) if output[t - 1] < output[t] >= output[t + 1] and output[t] > 0]
    candidates = found.candidates[: found.own["candidates"][0]]
    assert len(peaks) > 20
    for t in peaks:
        candidate = candidates[abs(candidates["at"] - t).argmin()]
        parts = (np.arange(-template.HALF, template.HALF + 1) + whitener.HOP // 2) // whitener.HOP
        precisions = view.precision[t // whitener.HOP + parts].reshape(-1, 3, 3)
        curve = np.polynomial.Polynomial.fit([t - 1, t, t + 1], output[t - 1 : t + 2], 2)
        assert candidate["at"] == pytest.approx(curve.deriv().roots()[0])
        assert candidate["match"] / candidate["expected"] == pytest.approx(
            curve(candidate["at"]) / np.einsum("ia,iab,ib", taps, precisions, taps)
        )


def test_the_template_is_the_weighted_least_squares_one(white):
    view, own = white.whole, named(template.template(3))
    information, pull = np.zeros((3, 3)), np.zeros((template.ROWS, 3))
    for at, weight in ((40, 1.0), (120, 0.3), (200, 0.8)):
        template._average_in(own, view, float(at), weight)
        precision, kept = view.precision[at // whitener.HOP].reshape(3, 3), 1 - weight / template.MEMORY_BEATS
        information = kept * information + weight * precision
        pull = kept * pull + weight * view.signal[at - template.HALF : at + template.HALF + 1] @ precision
    np.testing.assert_allclose(own.shape, pull @ np.linalg.inv(information), atol=1e-9)


def decode(times, evidence, rhythm_prior):
    state = decoder.decoder(rhythm_prior)
    in_python = named(state)
    for at, value in zip(times, evidence, strict=True):
        candidate = decoder.next_candidate(in_python)
        candidate.at, candidate.evidence = at, value
        decoder.add_candidate(in_python)
    return list(state.path["at"][decoder.trace(state, float(times[-1]), -1.0, 0)[0] :])


@pytest.mark.parametrize("seed", range(8))
def test_without_the_prior_the_decoder_finds_the_best_of_all_trains(seed):
    rng = np.random.default_rng(seed)
    times, evidence = np.sort(rng.uniform(0, 310, 11)), rng.normal(4, 4, 11)
    subsets = (list(each) for size in range(1, 12) for each in itertools.combinations(range(11), size))
    possible = (each for each in subsets if (np.diff(times[each]) >= decoder.SHORTEST).all())
    best = max(possible, key=lambda each: (evidence[each] - decoder.BEAT_COST).sum())
    assert decode(times, evidence, False) == list(times[best])


def test_the_prior_bridges_a_faint_beat_and_yields_to_a_clear_one():
    steady = [100.0 * k for k in range(1, 10)]
    times = sorted([*steady, 460.0])
    for rival, winner in ((2, 500), (14, 460)):
        evidence = [{460: rival, 500: -1}.get(at, 12) for at in times]
        assert decode(times, evidence, True)[4] == winner


def test_without_the_prior_the_rhythm_has_no_say_in_a_beat_s_confidence():
    """The confidence decides whether a beat is sent."""
    found, model = [], trees.load("beat", confidence.BEAT_CUES.dtype.names)
    for rhythm_prior, change in itertools.product((False, True), (0.0, 0.5)):
        path, out = np.zeros(3, decoder.CANDIDATE), confidence.BEAT_CUES.copy()
        path["at"] = 20, 120 - 100 * change, 220
        path["evidence"], path["match"], path["expected"], path["change"] = 2.0, 3.0, 3.0, change
        train = decoder.decoder(rhythm_prior), template.template(3), whitener.whitener(3, 0).whole
        confidence.describe_beat(train, path, 1, (4.0, 100.0), np.empty(0), out)
        found.append(model(out.view(float)))
    assert found[0] == found[1]
    assert found[2] > found[3]


@pytest.mark.parametrize(("gain", "noise", "alike"), [(1, 0, 1), (2, 0, 0.8), (-1, 0, None), (1, 1, 1)])
def test_likeness_counts_shape_and_size_but_not_noise(gain, noise, alike):
    rng, pair = np.random.default_rng(0), (template.template(4), template.template(4))
    qrs = np.outer(np.exp(-(((np.arange(template.ROWS) - template.HALF) / 2) ** 2)), [3, -2, 1, 2])
    for each, shape in zip(pair, (qrs, gain * np.roll(qrs, 2, axis=0)), strict=True):
        each.shape[:] = shape + noise * 0.6 * rng.normal(size=qrs.shape)
        each.information[:] = np.eye(4) * (template.NOISE_POWER / 0.6**2 if noise else 1e6)
    assert template.likeness(*pair) == pytest.approx(alike or 0, abs=0.15 if noise else 0.01)


def test_the_maternal_shapes_span_the_leading_singular_vectors():
    rows = np.arange(templates.BEFORE + templates.AFTER) - templates.BEFORE
    template = np.c_[np.exp(-((rows / 4) ** 2)), np.sin(rows / 3) * np.exp(-((rows / 7) ** 2))]
    state = shapes.beat_shapes(2)
    shapes.reset_shapes(state, 0)
    for _ in range(30):
        shapes.follow_shapes(state, 0, template, np.ones(2))
    before, after = np.roll(template, 1, 0), np.roll(template, -1, 0)
    span = np.hstack([template, 0.7 * (after - before), 0.3 * (after - 2 * template + before)])
    span = span[templates.QRS_START : templates.QRS_STOP]
    leading = np.linalg.svd(span * shapes.TAPER[:, None])[0][:, : shapes.SHAPES]
    np.testing.assert_allclose(state.shapes[0].T @ state.shapes[0], leading @ leading.T, atol=1e-3)


def test_fractional_shifts_are_accurate_across_the_end_of_a_ring():
    def wave(t):
        return np.sin(2 * np.pi * 6 * np.asarray(t)[:, None] / 64)

    ring, out = wave(range(64)), np.empty((20, 1))
    cubic_excerpt(ring, 55.3, out)
    np.testing.assert_allclose(out, wave(55.3 + np.arange(20)), atol=0.03)
    add_shifted(ring, 55.3, out, -1.0, 0)
    assert abs(ring[np.arange(58, 72) % 64]).max() < 0.06
