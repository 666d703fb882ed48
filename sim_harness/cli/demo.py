from pathlib import Path

import click

from stationd import config
from stationd.paths import shipped_directory


@click.command()
@click.option(
    "-c", "--config", "path", metavar="FILE", type=Path, help="Settings; the example hub by default."
)
@click.option(
    "--speed", default=120.0, type=click.FloatRange(1, 1e6), help="How many times faster than life."
)
@click.option(
    "--days", default=30.0, type=click.FloatRange(0, 366, min_open=True), help="Simulated days to run."
)
def demo(path: Path | None, speed: float, days: float) -> None:
    """Watch a broker, the daemon, and simulated cars and chargers on a fast clock."""
    from sim_harness.demo import run_demo

    run_demo(config.load(path or shipped_directory() / "config" / "hub.yaml"), days, speed)
