import numpy as np
import pytest
from running import rates_of

from streamfecg import Beat, Notice
from streamfecg.clinical.rate import HeartRates


def beats(times_s, heart="fetal", confidence=1.0):
    return [Beat(time_s, time_s + 0.9, heart, confidence) for time_s in times_s]


def run(fetal, maternal=(), tracking=(), until_s=30):
    return HeartRates().run(1, fetal=fetal, maternal=list(maternal), tracking=list(tracking), clock=until_s)


def test_four_rates_a_second_that_go_blank_soon_after_the_last_beat():
    times_s, bpm = rates_of(run(beats(np.arange(0, 20, 0.4)))["rates"])
    np.testing.assert_array_equal(times_s, np.arange(121) / 4)
    assert np.isnan(bpm[times_s < 2.1]).all()
    np.testing.assert_allclose(bpm[(times_s > 2.1) & (times_s < 21)], 150)
    assert np.isnan(bpm[times_s > 22]).all()


@pytest.mark.parametrize("change", [lambda t: np.delete(t, 30), lambda t: np.insert(t, 30, 11.73)])
def test_one_missed_or_false_beat_never_makes_a_rate(change):
    times_s, bpm = rates_of(run(beats(change(np.arange(0, 30, 0.4))))["rates"])
    np.testing.assert_allclose(bpm[times_s > 3], 150)


def test_doubtful_beats_and_a_lost_heart_give_no_rate():
    steady = np.arange(0, 30, 0.4)
    assert np.isnan(rates_of(run(beats(steady, confidence=0.4))["rates"])[1]).all()
    states = [Notice(t, t, "state", "tracking", state) for t, state in ((0, "tracking"), (10, "lost"))]
    rates = run(beats(steady), tracking=states)["rates"]
    assert [(rate.state, rate.fhr_bpm is None) for rate in rates[39:41]] == [("tracking", False), ("lost", True)]


def test_coinciding_rates_raise_a_warning_that_ends():
    fetal = np.concatenate([np.arange(0, 15, 0.73), np.arange(15, 30, 0.4)])
    notices = run(beats(fetal), beats(np.arange(0, 30, 0.75), "maternal"))["notices"]
    assert [(notice.name, notice.state) for notice in notices] == [("coincidence", "start"), ("coincidence", "end")]
    assert notices[0].time_s < 8
    assert 17 < notices[1].time_s < 22
