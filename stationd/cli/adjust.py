from typing import Any

import click

from stationd.cli.base import finite
from stationd.cli.operator import operator_options, send
from stationd.messages import MAX_REASON


@click.command()
@click.argument("visit_id", metavar="ID")
@click.option("--energy-kwh", type=float, callback=finite, help="All that the visit should be billed for.")
@click.option("--idle-fee", type=float, callback=finite, help="Instead, all of its idle fee; 0 waives it.")
@click.option("--reason", required=True, help="Why; it goes into the books.")
@operator_options
def adjust(
    visit_id: str, energy_kwh: float | None, idle_fee: float | None, reason: str, **options: Any
) -> None:
    """Correct a closed visit's bill, by booking the difference. Its receipt stays as it is."""
    if (energy_kwh is None) == (idle_fee is None):
        raise click.UsageError("give either --energy-kwh or --idle-fee")
    if (energy_kwh or 0) < 0:
        raise click.BadParameter("give all of the energy, not the difference", param_hint="--energy-kwh")
    if (idle_fee or 0) < 0:
        raise click.BadParameter("give all of the fee, not the difference", param_hint="--idle-fee")
    if not 1 <= len(reason := reason.strip()) <= MAX_REASON:
        raise click.BadParameter(f"must have 1 to {MAX_REASON} characters", param_hint="--reason")
    amounts = {"energy_kwh": energy_kwh, "idle_fee": idle_fee}
    send({"command": "adjust", "id": visit_id, "reason": reason, **amounts}, **options)
