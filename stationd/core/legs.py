"""One stay of a visit at one port, with its energy and its cost."""

from decimal import Decimal

from msgspec import Struct
from msgspec.structs import astuple

from stationd.core.money import ZERO
from stationd.core.tariff import Mark
from stationd.messages import MOST_REASONS, PortStatus, Taken
from stationd.metering.reasons import CHARGER_GUESSED, NO_CLOSING

FAR = Decimal("1.5")
# A smaller step of a meter may be true, and only look fast because its readings were held up.
LEAP_KWH = Decimal(30)
BACKLOG_S = 30  # readings closer than this may have been held up, so their times tell nothing


class Reading(Struct, frozen=True, array_like=True):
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
    final: bool = False  # the charger has given its closing reading
    before: Reading | None = None  # to go back to, if the highest reading proves a glitch
    lower_kwh: Decimal | None = None  # the last reading, if it was below the highest
    offset_kwh: Decimal = ZERO  # where its meter began, if that seems to count on from an earlier leg
    has_reading: bool = False
    needs_times: bool = False  # the cost changed while its readings could not be heard
    doubts: tuple[str, ...] = ()  # why its energy or its cost is a guess
    signed_readings: tuple[str, ...] = ()
    flows_from_s: float | None = None  # at the earliest; only at a port with a max_power_kw
    counted: tuple[float, float] | None = None  # the kWh that are in the peak, and their time
    forecasts_s: dict[int, tuple[float, float]] = {}  # by stage: a time, and the time left at its draw then

    @property
    def meter_kwh(self) -> Decimal:
        return self.offset_kwh + self.energy_kwh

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

    def go_back(self) -> None:
        assert self.before
        self.energy_kwh, self.energy_cost, self.energy_credit, self.mark = astuple(self.before)
        self.before = None

    def scale_to(self, energy_kwh: Decimal) -> None:
        self.energy_cost *= energy_kwh / self.energy_kwh
        self.energy_credit *= energy_kwh / self.energy_kwh
        self.energy_kwh = energy_kwh
