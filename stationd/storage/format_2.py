"""The step that turns format 2 into format 3, in which the learner knows of drivers who stay away."""

from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack


def to_format_3(connection: Connection) -> None:
    for table, column in (("state", "value"), ("stretches", "state")):
        for (seq,) in connection.execute(f"SELECT seq FROM {table}").fetchall():
            (data,) = connection.execute(f"SELECT {column} FROM {table} WHERE seq = ?", (seq,)).fetchone()
            try:
                data = pack(msgspec.json.encode(_converted(unpack(data, dict[str, Any]))))
            except (Corrupt, Unreadable):
                if table == "state":
                    raise
                continue  # no start reads a stretch
            connection.execute(f"UPDATE {table} SET {column} = ? WHERE seq = ?", (data, seq))


def _converted(state: dict[str, Any]) -> dict[str, Any]:
    """A whole state, or one commit's changes. All evidence stays; what goes was worked out from it."""
    learned = state.get("learned", {})
    try:
        if trials := learned.get("trials"):
            kept = {key: trials[key] for key in ("discounts", "cars", "silent_s", "missed_cars")}
            learned["trials"] = kept | {"side": 0.0}
        if buying := learned.get("buying"):
            for key in ("slope_error", "guess_looks_wrong", "slope_looks_wrong"):
                del buying[key]
            buying |= {"answer": None, "unbent_kwh": 0.0}
            buying["this_week"] += [[0.0] * 6] * 8  # the weekend's parts
    except (LookupError, TypeError, AttributeError) as error:
        raise Unreadable(f"a record is not as format 2 had it ({error!r})") from None
    return state
