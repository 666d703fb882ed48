from typing import Any

import click

from stationd.cli.operator import operator_options, send


@click.command()
@click.argument("number", metavar="K", type=click.IntRange(1))
@click.option("--out-of-service", is_flag=True, help="Call no car to it. A charge there goes on.")
@click.option("--in-service", is_flag=True, help="Use it again.")
@operator_options
def port(number: int, out_of_service: bool, in_service: bool, **options: Any) -> None:
    """Take a port out of service, or put it back. This lasts across restarts."""
    if out_of_service == in_service:
        raise click.UsageError("give either --out-of-service or --in-service")
    send({"command": "port", "port": number, "in_service": in_service}, **options)
