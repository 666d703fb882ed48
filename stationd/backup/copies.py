"""Copies a state file while its process runs, and checks that the copy would restore."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stationd.console.login import FILE_NAME as LOGIN_FILE
from stationd.console.store import CONSOLE_DATABASE
from stationd.errors import StationError
from stationd.kiosk.accounts import FILE_NAME as ACCOUNTS_FILE
from stationd.kiosk.store import KIOSK_DATABASE
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.paths import Process, directory_of, state_directory
from stationd.settings import Settings
from stationd.storage.database import DATABASE
from stationd.storage.files import Corrupt, StateFile, Unreadable
from stationd.storage.ledger import Ledger
from stationd.storage.state_table import read_state

DATABASES = {each.name: each for each in (DATABASE, BRIDGE_DATABASE, KIOSK_DATABASE, CONSOLE_DATABASE)}
# The process in whose directory each state file lies. The books are the daemon's.
KEEPERS: dict[str, Process | None] = {
    DATABASE.name: None,
    BRIDGE_DATABASE.name: "ocpp",
    KIOSK_DATABASE.name: "kiosk",
    ACCOUNTS_FILE: "kiosk",
    CONSOLE_DATABASE.name: "console",
    LOGIN_FILE: "console",
}


def state_paths(settings: Settings) -> dict[str, Path]:
    """Where each state file belongs, whether or not it exists."""
    return {
        name: (directory_of(settings, keeper) if keeper else state_directory(settings)) / name
        for name, keeper in KEEPERS.items()
    }


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, Corrupt, Unreadable, UnicodeDecodeError) as error:
        raise StationError(f"{path} is damaged, or cannot be copied: {error}") from None


def check(file: StateFile, path: Path, *, shown_as: Path) -> int:
    """Reads the whole file as a start would convert it, and changes nothing. Gives its count of receipts."""
    with _naming_damage(shown_as), closing(sqlite3.connect(path, isolation_level=None)) as connection:
        if not (stored := file.stored_format(connection)):
            raise Corrupt("it is empty")
        if (flaw := connection.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise Corrupt(str(flaw).splitlines()[-1])
        file.migrate(connection, stored)  # The transaction is never committed.
        file.check_tables(connection)
        file.bookings(connection)
        if file is not DATABASE:
            return 0
        read_state(connection)
        ledger = Ledger(connection)
        list(map(bool, ledger.adjustments()))
        return sum(1 for _ in ledger.receipts())


def copy_checked(file: StateFile, directory: Path, target: Path) -> int:
    """The target must be a new, empty file. Gives its count of receipts."""
    with (
        _naming_damage(directory / file.name),
        closing(file.open_to_read(directory)) as source,
        closing(sqlite3.connect(target)) as copy,
    ):
        source.backup(copy)
    return check(file, target, shown_as=directory / file.name)
