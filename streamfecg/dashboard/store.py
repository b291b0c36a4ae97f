"""Keeps the stays in SQLite. docs/dashboard.md describes the files.

Only opening waits for the disk. After that a thread does the writing, and whatever goes wrong is told in `problem`:
no fault of the store may stop the live view.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import math
import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from streamfecg.dashboard import store_tables as tables
from streamfecg.dashboard.state.history import HELD_S, SLOTS_A_SECOND
from streamfecg.dashboard.state.stay import Header, Parts, Stay
from streamfecg.dashboard.store_tables import VERSION

FILE = "stays.sqlite"
DAY_S = 86_400
SLOW_S = 10.0  # a write that takes longer is a problem
RETRY_S = 2.0
PURGE_EVERY_S = 3600.0
CLOSING_S = 2.0
MAX_WAITING = 20_000  # parts, which is at most 70 MB
_LOCK_WAIT_S = 1.0  # for a dashboard that is just stopping
_SECRET_BYTES = 32
FAULTS = (sqlite3.Error, OSError, ValueError, TypeError)  # the last two from a row that cannot be decoded


class _NotOursError(Exception):
    """The store must be left alone for as long as this dashboard runs."""


@dataclass
class Loaded:
    """What the store held for this dashboard's engines."""

    stays: list[Stay] = field(default_factory=list)  # the open ones
    discharged: set[str] = field(default_factory=set)  # those of them whose end could not be written
    fences: dict[str | int, float] | None = None  # None if earlier discharges cannot be known
    secret: bytes = field(default_factory=lambda: secrets.token_bytes(_SECRET_BYTES))  # signs the log-ins


@dataclass
class _Batch:
    """A newer form of a part replaces an older one, so a disk that is away costs no more than the data itself."""

    headers: dict[str, Header] = field(default_factory=dict)
    parts: dict[tuple[str, str, int], tuple[float, bytes]] = field(default_factory=dict)

    def add(self, newer: _Batch) -> None:
        self.headers |= newer.headers
        self.parts |= newer.parts


class Store:
    """Several dashboards may share a folder, as long as no two of them keep the same one of `engines`."""

    def __init__(self, folder: Path, engines: Collection[str], keep_days: float) -> None:
        self.folder, self.loaded = folder, Loaded()
        self.damage = ""  # says that a damaged file has been set aside
        self._path, self._engines, self._keep_s = folder / FILE, engines, keep_days * DAY_S
        self._opened = time.time(), time.monotonic()
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._locks: list[sqlite3.Connection] = []
        self._fault, self._refused, self._emptied = "", False, False
        self._saved_headers: dict[str, Header] = {}
        self._waiting, self._writing = _Batch(), _Batch()
        self._writing_since: float | None = None
        self._changed = threading.Condition()
        self._closing = threading.Event()
        with self._watching():
            try:
                self._load(self._open())
            except FAULTS as error:
                if not self._set_aside(error):
                    self._load_without_room()
                    raise
                self._open()
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str:
        """Why nothing is being saved; empty while all is well."""
        since = self._writing_since
        return self._fault or ("the disk is too slow" if since and time.monotonic() - since > SLOW_S else "")

    def save(self, stays: Iterable[Stay]) -> None:
        """Takes the changes of every stay that is in memory, and returns at once."""
        everything, self._emptied = self._emptied, False
        batch, saved = _Batch(), self._saved_headers
        self._saved_headers = {}
        for stay in stays:
            header = self._saved_headers[stay.header.id] = dataclasses.replace(stay.header)
            parts = stay.parts(everything)
            if parts or everything or header != saved.get(header.id):
                batch.headers[header.id] = header
                batch.parts |= {(header.id, *key): part for key, part in parts.items()}
        if self._refused:
            return
        with self._changed:
            self._waiting.add(batch)
            if (excess := len(self._waiting.parts) - MAX_WAITING) > 0:
                # The oldest rates go first.
                for key in sorted(self._waiting.parts, key=lambda key: key[1] != "rates")[: excess + MAX_WAITING // 10]:
                    del self._waiting.parts[key]
            self._changed.notify_all()

    def flush(self, timeout_s: float) -> bool:
        """Waits until all that `save` has taken is on the disk. Returns whether it is."""
        with self._changed:
            done = self._changed.wait_for(
                lambda: self._fault or not (self._waiting.headers or self._writing.headers), timeout_s
            )
        return bool(done) and not self._fault

    def headers(self) -> list[Header]:
        """Of all stays, the newest first. This and `read` wait for the disk, and raise one of FAULTS."""
        unwritten = self._unwritten()
        with self._reading() as db:
            return list(
                ({header.id: header for header in tables.headers(db, self._now())} | unwritten.headers).values()
            )[::-1]

    def read(self, stay_id: str) -> Parts:
        unwritten = self._unwritten()
        with self._reading() as db:
            parts = tables.parts(db, stay_id)
        return parts | {(kind, number): part for (of, kind, number), part in unwritten.parts.items() if of == stay_id}

    def close(self) -> None:
        self._closing.set()
        with self._changed:
            self._changed.notify_all()
        self._thread.join(CLOSING_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _now(self) -> float:
        """The Unix time for deleting by, which a clock that is set forward cannot hurry."""
        wall, monotonic = self._opened
        return min(time.time(), wall + time.monotonic() - monotonic)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
            self._fault = ""
        except _NotOursError as error:
            self._fault, self._refused = str(error), True
        except FAULTS as error:
            self._fault = _cause(error)

    def _open(self) -> sqlite3.Connection:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for engine in list(self._engines)[len(self._locks) :]:
            self._locks.append(self._lock(engine))
        _make_private(self._path)  # SQLite gives its journal the same permissions
        self._inode = self._path.stat().st_ino
        db = sqlite3.connect(self._path, check_same_thread=False)
        try:
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise _NotOursError(
                    f"the store has format {version}, from a newer streamfecg; this one reads {VERSION}"
                )
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
                db.execute(f"PRAGMA {pragma}")
            if version < VERSION:
                tables.create(db, self.loaded.secret)
        except BaseException:
            db.close()
            raise
        self._db = db
        return db

    def _lock(self, engine: str) -> sqlite3.Connection:
        """An empty database serves as the lock: it works on every system, and ends with the process."""
        path = self.folder / f"{hashlib.sha256(engine.encode(errors='replace')).hexdigest()[:16]}.lock"
        _make_private(path)
        lock = sqlite3.connect(path, timeout=_LOCK_WAIT_S, check_same_thread=False)
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            lock.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise _NotOursError("another dashboard keeps the same beds in this store") from error
            if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                path.unlink()
                return self._lock(engine)
            raise
        return lock

    def _load(self, db: sqlite3.Connection) -> None:
        loaded, fences = Loaded(), dict[str | int, float]()
        headers = tables.headers(db, self._now())
        newest = {(header.engine, header.bed): header for header in headers}
        for header in headers:
            runs = tables.runs(db, header.id)
            is_open = header.closed is None and newest[header.engine, header.bed] is header
            if is_open and header.engine in self._engines:
                since_s = max((run.end_s for run in runs), default=0.0) - HELD_S
                loaded.stays.append(Stay.restored(header, tables.parts(db, header.id, since_s), fences))
                if self._marker(header).exists():
                    loaded.discharged.add(header.id)
            elif not is_open or header.follows:  # the second is this bed, under another address of its engine
                for run in runs:
                    fence_s = (run.start_s - 1 / SLOTS_A_SECOND if is_open else run.end_s) - run.zero_s
                    fences[run.id] = max(fence_s, fences.get(run.id, -math.inf))
        loaded.secret = tables.secret(db) or loaded.secret
        loaded.fences, self.loaded = fences, loaded

    def _load_without_room(self) -> None:
        """On a full disk SQLite cannot make the index of its journal. As the file's only user it needs none."""
        if len(self._locks) < len(self._engines):
            return
        with contextlib.suppress(*FAULTS), self._connected("rw") as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if db.execute("PRAGMA user_version").fetchone()[0] == VERSION:
                self._load(db)

    def _marker(self, header: Header) -> Path:
        """An empty file, which even a full disk takes: without it a restart would reopen a discharged stay."""
        return self.folder / f"{header.id}.closed"

    def _set_aside(self, error: Exception) -> bool:
        """Makes room for a new file if the error says that this one is damaged. Returns whether it did."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) and not isinstance(
            error, ValueError | TypeError
        ):
            return False
        self._disconnect()
        name = f"damaged-{time.strftime('%Y%m%d-%H%M%S')}.sqlite"
        for suffix in ("", "-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                (self.folder / f"{FILE}{suffix}").rename(self.folder / f"{name}{suffix}")
        self.damage = f"The store was damaged, and has been set aside as {name}. Earlier stays cannot be shown"
        return True

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def _unwritten(self) -> _Batch:
        batch = _Batch()
        with self._changed:
            batch.add(self._writing)
            batch.add(self._waiting)
        return batch

    def _reading(self) -> contextlib.closing[sqlite3.Connection]:
        if self._refused:
            raise OSError(self._fault)
        return self._connected("ro")

    def _connected(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        return contextlib.closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode={mode}", uri=True))

    def _run(self) -> None:
        purged = -math.inf
        while not self._refused:
            last = self._closing.is_set()
            with self._changed:
                self._writing, self._waiting = self._waiting, _Batch()
                self._writing_since = time.monotonic()
            with self._watching():
                try:
                    db = self._connection()
                    if time.monotonic() - purged > PURGE_EVERY_S:  # first, since it may make room
                        purged = time.monotonic()
                        self._purge(db)
                    expires = max(time.time(), self._now()) + self._keep_s
                    tables.write(db, self._writing.headers.values(), self._writing.parts, expires)
                except FAULTS as error:
                    self._emptied |= self._set_aside(error)
                    raise
            self._after_writing()
            if last:
                break
            if self._fault:
                self._closing.wait(RETRY_S)
            else:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting.headers or self._closing.is_set(), PURGE_EVERY_S)
        self._disconnect()
        for lock in self._locks:
            lock.close()

    def _connection(self) -> sqlite3.Connection:
        if self._db and not (self._path.exists() and self._path.stat().st_ino == self._inode):
            self._disconnect()  # someone has removed the file, and what is written to it would be lost
            self._emptied = True
        return self._db or self._open()

    def _after_writing(self) -> None:
        for header in self._writing.headers.values():
            if header.closed is not None and not self._refused:
                with contextlib.suppress(OSError):
                    if self._fault:
                        _make_private(self._marker(header))
                    else:
                        self._marker(header).unlink()
        with self._changed:
            if self._fault and not self._refused:
                self._writing.add(self._waiting)
                self._waiting = self._writing
            self._writing, self._writing_since = _Batch(), None
            self._changed.notify_all()

    def _purge(self, db: sqlite3.Connection) -> None:
        now = self._now()
        tables.erase_expired(db, now)
        for header in tables.headers(db, self._now()):  # a bed that nobody ever discharges
            if header.closed is None and header.engine in self._engines and header.began < now - self._keep_s:
                tables.shorten(db, header.id, self._keep_s)
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # or the journal would still hold what was deleted
        for path in (*self.folder.glob("damaged-*.sqlite*"), *self.folder.glob("*.closed")):
            if path.stat().st_ctime < now - self._keep_s:
                path.unlink()


def _make_private(path: Path) -> None:
    """An existing file is not opened: closing it would drop every lock that this process has on it."""
    with contextlib.suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)


def _cause(error: Exception) -> str:
    if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
        return "the disk is full"
    if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_IOERR:  # as under a quota, or a limit of size
        return "the disk is full or faulty"
    text = getattr(error, "strerror", None) or str(error)
    return text[:1].lower() + text[1:]
