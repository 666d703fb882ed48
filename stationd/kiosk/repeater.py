"""Works out what the kiosk must tell the daemon. It does no network I/O; broker.py sends the messages.

Nothing depends on one message getting through. What a driver has asked for is stored with the visit. At each
round, `due` compares those wishes with the daemon's state as the follower has heard it, and gives a message
for each difference. So a message is repeated until its effect shows, also after a restart of either process.
A receipt that is missing is asked for in the same way.
"""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

from msgspec import Struct

from stationd import messages
from stationd.kiosk.follower import Follower
from stationd.kiosk.payments.dues import awaits_waiver
from stationd.kiosk.visits import Visit
from stationd.messages import START_LAPSES_S, Arrival, Defer, Departure, Hurry, Resend, Start

REPEAT_S, REPEAT_UNSETTLED_S = 2, 60
KEEP_START_S = 600
FETCH_TOKEN_WITHIN_S = 60  # A phone that missed the answer to its join has this long to ask again.

Outgoing = tuple[str, Struct]  # These are a topic, without the station's root, and its payload.


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat()


class Repeater:
    def __init__(self, follower: Follower) -> None:
        self._follower, self._store, self._wall_s = follower, follower.store, follower.wall_s
        self._once: list[Outgoing] = []
        self._asked_about: set[str] = set()
        self._sent_s: dict[Outgoing, float] = {}
        self._unsettled_asked_s = -math.inf
        follower.on_availability = self._forget_sent

    def _forget_sent(self) -> None:
        """A daemon that has been away may have missed anything, so nothing counts as sent any more."""
        self._asked_about, self._sent_s, self._unsettled_asked_s = set(), {}, -math.inf

    def ask_about(self, visit: Visit) -> None:
        """Asks for a closed visit's bill once, since it may have been adjusted while we could not hear."""
        if visit.receipt and visit.id not in self._asked_about:
            self._asked_about.add(visit.id)
            self._once.append(("resend", Resend(visit.id)))

    def start(self, visit: Visit) -> None:
        """Stores a driver's Start. It is passed on only until another car could be at the port."""
        status = self._follower.statuses.get(visit.port or 0)
        has_car = status is not None and status.state in ("occupied", "finished")
        visit.starts_leg = visit.leg
        visit.start_lapses_s = self._wall_s() + (KEEP_START_S if has_car else START_LAPSES_S)
        self._follower.save(visit)

    def defer(self, visit: Visit) -> None:
        """Lets the next car go first. This is sent only once, since later the next car may be another."""
        self._once.append(("defer", Defer(visit.id, visit.defers + 1)))

    def due(self, steady_s: float) -> list[Outgoing]:
        """Gives the messages to send now, and counts them as sent. Starts that have lapsed are dropped."""
        due, self._once = self._once, []
        for visit in list(self._store.open.values()):
            if visit.starts_leg and not 0 <= visit.start_lapses_s - self._wall_s() <= KEEP_START_S:
                self._follower.forget_start(visit)
        if not self._follower.is_online:
            return []
        wanted = [each for visit in list(self._store.open.values()) for each in self._wanted(visit)]
        wanted += self._wanted_for_payments()
        due += self._missed_bills(steady_s)
        # At each move, a visit is briefly in neither the queue nor an assignment. So a `resend` waits for one
        # period, while all other messages go at once.
        self._sent_s = {
            each: self._sent_s.get(each, steady_s if each[0] == "resend" else -REPEAT_S) for each in wanted
        }
        again = [each for each, sent_s in self._sent_s.items() if steady_s >= sent_s + REPEAT_S]
        self._sent_s |= dict.fromkeys(again, steady_s)
        return due + again

    def _wanted_for_payments(self) -> Iterator[Outgoing]:
        """Tells the daemon of holds that were placed, and of bills that are too small to charge."""
        for visit in self._store.paying.values():
            assignment = self._follower.assignment(visit)
            if visit.payment and awaits_waiver(visit, visit.payment):
                yield "payment", messages.Payment(visit.id, "waived", float(visit.payment.too_small))
                yield "resend", Resend(visit.id)
            elif assignment and assignment.unpaid and not (visit.is_unpaid or visit.is_ending):
                yield "payment", messages.Payment(visit.id, "held")

    def _missed_bills(self, steady_s: float) -> Iterator[Outgoing]:
        """Asks for the bills in a gap of the numbers, and for final amounts that have not been heard."""
        if self._follower.takes_payment and (resend := self._follower.series.take_due_request(steady_s)):
            yield "resend", resend
        if steady_s >= self._unsettled_asked_s + REPEAT_UNSETTLED_S:
            self._unsettled_asked_s = steady_s
            for visit in self._store.paying.values():
                if visit.receipt and visit.settled is None and visit.id not in self._follower.idle_fees:
                    yield "resend", Resend(visit.id)

    def _wanted(self, visit: Visit) -> Iterator[Outgoing]:
        """Gives the messages that would bring the daemon into line with what this driver has asked for."""
        ask, assignment = visit.ask, self._follower.assignment(visit)
        if visit.state == "asked":
            yield "arrival", Arrival(
                visit.id,
                ask.energy_kwh,
                ask.port,
                _iso(visit.asked_s),
                fill=ask.energy_kwh is None,
                max_price_per_kwh=ask.max_price_per_kwh,
                confirm=True,
                account=visit.account,
                plug=visit.plug,
                ready_by=None if visit.ready_s is None else _iso(visit.ready_s),
                max_amount=float(visit.payment.hold) if visit.payment else None,
                unpaid=visit.payment is not None,
            )  # fmt: skip
        elif not (assignment or visit.id in self._follower.queue):
            yield "resend", Resend(visit.id)
        elif visit.leaves or (not visit.is_told and self._wall_s() > visit.asked_s + FETCH_TOKEN_WITHIN_S):
            yield "departure", Departure(visit.id)
        elif assignment and assignment.hold and visit.starts_leg == assignment.leg and not assignment.unpaid:
            yield "start", Start(visit.id, visit.port)
        if visit.hurries and (car := self._follower.schedule.get(visit.id)) and not car.hurried:
            yield "hurry", Hurry(visit.id)
