"""Times of day, and the rows of weekly tables: the opening hours and the time-of-use schedule."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo

from msgspec import Meta, field

from stationd.settings.base import Section, TimeOfDay

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
Month = Annotated[int, Meta(ge=1, le=12, description="a month, 1 to 12")]


def minute_of_day(time: str) -> int:
    hours, minutes = time.split(":")
    return int(hours) * 60 + int(minutes)


def next_time_s(time: str, after_s: float, zone: ZoneInfo) -> float:
    """The Unix time at which the clock next shows that time of day."""
    midnight = datetime.fromtimestamp(after_s, zone).replace(
        hour=0, minute=0, second=0, microsecond=0, fold=0
    )
    times = (midnight + timedelta(days=days, minutes=minute_of_day(time) % 1440) for days in range(3))
    return next(each.timestamp() for each in times if each.timestamp() > after_s)


class Hours(Section, frozen=True, kw_only=True):
    """One row of a weekly table. It runs past midnight when `to` is not after `from`."""

    start: TimeOfDay = field(default="00:00", name="from")
    end: TimeOfDay = field(default="24:00", name="to")
    days: tuple[Weekday, ...] | None = None

    @property
    def is_empty(self) -> bool:
        return self.days == () or (minute_of_day(self.start), minute_of_day(self.end)) == (1440, 0)

    def covers(self, local: datetime) -> bool:
        minute = local.hour * 60 + local.minute
        start, end = minute_of_day(self.start), minute_of_day(self.end)
        is_in_time = start <= minute < end if start < end else minute >= start or minute < end
        return is_in_time and (self.days is None or WEEKDAYS[local.weekday()] in self.days)


def opening_s(hours: Sequence[Hours], wall_s: float, zone: ZoneInfo) -> float:
    """The first Unix time, from `wall_s` on, that a row covers. At least one row must not be empty."""
    starts = sorted({minute_of_day(row.start) for row in hours})
    while not any(row.covers(datetime.fromtimestamp(wall_s, zone)) for row in hours):
        local = datetime.fromtimestamp(wall_s, zone)
        minute = local.hour * 60 + local.minute
        # The steps end at each half-hour too, so that none passes a change to or from summer time.
        next_minute = min([minute // 30 * 30 + 30, *(start for start in starts if start > minute)])
        wall_s = (wall_s // 60 + next_minute - minute) * 60
    return wall_s
