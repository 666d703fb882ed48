"""The kiosk's state file. Visits with work to do are held in memory, and the rest are read when needed."""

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
    """Format 2 only adds fields with defaults. Its number keeps out a release that would drop them."""


def _add_series(connection: sqlite3.Connection) -> None:
    """Format 3 adds the table for series.py, and more fields with defaults to the visits."""
    connection.execute(
        "CREATE TABLE series (one INTEGER PRIMARY KEY, number INTEGER NOT NULL, at_s REAL NOT NULL)"
    )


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
    migrations=(_create, _new_fields, _add_series),
    bookings=lambda connection: set(connection.execute("SELECT id FROM visits")),
)


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        visits = _read_open(connection)
        self.open = {each.id: each for each in visits if each.is_open}
        self.paying = {each.id: each for each in visits if each.is_paying}
        self._unsaved: dict[str, Visit] = {}

    def find(self, field: Literal["id", "token_sha256", "repeat_sha256"], value: str) -> Visit | None:
        row = self._connection.execute(f"SELECT id, visit FROM visits WHERE {field} = ?", (value,)).fetchone()
        if not row:
            return None
        return (
            self.open.get(row[0])
            or self.paying.get(row[0])
            or self._unsaved.get(row[0])
            or unpack(row[1], Visit)
        )

    def add(self, visit: Visit) -> bool:
        """Stores a new visit. If it cannot be written, nothing is kept and the result is False."""
        if is_written := self._write(visit):
            self._cache(visit)
        return is_written

    def save(self, visit: Visit) -> None:
        """Stores a changed visit. If it cannot be written now, `tidy` tries again."""
        self._cache(visit)
        if self._write(visit):
            self._unsaved.pop(visit.id, None)
        else:
            self._unsaved[visit.id] = visit

    @property
    def has_written_all(self) -> bool:
        """Whether every saved visit has reached the disk."""
        return not self._unsaved

    def has_written(self, visit: Visit) -> bool:
        return visit.id not in self._unsaved

    def _cache(self, visit: Visit) -> None:
        for held, belongs in ((self.open, visit.is_open), (self.paying, visit.is_paying)):
            if belongs:
                held[visit.id] = visit
            else:
                held.pop(visit.id, None)

    def series(self) -> tuple[int, float] | None:
        """The number up to which all bills have been heard, and the Unix time of that bill."""
        row: tuple[int, float] | None = self._connection.execute("SELECT number, at_s FROM series").fetchone()
        return row

    def first_paid_number(self) -> int | None:
        paid = "json_valid(CAST(visit AS TEXT)) AND json_extract(CAST(visit AS TEXT), '$.payment') NOTNULL"
        query = f"SELECT min(json_extract(CAST(visit AS TEXT), '$.receipt.number')) FROM visits WHERE {paid}"
        first: int | None = self._connection.execute(query).fetchone()[0]
        return first

    def save_series(self, number: int, at_s: float) -> None:
        if self.has_written_all:
            self._run("REPLACE INTO series VALUES (1, ?, ?)", number, at_s)

    def tidy(self, now_s: float) -> None:
        """Tries failed writes again, and deletes the visits that have been kept for long enough."""
        for visit in list(self._unsaved.values()):
            self.save(visit)
        self._run("DELETE FROM visits WHERE forget_s < ?", now_s)

    def _write(self, visit: Visit) -> bool:
        keep_s = KEEP_REFUSED_S if visit.state == "refused" else KEEP_CLOSED_S
        # A visit that began while the clock stood in 1970 must still be there when its bill is corrected.
        from_s = max(visit.asked_s, visit.receipt.closed_at.timestamp() if visit.receipt else 0)
        forget_s = None if visit.is_open or visit.is_paying else from_s + keep_s
        keys = visit.id, visit.token_sha256, visit.repeat_sha256
        return self._run("REPLACE INTO visits VALUES (?, ?, ?, ?, ?)", *keys, forget_s, encode(visit))

    def _run(self, statement: str, *values: object) -> bool:
        """Runs a statement, and tells whether it succeeded. A full disk must not stop the kiosk."""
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
