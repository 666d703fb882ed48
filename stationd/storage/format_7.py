"""The step that turns format 7 into format 8, in which meters, places and Starts each have one record.

Its receipts and adjustments are numbered.
"""

from decimal import Decimal
from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack
from stationd.storage.state_rows import joined_rows

Document = dict[str, Any]
_MISSHAPEN = (LookupError, TypeError, AttributeError, ArithmeticError)


def to_format_8(connection: Connection) -> None:
    for table, column in (("ledger", "receipt"), ("adjustments", "adjustment")):
        number = f"json_extract({column}, '$.number')"
        connection.execute(f"CREATE INDEX {table}_by_number ON {table} ({number}) WHERE json_valid({column})")
    try:
        if state := joined_rows(connection):
            data = _converted(state)
            connection.execute("DELETE FROM state")
            connection.execute("INSERT INTO state VALUES (1, ?)", (data,))
    except _MISSHAPEN as error:
        raise Unreadable(f"a record is not as format 7 had it ({error!r})") from None
    for (seq,) in connection.execute("SELECT seq FROM stretches").fetchall():
        (data,) = connection.execute("SELECT state FROM stretches WHERE seq = ?", (seq,)).fetchone()
        try:
            data = _converted(unpack(data, Document))
        except (Corrupt, Unreadable, *_MISSHAPEN):
            continue  # no start reads a stretch
        connection.execute("UPDATE stretches SET state = ? WHERE seq = ?", (data, seq))


def _converted(state: Document) -> bytes:
    """Each conversion is given a whole state, and changes it in place."""
    for convert in (_convert_meters, _convert_places):
        convert(state)
    return pack(msgspec.json.encode(state))


def _convert_meters(state: Document) -> None:
    for visit in state["visits"].values():
        for leg in visit["legs"]:
            leg["doubts"] = ["The meter's readings or their times were in doubt."] * leg.pop("in_doubt")
            leg["meter"], leg["is_refused"] = _meter(leg), False


def _meter(leg: Document) -> Document | None:
    """The last reading stays open to judgement, since format 7 counted a spike until the next one."""
    zero_kwh, is_closed = Decimal(leg.pop("offset_kwh")), leg.pop("final")
    del leg["lower_kwh"]
    if not (leg.pop("has_reading") or is_closed or Decimal(leg["energy_kwh"])):
        return None
    started_s = leg["called_s"] if leg.get("flows_from_s") is None else leg["flows_from_s"]

    def count(energy_kwh: str, at_s: float, is_closing: bool) -> list[Any]:
        reading = [float(zero_kwh + Decimal(energy_kwh)), at_s, started_s, is_closing, False]
        return [started_s, 0, [[float(zero_kwh), 1]], reading, float(energy_kwh), [], True, False]

    latest, before = count(leg["energy_kwh"], leg["mark"][0], is_closed), leg["before"]
    return {
        "settled": count(before[0], before[3][0], False) if before else latest,
        "readings": [latest[3]] if before else [],
        "count": latest,
        "highest_kwh": float(leg["energy_kwh"]),
        "is_closed": is_closed,
        "may_be_spike": False,
        "has_restarted": False,
        "figures_kwh": [],
    }


def _convert_places(state: Document) -> None:
    state["places"] = {}
    for port in state["ports"].values():
        del port["plugged_id"]
    for visit in state["visits"].values():
        stands_at, is_guess = visit.pop("stands_at"), visit.pop("is_place_guessed")
        if stands_at:
            state["places"][str(stands_at)] = {"visit_id": visit["id"], "is_guess": is_guess}
        permit = {"port": visit.pop("confirmed_at", None), "seen_s": state["now"][0]}
        if visit.pop("must_confirm", False):
            visit["permit"] = permit | {"car_may_differ": False, "lapsed_at": []}
            port = state["ports"].get(str(permit["port"]))
            if port and port["state"] == "available" and visit["phase"] == "called":
                port["timers"]["start"] = permit["seen_s"] + 28
