"""Checks that replaying a journal gives the decisions and bills that were stored.

A stretch is a part of the journal that one release wrote. Only this release's stretches can be checked, since
another controller may rightly decide otherwise. The rest are taken as recorded.
"""

from collections import Counter
from collections.abc import Container
from datetime import UTC, datetime

from msgspec import Struct

from stationd.core.events import Event, Now
from stationd.core.state import State
from stationd.core.station import Station
from stationd.errors import StationError
from stationd.messages import Adjustment, Decision, Receipt
from stationd.storage import journal
from stationd.storage.files import Unreadable
from stationd.storage.store import Store

# A visit is known by its id and time of arrival, since an id may come again.
Admission = tuple[str, datetime]
Booking = Receipt | Adjustment


def admission(visit_id: str, wall_s: float) -> Admission:
    return visit_id, datetime.fromtimestamp(wall_s, UTC)


class Replayed(Struct, array_like=True):
    """An entry of the journal, in the controller's own types."""

    now: Now
    event: Event
    decision: Decision | None = None


class Verifier:
    """Replays stretches in order, and ticks off each stored booking that a replay reproduces."""

    def __init__(self, store: Store, bookings: list[Booking], admissions: Container[Admission]) -> None:
        self._store, self._unexplained, self._admissions = store, Counter(bookings), admissions
        self._latest: dict[str, Decision] = {}  # This has each id's latest verified decision.
        self._wrong: list[str] = []
        self._decisions = self._receipts = self._events_as_recorded = 0

    def check(self, stretch: journal.Stretch) -> list[Decision]:
        """Verifies a stretch if this controller wrote it, and keeps any differences for `conclude`.

        The result is empty except for format 1, which stored no decisions: there it is those that a replay
        finds.
        """
        is_own = stretch.controller == journal.this_controller()
        try:
            decisions, bookings = self._replay(stretch) if is_own else ([], [])
        except Unreadable:  # The stretch's settings no longer work, as when their time zone has gone.
            is_own = False
        if not is_own:
            self._events_as_recorded += stretch.last_seq - stretch.after_seq
            self._latest.clear()
            return self._decided_again(stretch) if stretch.controller == "format 1" else []
        self._wrong += [
            f"the decision for {ours.id!r}" for ours, entry in decisions if ours != entry.decision
        ]
        self._wrong += [
            f"the {type(each).__name__.lower()} for {each.id!r}"
            for each in Counter(bookings) - self._unexplained
        ]
        self._unexplained.subtract(bookings)
        self._latest |= {ours.id: ours for ours, _ in decisions}
        self._decisions += len(decisions)
        self._receipts += sum(isinstance(each, Receipt) for each in bookings)
        return []

    def _replay(self, stretch: journal.Stretch) -> tuple[list[tuple[Decision, Replayed]], list[Booking]]:
        """Runs a stretch through the controller. Returns each decision with its entry, and the bookings."""
        station, decisions, bookings = Station(self._store.journal.opening_state(stretch, State)), [], []
        for entry in self._store.journal.entries(stretch, Replayed):
            for effect in station.handle(entry.event, entry.now):
                if isinstance(effect, Decision):
                    decisions.append((effect, entry))
                elif isinstance(effect, Booking):
                    bookings.append(effect)
        return decisions, bookings

    def _decided_again(self, stretch: journal.Stretch) -> list[Decision]:
        """Finds format 1's decisions by a replay, which is believed only if it matches the stored books."""
        try:
            decisions, bookings = self._replay(stretch)
        except Exception:  # This controller may fail on another release's events, and that is no fault.
            return []
        agrees = not Counter(bookings) - self._unexplained and all(
            ours.admitted == (admission(ours.id, entry.now.wall_s) in self._admissions)
            for ours, entry in decisions
        )
        return [ours for ours, _ in decisions] if agrees else []

    def conclude(self) -> list[str]:
        """Returns notes for the user. Raises if this controller does not reproduce what it stored."""
        for visit_id, decision in self._latest.items():
            if (remembered := self._store.recall(visit_id)) and remembered.decision != decision:
                self._wrong.append(f"the decision for {visit_id!r}")
        if self._unexplained.total() > 0 and not self._events_as_recorded:
            self._wrong.append("the number of receipts or adjustments")
        if self._wrong:
            raise StationError(
                f"the journal does not reproduce the stored books: differences {len(self._wrong):,}, "
                f"first {self._wrong[0]}. This release wrote that part, so the file was edited or is damaged"
            )
        counts = f"{self._receipts:,} receipts in the ledger, and {self._decisions:,} decisions"
        if not self._events_as_recorded:
            return [f"The journal reproduces the stored books exactly: {counts}."]
        return [
            f"Taken as recorded, since another release or system wrote them: {self._events_as_recorded:,} "
            f"inputs. The rest reproduces the stored books exactly: {counts}."
        ]
