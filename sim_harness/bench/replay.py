"""Arrivals a second of processor time: replays with the real controller, and Ciw's bare M/D/4 queue."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
import yaml

from sim_harness import engine_runs, runs
from sim_harness.hosts.process import Document, station_document
from sim_harness.world import traffic
from sim_harness.world.site import Scenario
from stationd.errors import require_extra
from stationd.settings import Settings

DAYS, ARRIVALS_PER_HOUR, SERVICE_HOURS, TURNS = 30, 12, 0.25, 5
# Ciw's queue as a station: every car is admitted, and takes 25 kWh at 100 kW.
SAME_QUEUE = station_document(
    station={"changeover_s": 0, "parking_places": 1000},
    drivers={
        "energy_cv": 0,
        "full_battery_utility": None,
        "observed": {"price_per_kwh": 0.7, "energy_kwh": 25},
    },
    pricing={"fixed_price_per_kwh": 0.7},
    admission={"policy": "qba"},
    learning={"enabled": False},
)


def _ciw_per_s() -> float:
    import ciw

    ciw.seed(0)
    arrivals, services = ciw.dists.Exponential(ARRIVALS_PER_HOUR), ciw.dists.Deterministic(SERVICE_HOURS)
    queue = ciw.Simulation(
        ciw.create_network([arrivals], service_distributions=[services], number_of_servers=[4])
    )
    started_s = time.process_time()
    queue.simulate_until_max_time(24 * DAYS)
    return int(queue.nodes[0].number_of_individuals) / (time.process_time() - started_s)


def _replay(document: Document, run: Callable[[Scenario], object]) -> Callable[[], float]:
    """Returns a function that runs the scenario once, and gives its arrivals a second of processor time."""
    settings = msgspec.convert(document, Settings)
    scenario = Scenario(settings, settings, traffic.poisson(settings, 1.7e9, DAYS, seed=0))
    run(scenario)  # The first run builds the solver's tables, and is not timed.

    def per_s() -> float:
        started_s = time.process_time()
        run(scenario)
        return len(scenario.traffic.cars) / (time.process_time() - started_s)

    return per_s


def _command_per_s(folder: Path, learning: bool) -> Callable[[], float]:
    """Returns a function that times the whole command, from the start of its process.

    The replay has 90 days of 24 cars an hour, on prices that change every hour.
    """
    settings, prices = folder / f"{learning}.yaml", folder / "prices.csv"
    document = station_document(drivers={"arrivals_per_hour": 24}, learning={"enabled": learning})
    settings.write_text(yaml.safe_dump(document))
    hours = (datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in range(24 * 92))
    rows = (
        f"{at.isoformat()},{120 + 40 * math.sin(n / 3.8) + 30 * math.sin(n / 31):.2f}"
        for n, at in enumerate(hours)
    )
    prices.write_text("\n".join(["start,price [EUR/MWh]", *rows]))
    command = [Path(sys.executable).with_name("stationd-sim"), "replay", "-c", settings, "--prices", prices]

    def per_s() -> float:
        started_s, flags = time.perf_counter(), ("--days", "90", "--policy", "joap", "--json")
        printed = subprocess.run([*map(str, command), *flags], capture_output=True, check=True).stdout
        return int(json.loads(printed)["results"][0]["arrivals"]) / (time.perf_counter() - started_s)

    return per_s


def measure() -> dict[str, float]:
    require_extra("sim", "ciw")
    rivals = {
        "ciw": _ciw_per_s,
        "same_queue": _replay(SAME_QUEUE, runs.run_directly),
        "learning_hub": _replay(station_document(), runs.run_directly),
        "same_queue_through_engine": _replay(SAME_QUEUE, engine_runs.run_in_memory),
    }
    with tempfile.TemporaryDirectory() as folder:
        rivals["whole_command"] = _command_per_s(Path(folder), learning=False)
        rivals["whole_command_learning"] = _command_per_s(Path(folder), learning=True)
        turns = [{name: per_s() for name, per_s in rivals.items()} for _ in range(TURNS)]
    rates = {name: statistics.median(turn[name] for turn in turns) for name in rivals}
    ratios = {f"{name}_ratio": rate / rates["ciw"] for name, rate in rates.items() if name != "ciw"}
    return {f"{name}_per_s": rate for name, rate in rates.items()} | ratios
