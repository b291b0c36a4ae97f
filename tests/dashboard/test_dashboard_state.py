"""What the server remembers and tells a page, on a clock that the test sets."""

import base64
import json
import math
import random

import numpy as np
import pytest

from streamfecg.dashboard.state.bed import REMINDER_S
from streamfecg.dashboard.state.history import COLUMNS, HISTORY_S, MAX_EPISODES, RateHistory
from streamfecg.dashboard.state.ward import MAX_BEDS, WardState
from streamfecg.dashboard.viewer import FRAME_SLOTS, TILE_SLOTS, Viewer

KEY = "engine bed"
LOW = {"category": "patient", "name": "low_fhr", "lead": None, "text": "Low", "time_s": 0.0}


class Rig:
    def __init__(self):
        self.ward = WardState()
        self.viewer = Viewer(self.ward)
        self.now = 0.0
        self.time_s = 0.0
        self.run = "first"

    def hear(self, kind, **fields):
        envelope = {"endpoint": "engine", "bed": "bed", "run": self.run, "time_s": self.time_s, "acquired_ns": 0}
        self.ward.hear({"kind": kind, **envelope, **fields}, self.now)

    def rates(self, seconds, fhr_bpm=140.0, **more):
        for _ in range(round(4 * seconds)):
            self.hear("rate", fhr_bpm=fhr_bpm, **{"mhr_bpm": 80.0, "quality": 0.9} | more)
            self.time_s += 0.25
            self.now += 0.25

    def frame(self, **request):
        self.ward.review(self.now)
        self.viewer.ask(request, self.now)
        return json.loads(json.dumps(self.viewer.frame(self.now), allow_nan=False))

    def bed(self, **request):
        (entry,) = self.frame(**request)["beds"]
        return entry


@pytest.fixture
def rig():
    return Rig()


def column(entry, name):
    """By slot; None is blank."""
    found = {}
    for span in entry["rates"]:
        codes = np.frombuffer(base64.b64decode(span["codes"]), "<u2").reshape(-1, len(COLUMNS))[:, COLUMNS.index(name)]
        found.update(enumerate([(code - 1) / 10 if code else None for code in codes.tolist()], span["first"]))
    return found


def fetal_rates(entry):
    return column(entry, "fetal")


def fhr(entry):
    return entry["fetuses"][0]["bpm"]


def measures(entry):
    return entry["fetuses"][0]["measures"]


def names(entry):
    return [alarm["name"] for alarm in entry["alarms"]]


def test_a_silent_engine_blanks_the_numbers_and_raises_an_alarm_until_it_is_back(rig):
    rig.rates(1)
    rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 141.0})
    rig.now += 1.9
    rig.rates(0.25)
    assert (fhr(rig.bed()), measures(rig.bed())["baseline_bpm"]) == (140.0, 141.0)
    rig.now += 1.9
    entry = rig.bed()
    assert (entry["link"], fhr(entry), entry["mother"]["bpm"], measures(entry)) == ("silent", None, None, {})
    assert names(entry) == ["no_live_data"]
    rig.rates(0.25, 150.0)
    assert (fhr(rig.bed()), names(rig.bed())) == (150.0, [])


@pytest.mark.parametrize(("speed", "link"), [(1.0, "stalled"), (50.0, "stalled"), (0.05, "live")])
def test_heartbeats_keep_a_rate_alive_only_in_a_slow_replay(rig, speed, link):
    rig.hear("meta", speed=speed)
    rig.rates(1)
    rig.now += 4
    rig.hear("status", state="running", alarms=[])
    entry = rig.bed()
    assert (entry["link"], fhr(entry) is None, bool(entry["alarms"])) == (link, link != "live", link != "live")


def test_late_rates_reach_the_strip_but_not_the_numbers(rig):
    rig.hear("stale", reason="late")
    rig.rates(1)
    entry = rig.bed()
    assert (entry["link"], fhr(entry), len(fetal_rates(entry))) == ("late", None, 4)
    rig.hear("fresh")
    assert fhr(rig.bed()) == 140.0


def test_an_orderly_end_blanks_at_once_and_is_no_alarm(rig):
    rig.rates(1)
    rig.hear("status", state="ended", alarms=[LOW])
    assert fhr(rig.bed()) is None
    rig.now += 60
    assert (rig.bed()["link"], rig.bed()["alarms"]) == ("ended", [])


def test_a_restart_keeps_the_strip_and_forgets_the_old_state(rig):
    rig.rates(10)
    rig.hear("event", state="start", **LOW)
    rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 141.0})
    rig.now += 30
    rig.run, rig.time_s = "second", 0.0
    rig.rates(5, 120.0)
    rig.hear("rate", run="first", fhr_bpm=99.0, mhr_bpm=80.0)  # a straggler
    entry = rig.bed(bed=KEY)
    rates = fetal_rates(entry)
    assert [rates[slot] for slot in sorted(rates)] == [140.0] * 40 + [None] * 120 + [120.0] * 20
    assert [run["start_s"] for run in entry["runs"]] == [0, 40]
    assert (fhr(entry), entry["alarms"], measures(entry)) == (120.0, [], {})
    assert entry["episodes"][0]["end_s"] == 9.75


def test_status_makes_up_for_missed_alarm_events(rig):
    rig.rates(1)
    rig.hear("status", alarms=[LOW])
    (before,) = rig.bed()["alarms"]
    rig.hear("status", alarms=[{**LOW, "text": "Lower"}])
    assert rig.bed()["alarms"] == [{**before, "text": "Lower"}]
    rig.hear("status", alarms=[])
    assert rig.bed()["alarms"] == []


def test_an_acknowledgement_covers_one_alarm_for_a_while(rig):
    rig.rates(1)
    rig.hear("event", state="start", **LOW)
    seen = [{"bed": KEY, "id": rig.bed()["alarms"][0]["id"]}]
    rig.hear("event", category="technical", name="lead_off", lead="A1", state="start")
    assert [alarm["acknowledged"] for alarm in rig.bed(acknowledge=seen)["alarms"]] == [True, False]
    rig.rates(REMINDER_S - 1)
    assert rig.bed()["alarms"][0]["acknowledged"]
    rig.rates(2)
    assert not rig.bed()["alarms"][0]["acknowledged"]
    rig.hear("event", state="end", **LOW)
    rig.hear("event", state="start", **LOW)
    assert not any(alarm["acknowledged"] for alarm in rig.bed(acknowledge=seen)["alarms"])


def test_a_finding_whose_start_was_missed_gets_it_from_its_duration(rig):
    rig.rates(60)
    rig.hear("event", category="ctg", name="deceleration", state="end", duration_s=25.0, text="Dip")
    (episode,) = rig.bed(bed=KEY)["episodes"]
    assert (episode["start_s"], episode["end_s"], episode["text"]) == (35.0, 60.0, "Dip")
    assert rig.bed(bed=KEY)["episodes"] == []


def test_beds_of_one_name_on_two_engines_stay_apart(rig):
    rig.hear("rate", fhr_bpm=140.0, mhr_bpm=None)
    rig.hear("rate", fhr_bpm=100.0, mhr_bpm=None, endpoint="other", run="its own")
    assert {bed["endpoint"]: fhr(bed) for bed in rig.frame()["beds"]} == {"engine": 140.0, "other": 100.0}


def test_a_long_history_comes_in_small_frames_newest_first(rig):
    rig.rates(3 * 3600)
    assert sorted(fetal_rates(rig.bed())) == list(range(43_200 - TILE_SLOTS, 43_200))
    parts = [fetal_rates(rig.bed(bed=KEY)) for _ in range(3)]
    assert [len(part) for part in parts] == [FRAME_SLOTS, FRAME_SLOTS, 0]
    assert min(parts[1]) == 0
    rig.rates(3600)  # a page that has been away
    assert len(fetal_rates(rig.bed())) == TILE_SLOTS


def test_the_ring_blanks_what_it_skips():
    history = RateHistory(capacity=8)
    for slot in [*range(7), 10]:
        history.append(slot / 4, {"fetal": 100.0 + slot})
    assert (history.first, history.end) == (3, 11)
    codes = np.frombuffer(history.read(3, 11), "<u2")[:: len(COLUMNS)]
    assert codes.tolist() == [1031, 1041, 1051, 1061, 0, 0, 0, 1101]


def test_traces_follow_the_chosen_lead_and_are_bounded(rig):
    for k in range(600):
        rig.hear("wave", name="raw", fs=250.0, leads=["A1", "A2"], uv=np.tile([1.0, 2.0], (25, 1)), time_s=k / 10)
    assert 100 <= len(rig.bed(bed=KEY, lead="A1")["traces"]["waves"]) <= 102
    assert rig.bed(bed=KEY, lead="A1")["traces"]["waves"] == []
    traces = rig.bed(bed=KEY, lead="A2")["traces"]
    assert traces["reset"]
    assert {uv for wave in traces["waves"] for uv in wave["uv"]} == {2.0}


def test_a_missing_lead_is_blank_and_not_a_level_line(rig):
    for k, state in enumerate(["good", "missing", "good"]):
        rig.hear("event", category="state", name="lead", lead="A1", state=state)
        rig.hear("wave", name="fetal", fs=10.0, leads=["A1", "A2"], uv=np.zeros((1, 2)), time_s=k / 10)
    for lead, shown in [("A1", [[0], [None], [0]]), ("A2", [[0], [0], [0]])]:
        assert [wave["uv"] for wave in rig.bed(bed=KEY, lead=lead)["traces"]["waves"]] == shown


def test_the_suggested_lead_is_the_largest_that_is_clean(rig):
    uv = np.outer([0.0, 1.0, 0.0], [5.0, -20.0, 90.0])
    rig.hear("template", heart="fetal", fs=250.0, leads=["A1", "A2", "A3"], uv=uv, qrs_ms=[40.0, 44.0, None])
    (template,) = rig.bed(bed=KEY, lead="A1")["traces"]["templates"]
    assert (template["largest_lead"], template["qrs_ms"], template["uv"]) == ("A2", 40.0, [0.0, 5.0, 0.0])


def test_episodes_and_beds_are_bounded_and_an_active_alarm_is_kept(rig):
    rig.hear("event", state="start", **LOW)
    for _ in range(MAX_EPISODES + 50):
        rig.hear("event", category="ctg", name="acceleration", state="end")
    entry = rig.bed(bed=KEY)
    assert (len(entry["episodes"]), names(entry)) == (MAX_EPISODES, ["low_fhr"])
    for k in range(MAX_BEDS + 5):
        rig.now += 1
        rig.hear("status", bed=str(k))
    assert len(rig.ward.beds) == MAX_BEDS
    rig.now += HISTORY_S + 1
    assert rig.frame()["beds"] == []


def test_a_resting_uterus_is_not_an_unknown_one_and_each_reason_is_kept(rig):
    rig.hear("event", category="state", name="uterus", state="learning", text="Learning")
    rig.rates(1, activity=None)
    rig.hear("event", category="state", name="uterus", state="known", text="Shown")
    rig.rates(1, activity=0.0)
    rig.hear("event", category="state", name="uterus", state="movement", text="Moving")
    rig.rates(1, activity=None)
    rig.hear("event", category="measure", name="contractions", values={"per_10_min": 4.0})
    entry = rig.bed(bed=KEY)
    assert list(column(entry, "activity").values()) == [None] * 4 + [0.0] * 4 + [None] * 4
    reasons = [(each["text"], each["start_s"], each["end_s"]) for each in entry["episodes"]]
    assert (reasons, entry["contractions"], entry["alarms"]) == ([("Learning", 0, 1), ("Moving", 2, None)], 4, [])
    rig.now += 3
    assert rig.bed()["contractions"] is None


@pytest.mark.parametrize(("quality", "bars"), [(0.92, 1), (0.969, 2), (0.97, 3), (0.989, 3), (0.99, 4), (1.0, 5)])
def test_the_bars_spread_over_the_calibrated_quality(rig, quality, bars):
    rig.rates(1, quality=quality, activity=None)
    assert rig.bed()["fetuses"][0]["bars"] == bars


def test_the_first_release_keeps_its_scale_of_quality_and_has_no_uterus(rig):
    rig.rates(1, quality=0.75)
    entry = rig.bed()
    assert (entry["fetuses"][0]["bars"], len(entry["fetuses"]), entry["has_uterus"]) == (4, 1, False)


def test_twins_have_their_own_numbers_and_their_own_alarms_of_one_name(rig):
    twin = {"fhr2_bpm": 95.0, "quality2": 0.98, "state2": "tracking", "activity": None}
    rig.hear("event", category="measure", name="ctg", heart="fetal2", values={"baseline_bpm": 120.0})
    rig.rates(1, **twin)
    for heart in ("fetal", "fetal2"):
        rig.hear("event", state="start", heart=heart, **LOW)
    rig.hear("status", alarms=[LOW | {"heart": "fetal"}, LOW | {"heart": "fetal2"}])
    entry = rig.bed()
    first, second = entry["fetuses"]
    assert (first["bpm"], first["measures"], second["bpm"], second["measures"]["baseline_bpm"]) == (140, {}, 95, 120)
    assert [column(entry, name)[0] for name in ("fetal2", "fetal baseline", "fetal2 baseline")] == [95, None, 120]
    seen = [{"bed": KEY, "id": entry["alarms"][0]["id"]}]
    assert [alarm["acknowledged"] for alarm in rig.bed(acknowledge=seen)["alarms"]] == [True, False]
    rig.hear("event", state="end", heart="fetal", **LOW)
    assert [alarm["heart"] for alarm in rig.bed()["alarms"]] == ["fetal2"]
    rig.rates(1, None)  # as a failed bed sends
    assert [fetus["bpm"] for fetus in rig.bed()["fetuses"]] == [None, None]
    rig.run = "the next patient"
    rig.rates(1)
    assert len(rig.bed()["fetuses"]) == 1


def test_the_settled_baseline_replaces_the_prompt_one_on_an_open_page_and_neither_outlives_the_rate(rig):
    rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 150.0})
    for seconds, bpm in ((20, 140.0), (5, None), (75, 140.0), (20, None)):
        rig.rates(seconds, bpm)
    page = column(rig.bed(), "fetal baseline")
    for time_s, bpm in ((0, 130.0), (15, 136.0), (30, 136.0), (45, None), (60, 136.0)):
        rig.hear("event", category="measure", name="baseline", values={"bpm": bpm}, time_s=time_s)
    page |= column(rig.bed(), "fetal baseline")
    shown = {0: 130, 5: 132, 15: 136, 22: None, 35: 136, 45: None, 60: 136, 61: 150, 99: 150, 100: None}
    assert {second: page[4 * second] for second in shown} == shown
    assert page == column(Viewer(rig.ward).frame(rig.now)["beds"][0], "fetal baseline")
    assert rig.bed()["rates"] == []


def test_a_settled_baseline_leaves_an_earlier_run_alone(rig):
    rig.rates(100)
    rig.run, rig.time_s = "joined late", 1000.0
    rig.rates(1)
    for time_s in (940, 955):
        rig.hear("event", category="measure", name="baseline", values={"bpm": 120.0}, time_s=time_s)
    assert set(column(rig.bed(), "fetal baseline").values()) == {None}


@pytest.mark.parametrize("order", [1, -1])
def test_a_deceleration_and_its_kind_are_one_finding(rig, order):
    rig.rates(200)
    for name, heart, end_s in [
        ("deceleration", "fetal", 60),
        ("deceleration", "fetal2", 60),
        ("deceleration", "fetal", 100),
        ("late_deceleration", "fetal", 60),
    ][::order]:
        rig.hear("event", category="ctg", name=name, heart=heart, state="end", time_s=end_s, duration_s=40)
    shown = [(e["name"], e["heart"], e["start_s"]) for e in rig.bed(bed=KEY)["episodes"] if not e["superseded"]]
    assert sorted(shown) == [
        ("deceleration", "fetal", 60),
        ("deceleration", "fetal2", 20),
        ("late_deceleration", "fetal", 20),
    ]


def test_the_fetal_lead_ignores_the_chosen_one_and_is_blank_only_with_every_lead_missing(rig):
    rig.hear("meta", channels=["A1", "A2"])
    for k, lead in enumerate(["A1", "A2"]):
        rig.hear("event", category="state", name="lead", lead=lead, state="missing")
        rig.hear("wave", name="fecg", fs=10.0, leads=["fecg"], uv=np.ones((1, 1)), time_s=k / 10)
    assert [wave["uv"] for wave in rig.bed(bed=KEY, lead="A1")["traces"]["waves"]] == [[1], [None]]


def test_odd_values_in_unchecked_fields_still_give_a_frame(rig):
    chance = random.Random(0)
    odd = [None, True, -1, 1e300, math.nan, "start", "end", "ended", b"x", [], [None, {}], {"A1": 3}, [LOW], [{}]]
    optional = "state lead leads text duration_s values alarms speed source channels reference quality r_index qrs_ms"
    optional += " activity fhr2_bpm quality2 state2 ctg"
    odd += [{"bpm": 140}, {"bpm": 1e300, "per_10_min": "3"}]
    for _ in range(3000):
        rig.hear(
            chance.choice(["meta", "status", "rate", "event", "beat", "wave", "template"]),
            time_s=chance.choice([-1e300, -5.0, 0.0, 3.0, 1e300]),
            run=chance.choices(["first", chance.random()], [50, 1])[0] if chance.random() < 0.1 else rig.run,
            fhr_bpm=chance.choice([None, -3, 1e300]),
            mhr_bpm=80,
            category=chance.choice(["ctg", "patient", "technical", "measure", "state"]),
            name=chance.choice(
                ["ctg", "lead", "raw", "fecg", "baseline", "contractions", "uterus", "late_deceleration"]
            ),
            heart=chance.choice(["fetal", "fetal2", "other", []]),
            fs=chance.choice([0, 250, 1e300]),
            uv=np.full(chance.choice([(0, 1), (3,), (3, 0), (3, 2)]), chance.choice([math.nan, math.inf, 1.0])),
            **{field: chance.choice(odd) for field in optional.split()},
        )
        rig.run = rig.ward.beds[KEY].runs[-1].id if rig.ward.shown() else rig.run
        frame = rig.frame(bed=KEY, lead=chance.choice(odd), acknowledge=chance.choice(odd))
        assert all(fhr(bed) is None for bed in frame["beds"])


def test_a_late_dashboard_learns_from_the_status_why_the_uterus_is_unknown(rig):
    def reasons_after(state, time_s):
        for _ in range(3):
            rig.hear("status", uterus={"state": state, "text": state.title(), "time_s": time_s})
            rig.rates(1, activity=None)
        episodes = rig.bed(bed=KEY).get("episodes", [])
        return [(each["text"], each["start_s"], each["end_s"]) for each in episodes]

    rig.time_s = 100.0
    assert reasons_after("filtered", 20.0) == [("Filtered", 100, None)]
    assert reasons_after("movement", 103.0) == [("Filtered", 100, 103), ("Movement", 103, None)]
    assert reasons_after("known", 106.0) == [("Movement", 103, 106)]


def test_the_tocometer_is_no_lead(rig):
    rig.hear("meta", channels=["a", "chest", "belt"], reference=["chest"], toco="belt")
    assert [name for name, _ in rig.bed()["leads"]] == ["a"]
