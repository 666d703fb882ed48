import importlib

import click

from stationd.cli.base import json_option, print_json
from stationd.errors import require_extra

USUAL = ("latency", "footprint", "solver", "replay", "scaling")
SLOW = ("year", "wear", "learning", "drivers", "ocpp", "kiosk", "power", "circuits", "deadlines")


@click.command()
@click.option(
    "--only", multiple=True, type=click.Choice(USUAL + SLOW),
    help=f"Run these benchmarks. By default: {', '.join(USUAL)}.",
)  # fmt: skip
@json_option
def bench(only: tuple[str, ...], as_json: bool) -> None:
    """Measure speed and memory beside their baselines. Needs Linux and Mosquitto, and a quiet machine."""
    if "ocpp" in only:
        require_extra("ocpp", "websockets")
    if "kiosk" in only:
        require_extra("kiosk", "aiohttp")
    found = {}
    for name in only or USUAL:
        module = importlib.import_module(f"sim_harness.bench.{name}")
        click.echo(f"{name}: {str(module.__doc__).splitlines()[0]}", err=as_json)
        found[name] = module.measure()
        for key, value in {} if as_json else found[name].items():
            click.echo(f"  {key:<44}{value:>12,.{0 if abs(value) >= 1000 else 3}f}")
    if as_json:
        print_json(found)
