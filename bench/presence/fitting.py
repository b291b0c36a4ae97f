"""Fits the curves by maximum likelihood. Which cues a rival may use, and which way, is fixed here by hand."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from streamfecg.graph import Array

UP, DOWN, FREE = 1, -1, 0  # a rival becomes likelier as the cue rises, less likely, or either
RIVALS: dict[str, dict[str, int]] = {
    # Peaks that the template picked from noise.
    "noise": {
        "evidence_recent": DOWN,
        "evidence_long": DOWN,
        "evidence_mean": DOWN,
        "evidence_learned": DOWN,
        "support_recent": DOWN,
        "support_long": DOWN,
        "support_learned": DOWN,
        "rhythm_recent": DOWN,
        "rhythm_long": DOWN,
        "beats": FREE,
        "bpm": FREE,
        "jitter": UP,
        "compactness": DOWN,
        "turning": DOWN,
        "in_her_qrs": UP,
        "lock_long": UP,
    },
    # A heart that is no longer seen.
    "gone": {
        "support_recent": DOWN,
        "evidence_latest": DOWN,
        "evidence_recent": DOWN,
        "expected": UP,
        "rhythm_recent": DOWN,
        "size_error": UP,
    },
    # Her P wave, a pacing spike, or what cancellation leaves of her QRS and T wave.
    "locked wave": {
        "lock_recent": UP,
        "lock_long": UP,
        "follows": UP,
        "in_her_qrs": UP,
        "beats": DOWN,
        "evidence_mean": DOWN,
    },
    # Atrial waves that go their own way, or anything else too slow for a fetal QRS.
    "slow wave": {
        "sharpness_hz": DOWN,
        "slope_sharpness_hz": DOWN,
        "compactness": DOWN,
        "bpm": FREE,
        "jitter": UP,
        "evidence_mean": DOWN,
        "beats": DOWN,
    },
    # Beats of hers that the maternal detector has missed.
    "her beat": {
        "instead": UP,
        "independence": DOWN,
        "her_coverage": DOWN,
        "her_steadiness": DOWN,
        "sharpness_hz": DOWN,
        "over_her_rate": DOWN,
        "lock_long": UP,
        "beats": DOWN,
    },
    # Her own heart, when a machine has taken its place in the maternal detector.
    "her heart": {"her_jitter": DOWN, "over_her_rate": DOWN, "evidence_mean": UP, "sharpness_hz": DOWN, "bpm": DOWN},
    "on the chest": {"chest": UP},
    # What is left of a heart or a machine that another train follows.
    "echo": {"echo": UP, "overlapping": UP, "beats": DOWN, "evidence_mean": DOWN, "turning": DOWN, "wander": DOWN},
    # A twitching muscle: fast and irregular.
    "muscle": {
        "bpm": UP,
        "evidence_mean": DOWN,
        "jitter": UP,
        "wander": UP,
        "between": UP,
        "turning": DOWN,
        "rhythm_long": DOWN,
    },
    "half rate": {"halfway": UP, "halfway_latest": UP, "between": UP},
    "double rate": {"alternation": UP, "evidence_mean": DOWN, "bpm": UP},
    # A machine is known by its clock alone; by a steady, fixed direction; or by its spectrum.
    "crystal": {
        "wander_per_beat": DOWN,
        "wander_latest": DOWN,
        "wander_over_jitter": DOWN,
        "jitter_over_noise": DOWN,
        "beats": UP,
    },
    "fixed source": {
        "wander_per_beat": DOWN,
        "wander_latest": DOWN,
        "jitter_over_noise": DOWN,
        "turning": DOWN,
        "fixed": UP,
        "sharpness_hz": UP,
    },
    "stimulator": {"sharpness_hz": UP, "slope_sharpness_hz": UP, "fixed": UP, "turning": DOWN, "evidence_mean": UP},
}
FALSE_BEAT: dict[str, dict[str, int]] = {
    "misplaced": {
        "evidence": DOWN,
        "expected": FREE,
        "hidden": FREE,
        "evidence_before": DOWN,
        "evidence_after": DOWN,
        "cost_before": UP,
        "cost_both": UP,
        "departure": UP,
        "odds": DOWN,
    },
    "not there": {
        "evidence": DOWN,
        "expected": UP,
        "evidence_before": DOWN,
        "evidence_after": DOWN,
        "cost_after": UP,
        "departure": UP,
    },
}
QUANTILES = (0.005, 0.08, 0.27, 0.5, 0.73, 0.92, 0.995)
RIDGE = 1e-6  # on each rise between two knots, against the mean loss
NAMING = 0.1  # the worth of naming the right rival, against that of telling a fetus from them all
STEPS, SCALE = 800, 1000  # of the optimiser

Curves = dict[str, list[float]]


def knots_of(names: tuple[str, ...], cues: Array) -> Curves:
    """At quantiles, and halfway across any gap that is wide, so that a cue which is mostly 0 still has a curve."""
    knots = {}
    for name, values in zip(names, cues.T, strict=True):
        points = np.quantile(values, QUANTILES)
        span = max(points[-1] - points[0], 1e-3)
        points = np.r_[points, (points[:-1] + np.diff(points) / 2)[np.diff(points) > span / 3]]
        kept = [float(f"{points.min():.3g}")]
        for point in np.sort(points):
            if point - kept[-1] > span / 30:
                kept.append(float(f"{point:.3g}"))
        knots[name] = kept if len(kept) > 1 else [kept[0], kept[0] + 1]
    return knots


def fit(
    design: dict[str, dict[str, int]], knots: Curves, cues: Array, allowed: Array, weights: Array
) -> dict[str, Curves]:
    """`allowed` has a row for each case: which explanations may be the true one, that with log odds of 0 first."""
    ramps, columns = [], {}
    for (name, points), values in zip(knots.items(), cues.T, strict=True):
        start = sum(ramp.shape[1] for ramp in ramps)
        ramps.append(np.clip((values[:, None] - points[:-1]) / np.diff(points), 0, 1).astype(np.float32))
        columns[name] = range(start, start + len(points) - 1)
    basis = np.hstack(ramps)
    weights = (weights / weights.sum()).astype(np.float32)
    means = weights @ basis
    basis = np.ascontiguousarray((basis - means).T)
    free = [
        (row, k, way) for k, used in enumerate(design.values()) for name, way in used.items() for row in columns[name]
    ]
    rows, rivals, ways = np.transpose(free)
    false = (~allowed[:, 0]).astype(np.float32)
    barred = np.where(allowed[:, 1:].T | allowed[:, 0], 0, -np.inf).astype(np.float32, order="C")

    def unpacked(vector: Array) -> tuple[Array, Array]:
        rises = np.zeros((len(basis), len(design)), np.float32)
        rises[rows, rivals] = vector[: len(free)]
        return rises, vector[len(free) :].astype(np.float32)

    def loss(vector: Array) -> tuple[float, Array]:
        rises, biases = unpacked(vector)
        scores = rises.T @ basis + biases[:, None]
        (rivals_odds, shares), (right_odds, right_shares) = _soft_maximum(scores), _soft_maximum(scores + barred)
        chance = special.expit(rivals_odds)
        losses = np.logaddexp(0, rivals_odds) - false * (rivals_odds - NAMING * (rivals_odds - right_odds))
        slopes = weights * ((chance - false * (1 - NAMING)) * shares - NAMING * false * right_shares)
        own = vector[: len(free)]
        gradient = np.r_[(basis @ slopes.T)[rows, rivals] + 2 * RIDGE * own, slopes.sum(axis=1)]
        return SCALE * (float(weights @ losses.astype(float)) + RIDGE * own @ own), SCALE * gradient

    bounds = [(0 if way == UP else None, 0 if way == DOWN else None) for way in ways] + [(None, None)] * len(design)
    start = np.r_[0.5 * ways, np.full(len(design), -2.0)]
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": STEPS, "maxcor": 30, "ftol": 1e-13}
    )
    rises, biases = unpacked(found.x)
    curves = {}
    for k, (rival, used) in enumerate(design.items()):
        curves[rival] = {"bias": [round(float(biases[k] - means @ rises[:, k]), 2)]}
        for name in used:
            values = np.r_[0, np.cumsum(rises[columns[name], k])].round(2) + 0.0
            if values.any():
                curves[rival][name] = [round(float(value), 2) for value in values]
    return curves


def _soft_maximum(scores: Array) -> tuple[Array, Array]:
    highest = scores.max(axis=0)
    shares = np.exp(np.maximum(scores - highest, -30))
    total = shares.sum(axis=0)
    return highest + np.log(total), shares / total
