"""100 chargers of two connectors, half on each version, on the real bridge. Linux only: it reads /proc."""

import asyncio
import contextlib
import json
import statistics
from typing import Any

import aiomqtt

from sim_harness.hosts.mosquitto import free_port
from sim_harness.hosts.ocpp_charger import ENERGY_KWH, PASSWORD, OcppCharger, open_socket
from sim_harness.hosts.process import ROOT, Process, memory_mib, stage
from sim_harness.world.ocpp_calls import VERSIONS
from stationd.errors import StationError

CHARGERS, CONNECTORS, CARS = 100, (1, 2), 600
PORTS = CHARGERS * len(CONNECTORS)
IDLE_S, GIVE_UP_S = 5, 300


def _settings(ocpp_port: int) -> dict[str, Any]:
    chargers = {
        f"CP{n}": {
            "connectors": {c: n * len(CONNECTORS) + c for c in CONNECTORS},
            "password_file": "password",
        }
        for n in range(CHARGERS)
    }
    return {
        "station": {"id": "bench", "ports": PORTS, "port_power_kw": 50},
        "drivers": {"arrivals_per_hour": 100, "full_battery_utility": 50},
        "tariff": {"fallback_per_kwh": 0.3},
        "admission": {"policy": "qba"},
        "ocpp": {"port": ocpp_port, "chargers": chargers},
    }


async def _collect(
    client: aiomqtt.Client, topic: str, count: int, key: str, value: object = None
) -> list[Any]:
    """Waits for `count` payloads that differ in topic or `key`, and have `value` there if it is given."""
    found = {}
    async for message in client.messages:
        payload = json.loads(message.payload)
        if message.topic.matches(f"{ROOT}/{topic}") and value in (None, payload[key]):
            found[message.topic.value, payload[key]] = payload
            if len(found) == count:
                break
    return list(found.values())


async def _drive(mqtt_port: int, ocpp_port: int, bridge: Process) -> dict[str, float]:
    async with (
        asyncio.timeout(GIVE_UP_S),
        aiomqtt.Client("127.0.0.1", mqtt_port) as client,
        contextlib.AsyncExitStack() as sockets,
        asyncio.TaskGroup() as tasks,
    ):
        chargers = []
        for n in range(CHARGERS):
            calls = VERSIONS[n % 2]()
            socket = await sockets.enter_async_context(open_socket(ocpp_port, f"CP{n}", calls.version))
            chargers.append(OcppCharger(socket, calls, CONNECTORS))
        running = [tasks.create_task(each.run()) for each in chargers]
        await client.subscribe(f"{ROOT}/port/+/status")
        await _collect(client, "port/+/status", PORTS, "state", "available")
        await client.unsubscribe(f"{ROOT}/port/+/status")
        await client.subscribe(f"{ROOT}/receipt", 1)
        before_s = bridge.cpu_s()
        await asyncio.sleep(IDLE_S)
        idle_s = bridge.cpu_s()
        for charger in chargers:
            charger.answers_s.clear()
        for car in range(CARS):
            await client.publish(
                f"{ROOT}/arrival", json.dumps({"id": f"car-{car}", "energy_kwh": ENERGY_KWH}), 1
            )
        receipts = await _collect(client, "receipt", CARS, "id")
        for task in running:
            task.cancel()
    answers_s = [each for charger in chargers for each in charger.answers_s]
    return {
        "chargers": CHARGERS,
        "cars": CARS,
        "exact_receipts": sum(
            each["energy_kwh"] == ENERGY_KWH and not each["estimated"] for each in receipts
        ),
        "peak_memory_mib": memory_mib(bridge.pid),
        "idle_cpu_percent": 100 * (idle_s - before_s) / IDLE_S,
        "cpu_per_call_ms": 1000 * (bridge.cpu_s() - idle_s) / len(answers_s),
        "answer_p99_ms": 1000 * statistics.quantiles(answers_s, n=100)[-1],
    }


def measure() -> dict[str, float]:
    ocpp_port = free_port()
    with stage(_settings(ocpp_port)) as site:
        (site.directory / "password").write_text(PASSWORD)
        with site.stationd() as daemon, site.stationd("ocpp") as bridge:
            daemon.wait_for_port(site.http_port)
            bridge.wait_for_port(ocpp_port)
            try:
                return asyncio.run(_drive(site.mqtt_port, ocpp_port, bridge))
            except TimeoutError:
                raise StationError(f"not every car was served within {GIVE_UP_S} s") from None
            except ExceptionGroup as errors:
                raise StationError(f"a charger was not served: {errors.exceptions!r}") from None
