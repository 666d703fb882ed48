"""Pushes the feed to a national access point.

Nothing is queued. Each round sends the objects that differ from what the access point last accepted.
"""

import asyncio
import base64
import contextlib
import time
import uuid
from collections.abc import Container
from typing import Any

import aiohttp
import msgspec

from stationd.config import read_secret
from stationd.errors import BAD_JSON, SettingsError, StationError
from stationd.kiosk.ocpi.feed import Published, Snapshot, timestamp
from stationd.kiosk.ocpi.objects import Object
from stationd.kiosk.ocpi.routes import SUCCESS, VERSION
from stationd.kiosk.service import Service
from stationd.kiosk.store import log
from stationd.messages import encode
from stationd.settings.hosts import is_private
from stationd.settings.listing import Push

LOOK_EVERY_S, RETRY_S, ANSWER_WITHIN_S, SHUTDOWN_S = 1, 5, 10, 1.5
ALL_AGAIN_S = 900  # The access point may have lost what it had, and would not say so.
_NOT_DELETABLE = 400, 403, 404, 405, 410  # After these HTTP statuses, asking again would not help.
_FAILURES = StationError, aiohttp.ClientError, TimeoutError, LookupError, TypeError, AttributeError, *BAD_JSON


def read_token(push: Push) -> str:
    if not (token := read_secret(push.token_file).strip()):
        raise SettingsError("listing.push.token_file is empty; put the access point's token in it")
    return token


class _Receiver:
    """One access point, and what it has taken since it last failed."""

    def __init__(self, http: aiohttp.ClientSession, push: Push) -> None:
        self.push, self._http = push, http
        self._urls: dict[str, str] = {}
        self._accepted: dict[str, bytes] = {}
        self._tariff_urls: set[str] = set()  # The access point may have these, so outdated ones are deleted.
        self._locations: dict[str, Object] = {}  # The access point may have these locations, by URL.
        self._listed_urls: set[str] = set()  # A PUT of each of these locations succeeded or timed out.
        self._all_again_s = 0.0
        self._refusal: str | None = None  # This is the first failure of the present round.

    async def _call(self, method: str, url: str, body: bytes | None = None) -> Any:
        if not is_private(url):
            raise StationError("it names an address that would get the token unencrypted")
        token, request_id = base64.b64encode(read_token(self.push).encode()), uuid.uuid4()
        headers = {"Authorization": f"Token {token.decode()}", "Content-Type": "application/json"}
        headers |= dict.fromkeys(("X-Request-ID", "X-Correlation-ID"), str(request_id))
        async with self._http.request(
            method, url, data=body, headers=headers, allow_redirects=False
        ) as response:
            if method == "DELETE" and response.status in _NOT_DELETABLE:
                return None
            if response.status >= 300:
                raise StationError(f"it answered {method} with HTTP {response.status}")
            if not (reply := await response.read()) and method == "DELETE":
                return None
            answer = msgspec.json.decode(reply)
        # OCPI's codes from 2000 blame the request, which for a DELETE means an unknown tariff.
        if not SUCCESS <= answer["status_code"] < (3000 if method == "DELETE" else 2000):
            raise StationError(
                f"it answered {answer['status_code']}: {str(answer.get('status_message'))[:200]!r}"
            )
        return answer.get("data")

    async def _find_urls(self) -> dict[str, str]:
        versions = {each["version"]: each["url"] for each in await self._call("GET", self.push.url)}
        if VERSION not in versions:
            raise StationError(f"it does not offer OCPI {VERSION}")
        endpoints = (await self._call("GET", versions[VERSION]))["endpoints"]
        urls = {
            each["identifier"]: each["url"].rstrip("/") for each in endpoints if each["role"] == "RECEIVER"
        }
        if "locations" not in urls:
            raise StationError("it receives no locations")
        return urls

    def _by_url(self, module: str, published: list[Published]) -> dict[str, Published]:
        if module not in self._urls:
            return {}
        template = "{country_code}/{party_id}/{id}"
        return {f"{self._urls[module]}/{template.format_map(each.document)}": each for each in published}

    async def _write(self, method: str, url: str, body: bytes | None = None) -> bool:
        """Returns False if the access point refuses, since one refused object must not hold up the others."""
        try:
            await self._call(method, url, body)
        except StationError as error:
            self._refusal = self._refusal or str(error)
            return False
        return True

    async def _put_if_changed(self, url: str, body: bytes) -> bool:
        if self._accepted.pop(url, None) == body or await self._write("PUT", url, body):
            self._accepted[url] = body
        return url in self._accepted

    async def _put_location(self, url: str, body: bytes) -> None:
        is_new = url not in self._listed_urls
        self._listed_urls.add(url)  # A request that times out may have been carried out.
        if not await self._put_if_changed(url, body) and is_new:
            self._listed_urls.remove(url)

    async def _withdraw(self, status: str, *, keep: Container[str] = ()) -> None:
        """Gives every port of our locations the status, and deletes our tariffs, except the URLs to keep."""
        for url, location in reversed(list(self._locations.items())):
            if url in keep:
                continue
            is_withdrawn = await self._put_if_changed(url, encode(_withdrawn(location, status)))
            # A location that was only ever refused, such as one with a wrong party_id, gets only one try.
            if is_withdrawn or url not in self._listed_urls:
                del self._locations[url]
        for url in sorted(self._tariff_urls):
            if url not in keep:
                self._accepted.pop(url, None)
                if await self._write("DELETE", url):
                    self._tariff_urls.remove(url)

    async def send(self, snapshot: Snapshot) -> str | None:
        """Sends what has changed, and gives the cause of a failure. The next round then sends everything."""
        self._refusal = None
        try:
            if time.monotonic() >= self._all_again_s:
                self._urls, self._accepted = await self._find_urls(), {}
                self._all_again_s = time.monotonic() + ALL_AGAIN_S
            tariffs = self._by_url("tariffs", snapshot.tariffs)
            locations = self._by_url("locations", snapshot.locations)
            self._tariff_urls |= tariffs.keys()
            self._locations |= {url: each.document for url, each in locations.items()}
            try:
                for url, tariff in tariffs.items():
                    await self._put_if_changed(url, tariff.body)
            finally:  # Locations go after their tariffs, but a tariff that times out must not hide a fault.
                for url, location in locations.items():
                    await self._put_location(url, location.body)
            # If a location was refused, the access point's older copy still names the older tariffs.
            is_taken = locations.keys() <= self._accepted.keys()
            await self._withdraw("REMOVED", keep={*locations, *(tariffs if is_taken else self._tariff_urls)})
        except _FAILURES as error:
            is_explained = isinstance(error, StationError)
            self._refusal = str(error) if is_explained else f"it gave no OCPI answer ({type(error).__name__})"
        if self._refusal:
            self._all_again_s = 0
        return self._refusal

    async def leave(self, within_s: float) -> None:
        """Marks all ports as unknown, so that an access point that hears no more shows none as free."""
        with contextlib.suppress(*_FAILURES):
            await asyncio.wait_for(self._withdraw("UNKNOWN"), within_s)


def _withdrawn(location: Object, status: str) -> Object:
    """The location with no prices, and with the status on every port that has not been removed."""
    now = {"last_updated": timestamp(time.time())}
    evses = [
        {
            **evse,
            **now,
            "status": "REMOVED" if evse["status"] == "REMOVED" else status,
            "connectors": [{**each, **now, "tariff_ids": []} for each in evse["connectors"]],
        }
        for evse in location["evses"]
    ]
    return {**location, **now, "evses": evses}


async def keep_pushing(service: Service) -> None:
    receiver: _Receiver | None = None
    last_cause = None
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(ANSWER_WITHIN_S)) as http:
        try:
            while True:
                await asyncio.sleep(RETRY_S if last_cause else LOOK_EVERY_S)
                if receiver and receiver.push != _push_of(service):
                    await receiver.leave(ANSWER_WITHIN_S)
                    receiver = None
                if not (push := _push_of(service)):
                    continue
                receiver = receiver or _Receiver(http, push)
                cause = await receiver.send(service.feed.snapshot(service.settings))
                if cause != last_cause:
                    log.warning("the access point %s", f"fails: {cause}" if cause else "works again")
                last_cause = cause
        finally:
            if receiver:
                await receiver.leave(SHUTDOWN_S)


def _push_of(service: Service) -> Push | None:
    return service.settings.listing.push if service.settings.listing else None
