"""The step that turns format 3 into format 4, with cars' phases and places, and the operator's commands."""

from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack
from stationd.storage.state_rows import joined_rows

Document = dict[str, Any]

_NEW_IN_FORMAT_4 = """
CREATE TABLE adjustments (
    seq INTEGER PRIMARY KEY, booked_s REAL NOT NULL, id TEXT NOT NULL, adjustment TEXT NOT NULL
);
CREATE INDEX adjustments_by_time ON adjustments (booked_s);
CREATE INDEX adjustments_by_id ON adjustments (id);
CREATE INDEX ledger_by_id ON ledger (json_extract(receipt, '$.id')) WHERE json_valid(receipt);
CREATE TABLE commands (id TEXT PRIMARY KEY, result TEXT NOT NULL, forget_s REAL NOT NULL) WITHOUT ROWID;
DROP TABLE tariffs;
CREATE TABLE tariffs (
    seq INTEGER PRIMARY KEY, digest BLOB NOT NULL, is_followed INTEGER NOT NULL, unit TEXT,
    timezone TEXT NOT NULL, UNIQUE (digest, is_followed)
)
"""
_MONEY = ("energy_kwh", "revenue", "vat", "energy_cost", "energy_credit", "wait_penalty")


def to_format_4(connection: Connection) -> None:
    digests = connection.execute("SELECT digest FROM tariffs ORDER BY seq").fetchall()
    for statement in _NEW_IN_FORMAT_4.split(";"):  # `executescript` would commit
        connection.execute(statement)
    try:
        if state := joined_rows(connection):
            connection.execute("DELETE FROM state")
            connection.execute("INSERT INTO state VALUES (1, ?)", (_converted(state, connection),))
            # Format 3 did not keep which topic a digest was from.
            read_with = state["rules"]["tariff"]["unit"], state["rules"]["station"]["timezone"]
            rows = [(digest, is_followed, *read_with) for (digest,) in digests for is_followed in (0, 1)]
            connection.executemany("INSERT INTO tariffs VALUES (NULL, ?, ?, ?, ?)", rows)
    except (LookupError, TypeError, AttributeError) as error:
        raise Unreadable(f"a record is not as format 3 had it ({error!r})") from None
    for (seq,) in connection.execute("SELECT seq FROM stretches").fetchall():
        (data,) = connection.execute("SELECT state FROM stretches WHERE seq = ?", (seq,)).fetchone()
        try:
            data = _converted(unpack(data, Document), connection)
        except (Corrupt, Unreadable, LookupError, TypeError, AttributeError):
            continue  # no start reads a stretch
        connection.execute("UPDATE stretches SET state = ? WHERE seq = ?", (data, seq))


def _converted(state: Document, connection: Connection) -> bytes:
    ports, vat_percent = state["ports"], repr(state["rules"]["pricing"]["vat_percent"])
    for port in ports.values():
        is_silent = (
            port["state"] == "offline" and bool(port["status"]) and port["status"]["state"] != "offline"
        )
        port |= {
            "plugged_id": None,
            "in_service": True,
            "is_silent": is_silent,
            "no_shows": 0,
            "unsettled": None,
        }
    for visit in state["visits"].values():
        query = "SELECT json_extract(decision, '$.wait_s') FROM ids WHERE id = ? AND json_valid(decision)"
        (promised_s,) = connection.execute(query, (visit["id"],)).fetchone() or (0,)
        visit |= {"vat_percent": vat_percent, "promised_wait_s": promised_s or 0, "claimed_s": 0}
        _set_phase(visit)
        _set_place(visit, ports)
    works = any(port["state"] not in (None, "faulted", "offline") for port in ports.values())
    state |= {"link_since_s": state["now"][0], "without_ports_since_s": None if works else state["now"][0]}
    state["past_vat"], state["tariff"]["changes"] = [], [state["tariff"]["span"]]
    state["totals"] |= {"adjustments": 0, "refunds": {"visits": 0} | dict.fromkeys(_MONEY, "0")}
    return pack(msgspec.json.encode(state))


def _set_phase(visit: Document) -> None:
    queued_s, departed, legs = visit.pop("queued_s"), visit.pop("departed"), visit["legs"]
    for number, leg in enumerate(legs, 1):
        leg |= {"number": number, "before": None, "lower_kwh": None, "offset_kwh": "0"}
        leg |= {"has_reading": leg["started_s"] is not None, "needs_times": False, "in_doubt": False}
    if queued_s is not None:
        visit |= {"phase": "waiting", "since_s": queued_s}
    else:
        phase = "called" if legs[-1]["started_s"] is None else "stopping" if departed else "charging"
        visit |= {"phase": phase, "since_s": legs[-1]["mark"][0]}


def _set_place(visit: Document, ports: Document) -> None:
    """Format 3 never forgot where a car had stood, so a place is kept only if its port is as it was then."""
    started = [leg for leg in visit["legs"] if leg["started_s"] is not None]
    port = ports.get(str(started[-1]["port"] if started else visit["stands_at"]))
    visit |= {"stands_at": None, "is_place_guessed": False}
    if not port or port["plugged_id"]:
        return
    is_held = port["visit_id"] == visit["id"] and port["state"] != "available"
    is_idle = port["visit_id"] is None and port["state"] in ("occupied", "faulted", "offline")
    if is_held or is_idle:
        visit["stands_at"], port["plugged_id"] = port["number"], visit["id"]
