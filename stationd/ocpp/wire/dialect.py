"""What the two versions of OCPP have in common, and what each must add."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import UTC, datetime
from typing import ClassVar

from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.errands import Errand
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import Command, Profile
from stationd.ocpp.wire.fields import Cause, Fields, valid_text
from stationd.ocpp.wire.frames import Payload

Later = Callable[[], Payload | None]  # An answer that must wait for the daemon gives None until it is ready.
Handler = Callable[[Fields], Payload | Later]

ERROR_CODES: dict[Cause, str] = {
    "type": "TypeConstraintViolation",
    "value": "PropertyConstraintViolation",
    "unknown": "NotImplemented",
    "unsupported": "NotSupported",
    "internal": "InternalError",
}
LONG_AGO = "1970-01-01T00:00:00Z"  # This is in the past by any charger's clock.


class Dialect(ABC):
    """Passes one connection's calls to the charge point, and puts commands into its version's words."""

    version: ClassVar[str]
    error_codes: ClassVar[dict[Cause, str]]

    def __init__(self, charger: ChargePoint, acknowledged: str) -> None:
        self._charger = charger
        self.handlers: dict[str, Handler] = {action: lambda _: {} for action in acknowledged.split()}
        self.handlers["DataTransfer"] = lambda _: {"status": "UnknownVendorId"}
        self.handlers["Heartbeat"] = lambda _: self._time()

    @abstractmethod
    def call_for(self, command: Command) -> tuple[str, Payload]:
        """Returns the command's action and payload. Raises InputError if this version cannot express it."""

    @abstractmethod
    def errand_answer(self, errand: Errand, answer: Fields) -> str | None:
        """Returns the charger's answer to an owner's command, or None if more is to come."""

    @abstractmethod
    def setting_in(self, answer: Fields, asked: str) -> str | None:
        """Returns the setting's value from the answer to `ask_setting`."""

    def text_in(self, command: Command, answer: Fields) -> str | None:
        """Returns the setting that was asked for, or the limit that all profiles together give now."""
        if command.kind == "ask_limit":
            schedule = answer.part("schedule" if answer.raw("schedule") else "chargingSchedule")
            limits = (each.number("limit") for each in schedule.parts("chargingSchedulePeriod")[:1])
            return next((str(each) for each in limits if each is not None and each >= 0), None)
        return self.setting_in(answer, str(command.value)) if command.kind == "ask_setting" else None

    def is_accepted(self, command: Command, answer: Fields) -> bool:
        return answer.choice("status", ["Accepted"]) is not None

    def review(self) -> None:  # noqa: B027
        """Acts on the passing of time, in a version that needs to."""

    def _time(self) -> Payload:
        return {
            "currentTime": f"{datetime.fromtimestamp(self._charger.clock.time(), UTC):%Y-%m-%dT%H:%M:%SZ}"
        }

    def _booted(self, vendor: str | None, model: str | None, firmware: str | None) -> Payload:
        self._charger.on_boot(vendor, model, firmware)
        return {"status": "Accepted", **self._time(), "interval": self._charger.settings.heartbeat_s}

    def _connector(self, call: Fields, name: str) -> int:
        """Reads the call's connector number, which a charger with one port may leave out."""
        is_absent = call.raw(name) is None
        return call.need(name, self._charger.only_number if is_absent else call.integer(name))

    def _once_decided(self, transaction: Transaction, answer: Callable[[bool], Payload]) -> Later:
        """Returns an answer that waits until the transaction is accepted or refused, and stored."""

        def later() -> Payload | None:
            if (accepted := self._charger.decide(transaction)) is None:
                return None
            self._charger.must_save()
            return answer(accepted)

        return later


def profile_parts(profile: Profile) -> tuple[Payload, Payload]:
    """Returns the fields that both versions share, of a profile and of its schedule. Neither has an end."""
    form = profile.form
    is_absolute, limits = form.is_absolute or profile.later is not None, {0: profile.rate.limit}
    if profile.later:
        limits[profile.later[0] - int(datetime.fromisoformat(LONG_AGO).timestamp())] = profile.later[1].limit
    phases = {"numberPhases": form.phases} if form.phases else {}
    periods = [{"startPeriod": after_s, "limit": limit} | phases for after_s, limit in limits.items()]
    head = {
        "stackLevel": form.level,
        "chargingProfilePurpose": "TxDefaultProfile" if profile.transaction is None else "TxProfile",
        "chargingProfileKind": "Absolute" if is_absolute else "Relative",
    }
    schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": periods}
    return head, schedule | ({"startSchedule": LONG_AGO} if is_absolute else {})


def criteria(command: Command) -> Payload:
    """Returns the fields that select the profiles which `clear_others` clears."""
    return {"chargingProfilePurpose": command.value} | (
        {} if command.level is None else {"stackLevel": command.level}
    )


def whole_text(value: object) -> str | None:
    """Reads text uncut, since a list of measurands may be longer than `Fields.text` keeps."""
    return valid_text(str(value)).strip() if type(value) in (str, int) else None


def verdict(key: str, accepted: bool) -> Payload:
    return {key: {"status": "Accepted" if accepted else "Invalid"}}
