"""One charger: answers its calls, and sends it the commands that its connectors need."""

import asyncio
import contextlib
import logging
import time
import zlib
from datetime import UTC, datetime

from ocpp.exceptions import InternalError  # type: ignore[import-untyped]
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from stationd.ocpp.connector import SETTLE_S
from stationd.ocpp.memory import Store
from stationd.ocpp.meter import registers_wh
from stationd.ocpp.port import Port
from stationd.ocpp.rpc import Handler, Payload, RpcConnection, warn_seldom
from stationd.settings import Settings

log = logging.getLogger(__name__)


async def wait_for(event: asyncio.Event, timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _verdict(accepted: bool) -> Payload:
    return {"idTagInfo": {"status": "Accepted" if accepted else "Invalid"}}


def _answer(payload: Payload) -> Handler:
    async def handler(_: Payload) -> Payload:
        return payload

    return handler


def _commit(port: Port) -> None:
    if not port.commit():
        raise InternalError("this could not be stored; send it again")


class ChargePoint:
    def __init__(self, settings: Settings, store: Store, name: str) -> None:
        self.name, self._settings = name, settings.ocpp
        self._cards = {tag.upper(): card for card, tag in settings.ocpp.cards.items()}
        self.ports = {n: Port(settings, store, name, n) for n in settings.ocpp.chargers[name].connectors}
        self._wake = asyncio.Event()
        for port in self.ports.values():
            port.wake_charger = self._wake
        self._session: asyncio.Task[None] | None = None
        self._needs_setup = False
        self._handlers: dict[str, Handler] = {
            "Authorize": self._authorize,
            "BootNotification": self._boot,
            "DataTransfer": _answer({"status": "UnknownVendorId"}),
            "DiagnosticsStatusNotification": _answer({}),
            "FirmwareStatusNotification": _answer({}),
            "Heartbeat": self._heartbeat,
            "MeterValues": self._meter_values,
            "SecurityEventNotification": _answer({}),
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        }

    async def serve(self, socket: ServerConnection) -> None:
        """A new connection takes over from the old one, which may be dead without our knowing."""
        if self._session:
            self._session.cancel()
        rpc = RpcConnection(self.name, socket, self._settings.heartbeat_s)
        session = self._session = asyncio.create_task(self._converse(rpc))
        log.info("%r connected from %s", self.name, socket.remote_address[0])
        self._set_connected(True)
        try:
            await asyncio.wait([session])
        finally:
            if self._session is session:
                self._session = None
                self._set_connected(False)

    def _set_connected(self, connected: bool) -> None:
        self._needs_setup = connected
        for port in self.ports.values():
            port.on_connection(connected)

    async def _converse(self, rpc: RpcConnection) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(rpc.serve(self._handlers))
                tasks.create_task(self._drive(rpc))
        except* (ConnectionClosed, TimeoutError) as errors:
            log.warning("%r disconnected: %r", self.name, str(errors.exceptions[0]))
        except* Exception:
            log.exception("%r was disconnected by a fault in the bridge", self.name)

    async def _drive(self, rpc: RpcConnection) -> None:
        await wait_for(rpc.greeted, SETTLE_S)  # many ignore calls until their BootNotification is answered
        while True:
            self._wake.clear()
            for port in self.ports.values():
                if command := port.command():
                    accepted = await rpc.call(*command)
                    port.on_answer(accepted)
                    if not accepted:
                        source = f"{self.name}/{port.number}/{command.action}"
                        warn_seldom(source, "port %d: %s was not accepted", port.port, command.action)
            if self._needs_setup:
                await self._set_up(rpc)
            if time.monotonic() - (heard_s := rpc.heard_s) > 1.5 * self._settings.heartbeat_s:
                await rpc.call("TriggerMessage", {"requestedMessage": "Heartbeat"})
                if rpc.heard_s == heard_s:  # even an error would have been a sign of life
                    raise TimeoutError("it has fallen silent")
            await wait_for(self._wake, 1)

    async def _set_up(self, rpc: RpcConnection) -> None:
        """A charger may decline all of this."""
        self._needs_setup = False
        if interval_s := self._settings.meter_interval_s:
            setting = {"key": "MeterValueSampleInterval", "value": str(interval_s)}
            if not await rpc.call("ChangeConfiguration", setting):
                log.info("%r keeps its own MeterValueSampleInterval", self.name)
        for number, port in self.ports.items():
            if not port.reported:
                await rpc.call(
                    "TriggerMessage", {"requestedMessage": "StatusNotification", "connectorId": number}
                )

    async def _boot(self, call: Payload) -> Payload:
        log.info("%r booted: %r %r", self.name, call["chargePointVendor"], call["chargePointModel"])
        self._needs_setup = True
        for port in self.ports.values():
            port.memory.charger_status = None
            port.commit()
        return {"status": "Accepted", "currentTime": _now(), "interval": self._settings.heartbeat_s}

    async def _heartbeat(self, _: Payload) -> Payload:
        return {"currentTime": _now()}

    async def _status(self, call: Payload) -> Payload:
        number, status, code = call["connectorId"], call["status"], call["errorCode"]
        if code != "NoError":
            warn_seldom(f"{self.name}/{code}", "%r connector %d is %s: %s", self.name, number, status, code)
        if number == 0:
            for each in self.ports.values():
                each.memory.charger_status = status
                each.was_cut_off |= status != "Available"
                each.commit()
        elif port := self.ports.get(number):
            port.on_status(status)
            port.commit()
        else:
            warn_seldom(
                f"{self.name}/connector", "%r: connector %d is not in the settings", self.name, number
            )
        return {}

    async def _authorize(self, call: Payload) -> Payload:
        tag = call["idTag"].upper()
        expected = any(
            port.call_for(tag) or (port.running and port.running.tag == tag) for port in self.ports.values()
        )
        return _verdict(expected or tag in self._cards)

    async def _start(self, call: Payload) -> Payload:
        number, tag, start_wh = call["connectorId"], call["idTag"].upper(), call["meterStart"]
        # Made from the call itself, so that a repeat gets the same id whatever has been forgotten.
        identity = repr((self.name, number, tag, start_wh, call["timestamp"]))
        transaction_id = zlib.crc32(identity.encode()) % (2**31 - 1) + 1
        if not (port := self.ports.get(number)):
            return {"transactionId": transaction_id, **_verdict(False)}
        if not (transaction := port.repeated(transaction_id, tag)):
            visit = await port.call_for_card(self._cards[tag]) if tag in self._cards else port.call_for(tag)
            transaction = port.on_start(transaction_id, tag, start_wh, visit)
        _commit(port)
        return {"transactionId": transaction.id, **_verdict(transaction.call is not None)}

    async def _meter_values(self, call: Payload) -> Payload:
        if port := self.ports.get(call["connectorId"]):
            port.on_readings(call.get("transactionId"), registers_wh(call["meterValue"]))
        return {}

    async def _stop(self, call: Payload) -> Payload:
        for port in self.ports.values():
            if transaction := port.find(call["transactionId"]):
                port.on_stop(transaction, call["meterStop"])
                _commit(port)
                break
        else:  # acknowledged all the same, or the charger would repeat it for ever
            warn_seldom(
                f"{self.name}/stop", "%r stopped the unknown transaction %d at meterStop %d",
                self.name, call["transactionId"], call["meterStop"],
            )  # fmt: skip
        return _verdict(True) if "idTag" in call else {}
