"""Arrival to decision through Mosquitto, in turns with a bare echo. Each car is admitted and given a port."""

import itertools
import time

import numpy as np

from sim_harness.bench import echo
from sim_harness.hosts.process import Client, Process, stage, station_document
from sim_harness.world.chargers import reports_of

ROUNDS = 1500
PAUSE_S = 0.003  # The last round's other messages pass in this pause, as they do between real cars.
_numbers = itertools.count()


def _ask_ms(client: Client) -> float:
    client.listen(PAUSE_S)
    car, started_s = f"car-{next(_numbers)}", time.perf_counter()
    client.send("arrival", {"id": car, "energy_kwh": 20})
    client.expect("decision", "id", car)
    return 1000 * (time.perf_counter() - started_s)


def _visit_ms(client: Client) -> float:
    """Times one car's decision, and then finishes its visit so that port 1 is free again."""
    took_ms, car = _ask_ms(client), client.latest["decision"]["id"]
    client.expect("port/1/assignment", "id", car)
    client.send("port/1/status", reports_of(client.latest["port/1/assignment"])[-1])
    client.expect("receipt", "id", car)
    return took_ms


def measure() -> dict[str, float]:
    document = station_document(admission={"policy": "wait_limit"})
    times_ms: dict[str, list[float]] = {"echo": [], "daemon": [], "during_solve": []}
    with stage(document) as site, site.online() as (_, client):
        bare = Client(site.mqtt_port, echo.ROOT)
        with Process(site.directory / "echo.log", echo.__name__, site.mqtt_port, site.directory / "echo.db"):
            bare.until(lambda: "availability" in bare.latest)
            for _ in range(ROUNDS):
                times_ms["echo"].append(_ask_ms(bare))
                times_ms["daemon"].append(_visit_ms(client))
        # A fault is the slow kind of solve: the tables are built anew for the ports that are left.
        for port in (4, 3, 2):
            client.send(f"port/{port}/status", {"state": "faulted"})
            client.listen(0.1)
            while client.latest["plan"]["ports"] >= port:
                times_ms["during_solve"].append(_visit_ms(client))
    figures = {
        f"{name}_{label}_ms": float(np.percentile(values, percent))
        for name, values in times_ms.items()
        for label, percent in (("median", 50), ("p99", 99))
        if values
    }
    return figures | {"median_ratio": figures["daemon_median_ms"] / figures["echo_median_ms"]}
