"""The settings that the controller obeys. They are stored in the journal, so they hold no secrets."""

import math
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from msgspec import Meta, field

from stationd.settings.base import (
    Conflict,
    Count,
    Duration,
    NotNegative,
    Percent,
    Positive,
    Price,
    Section,
    Text,
    TimeOfDay,
    Timeout,
    Topic,
)
from stationd.settings.deadlines import Deadlines
from stationd.settings.groups import NO_GROUP, Group, GroupName
from stationd.settings.supply import Supply, check_supplies, supply_of, together_kw
from stationd.settings.times import Hours, Month, Weekday, minute_of_day
from stationd.settings.wiring import Circuit, CircuitName, Equipment, Grid, Power, PowerOrZero, check_circuits

MOST_TRAFFIC_ELASTICITY = 50

Policy = Literal["joap", "wait_limit", "greedy", "qba"]
Cost = Annotated[float, Meta(ge=-1e6, le=1e6, description="a price per kWh; it may be negative")]
StationId = Annotated[
    str, Meta(pattern=r"^\w[\w.-]{0,63}\Z", description="up to 64 letters, digits, '-', '_' or '.'")
]
Currency = Annotated[str, Meta(pattern=r"^[A-Z]{3}\Z", description="an ISO 4217 code such as EUR")]


def _check_table(key: str, table: object) -> None:
    if isinstance(table, dict):
        minutes = [minute_of_day(time) % 1440 for time in table]
        if not minutes or len(set(minutes)) < len(minutes):
            raise Conflict(key, "needs at least one time of day, and each time only once")


_DEFAULT_EQUIPMENT = Equipment()


class Site(Section, frozen=True, dict=True):
    id: StationId
    ports: Annotated[int, Meta(ge=1, le=200, description="a whole number from 1 to 200")]
    port_power_kw: Annotated[float, Meta(ge=1e-6, description="a number above 0")]
    parking_places: Annotated[int, Meta(ge=1, le=10_000, description="1 to 10000 cars")] | None = None
    changeover_s: Duration = 0
    claim_timeout_s: Timeout = 300
    timezone: Text = "UTC"
    currency: Currency = "EUR"
    give_up_s: Timeout = 86_400
    max_power_kw: Power | None = None
    after_power_limit: Literal["lift", "hold"] | PowerOrZero = "lift"
    equipment: dict[Count, Equipment] = {}
    resume_within_s: Literal["always"] | Duration = 600
    circuits: dict[CircuitName, Circuit] = {}
    grid: Grid | None = None
    volts: Annotated[
        int, Meta(ge=100, le=300, description="whole volts from phase to neutral, 100 to 300")
    ] = 230
    name: Annotated[str, Meta(pattern=r"\S", max_length=60, description="up to 60 characters")] | None = None
    hours: tuple[Hours, ...] | None = None

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise Conflict("timezone", "is no known time zone; use a name such as Europe/Helsinki") from None
        if self.hours is not None and all(row.is_empty for row in self.hours):
            raise Conflict("hours", "would never open the station; add a row, or remove the key to stay open")
        if self.places < self.ports:
            raise Conflict("parking_places", f"counts charging cars too; make it {self.ports} or more")
        most_kw, after = self.max_power_kw, self.after_power_limit
        if not self.shares_power and after != "lift":
            raise Conflict("after_power_limit", "has no effect without max_power_kw; add that")
        if most_kw is not None and not isinstance(after, str) and after > most_kw:
            raise Conflict("after_power_limit", f"is above station.max_power_kw ({most_kw:g}); lower it")
        for port in self.equipment:
            if port > self.ports:
                raise Conflict(f"equipment.{port}", f"is no port, since station.ports is {self.ports}")
        check_circuits(self.circuits, self.ports)
        check_supplies(self)

    def resumes_after(self, outage_s: float, *, has_rebooted: bool) -> bool:
        """Whether a port's car counts as the same after an outage. A reboot hides the outage's length."""
        within_s = self.resume_within_s
        return within_s == "always" or (not has_rebooted and outage_s <= within_s)

    @property
    def title(self) -> str:
        return self.name or self.id

    def equipment_of(self, port: int) -> Equipment:
        return self.equipment.get(port, _DEFAULT_EQUIPMENT)

    @property
    def shares_power(self) -> bool:
        return bool(self.max_power_kw or self.circuits or self.grid)

    @cached_property
    def _supplies(self) -> dict[int, Supply]:
        return {}

    def supply_of(self, port: int) -> Supply:
        if port not in self._supplies:
            self._supplies[port] = supply_of(self, port)
        return self._supplies[port]

    @cached_property
    def whole_kw(self) -> float | None:
        """What the limits allow all ports together, beside an idle building. None if there is no limit."""
        return together_kw(self) if self.shares_power else None

    @property
    def has_ratings(self) -> bool:
        return any(each.max_power_kw for each in self.equipment.values())

    @property
    def plugs(self) -> list[str]:
        """All plugs that the settings name, in lower case."""
        return sorted({plug for each in self.equipment.values() for plug in each.plug_names})

    @property
    def places(self) -> int:
        return self.parking_places or 10 * self.ports


class Observed(Section, frozen=True):
    price_per_kwh: Positive
    energy_kwh: Positive


class Drivers(Section, frozen=True):
    arrivals_per_hour: NotNegative | dict[TimeOfDay, NotNegative]
    battery_kwh: Annotated[float, Meta(gt=0, le=10_000, description="above 0, at most 10000")] = 100
    elasticity_per_kwh: Positive = 0.05
    full_battery_utility: Positive | None = None
    observed: Observed | None = None
    energy_cv: Annotated[float, Meta(ge=0, le=3, description="a number from 0 to 3")] = 0
    traffic_elasticity: Annotated[float, Meta(ge=0, le=MOST_TRAFFIC_ELASTICITY, description="0 to 50")] = 0

    def __post_init__(self) -> None:
        _check_table("arrivals_per_hour", self.arrivals_per_hour)
        if self.observed and self.full_battery_utility:
            raise Conflict("observed", "and full_battery_utility both set the demand curve; keep one")
        if not self.observed and not self.full_battery_utility:
            raise Conflict(
                "full_battery_utility",
                "is missing; add it, or  observed: {price_per_kwh: 0.55, energy_kwh: 11.3}",
            )
        if self.traffic_elasticity and not self.observed:
            raise Conflict("traffic_elasticity", "needs observed, the price at which arrivals_per_hour holds")
        if self.observed and self.observed.energy_kwh > self.battery_kwh:
            raise Conflict("observed.energy_kwh", "is more than battery_kwh; lower it or raise that")
        if self.observed and self.observed.energy_kwh * self.elasticity_per_kwh > 20:
            raise Conflict("elasticity_per_kwh", "times observed.energy_kwh must be 20 or less; lower it")

    @property
    def most_sound_kwh(self) -> float:
        """The highest believable reading of one visit. A higher one is in Wh, or is a lifetime's total."""
        return max(2 * self.battery_kwh, 250)


Amount = Annotated[float, Meta(ge=0, le=1e9, description="an amount of money, 0 or more")]


class IdleFee(Section, frozen=True):
    per_minute: Amount
    grace_s: Duration = 0
    max: Amount | None = None
    only_while_waiting: bool = False


class PlugPrice(Section, frozen=True):
    offset_per_kwh: Cost


class Pricing(Section, frozen=True):
    wait_penalty_per_minute: Annotated[float, Meta(ge=0, le=1e9, description="a number, 0 or more")] = 0.4
    min_price_per_kwh: Price = 0
    max_price_per_kwh: Price | None = None
    fixed_price_per_kwh: Price | None = None
    step: Annotated[float, Meta(ge=1e-9, le=1e6, description="a number above 0, such as 0.01")] = 0.01
    vat_percent: Percent = 0
    when_unprofitable: Literal["close", "sell"] = "close"
    idle_fee: IdleFee | None = None
    plugs: dict[Text, PlugPrice] | None = None

    def __post_init__(self) -> None:
        low, high, fixed = self.min_price_per_kwh, self.max_price_per_kwh, self.fixed_price_per_kwh
        if high is not None and high < low:
            raise Conflict("max_price_per_kwh", f"is below min_price_per_kwh ({low:g}); change one")
        if fixed is not None and not low <= fixed <= (math.inf if high is None else high):
            raise Conflict(
                "fixed_price_per_kwh", "is outside min_price_per_kwh and max_price_per_kwh; change one"
            )
        step = Decimal(repr(self.step))
        lowest = math.ceil(Decimal(repr(low)) / step) * step
        if fixed is None and high is not None and lowest > Decimal(repr(high)):
            raise Conflict(
                "step", "has no multiple between min_price_per_kwh and max_price_per_kwh; make it finer"
            )

    def offset_per_kwh(self, plug: str) -> float:
        """What is added to the posted price at a plug, whose name is given in lower case."""
        prices = (each for name, each in (self.plugs or {}).items() if name.lower() == plug)
        return next((each.offset_per_kwh for each in prices), 0)

    @property
    def vat_factor(self) -> float:
        return 1 + self.vat_percent / 100


class Pin(Section, frozen=True):
    sub_processes: Annotated[Count, Meta(le=100_000)]
    spacing_s: Duration


class Admission(Section, frozen=True):
    policy: Policy = "joap"
    tau: Literal["auto"] | Positive = "auto"
    pin: Pin | None = None
    admit_if_free: bool = False

    def __post_init__(self) -> None:
        if self.pin and self.tau != "auto":
            raise Conflict("pin", "and tau both set the spacing; remove one")


class Period(Section, frozen=True):
    """One row of a time-of-use table."""

    price_per_kwh: Cost
    start: TimeOfDay = field(default="00:00", name="from")
    end: TimeOfDay = field(default="24:00", name="to")
    days: tuple[Weekday, ...] | None = None
    months: tuple[Month, ...] | None = None

    def covers(self, local: datetime) -> bool:
        hours = Hours(start=self.start, end=self.end, days=self.days)
        return hours.covers(local) and (self.months is None or local.month in self.months)


class Tariff(Section, frozen=True):
    fallback_per_kwh: Cost
    surcharge_per_kwh: Cost | dict[TimeOfDay, Cost] = 0
    stale_after_s: Timeout = 7200
    unit: Text | None = None
    topic: Topic | None = None
    schedule: tuple[Period, ...] | dict[TimeOfDay, Cost] | None = None
    peak_per_kw_month: Amount = 0
    peak_period_s: Annotated[int, Meta(ge=60, le=86_400, description="whole seconds, 60 to 86400")] = 900
    export_per_kwh: Cost | None = None

    def __post_init__(self) -> None:
        if 86_400 % self.peak_period_s:
            raise Conflict("peak_period_s", "must divide a day evenly, as 900, 1800 and 3600 do")
        _check_table("schedule", self.schedule)
        _check_table("surcharge_per_kwh", self.surcharge_per_kwh)

    @property
    def surcharge_range(self) -> tuple[float, float]:
        """The lowest and the highest surcharge of the day."""
        table = self.surcharge_per_kwh
        return (min(table.values()), max(table.values())) if isinstance(table, dict) else (table, table)


class Learning(Section, frozen=True):
    enabled: bool = True
    explore: bool = True
    reset: Text | None = None  # Each new value makes the station forget what it has learned.
    max_rise_percent: Annotated[float, Meta(ge=0, le=10_000, description="a number from 0 to 10000")] = 25


class Rules(Section, frozen=True, kw_only=True):
    station: Site
    drivers: Drivers
    tariff: Tariff
    pricing: Pricing = Pricing()
    admission: Admission = Admission()
    learning: Learning = Learning()
    deadlines: Deadlines = Deadlines()
    groups: dict[GroupName, Group] = {}

    def group_of(self, account: str | None) -> Group:
        """The account's group. An account that is in no group gets an empty one, with no special terms."""
        for group in self.groups.values():
            if account in group.accounts:
                return group
        return NO_GROUP
