"""What a day of meter readings at 1 Hz writes, with four ports always charging at 50 kW."""

import tempfile
from pathlib import Path

import msgspec

from sim_harness import engine_runs
from sim_harness.hosts.process import station_document
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd.daemon.engine import HEARTBEAT_S
from stationd.settings import Settings
from stationd.storage.database import DATABASE


def _written_mib() -> float:
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0]) / 2**20


def _day_mib(cars: list[Car]) -> float:
    """Returns the MiB that the daemon writes in a simulated day with these cars."""
    station = {"port_power_kw": 50, "changeover_s": 0}
    document = station_document(
        station=station, admission={"policy": "qba"}, pricing={"fixed_price_per_kwh": 0.7}
    )
    settings = msgspec.convert(document, Settings)
    with tempfile.TemporaryDirectory() as name:
        connection = DATABASE.open_to_write(Path(name))
        host, _ = engine_runs.set_up(
            Scenario(settings, settings, TrafficTrace(1.7e9, 1, cars), reading_every_s=1), connection
        )
        before_mib = _written_mib()
        for until_s in range(0, DAY_S, HEARTBEAT_S):
            host.run_until(until_s)
            host.engine.heartbeat()
        connection.close()
        return _written_mib() - before_mib


def measure() -> dict[str, float]:
    busy = [Car(at_s, 1) for at_s in range(0, DAY_S, 400)]
    return {"idle_day_mib": _day_mib([]), "busy_day_mib": _day_mib(busy)}
