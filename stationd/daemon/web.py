"""The read-only HTTP server."""

import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from stationd.daemon import page
from stationd.daemon.engine import Engine
from stationd.daemon.metrics import Metrics
from stationd.daemon.page import views
from stationd.daemon.page.forecast import Forecast
from stationd.daemon.status import health, status
from stationd.errors import StationError
from stationd.messages import encode
from stationd.settings.hosts import Http

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
# However many phones show the page, its view is built no more often than this.
VIEW_LASTS_S = 0.5


def _json(document: object, code: int = 200) -> web.Response:
    return web.Response(body=encode(document), status=code, content_type="application/json", headers=_HEADERS)


def _page_routes(path: str, data_name: str, build: Callable[[], views.View]) -> list[web.RouteDef]:
    html, policy = page.document(data_name)
    view, stale_s = b"", 0.0

    async def get_page(_: web.Request) -> web.Response:
        headers = _HEADERS | {"Content-Security-Policy": policy}
        return web.Response(body=html, content_type="text/html", charset="utf-8", headers=headers)

    async def get_view(_: web.Request) -> web.Response:
        nonlocal view, stale_s
        if time.monotonic() >= stale_s:
            view, stale_s = encode(build()), time.monotonic() + VIEW_LASTS_S
        return web.Response(body=view, content_type="application/json", headers=_HEADERS)

    return [web.get(path, get_page), web.get(f"/{data_name}", get_view)]


def _application(engine: Engine, metrics: Metrics, forecast: Forecast) -> web.Application:
    async def get_metrics(_: web.Request) -> web.Response:
        return web.Response(
            body=metrics.text(), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    async def get_health(_: web.Request) -> web.Response:
        return _json(found := health(engine), 200 if found.ok else 503)

    async def get_status(_: web.Request) -> web.Response:
        return _json(status(engine))

    application = web.Application(client_max_size=1024)
    application.add_routes(
        [
            web.get("/metrics", get_metrics),
            web.get("/healthz", get_health),
            web.get("/api/status", get_status),
            *_page_routes("/", "live.json", lambda: views.for_drivers(engine, forecast.hours())),
            *_page_routes("/operator", "operator.json", lambda: views.for_operator(engine, forecast.hours())),
        ]
    )
    return application


@asynccontextmanager
async def serve(settings: Http, engine: Engine, metrics: Metrics) -> AsyncIterator[None]:
    forecast = Forecast(engine)
    runner = web.AppRunner(_application(engine, metrics, forecast), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, settings.host, settings.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise StationError(
                f"cannot listen on {settings.host}:{settings.port}: {cause}; change http.host or http.port"
            ) from None
        yield
    finally:
        await runner.cleanup()
        forecast.close()
