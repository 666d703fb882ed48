"""Starts and stops the kiosk, and guards every request and connection."""

import asyncio
import contextlib
import logging
import math
import signal
import sqlite3
from collections.abc import AsyncIterator
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec.structs import replace

from stationd import reload
from stationd.errors import StationError
from stationd.kiosk.accounts import Accounts
from stationd.kiosk.api import Api, json_response
from stationd.kiosk.broker import stay_connected
from stationd.kiosk.ocpi.push import keep_pushing
from stationd.kiosk.ocpi.routes import OcpiRoutes
from stationd.kiosk.payments.connect import connect
from stationd.kiosk.payments.running import keep_paying
from stationd.kiosk.service import Refusal, Service
from stationd.kiosk.store import KIOSK_DATABASE, log, open_store
from stationd.mqtt import new_client
from stationd.notify import notify, watchdog_interval_s
from stationd.paths import directory_of
from stationd.settings import Settings
from stationd.settings.kiosk import Kiosk
from stationd.waiting import wait_for

MOST_BODY_BYTES, MOST_CONNECTIONS = 4096, 900
HEAD_S, TIDY_S, REVIEW_S = 10, 10, 1
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Server": "stationd",
}


def _is_foreign(request: web.Request, settings: Kiosk) -> bool:
    """Whether another site's page has sent the request. A client that is no browser names no site."""
    if request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        return True
    if (origin := request.headers.get("Origin")) is None:
        return False
    try:
        site, public = urlsplit(origin.lower()), urlsplit(settings.url.lower())
        if (site.scheme, site.hostname, site.port or 0) == (public.scheme, public.hostname, public.port or 0):
            return False
        if settings.public_url and site.hostname != "localhost":
            # This raises for a host name. Another site can point its name here, but not an address.
            ip_address(site.hostname or "")
    except ValueError:
        return True
    return site.netloc != request.host.lower()


class _Guard:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._silent_timers: dict[object, asyncio.TimerHandle] = {}

    def accept(self, server: web.Server) -> web.RequestHandler:
        """Closes a new connection that stays silent, since aiohttp limits only the later waits."""

        def close() -> None:
            del self._silent_timers[connection]
            connection.force_close()

        connection, limit_s = server(), HEAD_S if len(server.connections) < MOST_CONNECTIONS else 0.01
        self._silent_timers[connection] = asyncio.get_running_loop().call_later(limit_s, close)
        return connection

    @web.middleware
    async def handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuses other sites' writes, turns every failure into JSON, and adds the security headers."""
        if timer := self._silent_timers.pop(request.protocol, None):
            timer.cancel()
        try:
            if request.method not in ("GET", "HEAD") and _is_foreign(request, self._service.settings.kiosk):
                raise Refusal(403, "other_site")
            response = await handler(request)
        except Refusal as refusal:
            document = {"reason": refusal.reason, "retry_after_s": refusal.retry_after_s}
            response = json_response(
                document | ({"error": refusal.error} if refusal.error else {}), refusal.status
            )
            if refusal.retry_after_s is not None:
                response.headers["Retry-After"] = str(math.ceil(refusal.retry_after_s))
        except web.HTTPException as error:
            reason = "unknown" if error.status == 404 else "invalid"
            response = json_response(
                {"reason": reason, "retry_after_s": None, "error": error.reason}, error.status
            )
        except ConnectionError:
            raise
        except Exception as error:  # The path is not logged, since it may hold a token.
            log.error("a request failed: %s", error, exc_info=not isinstance(error, StationError))
            response = json_response({"reason": "unavailable", "retry_after_s": None}, 500)
        response.headers.update(HEADERS)
        return response


async def _run_background_tasks(service: Service) -> None:
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(stay_connected(service))
        tasks.create_task(keep_pushing(service))
        if service.cashier:
            tasks.create_task(keep_paying(service.cashier, service.has_payments, service.has_news))
        while True:
            service.review()
            await asyncio.sleep(REVIEW_S)


@contextlib.asynccontextmanager
async def serving(service: Service) -> AsyncIterator[asyncio.Task[None]]:
    """Serves HTTP, and gives the background task for MQTT, pushes and payments. Only a bug ends that task."""
    settings = service.settings.kiosk
    for library in ("aiohttp", "mqtt"):  # They log tracebacks for other people's faults.
        logging.getLogger(library).setLevel(logging.CRITICAL)
    guard = _Guard(service)
    app = web.Application(middlewares=[guard.handle], client_max_size=MOST_BODY_BYTES)
    app.add_routes([*Api(service).routes, *OcpiRoutes(service).routes])
    options = {"keepalive_timeout": HEAD_S, "lingering_time": 2, "auto_decompress": False, "max_headers": 100}
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.2, **options)  # type: ignore[arg-type]
    await runner.setup()
    handlers = runner.server
    assert handlers
    try:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(
            lambda: guard.accept(handlers), settings.host, settings.port, backlog=512
        )
    except OSError as error:
        where = f"{settings.host} port {settings.port}"
        raise StationError(
            f"cannot listen on {where}: {error.strerror}; see kiosk.host and kiosk.port"
        ) from None
    connection = asyncio.create_task(_run_background_tasks(service))
    try:
        yield connection
    finally:
        server.close()
        await runner.cleanup()
        while connection.cancel():
            await asyncio.wait([connection], timeout=2)


async def _reload(service: Service, path: Path) -> reload.Outcome:
    at_restart = ["mqtt", "storage", "kiosk.host", "kiosk.port"]
    try:
        settings, waiting = reload.read_again(path, service.settings, at_restart)
        if _provider_terms(settings) != _provider_terms(service.settings):
            settings, waiting = replace(settings, payment=service.settings.payment), [*waiting, "payment"]
            # Guests who were meant to pay must not be let in for nothing meanwhile.
            guests = settings.kiosk.guests and service.settings.kiosk.guests
            settings = replace(settings, kiosk=replace(settings.kiosk, guests=guests))
        service.configure(settings)
    except Exception as error:
        return reload.refusal(error)
    return reload.applied(path, waiting)


def _provider_terms(settings: Settings) -> object:
    """The settings that the connection to the provider was made with. Changing them needs a restart."""
    return settings.payment and (replace(settings.payment, hold=1), settings.station.currency)


async def run(settings: Settings, path: Path) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A reload must not kill a kiosk that is starting.
    directory, stop = directory_of(settings, "kiosk"), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    new_client(settings.mqtt, "check")  # This raises now for a bad password file or certificate.
    if not ((accounts := Accounts(directory)).read() or settings.kiosk.guests):
        log.warning("nobody can join yet: run `stationd accounts add NAME`, or set kiosk.guests")
    provider = connect(settings)
    try:
        with open_store(directory) as store:
            if store.paying and not provider:
                log.warning(
                    "%d payments are unfinished; put `payment` back in the settings", len(store.paying)
                )
            service = Service(settings, store, accounts, provider)
            async with (
                reload.listening(settings, "kiosk", lambda: _reload(service, path)),
                serving(service) as connection,
            ):
                connection.add_done_callback(lambda _: stop.set())
                log.info(
                    "listening on %s port %d, for %s",
                    settings.kiosk.host,
                    settings.kiosk.port,
                    settings.kiosk.url,
                )
                notify("READY=1")
                while not stop.is_set():
                    notify("WATCHDOG=1")
                    store.tidy(service.follower.wall_s())
                    await wait_for(stop, min(watchdog_interval_s() or TIDY_S, TIDY_S))
                notify("STOPPING=1")
                if connection.done():
                    connection.result()
    except sqlite3.Error as error:
        raise StationError(f"cannot use {directory / KIOSK_DATABASE.name}: {error}") from None
    finally:
        if provider:
            await provider.close()
