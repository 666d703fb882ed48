import asyncio
from pathlib import Path
from typing import get_args

import click
from msgspec.structs import replace

from sim_harness.logs.options import LogOptions, log_options
from stationd import config
from stationd.cli.base import json_option, print_json, settings_option
from stationd.errors import SettingsError
from stationd.settings import Settings
from stationd.settings.rules import Policy


@click.command()
@settings_option
@click.option("--sessions", type=Path, metavar="LOG", help="Replay the arrivals of a charging log.")
@click.option(
    "--days", type=click.FloatRange(0, 3660, min_open=True), help="Replay this many days of Poisson traffic."
)
@click.option("--prices", metavar="FILE", help="Market prices; without them, the schedule or the fallback.")
@click.option("--align-prices", is_flag=True, help="Move the first price to the replay's first midnight.")
@click.option(
    "--overlay", type=click.IntRange(1), metavar="K", help="Lay K spans of the log over one another."
)
@click.option("--policy", "policies", multiple=True, type=click.Choice(get_args(Policy)))
@click.option("--world", type=Path, metavar="FILE", help="How drivers and chargers really are.")
@click.option("--skip-days", default=0.0, type=click.FloatRange(0), help="Leave a warm-up out of the totals.")
@click.option("--max-days", type=click.FloatRange(0, min_open=True), help="Stop after this many days.")
@click.option("--seed", default=0, type=click.IntRange(0), help="Of the Poisson traffic.")
@click.option("--broker", metavar="HOST:PORT", help="Go through this MQTT broker.")
@log_options
@json_option
def replay(
    settings: Settings,
    sessions: Path | None,
    days: float | None,
    prices: str | None,
    align_prices: bool,
    overlay: int | None,
    policies: tuple[Policy, ...],
    world: Path | None,
    skip_days: float,
    max_days: float | None,
    seed: int,
    broker: str | None,
    log_options: LogOptions,
    as_json: bool,
) -> None:
    """Run the real controller on recorded or Poisson traffic."""
    from sim_harness import live, replay, runs, traffic
    from sim_harness.world import Scenario
    from stationd.prices.read import read_prices

    if (sessions is None) == (days is None):
        raise SettingsError("give one of --sessions and --days")
    if broker:
        host, _, port = broker.rpartition(":")
        settings = replace(settings, mqtt=replace(settings.mqtt, host=host, port=int(port)))
    truth = traffic.busier(config.load(world) if world else settings, overlay or 1)
    settings = traffic.busier(settings, overlay or 1)
    slots = list(read_prices(prices, currency=settings.station.currency).slots) if prices else []
    if sessions:
        cars, _ = replay.logged_traffic(settings, sessions, log_options, overlay)
    else:
        cars = traffic.poisson(truth, replay.poisson_start_s(settings, slots), days or 0, seed)
    cars = traffic.first_days(cars, max_days or cars.days)
    if slots:
        slots = replay.aligned(slots, cars.start_wall_s) if align_prices else slots
        replay.price_coverage(slots, cars)
    results, audits = [], []
    for policy in policies or (settings.admission.policy,):
        scenario = replay.with_policy(Scenario(settings, truth, cars, slots), policy)
        run = asyncio.run(live.run_through_broker(scenario)) if broker else runs.run_in_memory(scenario)
        results.append(runs.result(policy, scenario, run.record, skip_days))
        audits.append(runs.audit(run))
    print_json({"days": cars.days - skip_days, "results": results, "audit": audits})
