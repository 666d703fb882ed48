"""Starts and stops the bridge."""

import asyncio
import contextlib
import logging
import signal
import time

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.frames import CloseCode

from stationd.boot import boot_id
from stationd.errors import SettingsError, StationError
from stationd.notify import notify, watchdog_interval_s
from stationd.ocpp.broker import Broker
from stationd.ocpp.central import Central
from stationd.ocpp.logs import log
from stationd.ocpp.store import Store
from stationd.ocpp.wire.access import Access, charger_id, tls_context
from stationd.ocpp.wire.sockets import Link, Socket
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.settings.ocpp import Ocpp
from stationd.waiting import wait_for

MAX_FRAME_BYTES = 8 << 20  # a stop may carry a day of samples
RETRY_STORE_S = 5


class _SystemClock:
    boot_id, monotonic, time = boot_id(), staticmethod(time.monotonic), staticmethod(time.time)


async def run(settings: Settings, *, tracing: bool = False) -> None:
    _check(settings)
    access, stop = Access(settings.ocpp), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # Their own reports are tracebacks, of faults that we report in words.
    for library in ("websockets", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with contextlib.closing(Store.open(state_directory(settings))) as store:
        central = Central(settings, store, _SystemClock())
        broker = Broker(settings, central)
        links = {name: Link(charger, tracing=tracing) for name, charger in central.chargers.items()}
        async with await _listen(settings.ocpp, access, links):
            connections = asyncio.create_task(broker.run(stop))
            notify("READY=1")
            while not stop.is_set():
                notify("WATCHDOG=1")
                store.commit()
                await wait_for(stop, min(watchdog_interval_s() or RETRY_STORE_S, RETRY_STORE_S))
            notify("STOPPING=1")
            await connections


def _check(settings: Settings) -> None:
    if not settings.ocpp.chargers:
        raise SettingsError(
            "ocpp.chargers is empty; add one, such as  CP1: {connectors: {1: 1}, password_file: cp1}"
        )


async def _listen(settings: Ocpp, access: Access, links: dict[str, Link]) -> Server:
    async def connected(socket: ServerConnection) -> None:
        assert socket.request and isinstance(socket, Socket)
        if version := access.version(socket):
            await links[charger_id(socket.request)].serve(socket, version)
        else:  # as OCPP-J wants it: after the handshake
            await socket.close(CloseCode.PROTOCOL_ERROR, "offer the subprotocol ocpp1.6 or ocpp2.0.1")

    url = f"{'wss' if settings.tls else 'ws'}://{settings.host}:{settings.port}"
    try:
        server = await serve(
            connected,
            settings.host,
            settings.port,
            ssl=tls_context(settings.tls) if settings.tls else None,
            process_request=access.check,
            process_response=access.explain,
            select_subprotocol=access.choose_subprotocol,
            create_connection=Socket,
            compression=None,
            server_header=None,
            max_size=MAX_FRAME_BYTES,
            max_queue=1,
            ping_interval=None,
            close_timeout=1,
            backlog=256,
        )
    except OSError as error:
        raise StationError(f"cannot listen on {url}: {error.strerror}; see ocpp.host and ocpp.port") from None
    log.info("listening on %s for %d chargers", url, len(links))
    return server
