"""Reads and writes the tables of the state file. The journal and the state have files of their own."""

import sqlite3
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from stationd.core.events import Bill, Now
from stationd.messages import MOST_RESENT, Adjustment, CommandResult, Decision, Receipt, Settled, encode
from stationd.storage.files import unpack
from stationd.storage.journal import Journal
from stationd.storage.ledger import Action, Ledger, PortChange, read_adjustment, read_receipt
from stationd.storage.presence import Presence

REMEMBER_IDS_S = 8 * 86_400
KEEP_TARIFF_DIGESTS = 20_000
KEEP_SET_ASIDE, SET_ASIDE_BYTES = 200, 64 << 10


class Remembered(Struct):
    decision: Decision
    billed_kwh: float | None


class Outgoing(Struct):
    seq: int
    topic: str
    payload: bytes


class SeenTariff(Struct):
    """A price message, and the settings that it was read with."""

    digest: bytes
    is_followed: bool
    unit: str | None
    timezone: str


class SetAside(Struct):
    count: int  # This many have been set aside so far, this one included.
    steady_s: float
    topic: str
    error: str


def _total(rows: Sequence[object], name: str) -> Decimal:
    return sum((getattr(each, name) for each in rows), Decimal(0))


class Store(Ledger):
    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__(connection)
        self.journal = Journal(connection)
        self._outbox_seq: int = self._run("SELECT max(seq) FROM outbox").fetchone()[0] or 0

    def begin(self) -> None:
        self._run("BEGIN")

    def commit(self) -> None:
        self._run("COMMIT")

    def rollback(self) -> None:
        self.connection.rollback()

    def put_presence(self, presence: Presence) -> None:
        self._run("REPLACE INTO host VALUES (1, ?)", (msgspec.json.encode(presence).decode(),))

    def forget_old(self, now_s: float) -> None:
        self._run("DELETE FROM ids WHERE forget_s < ?", (now_s,))
        self._run("DELETE FROM commands WHERE forget_s < ?", (now_s,))
        self._run(
            "DELETE FROM tariffs WHERE seq <= (SELECT max(seq) FROM tariffs) - ? "
            # The oldest may be retained.
            "AND seq NOT IN (SELECT min(seq) FROM tariffs GROUP BY is_followed)",
            (KEEP_TARIFF_DIGESTS,),
        )

    def recall(self, visit_id: str) -> Remembered | None:
        """The decision that an id has had before, so that a repeated arrival gets the same answer."""
        row = self._run("SELECT decision, billed_kwh FROM ids WHERE id = ?", (visit_id,)).fetchone()
        return Remembered(unpack(row[0], Decision), row[1]) if row else None

    def put_decision(self, decision: Decision, now_s: float) -> Outgoing:
        payload, forget_s = encode(decision), None if decision.admitted else now_s + REMEMBER_IDS_S
        self._run("INSERT INTO ids VALUES (?, ?, NULL, ?)", (decision.id, payload.decode(), forget_s))
        return self._put_outgoing("decision", payload)

    def put_receipt(self, receipt: Receipt, now_s: float) -> Outgoing:
        """Books a receipt and queues its message.

        A second one for the same admission raises IntegrityError.
        """
        payload = encode(receipt)
        self._run("INSERT INTO ledger VALUES (NULL, ?, ?)", (receipt.closed_at.timestamp(), payload.decode()))
        self._run(
            "UPDATE ids SET billed_kwh = ?, forget_s = ? WHERE id = ?",
            (float(receipt.energy_kwh), now_s + REMEMBER_IDS_S, receipt.id),
        )
        return self._put_outgoing("receipt", payload)

    def receipts_after(self, count: int) -> Iterator[Receipt]:
        """The receipts after the first `count`, in the order of booking and not of their dates."""
        query = "SELECT receipt FROM ledger WHERE seq > ? ORDER BY seq"
        return (read_receipt(text) for (text,) in self._run(query, (count,)))

    def numbered_after(self, number: int) -> list[Receipt | Adjustment]:
        """The next receipts and adjustments after that number, up to MOST_RESENT of them."""
        found: list[Receipt | Adjustment] = []
        for table, column, read in (
            ("ledger", "receipt", read_receipt),
            ("adjustments", "adjustment", read_adjustment),
        ):
            condition = f"json_valid({column}) AND json_extract({column}, '$.number') BETWEEN ? AND ?"
            rows = self._run(
                f"SELECT {column} FROM {table} WHERE {condition}", (number + 1, number + MOST_RESENT)
            )
            found += (read(text) for (text,) in rows)
        return sorted(found, key=lambda each: each.number or 0)

    def put_adjustment(self, adjustment: Adjustment) -> Outgoing:
        payload, booked_s = encode(adjustment), adjustment.booked_at.timestamp()
        self._run(
            "INSERT INTO adjustments VALUES (NULL, ?, ?, ?)", (booked_s, adjustment.id, payload.decode())
        )
        return self._put_outgoing("adjustment", payload)

    def bill(self, visit_id: str) -> Bill | None:
        """The latest receipt with that id, and its sums with the adjustments of each kind."""
        if not (receipt := self.receipt(visit_id)):
            return None
        later = self.adjustments_to(receipt)
        energy = [receipt, *(each for each in later if each.kind == "energy")]
        others = ([each for each in later if each.kind == kind] for kind in ("idle_fee", "cap", "waiver"))
        return Bill(
            receipt,
            *(_total(energy, name) for name in ("energy_kwh", "amount", "vat", "energy_cost")),
            *(_total(each, name) for each in others for name in ("amount", "vat")),
        )

    def settlement(self, receipt: Receipt) -> Settled:
        """The amount at which the bill became final. Later corrections are left out."""
        before = [each for each in self.adjustments_to(receipt) if not each.after_settled]
        return Settled(receipt.id, receipt.amount + _total(before, "amount"), receipt.currency)

    def put_settled(self, visit_id: str) -> list[Outgoing]:
        """Queues the message that a bill is final, unless its receipt has been taken out of the ledger."""
        receipt = self.receipt(visit_id)
        return [self._put_outgoing("settled", encode(self.settlement(receipt)))] if receipt else []

    def put_command_result(self, result: CommandResult, now_s: float) -> Outgoing:
        payload = encode(result)
        row = result.command_id, payload.decode(), now_s + REMEMBER_IDS_S
        self._run("INSERT INTO commands VALUES (?, ?, ?)", row)
        return self._put_outgoing("command_result", payload)

    def put_port_state(self, change: PortChange) -> None:
        self._run("INSERT INTO port_states VALUES (NULL, ?, ?, ?)", change)

    def put_action(self, action: Action) -> None:
        self._run("INSERT INTO actions VALUES (NULL, ?, ?, ?)", action)

    def command_result(self, command_id: str) -> CommandResult | None:
        row = self._run("SELECT result FROM commands WHERE id = ?", (command_id,)).fetchone()
        return unpack(row[0], CommandResult) if row else None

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

    def seen_tariff(self, digest: bytes, *, is_followed: bool) -> SeenTariff | None:
        query = "SELECT unit, timezone FROM tariffs WHERE digest = ? AND is_followed = ?"
        row = self._run(query, (digest, is_followed)).fetchone()
        return SeenTariff(digest, is_followed, *row) if row else None

    def latest_tariff(self) -> bytes | None:
        row = self._run("SELECT digest FROM tariffs ORDER BY seq DESC LIMIT 1").fetchone()
        return row[0] if row else None

    def put_tariff(self, seen: SeenTariff, *, is_retained: bool) -> None:
        """Remembers a price message. A retained one makes all earlier ones of its topic be forgotten.

        The broker retains only one, so an earlier message that comes as retained later must have been sent
        anew.
        """
        if is_retained:
            self._run("DELETE FROM tariffs WHERE is_followed = ?", (seen.is_followed,))
        self._run("REPLACE INTO tariffs VALUES (NULL, ?, ?, ?, ?)", astuple(seen))

    def put_set_aside(self, topic: str, payload: bytes, error: str, now: Now) -> None:
        at = datetime.fromtimestamp(now.wall_s, UTC).isoformat(timespec="seconds")
        row = now.steady_s, at, topic, error, payload[:SET_ASIDE_BYTES]
        seq = self._run("INSERT INTO set_aside VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid or 0
        # A sender who repeats one message must not crowd out the others.
        self._run("DELETE FROM set_aside WHERE seq < ? AND topic = ? AND payload = ?", (seq, topic, row[-1]))
        self._run(
            "DELETE FROM set_aside WHERE seq NOT IN (SELECT seq FROM set_aside ORDER BY seq DESC LIMIT ?)",
            (KEEP_SET_ASIDE,),
        )

    def last_set_aside(self) -> SetAside | None:
        query = "SELECT seq, steady_s, topic, error FROM set_aside ORDER BY seq DESC LIMIT 1"
        return SetAside(*row) if (row := self._run(query).fetchone()) else None
