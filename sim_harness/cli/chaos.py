import logging
import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

from stationd import logging_setup
from stationd.cli.base import json_option, print_json
from stationd.errors import SettingsError, StationError, require_extra

Outcome = tuple[list[str], Counter[str]]  # what went wrong, and counts of what happened


def _be_quiet() -> None:
    logging.getLogger("stationd").setLevel(logging.CRITICAL)


def _run_seeds(run: Callable[[int], Outcome], seeds: int, jobs: int) -> dict[int, Outcome]:
    from rich.console import Console
    from rich.progress import track

    with ProcessPoolExecutor(jobs, initializer=_be_quiet) as pool:
        console, running = Console(stderr=True), pool.map(run, range(seeds), chunksize=10)
        shown = track(
            running, "Seeds", seeds, console=console, transient=True, disable=not console.is_terminal
        )
        return dict(enumerate(shown))


@click.command()
@click.option("--seeds", default=200, type=click.IntRange(1), help="How many seeds to run, from 0.")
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
@click.option(
    "--damaged", type=click.IntRange(1), help="Instead, send a real bridge this many damaged frames."
)
@json_option
def chaos(
    seeds: int,
    seed: int | None,
    jobs: int,
    kills: int | None,
    malformed: int | None,
    ocpp: bool,
    phones: bool,
    power: bool,
    damaged: int | None,
    as_json: bool,
) -> None:
    """Run the daemon's code under seeded faults, and check that nothing is lost or doubled."""
    from sim_harness.chaos.kills import run_kills
    from sim_harness.chaos.malformed import run_malformed
    from sim_harness.chaos.phone_run import run_phone_seed
    from sim_harness.chaos.power_run import run_power_seed
    from sim_harness.chaos.run import run_seed

    _be_quiet()
    if sum(map(bool, (kills, malformed, damaged, ocpp, phones, power))) > 1:
        raise SettingsError("give only one of --kills, --malformed, --damaged, --ocpp, --phones and --power")
    run: Callable[[int], Outcome] = run_phone_seed if phones else run_power_seed if power else run_seed
    if ocpp or damaged:
        require_extra("ocpp", "ocpp")
        require_extra("ocpp", "websockets")
        from sim_harness.chaos.damaged import run_damaged
        from sim_harness.chaos.ocpp_run import run_ocpp_seed

        run = partial(run_damaged, damaged) if damaged else run_ocpp_seed
    elif kills or malformed:
        run = partial(run_kills, kills) if kills else partial(run_malformed, malformed or 0)
    if kills or malformed or damaged:
        outcomes = {seed or 0: run(seed or 0)}
    elif seed is not None:
        logging_setup.configure()
        logging.getLogger("stationd").setLevel(logging.DEBUG)
        outcomes = {seed: run(seed)}
    else:
        outcomes = _run_seeds(run, seeds, jobs)
    violations = [
        {"seed": key, "problem": each} for key, (problems, _) in outcomes.items() for each in problems
    ]
    counts = dict(sorted(sum((each for _, each in outcomes.values()), Counter(seeds=len(outcomes))).items()))
    if as_json:
        print_json({"violations": violations, "counts": counts})
    else:
        for name, count in (counts | {"violations": len(violations)}).items():
            click.echo(f"{count:>10,} {name.replace('_', ' ')}")
        for violation in violations[:20]:
            click.echo("seed {seed}: {problem}".format(**violation))
    if violations:
        raise StationError(f"an invariant broke; add  --seed {violations[0]['seed']}  to run that case again")
