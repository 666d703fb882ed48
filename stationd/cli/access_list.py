import click

from stationd import access_list as lists
from stationd.cli.base import settings_option
from stationd.settings import Settings


@click.command()
@settings_option
def access_list(settings: Settings) -> None:
    """Print Mosquitto's access list for this station. The installer does this by itself."""
    click.echo("# `stationd access-list -c FILE` prints this list for your station.")
    click.echo("# What is not listed is refused, and under MQTT 3.1.1 the sender is not told.\n")
    click.echo(lists.access_list(settings, lists.USUAL_LOGINS), nl=False)
