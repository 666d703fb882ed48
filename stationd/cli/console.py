import click

from stationd.cli.base import settings_option, settings_path
from stationd.errors import require_extra
from stationd.settings import Settings


@click.command()
@settings_option
def console(settings: Settings) -> None:
    """Serve the owner's console, and post the news of problems."""
    for module in ("aiohttp", "argon2", "jinja2", "segno"):
        require_extra("console", module)
    import asyncio

    from stationd import logging_setup
    from stationd.console.server import run

    logging_setup.configure()
    asyncio.run(run(settings, settings_path()))
