from typing import Any

import click

from stationd.cli.operator import operator_options, send


@click.command()
@click.argument("visit_id", metavar="ID")
@operator_options
def close(visit_id: str, **options: Any) -> None:
    """End a visit now, and bill it at its last reading."""
    send({"command": "close", "id": visit_id}, **options)
