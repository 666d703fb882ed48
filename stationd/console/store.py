"""The console's state file: who did what, and the few facts that must outlast a restart."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from stationd.errors import StationError
from stationd.storage.files import StateFile, unpack
from stationd.storage.ledger import Action

T = TypeVar("T")
log = logging.getLogger("stationd.console")


def _create(connection: sqlite3.Connection) -> None:
    connection.execute(
        "CREATE TABLE actions (seq INTEGER PRIMARY KEY, at_s REAL NOT NULL, who TEXT, action TEXT NOT NULL)"
    )
    connection.execute("CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL)")


CONSOLE_DATABASE = StateFile(
    name="console.sqlite3",
    command="`stationd console`",
    lock_name="console.lock",
    application_id=int.from_bytes(b"stnc"),
    migrations=(_create,),
    bookings=lambda connection: set(connection.execute("SELECT seq FROM actions")),
)


class Store:
    """A write that fails is only logged, since the owner needs the console most when the disk is full."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run = connection.execute

    def _write(self, statement: str, *values: object) -> None:
        try:
            self._run(statement, values)
        except sqlite3.OperationalError as error:
            log.warning("cannot write %s: %s", CONSOLE_DATABASE.name, error)

    def put_action(self, action: Action) -> None:
        log.info("%r: %r", action.who, action.action)
        self._write("INSERT INTO actions VALUES (NULL, ?, ?, ?)", *action)

    def newest_actions(self, count: int) -> list[Action]:
        query = "SELECT at_s, who, action FROM actions ORDER BY seq DESC LIMIT ?"
        return [Action(*row) for row in self._run(query, (count,))]

    def fact(self, name: str, kind: type[T]) -> T | None:
        row = self._run("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return unpack(row[0], kind) if row else None

    def put_fact(self, name: str, value: object) -> None:
        self._write("REPLACE INTO facts VALUES (?, ?)", name, msgspec.json.encode(value))


@contextmanager
def open_store(directory: Path) -> Iterator[Store]:
    with ExitStack() as stack:
        try:
            stack.enter_context(CONSOLE_DATABASE.lock(directory))
            connection = stack.enter_context(closing(CONSOLE_DATABASE.open_to_write(directory)))
        except (OSError, sqlite3.Error) as error:
            raise StationError(f"cannot open {directory / CONSOLE_DATABASE.name}: {error}") from None
        yield Store(connection)
