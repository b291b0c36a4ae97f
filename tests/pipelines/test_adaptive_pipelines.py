"""The pipelines built from the Volterra, ANC and NGA nodes."""

import numpy as np
import pytest
from scipy.signal import find_peaks

from streamfecg import Monitor
from streamfecg.errors import InputError
from streamfecg.events import Beat
from streamfecg.nodes.separation.jade import jade
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

NEED_A_REFERENCE = ["anc", "anc-nga", "anc-kf-nga"]


def fetal_beats(monitor, uv):
    events = monitor.push(uv) + monitor.flush()
    return [event.time_s for event in events if isinstance(event, Beat) and event.heart == "fetal"]


@pytest.fixture(scope="module")
def daisy(data):
    """The record, and its fetal beats: the peaks of the JADE output that repeats at about 134 bpm."""
    record = np.loadtxt(data / "daisy" / "foetal_ecg.dat")[:, 1:]
    sharp = record[1:-1] - (record[:-2] + record[2:]) / 2
    source = max(jade(sharp) @ sharp.T, key=lambda s: max(s[lag:] @ s[:-lag] for lag in range(100, 125)))
    beats = (1 + find_peaks(source, height=0.4 * source.max(), distance=75)[0]) / 250
    assert len(beats) == 22
    return record, beats


@pytest.mark.parametrize("pipeline", ["cascade", *NEED_A_REFERENCE])
def test_daisy_gives_at_least_20_of_its_22_fetal_beats(daisy, pipeline):
    record, beats = daisy
    monitor = Monitor(250, 6, reference=[5], pipeline=pipeline)
    result = score(beats, fetal_beats(monitor, record[:, [0, 1, 2, 3, 4, 7]]))
    assert result.matched >= 20
    assert result.extra <= 1


def test_cascade_needs_no_thoracic_lead():
    labour = simulate(30)
    monitor = Monitor(labour.fs, labour.uv.shape[1], pipeline="cascade")
    assert score(labour.fetal_s, fetal_beats(monitor, labour.uv)).f1 > 95


@pytest.mark.parametrize("pipeline", NEED_A_REFERENCE)
def test_a_pipeline_that_needs_a_thoracic_lead_says_so(pipeline):
    with pytest.raises(InputError, match=r"needs a thoracic reference lead.*--reference"):
        Monitor(1000, 4, pipeline=pipeline)
