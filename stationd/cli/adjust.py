from typing import Any

import click

from stationd.cli.base import finite
from stationd.cli.operator import operator_options, send


@click.command()
@click.argument("visit_id", metavar="ID")
@click.option(
    "--energy-kwh", required=True, type=click.FloatRange(0), callback=finite,
    help="All that the visit should be billed for.",
)  # fmt: skip
@click.option("--reason", required=True, help="Why; it goes into the books.")
@operator_options
def adjust(visit_id: str, energy_kwh: float, reason: str, **options: Any) -> None:
    """Correct a closed visit's bill, by booking the difference. Its receipt stays as it is."""
    if not reason.strip():
        raise click.BadParameter("must not be empty", param_hint="--reason")
    send({"command": "adjust", "id": visit_id, "energy_kwh": energy_kwh, "reason": reason}, **options)
