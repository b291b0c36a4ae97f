"""The store, and each way in which it can fail."""

import asyncio
import contextlib
import os
import sqlite3
import stat
import threading
import time

import pytest
from dashboard_kit import until
from ward_rig import Rig

from streamfecg.dashboard import store
from streamfecg.dashboard.settings import default_store
from streamfecg.dashboard.station import Station
from streamfecg.dashboard.store import DAY_S, FILE, Store
from streamfecg.dashboard.store_tables import VERSION
from streamfecg.wire.subscriber import Subscriber


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "RETRY_S", 0.01)
    monkeypatch.setattr(store, "_LOCK_WAIT_S", 0.01)
    rig = Rig(epoch=time.time(), folder=tmp_path / "store")
    rig.meta()
    rig.rates(120)
    rig.state.admit("Jane Roe", 40, True, rig.now)
    assert rig.save()
    yield rig
    rig.close()


def database(rig):
    return contextlib.closing(sqlite3.connect(rig.folder / FILE, isolation_level=None))


def everything_in(folder):
    return b"".join(path.read_bytes() for path in folder.glob("*.sqlite*"))


def fill_disk(rig):
    """Returns the function that makes room again."""
    connection, room = rig.store._connection, threading.Event()

    def limited():  # on the store's thread: a statement from another would wipe the error that it is about to read
        db = connection()
        db.execute(f"PRAGMA max_page_count = {1_000_000 if room.is_set() else 1}")  # never less than it has
        return db

    rig.store._connection = limited
    return room.set


def test_only_its_user_can_read_it(rig):
    assert stat.S_IMODE(rig.folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in rig.folder.iterdir()} == {0o600}
    assert len(list(rig.folder.glob("stays.sqlite*"))) == 3


def test_the_default_is_in_the_user_s_data_folder(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setenv("HOME", "/home/ward")
    for variable, folder in (("/data", "/data"), ("relative", "/home/ward/.local/share")):
        monkeypatch.setenv("XDG_DATA_HOME", variable)
        assert default_store() == f"{folder}/streamfecg/dashboard"


def test_two_dashboards_share_a_store_unless_they_have_an_engine_in_common(rig):
    with Store(rig.folder, ["elsewhere"], 30) as other, Store(rig.folder, ["another", "engine"], 30) as rival:
        assert (other.problem, other.loaded.stays) == ("", [])
        assert "another dashboard" in rival.problem and rival.loaded.fences is None
        rival.save(rig.ward.stays_to_save())
        rig.rates(1)
        assert rig.save()
    rig.start_dashboard()
    assert len(rig.csv()) == 484


def test_a_newer_store_is_left_untouched(rig):
    rig.close()
    with database(rig) as db:
        db.execute(f"PRAGMA user_version = {VERSION + 1}")
    before = everything_in(rig.folder)
    rig.start_dashboard()
    rig.rates(10)
    assert not rig.save() and "newer streamfecg" in rig.store.problem
    rig.close()
    assert everything_in(rig.folder) == before


@pytest.mark.parametrize("damage", ["not a database", "cut short", "a garbled row", "a short block"])
def test_a_damaged_store_is_set_aside_and_a_new_one_begun(rig, damage):
    rig.close()
    path = rig.folder / FILE
    if damage == "not a database":
        path.write_bytes(b"x" * 9000)
    elif damage == "cut short":
        os.truncate(path, path.stat().st_size // 2)
    else:
        with database(rig) as db:
            db.execute("UPDATE parts SET body = x'7b' WHERE kind = ?", ["run" if "row" in damage else "rates"])
    rig.start_dashboard()
    (aside,) = rig.folder.glob("damaged-*.sqlite")
    assert aside.name in rig.store.damage and rig.store.loaded.fences is None
    rig.rates(10)
    assert rig.save()
    rig.start_dashboard()
    assert (len(rig.csv()), rig.store.damage) == (40, "")


def test_a_store_that_is_deleted_meanwhile_is_written_again(rig):
    for path in rig.folder.glob("stays.*"):
        path.unlink()
    for _ in range(2):
        rig.rates(1)
        assert rig.save()
    rig.start_dashboard()
    assert len(rig.csv()) == 488


def test_a_full_disk_loses_nothing_once_there_is_room_again(rig):
    make_room = fill_disk(rig)
    for _ in range(3):
        rig.rates(200)
        assert not rig.save()
    assert rig.store.problem == "the disk is full"
    make_room()
    until(lambda: not rig.store.problem)
    rig.start_dashboard()
    assert len(rig.csv()) == 4 * 720


def test_what_waits_for_the_disk_is_bounded_and_notes_go_last(rig, monkeypatch):
    monkeypatch.setattr(store, "MAX_WAITING", 10)
    make_room = fill_disk(rig)
    rig.state.note("Epidural", rig.now)
    for _ in range(10):
        rig.rates(300)
        rig.save()
    assert len(rig.store._unwritten().parts) < 25
    make_room()
    until(lambda: not rig.store.problem)
    rig.start_dashboard()
    assert rig.episodes("staff") and max(rig.csv()) == 3119.75


def test_a_discharge_on_a_full_disk_still_holds_after_a_restart(rig, tmp_path):
    fill_disk(rig)
    rig.rates(600)
    rig.state.discharge(rig.now)
    assert not rig.save()
    rig.start_dashboard()
    with Subscriber(f"ipc://{tmp_path}/none") as subscriber:
        (bed,) = Station(subscriber, rig.store).ward.beds.values()
    assert (bed.stay.header.label, bed.stay.header.follows, bed.stay.history.end) == ("", True, 0)


def test_a_dashboard_that_starts_on_a_full_disk_still_has_its_patient_and_her_alarm(rig):
    resource = pytest.importorskip("resource")
    rig.alarm("start")
    rig.save()
    rig.close()  # in order, which removes the journal's files
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        rig.start_dashboard()
        problem = rig.store.problem
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "the disk is full" in problem
    assert (rig.bed()["stay"]["label"], rig.bed()["alarms"][0]["name"]) == ("Jane Roe", "low_fhr")
    rig.rates(10)
    until(rig.save)
    rig.start_dashboard()
    assert len(rig.csv()) == 520


def test_a_folder_that_cannot_be_written_is_used_once_it_can(rig):
    rig.close()
    obstacle = rig.folder.with_name("in the way")
    obstacle.touch()
    rig.folder = obstacle / "store"
    rig.start_dashboard()
    rig.rates(10)
    assert not rig.save() and rig.store.problem == "not a directory"
    obstacle.unlink()
    until(lambda: not rig.store.problem)
    rig.start_dashboard()
    assert len(rig.csv()) == 40


def test_a_slow_disk_is_an_alarm_and_holds_nothing_up(rig, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(store, "SLOW_S", 0.05)
    with Subscriber(f"ipc://{tmp_path}/none") as subscriber, database(rig) as db:
        station = Station(subscriber, rig.store)
        station.ward = rig.ward
        rig.answer()
        db.execute("BEGIN IMMEDIATE")  # the store's thread now waits, as for a disk
        rig.rates(10)

        def alarm():
            asyncio.run(station.step())
            return station.summary(time.monotonic())["store_alarm"]

        assert until(alarm) == {"text": "Nothing is being saved: the disk is too slow", "acknowledged": False}
        station.acknowledge_store(time.monotonic())
        assert alarm()["acknowledged"] and not station.summary(time.monotonic() + 301)["store_alarm"]["acknowledged"]
        db.execute("ROLLBACK")
        until(lambda: not alarm())
    assert "too slow" in caplog.text
    rig.start_dashboard()
    assert len(rig.csv()) == 520


@pytest.mark.parametrize(("days", "kept"), [(29, True), (31, False)])
def test_a_stay_is_erased_when_its_time_is_up(rig, monkeypatch, days, kept):
    rig.state.discharge(rig.now)
    rig.save()
    rig.close()
    later = time.time() + days * DAY_S
    monkeypatch.setattr(time, "time", lambda: later)
    with Store(rig.folder, ["with a shorter time"], keep_days=1) as other:
        assert any(header.label for header in other.headers()) == kept
    assert (b"Jane Roe" in everything_in(rig.folder)) == kept


def test_a_clock_that_is_set_forward_erases_nothing(rig, monkeypatch):
    monkeypatch.setattr(store, "PURGE_EVERY_S", 0.01)
    rig.state.discharge(rig.now)
    rig.save()
    monkeypatch.setattr(time, "time", lambda: rig.epoch + 400 * DAY_S)
    for _ in range(3):
        time.sleep(0.02)
        rig.rates(1)
        rig.save()
    assert [header.label for header in rig.store.headers()] == ["", "Jane Roe"]


def test_a_stay_that_never_ends_keeps_only_its_last_days(rig, monkeypatch):
    rig.state.note("Long ago", rig.now)
    rig.time_s, rig.now = rig.time_s + 31 * DAY_S, rig.now + 31 * DAY_S
    monkeypatch.setattr(time, "time", lambda: rig.epoch + rig.now)
    rig.rates(10)
    rig.save()
    rig.start_dashboard()
    rig.close()
    kinds = [kind for kind, _ in rig.store.read(rig.state.stay.header.id)]
    assert 1 <= kinds.count("rates") <= 2 and b"Long ago" not in everything_in(rig.folder)
