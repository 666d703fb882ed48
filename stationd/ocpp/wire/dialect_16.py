"""OCPP 1.6J."""

import zlib

from stationd.ocpp.charge_point import MOST_ID, ChargePoint
from stationd.ocpp.errands import Errand
from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import IN_TRANSACTION, REASONS, STATUSES, Command, Start, Stop
from stationd.ocpp.port import Port
from stationd.ocpp.wire.dialect import (
    ERROR_CODES,
    Dialect,
    Later,
    criteria,
    profile_parts,
    verdict,
    whole_text,
)
from stationd.ocpp.wire.errand_calls import answer_16, call_16
from stationd.ocpp.wire.fields import Fields
from stationd.ocpp.wire.frames import Payload
from stationd.ocpp.wire.samples import Samples, in_range, read_samples

_ACKNOWLEDGED = """DiagnosticsStatusNotification FirmwareStatusNotification LogStatusNotification
SecurityEventNotification SignedFirmwareStatusNotification"""
_KEYS = {
    "units": "ChargingScheduleAllowedChargingRateUnit",
    "top_level": "ChargeProfileMaxStackLevel",
    "measurands": "MeterValuesSampledData",
}


def _tag(call: Fields) -> str | None:
    return tag.upper() if (tag := call.text("idTag")) else None


class Dialect16(Dialect):
    version = "1.6"
    error_codes = ERROR_CODES | {"frame": "FormationViolation", "missing": "OccurenceConstraintViolation"}

    def __init__(self, charger: ChargePoint) -> None:
        super().__init__(charger, _ACKNOWLEDGED)
        self.handlers |= {
            "Authorize": self._authorize,
            "BootNotification": self._boot,
            "MeterValues": self._meter_values,
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        }

    def call_for(self, command: Command) -> tuple[str, Payload]:
        at = {"connectorId": command.connector}
        match command.kind:
            case "start":
                return "RemoteStartTransaction", at | {"idTag": command.value}
            case "stop":  # A transaction with a 2.0.1 id is over by now, so any number will do.
                return "RemoteStopTransaction", {
                    "transactionId": command.value if type(command.value) is int else -1
                }
            case "set_interval":
                return "ChangeConfiguration", {"key": "MeterValueSampleInterval", "value": str(command.value)}
            case "set_measurands":
                return "ChangeConfiguration", {"key": "MeterValuesSampledData", "value": command.value}
            case "ask_status":
                return "TriggerMessage", at | {"requestedMessage": "StatusNotification"}
            case "ask_samples":
                return "TriggerMessage", at | {"requestedMessage": "MeterValues"}
            case "ask_heartbeat":
                return "TriggerMessage", {"requestedMessage": "Heartbeat"}
            case "ask_setting":
                return "GetConfiguration", {"key": [_KEYS[str(command.value)]]}
            case "ask_limit":
                return "GetCompositeSchedule", at | {"duration": 60}
            case "set_profile":
                profile = command.profile
                assert profile
                head, schedule = profile_parts(profile)
                head |= {"transactionId": profile.transaction} if type(profile.transaction) is int else {}
                head |= {"chargingProfileId": profile.id, "chargingSchedule": schedule}
                return "SetChargingProfile", at | {"csChargingProfiles": head}
            case "clear_others":
                return "ClearChargingProfile", at | criteria(command)
            case "clear_profile":
                return "ClearChargingProfile", {"id": command.value}
            case "errand":
                return call_16(self._charger.errands[command])

    def errand_answer(self, errand: Errand, answer: Fields) -> str:
        return answer_16(errand, answer)

    def setting_in(self, answer: Fields, asked: str) -> str | None:
        found = (each for each in answer.parts("configurationKey") if each.choice("key", [_KEYS[asked]]))
        return next((whole_text(each.raw("value")) for each in found), None)

    def _boot(self, call: Fields) -> Payload:
        return self._booted(*map(call.text, ("chargePointVendor", "chargePointModel", "firmwareVersion")))

    def _authorize(self, call: Fields) -> Payload:
        return verdict("idTagInfo", self._charger.authorize(call.need("idTag", _tag(call))))

    def _status(self, call: Fields) -> Payload:
        number = self._connector(call, "connectorId")
        status = call.need("status", call.choice("status", STATUSES))
        code = None if call.choice("errorCode", ["NoError"]) else call.text("errorCode")
        if call.choice("errorCode", ["OtherError"]) and (own_code := call.text("vendorErrorCode")):
            code = f"OtherError {own_code}"
        self._charger.on_fault(number, code)
        self._charger.on_status(number, status)
        return {}

    def _start(self, call: Fields) -> Payload | Later:
        number, tag = self._connector(call, "connectorId"), _tag(call) or ""
        start_wh = in_range(call.number("meterStart"))
        # The id is made from the call itself, so that a repeat gets the same id even after a restart.
        identity = repr((self._charger.name, number, tag, start_wh, call.text("timestamp")))
        digest = zlib.crc32(identity.encode()) % MOST_ID + 1
        if not self._charger.port(number):
            return {"transactionId": digest, **verdict("idTagInfo", False)}
        started = self._charger.on_start(
            number, Start(tag, start_wh, call.unix_s("timestamp"), digest=digest)
        )
        if type(started.id) is not int:  # The transaction began under 2.0.1.
            started.id = digest
        self._charger.save()
        return self._once_decided(
            started, lambda ok: {"transactionId": started.id, **verdict("idTagInfo", ok)}
        )

    def _meter_values(self, call: Fields) -> Payload:
        """Finds the samples' transaction: by its id, or by a meter that fits, or else by the connector."""
        charger, named = self._charger, call.integer("transactionId")
        moments, found = call.parts("meterValue"), charger.find(named)
        samples = read_samples(moments)
        number = call.integer("connectorId")
        port = charger.port(self._connector(call, "connectorId")) if not found or number else None
        if port and number and number != port.connector.number:
            return {}  # It is the meter of a plug that is not in use.
        if found and (port is None or port is found[0]):
            if number != 0 or found[1].samples != "named":  # Connector 0 is the whole charger's meter.
                charger.on_samples(*found, samples, has_id=number != 0)
                found[0].power.on_samples(found[1], samples, moments)
        elif port and named and (running := port.connector.running) and _goes_on(running, named, samples):
            self._rename(running, named)
            charger.on_samples(port, running, samples, has_id=True)
            port.power.on_samples(running, samples, moments)
        elif port and (named or 0) <= 0:
            charger.on_unnamed_samples(port, samples, moments)
        return {}

    def _rename(self, transaction: Transaction, named: int | None) -> None:
        """Remembers the other id by which the charger calls this transaction."""
        self._charger.tolerate("a transaction's id is not the one that it was given")
        transaction.other_id = named if named is not None and abs(named) < 2**63 else transaction.other_id

    def _stop(self, call: Fields) -> Payload:
        charger, named = self._charger, call.integer("transactionId")
        history, stop_wh = read_samples(call.parts("transactionData")), in_range(call.number("meterStop"))
        stop_wh = stop_wh or history.closing_wh() or stop_wh
        if found := charger.find(named) or self._guess_stopped(call, named, stop_wh):
            port, transaction = found
            begins = [each for each in history.registers if each.is_begin]
            port.connector.on_samples(transaction, Samples(begins, history.signed), has_id=True)
            port.connector.on_stop(
                transaction, Stop(stop_wh, call.unix_s("timestamp"), call.choice("reason", REASONS))
            )
            charger.must_save()
        else:  # The stop is acknowledged all the same, or the charger would repeat it for ever.
            text = "%r stopped the unknown transaction %r at meterStop %s"
            warn_seldom(f"{charger.name}/stop", text, charger.name, call.text("transactionId"), stop_wh)
        if call.raw("idTag") is None:
            return {}
        # The charger caches this verdict, and may let that card start while it is offline.
        is_payer = found is not None and found[1].verdict != "refused" and found[1].tag == _tag(call)
        return verdict("idTagInfo", is_payer or charger.is_expected(_tag(call) or ""))

    def _guess_stopped(
        self, call: Fields, named: int | None, stop_wh: int | None
    ) -> tuple[Port, Transaction] | None:
        """Finds the one running transaction that a stop with an unknown id must mean, if there is one.

        Its meter must fit the closing reading, and one more sign must agree, such as its tag or our own stop.
        """
        found = []
        for port in self._charger.ports:
            running, number = port.connector.running, port.connector.number
            if not running or stop_wh is None or not running.meter.fits(stop_wh / 1000):
                continue
            is_idle = port.connector.memory.status not in IN_TRANSACTION and running.seems_over
            is_garbled = named is None or named > MOST_ID or running.other_id is not None
            if call.integer("connectorId") in (None, number) and _tag(call) in (None, running.tag):
                is_named = call.integer("connectorId") == number or _tag(call) == running.tag
                found += [(port, running)] * (is_idle or is_garbled or is_named or port.orders.is_stopping)
        if len(found) > 1:
            found = [each for each in found if each[0].orders.is_stopping or each[1].seems_over]
        if len(found) != 1:
            return None
        self._rename(found[0][1], named)
        return found[0]


def _goes_on(running: Transaction, named: int, samples: Samples) -> bool:
    """Whether samples under an unknown id are of the connector's transaction."""
    return named > MOST_ID or any(running.meter.fits(each.register_wh / 1000) for each in samples.registers)
