"""OCPP-J calls over one WebSocket, each checked against its 1.6 schema.

The `ocpp` library gives the schemas, frames and errors. Its ChargePoint is not used: that leaves a broken
frame unanswered, sends an error code that 1.6 lacks, and queues unasked-for answers without limit.
"""

import asyncio
import logging
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import msgspec
from ocpp import exceptions  # type: ignore[import-untyped]
from ocpp.messages import Call, CallError, CallResult, MessageType, get_validator  # type: ignore[import-untyped]
from ocpp.v16.enums import Action  # type: ignore[import-untyped]
from websockets.asyncio.server import ServerConnection

Payload = dict[str, Any]
Handler = Callable[[Payload], Awaitable[Payload]]

_ACTIONS = {action.value for action in Action}
_CALL_ID = re.compile(rb'\s*\[\s*2\s*,\s*"([\w.:-]{1,64})"')
_VIOLATIONS = {
    "type": exceptions.TypeConstraintViolationError,
    "required": exceptions.OccurenceConstraintViolationError,
    "minItems": exceptions.OccurenceConstraintViolationError,
    "additionalProperties": exceptions.FormationViolationError,
}
_SMALL_BYTES = 8192

log = logging.getLogger(__name__)
_warned_s: dict[str, float] = {}


def warn_seldom(source: str, message: str, *args: object) -> None:
    """Once a minute for each source, so that a charger in a loop cannot fill the journal."""
    if time.monotonic() >= _warned_s.get(source, 0):
        _warned_s[source] = time.monotonic() + 60
        log.warning(message, *args)


def _check(kind: int, action: str, payload: object) -> None:
    if error := next(get_validator(kind, action, "1.6").iter_errors(payload), None):
        violation = _VIOLATIONS.get(error.validator, exceptions.PropertyConstraintViolationError)
        raise violation(f"{action}{error.json_path[1:]}: {error.message}"[:200])


class RpcConnection:
    def __init__(self, name: str, socket: ServerConnection, timeout_s: float) -> None:
        self.name, self.socket, self._timeout_s = name, socket, timeout_s
        self.heard_s = time.monotonic()
        self.greeted = asyncio.Event()
        self._pending: tuple[str, asyncio.Future[list[Any]]] | None = None

    async def serve(self, handlers: Mapping[str, Handler]) -> None:
        while True:
            data = await self.socket.recv(decode=False)
            self.heard_s = time.monotonic()
            if answer := await self._receive(data, handlers):
                await self.socket.send(answer.to_json())
                self.greeted.set()
            await asyncio.sleep(0)  # buffered frames would otherwise keep every other charger waiting

    async def _receive(self, data: bytes, handlers: Mapping[str, Handler]) -> CallResult | CallError | None:
        try:
            frame = msgspec.json.decode(data)
        except (ValueError, RecursionError):
            frame = None
        match frame:
            case [MessageType.Call, str(call_id), str(action), dict(payload)]:
                try:
                    return CallResult(call_id, await self._handle(action, payload, handlers, len(data)))
                except exceptions.OCPPError as error:
                    return self._refusal(call_id, error)
            case [int(kind), *rest] if kind != MessageType.Call:  # the protocol has unknown kinds ignored
                if self._pending and rest[:1] == [self._pending[0]] and not self._pending[1].done():
                    self._pending[1].set_result(frame)
                return None
        found = _CALL_ID.match(data)
        problem = exceptions.FormationViolationError('a call is the JSON [2, "id", "Action", {...}]')
        return self._refusal(found[1].decode() if found else "-1", problem)

    async def _handle(
        self, action: str, payload: Payload, handlers: Mapping[str, Handler], size: int
    ) -> Payload:
        if action not in handlers:
            error = exceptions.NotSupportedError if action in _ACTIONS else exceptions.NotImplementedError
            raise error(f"{action[:50]} is not handled here")
        if action == "StopTransaction":  # unused, and a flaw in it must not cost the bill its meterStop
            payload.pop("transactionData", None)
        if size > _SMALL_BYTES:
            await asyncio.to_thread(_check, MessageType.Call, action, payload)
        else:
            _check(MessageType.Call, action, payload)
        result = await handlers[action](payload)
        _check(MessageType.CallResult, action, result)
        return result

    def _refusal(self, call_id: str, error: exceptions.OCPPError) -> CallError:
        warn_seldom(
            f"{self.name}/{error.code}", "%r: answered %s: %r", self.name, error.code, error.description
        )
        return CallError(call_id, error.code, error.description, {})

    async def call(self, action: str, payload: Payload) -> bool:
        """True if the charger accepts. One at a time, and never from a handler: `serve` reads the answer."""
        _check(MessageType.Call, action, payload)
        call_id, answer = self._pending = str(uuid.uuid4()), asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(self._timeout_s):
                await self.socket.send(Call(call_id, action, payload).to_json())
                frame = await answer
            if frame[0] != MessageType.CallResult or len(frame) != 3:
                return False
            _check(MessageType.CallResult, action, frame[2])
        except (TimeoutError, exceptions.OCPPError):
            return False
        return bool(frame[2]["status"] == "Accepted")
