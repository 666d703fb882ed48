"""A simulated year on a real state file, at 3 cars an hour and at 30; then the real daemon starts on it."""

import math
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from pathlib import Path

from sim_harness import engine_runs, runs
from sim_harness.hosts.process import memory_mib, stage, station_document
from sim_harness.world import traffic
from sim_harness.world.site import Scenario
from stationd import config
from stationd.messages import Slot
from stationd.paths import state_directory
from stationd.storage.database import DATABASE


def _live_a_year(path: Path, days: int) -> dict[str, float]:
    settings, start_s = config.load(path), time.time() - (days + 2) * traffic.DAY_S
    slots = [
        Slot(start_s + 3600 * n, start_s + 3600 * (n + 1), round(Decimal(0.15 + 0.1 * math.sin(n / 3.8)), 4))
        for n in range(24 * days)
    ]
    scenario = Scenario(settings, settings, traffic.poisson(settings, start_s, days, seed=0), slots)
    (directory := state_directory(settings)).mkdir()
    connection = DATABASE.open_to_write(directory)
    connection.execute("PRAGMA synchronous = OFF")  # The disk's speed is not being measured.
    host, world = engine_runs.set_up(scenario, connection)
    resident_mib, started_s = [], time.process_time()
    for until_s in runs.stages(scenario, world, None):
        host.run_until(until_s)
        world.record.forget()
        resident_mib.append(memory_mib(os.getpid(), "VmRSS"))
    connection.close()
    return {
        "arrivals": len(scenario.traffic.cars),
        "cpu_s": time.process_time() - started_s,
        "memory_at_a_quarter_mib": resident_mib[days // 4],
        "memory_at_the_end_mib": resident_mib[-1],
        "disk_mib": (directory / DATABASE.name).stat().st_size / 2**20,
    }


def measure(days: int = 365) -> dict[str, float]:
    figures: dict[str, float] = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for name, rate in (("usual", 3), ("tenfold", 30)):
            with stage(station_document(drivers={"arrivals_per_hour": rate})) as site:
                found = fresh.submit(_live_a_year, site.path, days).result()
                started_s = time.monotonic()
                with site.online():
                    found["restart_s"] = time.monotonic() - started_s
            figures |= {f"{name}_{key}": value for key, value in found.items()}
    return figures
