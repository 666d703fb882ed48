"""Carries the sessions' frames over WebSockets, and notices a link that has died."""

import asyncio
import contextlib
import re
import time
from collections.abc import Awaitable

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.wire.session import Session
from stationd.waiting import wait_for

PING_BYTES = 200  # No ping or pong is this large.
LEAST_PONG_S = 10
MOST_HEAD_BYTES = 64 << 10
_NO_BODY = re.compile(rb"\r\ncontent-length:[ \t]*0+[ \t]*(?=\r\n|\Z)", re.IGNORECASE)


class Socket(ServerConnection):
    """A WebSocket that logs broken handshakes, and notes when part of a large, slow frame last arrived."""

    busy_s = 0.0
    _head: bytes | None = b""  # The HTTP request's head collects here until it is whole.

    def connection_lost(self, exc: Exception | None) -> None:
        # A request that could be read has had its line in the log already.
        if self.request is None and (self._head is None or self._head):
            error = self.protocol.handshake_exc
            cause = str((error and error.__cause__) or error or "its request never ended")[:100]
            peer = self.remote_address[0] if self.remote_address else "?"
            text = "refused a connection from %s: %r. Set the charger to OCPP-J, with the bridge's ws:// or wss://"
            warn_seldom(f"/handshake/{peer}/{cause}", text, peer, cause)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head is not None:
            self._head += data
            head, end, rest = self._head.partition(b"\r\n\r\n")
            if not end and len(head) < MOST_HEAD_BYTES and head[:4] == b"GET "[: len(head)]:
                return
            # The library takes any Content-Length for a body, and would drop the connection.
            self._head, data = None, _NO_BODY.sub(b"", head) + end + rest
        if len(data) > PING_BYTES:
            self.busy_s = time.monotonic()
        super().data_received(data)


class Link:
    """One charger's connection, whichever socket carries it now."""

    def __init__(self, charger: ChargePoint, *, tracing: bool) -> None:
        self._tracing, self._wake = tracing, asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._adopt(charger)

    def _adopt(self, charger: ChargePoint) -> None:
        self._charger = charger
        for port in charger.ports:
            port.connector.listeners.append(self._wake.set)

    def follow(self, charger: ChargePoint) -> None:
        """Switches to a charger that a reload has rebuilt. The socket stays open, with a new session."""
        if charger is not self._charger:
            self._charger.errands.on_connection()
            self._adopt(charger)
            self.drop()

    def drop(self) -> None:
        if self._task:
            self._task.cancel()

    async def serve(self, socket: Socket, version: str) -> None:
        """Talks over this socket until it ends. It replaces the old one, which may be dead unnoticed."""
        self.drop()
        log.info("%r connected from %s with OCPP %s", self._charger.name, socket.remote_address[0], version)
        charger, task = None, self._task
        try:
            while charger is not self._charger and self._task is task:
                session = Session(charger := self._charger, version, tracing=self._tracing)
                task = self._task = asyncio.create_task(self._converse(socket, session))
                await asyncio.wait([task])
        finally:
            if self._task is task:
                self._task = None
                self._charger.on_connection(None)

    async def _converse(self, socket: Socket, session: Session) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for work in (self._listen, self._speak, self._ping):
                    tasks.create_task(work(socket, session))
        except* (ConnectionClosed, TimeoutError) as errors:
            log.warning("%r disconnected: %r", self._charger.name, str(errors.exceptions[0]))
        except* Exception:
            log.exception("%r was disconnected by a fault in the bridge", self._charger.name)

    async def _send_due(self, socket: Socket, session: Session) -> None:
        """Sends the due frames, with a time-out, so that a charger that reads nothing is disconnected."""
        for frame in list(session.frames()):
            async with asyncio.timeout(max(self._charger.settings.heartbeat_s, LEAST_PONG_S)):
                await socket.send(frame)

    async def _listen(self, socket: Socket, session: Session) -> None:
        while True:
            data = await socket.recv(decode=False)
            session.receive(data)
            await self._send_due(socket, session)
            await asyncio.sleep(0)  # Buffered frames would otherwise keep every other charger waiting.

    async def _speak(self, socket: Socket, session: Session) -> None:
        while True:
            self._wake.clear()
            session.heard_s = max(session.heard_s, socket.busy_s)
            if session.is_silent:
                raise TimeoutError("it has fallen silent")
            await self._send_due(socket, session)
            await wait_for(self._wake, 1)

    async def _ping(self, socket: Socket, session: Session) -> None:
        """Ends the connection if a charger that used to answer pings stops, and sends nothing else either."""
        pause_s, has_ponged = self._charger.settings.heartbeat_s / 2, False
        while True:
            sent_s, pong = time.monotonic(), await socket.ping()
            if await _comes(pong, max(pause_s, LEAST_PONG_S)):
                has_ponged = True
            elif has_ponged and max(session.heard_s, socket.busy_s) < sent_s - pause_s:
                raise TimeoutError("it answers no ping")
            else:
                self._charger.tolerate("it does not answer WebSocket pings")
                return
            await asyncio.sleep(pause_s)


async def _comes(pong: Awaitable[float], timeout_s: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await pong
            return True
    return False
