import click

from stationd.cli.base import settings_option
from stationd.console.login import Login
from stationd.paths import directory_of
from stationd.settings import Settings


@click.command()
@settings_option
def password(settings: Settings) -> None:
    """Reset the console's password. This logs everyone out, and prints a new one-time code."""
    code = Login(directory_of(settings, "console")).reset().code
    click.echo(f"Open the console, and set a new password with the one-time code  {code}")
