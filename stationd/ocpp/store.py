"""The file that keeps the bridge's memory: a row for each connector, charger and walk-up."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TypeVar

import msgspec

from stationd.errors import StationError
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.memory import ChargerMemory, Memory, WalkUp
from stationd.storage.files import unpack

Record = TypeVar("Record", Memory, ChargerMemory, WalkUp)
_TABLES: dict[type[object], str] = {Memory: "connectors", ChargerMemory: "chargers", WalkUp: "walk_ups"}


def _read_all(connection: sqlite3.Connection) -> dict[tuple[str, str], bytes]:
    rows = {}
    for kind, table in _TABLES.items():
        for name, data in connection.execute(f"SELECT name, memory FROM {table}"):
            unpack(data, kind)
            rows[table, name] = data
    return rows


class Store:
    """Collects changes and writes them together. After a failed write, they go with the next one."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection, self._saved = connection, _read_all(connection)
        self._unsaved: dict[tuple[str, str], bytes | None] = {}
        self.close = connection.close

    @classmethod
    def open(cls, directory: Path) -> "Store":
        try:
            with ExitStack() as stack:
                stack.enter_context(BRIDGE_DATABASE.lock(directory))
                store = cls(stack.enter_context(closing(BRIDGE_DATABASE.open_to_write(directory, _read_all))))
                store.close = stack.pop_all().close
        except (OSError, sqlite3.Error) as error:
            raise StationError(f"cannot open {directory / BRIDGE_DATABASE.name}: {error}") from None
        return store

    def load(self, kind: type[Record], name: str) -> Record:
        return unpack(self._saved.get((_TABLES[kind], name), b"{}"), kind)

    def names(self, kind: type[Record]) -> list[str]:
        return [name for table, name in self._saved if table == _TABLES[kind]]

    def put(self, name: str, record: Record) -> None:
        key, data = (_TABLES[type(record)], name), msgspec.json.encode(record)
        if data == self._saved.get(key):
            self._unsaved.pop(key, None)
        else:
            self._unsaved[key] = data

    def drop(self, kind: type[Record], name: str) -> None:
        self._unsaved[_TABLES[kind], name] = None

    def commit(self) -> bool:
        """Writes the pending changes, and returns whether everything is now on the disk."""
        if not self._unsaved:
            return True
        try:
            self.connection.execute("BEGIN")
            for (table, name), data in self._unsaved.items():
                if data is None:
                    self.connection.execute(f"DELETE FROM {table} WHERE name = ?", (name,))
                else:
                    self.connection.execute(f"REPLACE INTO {table} VALUES (?, ?)", (name, data))
            self.connection.execute("COMMIT")
        except sqlite3.Error as error:
            self.connection.rollback()
            warn_seldom("/store", "cannot write %s: %s; still trying", BRIDGE_DATABASE.name, error)
            return False
        for key, data in self._unsaved.items():
            if data is None:
                self._saved.pop(key, None)
            else:
                self._saved[key] = data
        self._unsaved.clear()
        return True
