import numpy as np
import pytest

from streamfecg.clinical.ctg.series import bridge, drop_spikes


def test_only_short_inner_blanks_are_bridged():
    values = np.array([np.nan, 1, np.nan, np.nan, 4, np.nan, np.nan, np.nan, 8, np.nan])
    bridge(values, 3)
    np.testing.assert_array_equal(values, [np.nan, 1, 2, 3, 4, np.nan, np.nan, np.nan, 8, np.nan])


@pytest.mark.parametrize("blank", [0.0, 0.5])
def test_a_spike_is_far_from_the_high_median_around_it(blank):
    random = np.random.default_rng(0)
    values = np.where(random.random(500) < blank, np.nan, random.integers(120, 150, 500))
    around = np.sort(np.lib.stride_tricks.sliding_window_view(values, 7))
    median = around[np.arange(len(around)), np.isfinite(around).sum(axis=1) // 2]
    clean = np.empty(len(around))
    drop_spikes(values, 3, 10.0, clean)
    np.testing.assert_array_equal(clean, np.where(np.abs(values[3:-3] - median) > 10, np.nan, values[3:-3]))
