"""The part of the step from format 8 to format 9 that gives the learner one guard for the price.

Format 8 kept `rise`, `own_price` and the discounts of `trials` apart. All evidence about the drivers stays.
"""

import math
from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack
from stationd.storage.state_rows import joined_rows

Document = dict[str, Any]
_MISSHAPEN = (LookupError, TypeError, AttributeError, ArithmeticError, ValueError)
_DAY_S, _WEEK_S = 86_400, 604_800


def convert_learned(connection: Connection) -> None:
    try:
        if state := joined_rows(connection):
            data = _converted(state)
            connection.execute("DELETE FROM state")
            connection.execute("INSERT INTO state VALUES (1, ?)", (data,))
    except _MISSHAPEN as error:
        raise Unreadable(f"a record is not as format 8 had it ({error!r})") from None
    for (seq,) in connection.execute("SELECT seq FROM stretches").fetchall():
        (data,) = connection.execute("SELECT state FROM stretches WHERE seq = ?", (seq,)).fetchone()
        try:
            data = _converted(unpack(data, Document))
        except (Corrupt, Unreadable, *_MISSHAPEN):
            continue  # No start reads a stretch.
        connection.execute("UPDATE stretches SET state = ? WHERE seq = ?", (data, seq))


def _converted(state: Document) -> bytes:
    """A state that began in an earlier format may lack any part of what is learned."""
    learned = state.get("learned", {})
    if "traffic_answer" in learned:
        learned["traffic_response"] = learned.pop("traffic_answer")
    if buying := learned.get("buying"):
        buying["response"] = buying.pop("answer", None)
    guard = learned.pop("trials", {})  # The counters of the discount keep their names.
    learned["trial"], learned["guard"] = guard.pop("side", 0.0), guard
    guard["stage"] = "discount" if guard.get("discounts") else "try"
    if rise := learned.pop("rise", None):
        _take_rise(guard, rise)
    if own_price := learned.pop("own_price", None):
        _take_own_price(guard, own_price)
    return pack(msgspec.json.encode(state))


def _take_rise(guard: Document, rise: Document) -> None:
    guard |= {key: rise[key] for key in ("today", "period", "low_periods")}
    guard |= {"allowed_rise": rise["allowed"], "wants_more": rise["is_wanted"]}
    guard |= {"level": rise["before"], "cars_returned": rise["came_back"]}
    if not rise["hold_periods"]:
        return
    guard |= {"stage": "hold", "periods_left": rise["hold_periods"], "level": rise["lately"], "discounts": 0}
    if rise["lost_level"] is not None:  # The cause of the loss was still being watched for.
        came, expected = rise["before"]
        guard |= {
            "stage": "back",
            "returned_level": math.sqrt(rise["lost_level"] * (came + 2) / (expected + 2)),
        }


def _take_own_price(guard: Document, own: Document) -> None:
    if not own["is_back"]:
        days = int(own["heard_s"] // _DAY_S)
        guard["far_price"] = {
            "today": own["today"],
            "lately": own["lately"],
            "days": days,
            "own_level": own["level"],
        }
        return
    guard["is_guess_replaced"] = True
    # Format 8 watched for 13 weeks whether the cars returned. A rise that is under way there goes on.
    weeks = int(own["heard_s"] // _WEEK_S)
    if weeks < 13 and guard["stage"] == "try" and not guard.get("wants_more"):
        guard |= {"stage": "own_price", "periods_left": max(5 - weeks, 1), "allowed_rise": 0.0}
        guard |= {"level": own["lately"], "returned_level": math.sqrt(own["level"] * own["far_level"])}
        guard["cars_returned"] = own["failures"] > 1
