"""The first plan in a fresh process, and solving again for a new cost."""

import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import msgspec
from msgspec.structs import replace

from sim_harness.hosts.process import station_document
from stationd.core.planning import configured_problem
from stationd.model.demand import Demand
from stationd.model.problem import Caution
from stationd.model.solver import solve
from stationd.settings import Settings


def _solve_times_s(ports: int, policy: str, learning: bool = False) -> list[float]:
    document = station_document(station={"ports": ports}, admission={"policy": policy})
    settings, times_s = msgspec.convert(document, Settings), []
    for number in range(300):
        cost_per_kwh = 0.15 + 0.001 * (number * 37 % 300)
        problem = configured_problem(settings, energy_cost_per_kwh=cost_per_kwh, arrivals_per_hour=4 * ports)
        if learning:  # This is the slowest case: the first guess needs solving too, and a trial price is on.
            care = Caution(
                guess=problem.demand, guess_cv=0.5, guess_traffic=1, rise=0.1, most_rise=0.25, trial=0.06
            )
            demand = Demand(0.65 * math.exp(0.24 * 28), 0.24, 100, 1.5, 0.65)
            problem = replace(
                problem, demand=demand, caution=care, arrivals_per_hour=4 * 1.06 ** (number % 30)
            )
        started_s = time.perf_counter()
        solve(problem)
        times_s.append(time.perf_counter() - started_s)
    return times_s


def measure() -> dict[str, float]:
    figures = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for ports in (4, 200):
            for policy in ("joap", "wait_limit"):
                first_s, *again_s = fresh.submit(_solve_times_s, ports, policy).result()
                figures[f"{policy}_{ports}_ports_first_s"] = first_s
                figures[f"{policy}_{ports}_ports_again_median_ms"] = 1000 * statistics.median(again_s)
        learning_s = fresh.submit(_solve_times_s, 4, "joap", True).result()
    return figures | {"joap_4_ports_learning_again_median_ms": 1000 * statistics.median(learning_s)}
