import click
import msgspec

from stationd.cli.base import settings_option, settings_path
from stationd.errors import require_extra
from stationd.kiosk.words import read_words
from stationd.settings import Settings


def _print_words(context: click.Context, _: click.Parameter, is_wanted: bool) -> None:
    if is_wanted:
        click.echo(msgspec.json.format(msgspec.json.encode(read_words(None))))
        context.exit()


@click.command()
@settings_option
@click.option(
    "--words", is_flag=True, is_eager=True, expose_value=False, callback=_print_words,
    help="Print all that drivers read, to translate for kiosk.words_file.",
)  # fmt: skip
def kiosk(settings: Settings) -> None:
    """Serve the page on which drivers join the queue from their phones."""
    require_extra("kiosk", "aiohttp")
    import asyncio

    from stationd import logging_setup
    from stationd.kiosk.server import run

    logging_setup.configure()
    asyncio.run(run(settings, settings_path()))
