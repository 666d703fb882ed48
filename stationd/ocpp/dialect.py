"""What the two versions of OCPP have in common, and what each must add."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import UTC, datetime
from typing import ClassVar

from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.fields import Cause, Fields
from stationd.ocpp.frames import Payload
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import Command

Later = Callable[[], Payload | None]  # an answer that may have to wait for the daemon
Handler = Callable[[Fields], Payload | Later]

ERROR_CODES: dict[Cause, str] = {
    "type": "TypeConstraintViolation",
    "value": "PropertyConstraintViolation",
    "unknown": "NotImplemented",
    "unsupported": "NotSupported",
    "internal": "InternalError",
}


class Dialect(ABC):
    """Reads one version's calls into the charge point, and words its commands. One for each connection."""

    version: ClassVar[str]
    error_codes: ClassVar[dict[Cause, str]]

    def __init__(self, charger: ChargePoint, acknowledged: str) -> None:
        self._charger = charger
        self.handlers: dict[str, Handler] = {action: lambda _: {} for action in acknowledged.split()}
        self.handlers["DataTransfer"] = lambda _: {"status": "UnknownVendorId"}
        self.handlers["Heartbeat"] = lambda _: self._time()

    @abstractmethod
    def word(self, command: Command) -> tuple[str, Payload]:
        """Its action and payload."""

    def is_accepted(self, answer: Fields) -> bool:
        return answer.choice("status", ["Accepted"]) is not None

    def review(self) -> None:  # noqa: B027
        """Called as time passes."""

    def _time(self) -> Payload:
        return {
            "currentTime": f"{datetime.fromtimestamp(self._charger.clock.time(), UTC):%Y-%m-%dT%H:%M:%SZ}"
        }

    def _booted(self, vendor: str | None, model: str | None, firmware: str | None) -> Payload:
        self._charger.on_boot(vendor, model, firmware)
        return {"status": "Accepted", **self._time(), "interval": self._charger.settings.heartbeat_s}

    def _connector(self, call: Fields, name: str) -> int:
        is_absent = call.raw(name) is None
        return call.need(name, self._charger.only_number if is_absent else call.integer(name))

    def _once_decided(self, transaction: Transaction, answer: Callable[[bool], Payload]) -> Later:
        def later() -> Payload | None:
            if (accepted := self._charger.verdict(transaction)) is None:
                return None
            self._charger.must_save()
            return answer(accepted)

        return later


def verdict(key: str, accepted: bool) -> Payload:
    return {key: {"status": "Accepted" if accepted else "Invalid"}}
