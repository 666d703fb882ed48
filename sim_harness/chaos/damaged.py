"""Two chargers send the real bridge damaged frames, while two others serve cars beside them."""

import asyncio
import contextlib
import itertools
import json
from collections import Counter
from random import Random
from typing import Any

import aiomqtt
from websockets.asyncio.client import ClientConnection

from sim_harness.hosts.mosquitto import free_port
from sim_harness.hosts.ocpp_charger import ENERGY_KWH, PASSWORD, OcppCharger, now, open_socket
from sim_harness.hosts.process import PATIENCE_S, ROOT, stage, station_document
from sim_harness.world.ocpp_calls import VERSIONS, Calls16, Calls201, TransactionId, asked_to_start

CARD, BATCH = "04A1B2C3", 20
_STATUSES = ("Available", "Preparing", "Charging", "SuspendedEV", "Finishing", "Faulted", "Unavailable")
_WRONG: list[Any] = [
    *(
        None,
        True,
        0,
        -1,
        2,
        1.5,
        2**63,
        10**400,
        1e308,
        float("nan"),
        "",
        " ",
        "0",
        "-0",
        "1e5",
        "١٢",
        "x" * 5000,
    ),
    *("\ud800", "\0", "%s %d", "../#/+", "0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "OCMF|"),
    *([], {}, [[]], [None], [{}], {"id": {}}, {"": ""}, [1] * 300),
]


def _spoil(value: Any, random: Random) -> Any:
    """Changes one value or key of a JSON document, at any depth."""
    if not (isinstance(value, dict | list) and value) or random.random() < 0.1:
        return random.choice([*_WRONG, str(value), [value]])
    if isinstance(value, list):
        index = random.randrange(len(value))
        return [*value[:index], _spoil(value[index], random), *value[index + 1 :]]
    key = random.choice(list(value))
    rest = {other: each for other, each in value.items() if other != key}
    return random.choice(
        [rest, rest | {key.upper(): value[key]}, *[rest | {key: _spoil(value[key], random)}] * 6]
    )


def _damage(frame: list[Any], random: Random) -> bytes:
    kind = random.randrange(10)
    if kind < 7:
        return json.dumps(
            [*frame[:-1], _spoil(frame[-1], random)] if kind else _spoil(frame, random)
        ).encode()
    data = json.dumps(frame).encode()
    cut = random.randrange(len(data))
    inside = [random.randbytes(random.randint(1, 4)), b"[" * random.choice([1, 900, 50_000]), b'"', b","]
    return data[:cut] + (b"" if kind == 7 else random.choice(inside) + data[cut + kind - 8 :])


class _BadCharger:
    """Damages the frames of plausible visits, so that the damage reaches every state of the bridge."""

    def __init__(self, socket: ClientConnection, calls: Calls16, random: Random) -> None:
        self._socket, self._calls, self._random = socket, calls, random
        self._tag, self._meter_wh = CARD, 1_000_000
        self._transaction: TransactionId = 1

    def _frame(self) -> list[Any]:
        calls, random, number = self._calls, self._random, self._random.choice([1, 1, 1, 0, 2])
        self._meter_wh += random.choice([0, 10, 1000])
        if (kind := random.random()) < 0.01:
            call = calls.boot()
        elif kind < 0.3:
            call = calls.status(number, random.choice(_STATUSES), now())
        elif kind < 0.45:
            self._transaction = name = f"t{random.randrange(99)}"
            call = calls.start(name, number, random.choice([CARD, self._tag]), self._meter_wh, now())
        elif kind < 0.5 and isinstance(calls, Calls201):
            call = calls.plugged_in(str(self._transaction), number, self._meter_wh, now())
        elif kind < 0.85:
            call = calls.sample(random.choice([self._transaction, None]), number, self._meter_wh, now())
        else:
            call = calls.stop(self._transaction, self._meter_wh, random.choice(["Remote", "Other"]), now())
        return [2, "x", *call]

    async def run(self, frames: int, counts: Counter[str]) -> None:
        for sent in range(0, frames, BATCH):
            for _ in range(min(BATCH, frames - sent)):
                await self._socket.send(_damage(self._frame(), self._random), text=True)
                counts["frames"] += 1
            await self._socket.send(json.dumps([2, f"after-{sent}", "Heartbeat", {}]))
            while (frame := json.loads(await self._socket.recv()))[:2] != [3, f"after-{sent}"]:
                counts[{2: "commands", 3: "taken", 4: "refused"}[frame[0]]] += 1
                if frame[0] == 2:
                    self._tag = (asked_to_start(frame[2], frame[3]) or (0, self._tag))[1]
                    answer = [3, frame[1], _spoil({"status": "Accepted"}, self._random)]
                    await self._socket.send(json.dumps(answer))
                elif frame[0] == 3:
                    self._transaction = frame[2].get("transactionId", self._transaction)
        await self._socket.close()


async def _serve_cars(mqtt_port: int, port: int, is_done: asyncio.Event, counts: Counter[str]) -> list[str]:
    async with aiomqtt.Client("127.0.0.1", mqtt_port) as client:
        await client.subscribe(f"{ROOT}/availability")
        await anext(client.messages)
        await client.unsubscribe(f"{ROOT}/availability")
        await client.subscribe([(f"{ROOT}/receipt", 1), (f"{ROOT}/decision", 1)])
        heard = (json.loads(message.payload) async for message in client.messages)
        for number in itertools.count():
            arrival = {"id": f"car-{port}-{number}", "energy_kwh": ENERGY_KWH, "port": port, "stays": True}
            await client.publish(f"{ROOT}/arrival", json.dumps(arrival), 1)
            while (news := await anext(heard))["id"] != arrival["id"] or news.get("admitted"):
                pass
            if "outcome" not in news:  # The station is still starting.
                await asyncio.sleep(0.2)
                continue
            if (news["energy_kwh"], news["estimated"]) != (ENERGY_KWH, False):
                return [f"a sound charger's receipt is wrong: {news}"]
            counts["exact_receipts_meanwhile"] += 1
            if is_done.is_set():
                break
    return []


async def _drive(mqtt_port: int, ocpp_port: int, frames: int, seed: int, counts: Counter[str]) -> list[str]:
    is_done, sound, bad, cars = asyncio.Event(), [], [], []
    async with (
        asyncio.timeout(PATIENCE_S + frames / 50),
        contextlib.AsyncExitStack() as sockets,
        asyncio.TaskGroup() as tasks,
    ):
        for port, calls in enumerate(VERSIONS, 1):
            socket = await sockets.enter_async_context(open_socket(ocpp_port, f"CP{port}", calls.version))
            sound.append(tasks.create_task(OcppCharger(socket, calls(), [1]).run()))
            cars.append(tasks.create_task(_serve_cars(mqtt_port, port, is_done, counts)))
            socket = await sockets.enter_async_context(open_socket(ocpp_port, f"CP{port + 2}", calls.version))
            charger = _BadCharger(socket, calls(), Random(f"{seed}/{port}"))
            bad.append(tasks.create_task(charger.run((frames + port - 1) // 2, counts)))
        await asyncio.wait(bad)
        is_done.set()
        await asyncio.wait(cars)
        for task in sound:
            task.cancel()
    return [problem for task in cars for problem in task.result()]


def run_damaged(frames: int, seed: int) -> tuple[list[str], Counter[str]]:
    ocpp_port, counts = free_port(), Counter[str]()
    chargers = {f"CP{port}": {"connectors": {1: port}, "password_file": "password"} for port in range(1, 5)}
    ocpp = {"port": ocpp_port, "chargers": chargers, "walk_up": "plug", "cards": {"van": CARD}}
    station = {"parking_places": 1000, "claim_timeout_s": 20}
    with stage(station_document(station=station, admission={"policy": "qba"}, ocpp=ocpp)) as site:
        (site.directory / "password").write_text(PASSWORD)
        with site.stationd() as daemon, site.stationd("ocpp") as bridge:
            daemon.wait_for_port(site.http_port)
            bridge.wait_for_port(ocpp_port)
            try:
                problems = asyncio.run(_drive(site.mqtt_port, ocpp_port, frames, seed, counts))
            except (TimeoutError, ExceptionGroup) as error:
                causes = getattr(error, "exceptions", error)
                problems = [f"a charger was cut off, or a car not served: {causes!r}"]
            for process in (daemon, bridge):
                process.check_alive()
                _, _, trace = process.log.read_text().partition("Traceback")
                problems += [f"{process.log.stem} failed: {trace[:6000]}"] * bool(trace)
    return problems, counts
