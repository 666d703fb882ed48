"""An admitted car, from its quote to its receipt."""

from decimal import Decimal

from msgspec import Struct

from stationd.core.money import ZERO
from stationd.core.tariff import Mark
from stationd.messages import Assignment


class Leg(Struct):
    """One stay at one port. A fault ends a leg, and the visit gets another."""

    port: int
    called_s: float
    mark: Mark  # of the last reading
    started_s: float | None = None
    energy_kwh: Decimal = ZERO
    energy_cost: Decimal = ZERO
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
        return sum([leg.energy_kwh for leg in self.legs], ZERO)

    @property
    def owed_kwh(self) -> Decimal:
        return max(self.requested_kwh - self.energy_kwh, ZERO) if self.legs else self.requested_kwh

    @property
    def charging(self) -> bool:
        """It has started at the port that it holds now."""
        return self.queued_s is None and self.legs[-1].started_s is not None

    @property
    def last_started_leg(self) -> Leg | None:
        return next((leg for leg in reversed(self.legs) if leg.started_s is not None), None)

    def leg_at(self, port: int, number: int | None) -> Leg | None:
        legs = reversed(self.legs) if number is None else self.legs[number - 1 : number]
        return next((leg for leg in legs if leg.port == port), None)

    def assignment(self) -> Assignment:
        if self.departed:
            return Assignment(None)
        owed_kwh = self.requested_kwh - sum([leg.energy_kwh for leg in self.legs[:-1]], ZERO)
        return Assignment(self.id, len(self.legs), max(owed_kwh, ZERO), self.price_per_kwh)
