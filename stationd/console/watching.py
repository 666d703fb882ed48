"""The console's work in the background, which needs no login: it posts the news, and notes who did what."""

import asyncio
import time

import aiohttp
import aiomqtt
import msgspec

from stationd.console.news import News, Told, message
from stationd.console.station import Station
from stationd.console.store import log
from stationd.errors import BAD_JSON, StationError
from stationd.messages import ChargerResult
from stationd.mqtt import new_client
from stationd.storage.ledger import Action

LOOK_EVERY_S, LEAST_LOOK_S = 5, 0.5
POST_WITHIN_S, FIRST_RETRY_S, LONGEST_RETRY_S = 15, 2, 30
MOST_UNSENT = 200


async def post(station: Station, text: str) -> None:
    """Raises StationError, whose words leave out the address, since whoever knows it can read the news."""
    assert station.settings.notify
    try:
        async with station.http.post(
            station.settings.notify.url,
            data=text.encode(errors="replace"),
            headers={"Content-Type": "text/plain; charset=utf-8"},
            timeout=aiohttp.ClientTimeout(POST_WITHIN_S),
            allow_redirects=False,
        ) as response:
            if response.status >= 300:
                raise StationError(f"the server for the news answered {response.status}")
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise StationError(f"the server for the news cannot be reached ({type(error).__name__})") from None


async def _keep_posting(station: Station, told: Told) -> None:
    pause_s = FIRST_RETRY_S
    while True:
        await asyncio.sleep(LEAST_LOOK_S)
        del told.unsent[: -MOST_UNSENT if station.settings.notify else None]
        if not (sentences := told.unsent.copy()):
            continue
        try:
            await post(station, message(station.settings.station.title, sentences))
        except StationError as error:
            log.warning("%s; trying again in %d s", error, pause_s)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_RETRY_S)
        else:
            del told.unsent[: len(sentences)]
            station.store.put_fact("told", told)
            pause_s = FIRST_RETRY_S


async def _keep_looking(station: Station, news: News) -> None:
    while True:
        if notify := station.settings.notify:
            problems, before = await station.problems(), msgspec.json.encode(news.told)
            news.review(problems, notify.after_s, time.monotonic())
            if msgspec.json.encode(news.told) != before:
                station.store.put_fact("told", news.told)
        await asyncio.sleep(min(max(notify.after_s / 10, LEAST_LOOK_S), LOOK_EVERY_S) if notify else 1)


async def _keep_noting(station: Station) -> None:
    """The daemon notes its own commands in the books. Those for chargers are noted here."""
    settings, task = station.settings, asyncio.current_task()
    while task and not task.cancelling():  # aiomqtt can swallow a cancellation.
        try:
            async with new_client(settings.mqtt, settings.client_id("console")) as client:
                await client.subscribe(f"{settings.topic_root}/charger_result", 1)
                async for heard in client.messages:
                    _note(station, heard.payload)
        except (aiomqtt.MqttError, StationError):
            await asyncio.sleep(2)


def _note(station: Station, payload: bytes) -> None:
    try:
        result = msgspec.json.decode(payload, type=ChargerResult)
    except BAD_JSON:
        return
    if result.action:
        station.store.put_action(Action(time.time(), result.by, f"{result.action}; {result.message}"))


async def watch(station: Station) -> None:
    news = News(station.store.fact("told", Told) or Told(), time.monotonic())
    async with asyncio.TaskGroup() as tasks:
        for work in (_keep_looking(station, news), _keep_posting(station, news.told), _keep_noting(station)):
            tasks.create_task(work)
