"""Runs the engine over a whole signal, for the tests of its results."""

import numpy as np

from streamfecg import Beat, Monitor, Rate
from streamfecg.scoring import score


def events_of(uv, fs, **options):
    monitor = Monitor(fs, uv.shape[1], **options)
    return monitor.push(uv) + monitor.flush()


def beats_of(events, heart="fetal"):
    return [event for event in events if isinstance(event, Beat) and event.heart == heart]


def times_of(events, heart="fetal"):
    return np.array([beat.time_s for beat in beats_of(events, heart)])


def rates_of(events, field="fhr_bpm"):
    """The times, and the rates with NaN where blank."""
    rows = [(event.time_s, getattr(event, field)) for event in events if isinstance(event, Rate)]
    return np.array(rows, dtype=float).T


def f1(truth, events, heart="fetal"):
    return score(truth, times_of(events, heart), labelled_only=True).f1
