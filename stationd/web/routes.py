"""The daemon's HTTP routes."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from stationd.daemon.engine import Engine
from stationd.errors import StationError
from stationd.messages import encode
from stationd.settings.hosts import Http
from stationd.web import page
from stationd.web.http import Reply, Routes, Server
from stationd.web.metrics import Metrics
from stationd.web.page import views
from stationd.web.page.forecast import Forecast
from stationd.web.status import health, status

# However many phones show the page, its view is built no more often than this.
VIEW_LASTS_S = 0.5


def _page_routes(path: str, data_name: str, build: Callable[[], views.View]) -> Routes:
    html, policy = page.document(data_name)
    document = Reply(html, "text/html; charset=utf-8", headers={"Content-Security-Policy": policy})
    view, stale_s = b"", 0.0

    def get_view() -> Reply:
        nonlocal view, stale_s
        if time.monotonic() >= stale_s:
            view, stale_s = encode(build()), time.monotonic() + VIEW_LASTS_S
        return Reply(view)

    return {path: lambda: document, f"/{data_name}": get_view}


def routes(engine: Engine, metrics: Metrics, forecast: Forecast) -> Routes:
    return {
        "/metrics": lambda: Reply(metrics.text(), "text/plain; version=0.0.4; charset=utf-8"),
        "/healthz": lambda: Reply(encode(found := health(engine)), code=200 if found.ok else 503),
        "/api/status": lambda: Reply(encode(status(engine))),
        **_page_routes("/", "live.json", lambda: views.for_drivers(engine, forecast.hours())),
        **_page_routes("/operator", "operator.json", lambda: views.for_operator(engine, forecast.hours())),
    }


@asynccontextmanager
async def serve(settings: Http, engine: Engine, metrics: Metrics) -> AsyncIterator[None]:
    forecast = Forecast(engine)
    server = Server(routes(engine, metrics, forecast))
    try:
        listener = await asyncio.start_server(server.serve, settings.host, settings.port)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise StationError(
            f"cannot listen on {settings.host}:{settings.port}: {cause}; change http.host or http.port"
        ) from None
    try:
        yield
    finally:
        listener.close()
        server.close()
        forecast.close()
