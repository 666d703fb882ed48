"""The daemon's idle processor use and its peak memory, at 4 ports and at 200, and under a flood."""

import http.client
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

from sim_harness.bench.scaling import in_circuits
from sim_harness.hosts.process import Client, Stage, memory_mib, stage, station_document
from sim_harness.world.chargers import reports_of

IDLE_S = 60
FLOOD = 100_000


def _exercise(site: Stage, client: Client) -> None:
    """Loads the daemon with a year of prices, every web page, 3,000 cars and a new plan after a fault."""
    start = datetime.now(UTC)
    times = [(start + timedelta(hours=hour)).isoformat() for hour in range(8785)]
    slots = [{"start": times[n], "end": times[n + 1], "price": 20 + n % 200} for n in range(8784)]
    client.send("tariff", {"unit": "EUR/MWh", "slots": slots})
    client.expect("plan", "cost_source", "feed")
    for path in ("/", "/live.json", "/api/status", "/metrics"):
        with closing(http.client.HTTPConnection("127.0.0.1", site.http_port)) as connection:
            connection.request("GET", path)
            connection.getresponse().read()
    for car in range(3000):
        client.send("arrival", {"id": f"car-{car}"})
        client.expect("decision", "id", f"car-{car}")
    client.send("port/1/status", {"state": "faulted"})
    client.expect("plan", "ports", len(site.ports) - 1)


def _flood_s(client: Client) -> float:
    """How long a port's report waits behind arrivals sent as fast as a client can."""
    closing = reports_of(client.latest["port/2/assignment"])[-1]
    for number in range(FLOOD):
        client.send("arrival", {"id": f"flood-{number}"}, qos=0)
        client.listen()
    started_s = time.monotonic()
    client.send("port/2/status", closing)
    client.expect("receipt", "id", closing["id"])
    return time.monotonic() - started_s


def _charge_at_all_ports(site: Stage, client: Client) -> None:
    """Lowers the site's limit twenty times, and has each charging port confirm every grant."""
    for turn in range(20):
        client.send("power_limit", {"limit_kw": 6000 - 200 * turn})
        client.listen(1)
        for port in site.ports:
            if (order := client.latest[f"port/{port}/assignment"])["id"]:
                power = {"limit_kw": order["power_kw"], "power_kw": order["power_kw"]}
                status = {"state": "charging", "id": order["id"], "energy_kwh": turn / 100} | power
                client.send(f"port/{port}/status", status)
    client.listen(2)


def measure() -> dict[str, float]:
    figures = {}
    with stage(station_document()) as site, site.online() as (daemon, client):
        client.listen(2)
        before_s = daemon.cpu_s()
        client.listen(IDLE_S)
        figures["idle_cpu_percent"] = 100 * (daemon.cpu_s() - before_s) / IDLE_S
        _exercise(site, client)
        figures["peak_4_ports_mib"] = memory_mib(daemon.pid)
        figures["port_served_after_flood_s"] = _flood_s(client)
        figures["peak_after_flood_mib"] = memory_mib(daemon.pid)
    large = station_document(station={"ports": 200}, drivers={"arrivals_per_hour": 700})
    with stage(large) as site, site.online() as (daemon, client):
        _exercise(site, client)
        figures["peak_200_ports_mib"] = memory_mib(daemon.pid)
    shared = station_document(
        station=in_circuits(200), drivers={"arrivals_per_hour": 700}, admission={"policy": "qba"}
    )
    with stage(shared) as site, site.online() as (daemon, client):
        _exercise(site, client)
        _charge_at_all_ports(site, client)
        figures["peak_200_shared_ports_mib"] = memory_mib(daemon.pid)
    return figures
