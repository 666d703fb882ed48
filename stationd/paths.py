"""Where a station's state, and the files that come with stationd, are kept."""

import os
import re
import stat
from pathlib import Path
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import asdict

from stationd.settings import Settings

Process = Literal["ocpp", "kiosk", "console"]
PROCESSES: tuple[Process, ...] = get_args(Process)


def state_directory(settings: Settings) -> Path:
    """Returns the directory of the books, which are the daemon's database.

    The settings come first, then systemd's STATE_DIRECTORY without a suffix such as `-kiosk`, and then the
    user's home.
    """
    if settings.storage.directory:
        return Path(settings.storage.directory)
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(re.sub(f"(?<=/stationd)-({'|'.join(PROCESSES)})$", "", from_systemd.split(":")[0]))
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home) / "stationd" / settings.station.id


def beside(books: Path, process: Process) -> Path:
    """Returns an installed process's directory, such as /var/lib/stationd-kiosk for /var/lib/stationd."""
    return Path(f"{books}-{process}")


def directory_of(settings: Settings, process: Process) -> Path:
    """A process has a directory of its own if the installer has made one. Otherwise it shares the books'."""
    books = state_directory(settings)
    return own if is_installed(books) and (own := beside(books, process)).is_dir() else books


def is_installed(books: Path) -> bool:
    """Tells whether the installer made this directory, by the setgid bit that lets the console read it."""
    return books.is_dir() and bool(books.stat().st_mode & stat.S_ISGID)


def shipped_directory() -> Path:
    """Returns the folder with config/ and systemd/: in the package if installed, else beside it."""
    package = Path(__file__).parent
    return package / "shipped" if (package / "shipped").is_dir() else package.parent


def named_files(section: Struct, prefix: str = "") -> dict[str, Path]:
    """Returns the passwords, keys and other files that the settings name, by their dotted keys."""
    found: dict[str, Path] = {}
    for name, value in asdict(section).items():
        parts = (
            {f"{name}.{key}": each for key, each in value.items()}
            if isinstance(value, dict)
            else {name: value}
        )
        for key, part in parts.items():
            if isinstance(part, Struct):
                found |= named_files(part, f"{prefix}{key}.")
        if name.endswith("_file") and value:
            found[prefix + name] = Path(value)
    return found
