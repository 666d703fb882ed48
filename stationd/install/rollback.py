"""Gives an earlier release state files that it can open.

    python -m stationd.install.rollback SETTINGS             before the upgrade: prints the files' formats
    python -m stationd.install.rollback SETTINGS FORMAT...   with the services stopped: goes back to those

It changes nothing, and fails, if going back would lose a booking.
"""

import sqlite3
import sys
from contextlib import ExitStack
from pathlib import Path

from stationd import config
from stationd.backup.copies import DATABASES, state_paths
from stationd.errors import StationError


def go_back(paths: dict[str, Path], formats: list[int]) -> None:
    with ExitStack() as locks:
        backups = []
        for file, wanted in zip(DATABASES.values(), formats, strict=True):
            if file.format_in(directory := paths[file.name].parent) > wanted:
                locks.enter_context(file.lock(directory))
                backups.append((file, directory, file.way_back(directory, wanted)))
        for file, directory, backup in backups:
            file.go_back(directory, backup)


def main(settings: str, *formats: str) -> None:
    try:
        paths = state_paths(config.load(Path(settings)))
        if formats:
            go_back(paths, [int(each) for each in formats])
        else:
            print(*(file.format_in(paths[name].parent) for name, file in DATABASES.items()))
    except (StationError, sqlite3.Error, OSError) as error:
        sys.exit(f"rollback: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
