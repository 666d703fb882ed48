"""The state file: its format, and opening it safely. docs/storage.md describes it."""

import fcntl
import os
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO

from stationd.errors import StationError

FILE_NAME = "stationd.db"
FORMAT = 1
APPLICATION_ID = int.from_bytes(b"stnd")
# A larger file is too slow to check at each start; damage there shows when it is read.
CHECK_UP_TO_BYTES = 64 << 20

_SCHEMA = f"""
BEGIN;
CREATE TABLE host (only INTEGER PRIMARY KEY CHECK (only = 1), presence TEXT NOT NULL);
CREATE TABLE journal (seq INTEGER PRIMARY KEY, entries BLOB NOT NULL);
CREATE TABLE snapshots (seq INTEGER PRIMARY KEY, steady_s REAL NOT NULL, state BLOB NOT NULL);
CREATE TABLE ledger (seq INTEGER PRIMARY KEY, closed_s REAL NOT NULL, receipt TEXT NOT NULL);
CREATE INDEX ledger_by_time ON ledger (closed_s);
CREATE TABLE ids (id TEXT PRIMARY KEY, decision TEXT NOT NULL, billed_kwh REAL, forget_s REAL) WITHOUT ROWID;
CREATE INDEX ids_by_age ON ids (forget_s) WHERE forget_s IS NOT NULL;
CREATE TABLE outbox (seq INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL);
CREATE TABLE tariffs (seq INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Damaged(StationError):
    pass


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_garbled = "Could not decode to UTF-8" in str(error)  # the sqlite3 module gives this no code
    return isinstance(error, Damaged) or is_garbled or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def in_memory(factory: type[sqlite3.Connection] = sqlite3.Connection) -> sqlite3.Connection:
    connection = sqlite3.connect(":memory:", isolation_level=None, factory=factory)
    connection.executescript(_SCHEMA)
    return connection


def _pragma(connection: sqlite3.Connection, name: str) -> object:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _refuse_newer(path: Path, version: object) -> None:
    if isinstance(version, int) and version > FORMAT:
        raise StationError(
            f"{path} has format {version}, newer than the {FORMAT} that this stationd knows. "
            "It was left untouched; upgrade stationd."
        )


def _refuse_newer_header(path: Path) -> None:
    """Reads the file's own bytes, since even a read-only connection can leave files beside it."""
    with path.open("rb") as file:
        header = file.read(72)
    if header.startswith(b"SQLite format 3\0") and int.from_bytes(header[68:]) == APPLICATION_ID:
        _refuse_newer(path, int.from_bytes(header[60:64]))


def open_to_read(directory: Path) -> sqlite3.Connection:
    path = directory / FILE_NAME
    try:
        _refuse_newer_header(path)
    except FileNotFoundError:
        raise StationError(f"no state in {directory}: has the daemon run, and with this directory?") from None
    except PermissionError:
        raise StationError(f"may not read {path}: run this as the daemon's user") from None
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)
    try:
        _refuse_newer(path, _pragma(connection, "user_version"))
    except BaseException:
        connection.close()
        raise
    return connection


def lock(directory: Path) -> IO[bytes]:
    """Holds the directory until the file is closed or the process dies."""
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (directory / FILE_NAME).exists():
        _refuse_newer_header(directory / FILE_NAME)
    file = os.fdopen(os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o600), "rb")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise StationError(f"another stationd is running on the state directory {directory}") from None
    return file


def _create(path: Path) -> None:
    """Whole or not at all, so that an empty file is always a sign of damage."""
    draft = path.with_suffix(".new")
    with open(draft, "wb", opener=partial(os.open, mode=0o600)) as file, closing(in_memory()) as empty:
        file.write(empty.serialize())  # SQLite's side files will copy this file's mode
        file.flush()
        os.fsync(file.fileno())
    draft.rename(path)


def _check(reader: sqlite3.Connection, size_bytes: int) -> None:
    tables = "SELECT CAST(sql AS BLOB) FROM sqlite_master"
    with closing(in_memory()) as empty:
        if not set(empty.execute(tables)) <= set(reader.execute(tables)):
            raise Damaged("its tables are not those of a stationd database")
    if size_bytes <= CHECK_UP_TO_BYTES and (found := _pragma(reader, "quick_check(1)")) != "ok":
        raise Damaged(str(found).splitlines()[-1])


def open_to_write(directory: Path) -> sqlite3.Connection:
    path = directory / FILE_NAME
    if not path.exists():
        _create(path)
    if not (size_bytes := path.stat().st_size):
        raise Damaged("it is empty")
    # Judged through a read-only connection, which never folds the write-ahead log into a file that we refuse.
    try:
        with closing(open_to_read(directory)) as reader:
            _check(reader, size_bytes)
    except UnicodeDecodeError:
        raise Damaged("its tables are unreadable") from None
    connection = sqlite3.connect(path, isolation_level=None, timeout=1)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute(f"PRAGMA journal_size_limit = {8 << 20}")
    return connection


def set_aside(directory: Path) -> Path:
    target = directory / f"{FILE_NAME}.corrupt-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"
    for suffix in ("-wal", "-shm", ""):
        if (source := directory / (FILE_NAME + suffix)).exists():
            source.rename(f"{target}{suffix}")
    return target


def files_set_aside(directory: Path) -> list[str]:
    return sorted(path.name for path in directory.glob(f"{FILE_NAME}.corrupt-*[0-9]"))
