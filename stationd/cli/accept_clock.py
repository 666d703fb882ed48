from typing import Any

import click

from stationd.cli.operator import operator_options, send


@click.command()
@operator_options
def accept_clock(**options: Any) -> None:
    """Date the books by the clock again, though it shows an earlier month."""
    send({"command": "accept_clock"}, **options)
