import click

from stationd import logging_setup
from stationd.cli.base import settings_option, settings_path
from stationd.settings import Settings


@click.command()
@settings_option
def run(settings: Settings) -> None:
    """Run the daemon. SIGHUP reloads the settings; SIGTERM stops it."""
    from stationd import main

    logging_setup.configure()
    main.run(settings, settings_path())
