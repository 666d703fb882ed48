"""Pushes the feed to a national access point.

Nothing is queued: each round sends what it lacks of the present.
"""

import asyncio
import base64
import contextlib
import time
import uuid
from typing import Any

import aiohttp
import msgspec

from stationd.config import read_secret
from stationd.errors import BAD_JSON, StationError
from stationd.kiosk.ocpi.feed import Snapshot
from stationd.kiosk.ocpi.routes import SUCCESS, VERSION
from stationd.kiosk.service import Service
from stationd.kiosk.store import log
from stationd.settings.hosts import is_private
from stationd.settings.listing import Push

LOOK_EVERY_S, RETRY_S, ANSWER_WITHIN_S, FAREWELL_S = 1, 5, 10, 1.5
ALL_AGAIN_S = 900  # The access point may have lost what it had, and would not say so.


class _Receiver:
    """One access point, and what it has taken since it last failed."""

    def __init__(self, http: aiohttp.ClientSession, push: Push) -> None:
        self.push, self._http = push, http
        self._urls: dict[str, str] = {}
        self._taken: dict[str, bytes] = {}
        self._tariff_urls: set[str] = set()  # It may have these, so each is deleted once it is out of date.
        self._all_again_s = 0.0

    async def _call(self, method: str, url: str, body: bytes | None = None) -> Any:
        if not is_private(url):
            raise StationError("it names an address that would get the token unencrypted")
        token, request_id = base64.b64encode(read_secret(self.push.token_file).strip().encode()), uuid.uuid4()
        headers = {"Authorization": f"Token {token.decode()}", "Content-Type": "application/json"}
        headers |= dict.fromkeys(("X-Request-ID", "X-Correlation-ID"), str(request_id))
        async with self._http.request(
            method, url, data=body, headers=headers, allow_redirects=False
        ) as response:
            if method == "DELETE" and response.status < 500:
                return None  # A tariff that it does not have, or will not delete, must not hold up the ports.
            if response.status >= 300:
                raise StationError(f"it answered {method} with HTTP {response.status}")
            answer = msgspec.json.decode(await response.read())
        if not SUCCESS <= answer["status_code"] < SUCCESS + 1000:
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

    def _bodies(self, snapshot: Snapshot, module: str) -> dict[str, bytes]:
        published = getattr(snapshot, module) if module in self._urls else ()
        paths = ("{country_code}/{party_id}/{id}".format_map(each.document) for each in published)
        return {
            f"{self._urls[module]}/{path}": each.body for path, each in zip(paths, published, strict=True)
        }

    async def send(self, snapshot: Snapshot) -> None:
        """Tariffs go before the location that names them, and are deleted after it."""
        if time.monotonic() >= self._all_again_s:
            self._urls, self._taken = await self._find_urls(), {}
            self._all_again_s = time.monotonic() + ALL_AGAIN_S
        tariffs = self._bodies(snapshot, "tariffs")
        self._tariff_urls |= tariffs.keys()
        for url, body in (tariffs | self._bodies(snapshot, "locations")).items():
            if self._taken.pop(url, None) != body:
                await self._call("PUT", url, body)
            self._taken[url] = body
        for url in sorted(self._tariff_urls - tariffs.keys()):
            self._taken.pop(url, None)
            await self._call("DELETE", url)
            self._tariff_urls.remove(url)

    async def try_to_send(self, snapshot: Snapshot) -> str | None:
        """Gives the cause of a failure. The next round then sends everything."""
        try:
            await self.send(snapshot)
        except (
            StationError,
            aiohttp.ClientError,
            TimeoutError,
            LookupError,
            TypeError,
            AttributeError,
            *BAD_JSON,
        ) as error:
            self._all_again_s = 0
            return (
                str(error)
                if isinstance(error, StationError)
                else f"it gave no OCPI answer ({type(error).__name__})"
            )
        return None


async def keep_pushing(service: Service) -> None:
    receiver, last_cause = None, None
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(ANSWER_WITHIN_S)) as http:
        try:
            while True:
                await asyncio.sleep(RETRY_S if last_cause else LOOK_EVERY_S)
                if not (push := service.settings.listing and service.settings.listing.push):
                    receiver = None
                    continue
                receiver = receiver if receiver and receiver.push == push else _Receiver(http, push)
                if (
                    cause := await receiver.try_to_send(service.feed.snapshot(service.settings))
                ) != last_cause:
                    log.warning("the access point %s", f"fails: {cause}" if cause else "works again")
                last_cause = cause
        finally:
            if receiver and service.settings.listing:  # A kiosk that stops must leave no port shown as free.
                service.follower.set_online(False)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(
                        receiver.try_to_send(service.feed.snapshot(service.settings)), FAREWELL_S
                    )
