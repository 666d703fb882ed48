from typing import IO

import click

from stationd.cli.base import settings_option
from stationd.errors import SettingsError, require_extra
from stationd.settings import Settings


@click.command()
@settings_option
@click.option(
    "-o", "--output", type=click.File("wb"), default="-", metavar="FILE", help="Instead of printing it."
)
def signs(settings: Settings, output: IO[bytes]) -> None:
    """Write the QR codes for the queue and for each port, as a page to print."""
    require_extra("kiosk", "segno")
    from stationd.kiosk.signs import signs_page
    from stationd.kiosk.words import read_words

    if not settings.kiosk.public_url:
        raise SettingsError(
            "kiosk.public_url is missing; set it to the address at which phones reach the kiosk"
        )
    output.write(signs_page(settings, read_words(settings.kiosk.words_file)).encode())
