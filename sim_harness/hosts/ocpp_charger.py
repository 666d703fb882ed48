"""A charger that obeys, on a real WebSocket and in real time."""

import asyncio
import contextlib
import json
import time
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from sim_harness.world.chargers import reports_of
from sim_harness.world.ocpp_calls import Call, Calls16, TransactionId, asked_to_start
from stationd.errors import StationError

PASSWORD = "simulated"
ENERGY_KWH, POWER_KW = 10, 7200


def now() -> str:
    return datetime.now(UTC).isoformat()


@contextlib.asynccontextmanager
async def open_socket(ocpp_port: int, name: str, version: str) -> AsyncIterator[ClientConnection]:
    url = f"ws://{name}:{PASSWORD}@127.0.0.1:{ocpp_port}/{name}"
    async with connect(url, subprotocols=[Subprotocol(f"ocpp{version}")], proxy=None) as socket:
        yield socket


class OcppCharger:
    """Charges each car with ENERGY_KWH, and samples each second. `run` raises if the connection is lost."""

    def __init__(self, socket: ClientConnection, calls: Calls16, connectors: Sequence[int]) -> None:
        self._socket, self._calls, self._turn = socket, calls, asyncio.Lock()
        self.answers_s: list[float] = []
        self._results: asyncio.Queue[Any] = asyncio.Queue()
        self._tags = {number: asyncio.Queue[str]() for number in connectors}
        self._stopped: set[TransactionId] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._listen())
            await self._call(self._calls.boot())
            for number in self._tags:
                tasks.create_task(self._serve_connector(number))

    async def _listen(self) -> None:
        """Accepts each of the bridge's calls (frame type 2), and queues the results of ours (type 3)."""
        while True:
            match json.loads(await self._socket.recv()):
                case [2, call_id, action, payload]:
                    await self._socket.send(json.dumps([3, call_id, {"status": "Accepted"}]))
                    if start := asked_to_start(action, payload):
                        self._tags[start[0]].put_nowait(start[1])
                    elif action.endswith("StopTransaction"):
                        self._stopped.add(payload["transactionId"])
                case [3, _, result]:
                    self._results.put_nowait(result)
                case frame:
                    raise StationError(f"the bridge answered {frame!r}")

    async def _call(self, call: Call) -> Any:
        """Sends one call at a time, as OCPP demands. Returns its result, and records how long that took."""
        async with self._turn:
            sent_s = time.monotonic()
            await self._socket.send(json.dumps([2, str(sent_s), *call]))
            result = await self._results.get()
            self.answers_s.append(time.monotonic() - sent_s)
            return result

    async def _serve_connector(self, number: int) -> None:
        """Waits for a remote start, charges until the bridge stops the transaction, and repeats."""
        calls, meter_wh, used = self._calls, 1_000_000, set()
        while True:
            await self._call(calls.status(number, "Available", now()))
            while (tag := await self._tags[number].get()) in used:
                pass
            used.add(tag)
            transaction, _ = calls.started(
                tag, await self._call(calls.start(tag, number, tag, meter_wh, now()))
            )
            await self._call(calls.status(number, "Charging", now()))
            start_wh, order = meter_wh, {"id": tag, "energy_kwh": ENERGY_KWH, "price_per_kwh": 0}
            _, *readings = reports_of(order, POWER_KW, reading_every_s=1)
            while transaction not in self._stopped:
                if readings:  # A full car stays plugged in until the bridge stops it.
                    meter_wh = start_wh + round(1000 * readings.pop(0)["energy_kwh"])
                await self._call(calls.sample(transaction, number, meter_wh, now()))
                await asyncio.sleep(1)
            await self._call(calls.stop(transaction, meter_wh, "Remote", now()))
