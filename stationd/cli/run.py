import click

from stationd import logging_setup
from stationd.cli.base import settings_option
from stationd.settings import Settings


@click.command()
@settings_option
@click.pass_context
def run(context: click.Context, settings: Settings) -> None:
    """Run the daemon. SIGHUP reloads the settings; SIGTERM stops it."""
    from stationd import main

    logging_setup.configure()
    main.run(settings, context.meta["settings_path"])
