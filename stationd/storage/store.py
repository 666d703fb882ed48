"""Reads and writes the tables of the state file."""

import math
import sqlite3
import zlib
from collections.abc import Iterator
from typing import TypeVar

import msgspec
from msgspec import Struct

from stationd.core.events import Event, Now
from stationd.core.state import State
from stationd.messages import Decision, Receipt, encode
from stationd.storage.database import Damaged

REMEMBER_IDS_S = 8 * 86_400
KEEP_JOURNAL_S = 400 * 86_400
KEEP_JOURNAL_EVENTS = 2_000_000
KEEP_TARIFF_DIGESTS = 20_000

Entry = tuple[Now, Event]
T = TypeVar("T")


class Presence(Struct):
    """The daemon's last sign of life, from which the next start tells how long it was gone."""

    now: Now
    boot_id: str
    uptime_s: float
    deaf_since_s: float | None  # steady time; None while the broker holds nothing for us


class Remembered(Struct):
    decision: Decision
    billed_kwh: float | None


class Outgoing(Struct):
    seq: int
    topic: str
    payload: bytes


def _pack(value: object) -> bytes:
    data = msgspec.json.encode(value)
    return zlib.compress(data, 1) if len(data) > 2000 else data


def _unpack(data: bytes | str, kind: type[T]) -> T:
    try:
        is_packed = isinstance(data, bytes) and data[:1] == b"x"  # zlib's first byte; JSON has none such
        return msgspec.json.decode(zlib.decompress(data) if is_packed else data, type=kind)  # type: ignore[arg-type]
    except (zlib.error, msgspec.DecodeError, UnicodeDecodeError, TypeError) as error:
        raise Damaged(f"a stored record is unreadable ({error})") from None


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection
        self._run = connection.execute
        self._outbox_seq: int = self._run("SELECT max(seq) FROM outbox").fetchone()[0] or 0

    def begin(self) -> None:
        self._run("BEGIN")

    def commit(self) -> None:
        self._run("COMMIT")

    def rollback(self) -> None:
        self.connection.rollback()

    def presence(self) -> Presence | None:
        row = self._run("SELECT presence FROM host").fetchone()
        return _unpack(row[0], Presence) if row else None

    def put_presence(self, presence: Presence) -> None:
        self._run("REPLACE INTO host VALUES (1, ?)", (msgspec.json.encode(presence).decode(),))

    def snapshot(self, *, oldest: bool = False) -> tuple[int, State] | None:
        """A state, and how many events led to it."""
        order = "ASC" if oldest else "DESC"
        row = self._run(f"SELECT seq, state FROM snapshots ORDER BY seq {order} LIMIT 1").fetchone()
        return (row[0], _unpack(row[1], State)) if row else None

    def put_snapshot(self, seq: int, state: State) -> None:
        """Also drops what has grown too old to keep. The ledger is never touched."""
        now_s = state.now.steady_s
        self._run("REPLACE INTO snapshots VALUES (?, ?, ?)", (seq, now_s, _pack(state)))
        (base,) = self._run(
            "SELECT max(seq) FROM snapshots WHERE steady_s < ? OR seq < ?",
            (now_s - KEEP_JOURNAL_S, seq - KEEP_JOURNAL_EVENTS),
        ).fetchone()
        self._run("DELETE FROM snapshots WHERE seq < ?", (base,))
        self._run("DELETE FROM journal WHERE seq <= ?", (base,))
        self._run("DELETE FROM ids WHERE forget_s < ?", (now_s,))
        self._run(
            "DELETE FROM tariffs WHERE seq <= (SELECT max(seq) FROM tariffs) - ?", (KEEP_TARIFF_DIGESTS,)
        )

    def journal(self, after_seq: int) -> Iterator[Entry]:
        for seq, data in self._run(
            "SELECT seq, entries FROM journal WHERE seq > ? ORDER BY seq", (after_seq,)
        ):
            entries = _unpack(data, list[Entry])
            if (after_seq := after_seq + len(entries)) != seq:
                raise Damaged(f"the journal has a gap before event {seq}")
            yield from entries

    def put_entries(self, last_seq: int, entries: list[Entry]) -> None:
        self._run("INSERT INTO journal VALUES (?, ?)", (last_seq, _pack(entries)))

    def recall(self, visit_id: str) -> Remembered | None:
        row = self._run("SELECT decision, billed_kwh FROM ids WHERE id = ?", (visit_id,)).fetchone()
        return Remembered(_unpack(row[0], Decision), row[1]) if row else None

    def put_decision(self, decision: Decision, now_s: float) -> Outgoing:
        payload, forget_s = encode(decision), None if decision.admitted else now_s + REMEMBER_IDS_S
        self._run("INSERT INTO ids VALUES (?, ?, NULL, ?)", (decision.id, payload.decode(), forget_s))
        return self._put_outgoing("decision", payload)

    def put_receipt(self, receipt: Receipt, now_s: float) -> Outgoing:
        payload = encode(receipt)
        self._run("INSERT INTO ledger VALUES (NULL, ?, ?)", (receipt.closed_at.timestamp(), payload.decode()))
        self._run(
            "UPDATE ids SET billed_kwh = ?, forget_s = ? WHERE id = ?",
            (float(receipt.energy_kwh), now_s + REMEMBER_IDS_S, receipt.id),
        )
        return self._put_outgoing("receipt", payload)

    def receipts(self, from_s: float = -math.inf, to_s: float = math.inf) -> Iterator[Receipt]:
        query = "SELECT receipt FROM ledger WHERE closed_s >= ? AND closed_s < ? ORDER BY closed_s, seq"
        return (_unpack(text, Receipt) for (text,) in self._run(query, (from_s, to_s)))

    def _put_outgoing(self, topic: str, payload: bytes) -> Outgoing:
        # SQLite would use a dropped row's number again, and a late confirmation would then drop the new row.
        self._outbox_seq += 1
        self._run("INSERT INTO outbox VALUES (?, ?, ?)", (self._outbox_seq, topic, payload.decode()))
        return Outgoing(self._outbox_seq, topic, payload)

    def outbox(self, after_seq: int) -> Iterator[Outgoing]:
        query = "SELECT seq, topic, CAST(payload AS BLOB) FROM outbox WHERE seq > ? ORDER BY seq LIMIT 100"
        while rows := self._run(query, (after_seq,)).fetchall():
            yield from (Outgoing(*row) for row in rows)
            after_seq = rows[-1][0]

    def drop_outgoing(self, seq: int) -> None:
        self._run("DELETE FROM outbox WHERE seq = ?", (seq,))

    def has_tariff(self, digest: bytes) -> bool:
        return self._run("SELECT 1 FROM tariffs WHERE digest = ?", (digest,)).fetchone() is not None

    def latest_tariff(self) -> bytes | None:
        row = self._run("SELECT digest FROM tariffs ORDER BY seq DESC LIMIT 1").fetchone()
        return row[0] if row else None

    def put_tariff(self, digest: bytes) -> None:
        self._run("REPLACE INTO tariffs VALUES (NULL, ?)", (digest,))
