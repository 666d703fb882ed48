"""What a simulated charger says in each version of OCPP. It shares no code with the bridge."""

from collections import Counter
from typing import Any

Document = dict[str, Any]
Call = tuple[str, Document]
TransactionId = int | str


class Calls16:
    version = "1.6"

    def boot(self) -> Call:
        return "BootNotification", {"chargePointVendor": "stationd", "chargePointModel": "simulated"}

    def status(self, connector: int, status: str, time: str) -> Call:
        code = "OtherError" if status == "Faulted" else "NoError"
        return "StatusNotification", {"connectorId": connector, "status": status, "errorCode": code}

    def start(self, transaction: str, connector: int, tag: str, meter_wh: int, time: str) -> Call:
        start = {"connectorId": connector, "idTag": tag, "meterStart": meter_wh, "timestamp": time}
        return "StartTransaction", start

    def started(self, transaction: str, answer: Document) -> tuple[TransactionId, bool]:
        """Reads the answer to a start: the transaction's id from now on, and whether it may go on."""
        return answer["transactionId"], answer["idTagInfo"]["status"] == "Accepted"

    def sample(self, transaction: TransactionId | None, connector: int, meter_wh: int, time: str) -> Call:
        moment = {"timestamp": time, "sampledValue": [{"value": str(meter_wh)}]}
        named = {} if transaction is None else {"transactionId": transaction}
        return "MeterValues", {"connectorId": connector, "meterValue": [moment], **named}

    def stop(self, transaction: TransactionId, meter_wh: int, reason: str, time: str) -> Call:
        stop = {"transactionId": transaction, "meterStop": meter_wh, "reason": reason, "timestamp": time}
        return "StopTransaction", stop


class Calls201(Calls16):
    version = "2.0.1"

    def __init__(self) -> None:
        self._events: Counter[TransactionId] = Counter()

    def boot(self) -> Call:
        station = {"vendorName": "stationd", "model": "simulated"}
        return "BootNotification", {"reason": "PowerUp", "chargingStation": station}

    def status(self, connector: int, status: str, time: str) -> Call:
        status = status if status in ("Available", "Faulted", "Unavailable") else "Occupied"
        where = {"evseId": connector, "connectorId": 1}
        return "StatusNotification", {"timestamp": time, "connectorStatus": status, **where}

    def event(
        self,
        transaction: TransactionId,
        trigger: str,
        meter_wh: int,
        time: str,
        *,
        is_end: bool = False,
        **info: str,
    ) -> Document:
        number = self._events[transaction]
        self._events[transaction] += 1
        value = {"value": meter_wh / 1000, "unitOfMeasure": {"unit": "Wh", "multiplier": 3}}
        return {
            "eventType": "Ended" if is_end else "Updated" if number else "Started",
            "timestamp": time,
            "triggerReason": trigger,
            "seqNo": number,
            "transactionInfo": {"transactionId": transaction, **info},
            "meterValue": [{"timestamp": time, "sampledValue": [value]}],
        }

    def plugged_in(self, transaction: str, connector: int, meter_wh: int, time: str) -> Call:
        event = self.event(transaction, "CablePluggedIn", meter_wh, time, chargingState="EVConnected")
        return "TransactionEvent", event | {"evse": {"id": connector, "connectorId": 1}}

    def start(self, transaction: str, connector: int, tag: str, meter_wh: int, time: str) -> Call:
        event = self.event(transaction, "Authorized", meter_wh, time, chargingState="Charging")
        where = {} if event["seqNo"] else {"evse": {"id": connector, "connectorId": 1}}
        return "TransactionEvent", event | where | {"idToken": {"idToken": tag, "type": "Central"}}

    def started(self, transaction: str, answer: Document) -> tuple[TransactionId, bool]:
        return transaction, answer["idTokenInfo"]["status"] == "Accepted"

    def sample(self, transaction: TransactionId | None, connector: int, meter_wh: int, time: str) -> Call:
        event = self.event(transaction or "", "MeterValuePeriodic", meter_wh, time)
        if transaction is None:
            return "MeterValues", {"evseId": connector, "meterValue": event["meterValue"]}
        return "TransactionEvent", event

    def stop(self, transaction: TransactionId, meter_wh: int, reason: str, time: str) -> Call:
        trigger = "RemoteStop" if reason == "Remote" else "StopAuthorized"
        return "TransactionEvent", self.event(
            transaction, trigger, meter_wh, time, is_end=True, stoppedReason=reason
        )


VERSIONS = (Calls16, Calls201)


def asked_to_start(action: str, payload: Document) -> tuple[int, str] | None:
    """The connector and the tag of a remote start, or None for any other call."""
    if action == "RequestStartTransaction":
        return payload["evseId"], payload["idToken"]["idToken"]
    return (payload["connectorId"], payload["idTag"]) if action == "RemoteStartTransaction" else None
