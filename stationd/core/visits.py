"""An admitted car, from its quote to its receipt."""

from decimal import Decimal

from msgspec import Struct

from stationd.core.money import ZERO
from stationd.core.tariff import Mark
from stationd.messages import Assignment, PortStatus


class Leg(Struct):
    """One stay at one port. A fault ends a leg, and the visit gets another."""

    port: int
    called_s: float
    mark: Mark  # of the last reading
    started_s: float | None = None
    energy_kwh: Decimal = ZERO
    energy_cost: Decimal = ZERO  # net
    energy_credit: Decimal = ZERO  # what negative prices took off it
    final: bool = False  # the charger has given its closing reading


class Visit(Struct):
    id: str
    number: int  # the order of admission, which is the order of service
    price_per_kwh: Decimal
    requested_kwh: Decimal
    arrived_wall_s: float
    queued_s: float | None  # since when it waits; None at a port
    stands_at: int | None = None
    wait_s: float = 0
    legs: list[Leg] = []
    departed: bool = False
    chose_energy: bool = False  # the request is the driver's own, not the plan's

    @property
    def energy_kwh(self) -> Decimal:
        total_kwh = ZERO
        for leg in self.legs:
            total_kwh += leg.energy_kwh
        return total_kwh

    @property
    def owed_kwh(self) -> Decimal:
        owed_kwh = self.requested_kwh - self.energy_kwh
        return owed_kwh if owed_kwh > ZERO else ZERO

    @property
    def charging(self) -> bool:
        """It has started at the port that it holds now."""
        return self.queued_s is None and self.legs[-1].started_s is not None

    @property
    def last_started_leg(self) -> Leg | None:
        for leg in reversed(self.legs):
            if leg.started_s is not None:
                return leg
        return None

    def leg_of(self, port: int, status: PortStatus) -> Leg | None:
        """Without a number: the latest there, unless that has not begun and this repeats the one before."""
        found = None
        for leg in reversed(self.legs) if status.leg is None else self.legs[status.leg - 1 : status.leg]:
            if leg.port != port:
                continue
            if leg.started_s is not None:
                is_repeat = status.energy_kwh and status.energy_kwh == float(leg.energy_kwh)
                return leg if is_repeat or not found else found
            found = found or leg
        return found

    def assignment(self) -> Assignment:
        if self.departed:
            return Assignment(None)
        owed_kwh = self.requested_kwh
        for leg in self.legs[:-1]:
            owed_kwh = max(owed_kwh - leg.energy_kwh, ZERO)
        return Assignment(self.id, len(self.legs), owed_kwh, self.price_per_kwh)
