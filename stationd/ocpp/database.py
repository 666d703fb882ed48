"""The bridge's state file. To change its table or a type in memory.py, add a step."""

from sqlite3 import Connection

from stationd.storage.files import StateFile


def _create(connection: Connection) -> None:
    connection.execute("CREATE TABLE connectors (name TEXT PRIMARY KEY, memory BLOB NOT NULL)")


BRIDGE_DATABASE = StateFile(
    name="ocpp.sqlite3",
    command="`stationd ocpp`",
    lock_name="ocpp.lock",
    application_id=0,
    migrations=(_create,),
    bookings=lambda connection: set(connection.execute("SELECT memory FROM connectors")),
)
