"""A `--world` file: a station's settings, and a section on its drivers that no controller may see."""

from typing import Annotated

from msgspec import Meta

from stationd.settings import Settings
from stationd.settings.base import Conflict, Positive, Section, Timeout
from stationd.settings.rules import Price

MOST_TRAFFIC = 50  # times that at the observed price


class Habit(Section, frozen=True):
    share: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")]
    days: Positive


class Behaviour(Section, frozen=True):
    traffic_by_price: (
        dict[Price, Annotated[float, Meta(ge=0, le=MOST_TRAFFIC, description=f"0 to {MOST_TRAFFIC}")]] | None
    ) = None
    habit: Habit | None = None
    patience_s: Timeout | None = None

    def __post_init__(self) -> None:
        if self.traffic_by_price == {}:
            raise Conflict("traffic_by_price", "needs at least one price, such as {0.55: 1, 0.66: 0.35}")


class WorldSettings(Settings, frozen=True, kw_only=True):
    world: Behaviour = Behaviour()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.world.habit and not self.drivers.observed:
            raise Conflict("world.habit", "needs drivers.observed, the price that drivers are used to")
