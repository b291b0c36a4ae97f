import numpy as np
import pytest
from known_beats import rates

from streamfecg.clinical.alarms import Alarms
from streamfecg.clinical.ctg import Ctg
from streamfecg.events import Notice

BLANK = np.nan


def alarms(*stretches, status=(), **settings):
    """(category, name, state, time) for a trace of (seconds, bpm) pairs."""
    shown = rates(np.concatenate([np.full(4 * seconds, float(bpm)) for seconds, bpm in stretches]))
    measures = Ctg().run(4, rates=shown)["measures"]
    found = Alarms(**settings).run(4, rates=shown, measures=measures, status=status)["notices"]
    assert all(notice.text and notice.emitted_s == notice.time_s for notice in found)
    return [(notice.category, notice.lead or notice.name, notice.state, round(notice.time_s)) for notice in found]


def patient(found):
    return [alarm[1:] for alarm in found if alarm[0] == "patient"]


@pytest.mark.parametrize(("name", "bpm"), [("low_fhr", 100), ("high_fhr", 180)])
def test_a_rate_beyond_its_limit_alarms_after_the_delay(name, bpm):
    assert alarms((30, 140), (59, bpm), (30, 140)) == []
    assert alarms((30, 140), (80, bpm), (30, 140)) == [("patient", name, "start", 90), ("patient", name, "end", 115)]


def test_limits_and_delays_are_settings():
    stretches = (30, 140), (20, 115), (30, 140), (20, 155)
    assert alarms(*stretches) == []
    found = alarms(*stretches, low_bpm=120, low_delay_s=10, high_bpm=150, high_delay_s=0, clear_s=1)
    assert patient(found) == [("low_fhr", "start", 40), ("low_fhr", "end", 51), ("high_fhr", "start", 80)]


def test_a_prolonged_deceleration_alarms_within_the_normal_range():
    stretches = (600, 155), (200, 125), (60, 155)
    name = "prolonged_deceleration"
    assert patient(alarms(*stretches)) == [(name, "start", 780), (name, "end", 805)]
    assert patient(alarms(*stretches, deceleration_delay_s=120))[0] == (name, "start", 720)
    assert alarms(*stretches, deceleration_bpm=35) == []


def test_a_moment_of_normal_rate_does_not_restart_the_delay():
    assert patient(alarms((40, 100), (2, 140), (40, 100))) == [("low_fhr", "start", 60)]


def test_a_blank_neither_raises_nor_clears_a_patient_alarm():
    assert patient(alarms((30, 100), (40, BLANK), (40, 100))) == [("low_fhr", "start", 100)]
    assert patient(alarms((50, 100), (120, BLANK), (50, 100))) == []
    assert alarms((70, 100), (600, BLANK), (10, 140)) == [
        ("patient", "low_fhr", "start", 60),
        ("technical", "signal_lost", "start", 80),
        ("technical", "signal_lost", "end", 671),
        ("patient", "low_fhr", "end", 675),
    ]


def test_the_first_rate_may_take_longer_than_a_later_one():
    assert alarms((20, BLANK), (20, 140), (9, BLANK), (20, 140)) == []
    assert alarms((60, BLANK)) == [("technical", "signal_lost", "start", 30)]


def test_each_lead_that_stays_off_alarms_once():
    changes = [(0, "a", "good"), (5, "a", "flat"), (6, "a", "good"), (10, "b", "railed"), (11, "a", "noisy")]
    changes += [(15, "b", "missing"), (20, "b", "good"), (25, "a", "missing")]
    status = [Notice(time_s, time_s, "state", "lead", state, lead) for time_s, lead, state in changes]
    found = alarms((40, 140), status=status)
    assert found == [("technical", "b", "start", 12), ("technical", "b", "end", 21), ("technical", "a", "start", 27)]


def test_no_samples_at_all_neither_raise_nor_clear_a_lead_alarm():
    changes = [(0, "a", "good"), (0, "b", "flat"), (10, "a", "missing"), (10, "b", "missing")]
    changes += [(30, "a", "good"), (30, "b", "good")]
    status = [Notice(time_s, time_s, "state", "lead", state, lead) for time_s, lead, state in changes]
    assert alarms((40, 140), status=status) == [("technical", "b", "start", 2), ("technical", "b", "end", 31)]


@pytest.mark.parametrize("wrong", [{"low_bpm": 180}, {"low_delay_s": -1}])
def test_settings_that_make_no_sense_are_refused(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Alarms(**wrong).setup()
