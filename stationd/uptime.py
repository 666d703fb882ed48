"""Each port's time in each state over a span, from the changes that the daemon has recorded."""

from collections import defaultdict
from collections.abc import Iterable
from typing import get_args

from stationd.messages import PublicState
from stationd.storage.ledger import DAEMON_DOWN, PortChange

NO_RECORD = "no_record"
WORKING = ("available", "reserved", "charging", "occupied")
STATES = (*get_args(PublicState), DAEMON_DOWN, NO_RECORD)
_NOT_COUNTED = ("removed", NO_RECORD)


def seconds_by_state(
    changes: Iterable[PortChange], from_s: float, to_s: float
) -> dict[int, dict[str, float]]:
    """Returns each port's seconds in each state, which add up to the span.

    A change that names no port, such as the daemon going down, applies to every port that has not been
    removed.
    """
    spent_s = defaultdict[int, dict[str, float]](lambda: dict.fromkeys(STATES, 0.0))
    latest: dict[int, tuple[str, float]] = {}  # This holds each port's state, and when that state began.

    def enter(port: int, state: str, at_s: float) -> None:
        before, since_s = latest.get(port, (NO_RECORD, from_s))
        spent_s[port][before] += at_s - since_s
        latest[port] = state, at_s

    for change in changes:
        at_s = min(max(change.at_s, from_s), to_s)
        for port in (
            [change.port] if change.port else [each for each in latest if latest[each][0] != "removed"]
        ):
            enter(port, change.state, at_s)
    for port in latest:
        enter(port, NO_RECORD, to_s)
    return dict(sorted(spent_s.items()))


def working_share(spent_s: dict[str, float]) -> float | None:
    """Returns the share of the recorded time in which a port worked, or None if none was recorded.

    Time with the daemon down counts against the port, since nobody could start a charge.
    """
    counted_s = sum(each for state, each in spent_s.items() if state not in _NOT_COUNTED)
    return sum(spent_s[state] for state in WORKING) / counted_s if counted_s else None
