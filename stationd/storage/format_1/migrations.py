"""The step that makes format 1, and the one that turns it into format 2."""

from sqlite3 import Connection

import msgspec

from stationd.storage.files import Corrupt, Unreadable, pack, unpack
from stationd.storage.format_1.costs import Document
from stationd.storage.format_1.recovery import last_state

_FORMAT_1 = """
CREATE TABLE host (only INTEGER PRIMARY KEY CHECK (only = 1), presence TEXT NOT NULL);
CREATE TABLE journal (seq INTEGER PRIMARY KEY, entries BLOB NOT NULL);
CREATE TABLE snapshots (seq INTEGER PRIMARY KEY, steady_s REAL NOT NULL, state BLOB NOT NULL);
CREATE TABLE ledger (seq INTEGER PRIMARY KEY, closed_s REAL NOT NULL, receipt TEXT NOT NULL);
CREATE INDEX ledger_by_time ON ledger (closed_s);
CREATE TABLE ids (id TEXT PRIMARY KEY, decision TEXT NOT NULL, billed_kwh REAL, forget_s REAL) WITHOUT ROWID;
CREATE INDEX ids_by_age ON ids (forget_s) WHERE forget_s IS NOT NULL;
CREATE TABLE outbox (seq INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL);
CREATE TABLE tariffs (seq INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE)
"""
_NEW_IN_FORMAT_2 = """
CREATE TABLE state (seq INTEGER PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE stretches (
    seq INTEGER PRIMARY KEY, steady_s REAL NOT NULL, controller TEXT NOT NULL, bytes INTEGER NOT NULL,
    state BLOB NOT NULL
);
CREATE TABLE set_aside (
    seq INTEGER PRIMARY KEY, steady_s REAL NOT NULL, at TEXT NOT NULL, topic TEXT NOT NULL,
    error TEXT NOT NULL, payload BLOB NOT NULL
)
"""


def _run(connection: Connection, script: str) -> None:
    for statement in script.split(";"):  # `executescript` would commit
        connection.execute(statement)


def create(connection: Connection) -> None:
    _run(connection, _FORMAT_1)


def to_format_2(connection: Connection) -> None:
    try:
        state = last_state(connection)
        _run(connection, _NEW_IN_FORMAT_2)
        if state:
            data = pack(msgspec.json.encode(_renamed(_without_closed_plans(state))))
            connection.execute("INSERT INTO state VALUES (1, ?)", (data,))
        _forbid_second_receipts(connection)
        _make_stretches(connection)
        for (text,) in connection.execute("SELECT presence FROM host").fetchall():
            presence = _rename(unpack(text, Document), deaf_since_s="outage_since_s")
            connection.execute("UPDATE host SET presence = ?", (msgspec.json.encode(presence).decode(),))
    except (LookupError, TypeError, AttributeError) as error:
        raise Unreadable(f"a record is not as format 1 had it ({error!r})") from None


def _rename(document: Document, **names: str) -> Document:
    for old in names.keys() & document.keys():
        document[names[old]] = document.pop(old)
    return document


def _renamed(state: Document) -> Document:
    learned = _rename(state["learned"], traffic="arrival_rate", pace="service_time")
    _rename(learned.get("buying", {}), doubted="guess_looks_wrong", slope_doubted="slope_looks_wrong")
    for port in state["ports"].values():
        _rename(port["timers"], doubt="confirm")
    return state


def _without_closed_plans(state: Document) -> Document:
    """Format 1 stored a failed solve as a closed plan, which was never solved again."""
    for holder, key in ((state, "plan"), (state["learned"].get("trials", {}), "best")):
        if holder.get(key) and not holder[key][2]["open"]:
            holder[key] = None
    return state


def _forbid_second_receipts(connection: Connection) -> None:
    """An id may come again, so an admission is an id and a time. Rows that are doubled already stay."""
    admission, readable = "json_extract(receipt, '$.arrived_at', '$.id')", "json_valid(receipt)"
    firsts = f"SELECT min(seq) FROM ledger WHERE {readable} GROUP BY {admission}"
    doubled = connection.execute(f"SELECT seq FROM ledger WHERE {readable} AND seq NOT IN ({firsts})")
    others = ", ".join(str(seq) for (seq,) in doubled)
    rows = f"{readable} AND seq NOT IN ({others})" if others else readable
    connection.execute(f"CREATE UNIQUE INDEX ledger_by_admission ON ledger ({admission}) WHERE {rows}")


def _make_stretches(connection: Connection) -> None:
    end_seq = 1 << 62
    for seq, steady_s, data in connection.execute("SELECT * FROM snapshots ORDER BY seq DESC"):
        try:
            state = pack(msgspec.json.encode(_renamed(unpack(data, Document))))
        except (Corrupt, Unreadable, LookupError):
            continue  # no start ever read it: the stretch before takes in its events
        connection.execute(
            "INSERT INTO stretches SELECT ?, ?, 'format 1', ? + total(length(entries)), ? "
            "FROM journal WHERE seq > ? AND seq <= ?",
            (seq, steady_s, len(state), state, seq, end_seq),
        )
        end_seq = seq
    connection.execute("DROP TABLE snapshots")
