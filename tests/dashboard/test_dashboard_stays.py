"""Catching up, restarts, and the boundary between two patients."""

import random

import pytest
from printed import needs_poppler, pages
from ward_rig import KEY, Rig, column

from streamfecg.dashboard import export
from streamfecg.dashboard.state.history import HELD_S
from streamfecg.dashboard.state.stay import ABANDONED_S, LOOKS_BACK_S
from streamfecg.dashboard.state.ward import WardState
from streamfecg.errors import InputError

EARLIER, NEXT = 120.0, 150.0  # the rates of two patients' babies


@pytest.fixture
def rig(tmp_path):
    rig = Rig(epoch=1.7e9, folder=tmp_path / "store")
    rig.meta()
    yield rig
    rig.close()


def ticks(from_s, until_s):
    return [tick / 4 for tick in range(round(4 * from_s), round(4 * until_s))]


def alarms(rig):
    return [(alarm["text"], alarm["ended"], alarm["acknowledged"]) for alarm in rig.bed()["alarms"]]


def labour(rig, chance, seconds, active):
    """Rates with alarms, findings and baselines among them, and a status each second."""
    for _ in range(seconds):
        for category, name in (("patient", "low_fhr"), ("technical", "signal_lost"), ("ctg", "acceleration")):
            if chance.random() < 0.03 and rig.time_s % 2 == 0:
                start = active.pop(name, None)
                fields = {"category": category, "name": name, "duration_s": start and rig.time_s - start["time_s"]}
                if not start:
                    active[name] = rig.alarm("start", **fields)
                else:
                    rig.alarm("end", **fields)
        if rig.time_s % 15 == 0:
            rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": 100 + rig.time_s / 15})
        rig.hear("status", alarms=[each for each in active.values() if each["category"] != "ctg"])
        rig.rates(1, 60 + rig.time_s / 10)


@pytest.mark.parametrize("seed", range(3))
def test_however_the_dashboard_is_cut_off_or_killed_it_ends_with_the_same_record(rig, seed):
    unbroken, faults = Rig(epoch=1.7e9), random.Random(seed)
    labour(unbroken, random.Random(seed), 900, {})
    chance, active = random.Random(seed), {}
    for _ in range(30):
        fault = faults.choice(["cut", "kill", "kill in mid-fetch", "none"])
        rig.connected = fault == "none"
        labour(rig, chance, 20, active)
        if fault.startswith("kill"):
            rig.start_dashboard()
        rig.connected = True
        rig.meta()
        rig.hear("gap", of="rate", missed=1)
        labour(rig, chance, 5, active)
        if fault == "kill in mid-fetch":
            rig.answer(pages=1)
            rig.save()
            rig.start_dashboard()
            rig.meta()
        elif faults.random() < 0.5:
            rig.answer()
            rig.save()
        labour(rig, chance, 5, active)
    rig.hear("gap", of="event", missed=1)
    rig.answer()
    for each in (rig, unbroken):
        each.hear("status", alarms=[alarm for alarm in active.values() if alarm["category"] != "ctg"])
    assert rig.csv() == unbroken.csv() and len(rig.csv()) == 3600
    assert rig.episodes("patient", "technical", "ctg") == unbroken.episodes("patient", "technical", "ctg")
    assert sorted(alarms(rig)) == sorted(alarms(unbroken)) != []
    assert not rig.bed()["catching_up"]


def test_what_is_caught_up_reaches_an_open_page_and_what_is_not_stays_missing(rig):
    rig.rates(100)
    rig.connected = False
    rig.rates(100, EARLIER)
    rig.reconnect()
    page = column(rig.bed(bed=KEY), "quality")
    assert list(page.values()).count(None) == 400
    del rig.held[: 1 + 4 * 130]  # the engine has dropped them
    rig.answer()
    page |= column(rig.bed(bed=KEY), "quality")
    assert list(page.values()).count(None) == 4 * 30
    assert list(rig.csv()) == ticks(0, 100) + ticks(130, 200.25)


def test_an_engine_without_history_is_not_asked(rig):
    rig.restart_engine("of the first release", after_s=0)
    rig.meta(history_s=None)
    rig.rates(10)
    rig.hear("gap", of="rate", missed=1)
    assert list(rig.ward.history_to_ask()) == [] and not rig.bed()["catching_up"]


def test_the_dashboard_asks_only_for_what_it_lacks(rig):
    rig.answer()
    labour(rig, random.Random(0), 301, {})
    rig.save()
    rig.start_dashboard()
    rig.meta()
    assert [since_ns / 1e9 - rig.epoch for *_, since_ns in rig.ward.history_to_ask()] == [300]


def test_alarms_marks_and_the_patient_outlive_the_dashboard(rig):
    rig.rates(10)
    rig.state.admit("AB 1", 39.5, True, rig.now)
    rig.alarm("start", text="Seen")
    rig.acknowledge()
    rig.alarm("start", name="high_fhr", text="Unseen")
    rig.rates(10)
    rig.alarm("end", name="high_fhr")
    rig.state.note("Epidural", rig.now)
    rig.save()
    before = rig.bed()
    rig.start_dashboard()
    assert (rig.bed()["link"], rig.bed()["stay"]) == ("silent", before["stay"])
    assert alarms(rig) == [("Seen", False, True), ("Unseen", True, False)]
    assert [name for name, *_ in rig.episodes("staff")] == ["acknowledgement", "note"]
    rig.now += 175
    assert alarms(rig)[0] == ("Seen", False, False)
    assert ("The engine does not answer", False, False) in alarms(rig)


@pytest.mark.parametrize("speed", [1.0, 20.0])
def test_a_ward_s_bed_that_restarted_twice_unheard_comes_back_in_order(rig, speed):
    rig.speed = speed
    rig.meta()
    rig.rates(100, 101.0)
    rig.save()
    rig.connected = False
    rig.rates(100, 102.0)
    for run, bpm in (("second", 103.0), ("third", 104.0)):
        rig.restart_engine(run, after_s=6, keeps_history=True)
        rig.rates(100, bpm)
    rig.start_dashboard()
    rig.reconnect(104.0)
    rig.answer()
    assert list(rig.csv().values()) == [101.0] * 400 + [102.0] * 400 + [103.0] * 400 + [104.0] * 401


def test_the_time_between_two_runs_is_true_on_the_strip_and_on_paper(rig):
    rig.rates(60)
    rig.restart_engine("second", after_s=3600)
    rig.rates(1)
    assert list(rig.csv()) == ticks(0, 60) + ticks(3660, 3661)
    assert {round(unix_s - time_s) for time_s, unix_s in export.clock_pairs(rig.state.stay)} == {0}


@pytest.mark.parametrize("engine_ahead_s", [0, -7200, 7200])
@pytest.mark.parametrize("speed", [1.0, 50.0])
@pytest.mark.parametrize("case", ["live", "cut off", "killed after", "engine restarted unheard", "late"])
def test_nothing_of_the_earlier_patient_gets_into_the_next_stay(rig, case, speed, engine_ahead_s):
    rig.engine_epoch, rig.speed, rig.held = rig.epoch + engine_ahead_s, speed, []
    rig.start_dashboard()
    rig.meta()
    rig.rates(30, EARLIER)
    rig.connected = case in ("live", "killed after")
    if case == "engine restarted unheard":
        rig.restart_engine("second", after_s=10, keeps_history=True)
    rig.alarm("start", text="Hers")
    rig.rates(30, EARLIER)
    rig.alarm("end", duration_s=30.0)
    rig.alarm("start", category="ctg", name="deceleration")
    rig.rates(10, EARLIER)
    backlog = rig.held[-160:]
    rig.state.discharge(rig.now)
    rig.state.admit("Next", None, False, rig.now)
    rig.save()
    rig.connected = case == "live"
    rig.rates(10 * speed, NEXT)
    rig.alarm("end", category="ctg", name="deceleration", duration_s=10 + 10 * speed)
    if case == "killed after":
        rig.start_dashboard()
    if case == "late":
        rig.connected = True
        rig.hear("stale", reason="late")
        for message in backlog:
            rig.ward.hear(message, rig.now)
        rig.hear("fresh")
    rig.reconnect(NEXT)
    rig.answer()
    assert set(rig.csv().values()) == {NEXT} and len(rig.csv()) >= 4 * 8 * speed
    assert rig.episodes("patient", "ctg") == []


def test_a_discharge_holds_when_the_engine_is_reached_under_another_address(rig):
    rig.rates(30, EARLIER)
    rig.state.discharge(rig.now)
    rig.save()
    rig.rates(30, NEXT)
    rig.start_dashboard()
    rig.ward = WardState(rig.now, [], rig.store.loaded.fences)
    rig.reconnect(NEXT)
    rig.answer()
    assert list(rig.csv().items()) == [(time_s, NEXT) for time_s in ticks(30, 60.25)]


def test_a_dashboard_that_cannot_know_of_discharges_fetches_nothing_from_before_its_start(rig):
    rig.rates(100, EARLIER)
    rig.ward, rig.connected = WardState(rig.now), False
    rig.rates(5, NEXT)
    rig.reconnect(NEXT)
    rig.answer()
    assert list(rig.csv().items()) == [(time_s, NEXT) for time_s in ticks(100, 105.25)]


def test_a_discharge_clears_its_own_bed_alone_and_a_free_bed_is_quiet(rig):
    rig.rates(30)
    rig.hear("rate", bed="other", fhr_bpm=140.0, mhr_bpm=None)
    other = rig.ward.beds["engine other"].stay
    lost = rig.alarm("start", name="fetal_heart_lost", text="No heartbeat")
    closed = rig.state.stay
    rig.state.discharge(rig.now)
    assert rig.ward.beds.pop("engine other").stay is other and other.history.end
    assert [each.text for each in closed.episodes if each.category == "staff"] == ["Cleared at discharge: No heartbeat"]
    rig.rates(10, None)
    off = rig.alarm("start", category="technical", name="signal_lost", text="No rate")
    rig.hear("status", alarms=[lost, off])
    assert alarms(rig) == []
    rig.rates(121)  # someone is being monitored, and nobody has admitted her
    rig.hear("status", alarms=[lost, off])
    assert [text for text, *_ in alarms(rig)] == ["Since before this stay: No heartbeat", "No rate"]


def test_a_new_patient_alarm_sounds_even_on_a_free_bed(rig):
    rig.rates(30)
    rig.state.discharge(rig.now)
    rig.rates(61, 70.0)
    rig.alarm("start")
    assert alarms(rig) == [("Low", False, False)]


def test_admitting_keeps_the_strip_only_when_told_to_and_never_replaces_a_patient(rig):
    rig.rates(10)
    rig.state.admit("Hers", 40, True, rig.now)
    assert len(rig.csv()) == 40
    with pytest.raises(InputError, match="Discharge her first"):
        rig.state.admit("Another", 38, False, rig.now)
    assert rig.bed()["stay"]["label"] == "Hers"


@pytest.mark.parametrize(("empty_s", "shown"), [(0, False), (LOOKS_BACK_S + 5, True)])
def test_the_engine_s_figures_wait_until_they_are_the_new_patient_s_own(rig, empty_s, shown):
    def figures():
        rig.rates(1)
        rig.hear("event", category="measure", name="ctg", values={"baseline_bpm": EARLIER, "stv_ms": 5.0})
        rig.alarm("start", category="ctg", name="acceleration")
        rig.rates(1)
        entry = rig.bed(bed=KEY)
        measures = entry["fetuses"][0]["measures"]
        drawn = EARLIER in column(entry, "fetal baseline").values()
        return measures["baseline_bpm"] is not None, drawn, bool(rig.episodes("ctg")), measures["stv_ms"] is not None

    rig.rates(60, EARLIER)
    rig.answer()
    rig.rates(empty_s, None, mhr_bpm=None)
    rig.state.admit("Next", None, False, rig.now)
    assert figures() == (shown, shown, shown, False)
    rig.rates(LOOKS_BACK_S)
    assert figures() == (True, True, True, False)
    rig.restart_engine("second", after_s=5)
    assert figures() == (True, True, True, True)


@pytest.mark.parametrize(("admitted_first", "printed_s"), [(False, 60), (True, 660)])
def test_the_time_for_which_a_bed_stood_empty_is_not_printed_as_hers(rig, admitted_first, printed_s):
    rig.rates(10, EARLIER)
    rig.state.discharge(rig.now)
    if admitted_first:
        rig.state.admit("Next", None, False, rig.now)
    rig.rates(600, None, mhr_bpm=None)
    rig.rates(60, NEXT)
    rig.state.admit("Next", None, True, rig.now)
    start_s, end_s = export.printed_span(rig.state.stay, None, None)
    assert end_s - start_s == printed_s
    assert export.printed_span(rig.state.stay, 0, None) == (end_s - 660, end_s)


@needs_poppler
def test_the_printed_stay_says_nothing_that_is_not_so(rig, tmp_path):
    rig.rates(60, EARLIER)
    rig.state.admit("Next", None, False, rig.now)
    rig.rates(30, NEXT)
    rig.alarm("start")
    rig.acknowledge()
    rig.rates(30, NEXT)
    stay = rig.state.stay
    rig.state.discharge(rig.now)
    (tmp_path / "stay.pdf").write_bytes(export.draw(stay, *export.printed_span(stay, None, None), None))
    summary, ctg, listed = pages(tmp_path / "stay.pdf")
    assert "needs a baseline" not in summary
    assert "not assessed for findings until" in summary
    assert "1 Acknowledged: Low" in ctg and "Low (cut off" in listed


def test_an_engine_that_starts_after_half_a_day_has_a_new_patient(rig):
    rig.rates(10, EARLIER)
    rig.state.admit("Forgotten", None, True, rig.now)
    rig.save()
    rig.now += ABANDONED_S + 60
    rig.start_dashboard()
    rig.restart_engine("second", after_s=0, keeps_history=True)
    rig.rates(10, NEXT)
    rig.answer()
    assert (set(rig.csv().values()), rig.bed()["stay"]["label"]) == ({NEXT}, "")


@pytest.mark.parametrize(("away_s", "beds"), [(ABANDONED_S - 60, 1), (ABANDONED_S + 60, 0)])
def test_a_bed_from_long_ago_does_not_come_back_with_the_dashboard(rig, away_s, beds):
    rig.rates(10)
    rig.frame()
    rig.save()
    rig.now += away_s
    rig.start_dashboard()
    assert len(rig.frame()["beds"]) == beds


def test_a_mark_lies_at_the_present_also_while_no_rates_come(rig):
    rig.rates(10)
    rig.now += 20
    rig.state.note("", rig.now)
    assert rig.episodes("staff") == [("mark", 30, 30)]


def test_the_csv_file_has_the_digits_of_a_result_file(rig):
    chance, lines = random.Random(1), []
    for tick in range(2000):
        first, second, mother = (chance.choice([None, chance.uniform(20, 400), 140.125, 139.995]) for _ in range(3))
        quality = chance.choice([0.0, 1.0, 0.9995, chance.random()])
        rig.rates(0.25, first, fhr2_bpm=second, mhr_bpm=mother, quality=quality, state2="tracking")
        cells = ["" if bpm is None else f"{bpm:.2f}" for bpm in (first, mother, second)]
        lines.append(f"{tick / 4:.6f},{cells[0]},{cells[1]},{quality:.3f},{cells[2]}")
    written = "".join(export.csv_pieces(rig.state.stay)).splitlines()
    assert written == ["time_s,fhr_bpm,mhr_bpm,quality,fhr2_bpm", *lines]


def test_a_stay_of_a_week_holds_a_day_in_memory_and_all_in_the_store(rig):
    for _ in range(7 * 24 * 6):
        rig.rates(0.25)
        rig.time_s, rig.now = rig.time_s + 599.75, rig.now + 599.75
        if rig.time_s % 43_200 == 0:
            rig.save()
    stay = rig.state.stay
    assert len(stay.history.blocks) <= HELD_S / 600 + 1 and stay.header.trimmed
    assert sum(kind == "rates" for kind, _ in rig.store.read(stay.header.id)) == 7 * 24 * 6
