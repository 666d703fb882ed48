from pathlib import Path

import click

from stationd.cli.base import json_option
from stationd.errors import SettingsError, require_extra


@click.command()
@click.option(
    "--out", default="paper-figures", show_default=True, type=Path, help="The folder for the figures."
)
@click.option("--prices", metavar="FILE", help="Finland's prices of 2017, in place of Table II's.")
@click.option("--load", type=Path, metavar="FILE", help="Finland's load of 2017, in place of Table II's.")
@click.option("--quick", is_flag=True, help="Short runs, with rough results.")
@click.option("--seed", default=0, type=click.IntRange(0), metavar="N", help="Of the Poisson traffic.")
@json_option
def paper(out: Path, prices: str | None, load: Path | None, quick: bool, seed: int, as_json: bool) -> None:
    """Run the JoAP paper's experiments, and set its numbers beside ours."""
    if out.exists() and not out.is_dir():
        raise SettingsError(f"--out {out} must be a folder")
    require_extra("sim", "matplotlib")
    from sim_harness.paper.command import reproduce
    from sim_harness.paper.setup import FULL, QUICK, make_setup

    reproduce(make_setup(QUICK if quick else FULL, seed, prices, load), out, as_json)
