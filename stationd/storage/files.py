"""Opens any of the state files safely. docs/reference/storage.md describes the rules.

A file is judged through a connection that cannot change a byte. Only if this release can use all of it is it
backed up, converted and opened for writing.
"""

import fcntl
import filecmp
import logging
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from sqlite3 import Connection
from typing import IO, TypeVar

import msgspec

from stationd.errors import StationError
from stationd.private_files import private_mode, sync

# A larger file is too slow to check at each start; damage there shows when it is read.
CHECK_UP_TO_BYTES = 64 << 20

T = TypeVar("T")
Step = Callable[[Connection], object]

log = logging.getLogger("stationd")


class Corrupt(StationError):
    """The bytes are not those that were written. No other error causes a file to be set aside."""


class Unreadable(StationError):
    """The file is sound, but this release cannot use it."""


def is_corruption(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # SQLite gives no error code for text that is not UTF-8.
    is_garbled = isinstance(error, sqlite3.Error) and "Could not decode to UTF-8" in str(error)
    return isinstance(error, Corrupt) or is_garbled or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def pack(data: bytes) -> bytes:
    return zlib.compress(data, 1) if len(data) > 2000 else data


def unpack(data: bytes | str, kind: type[T]) -> T:
    """Reads a record: JSON, which `pack` may have compressed.

    Raises Corrupt for damaged bytes, and Unreadable for sound JSON of another shape.
    """
    if not isinstance(data, bytes | str):  # SQLite lets a damaged cell hold a number, or nothing.
        raise Corrupt(f"a record is garbled (it is {data!r})")
    try:
        # zlib data begins with this byte, and JSON never does.
        if isinstance(data, bytes) and data[:1] == b"x":
            data = zlib.decompress(data)
        try:
            return msgspec.json.decode(data, type=kind)
        except msgspec.ValidationError as error:
            msgspec.json.decode(data, type=msgspec.Raw)  # This raises if the record is not even JSON.
            raise Unreadable(f"a record is not as this release expects it ({error})") from None
    except (zlib.error, msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Corrupt(f"a record is garbled ({error})") from None


def _pragma(connection: Connection, name: str) -> object:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _stamp() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"


def move(source: Path, target: Path) -> None:
    """Renames a database with its side files, the main file first.

    If this is cut short, no main file is left at the source without its latest commits.
    """
    for suffix in ("", "-wal", "-shm"):
        if (part := Path(f"{source}{suffix}")).exists():
            part.rename(f"{target}{suffix}")


def _has_log(path: Path) -> bool:
    return (wal := Path(f"{path}-wal")).exists() and wal.stat().st_size > 0


def _connect_untouched(path: Path) -> Connection:
    """Opens a file without changing a byte, which a plain read-only connection would do to side files.

    SQLite takes no lock on such a connection, so the caller should hold the state file's lock.
    """
    options = "mode=ro&vfs=unix-none" if _has_log(path) else "immutable=1"
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True, isolation_level=None)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # This keeps the log's index in memory.
    return connection


def _connect_to_write(path: Path) -> Connection:
    connection = sqlite3.connect(path, isolation_level=None, timeout=1)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute(f"PRAGMA journal_size_limit = {8 << 20}")
    return connection


@contextmanager
def _drafted(path: Path) -> Iterator[Connection]:
    """Gives a connection to a draft, which becomes `path` only if the block succeeds."""
    draft = path.with_name(f"{path.name}.new")

    def discard() -> None:
        for suffix in ("", "-wal", "-shm", "-journal"):
            Path(f"{draft}{suffix}").unlink(missing_ok=True)

    discard()
    try:
        draft.touch(0o600)
        draft.chmod(private_mode(path.parent))  # SQLite's side files copy this mode.
        with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            yield connection
            connection.execute("PRAGMA journal_mode = WAL")
        sync(draft)
        if not (path.exists() and filecmp.cmp(path, draft, shallow=False)):
            move(path, path.with_name(f"{path.name}.{_stamp()}"))  # An earlier backup is never overwritten.
        draft.rename(path)
        sync(path.parent)
    finally:
        discard()


@dataclass(frozen=True)
class StateFile:
    """One kind of state file, such as the daemon's or the kiosk's, and how to open it."""

    name: str
    command: str  # Messages name this command as the file's writer.
    lock_name: str
    application_id: int
    # The first step makes format 1 of an empty file, the second makes format 2, and so on.
    migrations: Sequence[Step]
    # This reads, from a file of any format, a set that grows with each thing that must not be lost.
    bookings: Callable[[Connection], set[object]]

    @property
    def format(self) -> int:
        return len(self.migrations)

    def lock(self, directory: Path) -> IO[bytes]:
        """Keeps a second writer out, until the file is closed or the process dies."""
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        file = os.fdopen(os.open(directory / self.lock_name, os.O_RDWR | os.O_CREAT, 0o600), "rb")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise StationError(
                f"another {self.command} is running on the state directory {directory}; stop it first"
            ) from None
        return file

    def stored_format(self, connection: Connection) -> int:
        stored = _pragma(connection, "user_version")
        if (
            _pragma(connection, "application_id") != self.application_id
            or not isinstance(stored, int)
            or stored < 0
        ):
            raise Unreadable(f"it is a database, but not one that {self.command} wrote")
        if stored > self.format:
            raise Unreadable(f"it has format {stored}, from a newer stationd than this; upgrade")
        return stored

    def migrate(self, connection: Connection, stored: int) -> None:
        """Converts from the format `stored` to the present one, in a transaction that the caller ends."""
        connection.execute("BEGIN IMMEDIATE")
        for step in self.migrations[stored:]:
            step(connection)
        connection.execute(f"PRAGMA application_id = {self.application_id}")
        connection.execute(f"PRAGMA user_version = {self.format}")

    def in_memory(self, factory: type[Connection] = Connection) -> Connection:
        connection = sqlite3.connect(":memory:", isolation_level=None, factory=factory)
        self.migrate(connection, 0)
        connection.commit()
        return connection

    def open_to_read(self, directory: Path) -> Connection:
        """Opens the file in whichever format it has, also while it is being written."""
        path = directory / self.name
        try:
            path.open("rb").close()
        except FileNotFoundError:
            raise StationError(
                f"no state in {directory}: has the daemon run, and with this directory?"
            ) from None
        except PermissionError:
            raise StationError(f"may not read {path}: run this as the daemon's user") from None
        if not Path(f"{path}-wal").exists():  # A file that we refuse must get no side files.
            with closing(_connect_untouched(path)) as found:
                self.stored_format(found)
            if not os.access(directory, os.W_OK):  # SQLite could not make its side files here.
                return _connect_untouched(path)
        return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)

    def open_to_write(self, directory: Path, read_all: Step = lambda _: None) -> Connection:
        """Opens the file, after making, converting or setting it aside as needed. Hold the lock.

        `read_all` reads what a start needs, and raises if it cannot.
        """
        path = directory / self.name
        try:
            stored = self._inspect(path, read_all)
        except (sqlite3.Error, Corrupt, Unreadable) as error:
            if not is_corruption(error):
                raise StationError(f"cannot use {path}: {error}. It was left as it is") from None
            log.error("%s", self.set_aside(directory, error))
            stored = self._inspect(path, read_all)
        connection = _connect_to_write(path)
        if stored < self.format:
            try:
                self.migrate(connection, stored)
                connection.commit()
            except BaseException:
                connection.close()
                self._backup_path(directory, stored).unlink()  # Each new try would leave one more.
                raise
            backup = self._backup_path(directory, stored)
            log.info("converted %s to format %d; as it was, it is kept as %s", path, self.format, backup)
        return connection

    def _backup_path(self, directory: Path, stored: int) -> Path:
        return directory / f"{self.name}.format-{stored}"

    def _inspect(self, path: Path, read_all: Step) -> int:
        """Checks the file and gives its format.

        An older file is backed up, and converted on trial in the copy.
        """
        if not path.exists():
            if _has_log(path):
                raise Corrupt("only its write-ahead log is left")
            with _drafted(path) as new:
                self.migrate(new, 0)
                new.commit()
        if not (size_bytes := path.stat().st_size):
            raise Corrupt("it is empty")
        try:
            with closing(_connect_untouched(path)) as found:
                stored = self.stored_format(found)
                if size_bytes <= CHECK_UP_TO_BYTES and (flaw := _pragma(found, "quick_check(1)")) != "ok":
                    raise Corrupt(str(flaw).splitlines()[-1])
                if stored == self.format:
                    self.check_tables(found)
                    read_all(found)
                    return stored
                self._back_up(found, self._backup_path(path.parent, stored), stored, read_all)
        except UnicodeDecodeError:
            raise Corrupt("its list of tables is garbled") from None
        return stored

    def _back_up(self, found: Connection, path: Path, stored: int, read_all: Step) -> None:
        try:
            with _drafted(path) as copy:
                found.backup(copy)
                self.migrate(copy, stored)
                self.check_tables(copy)
                read_all(copy)
                copy.rollback()
        except sqlite3.Error as error:
            # Even damage does not set the file aside here. It may lie in old history, with which the release
            # that wrote the file still runs.
            raise Unreadable(f"its conversion to format {self.format} fails ({error})") from None

    def check_tables(self, found: Connection) -> None:
        """Raises Unreadable if a table or a column is missing. Extra ones do no harm."""
        columns = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"
        with closing(self.in_memory()) as empty:
            for table, column in sorted(set(empty.execute(columns)) - set(found.execute(columns))):
                raise Unreadable(f"it lacks the column {column} of the table {table}")

    def set_aside(self, directory: Path, error: Exception) -> str:
        """Renames a damaged file so that a new one can start, and gives the words to tell the operator."""
        move(directory / self.name, kept := directory / f"{self.name}.corrupt-{_stamp()}")
        return f"{self.name} IS DAMAGED ({error}). It is kept as {kept}; a new one starts empty."

    def files_set_aside(self, directory: Path) -> list[str]:
        kept = directory.glob(f"{self.name}.corrupt-*")
        return sorted({path.name.removesuffix("-wal").removesuffix("-shm") for path in kept})

    def format_in(self, directory: Path) -> int:
        """The file's format, or 0 with no file.

        An unusable file counts as current, since nothing converts it.
        """
        if not (path := directory / self.name).exists():
            return 0
        try:
            with closing(_connect_untouched(path)) as found:  # A bridge of format 1 locks out plain readers.
                return self.stored_format(found)
        except (Unreadable, sqlite3.DatabaseError):
            return self.format

    def way_back(self, directory: Path, wanted: int) -> Path | None:
        """Gives the backup in the wanted format, or None for format 0. Hold the lock.

        Raises if going back to that backup would lose a booking.
        """
        path, backup = directory / self.name, self._backup_path(directory, wanted) if wanted else None
        if backup and not backup.exists():
            raise StationError(f"{path} has been converted, and {backup} is gone")
        before = _connect_untouched(backup) if backup else self.in_memory()
        with closing(before), closing(_connect_untouched(path)) as now:
            if not self.bookings(now) <= self.bookings(before):
                raise StationError(
                    f"{path} holds bookings from after the upgrade, which going back would lose"
                )
        return backup

    def go_back(self, directory: Path, backup: Path | None) -> None:
        """Puts the backup in the file's place, or removes the file if there is none. The old file is kept."""
        path = directory / self.name
        _connect_to_write(path).close()  # This folds the log in, so that one rename does it all.
        if _has_log(path):
            raise StationError(f"another program has {path} open")
        os.link(path, directory / f"{self.name}.undone-{_stamp()}")
        if backup:
            backup.rename(path)
        else:
            path.unlink()
        sync(directory)
