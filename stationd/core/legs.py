"""One stay of a visit at one port, with its energy and its cost."""

from decimal import Decimal

from msgspec import Struct
from msgspec.structs import astuple

from stationd.core.money import ZERO
from stationd.core.power.sunshine import SunCount
from stationd.core.tariff import Mark
from stationd.messages import MOST_REASONS, PortStatus, Taken
from stationd.metering.meter import Meter
from stationd.metering.reasons import CHARGER_GUESSED, COUNTS_ON, NO_CLOSING


class Booked(Struct, frozen=True, array_like=True):
    """A leg's energy, cost, credit and mark before its last rise."""

    energy_kwh: Decimal
    energy_cost: Decimal
    energy_credit: Decimal
    mark: Mark


class Leg(Struct):
    """One stay at one port. A fault ends a leg, and the visit gets another."""

    port: int
    number: int  # The charger knows the leg by this number.
    called_s: float
    mark: Mark  # This is the tariff's mark at the last reading.
    started_s: float | None = None
    energy_kwh: Decimal = ZERO
    energy_cost: Decimal = ZERO  # The credit below is already taken off.
    energy_credit: Decimal = ZERO  # Negative prices took this much off the cost.
    meter: Meter | None = None  # The meter is made at the first reading.
    before: Booked | None = None  # The leg goes back to this if its last rise proves a glitch.
    is_refused: bool = False  # The charger ran it on a Start that had lapsed, so no later reading counts.
    needs_times: bool = False  # The cost changed while its readings could not be heard.
    # These say why the energy or its cost is a guess, besides the meter's own reasons.
    doubts: tuple[str, ...] = ()
    signed_readings: tuple[str, ...] = ()
    flows_from_s: float | None = None  # No energy can have flowed before this time.
    counted: tuple[float, float] | None = None  # This many kWh are in the month's peak, up to this time.
    # For each stage of the charge: when a forecast was made, and the time left by that forecast.
    forecasts_s: dict[int, tuple[float, float]] = {}
    sun: SunCount | None = None  # These are the totals at the last reading, if the surplus has a price.
    sun_share: float = 0  # This share of the last rise was the site's own energy.

    @property
    def shown_kwh(self) -> float:
        """The charger's own figure, which differs from the energy if its meter began again or counted on."""
        return self.meter.shown_kwh if self.meter else 0.0

    @property
    def final(self) -> bool:
        """The charger has given its closing reading."""
        return self.meter is not None and self.meter.is_closed

    @property
    def all_doubts(self) -> tuple[str, ...]:
        """Every reason for which the leg's energy or cost is an estimate, the meter's included."""
        if not (meter := self.meter):
            return self.doubts
        count = meter.count
        counts_on = count.last.shown_kwh > count.energy_kwh and count.scales and count.scales[0].zero_kwh > 0
        return self.doubts + (meter.doubts or ((COUNTS_ON,) if counts_on else ()))

    def doubt(self, reason: str) -> None:
        """Marks its receipt as estimated. The reason is a sentence that a driver can understand."""
        if reason not in self.doubts and len(self.doubts) < 2 * MOST_REASONS:
            self.doubts += (reason,)

    def take_doubts(self, report: PortStatus | Taken) -> None:
        """Adds the reasons for which the charger calls its own reading an estimate."""
        for reason in (report.estimated_because or (CHARGER_GUESSED,)) if report.estimated else ():
            self.doubt(reason)

    def break_off(self) -> None:
        """Call when the charge goes on in another leg, though this one was not seen to end."""
        if not self.final:
            self.doubt(NO_CLOSING)

    def fall_to(self, energy_kwh: Decimal) -> None:
        """Lowers the energy to at most that much, by undoing the last rise or scaling down the cost."""
        if self.before and self.before.energy_kwh <= energy_kwh:
            self.energy_kwh, self.energy_cost, self.energy_credit, self.mark = astuple(self.before)
        else:
            self.energy_cost *= energy_kwh / self.energy_kwh
            self.energy_credit *= energy_kwh / self.energy_kwh
            self.energy_kwh = energy_kwh
        self.before = None
