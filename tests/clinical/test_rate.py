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


@pytest.mark.parametrize("missed", [(30, 32), (30, 33), (30, 32, 34), (30, 31, 33), (30, 31, 33, 34), (30, 32, 35, 37)])
def test_missed_beats_close_together_never_halve_the_rate(missed):
    times_s, bpm = rates_of(run(beats(np.delete(np.arange(0, 30, 0.4), missed)))["rates"])
    shown = bpm[times_s > 3]
    np.testing.assert_allclose(shown[np.isfinite(shown)], 150)
    assert np.isfinite(shown).mean() > 0.9


@pytest.mark.parametrize("interval_s", [0.8, 0.2])
def test_a_real_leap_of_the_rate_is_shown_after_four_intervals(interval_s):
    fetal = np.concatenate([np.arange(0, 12, 0.4), np.arange(12, 30, interval_s)])
    times_s, bpm = rates_of(run(beats(fetal))["rates"])
    np.testing.assert_allclose(bpm[times_s > 13.2 + 4 * interval_s], 60 / interval_s)


def test_a_heart_with_no_rhythm_has_a_rate_only_if_its_beats_are_clear():
    fetal = np.cumsum(np.tile([0.3, 0.45, 0.35, 0.52, 0.4], 15))
    times_s, bpm = rates_of(run(beats(fetal))["rates"])
    np.testing.assert_allclose(bpm[times_s > 4], 150)
    assert np.isnan(rates_of(run(beats(fetal, confidence=0.8))["rates"])[1]).all()


@pytest.mark.parametrize(("true_bpm", "shown"), [(27, False), (30, True), (350, True), (440, False)])
def test_a_rate_beyond_the_range_is_blank_and_alarmed(true_bpm, shown):
    out = run(beats(np.arange(0, 30, 60 / true_bpm)))
    times_s, bpm = rates_of(out["rates"])
    np.testing.assert_allclose(bpm[times_s > 9], true_bpm if shown else np.nan)
    assert [(n.category, n.name) for n in out["notices"]] == ([] if shown else [("patient", "rate_out_of_range")])


def test_each_twin_has_its_own_rate_and_warning():
    hearts = {"fetal": 0.4, "fetal2": 0.75, "maternal": 0.74}
    inputs = {heart: beats(np.arange(0, 30, interval_s), heart) for heart, interval_s in hearts.items()}
    out = HeartRates(fetuses=2).run(1, **inputs, clock=30)
    last = out["rates"][-1]
    assert (last.fhr_bpm, last.fhr2_bpm, last.state2) == (pytest.approx(150), pytest.approx(80), "tracking")
    assert [(notice.name, notice.heart) for notice in out["notices"]] == [("coincidence", "fetal2")]
    assert HeartRates().run(1, **inputs, clock=30)["rates"][-1].state2 is None
