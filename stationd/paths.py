"""Where a station's state, and the files that come with stationd, are kept."""

import os
from pathlib import Path

from stationd.settings import Settings


def state_directory(settings: Settings) -> Path:
    if settings.storage.directory:
        return Path(settings.storage.directory)
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home) / "stationd" / settings.station.id


def shipped_directory() -> Path:
    """Holds config/ and systemd/: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent
    return package / "shipped" if (package / "shipped").is_dir() else package.parent
