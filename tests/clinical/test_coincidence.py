import numpy as np
import pytest
from known_beats import rates

from streamfecg.clinical.coincidence import Coincidence


def warnings(fetal_bpm, maternal_bpm):
    coincidence = Coincidence(5.0, 3.0)
    ticks = [(rate.time_s, rate.emitted_s, rate.fhr_bpm, rate.mhr_bpm) for rate in rates(fetal_bpm, maternal_bpm)]
    return [(notice.state, round(notice.time_s)) for tick in ticks for notice in coincidence.step(*tick)]


def scripted(*stretches):
    """(seconds, fetal, maternal)"""
    return warnings(*np.concatenate([np.tile(pair, (4 * seconds, 1)) for seconds, *pair in stretches]).T)


@pytest.mark.parametrize("blank", [(np.nan, 120), (120, np.nan), (np.nan, np.nan)])
def test_a_blank_does_not_say_that_the_rates_differ(blank):
    assert scripted((10, 122, 120), (600, *blank), (10, 140, 120)) == [("start", 3), ("end", 613)]


def test_rates_that_only_cross_do_not_coincide():
    assert scripted((10, 140, 80), (2, 82, 80), (60, np.nan, 80), (10, 60, 80)) == []


@pytest.mark.parametrize("seed", range(5))
def test_one_bradycardia_raises_it_once(seed):
    random, time_s = np.random.default_rng(seed), np.arange(4 * 900) / 4
    fetal = np.where(time_s < 720, random.uniform(80, 95) + 6 * np.sin(time_s / 3), 140)
    maternal = 78 + 4 * np.sin(time_s / 5) + 20 * np.sin(np.pi * time_s / 180) ** 8  # contractions
    for bpm in (fetal, maternal):
        bpm[np.repeat(random.random(300) < 0.15, 12)] = np.nan
    (start, _), (end, end_s) = warnings(fetal, maternal)
    assert (start, end) == ("start", "end")
    assert 720 < end_s < 740


@pytest.mark.parametrize(("fetal", "maternal", "end_s"), [(128, 120, 73), (60, 90, 313)])
def test_rates_that_stay_apart_end_it_at_last(fetal, maternal, end_s):
    assert scripted((10, maternal, maternal), (400, fetal, maternal)) == [("start", 3), ("end", end_s)]
