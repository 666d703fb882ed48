"""What the bridge knows about a connector and must not forget, and the file that keeps it."""

import logging
import sqlite3
import time
from pathlib import Path

import msgspec
from msgspec import Struct

from stationd.errors import StationError

FILE_NAME = "ocpp.sqlite3"
FORMAT = 1

log = logging.getLogger(__name__)


class Call(Struct, frozen=True):
    """One leg of a visit, as its assignment gave it."""

    id: str
    leg: int
    energy_wh: float | None

    @property
    def key(self) -> tuple[str, int]:
        return self.id, self.leg


class Transaction(Struct):
    id: int
    tag: str
    start_wh: int
    call: Call | None  # None: refused
    begun_s: float
    energy_wh: int = 0
    running: bool = True
    announced: bool = False  # it has been reported as `charging`
    metered: bool = False  # its StopTransaction has come
    billed: bool = False  # its visit's receipt has been seen


class WalkUp(Struct):
    id: str
    admitted: bool = False


class Memory(Struct):
    status: str | None = None  # a charger that reconnects need not repeat it
    charger_status: str | None = None  # that of connector 0, which speaks for the whole charger
    assigned: tuple[str, int] | None = None
    calls: list[Call] = []  # those that may still start
    resume: bool = False  # the last call was withdrawn only because the port was out of reach
    transactions: list[Transaction] = []
    unplugged: bool = False  # Available was reported after the last sign of charging
    newcomer: bool = False  # a car was plugged in, and no visit accounts for it yet
    walk_up: WalkUp | None = None


class Store:
    """One row a connector. Holding the file also keeps a second bridge from starting."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                self._open()
            except (sqlite3.DatabaseError, msgspec.DecodeError) as error:
                if isinstance(error, sqlite3.OperationalError):
                    raise
                self._set_aside(error)
                self._open()
        except (OSError, sqlite3.Error) as error:
            busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            cause = "another `stationd ocpp` is using it" if busy else error
            raise StationError(f"cannot open {self.path}: {cause}") from None

    def _open(self) -> None:
        if not self.path.exists():
            self.path.touch(mode=0o600)
        self._db = sqlite3.connect(self.path, timeout=1, isolation_level=None)
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            self.close()
            raise StationError(f"{self.path} was written by a newer stationd (format {version}); upgrade")
        self._db.executescript(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA user_version = {FORMAT};
            CREATE TABLE IF NOT EXISTS connectors (name TEXT PRIMARY KEY, memory BLOB NOT NULL)"""
        )
        self._saved: dict[str, bytes] = dict(self._db.execute("SELECT name, memory FROM connectors"))
        for name in self._saved:
            self.load(name)

    def _set_aside(self, error: Exception) -> None:
        aside = f"{self.path}.corrupt-{time.time_ns()}"
        for suffix in ("", "-wal"):
            if (path := Path(f"{self.path}{suffix}")).exists():
                path.rename(aside + suffix)
        self.close()
        log.error(
            "%s is corrupt (%s) and now lies at %s; running charges are unknown", self.path, error, aside
        )

    def load(self, name: str) -> Memory:
        return msgspec.json.decode(self._saved.get(name, b"{}"), type=Memory)

    def save(self, name: str, memory: Memory) -> bool:
        """True once it is on the disk."""
        data = msgspec.json.encode(memory)
        if data != self._saved.get(name):
            try:
                self._db.execute("REPLACE INTO connectors VALUES (?, ?)", (name, data))
            except sqlite3.Error as error:
                log.error("cannot write %s: %s", self.path, error)
                return False
            self._saved[name] = data
        return True

    def close(self) -> None:
        self._db.close()
