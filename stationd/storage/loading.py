"""Turns stored records into the controller's types, which may be stricter than when they were written."""

from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, ValidationError, to_builtins
from msgspec.structs import asdict

from stationd.core.events import Planned
from stationd.core.state import State
from stationd.errors import SettingsError
from stationd.messages import PortStatus
from stationd.settings.groups import Group
from stationd.settings.rules import Rules
from stationd.storage import records
from stationd.storage.files import Unreadable

S = TypeVar("S", bound=Struct)


def check_identity(record: records.State, present: Rules) -> None:
    """Raises SettingsError if books that are in use belong to another station id or currency."""
    is_in_use = record.totals.arrivals or record.tariff.messages
    for key in ("id", "currency") if is_in_use else ():
        if (was := record.rules["station"][key]) != getattr(present.station, key):
            raise SettingsError(
                f"station.{key} is {getattr(present.station, key)}, but the stored books are for {was}; "
                "change it back, or set another storage.directory"
            )


def _section(stored: dict[str, Any], present: S) -> S:
    """Converts a stored section: as it is, or else with one present value put in, or else gives `present`."""
    ours = to_builtins(present)
    for values in (stored, *(stored | {key: value} for key, value in ours.items())):
        with suppress(ValidationError):
            return msgspec.convert(values, type(present))
    return present


def usable_rules(stored: records.Unchecked, present: Rules) -> Rules:
    """The stored settings, as far as they are still allowed.

    A value that is no longer allowed, such as a time zone that has left the system, gives way to the present
    value. If that is not enough, its whole section does.
    """
    sections = {name: ours for name, ours in asdict(present).items() if name != "groups"}
    groups = {name: _section(group, Group()) for name, group in stored.get("groups", {}).items()}
    return Rules(
        **{name: _section(stored.get(name, {}), ours) for name, ours in sections.items()}, groups=groups
    )


def _if_allowed(stored: object, kind: type[S]) -> S | None:
    try:
        return msgspec.convert(stored, kind)
    except ValidationError:
        return None


def controller_state(record: records.State, present: Rules) -> State:
    """Builds the live state. A plan or a status that is no longer valid is dropped, since it comes again."""
    state = to_builtins(record) | {"rules": usable_rules(record.rules, present)}
    state["plan"] = _if_allowed(state["plan"], Planned)
    for port in state["ports"].values():
        port["status"] = _if_allowed(port["status"], PortStatus)
        if port["status"] is None:
            port["timers"].pop("confirm", None)
    try:
        return msgspec.convert(state, State)
    except ValidationError as error:
        raise Unreadable(f"its state is not one that this release knows ({error})") from None
