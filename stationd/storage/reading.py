"""Read-only access to a station's state, also while its daemon runs."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from stationd.errors import StationError
from stationd.storage.database import DATABASE
from stationd.storage.files import Corrupt, Unreadable
from stationd.storage.ledger import Ledger

if TYPE_CHECKING:
    from stationd.storage.store import Store


@contextmanager
def read_ledger(directory: Path, *, converted: bool = False) -> Iterator[Ledger]:
    """Gives the books as of one moment. With `converted`, an older format is converted in a copy."""
    try:
        with ExitStack() as stack:
            connection = stack.enter_context(closing(DATABASE.open_to_read(directory)))
            connection.execute("BEGIN")
            if (stored := DATABASE.stored_format(connection)) < DATABASE.format and converted:
                copy = stack.enter_context(closing(sqlite3.connect("", isolation_level=None)))
                connection.backup(copy)
                DATABASE.migrate(connection := copy, stored)
            yield Ledger(connection)
    except (sqlite3.Error, Corrupt, Unreadable) as error:
        raise StationError(f"cannot read {directory / DATABASE.name}: {error}") from None


@contextmanager
def read_store(directory: Path, *, converted: bool = False) -> Iterator["Store"]:
    """Like `read_ledger`, but with the journal and the state too, for which it loads the controller."""
    from stationd.storage.store import Store

    with read_ledger(directory, converted=converted) as ledger:
        yield Store(ledger.connection)
