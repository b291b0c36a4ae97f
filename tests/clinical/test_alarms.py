import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_beats import rates

from streamfecg.clinical.alarms import LEAD_OFF, Alarms
from streamfecg.clinical.ctg import Ctg
from streamfecg.events import Notice

BLANK = np.nan
GOOD_LEADS = [Notice(0, 0, "state", "lead", "good", lead) for lead in "abc"]
patterns = settings(max_examples=20, deadline=None, derandomize=True, database=None)


def alarms(*stretches, status=(), mother=80.0, **limits):
    """(category, name, state, time) for a trace of (seconds, bpm) pairs."""
    shown = rates(np.concatenate([np.full(round(4 * seconds), float(bpm)) for seconds, bpm in stretches]), mother)
    measures = Ctg().run(4, rates=shown)["measures"]
    found = Alarms(**limits).run(4, rates=shown, measures=measures, status=status)["notices"]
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
    assert patient(alarms((40, 100), (2, 140), (40, 100))) == [("low_fhr", "start", 62)]


def test_a_blank_within_a_low_rate_counts_and_no_blank_clears_the_alarm():
    assert patient(alarms((30, 100), (40, BLANK), (40, 100))) == [("low_fhr", "start", 70)]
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


def lengths(shortest_s, longest_s):
    return st.integers(round(4 * shortest_s), round(4 * longest_s)).map(lambda ticks: ticks / 4)


def repeated(stretches, seconds):
    return np.resize(np.concatenate([np.full(round(4 * s), float(bpm)) for s, bpm in stretches]), 4 * seconds)


def times(bpm, name):
    """When the alarm is raised and cleared, from the start of a pattern that follows a normal minute."""
    found = Alarms().run(4, rates=rates(np.r_[np.full(240, 140.0), bpm]))["notices"]
    return [notice.time_s - 60 for notice in found if notice.name == name]


@pytest.mark.parametrize(
    ("pattern", "raised_s"),
    [([(9, BLANK), (1, 60)], [60]), ([(55, 70), (5, 112)], [65]), ([(4.75, 140), (0.25, 60)], [])],
)
def test_patterns_that_once_slipped_past_or_alarmed_falsely(pattern, raised_s):
    assert times(repeated(pattern, 600), "low_fhr") == raised_s


@patterns
@given(st.lists(st.tuples(lengths(0.25, 55), st.floats(0, 0.9)), min_size=1, max_size=8), st.sampled_from([70, 200]))
def test_a_rate_that_is_mostly_abnormal_alarms_within_two_minutes_and_no_sooner_than_one(pieces, bpm):
    trace = repeated([part for s, share in pieces for part in ((s, bpm), (int(4 * s * share) / 4, 140))], 125)
    assert 60 <= times(trace, "low_fhr" if bpm < 110 else "high_fhr")[0] <= 120


@patterns
@given(
    st.lists(st.tuples(lengths(0.25, 20), st.sampled_from([70, 70, 70, 140, BLANK, BLANK])), min_size=1, max_size=30)
)
def test_whatever_the_blanks_hide_the_known_rates_decide(stretches):
    trace = repeated([(0.25, 70), *stretches], 120)
    low, known, raised = np.flatnonzero(trace == 70), np.isfinite(trace), times(trace, "low_fhr")
    if len(low) >= 12 and len(low) / known[: low[-1] + 1].sum() * (low[-1] + 1) > 240:
        assert raised
    elif known.all() or len(low) < 12:
        assert not raised


@patterns
@given(st.lists(st.tuples(lengths(1, 5), lengths(5.25, 14)), min_size=1, max_size=8))
def test_a_low_rate_that_is_mostly_blank_alarms_once_in_about_a_minute(pieces):
    trace = repeated([part for seen_s, gap_s in pieces for part in ((seen_s, 60), (gap_s, BLANK))], 150)
    [raised_s] = times(trace, "low_fhr")
    assert 60 <= raised_s <= 69  # later than 60 s only within a gap that is longer than all before it
    assert times(trace, "signal_lost")[0] <= 60


@patterns
@given(st.lists(st.tuples(lengths(0.25, 9), st.sampled_from([140, 60, BLANK, BLANK])), min_size=1, max_size=12))
def test_a_minute_that_is_mostly_blank_alarms_and_a_few_blanks_do_not(stretches):
    trace = repeated(stretches, 60)
    if np.isnan(trace).mean() > 0.5:
        assert times(trace, "signal_lost")
    elif np.isnan(trace).sum() <= 40:
        assert not times(trace, "signal_lost")


@patterns
@given(st.lists(st.tuples(lengths(0.25, 1), lengths(4, 20), lengths(0, 10)), min_size=1, max_size=8))
def test_stray_values_neither_raise_an_alarm_nor_keep_one_up(pieces):
    strays = repeated([part for a, b, c in pieces for part in ((a, 60), (b, 140), (c, BLANK))], 150)
    assert times(strays, "low_fhr") == []
    raised_s, cleared_s = times(np.r_[np.full(400, 60.0), strays], "low_fhr")
    assert (raised_s, cleared_s < 220) == (60, True)


def test_a_relapse_alarms_sooner_and_then_stays():
    trace = np.r_[np.full(400, 70.0), repeated([(8, 140), (40, 70)], 480)]
    assert times(trace, "low_fhr") == [60, 104.75, 122.75]


def test_repeated_decelerations_are_not_one_prolonged():
    assert alarms((300, 160), *[(100, 125), (30, 160)] * 5) == []
    broken = patient(alarms((300, 160), *[(50, 125), (6, 160)] * 6))
    assert broken == [("prolonged_deceleration", "start", 498)]


def test_a_deceleration_ends_only_when_the_rate_is_back():
    found = patient(alarms((300, 140), (1200, 90), (60, 140)))
    assert [alarm[1:] for alarm in found if alarm[0] != "low_fhr"] == [("start", 480), ("end", 1505)]


def test_a_fall_to_a_new_normal_baseline_ends_in_other_words():
    shown = rates(repeated([(300, 160), (900, 125)], 1200))
    _, end = Alarms().run(4, rates=shown, measures=Ctg().run(4, rates=shown)["measures"])["notices"]
    assert "lower baseline" in end.text
    assert end.time_s >= 900


def test_a_heart_that_vanishes_from_good_leads_is_a_patient_alarm():
    assert alarms((60, 140), (100, BLANK), (20, 140), status=GOOD_LEADS) == [
        ("technical", "signal_lost", "start", 70),
        ("patient", "fetal_heart_lost", "start", 90),
        ("technical", "signal_lost", "end", 161),
        ("patient", "fetal_heart_lost", "end", 165),
    ]


def changed(changes):
    return GOOD_LEADS + [Notice(time_s, time_s, "state", "lead", state, lead) for time_s, lead, state in changes]


def every_lead(time_s, state):
    return [(time_s, lead, state) for lead in "abc"]


@patterns
@given(
    st.lists(st.tuples(st.integers(1, 160), st.sampled_from("ab"), st.sampled_from([*LEAD_OFF, "noisy", "good"]))),
    st.sampled_from(["good", "noisy"]),
    st.sampled_from([80.0, BLANK]),
)
def test_while_one_lead_is_usable_nothing_delays_or_ends_the_alarm_for_a_lost_heart(changes, last_lead, mother):
    status = changed([(0, "c", last_lead), *sorted(changes)])
    assert patient(alarms((60, 140), (100, BLANK), status=status, mother=mother)) == [("fetal_heart_lost", "start", 90)]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (every_lead(60, "flat"), []),
        ([*every_lead(60, "missing"), (100, "a", "noisy")], [130]),
        (every_lead(70, "missing") + every_lead(110, "good"), [130]),
        ([each for t in range(60, 160, 10) for each in every_lead(t, "flat") + every_lead(t + 6, "good")], [138]),
        (every_lead(100, "missing"), [90]),  # a later fault does not clear it
    ],
)
def test_time_without_a_usable_lead_is_a_technical_alarm_and_does_not_count(changes, expected):
    found = alarms((60, 140), (100, BLANK), status=changed(changes))
    assert [alarm[2] for alarm in patient(found)] == expected
    assert [alarm[2:] for alarm in found if alarm[1] == "signal_lost"] == [("start", 70)]


def test_a_heart_that_was_shown_for_a_moment_can_be_lost():
    assert patient(alarms((60, BLANK), (3, 140), (100, BLANK), status=GOOD_LEADS)) == [
        ("fetal_heart_lost", "start", 93)
    ]


def test_no_heart_is_lost_that_was_never_found_or_that_a_ctg_file_drops():
    assert patient(alarms((160, BLANK), status=GOOD_LEADS)) == []
    assert patient(alarms((60, 140), (100, BLANK))) == []


def test_a_repeating_source_excuses_only_the_leads_that_it_took():
    repeating = Notice(5, 5, "technical", "source_repeating", "start")
    status = [*changed([(5, "a", "missing")]), repeating, Notice(10, 10, "state", "lead", "flat", "b")]
    assert alarms((40, 140), status=status) == [("technical", "b", "start", 12)]
