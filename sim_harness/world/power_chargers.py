"""A charger whose power varies: it draws the least of what the car takes, the port gives and it is told."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from sim_harness.world.cars import Curve, Vehicle
from sim_harness.world.chargers import AVAILABLE, VISITOR_ROOM_KWH, Delivery
from sim_harness.world.timeline import Timeline
from stationd.messages import Assignment, PortState, PortStatus


class Draw(NamedTuple):
    """A port's power from this time until its next entry. Of several at one time, the last one holds."""

    at_s: float
    port: int
    power_kw: float
    could_kw: float  # The car would take this with no limit, also before its start. It is 0 with no car.


@dataclass
class _Charge:
    id: str
    leg: int | None
    price_per_kwh: Decimal
    energy_kwh: Decimal
    curve: Curve
    phases: int  # The car uses this many phases of an AC port.
    leaves_s: float
    start_s: float | None = None
    step: int = 0
    got_kwh: float = 0  # The car had got this much by `since_s`.
    since_s: float = 0
    power_kw: float = 0


@dataclass
class PowerCharger:
    """Like `SimulatedCharger`, it starts as soon as it may, and its changeover follows `finished`."""

    timeline: Timeline
    port: int
    report: Callable[[PortStatus], None]
    deliveries: list[Delivery]
    draws: list[Draw]
    vehicle_of: Callable[[str], Vehicle]  # This finds a car by its visit's id.
    most_kw: float
    changeover_s: float
    reading_every_s: float
    tells_power: bool
    phases: int = 0  # A DC port has 0.
    volts: float = 230

    def __post_init__(self) -> None:
        self._order = Assignment(None)
        self._charge: _Charge | None = None
        self._ended: tuple[str, int | None] = "", None
        self._visitor: str | None = None
        self._changes = 0  # This counts changes of power. A timer from before the latest change is void.

    def obey(self, order: Assignment) -> None:
        if order == self._order or (order.id, order.leg) == self._ended:
            return
        self._order, charge = order, self._charge
        if charge and (order.id, order.leg) != (charge.id, charge.leg):
            self._end(charge, self._metered_kwh(charge))
            if charge.start_s is not None:
                return
        if order.hold:
            self._visitor = order.id
        if order.id and order.energy_kwh is not None and order.price_per_kwh is not None:
            if not self._charge or self._charge.start_s is None:
                is_visitor = order.id == self._visitor
                energy_kwh = min(order.energy_kwh, VISITOR_ROOM_KWH) if is_visitor else order.energy_kwh
                vehicle = self.vehicle_of(order.id)
                energy_kwh = min(energy_kwh, vehicle.room_kwh or energy_kwh)
                curve, phases = vehicle.curve(float(energy_kwh)), 1 if vehicle.is_one_phase else self.phases
                terms = order.price_per_kwh, energy_kwh
                self._charge = _Charge(order.id, order.leg, *terms, curve, phases, vehicle.leaves_s)
            self._adjust(self._charge, must_tell=True)

    def unplug(self, visit_id: str) -> bool:
        """Ends that visit's charge, and tells whether it was under way here."""
        charge = self._charge
        if not (charge and charge.id == visit_id and charge.start_s is not None):
            return False
        self._end(charge, self._metered_kwh(charge))
        return True

    @property
    def power_kw(self) -> float:
        return self._charge.power_kw if self._charge else 0

    def _got_kwh(self, charge: _Charge) -> float:
        return charge.got_kwh + (self.timeline.now_s - charge.since_s) * charge.power_kw / 3600

    def _metered_kwh(self, charge: _Charge) -> Decimal:
        return min(Decimal(int(self._got_kwh(charge) * 1000)) / 1000, charge.energy_kwh)

    def _adjust(self, charge: _Charge, must_tell: bool = False) -> None:
        """Sets the power anew, plans the curve's next step, and reports if anything has changed."""
        order, now_s, was_kw = self._order, self.timeline.now_s, charge.power_kw
        until_kwh, car_kw = charge.curve[charge.step]
        # A limit is a current, so a car on fewer phases gets only this part of it.
        part = charge.phases / self.phases if self.phases else 1
        could_kw = 0 if order.hold else min(car_kw, part * self.most_kw)
        charge.got_kwh, charge.since_s = self._got_kwh(charge), now_s
        charge.power_kw = could_kw if order.power_kw is None else min(could_kw, part * order.power_kw)
        self.draws.append(Draw(now_s, self.port, charge.power_kw, could_kw))
        self._changes += 1
        if charge.power_kw:
            left_kwh = max(min(until_kwh, float(charge.energy_kwh)) - charge.got_kwh, 0)
            self.timeline.after(left_kwh / charge.power_kw * 3600, partial(self._step, charge, self._changes))
            if charge.start_s is None:
                charge.start_s = now_s
                self.timeline.after(self.reading_every_s, partial(self._read, charge))
        if charge.start_s is None:
            self.report(PortStatus("occupied", limit_kw=order.power_kw, power_kw=self._told_kw(0)))
        elif must_tell or charge.power_kw != was_kw:
            self._tell(charge, "charging", self._metered_kwh(charge))

    def _step(self, charge: _Charge, changes: int) -> None:
        if changes != self._changes:
            return
        if charge.curve[charge.step][0] >= float(charge.energy_kwh):
            self._end(charge, charge.energy_kwh)
        else:
            charge.step += 1
            self._adjust(charge)

    def _read(self, charge: _Charge) -> None:
        if charge is self._charge:
            self._tell(charge, "charging", self._metered_kwh(charge))
            self.timeline.after(self.reading_every_s, partial(self._read, charge))

    def _told_kw(self, power_kw: float) -> float | None:
        return float(power_kw) if self.tells_power else None

    def _told_amps(self, charge: _Charge) -> tuple[float, ...] | None:
        if not (self.tells_power and charge.phases < self.phases):
            return None
        return (round(1000 * charge.power_kw / self.volts, 2), *[0.0] * (self.phases - 1))

    def _tell(self, charge: _Charge, state: PortState, energy_kwh: Decimal) -> None:
        self.report(
            PortStatus(
                state,
                charge.id,
                charge.leg,
                float(energy_kwh),
                paused=state == "charging" and not charge.power_kw,
                limit_kw=self._order.power_kw,
                power_kw=self._told_kw(charge.power_kw),
                amps=self._told_amps(charge),
            )
        )

    def _end(self, charge: _Charge, energy_kwh: Decimal) -> None:
        now_s, self._charge, self._ended = self.timeline.now_s, None, (charge.id, charge.leg)
        charge.power_kw, self._changes = 0, self._changes + 1
        self.draws.append(Draw(now_s, self.port, 0, 0))
        if charge.start_s is None:
            self.report(AVAILABLE)
            return
        self.deliveries.append(Delivery(charge.id, charge.start_s, now_s, energy_kwh, charge.price_per_kwh))
        blocked_s = max(charge.leaves_s - now_s, 0) + self.changeover_s
        self._tell(charge, "finished" if blocked_s else "available", energy_kwh)
        if blocked_s:
            self.timeline.after(blocked_s, partial(self.report, AVAILABLE))
