"""`stationd ocpp`."""

import click

from stationd.cli.base import settings_option, settings_path
from stationd.errors import require_extra
from stationd.settings import Settings


@click.command()
@settings_option
@click.option("--trace", is_flag=True, help="Log every frame, without secrets or whole card numbers.")
def ocpp(settings: Settings, trace: bool) -> None:
    """Drive OCPP 1.6J and 2.0.1 chargers for the daemon."""
    require_extra("ocpp", "ocpp")
    require_extra("ocpp", "websockets")
    import asyncio

    from stationd import logging_setup
    from stationd.ocpp.bridge import run

    logging_setup.configure()
    asyncio.run(run(settings, settings_path(), tracing=trace))
