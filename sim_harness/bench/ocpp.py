"""100 chargers of two connectors on the real bridge, broker and daemon. Linux only: it reads /proc."""

import asyncio
import contextlib
import json
import statistics
import time
from datetime import UTC, datetime
from typing import Any

import aiomqtt
from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from sim_harness.hosts.mosquitto import free_port
from sim_harness.hosts.process import ROOT, Process, memory_mib, stage
from sim_harness.world.chargers import reports_of
from stationd.errors import StationError

CHARGERS, CONNECTORS, CARS = 100, (1, 2), 600
PORTS = CHARGERS * len(CONNECTORS)
ENERGY_KWH, POWER_KW, SAMPLE_S = 10, 7200, 1
IDLE_S, GIVE_UP_S = 5, 300


class _Charger:
    """A simulated charger's reports, in OCPP 1.6. A lost connection fails the benchmark."""

    def __init__(self, socket: ClientConnection, answers_s: list[float]) -> None:
        self._socket, self._answers_s, self._turn = socket, answers_s, asyncio.Lock()
        self._results: asyncio.Queue[Any] = asyncio.Queue()
        self._tags = {number: asyncio.Queue[str]() for number in CONNECTORS}
        self._stopped: set[int] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._listen())
            await self._call("BootNotification", chargePointVendor="stationd", chargePointModel="bench")
            for number in CONNECTORS:
                tasks.create_task(self._work(number))

    async def _listen(self) -> None:
        while True:
            match json.loads(await self._socket.recv()):
                case [2, call_id, action, payload]:
                    await self._socket.send(json.dumps([3, call_id, {"status": "Accepted"}]))
                    if action == "RemoteStartTransaction":
                        self._tags[payload["connectorId"]].put_nowait(payload["idTag"])
                    elif action == "RemoteStopTransaction":
                        self._stopped.add(payload["transactionId"])
                case [3, _, result]:
                    self._results.put_nowait(result)
                case frame:
                    raise StationError(f"the bridge answered {frame!r}")

    async def _call(self, action: str, **payload: object) -> Any:
        async with self._turn:
            sent_s = time.monotonic()
            await self._socket.send(json.dumps([2, str(sent_s), action, payload]))
            result = await self._results.get()
            self._answers_s.append(time.monotonic() - sent_s)
            return result

    async def _work(self, number: int) -> None:
        meter_wh, at = 1_000_000, {"connectorId": number}
        while True:
            await self._call("StatusNotification", **at, status="Available", errorCode="NoError")
            tag = await self._tags[number].get()
            started = await self._call("StartTransaction", **at, idTag=tag, meterStart=meter_wh, **_stamp())
            await self._call("StatusNotification", **at, status="Charging", errorCode="NoError")
            transaction, start_wh = {"transactionId": started["transactionId"]}, meter_wh
            order = {"id": tag, "energy_kwh": ENERGY_KWH, "price_per_kwh": 0}
            _, *readings = reports_of(order, POWER_KW, reading_every_s=SAMPLE_S)
            while started["transactionId"] not in self._stopped:
                if readings:  # a full car stays plugged in until the bridge stops it
                    meter_wh = start_wh + round(1000 * readings.pop(0)["energy_kwh"])
                sample = {"sampledValue": [{"value": str(meter_wh)}], **_stamp()}
                await self._call("MeterValues", **at, **transaction, meterValue=[sample])
                await asyncio.sleep(SAMPLE_S)
            await self._call("StopTransaction", **transaction, meterStop=meter_wh, **_stamp())


def _stamp() -> dict[str, str]:
    return {"timestamp": datetime.now(UTC).isoformat()}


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
    """The payloads that differ in topic or `key`, and have `value` there if one is given."""
    found = {}
    async for message in client.messages:
        payload = json.loads(message.payload)
        if message.topic.matches(f"{ROOT}/{topic}") and value in (None, payload[key]):
            found[message.topic.value, payload[key]] = payload
            if len(found) == count:
                break
    return list(found.values())


async def _drive(mqtt_port: int, ocpp_port: int, bridge: Process) -> dict[str, float]:
    answers_s: list[float] = []
    async with (
        asyncio.timeout(GIVE_UP_S),
        aiomqtt.Client("127.0.0.1", mqtt_port) as client,
        contextlib.AsyncExitStack() as sockets,
        asyncio.TaskGroup() as tasks,
    ):
        chargers = []
        for n in range(CHARGERS):
            url = f"ws://CP{n}:bench@127.0.0.1:{ocpp_port}/CP{n}"
            opening = connect(url, subprotocols=[Subprotocol("ocpp1.6")], proxy=None)
            chargers.append(
                tasks.create_task(_Charger(await sockets.enter_async_context(opening), answers_s).run())
            )
        await client.subscribe(f"{ROOT}/port/+/status")
        await _collect(client, "port/+/status", PORTS, "state", "available")
        await client.unsubscribe(f"{ROOT}/port/+/status")
        await client.subscribe(f"{ROOT}/receipt", 1)
        before_s = bridge.cpu_s()
        await asyncio.sleep(IDLE_S)
        idle_s = bridge.cpu_s()
        answers_s.clear()
        for car in range(CARS):
            await client.publish(
                f"{ROOT}/arrival", json.dumps({"id": f"car-{car}", "energy_kwh": ENERGY_KWH}), 1
            )
        receipts = await _collect(client, "receipt", CARS, "id")
        for charger in chargers:
            charger.cancel()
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
        (site.directory / "password").write_text("bench")
        with site.stationd() as daemon, site.stationd("ocpp") as bridge:
            daemon.wait_for_port(site.http_port)
            bridge.wait_for_port(ocpp_port)
            try:
                return asyncio.run(_drive(site.mqtt_port, ocpp_port, bridge))
            except TimeoutError:
                raise StationError(f"not every car was served within {GIVE_UP_S} s") from None
            except ExceptionGroup as errors:
                raise StationError(f"a charger was not served: {errors.exceptions!r}") from None
