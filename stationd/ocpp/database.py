"""The bridge's state file. To change a table or a type in memory.py, add a step."""

import hashlib
import re
from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.ocpp.format_3 import to_format_4
from stationd.storage.files import StateFile, Unreadable, unpack

Document = dict[str, Any]


def _create(connection: Connection) -> None:
    connection.execute("CREATE TABLE connectors (name TEXT PRIMARY KEY, memory BLOB NOT NULL)")


def _to_format_2(connection: Connection) -> None:
    for table in ("chargers", "walk_ups"):
        connection.execute(f"CREATE TABLE {table} (name TEXT PRIMARY KEY, memory BLOB NOT NULL)")
    for name, data in connection.execute("SELECT name, memory FROM connectors").fetchall():
        memory = unpack(data, Document)
        try:
            walk_up = _walk_up_in(memory, name)
            for transaction in memory.get("transactions", []):
                _convert(transaction, unplugged=memory.get("unplugged", False))
        except (LookupError, TypeError, AttributeError) as error:
            raise Unreadable(f"a record is not as format 1 had it ({error!r})") from None
        if walk_up:
            connection.execute(
                "REPLACE INTO walk_ups VALUES (?, ?)", (walk_up["id"], msgspec.json.encode(walk_up))
            )
        connection.execute("REPLACE INTO connectors VALUES (?, ?)", (name, msgspec.json.encode(memory)))


def _walk_up_in(memory: Document, connector: str) -> Document | None:
    """Recovers a format 1 connector's walk-up. One that has started is recognised by its id or its card."""
    found = memory.pop("walk_up", None)
    for each in memory.get("transactions", [])[-1:]:
        if each["call"] and not (found or each["billed"] or memory["unplugged"]):
            visit_id = each["call"]["id"]
            is_card = each["tag"] != hashlib.sha256(visit_id.encode()).hexdigest()[:20].upper()
            if is_card or re.fullmatch(r"port\d+-[0-9a-f]{10}", visit_id):
                found = {"id": visit_id, "admitted": True}
    if not found:
        return None
    name = found["id"].rpartition("-")[0]
    card = None if re.fullmatch(r"port\d+", name) else name
    return {"id": found["id"], "connector": connector, "card": card, "admitted": found["admitted"]}


def _convert(transaction: Document, *, unplugged: bool) -> None:
    """Rewrites a format 1 transaction in place as format 2."""
    start_wh, energy_wh = transaction.pop("start_wh"), transaction.pop("energy_wh")
    transaction["verdict"] = "accepted" if transaction["call"] else "refused"
    transaction["seems_over"], transaction["start_digest"] = unplugged, transaction["id"]
    transaction["meter"] = {
        "start_wh": start_wh,
        "read_s": transaction["begun_s"],
        "energy_wh": energy_wh,
        "origins_wh": list(dict.fromkeys((start_wh, 0))),
        "has_sample": energy_wh > 0,
        "is_guess": not (transaction["running"] or transaction["metered"]),
    }


def _to_format_3(connection: Connection) -> None:
    """Format 3 only adds a field with a default, so no data changes."""


def _bookings(connection: Connection) -> set[object]:
    """Lists the stored starts and stops, which a charger does not repeat once it has had its answer."""
    found: set[object] = set()
    for name, data in connection.execute("SELECT name, memory FROM connectors"):
        for each in unpack(data, Document).get("transactions", []):
            has_stop = each.get("metered", False) or each.get("phase") in ("released", "stopped")
            found.add((name, each["id"], each["begun_s"], has_stop))
    if connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'chargers'").fetchone():
        for name, data in connection.execute("SELECT name, memory FROM chargers"):
            series = unpack(data, Document).get("series", {})
            found |= {(name, key) for key, each in series.items() if each.get("held")}
    return found


BRIDGE_DATABASE = StateFile(
    name="ocpp.sqlite3",
    command="`stationd ocpp`",
    lock_name="ocpp.lock",
    application_id=0,
    migrations=(_create, _to_format_2, _to_format_3, to_format_4),
    bookings=_bookings,
)
