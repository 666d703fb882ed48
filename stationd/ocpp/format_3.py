"""The step that turns the bridge's format 3 into format 4, in which a meter keeps its doubts."""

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
            for convert in (_convert_meters,):
                convert(memory)
        except (LookupError, TypeError, AttributeError) as error:
            raise Unreadable(f"a record is not as format 3 had it ({error!r})") from None
        connection.execute("REPLACE INTO connectors VALUES (?, ?)", (name, msgspec.json.encode(memory)))


def _convert_meters(memory: Document) -> None:
    for transaction in memory.get("transactions", []):
        transaction["meter"]["doubts"] = []
