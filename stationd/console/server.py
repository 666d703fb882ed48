"""Starts and stops the console, and guards every request."""

import asyncio
import contextlib
import hmac
import logging
import signal
from collections.abc import AsyncIterator
from importlib.resources import files
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from stationd import reload
from stationd.console.login import Login
from stationd.console.pages import Page, Routes
from stationd.console.screens import access, chargers, first_run, money, now, people, settings_form, visits
from stationd.console.sessions import Sessions
from stationd.console.station import Station
from stationd.console.store import log, open_store
from stationd.console.watching import watch
from stationd.errors import StationError
from stationd.memory import give_back_free_memory, share_one_heap
from stationd.notify import notify, watchdog_interval_s
from stationd.paths import directory_of
from stationd.settings import Settings
from stationd.throttle import throttle_key
from stationd.waiting import wait_for

MOST_BODY_BYTES = 64 << 10
HEADERS = {
    # The statements and the signs bring their style with them. No page may bring a script.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "stationd",
}
_SCREENS = (access, now, chargers, visits, people, money, settings_form, first_run)
_ROUTES: Routes = {key: screen for module in _SCREENS for key, screen in module.ROUTES.items()}
_FILES = {"/console.css": "text/css", "/console.js": "text/javascript"}


def _is_from_other_site(request: web.Request) -> bool:
    if request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        return True
    try:
        return "Origin" in request.headers and urlsplit(request.headers["Origin"]).netloc != request.host
    except ValueError:
        return True


async def _form(request: web.Request) -> dict[str, str]:
    try:
        found = await request.post() if request.method == "POST" else request.query
        return {
            key: each.encode(errors="replace").decode()
            for key, each in found.items()
            if isinstance(each, str)
        }
    except (ValueError, LookupError):
        raise web.HTTPBadRequest from None


class _Guard:
    def __init__(self, station: Station, sessions: Sessions) -> None:
        self._station, self._sessions = station, sessions

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        assert isinstance(request, web.Request)
        forwarded = request.headers.getall("X-Forwarded-For", [])
        address = throttle_key(request.remote or "::", forwarded, ("127.0.0.1", "::1"))
        page = Page(request, self._station, self._sessions, address, None, {})
        try:
            response = await self._answer(page)
        except web.HTTPException as error:
            response = page.show("trouble", error.status, trouble=f"the console's answer is: {error.reason}")
        except (StationError, OSError) as error:
            response = page.show("trouble", 409, trouble=str(error))
        except Exception:
            log.exception("the request for %r has failed", request.path)
            response = page.show("trouble", 500, trouble="the console has failed; its log has the cause")
        response.headers.update(HEADERS)
        give_back_free_memory()  # A statement's memory and a password hash's would add up otherwise.
        return response

    async def _answer(self, page: Page) -> web.Response:
        request = page.request
        if request.path in _FILES:
            body = (files(__package__) / "static" / request.path[1:]).read_bytes()
            return web.Response(body=body, content_type=_FILES[request.path], charset="utf-8")
        page.session = self._sessions.find(request.cookies.get(access.COOKIE, ""))
        is_post, is_public = request.method == "POST", request.path == access.LOGIN_PATH
        if is_post and _is_from_other_site(request):
            raise web.HTTPForbidden(reason="another site may not post to the console")
        if not (page.session or is_public):
            return page.go(access.LOGIN_PATH)
        if not (screen := _ROUTES.get(("GET" if request.method == "HEAD" else request.method, request.path))):
            raise web.HTTPNotFound
        page.form = await _form(request)
        if not is_post or is_public:
            return await screen(page)
        assert page.session
        if not hmac.compare_digest(page.text("token").encode(), page.session.form_token.encode()):
            raise web.HTTPForbidden(reason="that form is out of date; load its page again")
        if request.path in chargers.SLOW_PATHS:
            return await screen(page)
        async with self._station.changing:
            return await screen(page)


@contextlib.asynccontextmanager
async def serving(settings: Settings, path: Path) -> AsyncIterator[asyncio.Task[None]]:
    """Gives the task of the work in the background, which ends only by a bug."""
    for library in ("aiohttp", "mqtt"):  # Their reports are tracebacks, of others' faults.
        logging.getLogger(library).setLevel(logging.CRITICAL)
    directory, host, port = directory_of(settings, "console"), settings.console.host, settings.console.port
    async with contextlib.AsyncExitStack() as stack:
        store, login = stack.enter_context(open_store(directory)), Login(directory)
        station = Station(settings, path, store, await stack.enter_async_context(aiohttp.ClientSession()))
        await stack.enter_async_context(reload.listening(settings, "console", station.reload))
        app = web.Application(client_max_size=MOST_BODY_BYTES)
        app.router.add_route("*", "/{path:.*}", _Guard(station, Sessions(login)).handle)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, auto_decompress=False)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        login.code()  # The code exists before anyone can ask for the page.
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = f"{error.strerror}; see console.host and console.port"
            raise StationError(f"cannot listen on {host} port {port}: {cause}") from None
        watching = asyncio.create_task(watch(station))
        try:
            yield watching
        finally:
            while watching.cancel():
                await asyncio.wait([watching], timeout=2)


async def run(settings: Settings, path: Path) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A reload must not kill a console that is starting.
    share_one_heap()
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(settings, path) as watching:
        watching.add_done_callback(lambda _: stop.set())
        log.info("the console is at http://%s:%d/", settings.console.host, settings.console.port)
        if code := Login(directory_of(settings, "console")).code():
            log.info("its one-time code is %s", code)
        notify("READY=1")
        while not stop.is_set():
            notify("WATCHDOG=1")
            await wait_for(stop, watchdog_interval_s() or 60)
        notify("STOPPING=1")
        if watching.done():
            watching.result()
