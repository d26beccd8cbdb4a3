"""Opens the data directory: its lock, its SQLite file and its format version."""

import fcntl
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
FILE_NAME = "rejuv.sqlite"
_STAMP = "stamp"
_COOKIE_AT, _APPLICATION_ID_AT = 40, 68  # in the header of an SQLite file
_log = logging.getLogger(__name__)
_APPLICATION_ID = int.from_bytes(b"rjuv")
_SCHEMA = f"""
BEGIN;
CREATE TABLE journal (seq INTEGER PRIMARY KEY, count INTEGER NOT NULL, events BLOB NOT NULL);
CREATE TABLE checkpoint (seq INTEGER PRIMARY KEY, name TEXT NOT NULL, part BLOB NOT NULL);
CREATE TABLE offsets (
    topic TEXT, partition INTEGER, next INTEGER NOT NULL, PRIMARY KEY (topic, partition)
);
CREATE TABLE outbox (
    seq INTEGER PRIMARY KEY AUTOINCREMENT, samples INTEGER NOT NULL, count INTEGER NOT NULL,
    events BLOB NOT NULL
);
CREATE TABLE notes (key TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE rejected (
    seq INTEGER PRIMARY KEY, time REAL NOT NULL, source TEXT NOT NULL, origin TEXT NOT NULL,
    reason TEXT NOT NULL, message TEXT NOT NULL, record BLOB NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class StoreError(Exception):
    """The data directory cannot be used. The message says why and what to do."""


class StoreDamagedError(StoreError):
    """The stored data is corrupt."""


class Database:
    """One connection, for one thread at a time, in the only process that uses the directory."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        self._lock = lock_directory(directory)
        try:
            with self.errors():
                _set_aside_foreign_log(self.path)
                self._open()
                self._stamp()
        except StoreError:
            self.close()
            raise

    def _open(self) -> None:
        self.connection = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        run = self.connection.execute
        is_new = check_database(self.connection, self.path)
        if is_new:
            run("PRAGMA auto_vacuum = INCREMENTAL")
        run("PRAGMA journal_mode = WAL")
        run("PRAGMA synchronous = FULL")  # an acknowledged write outlives a power cut too
        run(f"PRAGMA journal_size_limit = {8 * 2**20}")
        if is_new:
            self.connection.executescript(_SCHEMA)

    def _stamp(self) -> None:
        """Gives the file a new schema cookie, and notes it for `_set_aside_foreign_log`."""
        with suppress(sqlite3.Error, OSError):  # a full disk must not keep the daemon from starting
            self.connection.executescript("CREATE TABLE IF NOT EXISTS stamp (x); DROP TABLE stamp")
            is_busy, *_ = self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            (cookie,) = self.connection.execute("PRAGMA schema_version").fetchone()
            if not is_busy:
                self.path.with_name(_STAMP).write_bytes(cookie.to_bytes(4))

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of the block is durable when it ends, or none of it is."""
        with self.errors():
            self.connection.execute("BEGIN IMMEDIATE")
            with self.connection:
                yield self.connection

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            damaged = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            raise (StoreDamagedError if damaged else StoreError)(f"{self.path}: {error}") from error

    def select(self, query: str, *arguments: object) -> Iterator[Any]:
        with self.errors():
            yield from self.connection.execute(query, arguments)

    def close(self) -> None:
        if hasattr(self, "connection"):
            self.connection.close()
        os.close(self._lock)


def check_database(connection: sqlite3.Connection, path: Path) -> bool:
    """Returns whether it is empty. Raises StoreError unless it is empty or a sound store."""
    run = connection.execute
    (owner,), (version,) = (
        run(f"PRAGMA {p}").fetchone() for p in ("application_id", "user_version")
    )
    is_new = run("SELECT count(*) FROM sqlite_master").fetchone() == (0,)
    if not is_new and owner != _APPLICATION_ID:
        raise StoreError(f"{path} is not rejuv's; choose another data_dir")
    if not is_new and version != FORMAT_VERSION:
        raise StoreError(
            f"{path} has format {version}, and this rejuv reads format {FORMAT_VERSION}; "
            "upgrade rejuv, or choose another data_dir"
        )
    if (verdict := run("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise StoreDamagedError(f"{path}: {' '.join(verdict.split())}")
    return bool(is_new)


def looks_like_store(path: Path) -> bool:
    """Whether the file's header says that it is rejuv's. It may be damaged all the same."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(_APPLICATION_ID_AT)
        return int.from_bytes(file.read(4)) == _APPLICATION_ID
    return False


def _set_aside_foreign_log(path: Path) -> None:
    """SQLite would apply a killed daemon's write-ahead log to a backup copied over its file.

    A copy has another schema cookie than the one that was noted when the file was last opened.
    """
    stamp, log = path.with_name(_STAMP), Path(f"{path}-wal")
    with suppress(FileNotFoundError):
        noted = stamp.read_bytes()
        with path.open("rb") as file:
            cookie = file.read(_COOKIE_AT + 4)[_COOKIE_AT:]
        if len(noted) == len(cookie) and noted != cookie and log.exists():
            log.replace(path.with_name("replaced.sqlite-wal"))
            _log.warning("the store was replaced, so the old one's write-ahead log is set aside")
    stamp.unlink(missing_ok=True)


def lock_directory(directory: Path) -> int:
    """The kernel drops this lock when the process ends, however it ends."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle = os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise StoreError(f"data_dir {directory} cannot be used: {error.strerror}") from None
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(handle)
        raise StoreError(
            f"data_dir {directory} is in use by another rejuv; stop it, or choose another data_dir"
        ) from None
    return handle
