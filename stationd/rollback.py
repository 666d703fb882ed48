"""For systemd/install: gives an earlier release state files that it can open.

    python -m stationd.rollback SETTINGS             before the upgrade: prints the files' formats
    python -m stationd.rollback SETTINGS FORMAT...   with the services stopped: goes back to those formats

It changes nothing, and fails, if going back would lose a booking.
"""

import sqlite3
import sys
from contextlib import ExitStack
from pathlib import Path

from stationd import config
from stationd.errors import StationError
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.paths import state_directory
from stationd.storage.database import DATABASE

FILES = (DATABASE, BRIDGE_DATABASE)


def go_back(directory: Path, formats: list[int]) -> None:
    with ExitStack() as locks:
        backups = []
        for file, wanted in zip(FILES, formats, strict=True):
            if file.format_in(directory) > wanted:
                locks.enter_context(file.lock(directory))
                backups.append((file, file.way_back(directory, wanted)))
        for file, backup in backups:
            file.go_back(directory, backup)


def main(settings: str, *formats: str) -> None:
    try:
        directory = state_directory(config.load(Path(settings)))
        if formats:
            go_back(directory, [int(each) for each in formats])
        else:
            print(*(file.format_in(directory) for file in FILES))
    except (StationError, sqlite3.Error, OSError) as error:
        sys.exit(f"rollback: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
