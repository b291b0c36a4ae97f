"""The Gibbs-sampling learner of Blumensath and Davies: the offline reference for the online sparse detectors.

Each lead is the sum over hearts of a template convolved with a sparse, non-negative train, plus white noise.
The trains are sampled from their posterior, and the templates climb the gradient of the marginal likelihood.

Departures from the paper, which leaves most of this open: each lead has its own noise variance, estimated as
learning goes; hearts are added one at a time, each from the best of several random stretches of the residual; a
beat's amplitude and place are also redrawn together, without which a beat could hardly ever move by a sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.kernels.jit import allocating_kernel, kernel

LEAD_IN = 4  # the first guess puts the peak a quarter of the way into a template, which leaves room for the T wave
STEP = 0.5  # of the gradient, once divided by the energy of the heart's train
SAME_BEAT_S = 0.04  # impulses this close are one beat
WEAKEST_BEAT = 0.5  # of the median beat; the paper too sets weak impulses aside


class Prior(NamedTuple):
    """A sample holds a beat with odds exp(log_odds); its amplitude has density ~ s exp(-(s-mu)^2 / 2 variance)."""

    log_odds: float
    mu: float
    variance: float


@dataclass(frozen=True, eq=False)
class SparseModel:
    """Hearts are in order of their number of beats: the mother, then the fetus."""

    templates: Array  # (hearts, samples, leads)
    trains: Array  # (hearts, samples): the posterior mean amplitude, placed at each template's largest sample
    ecg: Array  # (hearts, samples, leads)
    residual: Array  # (samples, leads)
    beats_s: tuple[Array, ...]


def learn(
    uv: Any,
    fs: float,
    *,
    hearts: int = 2,
    template_s: float = 0.4,
    sweeps: int = 40,
    starts: int = 8,
    sparsity: float = 40.0,
    mu: float = 1.0,
    sigma: float = 0.1,
    seed: int = 0,
) -> SparseModel:
    """Learns from (samples, leads) without baseline wander. Each heart gets `starts` tries of `sweeps` sweeps.

    `sparsity`, `mu` and `sigma` are the paper's lambda_u, mu and sigma_R, for which it gives no values. Real noise
    is not white, so the sparsity must be far above the true odds of a beat, or noise is explained as beats.
    """
    uv = np.asarray(uv, dtype=float)
    uv = uv[:, None] if uv.ndim == 1 else uv
    length = round(template_s * fs)
    if min(hearts, sweeps, starts, length) < 1 or not (sigma > 0 and mu >= 0):
        raise InputError("hearts, sweeps, starts, template_s and sigma must be above 0, and mu at least 0")
    if uv.ndim != 2 or len(uv) < 4 * length:
        raise InputError(f"the Gibbs learner needs (samples, leads) with at least {4 * length} samples")
    if not (np.abs(uv) < 1e100).all() or not np.ptp(uv, axis=0).all():
        raise InputError("the Gibbs learner cannot take missing samples or a flat lead; leave them out")
    rng = np.random.default_rng(seed)
    prior = Prior(-sparsity / 2, mu, sigma**2)
    chain = _Chain(np.empty((0, uv.shape[1], length)), np.empty((0, len(uv))), uv.T.copy(), prior)
    for _ in range(hearts):
        tries = [chain.with_heart(rng).climb(sweeps, rng) for _ in range(starts)]
        chain = min(tries, key=_Chain.cost)
    chain.climb(sweeps, rng)
    mean_trains = sum(chain.sweep(rng).trains.copy() for _ in range(sweeps)) / sweeps
    return _model(uv, fs, chain.templates, np.asarray(mean_trains))


@dataclass(eq=False)
class _Chain:
    templates: Array  # (hearts, leads, length)
    trains: Array  # (hearts, samples): an impulse at p starts its template at sample p - length // LEAD_IN
    residual: Array  # (leads, samples)
    prior: Prior

    def with_heart(self, rng: np.random.Generator) -> _Chain:
        """A copy with one more template: the residual around a sample drawn by its energy."""
        length = self.templates.shape[2]
        energy = (self.residual**2 / self.noise()[:, None]).sum(axis=0)
        # What is left of a known heart's beats is no new heart.
        taken = np.convolve(self.trains.sum(axis=0), np.ones(length // 3 + 1), "same") > 0
        chance = np.where(taken, 0, energy)[length:-length] ** 3 + 1e-300
        first = length + rng.choice(len(chance), p=chance / chance.sum()) - length // LEAD_IN
        # The narrow taper keeps the other heart's beats out of the first guess.
        taper = np.exp(-0.5 * ((np.arange(length) - length // LEAD_IN) / (length / 16)) ** 2)
        guess = self.residual[:, first : first + length] * taper
        trains = np.vstack([self.trains, np.zeros(self.trains.shape[1])])
        return _Chain(np.concatenate([self.templates, guess[None]]), trains, self.residual.copy(), self.prior)

    def noise(self) -> Array:
        return (self.residual**2).mean(axis=1) + 1e-200

    def sweep(self, rng: np.random.Generator) -> _Chain:
        precision = 1 / self.noise()
        for template, train in zip(self.templates, self.trains, strict=True):
            _sweep(template, train, self.residual, precision, self.prior, rng)
        return self

    def climb(self, sweeps: int, rng: np.random.Generator) -> _Chain:
        for _ in range(sweeps):
            self.sweep(rng)
            for template, train in zip(self.templates, self.trains, strict=True):
                _ascend(template, train, self.residual)
        return self

    def cost(self) -> float:
        """The negative log posterior, but for a constant and the amplitudes' share."""
        misfit = self.residual.shape[1] / 2 * np.log(self.noise()).sum()
        return float(misfit - self.prior.log_odds * np.count_nonzero(self.trains))


def _model(uv: Array, fs: float, templates: Array, trains: Array) -> SparseModel:
    samples, lead_in = len(uv), templates.shape[2] // LEAD_IN
    pairs = zip(templates, trains, strict=True)
    ecg = np.array([[np.convolve(train, lead)[lead_in:][:samples] for lead in template] for template, train in pairs])
    peaks = (templates**2).sum(axis=1).argmax(axis=1)
    trains = np.array([np.pad(s, (peak, lead_in))[lead_in:][:samples] for s, peak in zip(trains, peaks, strict=True)])
    beats_s = [_beats(train, fs) for train in trains]
    order = np.argsort([len(beats) for beats in beats_s], kind="stable")
    return SparseModel(
        templates[order].transpose(0, 2, 1),
        trains[order],
        ecg[order].transpose(0, 2, 1),
        uv - ecg.sum(axis=0).T,
        tuple(beats_s[heart] for heart in order),
    )


def _beats(train: Array, fs: float) -> Array:
    places = np.flatnonzero(train)
    if not len(places):
        return np.empty(0)
    firsts = np.flatnonzero(np.diff(places, prepend=-math.inf) > SAME_BEAT_S * fs)
    amplitudes = np.add.reduceat(train[places], firsts)
    centres = np.add.reduceat(train[places] * places, firsts) / amplitudes
    # The median by weight, so that many faint impulses do not lower it.
    ranked = np.sort(amplitudes)
    median = ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)]
    return centres[amplitudes >= WEAKEST_BEAT * median] / fs


@allocating_kernel
def _sweep(
    template: Array, train: Array, residual: Array, precision: Array, prior: Prior, rng: np.random.Generator
) -> None:
    """Redraws one heart's train, two neighbouring places at a time, and keeps the residual up to date."""
    for left in range(rng.integers(0, 2), len(train) - 1, 2):
        if train[left] > 0 and train[left + 1] > 0:
            continue  # the draw is among the states with at most one beat
        for place in (left, left + 1):
            _add(template, place, train[place], residual)
            train[place] = 0
        left_odds, left_mu, left_variance = _posterior(template, left, residual, precision, prior)
        right_odds, right_mu, right_variance = _posterior(template, left + 1, residual, precision, prior)
        top = max(0.0, left_odds, right_odds)
        left_weight, right_weight = math.exp(left_odds - top), math.exp(right_odds - top)
        draw = rng.random() * (left_weight + right_weight + math.exp(-top))
        if draw < left_weight:
            train[left] = draw_rayleigh(left_mu, left_variance, rng)
        elif draw < left_weight + right_weight:
            train[left + 1] = draw_rayleigh(right_mu, right_variance, rng)
        for place in (left, left + 1):
            _add(template, place, -train[place], residual)


@kernel
def _posterior(
    template: Array, place: int, residual: Array, precision: Array, prior: Prior
) -> tuple[float, float, float]:
    """The log odds of a beat at `place`, and the modified Rayleigh law of its amplitude: the prior is conjugate."""
    first, start, stop = _overlap(template, place, residual)
    match = energy = 0.0
    for lead in range(len(template)):
        shape, signal = template[lead, start:stop], residual[lead, first + start : first + stop]
        for k in range(len(shape)):
            match += precision[lead] * shape[k] * signal[k]
            energy += precision[lead] * shape[k] * shape[k]
    variance = 1 / (energy + 1 / prior.variance)
    mu = variance * (match + prior.mu / prior.variance)
    return prior.log_odds + log_rayleigh_mass(mu, variance) - log_rayleigh_mass(prior.mu, prior.variance), mu, variance


@kernel
def log_rayleigh_mass(mu: float, variance: float) -> float:
    """The log of the integral of s exp((2 s mu - s^2) / 2 variance) over s > 0."""
    z = mu / math.sqrt(variance)
    if z < -20:  # the two terms below cancel
        return math.log(variance / (z * z + 3))
    tail = z * math.sqrt(math.pi / 2) * math.erfc(-z / math.sqrt(2))
    return z * z / 2 + math.log(variance * (math.exp(-z * z / 2) + tail))


@allocating_kernel
def draw_rayleigh(mu: float, variance: float, rng: np.random.Generator) -> float:
    """A draw from the modified Rayleigh law, by rejection from a Gaussian at its mode."""
    mode = (mu + math.sqrt(mu * mu + 4 * variance)) / 2
    while True:
        s = rng.normal(mode, math.sqrt(variance))
        if s > 0 and rng.random() < s / mode * math.exp(1 - s / mode):
            return s


@allocating_kernel
def _ascend(template: Array, train: Array, residual: Array) -> None:
    """One step along eq. 1, weighted so that a weak heart learns as fast as a strong one."""
    change = np.zeros_like(template)
    places: Array = np.flatnonzero(train)
    energy = np.sum(train[places] ** 2)
    for place in places:
        first, start, stop = _overlap(template, place, residual)
        for lead in range(len(template)):
            for k in range(start, stop):
                change[lead, k] += STEP * train[place] / energy * residual[lead, first + k]
    for place in places:
        _add(change, place, -train[place], residual)
    template += change


@kernel
def _add(template: Array, place: int, amplitude: float, signal: Array) -> None:
    if amplitude:
        first, start, stop = _overlap(template, place, signal)
        for lead in range(len(template)):
            for k in range(start, stop):
                signal[lead, first + k] += amplitude * template[lead, k]


@kernel
def _overlap(template: Array, place: int, signal: Array) -> tuple[int, int, int]:
    """Where a template placed here begins in the signal, and the range of its samples that lie inside."""
    first = place - template.shape[1] // LEAD_IN
    start = max(0, -first)
    return first, start, max(start, min(template.shape[1], signal.shape[1] - first))
