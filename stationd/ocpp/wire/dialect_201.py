"""OCPP 2.0.1. series.py makes starts, samples and stops of its transaction events."""

from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.errands import Errand
from stationd.ocpp.memory import Event
from stationd.ocpp.news import IN_TRANSACTION, OUT_OF_ORDER, REASONS, RESTART_REASONS, STATUSES, Command
from stationd.ocpp.transactions.plugs import Plugs
from stationd.ocpp.wire.dialect import (
    ERROR_CODES,
    Dialect,
    Later,
    criteria,
    profile_parts,
    verdict,
    whole_text,
)
from stationd.ocpp.wire.errand_calls import answer_201, call_201, reported_settings
from stationd.ocpp.wire.fields import Fields, match
from stationd.ocpp.wire.frames import Payload
from stationd.ocpp.wire.samples import read_samples
from stationd.ocpp.wire.series import KINDS, TRIGGERS, AllSeries

_ACKNOWLEDGED = """ClearedChargingLimit FirmwareStatusNotification LogStatusNotification NotifyChargingLimit
NotifyCustomerInformation NotifyDisplayMessages NotifyMonitoringReport
PublishFirmwareStatusNotification ReportChargingProfiles ReservationStatusUpdate SecurityEventNotification"""
_MOST_PLUGS = 8
_VARIABLES = {
    "units": ("SmartChargingCtrlr", "RateUnit"),
    "top_level": ("SmartChargingCtrlr", "ProfileStackLevel"),
    "measurands": ("SampledDataCtrlr", "TxUpdatedMeasurands"),
}


def _remote_start_id(tag: str) -> int:
    """Derives the number of a remote start from its tag, since some chargers echo only the number."""
    return int(tag[:7], 16) + 1


def _tag(call: Fields) -> str | None:
    tag = call.part("idToken").text("idToken") or call.text("idToken")
    return tag.upper() if tag else None


def _setting(variable: str, value: object) -> tuple[str, Payload]:
    where = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": variable}}
    return "SetVariables", {"setVariableData": [where | {"attributeValue": str(value)}]}


class Dialect201(Dialect):
    version = "2.0.1"
    error_codes = ERROR_CODES | {"frame": "RpcFrameworkError", "missing": "OccurrenceConstraintViolation"}

    def __init__(self, charger: ChargePoint) -> None:
        super().__init__(charger, _ACKNOWLEDGED)
        self._series, self._evses = AllSeries(charger), charger.memory.evses
        self.handlers |= {
            "Authorize": self._authorize,
            "BootNotification": self._boot,
            "MeterValues": self._meter_values,
            # The bridge makes no schedules for cars, so the charger goes on by the profiles that it has.
            "NotifyEVChargingNeeds": lambda _: {"status": "Rejected"},
            "NotifyEVChargingSchedule": lambda _: {"status": "Accepted"},
            "NotifyEvent": self._notify_event,
            "NotifyReport": self._report,
            "StatusNotification": self._status,
            "TransactionEvent": self._event,
        }

    def call_for(self, command: Command) -> tuple[str, Payload]:
        number, value = command.connector, str(command.value)
        match command.kind:
            case "start":
                token = {"idToken": value, "type": "Central"}
                start = {"evseId": number, "remoteStartId": _remote_start_id(value), "idToken": token}
                return "RequestStartTransaction", start
            case "stop":
                return "RequestStopTransaction", {"transactionId": value[:36]}
            case "set_interval":
                return _setting("TxUpdatedInterval", value)
            case "set_measurands":
                return _setting("TxUpdatedMeasurands", value)
            case "ask_status":
                evse = {"id": number, "connectorId": self._evses.get(number, Plugs()).in_use or 1}
                return "TriggerMessage", {"requestedMessage": "StatusNotification"} | (
                    {"evse": evse} if number else {}
                )
            case "ask_samples":
                return "TriggerMessage", {"requestedMessage": "TransactionEvent", "evse": {"id": number}}
            case "ask_heartbeat":
                return "TriggerMessage", {"requestedMessage": "Heartbeat"}
            case "ask_setting":
                component, variable = _VARIABLES[value]
                where = {"component": {"name": component}, "variable": {"name": variable}}
                return "GetVariables", {"getVariableData": [where]}
            case "ask_limit":
                return "GetCompositeSchedule", {"evseId": number, "duration": 60}
            case "set_profile":
                profile = command.profile
                assert profile
                head, schedule = profile_parts(profile)
                head |= (
                    {} if profile.transaction is None else {"transactionId": str(profile.transaction)[:36]}
                )
                head |= {"id": profile.id, "chargingSchedule": [schedule | {"id": profile.id}]}
                return "SetChargingProfile", {"evseId": number, "chargingProfile": head}
            case "clear_others":
                renamed = command._replace(value=value.replace("ChargePoint", "ChargingStation"))
                return "ClearChargingProfile", {
                    "chargingProfileCriteria": {"evseId": number} | criteria(renamed)
                }
            case "clear_profile":
                return "ClearChargingProfile", {"chargingProfileId": command.value}
            case "errand":
                errand = self._charger.errands[command]
                return call_201(errand, self._evses.get(errand.command.connector or 0, Plugs()).in_use or 1)

    def errand_answer(self, errand: Errand, answer: Fields) -> str | None:
        return answer_201(errand, answer)

    def _report(self, call: Fields) -> Payload:
        errand = self._charger.errands.find(call.integer("requestId"))
        if errand and errand.command.command == "get":
            errand.add_settings(reported_settings(call))
            if not call.flag("tbc"):
                self._charger.errands.finish(errand, "Accepted")
        return {}

    def setting_in(self, answer: Fields, asked: str) -> str | None:
        result = answer.part("getVariableResult")
        return (
            whole_text(result.raw("attributeValue"))
            if result.choice("attributeStatus", ["Accepted"])
            else None
        )

    def is_accepted(self, command: Command, answer: Fields) -> bool:
        is_set = answer.part("setVariableResult").choice("attributeStatus", ["Accepted"])
        return is_set is not None or super().is_accepted(command, answer)

    def review(self) -> None:
        self._series.release_overdue()

    def _boot(self, call: Fields) -> Payload:
        self._series.on_boot()
        return self._booted(
            *map(call.part("chargingStation").text, ("vendorName", "model", "firmwareVersion"))
        )

    def _authorize(self, call: Fields) -> Payload:
        return verdict("idTokenInfo", self._charger.authorize(call.need("idToken", _tag(call))))

    def _status(self, call: Fields) -> Payload:
        status = call.need("connectorStatus", call.choice("connectorStatus", STATUSES))
        self._plug_status(self._connector(call, "evseId"), call.integer("connectorId"), status)
        return {}

    def _notify_event(self, call: Fields) -> Payload:
        """Reads faults, and the statuses that some chargers send in place of StatusNotification."""
        for event in call.parts("eventData")[:100]:
            component, status = event.part("component"), event.choice("actualValue", STATUSES)
            self._note_fault(event)
            if status and event.part("variable").choice("name", ["AvailabilityState"]):
                evse = component.part("evse")
                name = component.choice("name", ("ChargingStation", "Connector"))
                if name == "ChargingStation":
                    self._charger.on_status(0, status)
                elif name and (number := evse.integer("id")):
                    self._plug_status(number, evse.integer("connectorId"), status)
        return {}

    def _note_fault(self, event: Fields) -> None:
        """Makes an error code of the part that has a problem, or of the vendor's code. 2.0.1 defines none."""
        component, variable = event.part("component"), event.part("variable")
        if name := variable.choice("name", ("Problem", "Tripped", "Overload")):
            is_over = event.flag("cleared") or event.choice("actualValue", ["false"])
            code = event.text("techCode") or f"{component.text('name')} {name}"
            self._charger.on_fault(component.part("evse").integer("id") or 0, None if is_over else code)

    def _plug_status(self, number: int, plug: int | None, status: str) -> None:
        """Merges one plug's status into that of its EVSE, and passes the result on."""
        if status == "Available":
            self._charger.on_fault(number, None)
        if port := self._charger.by_number.get(number):
            evse = self._evses.setdefault(number, Plugs())
            holder, plug = evse.in_use, plug if plug and 0 < plug <= _MOST_PLUGS else evse.in_use or 1
            evse.hear(plug, status, is_owed=port.connector.is_owed)
            if holder not in (None, plug) and evse.in_use == holder:
                return  # It is only about an idle plug.
            if holder and evse.in_use not in (None, holder):
                port.connector.on_other_car()
            status = evse.status
        self._charger.on_status(number, status)

    def _meter_values(self, call: Fields) -> Payload:
        number = self._connector(call, "evseId")
        if (port := self._charger.port(number)) and number == port.connector.number:
            moments = call.parts("meterValue")
            self._charger.on_unnamed_samples(port, read_samples(moments), moments)
        return {}

    def _event(self, call: Fields) -> Payload | Later:
        """Takes a TransactionEvent, and answers with a verdict if it carries a token."""
        charger, info = self._charger, call.part("transactionInfo")
        transaction_id = info.need("transactionId", info.text("transactionId") or call.text("transactionId"))
        number, shown = call.integer("seqNo") or 0, _tag(call)
        event = Event(
            kind=call.choice("eventType", KINDS) or "Updated",
            number=number if 0 <= number < 2**31 else 0,
            trigger=call.choice("triggerReason", TRIGGERS),
            samples=read_samples(call.parts("meterValue")),
            at_s=call.unix_s("timestamp"),
            tag=shown or self._tag_of_request(info.integer("remoteStartId")),
            reason=info.choice("stoppedReason", REASONS),
            is_offline=call.flag("offline"),
        )
        evse = call.part("evse").integer("id") or call.integer("evseId") or call.integer("evse")
        evse, is_latest = self._series.add(transaction_id, evse, event)
        if evse in charger.by_number and is_latest:
            self._follow_charging_state(evse, event, info.text("chargingState"))
        if event.kind != "Updated" or event.tag or event.samples.signed:
            charger.must_save()
        found = charger.find(transaction_id)
        if found and is_latest and not event.is_offline:
            found[0].power.on_samples(found[1], event.samples, call.parts("meterValue"))
        if call.raw("idToken") is None:
            return {}
        if found and found[1].tag == shown:
            return self._once_decided(found[1], lambda accepted: verdict("idTokenInfo", accepted))
        # The token is not yet at an EVSE, or is at none of ours, or is shown to stop the charge.
        is_ours = evse is None or evse in charger.by_number
        return verdict("idTokenInfo", is_ours and charger.authorize(shown or ""))

    def _tag_of_request(self, request_id: int | None) -> str | None:
        return next((tag for tag in self._charger.call_tags() if _remote_start_id(tag) == request_id), None)

    def _follow_charging_state(self, number: int, event: Event, state: str | None) -> None:
        """Infers a 1.6 status from an event, since 2.0.1's own status says only Occupied."""
        connector = self._charger.by_number[number].connector
        notified = self._evses.get(number, Plugs()).status
        was, status = connector.memory.status, match(state, IN_TRANSACTION)
        is_past = event.is_offline or connector.readings.is_from_outage(event.at_s)
        # A charger may send its status first, and then what it has queued, with nothing to mark that as old.
        running = connector.running
        is_past |= connector.is_catching_up and bool(running and running.seems_over)
        may_differ = running and running.call and running.is_unplugged
        has_left = notified == "Available" or (may_differ and not connector.readings.is_fresh(event.at_s))
        if notified in OUT_OF_ORDER or (is_past and has_left and event.kind != "Ended"):
            return
        if event.kind == "Ended":
            if connector.running:
                return
            is_another_car = is_past and event.reason == "EVDisconnected" and notified == "Occupied"
            if is_another_car or notified == "Available":
                self._charger.on_status(number, "Available", is_inferred=True)
            status = "Preparing" if is_another_car else "Finishing" if was in IN_TRANSACTION else None
            status = None if notified == "Available" or event.reason in RESTART_REASONS else status
        elif match(state, ["EVConnected"]):
            status = "SuspendedEVSE" if was in IN_TRANSACTION else "Occupied"
        if status and status != connector.memory.status:
            self._charger.on_status(number, status, is_inferred=True)
