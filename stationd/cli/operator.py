"""What the operator's commands share: they send a command under a login, and wait for its result."""

import asyncio
import getpass
import os
from collections.abc import Callable
from typing import Any, TypeVar

import click
from msgspec.structs import replace

from stationd.asking import ask_daemon
from stationd.cli.base import json_option, print_json, settings_option
from stationd.errors import SettingsError, StationError
from stationd.settings import Settings

F = TypeVar("F", bound=Callable[..., None])


def _user() -> str | None:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return None


def operator_options(command: F) -> F:
    for option in (
        json_option,
        click.option(
            "--by", metavar="NAME", default=_user, help="Who does this; otherwise your user's name."
        ),
        click.option("--password-file", metavar="FILE", help="The password of that login."),
        click.option("--username", help="A login at the broker, in place of the one in the settings."),
        settings_option,
    ):
        command = option(command)
    return command


def with_login(settings: Settings, username: str | None, password_file: str | None) -> Settings:
    """Returns the settings with the broker login of --username and --password-file, if given."""
    if not (username or password_file):
        return settings
    if not (username := username or settings.mqtt.username):
        raise SettingsError("--password-file needs --username")
    if not password_file and settings.mqtt.password_file:
        raise SettingsError("--username needs --password-file")
    return replace(settings, mqtt=replace(settings.mqtt, username=username, password_file=password_file))


def send(
    fields: dict[str, Any],
    settings: Settings,
    username: str | None,
    password_file: str | None,
    as_json: bool,
    by: str | None = None,
) -> None:
    """Sends a command to the daemon and prints the result. A refusal is raised as an error."""
    result = asyncio.run(ask_daemon(with_login(settings, username, password_file), fields | {"by": by}))
    if as_json:
        print_json(result)
    if result.result == "refused":
        raise StationError(f"refused: {result.message}")
    if not as_json:
        click.echo(f"{result.result.capitalize()}: {result.message}.")
