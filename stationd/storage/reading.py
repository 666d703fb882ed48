"""Read-only access to a station's state, also while its daemon runs."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stationd.errors import StationError
from stationd.storage import database
from stationd.storage.store import Store


@contextmanager
def read_store(directory: Path) -> Iterator[Store]:
    """Everything read through it is from one moment."""
    try:
        with closing(database.open_to_read(directory)) as connection:
            store = Store(connection)
            store.begin()
            yield store
    except (sqlite3.Error, database.Damaged) as error:
        raise StationError(f"cannot read {directory / database.FILE_NAME}: {error}") from None
