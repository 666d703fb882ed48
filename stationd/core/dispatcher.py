"""Moves visits between the queue and the ports, first come, first served, and closes them.

transitions.py says which move follows from what.
"""

import math
from bisect import insort
from collections.abc import Callable
from datetime import UTC, datetime

from msgspec.structs import replace

from stationd.core.adjustments import Adjustments
from stationd.core.billing import count, make_receipt
from stationd.core.calendar import Calendar
from stationd.core.events import Alert, Assigned, Effect, Trouble
from stationd.core.forecasts import Forecasts
from stationd.core.idle_fees import IdleFees
from stationd.core.learning.learner import Learner
from stationd.core.legs import Leg
from stationd.core.permits import Permits
from stationd.core.places import Places
from stationd.core.ports import Port, Ports
from stationd.core.power.peak_meter import PeakMeter
from stationd.core.power.share import Share
from stationd.core.readings import Readings, flows_from_s
from stationd.core.state import State
from stationd.core.tariff import Tariff
from stationd.core.visits import Visit
from stationd.messages import Assignment, Outcome, PortStatus, Unattended, Waiting

# A claim starts afresh after each outage, so a link that flaps would renew it for ever.
MOST_CLAIMS = 3


class Dispatcher:
    def __init__(
        self, state: State, tariff: Tariff, calendar: Calendar, learner: Learner, effects: list[Effect]
    ) -> None:
        self.state, self.tariff, self.calendar, self.effects = state, tariff, calendar, effects
        self._site, self._learner = state.rules.station, learner
        self.changed: list[int] = []  # These ports' assignments are yet to be announced.
        self.places = Places(state.places)
        self.ports = Ports(state.ports, self._site, state.limit, self.places)
        self.permits = Permits(state, self.ports, self.changed)
        self.forecasts = Forecasts(state, self.ports, learner)
        has_peak = self._site.shares_power or state.rules.tariff.peak_per_kw_month
        self.peak_meter = PeakMeter(state, calendar) if has_peak else None
        self.readings = Readings(state, tariff, self.forecasts, self.alert)
        self.adjustments = Adjustments(state, effects)
        self.idle_fees = IdleFees(state, self.ports, self.adjustments, effects)
        self.when_closing: Callable[[Visit, Outcome], None] | None = None
        self.find_first_expiry()

    def waiting(self, now_s: float) -> list[Waiting]:
        return self.forecasts.waiting(now_s)

    # Who is where.

    def port_of(self, visit: Visit) -> Port:
        """The port assigned to this visit."""
        return self.state.ports[visit.legs[-1].port]

    def assignment(self, port: Port) -> Assignment:
        """What the port's charger is told: its visit, and under a limit its grant and its standby."""
        if not port.visit_id:
            return Assignment(None)
        visit = self.state.visits[port.visit_id]
        if not self._site.shares_power:
            return visit.assignment()
        share = port.share or Share()
        assignment = visit.assignment(
            self.granted_kw(port), share.max_amps(self._site.supply_of(port.number))
        )
        if not (share.standbys and assignment.id):
            return assignment
        last = share.standbys[-1]
        start = datetime.fromtimestamp(last.from_s, UTC)
        return replace(assignment, unattended=Unattended(last.number, start, last.power_w / 1000))

    def granted_kw(self, port: Port) -> float | None:
        """The power that the port may draw, or None at a site with no limit."""
        if not self._site.shares_power:
            return None
        # A whole number of amperes may come to a little more than the port's rating.
        rating_kw = self._site.equipment_of(port.number).max_power_kw or math.inf
        return min(port.share.granted_w / 1000, float(rating_kw)) if port.share else 0.0

    def announce(self) -> None:
        """Publishes changed assignments once an event, since one cleared for a moment stops a charger."""
        for number in dict.fromkeys(self.changed):
            self.effects.append(Assigned(number, self.assignment(self.state.ports[number])))
        self.changed.clear()

    def alert(
        self,
        trouble: Trouble,
        port: Port | None,
        status: PortStatus | None = None,
        visit_id: str | None = None,
    ) -> None:
        count(self.state.totals.troubles, trouble)
        self.effects.append(Alert(trouble, port.number if port else None, status, visit_id))

    def car_at(self, port: Port) -> Visit | None:
        visit_id = self.places.car_at(port.number)
        return self.state.visits[visit_id] if visit_id else None

    def place(self, visit: Visit, port: Port, *, is_guess: bool = False) -> None:
        """Records that the visit's car is at this port, and no other car is. The caller updates the port."""
        if (was_at := self.places.port_of(visit.id)) != port.number:
            if was_at:
                self.vacate(self.state.ports[was_at])
            if self.places.car_at(port.number):
                self.vacate(port)
        self.places.put(visit.id, port.number, is_guess=is_guess)

    def vacate(self, port: Port) -> None:
        """Records that the port's car has gone, so that the next car cannot start on its visit."""
        self.permits.car_left(port)
        if self.places.car_at(port.number):
            self._empty(port.number)

    def _empty(self, number: int | None) -> None:
        if number:
            self.places.empty(number)
            self.ports.update(self.state.ports[number])

    # From the queue to a port.

    def join(self, visit: Visit) -> None:
        self.state.visits[visit.id] = visit
        self._enqueue(visit)

    def hand_over(self, old: Visit, new: Visit) -> None:
        """Replaces a visit by another for the same car, which keeps its place in the queue or its port."""
        port = self.port_of(old) if old.phase == "called" else None
        new.admitted_s, old.admitted_s = old.admitted_s, None
        self.abandon(old, "left", is_gone=True)
        self.join(new)
        if port:
            self._call(new, port)

    def expiry_s(self, visit: Visit) -> float:
        """When a waiting visit is given up: after `give_up_s`, but not before a promised deadline."""
        expiry_s, now = visit.since_s + self._site.give_up_s - visit.wait_s, self.state.now
        if visit.deadline and visit.deadline.promised_kwh and (left_s := visit.deadline.left_s(now.wall_s)):
            return max(expiry_s, now.steady_s + round(left_s, 3))
        return expiry_s

    def find_first_expiry(self) -> None:
        """Recomputes `first_expiry_s`, which between calls may be too early but is never too late."""
        state = self.state
        self.first_expiry_s = min(
            (self.expiry_s(state.visits[each]) for each in state.queue), default=math.inf
        )

    def _enqueue(self, visit: Visit) -> None:
        state = self.state
        visit.phase, visit.since_s = "waiting", state.now.steady_s
        if not state.queue:
            self.first_expiry_s = math.inf
        if state.queue and state.visits[state.queue[-1]].number > visit.number:
            insort(state.queue, visit.id, key=lambda each: state.visits[each].number)
        else:
            state.queue.append(visit.id)
        self.first_expiry_s = min(self.first_expiry_s, self.expiry_s(visit))

    def dispatch(self) -> None:
        """Calls waiting cars to ports: first those that stand at a free one, and then the queue in order."""
        state, ports = self.state, self.ports
        while ports.plugged and self._serve_plugged_car():
            pass
        index = 0
        while index < len(state.queue):
            visit = state.visits[state.queue[index]]
            port = ports.free_for(
                visit.only_port or self.places.port_of(visit.id), plugs := ports.plugs_of(visit)
            )
            if port and visit.only_port in (None, port.number):
                self._call(visit, port)
            elif visit.only_port or (plugs and (ports.free or ports.plugged)):
                index += 1  # This car needs a particular port or plug, so those behind it may pass.
            else:
                return

    def _is_first_for(self, port: Port, visit: Visit) -> bool:
        kind, visits = self.ports.kind_of(port.number), self.state.visits
        queue = (visits[each] for each in self.state.queue)
        first = next((each for each in queue if each is visit or kind.has(self.ports.plugs_of(each))), None)
        return first is visit

    def _serve_plugged_car(self) -> bool:
        """Calls one car to the free port at which it stands, and returns whether there was one.

        Nobody else can use that port. Still, cars ahead in the queue first get the time of a claim to take
        it. A car that has waited for MOST_CLAIMS such times is called in any case.
        """
        state = self.state
        for port in (state.ports[number] for number in sorted(self.ports.plugged)):
            visit = self.car_at(port)
            assert visit
            is_that_car = visit.phase == "waiting" and visit.last_started_leg(port.number)
            if port.state == "finished" and not is_that_car:
                continue
            claim_s = self._site.claim_timeout_s
            turn_s = min(max(visit.since_s, port.since_s) + claim_s, visit.since_s + MOST_CLAIMS * claim_s)
            if visit.legs or self._is_first_for(port, visit) or turn_s <= state.now.steady_s:
                self._call(visit, port)
                return True
            port.timers["turn"] = turn_s
            self.ports.update(port)
        return False

    def _call(self, visit: Visit, port: Port) -> None:
        """Assigns the port to the visit in a new leg, unless the visit has waited for too long."""
        now_s = self.state.now.steady_s
        if visit.phase == "waiting" and self.expiry_s(visit) <= now_s:
            self.expire(visit)
        else:
            self.seat(visit, Leg(port.number, visit.next_leg_number, now_s, self.tariff.mark(now_s)))

    def seat(self, visit: Visit, leg: Leg) -> None:
        """Assigns the leg's port to the visit, which gives up its earlier port or its place in the queue."""
        self._release(visit)
        port = self.state.ports[leg.port]
        if leg.flows_from_s is None:
            is_rated = self._site.equipment_of(port.number).max_power_kw is not None
            leg.flows_from_s = flows_from_s(visit, leg, port, is_rated=is_rated)
        leg.sun = leg.sun or self.readings.sun_count()
        visit.legs = [each for each in visit.legs if each is not leg] + [leg]
        self.permits.follow_move(visit)
        if visit.phase != "stopping":
            visit.phase, visit.since_s = "called", self.state.now.steady_s
        port.visit_id = visit.id
        self.changed.append(port.number)
        self.renew_claim(visit)
        self.forecasts.update(visit, port)
        self.ports.update(port)

    def can_start(self, visit: Visit) -> bool:
        """Whether a called car could start now: its port works, has power, and has no other car at it."""
        port = self.port_of(visit)
        if self.granted_kw(port) == 0:
            return False
        if (standing := self.places.car_at(port.number)) == visit.id:
            return port.state in ("available", "occupied", "finished")
        return port.state == "available" or (port.state == "occupied" and standing is None)

    def count_claim(self, visit: Visit) -> None:
        """Adds up the time in which a called car could have started. Call before its port or link changes."""
        now_s = self.state.now.steady_s
        if self.state.connected and self.can_start(visit):
            visit.claimed_s += now_s - visit.since_s
        visit.since_s = now_s

    def renew_claim(self, visit: Visit) -> None:
        """Restarts the no-show timer, with no more time than MOST_CLAIMS leaves the visit."""
        claim_s = self._site.claim_timeout_s
        left_s = min(claim_s, MOST_CLAIMS * claim_s - visit.claimed_s) if visit.claimed_s else claim_s
        self.port_of(visit).timers["claim"] = self.state.now.steady_s + max(left_s, 0)

    def take_payment(self, visit: Visit) -> None:
        """Marks the visit as paid for. The driver's time to start begins only now."""
        if visit.unpaid_until_s is None:
            return
        visit.unpaid_until_s, visit.claimed_s = None, 0
        if visit.phase == "called":
            visit.since_s = self.state.now.steady_s
            self.renew_claim(visit)
            self.ports.update(self.port_of(visit))
        if visit.phase != "waiting":
            self.changed.append(visit.legs[-1].port)

    # Back to the queue, or away.

    def _release(self, visit: Visit) -> None:
        """Takes the visit out of the queue, or frees the port that it holds."""
        state = self.state
        if visit.phase == "waiting":
            state.queue.remove(visit.id)
            visit.wait_s += state.now.steady_s - visit.since_s
            if not visit.legs:
                state.totals.add_wait(visit.wait_s)
            return
        port = self.port_of(visit)
        if visit.phase == "called":
            self.count_claim(visit)
        if visit.phase != "stopping":
            self.changed.append(port.number)
        # A car that has its energy still stands there until its deadline.
        stays_s = visit.stays_for_s(state.now.wall_s) if visit.phase == "charging" else 0
        port.visit_id = None
        port.free_at_s = state.now.steady_s + max(self.forecasts.remaining_s(visit, 0), stays_s)
        port.timers.pop("claim", None)
        port.timers.pop("give_up", None)
        self.ports.update(port)

    def requeue(self, visit: Visit) -> None:
        """Puts the visit back in the queue, ahead of all who came later."""
        self._release(visit)
        self._enqueue(visit)
        self.permits.follow_move(visit)

    def expire(self, visit: Visit) -> None:
        self.abandon(visit, "expired", is_gone=True)

    def abandon(self, visit: Visit, outcome: Outcome, *, is_gone: bool = False) -> None:
        """Closes the visit with that outcome, or as interrupted if it had begun to charge."""
        self.close(visit, "interrupted" if visit.last_started_leg() else outcome, is_gone=is_gone)

    def close(self, visit: Visit, outcome: Outcome, *, is_gone: bool = False) -> None:
        """Ends the visit, frees its port and bills it.

        `is_gone` means that the driver left at an unknown time, so only the promised wait is penalised.
        """
        state = self.state
        self._learner.closing(visit, outcome)
        if self.when_closing:
            self.when_closing(visit, outcome)
        if self.peak_meter:
            self.peak_meter.close(visit)
        if visit.idle_fee and visit.charging and not is_gone:
            self.idle_fees.closing(visit)
        self._empty(self.places.port_of(visit.id))
        self._release(visit)
        del state.visits[visit.id]
        if visit.admitted_s is not None and not visit.energy_kwh:
            state.gate.give_back(visit.admitted_s)
        for leg in visit.legs:
            port = state.ports[leg.port]
            if leg.started_s is not None or not visit.last_started_leg(leg.port):
                port.last_billed, port.last_billed_leg = (visit.id, leg.shown_kwh), leg.number
        penalised_s = min(visit.wait_s, visit.promised_wait_s or 0) if is_gone else visit.wait_s
        self.bill(visit, outcome, penalised_s)

    def bill(self, visit: Visit, outcome: Outcome, penalised_s: float) -> None:
        state = self.state
        receipt = make_receipt(visit, outcome, penalised_s, state.rules, state.booking_s, state.totals)
        state.totals.money.add(receipt)
        if receipt.amount:
            state.dates.note_sale()
        count(state.totals.outcomes, outcome)
        self.effects.append(receipt)
        self.adjustments.follow_receipt(receipt)
