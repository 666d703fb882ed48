"""Gives each process its own user and directory.

| directory                 | owner            | its group, which may also read it          |
| /var/lib/stationd         | stationd         | stationd-books: the console                |
| /var/lib/stationd-ocpp    | stationd-ocpp    |                                            |
| /var/lib/stationd-kiosk   | stationd-kiosk   | stationd-kiosk: the console writes links   |
| /var/lib/stationd-console | stationd-console |                                            |

All users are in the group `stationd` too, which may read the settings.
"""

import grp
import pwd
import shutil
import stat
import subprocess
from pathlib import Path

from stationd.backup.copies import KEEPERS
from stationd.own_login import INSTALLED_SETTINGS, LOGINS
from stationd.paths import PROCESSES, Process, beside, named_files
from stationd.private_files import sync
from stationd.settings import Settings

BOOKS_GROUP = "stationd-books"
CHARGER_PASSWORDS = INSTALLED_SETTINGS.with_name("chargers")
_FURTHER_GROUPS = {
    "stationd": [BOOKS_GROUP],
    "stationd-ocpp": ["stationd"],
    "stationd-kiosk": ["stationd"],
    "stationd-prices": ["stationd"],
    "stationd-console": ["stationd", BOOKS_GROUP, "stationd-kiosk"],
}
_READERS_BY_SECTION = {"ocpp": "stationd-ocpp", "payment": "stationd-kiosk", "listing": "stationd-kiosk"}


def make_users() -> None:
    for name in {BOOKS_GROUP, *_FURTHER_GROUPS} - {each.gr_name for each in grp.getgrall()}:
        subprocess.run(["groupadd", "--system", name], check=True)
    for name, groups in _FURTHER_GROUPS.items():
        if name not in {each.pw_name for each in pwd.getpwall()}:
            options = [
                "--system",
                "--gid",
                name,
                "--home-dir",
                "/nonexistent",
                "--shell",
                "/usr/sbin/nologin",
            ]
            subprocess.run(["useradd", *options, name], check=True)
        subprocess.run(["usermod", "--append", "--groups", ",".join(groups), name], check=True)


def _files_in(directory: Path) -> list[Path]:
    return [each for each in directory.iterdir() if each.is_file() and not each.is_symlink()]


def _give(directory: Path, user: str, group: str, mode: int) -> None:
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in (directory, *_files_in(directory)):
        shutil.chown(path, user, group)
        path.chmod(mode if path is directory else 0o640 if mode & stat.S_ISGID else 0o600)


def _files_of(process: Process, directory: Path) -> list[Path]:
    """With their side files and their older copies."""
    names = tuple(name for name, keeper in KEEPERS.items() if keeper == process)
    return [each for each in _files_in(directory) if each.name.startswith(names)]


def _copy_all(files: list[Path], directory: Path) -> None:
    for file in files:
        sync(Path(shutil.copy(file, directory)))
    sync(directory)


def _move_out(books: Path, process: Process) -> None:
    """The directory appears whole or not at all, and the processes go by whether it exists."""
    if not (own := beside(books, process)).exists():
        shutil.rmtree(draft := own.with_name(f"{own.name}.new"), ignore_errors=True)
        draft.mkdir(mode=0o700)
        _copy_all(files := _files_of(process, books), draft)
        draft.rename(own)
        sync(own.parent)
        for file in files:
            file.unlink()


def separate(books: Path) -> None:
    """The processes must be stopped."""
    _give(books, "stationd", BOOKS_GROUP, 0o2750)
    for process in PROCESSES:
        _move_out(books, process)
        user = f"stationd-{process}"
        _give(beside(books, process), user, user, 0o2770 if process == "kiosk" else 0o700)


def join(books: Path) -> None:
    """Undoes `separate`, for a release whose processes share one directory."""
    for process in PROCESSES:
        if (own := beside(books, process)).exists():
            _copy_all(_files_of(process, own), books)
            shutil.rmtree(own)
    _give(books, "stationd", "stationd", 0o700)


def share_settings(settings: Settings) -> None:
    """The console may change the settings, and each secret that they name is for its own process alone."""
    LOGINS.mkdir(mode=0o700, exist_ok=True)
    shutil.chown(INSTALLED_SETTINGS, "stationd-console", "stationd")
    INSTALLED_SETTINGS.chmod(stat.S_IMODE(INSTALLED_SETTINGS.stat().st_mode) | 0o640)
    _give(CHARGER_PASSWORDS, "stationd-console", "stationd-ocpp", 0o2750)
    for key, named in named_files(settings).items():
        # The console can name any file, so root opens up only those that lie right beside the settings.
        if (
            (path := named.resolve()).parent == INSTALLED_SETTINGS.parent
            and path.is_file()
            and not _is_roots(path)
        ):
            shutil.chown(path, group=_READERS_BY_SECTION.get(key.partition(".")[0], "stationd"))
            path.chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IRGRP)


def _is_roots(path: Path) -> bool:
    return path.name in ("mqtt-password", "prices.env", INSTALLED_SETTINGS.name)


def unshare_settings(settings: Settings) -> None:
    """Undoes `share_settings`, for a release whose processes share one user."""
    for path in named_files(settings).values():
        if path.is_file() and path.group() in _READERS_BY_SECTION.values():
            shutil.chown(path, group="stationd")
