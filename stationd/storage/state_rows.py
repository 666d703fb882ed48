"""Reads the table `state` as formats 2 to 9 lay it out: a row with the whole state, then one for each change.

Released migrations use this, so it never changes. A format with another layout gets a reader of its own.
"""

from sqlite3 import Connection
from typing import Any

from stationd.storage.files import unpack

# A change names the keys of these parts that differ, with null for a port or a visit that has gone.
BY_KEY = ("ports", "visits", "tariff", "learned")
ADMITTED = "admitted_s"  # A change lists under this key the times to add to the gate's.


def joined_rows(connection: Connection) -> dict[str, Any] | None:
    """Applies each change to the first row, and gives the state as plain data, or None if there is none."""
    rows = [
        unpack(data, dict[str, Any]) for (data,) in connection.execute("SELECT value FROM state ORDER BY seq")
    ]
    if not rows:
        return None
    state = rows[0]
    for change in rows[1:]:
        state["gate"][ADMITTED] += change.pop(ADMITTED, [])
        state |= {part: state[part] | value if part in BY_KEY else value for part, value in change.items()}
        for part in {"ports", "visits"} & change.keys():
            state[part] = {key: item for key, item in state[part].items() if item is not None}
    return state
