import logging
import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import click

from stationd import logging_setup
from stationd.cli.base import json_option, print_json
from stationd.errors import SettingsError, StationError, require_extra

Outcome = tuple[list[str], Counter[str]]  # An outcome lists what went wrong, and counts what happened.


def _be_quiet() -> None:
    logging.getLogger("stationd").setLevel(logging.CRITICAL)


def _run_seeds(run: Callable[[int], Outcome], seeds: range, jobs: int) -> dict[int, Outcome]:
    from rich.console import Console
    from rich.progress import track

    with ProcessPoolExecutor(jobs, initializer=_be_quiet) as pool:
        console, running = Console(stderr=True), pool.map(run, seeds, chunksize=10)
        shown = track(
            running, "Seeds", len(seeds), console=console, transient=True, disable=not console.is_terminal
        )
        return dict(zip(seeds, shown, strict=True))


def _print_scorecard(scorecard: dict[str, Any]) -> None:
    metered_kwh = scorecard.pop("metered_kwh")
    drivers = ", ".join(f"{count:,} {identity}" for identity, count in scorecard.pop("drivers").items())
    click.echo(f"\nScorecard, for {metered_kwh:,.0f} kWh. Drivers, by proof of their car: {drivers}.")
    for wrong, found in scorecard.items():
        click.echo(f"{found['count']:>10,} {wrong.replace('_', ' ')}")
        for case in found["cases"]:
            size = (
                f"{case['kwh']:,.1f} kWh, {case['marked']:,} marked"
                if "kwh" in case
                else f"{case['seconds']:,.0f} s"
            )
            click.echo(f"{case['count']:>16,} {case['identity']}: {case['cause']} ({size})")


@click.command()
@click.option("--seeds", default=200, type=click.IntRange(1), help="How many seeds to run.")
@click.option("--first-seed", default=0, type=click.IntRange(0), help="The seed to begin with.")
@click.option("--seed", type=click.IntRange(0), help="Run this one seed, with the daemon's log.")
@click.option("--jobs", default=os.cpu_count() or 1, type=click.IntRange(1), help="Processes to use.")
@click.option(
    "--kills", type=click.IntRange(1), help="Instead, SIGKILL a real daemon this often (needs Mosquitto)."
)
@click.option("--malformed", type=click.IntRange(1), help="Instead, send this many malformed messages.")
@click.option("--ocpp", is_flag=True, help="Put the charger bridge, and kills of it, into the seeds.")
@click.option(
    "--phones", is_flag=True, help="Have the seeds' drivers fill up, press Start and pay idle fees."
)
@click.option("--power", is_flag=True, help="Have the seeds' chargers share one grid connection.")
@click.option("--circuits", is_flag=True, help="Put AC sockets in nested circuits, with one-phase cars.")
@click.option(
    "--deadlines", is_flag=True, help="Have vans in such circuits state deadlines, under few faults."
)
@click.option(
    "--damaged", type=click.IntRange(1), help="Instead, send a real bridge this many damaged frames."
)
@click.option("--payments", is_flag=True, help="Have guests pay by card; with --kills, kill a real kiosk.")
@click.option(
    "--stripe-spec", metavar="FILE", type=Path, help="Check the payments' traffic against this spec."
)
@json_option
def chaos(
    seeds: int,
    first_seed: int,
    seed: int | None,
    jobs: int,
    kills: int | None,
    malformed: int | None,
    ocpp: bool,
    phones: bool,
    power: bool,
    circuits: bool,
    deadlines: bool,
    damaged: int | None,
    payments: bool,
    stripe_spec: Path | None,
    as_json: bool,
) -> None:
    """Run the daemon's code under seeded faults, and check that nothing is lost or doubled."""
    from sim_harness.chaos.kills import run_kills
    from sim_harness.chaos.malformed import run_malformed
    from sim_harness.chaos.modes import Mode
    from sim_harness.chaos.scorecard import PREFIX, document

    _be_quiet()
    if sum(map(bool, (kills, malformed, damaged, ocpp or phones or power or circuits or deadlines))) > 1:
        raise SettingsError(
            "--kills, --malformed and --damaged each run alone; give no other kind of run beside one"
        )
    if deadlines and phones:
        raise SettingsError("--deadlines has drivers of its own; leave --phones out")
    if payments and any((malformed, damaged, ocpp, phones, power, circuits, deadlines)):
        raise SettingsError("--payments goes only with --kills")
    if stripe_spec and not payments:
        raise SettingsError("--stripe-spec needs --payments")
    run: Callable[[int], Outcome] = Mode(ocpp, phones, power, circuits, deadlines).run
    if ocpp or damaged:
        require_extra("ocpp", "ocpp")
        require_extra("ocpp", "websockets")
    if damaged:
        from sim_harness.chaos.damaged import run_damaged

        run = partial(run_damaged, damaged)
    elif payments:
        require_extra("kiosk", "stripe")
        require_extra("sim", "jsonschema")
        from sim_harness.chaos.kiosk_kills import run_kiosk_kills
        from sim_harness.chaos.payment_run import run_payment_seed

        run = (
            partial(run_kiosk_kills, kills, stripe_spec) if kills else partial(run_payment_seed, stripe_spec)
        )
    elif kills or malformed:
        run = partial(run_kills, kills) if kills else partial(run_malformed, malformed or 0)
    if kills or malformed or damaged:
        outcomes = {seed or 0: run(seed or 0)}
    elif seed is not None:
        logging_setup.configure()
        logging.getLogger("stationd").setLevel(logging.DEBUG)
        outcomes = {seed: run(seed)}
    else:
        outcomes = _run_seeds(run, range(first_seed, first_seed + seeds), jobs)
    violations = [
        {"seed": key, "problem": each} for key, (problems, _) in outcomes.items() for each in problems
    ]
    totals = Counter(seeds=len(outcomes))
    for _, each in outcomes.values():
        totals.update(each)
    counts = {name: count for name, count in sorted(totals.items()) if not name.startswith(PREFIX)}
    scorecard = None if kills or malformed or damaged else document(totals)
    if as_json:
        print_json({"violations": violations, "counts": counts, "scorecard": scorecard})
    else:
        for name, count in counts.items():
            click.echo(f"{count:>10,} {name.replace('_', ' ')}")
        if scorecard:
            _print_scorecard(scorecard)
        click.echo(f"{len(violations):>10,} violations")
        for violation in violations[:20]:
            click.echo("seed {seed}: {problem}".format(**violation))
    if violations:
        raise StationError(f"an invariant broke; add  --seed {violations[0]['seed']}  to run that case again")
