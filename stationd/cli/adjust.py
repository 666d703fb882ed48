from typing import Any

import click

from stationd.cli.base import finite
from stationd.cli.operator import operator_options, send
from stationd.messages import MAX_REASON


@click.command()
@click.argument("visit_id", metavar="ID")
@click.option(
    "--energy-kwh", required=True, type=float, callback=finite,
    help="All that the visit should be billed for.",
)  # fmt: skip
@click.option("--reason", required=True, help="Why; it goes into the books.")
@operator_options
def adjust(visit_id: str, energy_kwh: float, reason: str, **options: Any) -> None:
    """Correct a closed visit's bill, by booking the difference. Its receipt stays as it is."""
    if energy_kwh < 0:
        raise click.BadParameter("give all of the energy, not the difference", param_hint="--energy-kwh")
    if not 1 <= len(reason := reason.strip()) <= MAX_REASON:
        raise click.BadParameter(f"must have 1 to {MAX_REASON} characters", param_hint="--reason")
    send({"command": "adjust", "id": visit_id, "energy_kwh": energy_kwh, "reason": reason}, **options)
