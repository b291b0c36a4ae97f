"""What the server remembers and tells a page, on a clock that the test sets."""

import math
import random

import numpy as np
import pytest
from ward_rig import KEY, LOW, Rig, column

from streamfecg.dashboard import export
from streamfecg.dashboard.state.bed import REMINDER_S
from streamfecg.dashboard.state.episodes import MAX_EPISODES
from streamfecg.dashboard.state.stay import ABANDONED_S, Stay
from streamfecg.dashboard.state.ward import MAX_BEDS
from streamfecg.dashboard.viewer import FRAME_SLOTS, TILE_SLOTS, Viewer
from streamfecg.wire import schema, validation


@pytest.fixture
def rig():
    return Rig()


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
    rig.hear("status", state="ended", alarms=[LOW | {"category": "technical"}])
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
    assert (fhr(entry), measures(entry)) == (120.0, {})
    assert entry["episodes"][0]["end_s"] == 9.75


def test_status_makes_up_for_missed_alarm_events(rig):
    rig.rates(1)
    rig.hear("status", alarms=[LOW])
    (before,) = rig.bed()["alarms"]
    rig.hear("status", alarms=[{**LOW, "text": "Lower"}])
    assert rig.bed()["alarms"] == [{**before, "text": "Lower"}]
    rig.hear("status", alarms=[])
    assert rig.bed()["alarms"] == [{**before, "text": "Lower", "ended": True, "presumed": True}]


def test_an_acknowledgement_covers_the_alarms_that_were_seen_and_no_others(rig):
    rig.rates(1)
    rig.alarm("start")
    seen = [rig.bed()["alarms"][0]["id"]]
    rig.alarm("start", category="technical", name="lead_off", lead="A1")
    rig.state.acknowledge(seen, rig.now)
    assert [alarm["acknowledged"] for alarm in rig.bed()["alarms"]] == [True, False]
    rig.rates(10)
    rig.alarm("end")
    assert names(rig.bed()) == ["lead_off"]
    rig.rates(10)
    rig.alarm("start")
    rig.state.acknowledge(seen, rig.now)
    assert [alarm["acknowledged"] for alarm in rig.bed()["alarms"]] == [False, False]
    assert [each.text for each in rig.state.stay.episodes if each.name == "acknowledgement"] == ["Acknowledged: Low"]


@pytest.mark.parametrize("category", ["patient", "technical"])
@pytest.mark.parametrize("clock_step_s", [0, -3600, 3600])
def test_an_acknowledgement_runs_out_whatever_the_clock_does(rig, category, clock_step_s):
    rig.rates(1)
    rig.alarm("start", category=category)
    rig.acknowledge()
    rig.epoch += clock_step_s
    rig.rates(REMINDER_S[category] - 1)
    assert rig.bed()["alarms"][0]["acknowledged"]
    rig.rates(2)
    assert not rig.bed()["alarms"][0]["acknowledged"]


@pytest.mark.parametrize("ending", ["its end", "a restart", "the end of the run", "half a day of silence"])
def test_a_patient_alarm_stays_until_it_is_acknowledged(rig, ending):
    rig.rates(70, 74.0)
    rig.alarm("start")
    rig.alarm("start", category="technical", name="lead_off", lead="A1")
    if ending == "its end":
        rig.alarm("end")
        rig.hear("status", alarms=[])
    elif ending == "the end of the run":
        rig.hear("status", state="ended")
    else:
        rig.now += ABANDONED_S + 1 if ending == "half a day of silence" else 0
        rig.frame()
        rig.restart_engine("second", after_s=10)
    rig.rates(600)
    name = "earlier_stay" if ending == "half a day of silence" else "low_fhr"
    assert [(alarm["name"], alarm["ended"]) for alarm in rig.bed()["alarms"]] == [(name, True)]
    rig.acknowledge()
    assert rig.bed()["alarms"] == []


@pytest.mark.parametrize("in_order", [False, True])
def test_a_restart_brings_back_a_patient_alarm_that_was_only_silenced(rig, in_order):
    rig.rates(70, 74.0)
    low = rig.alarm("start")
    rig.acknowledge()
    if in_order:
        rig.hear("status", state="ended", alarms=[low])
    rig.restart_engine("second", after_s=3)
    assert [(alarm["presumed"], alarm["acknowledged"]) for alarm in rig.bed()["alarms"]] == [(True, False)]


def test_an_end_that_is_repeated_for_a_new_subscriber_raises_nothing_again(rig):
    rig.rates(70, 74.0)
    low = rig.alarm("start")
    rig.hear("status", state="ended", alarms=[low])
    rig.acknowledge()
    rig.hear("status", state="ended", alarms=[low])
    assert rig.bed()["alarms"] == []


def test_an_alarm_that_was_taken_for_over_is_not_silenced_for_ever(rig):
    rig.meta()
    rig.rates(10)
    rig.connected = False
    low = rig.alarm("start")
    rig.rates(10, 74.0)
    rig.reconnect(74.0)
    rig.answer()  # the link fails again before a status can say that the alarm is still active
    rig.acknowledge()
    rig.connected = False
    rig.rates(REMINDER_S["patient"] + 1, 74.0)
    rig.frame()
    rig.reconnect(74.0)
    rig.hear("status", alarms=[low])
    assert [(alarm["ended"], alarm["acknowledged"]) for alarm in rig.bed()["alarms"]] == [(False, False)]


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
    rig.rates(2 * 3600)
    assert sorted(fetal_rates(rig.bed())) == list(range(28_800 - TILE_SLOTS, 28_800))
    parts = [fetal_rates(rig.bed(bed=KEY)) for _ in range(3)]
    assert [len(part) for part in parts] == [FRAME_SLOTS, TILE_SLOTS, 0]
    assert min(parts[1]) == 0
    rig.rates(1300)  # a page that has been away
    assert len(fetal_rates(rig.bed())) == TILE_SLOTS


def test_traces_follow_the_chosen_lead_and_are_bounded(rig):
    for k in range(600):
        rig.hear("wave", name="raw", fs=250.0, leads=["A1", "A2"], uv=np.tile([1.0, 2.0], (25, 1)), time_s=k / 10)
    assert 100 <= len(rig.bed(bed=KEY, lead="A1")["traces"]["waves"]) <= 102
    assert rig.bed(bed=KEY, lead="A1")["traces"]["waves"] == []
    traces = rig.bed(bed=KEY, lead="A2")["traces"]
    assert traces["reset"]
    assert {uv for wave in traces["waves"] for uv in wave["uv"]} == {2.0}


@pytest.mark.parametrize(("fs", "samples"), [(1.0, 5), (1e6, 5), (250.0, 100_000)])
def test_what_is_no_ecg_is_not_given_to_the_page(rig, fs, samples):
    rig.hear("wave", name="fecg", fs=fs, uv=np.ones((samples, 1)))
    rig.hear("template", heart="fetal", fs=fs, uv=np.ones((samples, 1)))
    traces = rig.bed(bed=KEY)["traces"]
    assert traces["waves"] == traces["templates"] == []


def test_the_record_says_how_long_a_restarted_engine_did_not_answer(rig):
    rig.meta()
    rig.rates(10)
    rig.now += 3
    rig.frame()
    rig.restart_engine("second", 597)
    rig.rates(1)
    assert not rig.bed()["alarms"]
    ((_, start_s, end_s),) = rig.episodes("technical")
    assert end_s - start_s == pytest.approx(600, abs=3)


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


def test_technical_events_make_room_first_and_a_bed_in_alarm_is_never_dropped(rig):
    rig.alarm("start")
    rig.state.note("Epidural", rig.now)
    rig.hear("event", category="ctg", name="acceleration", state="end")
    for k in range(MAX_EPISODES + 50):
        rig.time_s += 2
        rig.alarm("start", category="technical", name="lead_off", lead=f"A{k % 4}")
    rig.save()
    kept = [each["name"] for each in rig.bed(bed=KEY)["episodes"]]
    assert len(kept) <= MAX_EPISODES and kept[:3] == ["low_fhr", "note", "acceleration"]
    for k in range(MAX_BEDS + 5):
        rig.now += 1
        rig.hear("status", bed=str(k))
    assert len(rig.ward.beds) == MAX_BEDS
    rig.now += ABANDONED_S + 1
    assert [bed["name"] for bed in rig.frame()["beds"]] == ["bed"]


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
    reasons = [(each["text"], each["start_s"], each["end_s"]) for each in entry["episodes"] if each["text"]]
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
    rig.state.acknowledge([entry["alarms"][0]["id"]], rig.now)
    assert [alarm["acknowledged"] for alarm in rig.bed()["alarms"]] == [True, False]
    rig.alarm("end", heart="fetal")
    assert [alarm["heart"] for alarm in rig.bed()["alarms"]] == ["fetal2"]
    rig.rates(1, None)  # as a failed bed sends
    assert [fetus["bpm"] for fetus in rig.bed()["fetuses"]] == [None, None]
    rig.run = "with one"
    rig.rates(1)
    assert len(rig.bed()["fetuses"]) == 1


def test_the_settled_baseline_replaces_the_prompt_one_on_an_open_page_and_neither_outlives_the_rate(rig):
    for second in range(120):
        if second % 15 == 0:
            rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 150.0})
        rig.rates(1, None if 20 <= second < 25 or second >= 100 else 140.0)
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


def test_whatever_passes_the_wire_s_check_leaves_a_frame_a_file_and_a_record():
    chance, rig, pack = random.Random(0), Rig(epoch=1.7e9), schema.packer().pack
    numbers = [None, -3, 0, 0.5, 140, 649.999, 1e14, math.nan, math.inf]
    words = ["start", "end", "ended", "known", "missing", "", "\0", "A1"]
    odd = [*numbers, *words, True, b"x", [], [None, {}], {"A1": 3}, np.zeros(3)]

    def either(*values):
        return chance.choice(odd if chance.random() < 0.01 else values)

    def notice():
        names = "ctg lead raw fecg baseline contractions uterus deceleration late_deceleration no_live_data mark"
        return {
            "time_s": either(rig.time_s, rig.time_s - 30, -5.0, -1e14, 1e8 if chance.random() < 0.02 else 0.0),
            "category": either("ctg", "patient", "technical", "measure", "state", "staff", "custom"),
            "name": either(*names.split()),
            "heart": either("fetal", "fetal2", "other"),
            "duration_s": either(*numbers),
            **{key: either(*words) for key in ("state", "lead", "text")},
        }

    def fields():
        return {
            **{"v": 1, "bed": "bed", "run": rig.run, "seq": 0, "acquired_ns": either(0, 17 * 10**17, 2**62)},
            **notice(),
            **{key: either(*numbers) for key in ("quality", "activity", "fhr2_bpm", "emitted_s")},
            **{key: either(None, -3, 140.0, 1e14) for key in ("fhr_bpm", "mhr_bpm")},
            "speed": either(None, 1, 1e-9, 1e14, math.inf),
            "started_ns": either(0, 17 * 10**17, 2**62),
            "values": {key: either(*numbers) for key in ("bpm", "baseline_bpm", "per_10_min")},
            "limits": {"low_bpm": either(*numbers)},
            "alarms": [notice() for _ in range(chance.randrange(3))],
            "uterus": either(None, notice()),
            "placement": {"A1": {"hum_uv": either(*numbers), "advice": either(*words)}},
            **{key: either([], ["A1", ""]) for key in ("channels", "reference")},
            "fs": either(1e-3, 250, 1e7),
            "uv": np.full(chance.choice([(0, 1), (3, 2)]), chance.choice([math.nan, math.inf, 1.0])),
            "qrs_ms": either([], [None, 40.0]),
        }

    heard = 0
    for _ in range(1500):
        kind = chance.choice(schema.KINDS)
        rig.now, rig.time_s = rig.now + chance.random(), rig.time_s + 2
        rig.run = chance.randrange(30) if chance.random() < 0.02 else rig.run
        try:
            message = validation.unpack([schema.topic(kind, "bed"), pack(fields())]) | {"endpoint": "engine"}
        except validation.MalformedError:
            continue
        heard += 1
        if kind in ("rate", "event") and chance.random() < 0.3:
            page = {"rates": [], "events": [], f"{kind}s": [message], "meta": None, "next": None}
            rig.hear("history", run=chance.choice([rig.run, chance.randrange(30)]), **page)
        else:
            rig.ward.hear(message, rig.now)
        rig.frame(bed=KEY, lead=chance.choice(odd), all_leads=chance.random() < 0.3)
        if rig.ward.beds and chance.random() < 0.02:
            stay = Stay.restored(rig.state.stay.header, rig.state.stay.parts(everything=True))
            assert all(list(export.csv_pieces(stay))[:1]) and len(export.clock_pairs(stay)) >= len(stay.runs[:1])
            rig.save()
            chance.choice(
                [rig.acknowledge, lambda: rig.state.note("", rig.now), lambda: rig.state.discharge(rig.now)]
            )()
    assert heard > 900


def test_a_late_dashboard_learns_from_the_status_why_the_uterus_is_unknown(rig):
    def reasons_after(state, time_s):
        for _ in range(3):
            rig.hear("status", uterus={"state": state, "text": state.title(), "time_s": time_s})
            rig.rates(1, activity=None)
        episodes = rig.bed(bed=KEY).get("episodes", [])
        return [(each["text"], each["start_s"], each["end_s"]) for each in episodes if each["text"]]

    rig.time_s = rig.now = 100.0
    assert reasons_after("filtered", 20.0) == [("Filtered", 100, None)]
    assert reasons_after("movement", 103.0) == [("Filtered", 100, 103), ("Movement", 103, None)]
    assert reasons_after("known", 106.0) == [("Movement", 103, 106)]


def test_the_tocometer_is_no_lead(rig):
    rig.hear("meta", channels=["a", "chest", "belt"], reference=["chest"], toco="belt")
    assert {lead["name"]: lead["thoracic"] for lead in rig.bed(bed=KEY)["leads"]} == {"a": False, "chest": True}


def test_set_up_gets_every_lead_and_no_figure_outlives_the_engine(rig):
    rig.meta(channels=["A1", "A2", "chest"], reference=["chest"])
    rig.rates(1)
    placement = {"A2": {"hum_uv": 5000.0, "noise_uv": float("inf"), "advice": "hum"}, "chest": {"advice": "good"}}
    rig.hear("status", state="running", leads={"A1": "good", "A2": "good"}, placement=placement)
    for name in ("raw", "maternal"):
        rig.hear("wave", name=name, fs=250.0, leads=["A1", "A2"], uv=np.array([[1.0, 2.0]]))
    bed = rig.bed(bed=KEY, all_leads=True)
    assert [(wave["name"], wave["lead"], wave["uv"]) for wave in bed["traces"]["waves"]] == [
        ("raw", "A1", [1.0]),
        ("raw", "A2", [2.0]),
    ]
    told = [(lead["thoracic"], lead["advice"], lead["hum_uv"], lead["noise_uv"]) for lead in bed["leads"]]
    assert told == [(False, "", None, None), (False, "hum", 5000.0, None), (True, "good", None, None)]
    rig.now += 3
    assert {(lead["state"], lead["advice"], lead["hum_uv"]) for lead in rig.bed(bed=KEY)["leads"]} == {("", "", None)}
