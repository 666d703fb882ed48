"""Reads the books. It loads nothing of the controller, so that a reader such as the console stays small."""

import math
import sqlite3
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from stationd.messages import Adjustment, Receipt, encode
from stationd.storage.files import unpack
from stationd.storage.presence import Presence


class Action(NamedTuple):
    """Something that a person did to the station."""

    at_s: float
    who: str | None
    action: str


DAEMON_DOWN = "daemon_down"


class PortChange(NamedTuple):
    at_s: float
    port: int | None  # DAEMON_DOWN names no port, since it holds for all.
    state: str


def read_receipt(text: str) -> Receipt:
    return unpack(text, Receipt)


def read_adjustment(text: str) -> Adjustment:
    return unpack(text, Adjustment)


class Ledger:
    """Reads the receipts, adjustments and records of a state file of any format."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection, self._run = connection, connection.execute

    def _has_table(self, name: str) -> bool:
        return bool(self._run("SELECT 1 FROM sqlite_master WHERE name = ?", (name,)).fetchone())

    def receipts(self, from_s: float = -math.inf, to_s: float = math.inf) -> Iterator[Receipt]:
        query = "SELECT receipt FROM ledger WHERE closed_s >= ? AND closed_s < ? ORDER BY closed_s, seq"
        return (read_receipt(text) for (text,) in self._run(query, (from_s, to_s)))

    def newest_receipts(self, from_s: float = -math.inf, to_s: float = math.inf) -> Iterator[Receipt]:
        query = "SELECT receipt FROM ledger WHERE closed_s >= ? AND closed_s < ? ORDER BY closed_s DESC"
        return (read_receipt(text) for (text,) in self._run(query, (from_s, to_s)))

    def receipt(self, visit_id: str, arrived_at: datetime | None = None) -> Receipt | None:
        """The latest receipt with that id, or the one for the arrival at that time."""
        query = (
            "SELECT receipt FROM ledger WHERE json_valid(receipt) "
            "AND json_extract(receipt, '$.id') = json_extract(?, '$') ORDER BY seq DESC"
        )
        rows = self._run(query, (encode(visit_id).decode(),)).fetchall()
        found = (read_receipt(text) for (text,) in rows)
        return next((each for each in found if arrived_at in (None, each.arrived_at)), None)

    def adjustments(self, from_s: float = -math.inf, to_s: float = math.inf) -> Iterator[Adjustment]:
        if self._has_table("adjustments"):
            condition = "booked_s >= ? AND booked_s < ? ORDER BY booked_s, seq"
            yield from self._adjustments(condition, from_s, to_s)

    def adjustments_to(self, receipt: Receipt) -> list[Adjustment]:
        found = self._adjustments("id = ?", receipt.id)
        return [each for each in found if each.arrived_at == receipt.arrived_at]

    def _adjustments(self, condition: str, *values: object) -> Iterator[Adjustment]:
        rows = self._run(f"SELECT adjustment FROM adjustments WHERE {condition}", values)
        return (read_adjustment(text) for (text,) in rows)

    def presence(self) -> Presence | None:
        row = self._run("SELECT presence FROM host").fetchone()
        return unpack(row[0], Presence) if row else None

    def port_changes(self) -> Iterator[PortChange]:
        """All changes in order. One that is dated after a later change gets that change's date.

        Such a date can only come from a clock that ran ahead.
        """
        query = "SELECT min(at_s) OVER (ORDER BY seq DESC), port, state FROM port_states ORDER BY seq"
        if self._has_table("port_states"):
            yield from map(PortChange._make, self._run(query))

    def newest_actions(self, count: int) -> list[Action]:
        query = "SELECT at_s, who, action FROM actions ORDER BY seq DESC LIMIT ?"
        return [Action(*row) for row in self._run(query, (count,))] if self._has_table("actions") else []
