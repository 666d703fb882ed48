"""Arrivals a second of processor time: a replay through the whole engine, and Ciw's bare M/D/4 queue."""

import statistics
import time

import msgspec

from sim_harness import runs, traffic
from sim_harness.processes import station_document
from sim_harness.world import Scenario
from stationd.errors import require_extra
from stationd.settings import Settings

DAYS, ARRIVALS_PER_HOUR, TURNS = 30, 12, 5


def _ciw_per_s() -> float:
    import ciw

    ciw.seed(0)
    arrivals, services = ciw.dists.Exponential(ARRIVALS_PER_HOUR), ciw.dists.Deterministic(0.25)
    queue = ciw.Simulation(
        ciw.create_network([arrivals], service_distributions=[services], number_of_servers=[4])
    )
    started_s = time.process_time()
    queue.simulate_until_max_time(24 * DAYS)
    return int(queue.nodes[0].number_of_individuals) / (time.process_time() - started_s)


def _replay_per_s(scenario: Scenario) -> float:
    started_s = time.process_time()
    runs.run_in_memory(scenario)
    return len(scenario.traffic.cars) / (time.process_time() - started_s)


def measure() -> dict[str, float]:
    require_extra("sim", "ciw")
    settings = msgspec.convert(station_document(drivers={"arrivals_per_hour": ARRIVALS_PER_HOUR}), Settings)
    scenario = Scenario(settings, settings, traffic.poisson(settings, 1.7e9, DAYS, seed=0))
    _replay_per_s(scenario)  # builds the solver's tables
    turns = [(_replay_per_s(scenario), _ciw_per_s()) for _ in range(TURNS)]
    replay_per_s, ciw_per_s = (statistics.median(each) for each in zip(*turns, strict=True))
    return {"replay_per_s": replay_per_s, "ciw_per_s": ciw_per_s, "ratio": replay_per_s / ciw_per_s}
