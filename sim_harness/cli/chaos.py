import logging
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import click

from stationd import logs
from stationd.cli.base import json_option, print_json
from stationd.errors import StationError


def _be_quiet() -> None:
    logging.getLogger("stationd").setLevel(logging.CRITICAL)


@click.command()
@click.option("--seeds", default=200, type=click.IntRange(1), help="How many seeds to run, from 0.")
@click.option("--seed", type=click.IntRange(0), help="Replay this one seed, with the daemon's log.")
@click.option("--jobs", default=os.cpu_count() or 1, type=click.IntRange(1), help="Processes to use.")
@json_option
def chaos(seeds: int, seed: int | None, jobs: int, as_json: bool) -> None:
    """Run the daemon's code under seeded faults, and check that nothing is lost or doubled."""
    from rich.console import Console
    from rich.progress import track

    from sim_harness.chaos.run import run_seed

    if seed is not None:
        logs.configure()
        logging.getLogger("stationd").setLevel(logging.DEBUG)
        outcomes = {seed: run_seed(seed)}
    else:
        with ProcessPoolExecutor(jobs, initializer=_be_quiet) as pool:
            console, running = Console(stderr=True), pool.map(run_seed, range(seeds), chunksize=10)
            shown = track(
                running, "Seeds", seeds, console=console, transient=True, disable=not console.is_terminal
            )
            outcomes = dict(enumerate(shown))
    violations = [
        {"seed": number, "problem": problem} for number, (problem, _) in outcomes.items() if problem
    ]
    counts = dict(sorted(sum((each for _, each in outcomes.values()), Counter[str]()).items()))
    if as_json:
        print_json({"seeds": len(outcomes), "violations": violations, "counts": counts})
    else:
        click.echo(f"{len(outcomes)} seeds, {len(violations)} violations")
        for name, count in counts.items():
            click.echo(f"{count:>10,} {name.replace('_', ' ')}")
        for violation in violations[:20]:
            click.echo("seed {seed}: {problem}".format(**violation))
    if violations:
        raise StationError(
            f"an invariant broke; replay it with  stationd-sim chaos --seed {violations[0]['seed']}"
        )
