"""Starts and stops the bridge."""

import asyncio
import contextlib
import logging
import signal

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.typing import Subprotocol

from stationd.errors import SettingsError, StationError
from stationd.notify import notify, watchdog_interval_s
from stationd.ocpp.access import Access, charger_id, tls_context
from stationd.ocpp.broker import Broker
from stationd.ocpp.charge_point import ChargePoint, wait_for
from stationd.ocpp.memory import Store
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.settings.ocpp import Ocpp

MAX_FRAME_BYTES = 256 * 1024

log = logging.getLogger(__name__)


async def run(settings: Settings) -> None:
    _check(settings)
    access, stop = Access(settings.ocpp), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # Their own reports are tracebacks, of faults that we report in words.
    for library in ("websockets", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with contextlib.closing(Store(state_directory(settings))) as store:
        chargers = {name: ChargePoint(settings, store, name) for name in settings.ocpp.chargers}
        broker = Broker(settings, [port for charger in chargers.values() for port in charger.ports.values()])
        async with await _listen(settings.ocpp, access, chargers):
            connections = asyncio.create_task(broker.run(stop))
            notify("READY=1")
            while not stop.is_set():
                notify("WATCHDOG=1")
                await wait_for(stop, watchdog_interval_s() or 3600)
            notify("STOPPING=1")
            await connections


def _check(settings: Settings) -> None:
    if not settings.ocpp.chargers:
        raise SettingsError(
            "ocpp.chargers is empty; add one, such as  CP1: {connectors: {1: 1}, password_file: cp1}"
        )


async def _listen(settings: Ocpp, access: Access, chargers: dict[str, ChargePoint]) -> Server:
    async def connected(socket: ServerConnection) -> None:
        assert socket.request
        await chargers[charger_id(socket.request)].serve(socket)

    url = f"{'wss' if settings.tls else 'ws'}://{settings.host}:{settings.port}"
    try:
        server = await serve(
            connected,
            settings.host,
            settings.port,
            ssl=tls_context(settings.tls) if settings.tls else None,
            process_request=access.check,
            subprotocols=[Subprotocol("ocpp1.6")],
            compression=None,
            server_header=None,
            max_size=MAX_FRAME_BYTES,
            max_queue=4,
            ping_interval=settings.heartbeat_s / 2,
            ping_timeout=max(settings.heartbeat_s / 2, 10),
            close_timeout=1,
            backlog=256,
        )
    except OSError as error:
        raise StationError(f"cannot listen on {url}: {error.strerror}; see ocpp.host and ocpp.port") from None
    log.info("listening on %s for %d chargers", url, len(chargers))
    return server
