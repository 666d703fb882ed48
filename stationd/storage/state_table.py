"""The controller's state as of the last commit, in small rows, so that a commit writes only what changed.

The rows are found by comparing, and not by asking the controller, so no change of it can forget one.
"""

from collections.abc import Callable
from sqlite3 import Connection
from typing import Any, get_args, get_type_hints

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import asdict

from stationd.core.state import State
from stationd.storage import records
from stationd.storage.files import pack, unpack

_PARTS = get_type_hints(records.State)
_BY_KEY = ("ports", "visits", "tariff", "learned")  # these have a row for each key or field
_Key = tuple[str, str]

_json = msgspec.json.Encoder().encode
_fingerprint = msgspec.msgpack.Encoder().encode  # as good as JSON for comparing, and far quicker on floats


def _checkers() -> dict[_Key | str, Callable[[bytes], object]]:
    """By row, or by part where all its rows are alike: what reads it as a record."""
    kinds: dict[_Key | str, Any] = {}
    for part, kind in _PARTS.items():
        if part not in _BY_KEY:
            kinds[part] = kind
        elif get_args(kind):
            kinds[part] = get_args(kind)[1]
        else:
            kinds |= {(part, key): each for key, each in get_type_hints(kind).items()}
    return {row: msgspec.json.Decoder(kind).decode for row, kind in kinds.items()}


_CHECKERS = _checkers()


def read_state(connection: Connection) -> records.State | None:
    parts: dict[str, Any] = {part: {} for part in _BY_KEY}
    rows = connection.execute("SELECT part, key, value FROM state").fetchall()
    for part, key, value in rows:
        if part in _BY_KEY:
            parts[part][key] = unpack(value, Raw)
        else:
            parts[part] = unpack(value, Raw)
    return unpack(_json(parts), records.State) if rows else None


class StateTable:
    def __init__(self, connection: Connection) -> None:
        self._run = connection.execute
        self._stored: dict[_Key, object] = dict.fromkeys(self._run("SELECT part, key FROM state"))
        self._written = self._stored

    def write(self, state: State) -> None:
        """In the caller's transaction. Raises on what could not be read back."""
        self._written = {}
        for part, whole in asdict(state).items():
            if part not in _BY_KEY:
                self._put(part, "", whole)
                continue
            for key, value in (asdict(whole) if isinstance(whole, Struct) else whole).items():
                self._put(part, str(key), value)
        for row in self._stored.keys() - self._written.keys():
            self._run("DELETE FROM state WHERE part = ? AND key = ?", row)

    def _put(self, part: str, key: str, value: Any) -> None:
        row = part, key
        # A year of prices is too long to encode for each commit, but its slots are immutable.
        seen = self._written[row] = tuple(value) if row == ("tariff", "slots") else _fingerprint(value)
        if seen != self._stored.get(row):
            data = _json(value)
            (_CHECKERS.get(part) or _CHECKERS[row])(data)
            self._run(
                "REPLACE INTO state VALUES (?, ?, ?)", (*row, pack(data) if len(data) > 50_000 else data)
            )

    def committed(self) -> None:
        self._stored = self._written
