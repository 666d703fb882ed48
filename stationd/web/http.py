"""A read-only HTTP server on h11, one request a connection. A web framework would cost the daemon 8 MiB."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

import h11

MAX_REQUEST_BYTES = 16 << 10
MAX_CONNECTIONS = 200
TIMEOUT_S = 10
_ALWAYS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Connection": "close"}


class Reply(NamedTuple):
    body: bytes
    content_type: str = "application/json"
    code: int = 200
    headers: Mapping[str, str] = {}


Routes = Mapping[str, Callable[[], Reply]]


def _refusal(code: int, **headers: str) -> Reply:
    return Reply(f"{code} {HTTPStatus(code).phrase}\n".encode(), "text/plain", code, headers)


class Server:
    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._open: dict[asyncio.StreamWriter, None] = {}  # This is an ordered set, with the oldest first.

    def close(self) -> None:
        for writer in self._open:
            writer.transport.abort()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            del self._open[oldest := next(iter(self._open))]
            oldest.transport.abort()  # Idle connections must not keep a scrape out.
        self._open[writer] = None
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                async with asyncio.timeout(TIMEOUT_S):
                    await self._answer(reader, writer)
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._open.pop(writer, None)
            writer.transport.abort()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection, method = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES), b"GET"
        try:
            while (request := connection.next_event()) is h11.NEED_DATA:
                connection.receive_data(await reader.read(4096))
            if not isinstance(request, h11.Request):
                return
            method, route = request.method, self._routes.get(request.target.decode().partition("?")[0])
            if route is None:
                reply = _refusal(404)
            else:
                reply = route() if method in (b"GET", b"HEAD") else _refusal(405, Allow="GET, HEAD")
        except h11.RemoteProtocolError as error:
            reply = _refusal(error.error_status_hint)
        sized = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        headers = [*(_ALWAYS | sized).items(), *reply.headers.items()]
        head = h11.Response(status_code=reply.code, reason=HTTPStatus(reply.code).phrase, headers=headers)
        writer.write(connection.send(head) + (b"" if method == b"HEAD" else reply.body))
