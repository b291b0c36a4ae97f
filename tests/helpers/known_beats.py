"""Feeds the clinical nodes with the simulator's true beats, so that their tests do not depend on the detectors."""

import numpy as np

from streamfecg.events import Beat, Rate


def beats(times_s, heart, late_s, ectopic_s=()):
    return [Beat(t, max(t + late_s, 4.5), heart, 1.0, atypical=t in ectopic_s) for t in times_s.tolist()]


def both_hearts(simulation):
    return {
        "maternal": beats(simulation.maternal_s, "maternal", 0.17, simulation.maternal_ectopic_s),
        "fetal": beats(simulation.fetal_s, "fetal", 0.9),
    }


def bpm_at_4_hz(times_s, duration_s):
    if len(times_s) < 2:
        return np.full(4 * duration_s, np.nan)
    middles_s = (times_s[1:] + times_s[:-1]) / 2
    return np.interp(np.arange(4 * duration_s) / 4, middles_s, 60 / np.diff(times_s))


def rates(fetal_bpm, maternal_bpm=80.0):
    """NaN is a blank."""
    both = np.column_stack(np.broadcast_arrays(fetal_bpm, maternal_bpm))
    pairs = np.where(np.isnan(both), None, both).tolist()
    return [Rate(k / 4, k / 4, fetal, maternal, 1.0) for k, (fetal, maternal) in enumerate(pairs)]
