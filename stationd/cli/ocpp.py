"""`stationd ocpp`."""

import click

from stationd.cli.base import settings_option
from stationd.errors import require_extra
from stationd.settings import Settings


@click.command()
@settings_option
def ocpp(settings: Settings) -> None:
    """Drive OCPP 1.6J chargers for the daemon."""
    require_extra("ocpp", "ocpp")
    require_extra("ocpp", "websockets")
    import asyncio

    from stationd import logging_setup
    from stationd.ocpp.bridge import run

    logging_setup.configure()
    asyncio.run(run(settings))
