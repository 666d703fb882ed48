"""The installer gives each process a broker login of its own, which systemd hands over as a credential."""

import os
from pathlib import Path

from msgspec.structs import replace

from stationd.settings import Settings

INSTALLED_SETTINGS = Path("/etc/stationd/station.yaml")
LOGINS = Path("/etc/stationd/logins")  # Each file has a login's name, and holds its password.
OWNER_LOGIN = "stationd-owner"


def is_installed_settings(path: Path) -> bool:
    return path.resolve() == INSTALLED_SETTINGS.resolve() and LOGINS.is_dir()


def with_own_login(settings: Settings, path: Path) -> Settings:
    """Puts this process's broker login into the installed station's settings.

    Settings from any other file are returned unchanged, as are those whose password cannot be read.
    """
    if not is_installed_settings(path):
        return settings
    if name := os.environ.get("STATIOND_LOGIN"):
        password = Path(os.environ.get("CREDENTIALS_DIRECTORY", LOGINS)) / name
    else:
        name, password = OWNER_LOGIN, LOGINS / OWNER_LOGIN
    if not os.access(password, os.R_OK):
        return settings
    return replace(settings, mqtt=replace(settings.mqtt, username=name, password_file=str(password)))
