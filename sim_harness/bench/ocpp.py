"""100 chargers of two connectors on the real bridge, broker and daemon. Linux only: it reads /proc."""

import asyncio
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import aiomqtt
import yaml
from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from sim_harness.mosquitto import Mosquitto, free_port, is_listening
from stationd.errors import StationError

CHARGERS, CONNECTORS, CARS = 100, (1, 2), 600
PORTS = CHARGERS * len(CONNECTORS)
ENERGY_KWH, SAMPLE_WH, SAMPLE_S = 10, 2000, 1
IDLE_S, GIVE_UP_S = 5, 300
ROOT = "stationd/bench"


class _Charger:
    """Charges whenever it is told to, until it is told to stop. A lost connection fails the benchmark."""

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
            transaction, full_wh = {"transactionId": started["transactionId"]}, meter_wh + 1000 * ENERGY_KWH
            while started["transactionId"] not in self._stopped:
                meter_wh = min(meter_wh + SAMPLE_WH, full_wh)
                sample = {"sampledValue": [{"value": str(meter_wh)}], **_stamp()}
                await self._call("MeterValues", **at, **transaction, meterValue=[sample])
                await asyncio.sleep(SAMPLE_S)
            await self._call("StopTransaction", **transaction, meterStop=meter_wh, **_stamp())


def _stamp() -> dict[str, str]:
    return {"timestamp": datetime.now(UTC).isoformat()}


def _settings(mqtt_port: int, ocpp_port: int) -> dict[str, Any]:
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
        "mqtt": {"port": mqtt_port},
        "http": {"port": free_port()},
        "storage": {"directory": "state"},
        "ocpp": {"port": ocpp_port, "chargers": chargers},
    }


@contextlib.contextmanager
def _stationd(command: str, settings: Path, port: int) -> Iterator[int]:
    """Gives the process id, once it listens on the port."""
    log = settings.with_name(f"{command}.log")
    argv = [sys.executable, "-c", "from stationd.cli import main; main()", command, "-c", str(settings)]
    with log.open("wb") as output, subprocess.Popen(argv, stdout=output, stderr=output) as process:
        try:
            while not is_listening(port):
                if process.poll() is not None:
                    raise StationError(f"stationd {command} did not start: {log.read_text()[-300:]}")
                time.sleep(0.05)
            yield process.pid
        finally:
            process.terminate()


def _cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _peak_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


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


async def _drive(mqtt_port: int, ocpp_port: int, pid: int) -> dict[str, float]:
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
        before_s = _cpu_s(pid)
        await asyncio.sleep(IDLE_S)
        idle_s = _cpu_s(pid)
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
        "peak_memory_mib": _peak_mib(pid),
        "idle_cpu_percent": 100 * (idle_s - before_s) / IDLE_S,
        "cpu_per_call_ms": 1000 * (_cpu_s(pid) - idle_s) / len(answers_s),
        "answer_p99_ms": 1000 * statistics.quantiles(answers_s, n=100)[-1],
    }


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name)) as broker:
        path, ocpp_port = Path(name) / "station.yaml", free_port()
        settings = _settings(broker.port, ocpp_port)
        path.write_text(yaml.safe_dump(settings))
        path.with_name("password").write_text("bench")
        with _stationd("run", path, settings["http"]["port"]), _stationd("ocpp", path, ocpp_port) as pid:
            try:
                return asyncio.run(_drive(broker.port, ocpp_port, pid))
            except TimeoutError:
                raise StationError(f"not every car was served within {GIVE_UP_S} s") from None
            except ExceptionGroup as errors:
                raise StationError(f"a charger was not served: {errors.exceptions!r}") from None
