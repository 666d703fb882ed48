"""Whose Start holds, and where. Only this file changes that.

No charger can tell one car from the next. So a driver's Start holds at one port, and only for as long as the
car that is there must still be theirs. A charge that begins on a Start which has lapsed is not theirs to pay.
"""

from stationd.core.events import Reported
from stationd.core.legs import Leg
from stationd.core.ports import OUT_OF_ORDER, RECONNECT_S, Port, Ports
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import START_LAPSES_S
from stationd.metering.reasons import CAR_UNSEEN

START_S = 60  # A driver who presses Start at the last moment still has this long.
CLOCK_ERROR_S = 60


class Permits:
    def __init__(self, state: State, ports: Ports, changed: list[int]) -> None:
        """`changed` takes the ports whose assignment must be announced again."""
        self._state, self._ports, self._changed = state, ports, changed

    def start(self, visit: Visit, asked_port: int | None, age_s: float) -> None:
        """Lets a driver's Start hold at the visit's port, unless it is misplaced, unpaid or too old."""
        state, permit, now_s = self._state, visit.permit, self._state.now.steady_s
        number = self._ports.places.port_of(visit.id) if visit.phase == "waiting" else visit.legs[-1].port
        if not (permit and number) or asked_port not in (None, number) or visit.unpaid_until_s is not None:
            return
        port = state.ports[number]
        is_empty = port.state == "available" and not visit.charging
        if (is_empty and age_s >= START_LAPSES_S) or (age_s and not state.is_same_car(now_s - age_s, now_s)):
            return
        if (
            visit.phase == "called"
            and permit.port != number
            and not (is_empty and number in permit.lapsed_at)
        ):
            start_s = min(START_S, state.rules.station.claim_timeout_s)
            port.timers["claim"] = max(port.timers["claim"], now_s + start_s)
        self._give(visit, port)
        permit.seen_s, permit.car_may_differ = now_s, False
        if is_empty:
            port.timers["start"] = now_s + START_LAPSES_S - age_s
        self._ports.update(port)

    def _give(self, visit: Visit, port: Port) -> None:
        """Makes the visit's Start hold at this port, and at no other."""
        if (permit := visit.permit) and permit.port != port.number:
            self.withdraw(visit)
            permit.port, permit.seen_s = port.number, self._state.now.steady_s
            permit.lapsed_at = [each for each in permit.lapsed_at if each != port.number]
            self._announce(visit, port.number)

    def withdraw(self, visit: Visit) -> None:
        """Lets the visit's Start lapse, and remembers at which port it did."""
        if (permit := visit.permit) and (number := permit.port):
            permit.port, permit.lapsed_at = None, [*permit.lapsed_at, number]
            self._announce(visit, number)

    def _announce(self, visit: Visit, number: int) -> None:
        if visit.phase == "called" and visit.legs[-1].port == number:
            self._changed.append(number)

    def _holders(self, port: Port) -> list[Visit]:
        """The visits whose Start holds there."""
        ids = dict.fromkeys((port.visit_id, self._ports.places.car_at(port.number)))
        visits = [self._state.visits[each] for each in ids if each]
        return [each for each in visits if each.permit and each.permit.port == port.number]

    def has_plugged_in(self, visit: Visit, port: Port) -> bool:
        """Whether the visit's driver pressed Start while a car was already plugged in at that port."""
        permit = visit.permit
        if permit is None or permit.port != port.number:
            return False
        return port.state == "occupied" and permit.seen_s >= port.since_s

    # What ends a Start.

    def car_left(self, port: Port) -> None:
        """Withdraws the unused Starts at a port whose car has gone, has been replaced, or never came."""
        for visit in self._holders(port):
            if not visit.charging:
                self.withdraw(visit)

    def follow_move(self, visit: Visit) -> None:
        """Call when a visit loses or changes its port. Its Start then holds only where its car stands."""
        if visit.permit and visit.permit.port != self._ports.places.port_of(visit.id):
            self.withdraw(visit)

    def hear(self, port: Port, event: Reported) -> None:
        """Withdraws the Starts at a port if its status shows that the car may be another.

        Call before acting.
        """
        status = event.status
        if status.state not in ("available", "offline") and not event.retained:
            port.timers.pop("start", None)
        port.tells_of_cars |= status.state == "occupied"
        for visit in self._holders(port):
            if status.unplugged and status.id == visit.id and visit.phase != "called":
                self.withdraw(visit)
            elif status.state == "faulted":
                if not (port.has_paused or event.maybe_old or self._was_unseen(visit, port)):
                    self._note_car_seen(visit, port)  # A charger that reports its own fault has not hung.
            elif status.state not in OUT_OF_ORDER and self._needs_same_car(visit, port, event):
                self._keep_or_withdraw(visit, event.age_s or 0)

    def after_outage(self) -> None:
        """Checks the Starts that an outage has hidden, since a port need not report again.

        Call before the assignments go out.
        """
        for port in self._state.ports.values():
            for visit in self._holders(port) if port.state not in OUT_OF_ORDER else ():
                if not visit.charging and self._was_unseen(visit, port):
                    self._keep_or_withdraw(visit, 0)

    def _was_unseen(self, visit: Visit, port: Port) -> bool:
        """Whether the port has been out of sight since the driver's car was last known to be there."""
        assert visit.permit
        seen_s, state = visit.permit.seen_s, self._state
        # Steady time may stand still through a reboot.
        has_rebooted = seen_s <= state.rebooted_s
        return has_rebooted or port.state in OUT_OF_ORDER or max(port.back_s, state.missed_s) > seen_s

    def _needs_same_car(self, visit: Visit, port: Port, event: Reported) -> bool:
        """Whether this status raises the question of whether the car is still the driver's.

        A charge that simply goes on, or ends, is the same car's however long it was out of sight.
        """
        status = event.status
        if not visit.charging or status.state == "occupied":
            return self._was_unseen(visit, port)
        if (status.state, status.id) != ("charging", visit.id) or status.energy_kwh is None:
            return False
        # What follows tells whether the charger has begun its leg again, as it may for any car.
        is_lower = status.energy_kwh < visit.legs[-1].shown_kwh and not status.estimated
        if event.maybe_old:
            return event.retained and is_lower and self._was_unseen(visit, port)
        if not status.energy_kwh:
            # A meter may drop to 0 for a moment, or be at 0 still when its link comes back.
            return port.has_paused if is_lower else bool(port.status and port.status.state == "occupied")
        return is_lower and (port.has_paused or self._was_unseen(visit, port))

    def _keep_or_withdraw(self, visit: Visit, age_s: float) -> None:
        """Keeps a Start, with a doubt, after a short time out of sight. A long time withdraws it."""
        permit, now_s = visit.permit, self._state.now.steady_s
        assert permit
        is_dated = now_s - age_s > permit.seen_s - CLOCK_ERROR_S
        if self._state.is_same_car(permit.seen_s, now_s - age_s if is_dated else now_s):
            permit.seen_s, permit.car_may_differ = now_s, True
        else:
            self.withdraw(visit)

    # What a charger does with it.

    def refuses(self, visit: Visit, leg: Leg | None, event: Reported) -> bool:
        """Whether the status is of a charge that began on a Start which had lapsed."""
        permit, status, port = visit.permit, event.status, self._state.ports[event.port]
        if leg and leg.is_refused:
            return True
        if not permit or port.number not in permit.lapsed_at:
            return False
        if leg and leg.started_s is not None:
            is_start = status.state == "charging" and not (
                event.maybe_old and status.energy_kwh == leg.shown_kwh
            )
        else:
            is_start = status.state in ("charging", "finished") or bool(status.energy_kwh)
        # At a charger that never tells of a car, a Start lapses although the driver's own is plugged in.
        is_silent_kind = port.state == "available" and not port.tells_of_cars
        is_only_late = is_silent_kind and self._state.is_same_car(permit.seen_s, self._state.now.steady_s)
        return is_start and not is_only_late

    def seal(self, leg: Leg) -> None:
        """Marks a leg as refused, so that its later readings do not count even after a new Start."""
        leg.is_refused = True

    def charges(self, visit: Visit, port: Port, *, has_risen: bool) -> None:
        """Notes that the visit is charging at the port, and marks its bill if the car may be another.

        The Start then holds there in any case, since a charger that did not wait for one knew the driver
        itself.
        """
        if not (permit := visit.permit):
            return
        if permit.car_may_differ or port.number in permit.lapsed_at:
            visit.legs[-1].doubt(CAR_UNSEEN)
        permit.car_may_differ = False
        self._give(visit, port)
        if has_risen:
            self._note_car_seen(visit, port)

    def _note_car_seen(self, visit: Visit, port: Port) -> None:
        """Notes that the driver's car is still there, unless the port has only just come back in touch."""
        now_s = self._state.now.steady_s
        if visit.permit and now_s > self._state.in_touch_since_s(port) + RECONNECT_S:
            visit.permit.seen_s = now_s
