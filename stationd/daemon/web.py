"""The read-only HTTP server."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from stationd.daemon.engine import Engine
from stationd.daemon.metrics import Metrics
from stationd.daemon.status import health, status
from stationd.errors import StationError
from stationd.messages import encode
from stationd.settings.hosts import Http

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def _json(document: object, code: int = 200) -> web.Response:
    return web.Response(body=encode(document), status=code, content_type="application/json", headers=_HEADERS)


def _application(engine: Engine, metrics: Metrics) -> web.Application:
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
        ]
    )
    return application


@asynccontextmanager
async def serve(settings: Http, engine: Engine, metrics: Metrics) -> AsyncIterator[None]:
    runner = web.AppRunner(_application(engine, metrics), access_log=None, shutdown_timeout=1)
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
