"""An admitted car, from its quote to its receipt."""

from decimal import Decimal
from typing import Literal

from msgspec import Struct

from stationd.core.deadlines.deadline import Deadline
from stationd.core.events import Reported
from stationd.core.legs import Leg
from stationd.core.money import ZERO
from stationd.messages import Assignment, IdleFee

# A visit is in the queue, is assigned a port, has started there, or has been told to stop.
Phase = Literal["waiting", "called", "charging", "stopping"]


class Permit(Struct):
    """The state of a visit's Start. Only permits.py changes it."""

    port: int | None = None  # The driver's Start holds at this port.
    seen_s: float = 0  # This is the last sign that the driver's own car is there.
    car_may_differ: bool = False  # The port has been out of sight for a short time since.
    lapsed_at: list[int] = []  # A Start has held at these ports, and has lapsed.


class Visit(Struct):
    id: str
    number: int  # the order of admission, which is the order of service
    price_per_kwh: Decimal
    vat_percent: Decimal
    requested_kwh: Decimal
    promised_wait_s: float | None  # None if no wait was known
    arrived_wall_s: float
    since_s: float  # This is when its phase began or, once it has started, its last new reading came.
    phase: Phase = "waiting"
    wait_s: float = 0
    claimed_s: float = 0  # For this long the car could have started, and has not.
    legs: list[Leg] = []  # Unless the visit is waiting, the last leg is at the port that it holds.
    chose_energy: bool = False  # The request is the driver's own, and not the plan's.
    only_port: int | None = None  # The car is anonymous, so it is never called to another port.
    fills: bool = False  # The request is a whole battery, and the car will take less.
    permit: Permit | None = None  # None if it needs no Start
    defers: int = 0
    account: str | None = None
    idle_fee: IdleFee | None = None
    plug: str | None = None
    admitted_s: float | None = None  # The gate has counted the visit at this time.
    deadline: Deadline | None = None
    max_amount: Decimal | None = None
    unpaid_until_s: float | None = None  # Until then its claim does not run out. None once it has paid.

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
        """Whether the car has started at the port that the visit holds now."""
        return self.phase in ("charging", "stopping")

    @property
    def is_held(self) -> bool:
        """Whether the visit is called, but its charger must wait for the driver's Start."""
        return self.permit is not None and self.phase == "called" and self.permit.port != self.legs[-1].port

    def stays_for_s(self, wall_s: float) -> float:
        """How long its driver has said that the car will still stand there."""
        return self.deadline.left_s(wall_s) if self.deadline and not self.deadline.is_hurried else 0

    @property
    def has_lapsed(self) -> bool:
        """Whether the visit is charging at a port where its Start no longer holds."""
        return self.charging and self.permit is not None and self.legs[-1].port in self.permit.lapsed_at

    @property
    def next_leg_number(self) -> int:
        return 1 + max(leg.number for leg in self.legs) if self.legs else 1

    def last_started_leg(self, port: int | None = None) -> Leg | None:
        for leg in reversed(self.legs):
            if leg.started_s is not None and port in (None, leg.port):
                return leg
        return None

    def leg_before(self, leg: Leg) -> Leg | None:
        """The latest other leg that had energy at the same port."""
        others = (each for each in reversed(self.legs) if each is not leg and each.shown_kwh)
        return next((each for each in others if each.port == leg.port), None)

    def leg_of(self, event: Reported) -> Leg | None:
        """The leg that a report is about.

        With no leg number, that is the latest leg at the port, unless the report may be a copy from the one
        before.
        """
        status = event.status
        for leg in reversed(self.legs):
            if leg.port == event.port and status.leg in (None, leg.number):
                earlier = None if status.leg else self.leg_before(leg)
                return earlier if earlier and _is_from_earlier(event, earlier, leg) else leg
        return None

    def assignment(self, power_kw: float | None = None, max_amps: float | None = None) -> Assignment:
        """What the visit's charger is told. The energy is what the earlier legs have left owing."""
        if self.phase == "stopping":
            return Assignment(None)
        owed_kwh = self.requested_kwh
        for leg in self.legs[:-1]:
            owed_kwh = max(owed_kwh - leg.energy_kwh, ZERO)
        terms = owed_kwh, self.price_per_kwh
        is_unpaid = self.unpaid_until_s is not None
        return Assignment(
            self.id, self.legs[-1].number, *terms, self.is_held, power_kw, max_amps, None, is_unpaid
        )


def _is_from_earlier(event: Reported, earlier: Leg, latest: Leg) -> bool:
    """Whether a status with no leg number belongs to the earlier of two legs at its port."""
    reading_kwh, earlier_kwh = event.status.energy_kwh, earlier.shown_kwh
    is_its_last = bool(reading_kwh) and reading_kwh == earlier_kwh
    is_its_end = is_its_last and event.status.state != "charging"
    if latest.started_s is not None:
        return is_its_last and event.maybe_old and latest.shown_kwh != earlier_kwh
    may_be_copy = event.redelivered or (event.retained and event.status.state == "charging")
    return is_its_end or (may_be_copy and reading_kwh is not None and reading_kwh <= earlier_kwh)
