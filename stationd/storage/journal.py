"""The controller's inputs, for replays. A start never reads them.

The journal is cut into stretches. Each begins with the whole state, and names the controller that wrote it.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple, TypeVar

import msgspec
import numpy
import scipy

import stationd
from stationd.core.events import Event, Now
from stationd.core.state import State
from stationd.messages import Decision
from stationd.storage.files import Corrupt, pack, unpack

KEEP_S = 400 * 86_400
KEEP_BYTES = 256 << 20
STRETCH_EVENTS, STRETCH_BYTES = 2000, 1 << 20
_CONTROLLER_SOURCE = (
    "core/**/*.py",
    "metering/*.py",
    "model/*.py",
    "scheduling/*.py",
    "settings/*.py",
    "messages.py",
)

Entry = tuple[Now, Event] | tuple[Now, Event, Decision]
T = TypeVar("T")


@cache
def this_controller() -> str:
    """A digest of the controller's code and libraries. A version number could be forgotten."""
    digest = hashlib.blake2b(f"{numpy.__version__} {scipy.__version__}".encode(), digest_size=8)
    for pattern in _CONTROLLER_SOURCE:
        for path in sorted(Path(stationd.__file__).parent.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class Stretch(NamedTuple):
    controller: str
    after_seq: int  # This many events came before the stretch.
    last_seq: int


class Journal:
    """Writes go into the caller's transaction."""

    def __init__(self, connection: Connection) -> None:
        self._run = connection.execute

    @property
    def last_seq(self) -> int:
        query = "SELECT max(seq) FROM (SELECT max(seq) seq FROM journal UNION SELECT max(seq) FROM stretches)"
        return self._run(query).fetchone()[0] or 0

    def append(self, last_seq: int, entries: list[Entry]) -> int:
        """Writes the entries as one row, and gives its size in bytes."""
        data = pack(msgspec.json.encode(entries))
        self._run("INSERT INTO journal VALUES (?, ?)", (last_seq, data))
        return len(data)

    def begin_stretch(self, state: State) -> None:
        """Begins a stretch with this state, and drops old stretches to keep the journal within bounds."""
        seq, now_s, data = self.last_seq, state.now.steady_s, pack(msgspec.json.encode(state))
        self._run(
            "UPDATE stretches SET bytes = length(state) + "
            "(SELECT total(length(entries)) FROM journal WHERE seq > stretches.seq) "
            "WHERE seq = (SELECT max(seq) FROM stretches)"
        )
        row = seq, now_s, this_controller(), len(data), data
        self._run("REPLACE INTO stretches VALUES (?, ?, ?, ?, ?)", row)
        first_seq, kept_bytes = seq, STRETCH_BYTES
        for older_seq, began_s, size_bytes in self._run(
            "SELECT seq, steady_s, bytes FROM stretches ORDER BY seq DESC"
        ).fetchall():
            if (kept_bytes := kept_bytes + size_bytes) > KEEP_BYTES:
                break
            first_seq = older_seq
            if began_s < now_s - KEEP_S:
                break
        self._run("DELETE FROM stretches WHERE seq < ?", (first_seq,))
        self._run("DELETE FROM journal WHERE seq <= ?", (first_seq,))

    def stretches(self) -> list[Stretch]:
        rows = self._run("SELECT controller, seq FROM stretches ORDER BY seq").fetchall()
        ends = [*(seq for _, seq in rows[1:]), self.last_seq]
        return [Stretch(controller, seq, end) for (controller, seq), end in zip(rows, ends, strict=False)]

    def opening_state(self, stretch: Stretch, kind: type[T]) -> T:
        (data,) = self._run("SELECT state FROM stretches WHERE seq = ?", (stretch.after_seq,)).fetchone()
        return unpack(data, kind)

    def entries(self, stretch: Stretch, kind: type[T]) -> Iterator[T]:
        """Reads a stretch's entries in order. Raises Corrupt if some are missing."""
        seq, query = stretch.after_seq, "SELECT * FROM journal WHERE seq > ? AND seq <= ? ORDER BY seq"
        for last_seq, data in self._run(query, (seq, stretch.last_seq)):
            entries = unpack(data, list[kind])  # type: ignore[valid-type]
            if (seq := seq + len(entries)) != last_seq:
                break
            yield from entries
        if seq != stretch.last_seq:
            raise Corrupt(f"the journal has a gap before event {stretch.last_seq}")
