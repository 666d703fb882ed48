"""Readings, and the one definition of a step that a meter cannot have made."""

from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from stationd.settings.rules import Drivers, Site

ROUNDING_KWH = 0.05  # A charger may round its running readings.
COARSE_KWH = 1  # Some meters count in whole kWh.
LEAP_KWH = 30  # A smaller step may be true, and only look fast because its readings were held up.
BACKLOG_S = 20  # Readings closer than this may have been held up, so their times tell nothing.
HELD_UP_S = 60  # Any reading may be this old when it comes.
PEAK_OVER_MEAN = 2

Pace = Literal[
    "sound",
    "fast",  # The step is fast or large, but believable.
    "leap",  # The step is large, and either too fast or far past the request.
    "impossible",
]


class Limits(NamedTuple):
    """What one charge could plausibly deliver."""

    wanted_kwh: float
    battery_kwh: float  # A larger step is believed only if there was time for it.
    most_kwh: float  # No car takes more.
    power_kw: float
    is_rated: bool  # `power_kw` is the port's rating, and not a guess.

    @classmethod
    def at(cls, port: int, site: Site, drivers: Drivers, wanted_kwh: float) -> "Limits":
        rating_kw, most_kwh = site.equipment_of(port).max_power_kw, drivers.most_sound_kwh
        power_kw = rating_kw or PEAK_OVER_MEAN * site.port_power_kw
        return cls(wanted_kwh, most_kwh, most_kwh, power_kw, rating_kw is not None)

    def could_give_kwh(self, duration_s: float) -> float:
        """The most that the port could deliver in that time, with slack for inexact ratings and times."""
        return 1.1 * self.power_kw * (max(duration_s, 0) + 10) / 3600 + COARSE_KWH


class Reading(Struct, frozen=True, array_like=True):
    """What a meter showed at some time from `earliest_s` to `at_s`."""

    shown_kwh: float
    at_s: float
    earliest_s: float
    is_closing: bool = False
    follows_restart: bool = False  # The charger restarted just before this reading.


class Scale(Struct, frozen=True, array_like=True):
    """How a meter's figure gives the energy of the charge."""

    zero_kwh: float  # The meter would show this before any energy had flowed.
    divisor: int = 1

    def energy_kwh(self, shown_kwh: float) -> float:
        if self == PLAIN:
            return shown_kwh  # The bill has the charger's own digits.
        return round(shown_kwh / self.divisor - self.zero_kwh, 9)


PLAIN = Scale(0)


class Count(Struct, frozen=True, array_like=True):
    """One account of a charge's readings so far."""

    started_s: float
    opening_kwh: float | None  # The meter showed this at the start.
    scales: tuple[Scale, ...]  # The meter may use any of these, and uses the first now.
    last: Reading  # This is the last reading that was believed.
    energy_kwh: float = 0
    doubts: tuple[str, ...] = ()
    is_up_to_date: bool = True  # The latest reading was believed.
    may_reset: bool = False  # The charger has restarted, and its meter has not begun again yet.

    def doubted(self, reason: str) -> "Count":
        return self if reason in self.doubts else replace(self, doubts=(*self.doubts, reason))


def is_too_fast(count: Count, reading: Reading, step_kwh: float, limits: Limits) -> bool:
    """Whether the step is more than the port could give. Times that are too close together prove nothing."""
    took_s = reading.at_s - count.last.at_s
    if took_s < BACKLOG_S:
        took_s = reading.at_s - count.started_s
    return took_s >= BACKLOG_S and step_kwh > limits.could_give_kwh(took_s)


def pace(count: Count, reading: Reading, step_kwh: float, limits: Limits) -> Pace:
    """Grades how believable it is that `step_kwh` flowed between the count's last reading and this one."""
    energy_kwh = count.energy_kwh + step_kwh
    could_kwh = limits.could_give_kwh(reading.at_s - max(count.last.earliest_s, count.started_s))
    if energy_kwh > limits.most_kwh or step_kwh > max(limits.battery_kwh, could_kwh):
        return "impossible"
    if limits.is_rated and step_kwh > 0:
        if energy_kwh > limits.could_give_kwh(reading.at_s - count.started_s):
            return "impossible"
        if step_kwh > could_kwh and not reading.is_closing:
            return "impossible"
    if step_kwh > LEAP_KWH and (
        energy_kwh > limits.wanted_kwh + LEAP_KWH or is_too_fast(count, reading, step_kwh, limits)
    ):
        return "leap"
    return "fast" if step_kwh > min(could_kwh, LEAP_KWH) else "sound"
