"""`stationd-sim calibrate`: settings from a charging log."""

from dataclasses import asdict
from pathlib import Path

import click

from sim_harness.sessions import LogOptions, read_log
from sim_harness.sessions.options import log_options
from stationd.cli.base import finite, json_option, print_json


@click.command()
@click.argument("path", metavar="LOG", type=Path)
@click.option(
    "--price", type=click.FloatRange(1e-4, 1e5), metavar="X", callback=finite,
    help="What drivers paid a kWh while the log was kept. Default: from its amounts, if it has any.",
)  # fmt: skip
@click.option(
    "--cost", type=click.FloatRange(0, 1e5), metavar="X", callback=finite,
    help="What a kWh costs you on average, with grid fees and without VAT. Default: a guess.",
)  # fmt: skip
@click.option(
    "--vat", type=click.FloatRange(0, 100), metavar="PERCENT", callback=finite,
    help="The VAT that the drivers' price includes. Default: none.",
)  # fmt: skip
@log_options
@json_option
def calibrate(
    path: Path,
    price: float | None,
    cost: float | None,
    vat: float | None,
    log_options: LogOptions,
    as_json: bool,
) -> None:
    """Print a settings file fitted to a charging log.

    LOG is CSV, .xlsx or JSON, and may be packed with gzip or zip.
    """
    from sim_harness.sessions.calibrate import Terms, all_notes, fit, settings_text

    named_roles = {
        role.strip() for role, _, name in (flag.partition("=") for flag in log_options.column) if name
    }
    if price and "paid" in named_roles:
        raise click.UsageError("--price and --column paid both say what drivers paid; give only one.")
    log = read_log(path, log_options)
    found = fit(log, price)
    text, notes = settings_text(path.name, log, found, Terms(cost, vat)), all_notes(log, found)
    if cost is None:
        notes.append("What a kWh costs you is only guessed, and profits depend on it. Give it with --cost.")
    elif not found.price_per_kwh:
        notes.append("What drivers paid is only guessed, and may not suit that cost. Give it with --price.")
    elif cost * (1 + (vat or 0) / 100) >= found.price_per_kwh:
        notes.append(f"Warning: at a cost of {cost:g} a kWh, every sale loses money. Is --cost in cents?")
    if vat and vat < 1:
        notes.append(f"Warning: --vat is a percentage, so this is {vat:g}%, and not {100 * vat:g}%.")
    elif vat is None:
        notes.append("The price is taken to include no VAT. If it does, give the percentage with --vat.")
    if unused := sorted(named_roles & {"ready_by", "asked"}):
        notes.append(
            f"--column {' and '.join(unused)}: read, but only `replay --stays stated` makes use of that."
        )
    click.echo("\n".join(notes), err=True)
    if as_json:
        figures = {name: value for name, value in asdict(found).items() if name != "sources"}
        totals = {"sessions": log.sessions, "energy_kwh": log.energy_kwh, "timezone": log.timezone}
        print_json(totals | figures | {"notes": notes, "settings": text})
    else:
        click.echo(text.encode(), nl=False)  # settings are UTF-8 whatever the terminal is
