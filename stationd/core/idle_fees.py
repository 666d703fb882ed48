"""Times idle cars, and books their fees. idle.py says what counts."""

from datetime import UTC, datetime
from decimal import Decimal

from stationd.core.adjustments import Adjustments, Change, Sale
from stationd.core.events import Effect, Final, Reported
from stationd.core.idle import STEP_KWH, STOOD_S, SWAP_S, TRICKLE_KW, Idle
from stationd.core.money import ZERO, exact, minor_unit, rounded, vat_in
from stationd.core.ports import OUT_OF_ORDER, Port, Ports
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import IdleCar, IdleCars


class IdleFees:
    def __init__(self, state: State, ports: Ports, adjustments: Adjustments, effects: list[Effect]) -> None:
        self._state, self._ports, self._places, self._effects = state, ports, ports.places, effects
        self._adjustments = adjustments

    def pass_time(self, duration_s: float) -> None:
        """Counts the time since the last event.

        Call before each event, while the state is still unchanged.
        """
        state = self._state
        for number, idle in state.idle.items():
            idle.idle_s, idle.owed_s = self._times_after(number, idle, duration_s, state.now.wall_s)
            if state.ports[number].state in OUT_OF_ORDER or not state.connected:
                idle.unseen_s += duration_s
            idle.may_be_gone |= idle.unseen_s > SWAP_S or self._places.car_at(number) not in (None, idle.id)

    def running(self, now_s: float) -> IdleCars:
        """The fees as they would be at that time, of the cars that are known to be idle. Changes nothing."""
        state, cars = self._state, []
        duration_s = max(now_s - state.now.steady_s, 0)
        for number, idle in state.idle.items():
            if idle.has_receipt or idle.heard[0]:
                _, owed_s = self._times_after(number, idle, duration_s, state.now.wall_s + duration_s)
                cars.append(IdleCar(idle.id, number, self._amount(idle, owed_s)))
        return IdleCars(tuple(cars))

    def _times_after(self, number: int, idle: Idle, duration_s: float, wall_s: float) -> tuple[float, float]:
        """The car's idle time and owed time, once `duration_s` has passed and the clock shows `wall_s`."""
        state, port = self._state, self._state.ports[number]
        is_seen = state.connected and port.state not in OUT_OF_ORDER
        if not (is_seen and self._is_there(port, idle)) or self._is_held_back(port):
            return idle.idle_s, idle.owed_s
        counted_s = self._past_deadline_s(number, idle, duration_s, wall_s)
        past_grace_s = min(counted_s, idle.idle_s + counted_s - idle.fee.grace_s)
        is_owed = past_grace_s > 0 and bool(state.queue or not idle.fee.only_while_waiting)
        return idle.idle_s + counted_s, idle.owed_s + (past_grace_s if is_owed else 0)

    def _past_deadline_s(self, number: int, idle: Idle, duration_s: float, wall_s: float) -> float:
        """The part of `duration_s` in which no deadline gave the car a right to stand there."""
        past_s = min(max(wall_s - idle.free_until_s, 0), duration_s)
        is_in_the_way = (
            past_s < duration_s and idle.is_guest and self._ports.is_awaited(number, self._state.queued)
        )
        return duration_s if is_in_the_way or not idle.free_until_s else past_s

    def _is_there(self, port: Port, idle: Idle) -> bool:
        """Whether the car is known to be plugged in.

        After a gap, that needs a status which names its visit.
        """
        status = port.status
        if not status or status.unmetered or status.unplugged or idle.unseen_s > SWAP_S:
            return False
        if idle.has_receipt and port.state == "charging":
            return False
        is_alone = self._places.car_at(port.number) in (None, idle.id)
        return status.id == idle.id or (is_alone and not idle.may_be_gone)

    def _is_held_back(self, port: Port) -> bool:
        """Whether the charger or the station keeps power from the car.

        A car that took nothing when it could is idle whatever its grant is now.
        """
        share, is_paused = port.share, bool(port.status and port.status.paused)
        if share and share.appetite and not share.is_enough(self._state.rules.station.supply_of(port.number)):
            return not share.appetite.is_asleep
        return is_paused

    def lose_sight(self) -> None:
        """Call after an outage of unknown length, in which any car may have left."""
        for idle in self._state.idle.values():
            idle.unseen_s, idle.may_be_gone = idle.unseen_s + SWAP_S + 1, True

    def heard(self, port: Port, event: Reported) -> None:
        """Updates the port's idle car from a report. Call after the report has been acted on."""
        state, status = self._state, event.status
        if port.visit_id and (visit := state.visits[port.visit_id]).idle_fee and visit.charging:
            self._follow_meter(visit)
        if (idle := state.idle.get(port.number)) and port.state not in OUT_OF_ORDER and not event.maybe_old:
            idle.unseen_s = 0
            late_s = (event.age_s or 0) - idle.lag_s
            if status.state == "available" and late_s > 0 and idle.has_receipt:
                idle.owed_s = max(idle.owed_s - late_s, idle.heard[1])  # The car left before this came.
            if is_named := status.id == idle.id:
                idle.lag_s = event.age_s or 0
            idle.may_be_gone = status.unplugged if is_named else idle.may_be_gone
            if idle.has_receipt and is_named and (status.energy_kwh or 0) > idle.reading_kwh + STEP_KWH:
                idle.idle_s = idle.owed_s = 0  # It has gone on charging after its receipt.
                idle.reading_kwh = status.energy_kwh or 0
            if idle.has_receipt:
                idle.heard = idle.idle_s, idle.owed_s
            elif is_named and status.energy_kwh:
                # A reading that is repeated shows only that nothing had flowed when it was taken.
                age_s = event.age_s or 0
                idle.heard = max(idle.idle_s - age_s, 0), max(idle.owed_s - age_s, 0)

    def doubt(self, number: int) -> None:
        """Takes back the idle time since the port last confirmed it, so that the driver does not pay."""
        if idle := self._state.idle.get(number):
            idle.idle_s, idle.owed_s = idle.heard

    def _follow_meter(self, visit: Visit) -> None:
        """Restarts the idle time whenever the meter moves by more than a trickle.

        It goes by the readings, since the billed energy stands still while a restarted meter catches up.
        """
        state, leg, now_s = self._state, visit.legs[-1], self._state.now.steady_s
        status = state.ports[leg.port].status
        if not (status and status.id == visit.id and status.energy_kwh and visit.idle_fee):
            return
        if (idle := state.idle.get(leg.port)) and idle.id == visit.id and not idle.has_receipt:
            trickle_kwh = TRICKLE_KW * (now_s - idle.since_s) / 3600
            most_kwh = STEP_KWH if idle.idle_s >= STOOD_S else min(trickle_kwh, STEP_KWH)
            # A reading that is a guess does not show that nothing has flowed.
            is_sure = not status.estimated and status.energy_kwh == leg.shown_kwh
            if abs(status.energy_kwh - idle.reading_kwh) <= most_kwh and is_sure:
                if trickle_kwh >= STEP_KWH:
                    idle.since_s, idle.reading_kwh = now_s, status.energy_kwh
                return
        elif idle:
            self._book(leg.port)
        terms = visit.price_per_kwh, visit.vat_percent, visit.idle_fee
        idle = state.idle[leg.port] = Idle(visit.id, visit.arrived_wall_s, *terms, now_s, status.energy_kwh)
        if visit.max_amount is not None:
            idle.most_fee = max(visit.max_amount - visit.energy_kwh * visit.price_per_kwh, ZERO)
        if visit.deadline:
            idle.free_until_s, idle.is_guest = visit.deadline.ready_s, visit.account is None

    def closing(self, visit: Visit) -> None:
        """Lets the idle time run on past the receipt. Call when a visit's charge is over."""
        self._follow_meter(visit)
        leg = visit.legs[-1]
        if (idle := self._state.idle.get(leg.port)) and idle.id == visit.id:
            if not leg.final:
                self.doubt(leg.port)  # With no closing reading, energy may have flowed since the last one.
            idle.has_receipt = True

    def review(self) -> None:
        """Books the fees of cars that have left or have stood for too long. Call after each event."""
        state, site = self._state, self._state.rules.station
        for number, idle in list(state.idle.items()):
            port = state.ports[number]
            if idle.has_receipt:
                is_anothers = port.status and port.status.id not in (None, idle.id)
                stood_s = min(state.now.steady_s - idle.since_s, state.now.wall_s - idle.free_until_s)
                is_over = max(idle.idle_s, stood_s) > site.give_up_s
                if port.state == "available" or is_anothers or is_over or number > site.ports:
                    self._book(number)
            elif port.visit_id != idle.id or not state.visits[idle.id].charging:
                del state.idle[number]  # The visit was cut off, so its charge had not ended.

    def _amount(self, idle: Idle, owed_s: float) -> Decimal:
        amount = exact(idle.fee.per_minute) * exact(round(owed_s, 3)) / 60
        for most in (None if idle.fee.max is None else exact(idle.fee.max), idle.most_fee):
            amount = amount if most is None else min(amount, most)
        return rounded(amount, minor_unit(self._state.rules.station.currency))

    def _book(self, number: int) -> None:
        """Stops timing the port's car.

        If its visit has a receipt, books the fee and declares the bill final.
        """
        idle = self._state.idle.pop(number)
        if not idle.has_receipt:
            return
        if amount := self._amount(idle, idle.owed_s):
            arrived_at = datetime.fromtimestamp(idle.arrived_wall_s, UTC)
            sale = Sale(idle.id, arrived_at, idle.receipt_number, idle.price_per_kwh, idle.vat_percent)
            vat = rounded(vat_in(amount, idle.vat_percent), minor_unit(self._state.rules.station.currency))
            change = Change("idle_fee", amount, vat, f"{idle.owed_s / 60:.1f} idle minutes at port {number}")
            self._adjustments.book(sale, change)
        self._effects.append(Final(idle.id))
