"""The step that turns format 7 into format 8, in which a leg keeps its readings and its doubts."""

from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack
from stationd.storage.state_table import joined_rows

Document = dict[str, Any]
_MISSHAPEN = (LookupError, TypeError, AttributeError, ArithmeticError)


def to_format_8(connection: Connection) -> None:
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
    for convert in (_convert_meters,):
        convert(state)
    return pack(msgspec.json.encode(state))


def _convert_meters(state: Document) -> None:
    for visit in state["visits"].values():
        for leg in visit["legs"]:
            leg["doubts"] = ["The meter's readings or their times were in doubt."] * leg.pop("in_doubt")
