"""A `--world` file: a station's settings, and a section on drivers and cars that no controller may see."""

from typing import Annotated, Any, Literal

from msgspec import Meta, field

from stationd.settings import Settings
from stationd.settings.base import Conflict, Positive, Price, Section, TimeOfDay, Timeout
from stationd.settings.times import minute_of_day
from stationd.settings.wiring import Plug, Power

MOST_TRAFFIC = 50  # No price draws more than this multiple of the traffic at the observed price.
Share = Annotated[float, Meta(ge=0, le=1e6, description="a share, 0 to 1000000")]
BuildingPower = Annotated[float, Meta(ge=-1e5, le=1e5, description="kW; it is negative for export")]
Percent = Annotated[float, Meta(gt=0, lt=100, description="a percentage, above 0 and below 100")]


def _check_shares(key: str, shares: dict[Any, float] | None, example: str) -> None:
    if shares is not None and sum(shares.values()) < 1e-9:
        raise Conflict(key, f"needs a share above 0, as in {example}")


class Habit(Section, frozen=True):
    share: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")]
    days: Positive


class Tapering(Section, frozen=True):
    """Cars whose power falls as they fill. `cars.py` says where the figures come from."""

    # The share of the cars whose peak is up to each power, and above the one before.
    peak_kw: dict[Power, Share] = field(default_factory=lambda: {50: 0.08, 100: 0.44, 150: 0.27, 175: 0.21})
    arrival_percent: Percent = 31  # This and the next are medians.
    departure_percent: Percent = 83
    # The share of the peak at each state of charge.
    taper: dict[
        Annotated[float, Meta(gt=0, le=100, description="a percentage, above 0 and up to 100")],
        Annotated[float, Meta(ge=0.01, le=1, description="a share of the peak, 0.01 to 1")],
    ] = field(default_factory=lambda: {80: 0.47, 90: 0.31, 100: 0.15})
    ramp_s: Annotated[float, Meta(ge=0, le=3600, description="seconds, 0 to 3600")] = 60

    def __post_init__(self) -> None:
        _check_shares("peak_kw", self.peak_kw, "{50: 0.3, 150: 0.7}")
        if not self.taper:
            raise Conflict("taper", "needs at least one state of charge, such as {80: 0.47}")
        if self.departure_percent <= self.arrival_percent:
            raise Conflict("departure_percent", f"must be above arrival_percent ({self.arrival_percent:g})")


class Behaviour(Section, frozen=True):
    traffic_by_price: (
        dict[Price, Annotated[float, Meta(ge=0, le=MOST_TRAFFIC, description=f"0 to {MOST_TRAFFIC}")]] | None
    ) = None
    habit: Habit | None = None
    patience_s: Timeout | None = None
    cars: Literal["constant", "tapering"] | Tapering = "constant"
    plugs: dict[Plug, Share] | None = None
    # A car's own charger takes no more than this at such a plug.
    plug_power_kw: dict[Plug, Power] = field(default_factory=lambda: {"type2": 11})
    one_phase_share: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")] = 0
    building_kw: BuildingPower | dict[TimeOfDay, BuildingPower] = 0

    def __post_init__(self) -> None:
        if self.traffic_by_price == {}:
            raise Conflict("traffic_by_price", "needs at least one price, such as {0.55: 1, 1.2: 0}")
        if self.building_kw == {}:
            raise Conflict(
                "building_kw", 'needs at least one time of day, such as {"07:00": 60, "18:00": 15}'
            )
        _check_shares("plugs", self.plugs, "{ccs: 0.8, type2: 0.2}")
        if self.plugs and len({plug.lower() for plug in self.plugs}) < len(self.plugs):
            raise Conflict("plugs", "names a plug twice; upper and lower case are the same")

    def building_kw_at(self, minute: int) -> float:
        """The building's power at a minute of the day. Before the first entry, the last one holds."""
        table = self.building_kw
        if not isinstance(table, dict):
            return table
        return table[min(table, key=lambda time: (minute - minute_of_day(time)) % 1440)]

    @property
    def tapering(self) -> Tapering | None:
        if isinstance(self.cars, Tapering):
            return self.cars
        return Tapering() if self.cars == "tapering" else None


class WorldSettings(Settings, frozen=True, kw_only=True):
    world: Behaviour = Behaviour()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.world.building_kw and not self.station.grid:
            raise Conflict(
                "world.building_kw", "needs station.grid, the connection that it shares with the ports"
            )
        if self.world.habit and not self.drivers.observed:
            raise Conflict("world.habit", "needs drivers.observed, the price that drivers are used to")
