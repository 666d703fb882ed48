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

Later = Callable[[], Payload | None]  # an answer that may have to wait for the daemon
Handler = Callable[[Fields], Payload | Later]

ERROR_CODES: dict[Cause, str] = {
    "type": "TypeConstraintViolation",
    "value": "PropertyConstraintViolation",
    "unknown": "NotImplemented",
    "unsupported": "NotSupported",
    "internal": "InternalError",
}
LONG_AGO = "1970-01-01T00:00:00Z"  # by any charger's clock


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
        """Its action and payload. Raises InputError for an errand that this version cannot put."""

    @abstractmethod
    def errand_answer(self, errand: Errand, answer: Fields) -> str | None:
        """The charger's own word, or None if more is to come."""

    @abstractmethod
    def setting_in(self, answer: Fields, asked: str) -> str | None:
        """From the answer to `ask_setting`."""

    def text_in(self, command: Command, answer: Fields) -> str | None:
        """The setting that was asked for; or the limit that all profiles together give now."""
        if command.kind == "ask_limit":
            schedule = answer.part("schedule" if answer.raw("schedule") else "chargingSchedule")
            limits = (each.number("limit") for each in schedule.parts("chargingSchedulePeriod")[:1])
            return next((str(each) for each in limits if each is not None and each >= 0), None)
        return self.setting_in(answer, str(command.value)) if command.kind == "ask_setting" else None

    def is_accepted(self, command: Command, answer: Fields) -> bool:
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
            if (accepted := self._charger.decide(transaction)) is None:
                return None
            self._charger.must_save()
            return answer(accepted)

        return later


def profile_parts(profile: Profile) -> tuple[Payload, Payload]:
    """What both versions have of a profile, and of its schedule. It has no end, so no clock ends it."""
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
    """Which profiles `clear_others` is about."""
    return {"chargingProfilePurpose": command.value} | (
        {} if command.level is None else {"stackLevel": command.level}
    )


def whole_text(value: object) -> str | None:
    """A list of measurands may be longer than what `Fields.text` keeps."""
    return valid_text(str(value)).strip() if type(value) in (str, int) else None


def verdict(key: str, accepted: bool) -> Payload:
    return {key: {"status": "Accepted" if accepted else "Invalid"}}
