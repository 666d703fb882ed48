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
    """A leg's energy, cost, credit and mark, as they were."""

    energy_kwh: Decimal
    energy_cost: Decimal
    energy_credit: Decimal
    mark: Mark


class Leg(Struct):
    """One stay at one port. A fault ends a leg, and the visit gets another."""

    port: int
    number: int  # as the charger knows it
    called_s: float
    mark: Mark  # of the last reading
    started_s: float | None = None
    energy_kwh: Decimal = ZERO
    energy_cost: Decimal = ZERO  # net
    energy_credit: Decimal = ZERO  # what negative prices took off it
    meter: Meter | None = None  # from its first reading
    before: Booked | None = None  # to go back to, if the last rise proves a glitch
    is_refused: bool = False  # The charger ran it on a Start that had lapsed, so no later reading counts.
    needs_times: bool = False  # the cost changed while its readings could not be heard
    doubts: tuple[str, ...] = ()  # why its energy or its cost is a guess, besides the meter's reasons
    signed_readings: tuple[str, ...] = ()
    flows_from_s: float | None = None  # at the earliest
    counted: tuple[float, float] | None = None  # the kWh that are in the peak, and their time
    forecasts_s: dict[int, tuple[float, float]] = {}  # by stage: a time, and the time left at its draw then
    sun: SunCount | None = None  # at the last reading, where the site's surplus has a price
    sun_share: float = 0  # of the energy before that reading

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
        if not (meter := self.meter):
            return self.doubts
        counts_on = (
            meter.shown_kwh > meter.energy_kwh and not meter.doubts and meter.count.scales[0].zero_kwh > 0
        )
        return self.doubts + meter.doubts + (COUNTS_ON,) * counts_on

    def doubt(self, reason: str) -> None:
        """Marks its receipt as estimated. The reason is a sentence that a driver can understand."""
        if reason not in self.doubts and len(self.doubts) < 2 * MOST_REASONS:
            self.doubts += (reason,)

    def take_doubts(self, report: PortStatus | Taken) -> None:
        """Adds those that the charger has about its own reading."""
        for reason in (report.estimated_because or (CHARGER_GUESSED,)) if report.estimated else ():
            self.doubt(reason)

    def break_off(self) -> None:
        """Call when the charge goes on in another leg, though this one was not seen to end."""
        if not self.final:
            self.doubt(NO_CLOSING)

    def fall_to(self, energy_kwh: Decimal) -> None:
        """Takes back the last rise, or else a share of all. The energy is then that much at most."""
        if self.before and self.before.energy_kwh <= energy_kwh:
            self.energy_kwh, self.energy_cost, self.energy_credit, self.mark = astuple(self.before)
        else:
            self.energy_cost *= energy_kwh / self.energy_kwh
            self.energy_credit *= energy_kwh / self.energy_kwh
            self.energy_kwh = energy_kwh
        self.before = None
