"""Runs a scenario through the daemon's engine, with its database and metrics, on a broker in memory."""

import sqlite3
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from sim_harness import runs
from sim_harness.hosts.in_memory import InMemoryHost
from sim_harness.hosts.mqtt_client import MqttClient
from sim_harness.runs import Audit, Progress, stages
from sim_harness.world.site import Record, Scenario, World
from stationd.core.money import exact
from stationd.daemon.engine import Engine
from stationd.web.metrics import Metrics


class Run(NamedTuple):
    record: Record
    engine: Engine


def set_up(scenario: Scenario, connection: sqlite3.Connection | None = None) -> tuple[InMemoryHost, World]:
    """Starts a daemon and a simulated world on one in-memory broker. No time has passed yet."""
    host = InMemoryHost(scenario.settings, scenario.traffic.start_wall_s, connection)
    world = World(scenario, host.timeline)
    client = MqttClient(world)
    client.mqtt = host.broker.connect("world", client.hear)
    client.mqtt.subscribe(client.subscriptions)
    world.start(client)
    return host, world


def run_in_memory(
    scenario: Scenario, progress: Progress | None = None, connection: sqlite3.Connection | None = None
) -> Run:
    host, world = set_up(scenario, connection)
    for until_s in stages(scenario, world, progress):
        host.run_until(until_s)
    host.engine.disconnected()
    return Run(world.record, host.engine)


def audit(run: Run, currency: str) -> Audit:
    """Totals the energy and revenue by the database's ledger, the chargers' meters and the metrics."""
    families = text_string_to_metric_families(Metrics(run.engine).text().decode())
    scraped = {sample.name: exact(sample.value) for family in families for sample in family.samples}
    metrics = {
        "energy_kwh": scraped["stationd_energy_delivered_joules_total"] / 3_600_000,
        "amount": scraped["stationd_revenue_total"] + scraped["stationd_vat_total"],
    }
    return runs.audit(run.engine.store.receipts(), run.record, currency) | {"metrics": metrics}
