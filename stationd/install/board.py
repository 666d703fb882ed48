"""Arranges a board for the settings that it has: at an installation, an upgrade or a restore."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from pathlib import Path

from stationd import config
from stationd.errors import StationError
from stationd.install import broker, layout
from stationd.install.places import UNITS
from stationd.own_login import INSTALLED_SETTINGS, LOGINS
from stationd.paths import PROCESSES, beside, state_directory
from stationd.settings import Settings

SERVICES = ("stationd", *(f"stationd-{each}" for each in PROCESSES))
DROP_IN = "installer.conf"


def _drop_in(unit: str, books: Path, *, has_own_login: bool) -> str:
    login = "stationd-daemon" if unit == "stationd" else unit
    lines = ["# The installer writes this file anew each time.", "[Service]"]
    if has_own_login:
        lines += [f"Environment=STATIOND_LOGIN={login}", f"LoadCredential={login}:{LOGINS / login}"]
    else:  # The second line lets the unit start without the file.
        lines += [
            "LoadCredential=mqtt-password:/etc/stationd/mqtt-password",
            "SetCredential=mqtt-password:\\n",
        ]
    writes = {
        "stationd": [books],
        "stationd-ocpp": [beside(books, "ocpp")],
        "stationd-kiosk": [beside(books, "kiosk")],
        "stationd-console": [beside(books, "console"), beside(books, "kiosk")],
    }
    return "\n".join([*lines, *(f'ReadWritePaths="{each}"' for each in writes.get(unit, [])), ""])


def arrange() -> None:
    """The processes must be stopped."""
    settings = config.load(INSTALLED_SETTINGS)
    books, is_ours = state_directory(settings), broker.is_ours(settings)
    layout.make_users()
    layout.separate(books)
    layout.share_settings(settings)
    if is_ours:
        broker.lock(settings)
    else:
        for stale in LOGINS.iterdir():
            stale.unlink()
    for unit in (*SERVICES, "stationd-prices"):
        (folder := UNITS / f"{unit}.service.d").mkdir(exist_ok=True)
        (folder / DROP_IN).write_text(_drop_in(unit, books, has_own_login=is_ours))


def arrange_as_before() -> None:
    """For going back to a release whose processes share one user and one directory.

    The processes must be stopped. systemd/install itself puts the broker's old settings back.
    """
    settings = config.load(INSTALLED_SETTINGS)
    layout.join(state_directory(settings))
    layout.unshare_settings(settings)
    for drop_in in UNITS.glob(f"stationd*.service.d/{DROP_IN}"):
        drop_in.unlink()


def _systemctl(*arguments: str) -> None:
    if (done := subprocess.run(["systemctl", *arguments], capture_output=True, text=True)).returncode:
        raise StationError(f"`systemctl {' '.join(arguments)}` has failed: {done.stderr.strip()}")


@contextmanager
def stopped_and_arranged(settings: Settings) -> Iterator[None]:
    """Stops the services for a restore of these settings. Afterwards all is theirs, and they run."""
    _systemctl("stop", *SERVICES)
    try:
        layout.separate(state_directory(settings))
        yield
    finally:
        arrange()
        _systemctl("daemon-reload")
        _systemctl("try-restart", "mosquitto")
        is_enabled = (
            subprocess.run(["systemctl", "-q", "is-enabled", each]).returncode == 0 for each in SERVICES
        )
        _systemctl("start", *compress(SERVICES, is_enabled))
