"""The step that turns the bridge's format 3 into format 4, which gives transactions phases and new meters."""

from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Unreadable, unpack

Document = dict[str, Any]


def to_format_4(connection: Connection) -> None:
    """Each conversion is given the whole memory of a connector, and changes it in place."""
    for name, data in connection.execute("SELECT name, memory FROM connectors").fetchall():
        memory = unpack(data, Document)
        try:
            for convert in (_convert_meters, _convert_phases):
                convert(memory)
        except (LookupError, TypeError, AttributeError) as error:
            raise Unreadable(f"a record is not as format 3 had it ({error!r})") from None
        connection.execute("REPLACE INTO connectors VALUES (?, ?)", (name, msgspec.json.encode(memory)))


def _convert_meters(memory: Document) -> None:
    for transaction in memory.get("transactions", []):
        old = transaction["meter"]
        is_named = transaction.pop("samples_name_it", False)
        transaction["samples"] = "named" if is_named else "unnamed" if old.get("has_sample") else "none"
        transaction["own_doubts"] = ["The charger gave two opening readings."] * old.get(
            "has_two_starts", False
        )
        transaction["meter"] = _meter(old, is_closed=transaction.get("metered", False))


def _meter(old: Document, *, is_closed: bool) -> Document:
    start_wh, energy_wh, read_s = old["start_wh"], old.get("energy_wh", 0), old["read_s"]
    scales = [[each / 1000, 1] for each in old.get("origins_wh", [])]
    shown_kwh = (old["origins_wh"][0] + energy_wh) / 1000 if scales else 0
    if old.get("is_mislabelled"):
        scales, shown_kwh = [[scales[0][0], 1000], *scales], shown_kwh * 1000
    doubts = ["The meter's readings were in doubt."] * old.get("is_guess", False)
    # Format 3 did not keep when the energy began to flow, so the time rules out no reading.
    last, opening_kwh = [shown_kwh, read_s, read_s, is_closed, False], start_wh and start_wh / 1000
    count = [0, opening_kwh, scales, last, energy_wh / 1000, doubts, True, old.get("may_have_reset", False)]
    figures_kwh = [each / 1000 for each in old.get("seen_wh", [])]
    return {
        "settled": count,
        "readings": [],
        "count": count,
        "is_closed": is_closed,
        "figures_kwh": figures_kwh,
    }


def _convert_phases(memory: Document) -> None:
    for each in memory.get("transactions", []):
        flags = ("metered", "seems_over", "is_halted", "was_unplugged", "owes_alert", "billed", "announced")
        was = {flag for flag in flags if each.pop(flag, False)}
        if each.pop("running", True):
            each["phase"] = (
                "seems_over" if "seems_over" in was else "halted" if "is_halted" in was else "running"
            )
        else:
            each["phase"] = (
                "given_up" if "metered" not in was else "released" if "is_halted" in was else "stopped"
            )
        billings = {"owes_alert": "unpaid", "billed": "settled", "announced": "announced"}
        each["billing"] = next((billing for flag, billing in billings.items() if flag in was), "new")
        each["is_unplugged"] = "was_unplugged" in was
