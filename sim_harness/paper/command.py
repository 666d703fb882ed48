"""`stationd-sim paper`: runs every experiment, and prints the paper's numbers beside ours."""

import math
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from sim_harness.paper import analysis, comparison, grid, sweeps
from sim_harness.paper.findings import Experiment, draw
from sim_harness.paper.setup import Setup
from sim_harness.replay.table import number, print_table
from stationd.cli.base import print_json


def experiments(setup: Setup) -> Iterator[Experiment]:
    yield analysis.admission_formula(setup)
    yield analysis.wait_formula(setup)
    grid_peak = grid.grid_peak(setup)  # This runs early, so that the workers inherit the solver's tables.
    yield from comparison.profit_and_admission(setup)
    yield grid_peak
    yield sweeps.tau(setup)
    yield sweeps.penalty(setup)


def _format_value(value: float) -> str:
    return "none" if math.isnan(value) else f"{value:.2g}" if abs(value) < 0.1 else number(value)


def _print(experiment: Experiment) -> None:
    click.secho(f"\n{experiment.title}", bold=True)
    click.echo(textwrap.fill(experiment.method, 100) + "\n")
    rows = [
        [row.quantity, "" if row.paper is None else f"{row.paper:g}", _format_value(row.ours), row.unit]
        for row in experiment.rows
    ]
    print_table([["", "paper", "ours", ""], *rows], text_columns=(0, 3))
    click.echo("\n" + textwrap.fill(experiment.reason, 100))


def reproduce(setup: Setup, out: Path, as_json: bool) -> None:
    mean_cost = float(setup.costs_per_kwh.mean())
    click.echo(
        f"Energy costs {1000 * mean_cost:.2f} a MWh on average, and the base load is "
        f"{setup.base_load_mw.mean():,.0f} MW. U(φ) = {setup.station.drivers.full_battery_utility:g} is an "
        "assumption, since the paper does not give it.",
        err=True,
    )
    out.mkdir(parents=True, exist_ok=True)
    done = []
    for experiment in experiments(setup):
        draw(experiment, path := out / f"{experiment.name}.png")
        done.append(experiment)
        if not as_json:
            _print(experiment)
        click.echo(f"Wrote {path}", err=True)
    if as_json:
        print_json({"mean_cost_per_kwh": mean_cost, "experiments": done})
