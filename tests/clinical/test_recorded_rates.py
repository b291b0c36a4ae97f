import numpy as np
import pytest

from streamfecg.clinical.ctg import RecordedRates
from streamfecg.graph import Stream


def test_lost_and_impossible_values_are_blank():
    fetal, maternal, activity = (
        [0, 140.25, 0, np.nan, 6000, 30],
        [80, 0, -1, 81, np.inf, 82],
        [0, 127, -3, np.nan, 5, 6],
    )
    rates = RecordedRates().run(4, fetal=fetal, maternal=maternal, activity=activity)["rates"]
    assert [(rate.fhr_bpm, rate.mhr_bpm, rate.activity, rate.state) for rate in rates] == [
        (None, 80, 0, "acquiring"),
        (140.25, None, 100, "tracking"),
        (None, None, 0, "lost"),
        (None, 81, None, "lost"),
        (None, None, 5, "lost"),
        (30, 82, 6, "tracking"),
    ]


@pytest.mark.parametrize("fs", [0.5, 1, 2, 4, 10 / 3, 10])
def test_any_sampling_rate_and_block_size_give_four_rates_a_second(fs):
    bpm = 100 + np.arange(round(30 * fs)) / fs
    rates = RecordedRates().run(fs, fetal=bpm)["rates"]
    assert [rate.time_s for rate in rates] == list(np.arange(120) / 4)
    assert all(-1e-9 <= 100 + rate.time_s - rate.fhr_bpm < 1 / fs for rate in rates)
    assert all(rate.mhr_bpm is None and rate.activity is None for rate in rates)
    node, pieces = RecordedRates(), []
    node.setup(Stream.numbered(fs, 1))
    for block in np.array_split(bpm[:, None], 41):
        pieces += node.process(block)["rates"]
    assert pieces + node.flush()["rates"] == rates


def test_too_slow_a_trace_is_refused():
    with pytest.raises(ValueError, match="samples a second"):
        RecordedRates().run(1 / 60, fetal=[140.0])
