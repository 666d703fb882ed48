"""200 guests pay by card, watch their visits, and are called one by one. Linux only: it reads /proc."""

import asyncio
import json
import multiprocessing
import statistics
import time
from typing import Any

import aiohttp
import aiomqtt

from sim_harness.hosts.mosquitto import free_port
from sim_harness.hosts.process import PATIENCE_S, ROOT, Stage, memory_mib, stage, station_document
from sim_harness.payments.api import KEY
from sim_harness.payments.books import Books
from sim_harness.payments.hosted import hosted
from stationd.errors import StationError

PAGES, CALLS, PAUSE_S = 200, 100, 0.3
FLOOD_CONNECTIONS = 500
LISTING = {"country_code": "FI", "party_id": "CAF", "name": "Cafe", "address": "Katu 1", "city": "Turku"}
LISTING |= {"country": "FIN", "latitude": "60.45", "longitude": "22.27"}


async def _watch(
    session: aiohttp.ClientSession, visit: Any, called: "asyncio.Queue[tuple[str, float]]"
) -> None:
    """Polls a visit as the driver's page does, and reports the moment at which the car is called."""
    path, state = f"/api/visits/{visit['token']}", visit["state"]
    while True:
        async with session.get(path, params={"after": visit["version"]}) as response:
            visit = await response.json()
        if visit["state"] == "called" and state != "called":
            called.put_nowait((visit["id"], time.monotonic()))
        state = visit["state"]


async def _join(session: aiohttp.ClientSession, number: int) -> Any:
    request, address = {"max_price_per_kwh": 100}, {"X-Forwarded-For": f"192.0.2.{number}"}
    while True:
        async with session.post("/api/visits", json=request, headers=address) as response:
            if response.status == 201:
                return await response.json()
        await asyncio.sleep(0.5)  # The kiosk has yet to hear the daemon.


async def _drive(mqtt_port: int, port: int, books: Books) -> list[float]:
    """Queues the guests, and returns the seconds from each freeing of the port to the next page's call."""
    called, delays_s = asyncio.Queue[tuple[str, float]](), []
    async with (
        asyncio.timeout(PATIENCE_S),
        aiomqtt.Client("127.0.0.1", mqtt_port) as charger,
        aiohttp.ClientSession(f"http://127.0.0.1:{port}", connector=aiohttp.TCPConnector(limit=0)) as session,
        asyncio.TaskGroup() as tasks,
    ):
        visits = [await _join(session, number) for number in range(PAGES)]
        for visit in visits:
            books.submit(visit["payment"]["url"].rpartition("/")[2])
        pages = [tasks.create_task(_watch(session, visit, called)) for visit in visits]
        visit_id = visits[0]["id"]
        for _ in range(CALLS):
            await asyncio.sleep(PAUSE_S)
            freed_s, status = time.monotonic(), {"state": "available", "id": visit_id, "energy_kwh": 10}
            await charger.publish(f"{ROOT}/port/1/status", json.dumps(status), 1)
            visit_id, heard_s = await called.get()
            delays_s.append(heard_s - freed_s)
        for page in pages:
            page.cancel()
    return delays_s


async def _flood(url: str) -> None:
    async def ask(session: aiohttp.ClientSession) -> None:
        while True:
            async with session.get(url) as response:
                await response.read()

    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), raise_for_status=True
    ) as session:
        await asyncio.gather(*(ask(session) for _ in range(FLOOD_CONNECTIONS)))


def _run_flood(url: str) -> None:
    asyncio.run(_flood(url))


def _measure(site: Stage, port: int, books: Books, *, is_flooded: bool) -> dict[str, float]:
    (site.directory / "key").write_text(KEY)
    with site.online(), site.stationd("kiosk") as process:
        process.wait_for_port(port)
        url = f"http://127.0.0.1:{port}/ocpi/2.2.1/locations"
        flood = multiprocessing.get_context("spawn").Process(target=_run_flood, args=(url,), daemon=True)
        if is_flooded:
            flood.start()
        delays_s = asyncio.run(_drive(site.mqtt_port, port, books))
        if is_flooded:
            if not flood.is_alive():
                raise StationError("the flood broke off, so the figures would be of a quiet kiosk")
            flood.kill()
        return {
            "pages": PAGES,
            "call_median_ms": 1000 * statistics.median(delays_s),
            "call_slowest_ms": 1000 * max(delays_s),
            "peak_memory_mib": memory_mib(process.pid),
        }


def measure() -> dict[str, float]:
    flooded = _staged(is_flooded=True)
    return _staged(is_flooded=False) | {f"feed_flooded_{key}": each for key, each in flooded.items()}


def _staged(*, is_flooded: bool) -> dict[str, float]:
    with hosted() as imitation:
        document = station_document(
            station={"ports": 1, "parking_places": 300},
            admission={"policy": "qba"},
            kiosk={"port": (port := free_port())},
            listing=LISTING,
            payment={"provider": "stripe", "key_file": "key", "api_url": imitation.page_url},
        )
        with stage(document) as site:
            return _measure(site, port, imitation.books, is_flooded=is_flooded)
