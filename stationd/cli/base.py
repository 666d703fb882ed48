"""What both command lines share: lazy commands, common options, and errors without tracebacks."""

import importlib
import math
import sys
from pathlib import Path

import click

from stationd import config
from stationd.errors import StationError
from stationd.messages import encode
from stationd.own_login import with_own_login
from stationd.settings import Settings


def _load(context: click.Context, _: click.Parameter, path: Path) -> Settings:
    """Turns the path given with -c into settings, and keeps the path for `settings_path`."""
    context.meta["settings_path"] = path
    return with_own_login(config.load(path), path)


settings_option = click.option(
    "-c", "--config", "settings", required=True, metavar="FILE", type=Path, callback=_load,
    help="The station's settings (YAML).",
)  # fmt: skip
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document and nothing else."
)


def settings_path() -> Path:
    """The file that the running command was given with -c."""
    path: Path = click.get_current_context().meta["settings_path"]
    return path


def printable(text: str) -> str:
    """Escapes text from outside if it has control characters, which a terminal would obey."""
    return text if text.isprintable() else repr(text)


def print_json(document: object) -> None:
    click.echo(encode(document))


class Commands(click.Group):
    """Imports a command's module only when it is used, so that the daemon stays small."""

    def __init__(self, package: str, names: list[str], summary: str) -> None:
        super().__init__(help=summary, context_settings={"help_option_names": ["-h", "--help"]})
        self.package, self.names = package, names
        click.version_option(package_name="stationd")(self)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return self.names

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.names:
            return None
        name = cmd_name.replace("-", "_")
        command: click.Command = getattr(importlib.import_module(f"{self.package}.{name}"), name)
        return command

    def run(self) -> None:
        try:
            self.main()
        except (StationError, OSError) as error:
            click.echo(f"{Path(sys.argv[0]).name}: {error}", err=True)
            sys.exit(error.exit_code if isinstance(error, StationError) else 1)


def finite(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    """Refuses nan and inf, as the callback of a click option."""
    if value is not None and not math.isfinite(value):
        raise click.BadParameter("must be a finite number")
    return value
