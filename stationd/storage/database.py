"""The daemon's state file, and the steps that lead to its present format.

A released step is never changed, and imports nothing that a later release may change. To change a table or
a stored type (the state, an event, or a published answer), add a step.
"""

from sqlite3 import Connection
from typing import Any

from stationd.storage.files import StateFile, unpack
from stationd.storage.format_1 import migrations
from stationd.storage.format_2 import to_format_3
from stationd.storage.format_3 import to_format_4
from stationd.storage.format_7 import to_format_8
from stationd.storage.format_8 import convert_learned


def _new_fields(_: Connection) -> None:
    """Formats 5 to 7: all have defaults. The number keeps out an earlier release, which cannot read them."""


def _to_format_9(connection: Connection) -> None:
    """Its records also have new fields with defaults."""
    connection.execute(
        "CREATE TABLE actions (seq INTEGER PRIMARY KEY, at_s REAL NOT NULL, who TEXT, action TEXT NOT NULL)"
    )
    connection.execute(
        "CREATE TABLE port_states (seq INTEGER PRIMARY KEY, at_s REAL NOT "
        "NULL, port INTEGER, state TEXT NOT NULL)"
    )
    convert_learned(connection)


def _bookings(connection: Connection) -> set[object]:
    """The count of receipts, and the latest messages that neither a sender nor the broker would repeat."""
    found: set[object] = set(connection.execute("SELECT count(*) FROM ledger"))
    for seq, data in connection.execute("SELECT seq, entries FROM journal ORDER BY seq DESC LIMIT 10000"):
        for _, event, *_ in unpack(data, list[list[Any]]):
            match event:
                case [
                    "arrived"
                    | "departed"
                    | "confirmed"
                    | "deferred"
                    | "priced"
                    | "limited"
                    | "commanded"
                    | "paid"
                    | "waived",
                    *_,
                ]:
                    found.add(seq)
                case ["reported", _, {"id": _, "state": state}, False, *_] if state != "charging":
                    found.add(seq)  # the end of a leg, and not as a retained copy
    return found


DATABASE = StateFile(
    name="stationd.db",
    command="stationd",
    lock_name="lock",
    application_id=int.from_bytes(b"stnd"),
    migrations=(
        migrations.create,
        migrations.to_format_2,
        to_format_3,
        to_format_4,
        _new_fields,
        _new_fields,
        _new_fields,
        to_format_8,
        _to_format_9,
    ),
    bookings=_bookings,
)
