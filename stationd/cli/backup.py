import os
import sqlite3
from contextlib import closing
from pathlib import Path

import click

from stationd.cli.base import settings_option
from stationd.errors import SettingsError, StationError
from stationd.paths import state_directory
from stationd.settings import Settings


@click.command()
@settings_option
@click.argument("target", type=Path)
def backup(settings: Settings, target: Path) -> None:
    """Copy the state and the ledger to the new file TARGET. Works while the daemon runs."""
    from stationd.storage.reading import read_store

    with read_store(state_directory(settings)) as store:
        try:
            os.close(os.open(target, os.O_CREAT | os.O_EXCL, 0o600))
        except OSError as error:
            raise SettingsError(f"cannot make {target}: {error.strerror}") from None
        try:
            with closing(sqlite3.connect(target)) as copy:
                store.connection.backup(copy)
        except sqlite3.Error as error:
            target.unlink()
            raise StationError(f"no backup was made at {target}: {error}") from None
