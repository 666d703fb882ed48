"""Starts and stops the bridge."""

import asyncio
import contextlib
import logging
import signal
import time
from pathlib import Path

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.frames import CloseCode

from stationd import reload
from stationd.boot import boot_id
from stationd.errors import StationError
from stationd.notify import notify, watchdog_interval_s
from stationd.ocpp.broker import Broker
from stationd.ocpp.central import Central
from stationd.ocpp.logs import log
from stationd.ocpp.store import Store
from stationd.ocpp.wire.access import Access, charger_id, tls_context
from stationd.ocpp.wire.sockets import Link, Socket
from stationd.paths import directory_of
from stationd.settings import Settings
from stationd.waiting import wait_for

MAX_FRAME_BYTES = 8 << 20  # A stop may carry a day of samples.
RETRY_STORE_S = 5
_AT_RESTART = ("mqtt", "storage", "ocpp.host", "ocpp.port", "ocpp.tls")


class _SystemClock:
    boot_id, monotonic, time = boot_id(), staticmethod(time.monotonic), staticmethod(time.time)


class _Bridge:
    def __init__(self, settings: Settings, path: Path, store: Store, *, tracing: bool) -> None:
        self._settings, self._path, self._tracing = settings, path, tracing
        self._central = Central(settings, store, _SystemClock())
        self._access = Access(settings.ocpp, self._central.strangers)
        self.broker = Broker(settings, self._central)
        self._links: dict[str, Link] = {}
        self._follow_chargers()

    def _follow_chargers(self) -> None:
        """Gives each charger in the settings a link, and drops the links of removed chargers."""
        chargers = self._central.chargers
        for name in self._links.keys() - chargers.keys():
            self._links.pop(name).drop()
        for name, charger in chargers.items():
            if name not in self._links:
                self._links[name] = Link(charger, tracing=self._tracing)
            self._links[name].follow(charger)

    async def reload(self) -> reload.Outcome:
        """Applies the settings file again. Every charger that is still listed keeps its connection."""
        try:
            settings, waiting = reload.read_again(self._path, self._settings, _AT_RESTART)
            self._central.check_change(settings)
            self._access = Access(settings.ocpp, self._central.strangers)
        except Exception as error:
            return reload.refusal(error)
        self._settings = settings
        self._central.configure(settings)
        self._follow_chargers()
        await self.broker.follow_ports()
        return reload.applied(self._path, waiting)

    async def _connected(self, socket: ServerConnection) -> None:
        assert socket.request and isinstance(socket, Socket)
        if not (link := self._links.get(charger_id(socket.request))):
            return  # A reload has removed the charger during its handshake.
        if version := self._access.version(socket):
            await link.serve(socket, version)
        else:  # OCPP-J wants this refusal after the handshake.
            await socket.close(CloseCode.PROTOCOL_ERROR, "offer the subprotocol ocpp1.6 or ocpp2.0.1")

    async def listen(self) -> Server:
        settings = self._settings.ocpp
        url = f"{'wss' if settings.tls else 'ws'}://{settings.host}:{settings.port}"
        try:
            server = await serve(
                self._connected,
                settings.host,
                settings.port,
                ssl=tls_context(settings.tls) if settings.tls else None,
                # A reload replaces `_access`, so each of these looks it up anew.
                process_request=lambda *asked: self._access.check(*asked),
                process_response=lambda *asked: self._access.explain(*asked),
                select_subprotocol=lambda *asked: self._access.choose_subprotocol(*asked),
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
            raise StationError(
                f"cannot listen on {url}: {error.strerror}; see ocpp.host and ocpp.port"
            ) from None
        log.info("listening on %s for %d chargers", url, len(self._links))
        if not self._links:
            log.warning("ocpp.chargers is empty; adopt one in the console, or add it to the settings")
        return server


async def run(settings: Settings, path: Path, *, tracing: bool = False) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A reload must not kill a bridge that is starting.
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # These libraries log tracebacks for faults that the bridge reports in words.
    for library in ("websockets", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with contextlib.closing(Store.open(directory_of(settings, "ocpp"))) as store:
        bridge = _Bridge(settings, path, store, tracing=tracing)
        async with reload.listening(settings, "ocpp", bridge.reload), await bridge.listen():
            connections = asyncio.create_task(bridge.broker.run(stop))
            notify("READY=1")
            while not stop.is_set():
                notify("WATCHDOG=1")
                store.commit()
                await wait_for(stop, min(watchdog_interval_s() or RETRY_STORE_S, RETRY_STORE_S))
            notify("STOPPING=1")
            await connections
