"""The owner's commands as calls of each version, and what the answers to them say."""

import re
from collections.abc import Iterator

from stationd.errors import InputError
from stationd.messages import ChargerSetting
from stationd.ocpp.errands import Errand
from stationd.ocpp.wire.fields import Fields, match, valid_text
from stationd.ocpp.wire.frames import Payload

_ANSWERS = ("Accepted", "RebootRequired", "Scheduled", "Unlocked")
# In 2.0.1 a setting is a component's variable. Either may have an instance, and the component an EVSE.
_VARIABLE = re.compile(
    r"(?P<component>[^.\[@/]+)(\[(?P<part>[^]]+)\])?(@(?P<evse>\d{1,6})(:(?P<plug>\d{1,6}))?)?"
    r"[./](?P<variable>[^\[]+)(\[(?P<instance>[^]]+)\])?"
)
_USUAL_VARIABLES = {
    "HeartbeatInterval": "OCPPCommCtrlr.HeartbeatInterval",
    "MeterValueSampleInterval": "SampledDataCtrlr.TxUpdatedInterval",
    "BasicAuthPassword": "SecurityCtrlr.BasicAuthPassword",
}


def _value(value: object) -> str | None:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return None if value is None else valid_text(text[:2500])


def _status(answer: Fields, name: str = "status") -> str:
    return match(answer.text(name), _ANSWERS) or answer.text(name) or "nothing that can be read"


def call_16(errand: Errand) -> tuple[str, Payload]:
    command = errand.command
    if command.command == "reset":
        return "Reset", {"type": "Hard" if command.hard else "Soft"}
    if command.command == "unlock":
        return "UnlockConnector", {"connectorId": command.connector}
    if command.command == "get":
        return "GetConfiguration", {"key": [command.key]} if command.key else {}
    return "ChangeConfiguration", {"key": command.key, "value": command.value}


def answer_16(errand: Errand, answer: Fields) -> str:
    if errand.command.command != "get":
        return _status(answer)
    found = [
        ChargerSetting(each.text("key") or "", _value(each.raw("value")), each.flag("readonly"))
        for each in answer.parts("configurationKey")
    ]
    # Some chargers list all of their settings, whichever one they were asked for.
    errand.add_settings(
        each for each in found if (errand.command.key or each.key).lower() == each.key.lower()
    )
    return "UnknownKey" if errand.command.key and not errand.settings else "Accepted"


def _variable(key: str) -> Payload:
    """Turns a key such as `Component[instance]@1:2.Variable` into 2.0.1's component and variable."""
    if not (found := _VARIABLE.fullmatch(_USUAL_VARIABLES.get(key, key))):
        raise InputError("in OCPP 2.0.1 a setting has two parts, as in OCPPCommCtrlr.HeartbeatInterval")
    evse = {name: int(found[part]) for name, part in (("id", "evse"), ("connectorId", "plug")) if found[part]}
    component = {"name": found["component"], "instance": found["part"], "evse": evse}
    variable = {"name": found["variable"], "instance": found["instance"]}
    parts = {"component": component, "variable": variable}
    return {name: {key: each for key, each in part.items() if each} for name, part in parts.items()}


def _key(item: Fields) -> str:
    """Turns a reported component and variable into the key that `_variable` reads."""

    def instance(part: Fields) -> str:
        return f"[{name}]" if (name := part.text("instance")) else ""

    component, variable = item.part("component"), item.part("variable")
    numbers = ":".join(filter(None, map(component.part("evse").text, ("id", "connectorId"))))
    where = f"{component.text('name')}{instance(component)}{'@' * bool(numbers)}{numbers}"
    return f"{where}.{variable.text('name')}{instance(variable)}"


def call_201(errand: Errand, plug: int) -> tuple[str, Payload]:
    command = errand.command
    if command.command == "reset":
        return "Reset", {"type": "Immediate"}
    if command.command == "unlock":
        return "UnlockConnector", {"evseId": command.connector, "connectorId": plug}
    if not command.key:
        return "GetBaseReport", {"requestId": errand.number, "reportBase": "FullInventory"}
    if command.command == "get":
        return "GetVariables", {"getVariableData": [_variable(command.key)]}
    return "SetVariables", {"setVariableData": [_variable(command.key) | {"attributeValue": command.value}]}


def answer_201(errand: Errand, answer: Fields) -> str | None:
    """Returns the charger's answer, or None while a report of the settings is still to come."""
    command = errand.command
    if command.command == "set":
        return _status(answer.part("setVariableResult"), "attributeStatus")
    if command.command != "get":
        return _status(answer)
    if not command.key:
        return None if _status(answer) == "Accepted" else _status(answer)
    result = answer.part("getVariableResult")
    if (status := _status(result, "attributeStatus")) == "Accepted":
        errand.add_settings([ChargerSetting(command.key, _value(result.raw("attributeValue")))])
    return status


def reported_settings(report: Fields) -> Iterator[ChargerSetting]:
    for item in report.parts("reportData"):
        for attribute in item.parts("variableAttribute"):
            if attribute.text("type") in (None, "Actual"):
                mutability = attribute.choice("mutability", ("ReadOnly", "WriteOnly"))
                value = None if mutability == "WriteOnly" else _value(attribute.raw("value"))
                yield ChargerSetting(_key(item), value, mutability == "ReadOnly")
