"""What the server remembers and tells a page, on a clock that the test sets."""

import base64
import json
import math
import random

import numpy as np
import pytest

from streamfecg.dashboard.state.bed import REMINDER_S
from streamfecg.dashboard.state.history import HISTORY_S, MAX_EPISODES, RateHistory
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

    def rates(self, seconds, fhr_bpm=140.0):
        for _ in range(round(4 * seconds)):
            self.hear("rate", fhr_bpm=fhr_bpm, mhr_bpm=80.0, quality=0.9)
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


def fetal_rates(entry):
    found = {}
    for span in entry["rates"]:
        tenths = np.frombuffer(base64.b64decode(span["tenths"]), "<u2").reshape(-1, 3)
        found.update(enumerate((tenths[:, 0] / 10).tolist(), span["first"]))
    return found


def names(entry):
    return [alarm["name"] for alarm in entry["alarms"]]


def test_a_silent_engine_blanks_the_numbers_and_raises_an_alarm_until_it_is_back(rig):
    rig.rates(1)
    rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 141.0})
    rig.now += 1.9
    rig.rates(0.25)
    assert (rig.bed()["fhr_bpm"], rig.bed()["measures"]["baseline_bpm"]) == (140.0, 141.0)
    rig.now += 1.9
    entry = rig.bed()
    assert (entry["link"], entry["fhr_bpm"], entry["mhr_bpm"], entry["measures"]) == ("silent", None, None, {})
    assert names(entry) == ["no_live_data"]
    rig.rates(0.25, 150.0)
    assert (rig.bed()["fhr_bpm"], names(rig.bed())) == (150.0, [])


@pytest.mark.parametrize(("speed", "link"), [(1.0, "stalled"), (50.0, "stalled"), (0.05, "live")])
def test_heartbeats_keep_a_rate_alive_only_in_a_slow_replay(rig, speed, link):
    rig.hear("meta", speed=speed)
    rig.rates(1)
    rig.now += 4
    rig.hear("status", state="running", alarms=[])
    entry = rig.bed()
    assert (entry["link"], entry["fhr_bpm"] is None, bool(entry["alarms"])) == (link, link != "live", link != "live")


def test_late_rates_reach_the_strip_but_not_the_numbers(rig):
    rig.hear("stale", reason="late")
    rig.rates(1)
    entry = rig.bed()
    assert (entry["link"], entry["fhr_bpm"], len(fetal_rates(entry))) == ("late", None, 4)
    rig.hear("fresh")
    assert rig.bed()["fhr_bpm"] == 140.0


def test_an_orderly_end_blanks_at_once_and_is_no_alarm(rig):
    rig.rates(1)
    rig.hear("status", state="ended", alarms=[LOW])
    assert rig.bed()["fhr_bpm"] is None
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
    assert [rates[slot] for slot in sorted(rates)] == [140.0] * 40 + [0.0] * 120 + [120.0] * 20
    assert [run["start_s"] for run in entry["runs"]] == [0, 40]
    assert (entry["fhr_bpm"], entry["alarms"], entry["measures"]) == (120.0, [], {})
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
    assert {bed["endpoint"]: bed["fhr_bpm"] for bed in rig.frame()["beds"]} == {"engine": 140.0, "other": 100.0}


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
        history.append(slot / 4, (100.0 + slot, None, math.inf))
    assert (history.first, history.end) == (3, 11)
    assert np.frombuffer(history.read(3, 11), "<u2")[::3].tolist() == [1030, 1040, 1050, 1060, 0, 0, 0, 1100]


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


def test_odd_values_in_unchecked_fields_still_give_a_frame(rig):
    chance = random.Random(0)
    odd = [None, True, -1, 1e300, math.nan, "start", "end", "ended", b"x", [], [None, {}], {"A1": 3}, [LOW], [{}]]
    optional = "state lead leads text duration_s values alarms speed source channels reference quality r_index qrs_ms"
    for _ in range(3000):
        rig.hear(
            chance.choice(["meta", "status", "rate", "event", "beat", "wave", "template"]),
            time_s=chance.choice([-1e300, -5.0, 0.0, 3.0, 1e300]),
            run=chance.choices(["first", chance.random()], [50, 1])[0] if chance.random() < 0.1 else rig.run,
            fhr_bpm=chance.choice([None, -3, 1e300]),
            mhr_bpm=80,
            category=chance.choice(["ctg", "patient", "technical", "measure", "state"]),
            name=chance.choice(["ctg", "lead", "raw"]),
            heart=chance.choice(["fetal", "other"]),
            fs=chance.choice([0, 250, 1e300]),
            uv=np.full(chance.choice([(0, 1), (3,), (3, 0), (3, 2)]), chance.choice([math.nan, math.inf, 1.0])),
            **{field: chance.choice(odd) for field in optional.split()},
        )
        rig.run = rig.ward.beds[KEY].runs[-1].id if rig.ward.shown() else rig.run
        frame = rig.frame(bed=KEY, lead=chance.choice(odd), acknowledge=chance.choice(odd))
        assert all(bed["fhr_bpm"] is None for bed in frame["beds"])
