"""The kiosk's state file. Open visits are also held in memory, and the rest are read when asked for."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from stationd.kiosk.visits import Visit
from stationd.messages import encode
from stationd.storage.files import StateFile, unpack

KEEP_CLOSED_S, KEEP_REFUSED_S = 400 * 86_400, 86_400

log = logging.getLogger("stationd.kiosk")


def _create(connection: sqlite3.Connection) -> None:
    connection.execute(
        "CREATE TABLE visits (id TEXT PRIMARY KEY, token_sha256 TEXT NOT NULL UNIQUE, "
        "repeat_sha256 TEXT UNIQUE, forget_s REAL, visit BLOB NOT NULL)"
    )
    connection.execute("CREATE INDEX visits_by_age ON visits (forget_s)")


def _new_fields(_: sqlite3.Connection) -> None:
    """Formats 2 and 3: all have defaults. The number keeps out an earlier release, which would drop them."""


def _read_open(connection: sqlite3.Connection) -> list[Visit]:
    return [
        unpack(data, Visit)
        for (data,) in connection.execute("SELECT visit FROM visits WHERE forget_s ISNULL")
    ]


KIOSK_DATABASE = StateFile(
    name="kiosk.sqlite3",
    command="`stationd kiosk`",
    lock_name="kiosk.lock",
    application_id=int.from_bytes(b"stnk"),
    migrations=(_create, _new_fields, _new_fields),
    bookings=lambda connection: set(connection.execute("SELECT id FROM visits")),
)


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.open = {each.id: each for each in _read_open(connection)}
        self._unsaved: dict[str, Visit] = {}

    def find(self, field: Literal["id", "token_sha256", "repeat_sha256"], value: str) -> Visit | None:
        row = self._connection.execute(f"SELECT id, visit FROM visits WHERE {field} = ?", (value,)).fetchone()
        return (self.open.get(row[0]) or self._unsaved.get(row[0]) or unpack(row[1], Visit)) if row else None

    def add(self, visit: Visit) -> bool:
        """False, and nothing is kept, if it cannot be written."""
        if is_written := self._write(visit):
            self.open[visit.id] = visit
        return is_written

    def save(self, visit: Visit) -> None:
        """What cannot be written now is tried again by `tidy`."""
        if not visit.is_open:
            self.open.pop(visit.id, None)
        if self._write(visit):
            self._unsaved.pop(visit.id, None)
        else:
            self._unsaved[visit.id] = visit

    def tidy(self, now_s: float) -> None:
        for visit in list(self._unsaved.values()):
            self.save(visit)
        self._run("DELETE FROM visits WHERE forget_s < ?", now_s)

    def _write(self, visit: Visit) -> bool:
        keep_s = KEEP_REFUSED_S if visit.state == "refused" else KEEP_CLOSED_S
        forget_s = None if visit.is_open else visit.asked_s + keep_s
        keys = visit.id, visit.token_sha256, visit.repeat_sha256
        return self._run("REPLACE INTO visits VALUES (?, ?, ?, ?, ?)", *keys, forget_s, encode(visit))

    def _run(self, statement: str, *values: object) -> bool:
        try:
            self._connection.execute(statement, values)
        except sqlite3.OperationalError as error:
            if not self._unsaved:
                log.warning("cannot write %s: %s; nobody can join meanwhile", KIOSK_DATABASE.name, error)
            return False
        return True


@contextmanager
def open_store(directory: Path) -> Iterator[Store]:
    with (
        KIOSK_DATABASE.lock(directory),
        closing(KIOSK_DATABASE.open_to_write(directory, _read_open)) as connection,
    ):
        yield Store(connection)
