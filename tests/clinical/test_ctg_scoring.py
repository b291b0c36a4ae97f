import numpy as np
import pytest

from streamfecg.clinical.ctg.scoring import count_matches, madi


def test_madi_weighs_a_difference_by_the_scatter_and_skips_lost_signal():
    bpm = np.r_[np.full(500, 140.0), np.zeros(100), np.full(500, 140.0)]
    reference = np.full(1100, 140.0)
    assert madi(bpm, reference, np.where(bpm > 0, 140.0, 60.0)) == 0
    assert madi(bpm, reference, reference + 6) == pytest.approx(100 * 36 / (36 + 3 * 9))


def test_spans_pair_once_by_more_than_5_s_and_lost_ones_are_left_out():
    bpm = np.r_[np.full(1600, 140.0), np.zeros(400)]
    reference = [(0, 30), (40, 70), (100, 130), (390, 450)]
    found = [(10, 60), (125, 160), (420, 440)]
    assert count_matches(bpm, reference, found) == (1, 2, 1)
