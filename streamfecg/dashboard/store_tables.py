"""The store's format: its tables, and every statement that reads or writes them."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from sqlite3 import Connection

from streamfecg.dashboard.state.history import BLOCK_SLOTS, SLOTS_A_SECOND
from streamfecg.dashboard.state.stay import Header, Parts, Run

VERSION = 1
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS stays (id TEXT PRIMARY KEY, expires REAL NOT NULL, header TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS parts (
        stay TEXT NOT NULL, kind TEXT NOT NULL, number INTEGER NOT NULL, end_s REAL NOT NULL, body BLOB NOT NULL,
        UNIQUE (stay, kind, number)
    );
    CREATE TABLE IF NOT EXISTS secret (id INTEGER PRIMARY KEY, value BLOB NOT NULL);
    PRAGMA user_version = {VERSION};
    COMMIT;
"""
# Updated in place: the order of the stays' rows is that of their beginnings, whatever the clock said.
_SAVE_STAY = """INSERT INTO stays VALUES (?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, header = excluded.header"""
_SAVE_PART = """INSERT INTO parts VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (stay, kind, number) DO UPDATE SET end_s = excluded.end_s, body = excluded.body"""
_BLOCKS = "stay = ? AND kind = 'rates' AND number"


def create(db: Connection, secret: bytes) -> None:
    db.executescript(_SCHEMA)
    with db:
        db.execute("INSERT OR IGNORE INTO secret VALUES (1, ?)", [secret])


def secret(db: Connection) -> bytes | None:
    return next((value for (value,) in db.execute("SELECT value FROM secret")), None)


def headers(db: Connection, now: float) -> list[Header]:
    """Of the stays that have not expired, the oldest first."""
    rows = db.execute("SELECT header FROM stays WHERE expires > ? ORDER BY rowid", [now])
    return [Header(**json.loads(header)) for (header,) in rows]


def runs(db: Connection, stay_id: str) -> list[Run]:
    rows = db.execute("SELECT body FROM parts WHERE stay = ? AND kind = 'run'", [stay_id])
    return [Run(**json.loads(body)) for (body,) in rows]


def parts(db: Connection, stay_id: str, rates_since_s: float = -1e15) -> Parts:
    select = "SELECT kind, number, end_s, body FROM parts WHERE"
    rows = [
        *db.execute(f"{select} stay = ? AND kind IN ('run', 'episode')", [stay_id]),
        *db.execute(f"{select} {_BLOCKS} >= ?", [stay_id, _block(rates_since_s)]),
    ]
    return {(kind, number): (end_s, body) for kind, number, end_s, body in rows}


def write(
    db: Connection, stays: Iterable[Header], changed: Mapping[tuple[str, str, int], tuple[float, bytes]], expires: float
) -> None:
    with db:
        for header in stays:
            db.execute(_SAVE_STAY, [header.id, expires, json.dumps(dataclasses.asdict(header))])
        db.executemany(_SAVE_PART, [(*key, *part) for key, part in changed.items()])


def erase_expired(db: Connection, now: float) -> None:
    for (stay_id,) in db.execute("SELECT id FROM stays WHERE expires <= ?", [now]).fetchall():
        with db:
            db.execute("DELETE FROM parts WHERE stay = ?", [stay_id])
            db.execute("DELETE FROM stays WHERE id = ?", [stay_id])


def shorten(db: Connection, stay_id: str, keep_s: float) -> None:
    """Erases the rates and the episodes that lie more than `keep_s` before the stay's end."""
    oldest_s = max((run.end_s for run in runs(db, stay_id)), default=0.0) - keep_s
    with db:
        db.execute(f"DELETE FROM parts WHERE {_BLOCKS} < ?", [stay_id, _block(oldest_s)])
        db.execute("DELETE FROM parts WHERE stay = ? AND kind = 'episode' AND end_s < ?", [stay_id, oldest_s])


def _block(time_s: float) -> int:
    return math.floor(time_s * SLOTS_A_SECOND / BLOCK_SLOTS)
