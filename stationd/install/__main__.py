"""The steps that `systemd/install` runs from the release that it has just built."""

import socket
import sqlite3
import subprocess
import sys

import click

from stationd import config
from stationd.console.login import Login
from stationd.errors import StationError
from stationd.install import board, broker
from stationd.install.places import PRICE_SOURCE
from stationd.own_login import INSTALLED_SETTINGS
from stationd.paths import directory_of
from stationd.settings.kiosk import Kiosk
from stationd.setup import saving
from stationd.setup.editing import Key, edited
from stationd.setup.first_run import FIRST_SETTINGS


@click.group()
def steps() -> None:
    pass


@steps.command()
def first_settings() -> None:
    """Chargers and the owner's phone reach a new board over the site's network."""
    changes: dict[Key, object] = {
        ("ocpp", "host"): "0.0.0.0",
        ("console", "host"): "0.0.0.0",
        ("storage", "directory"): "/var/lib/stationd",
    }
    INSTALLED_SETTINGS.parent.mkdir(exist_ok=True)
    (draft := INSTALLED_SETTINGS.with_suffix(".new")).write_text(edited(FIRST_SETTINGS, changes))
    draft.chmod(0o640)
    draft.rename(INSTALLED_SETTINGS)


@steps.command()
@click.argument("name")
def phones(name: str) -> None:
    text = saving.changed_text(INSTALLED_SETTINGS, {("kiosk", "public_url"): f"https://{name}"})
    saving.save(INSTALLED_SETTINGS, text, INSTALLED_SETTINGS.parent)
    print(config.load(INSTALLED_SETTINGS).kiosk.port)


@steps.command()
@click.option("--lock-broker", is_flag=True)
def arrange(lock_broker: bool) -> None:
    if lock_broker:
        broker.write_first_settings()
    board.arrange()


@steps.command()
def arrange_as_before() -> None:
    board.arrange_as_before()


@steps.command()
def unused_units() -> None:
    """An upgrade may start these, since the owner cannot have switched them off for a reason."""
    settings = config.load(INSTALLED_SETTINGS)
    is_set_up = {
        "stationd-ocpp": settings.ocpp.chargers,
        "stationd-kiosk": settings.kiosk != Kiosk(),
        "stationd-prices.timer": PRICE_SOURCE.exists(),
    }
    print(*(unit for unit, each in is_set_up.items() if not each))


def _own_address() -> str:
    addresses = subprocess.run(["hostname", "-I"], capture_output=True, text=True).stdout.split()
    return next((each for each in addresses if ":" not in each), f"{socket.gethostname()}.local")


@steps.command()
def welcome() -> None:
    settings = config.load(INSTALLED_SETTINGS)
    host, port = settings.console.host, settings.console.port
    print(f"\nThe console is at  http://{_own_address() if host in ('0.0.0.0', '::') else host}:{port}/")
    if code := Login(directory_of(settings, "console")).code():
        print(f"Its one-time code is  {code}")
    if host == "127.0.0.1":
        print("Only this board can open it. To use it from your phone, add  console: {host: 0.0.0.0}")
        print(f"to {INSTALLED_SETTINGS}, and run  sudo systemctl restart stationd-console")
    if not broker.is_ours(settings):
        print("The broker was left as it is, and all processes use the login in the settings. The console")
        print("needs that login to have the rights of `operator` in `stationd access-list`.")
        print("If it is this board's and is open to anyone, run the installer again with --lock-broker.")


if __name__ == "__main__":
    try:
        steps()
    except (StationError, sqlite3.Error, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"install: {error}")
