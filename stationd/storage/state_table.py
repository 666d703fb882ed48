"""The controller's state as of the last commit: a row with all of it, then one for each commit's changes.

Adding a short row writes one page of the file, where changing the state in place would write many. What has
changed is found by comparing, and not by asking the controller, so no change of its code can forget a part.
"""

from collections.abc import Callable
from itertools import repeat
from operator import attrgetter
from sqlite3 import Connection
from typing import Any, NamedTuple, get_type_hints

import msgspec

from stationd.core.learning.memory import Learned
from stationd.core.state import State
from stationd.core.tariff import Known, TariffState
from stationd.core.visits import Visit
from stationd.storage import records
from stationd.storage.files import Unreadable, pack
from stationd.storage.state_rows import ADMITTED, BY_KEY, joined_rows

REWRITE_AFTER_BYTES = 512 << 10

_Path = tuple[Any, ...]  # A path names a part of the state, and perhaps a key in that part.
_json = msgspec.json.Encoder().encode
# MessagePack compares as well as JSON, and is far quicker on floats.
_fingerprint = msgspec.msgpack.Encoder().encode


def _checker(kind: type[Any], field: str) -> Callable[[bytes], object]:
    return msgspec.json.Decoder(get_type_hints(kind)[field]).decode


# These parts are always there, each with a decoder that proves that it can be read back. The gate and the
# price slots are left out, since they are long and are compared more cheaply.
_FIELDS: dict[_Path, Callable[[bytes], object]] = {
    **{
        (name,): _checker(records.State, name)
        for name in State.__struct_fields__
        if name not in (*BY_KEY, "gate")
    },
    **{
        ("tariff", name): _checker(TariffState, name)
        for name in TariffState.__struct_fields__
        if name != "slots"
    },
    **{("learned", name): _checker(Learned, name) for name in Learned.__struct_fields__},
}
_fields_of = attrgetter(*map(".".join, _FIELDS))
_ITEMS = {
    "ports": msgspec.json.Decoder(records.Port).decode,
    "visits": msgspec.json.Decoder(Visit).decode,
}


def read_state(connection: Connection) -> records.State | None:
    try:
        state = joined_rows(connection)
        return None if state is None else msgspec.convert(state, records.State, str_keys=True)
    except (msgspec.ValidationError, LookupError, TypeError) as error:
        raise Unreadable(f"its state is not as this release expects it ({error})") from None


class _Stored(NamedTuple):
    fingerprints: dict[_Path, bytes]
    admitted_s: list[float]
    slots: list[Known]
    changes_bytes: int


class StateTable:
    def __init__(self, connection: Connection) -> None:
        self._run = connection.execute
        self._stored = self._written = _Stored({}, [], [], REWRITE_AFTER_BYTES)

    def write(self, state: State) -> None:
        """Writes what has changed, in the caller's transaction.

        Raises on a value that could not be read back.
        """
        paths = [*_FIELDS, *zip(repeat("ports"), state.ports), *zip(repeat("visits"), state.visits)]
        values = [*_fields_of(state), *state.ports.values(), *state.visits.values()]
        fingerprints = dict(zip(paths, map(_fingerprint, values), strict=True))
        stored, slots, data = self._stored, state.tariff.slots, b""
        has_same_slots = slots == stored.slots
        if has_same_slots and stored.changes_bytes < REWRITE_AFTER_BYTES:
            change = self._change(state, values, fingerprints)
            changes_bytes = stored.changes_bytes + len(data := _json(change) if change else b"")
        else:
            msgspec.json.decode(data := _json(state), type=records.State)
            self._run("DELETE FROM state")
            changes_bytes = 0
        if data:
            self._run("INSERT INTO state VALUES (NULL, ?)", (pack(data),))
        kept_slots = stored.slots if has_same_slots else slots.copy()
        self._written = _Stored(fingerprints, state.gate.admitted_s.copy(), kept_slots, changes_bytes)

    def _change(self, state: State, values: list[object], fingerprints: dict[_Path, bytes]) -> dict[str, Any]:
        """Gives the parts that differ from the last commit, laid out as state_rows.py reads them."""
        before, admitted_s, change = self._stored.fingerprints, state.gate.admitted_s, dict[str, Any]()
        for (path, fingerprint), value in zip(fingerprints.items(), values, strict=True):
            if fingerprint != before.get(path):
                data, read_back = _json(value), _FIELDS.get(path) or _ITEMS[path[0]]
                read_back(data)
                parent = change.setdefault(path[0], {}) if len(path) > 1 else change
                parent[path[-1]] = msgspec.Raw(data)
        for part, key in sorted(before.keys() - fingerprints.keys()):
            change.setdefault(part, {})[key] = None
        if admitted_s[: (known := len(self._stored.admitted_s))] != self._stored.admitted_s:
            change["gate"] = state.gate
        elif admitted_s[known:]:
            change[ADMITTED] = admitted_s[known:]
        return change

    def committed(self) -> None:
        """Call after the transaction has succeeded, so that the next write is compared with this one."""
        self._stored = self._written
