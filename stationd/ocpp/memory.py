"""What the bridge knows about a connector and must not forget, and the file that keeps it.

These types are the stored format, and check no values. A change here needs a step in database.py.
"""

import logging
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
from msgspec import Struct

from stationd.errors import StationError
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.storage.files import unpack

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


def _read_all(connection: sqlite3.Connection) -> dict[str, bytes]:
    rows: dict[str, bytes] = dict(connection.execute("SELECT name, memory FROM connectors"))
    for data in rows.values():
        unpack(data, Memory)
    return rows


class Store:
    """One row a connector."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / BRIDGE_DATABASE.name
        try:
            with ExitStack() as stack:
                stack.enter_context(BRIDGE_DATABASE.lock(directory))
                self._db = stack.enter_context(closing(BRIDGE_DATABASE.open_to_write(directory, _read_all)))
                self._saved = _read_all(self._db)
                self.close = stack.pop_all().close
        except (OSError, sqlite3.Error) as error:
            raise StationError(f"cannot open {self.path}: {error}") from None

    def load(self, name: str) -> Memory:
        return unpack(self._saved.get(name, b"{}"), Memory)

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
