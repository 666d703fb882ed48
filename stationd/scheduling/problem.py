"""What the planner is asked, and what it answers. Times are Unix times."""

import numpy as np
from msgspec import Struct

from stationd.model.erlang import Floats

HOUR_S = 3600
Steps = tuple[tuple[float, float], ...]  # Each value holds from its time on, and the first also before.


def values_at(steps: Steps, times_s: Floats) -> Floats:
    starts_s, values = np.array(steps, float).T
    return np.asarray(values[np.maximum(starts_s.searchsorted(times_s, "right") - 1, 0)])


class Stay(Struct, frozen=True, kw_only=True):
    """One car. Its powers are grants, of which it draws the share `uptake`."""

    id: str | None = None  # A car with no id is only expected to come.
    from_s: float
    finish_s: float  # The car should have its energy by then.
    ready_s: float  # The car must have its energy by then.
    wanted_kwh: float
    promised_kwh: float = 0  # This is a part of the wanted energy.
    most_kw: float
    least_kw: float = 0
    uptake: float = 1  # A car on one phase of three has a third.
    load: tuple[tuple[str, float], ...] = ()  # Each limit that it is under, and the part that counts there.
    is_hurried: bool = False  # Only a promise to another car may delay it.
    awaits_sun: bool = False  # Of hours that cost the same it takes the last, and the surplus until then.
    is_on: bool = False
    may_switch: bool = True  # It has been on, or off, for long enough.

    @property
    def spare_s(self) -> float:
        """How long it could wait, and still finish in time."""
        return self.finish_s - self.from_s - HOUR_S * self.wanted_kwh / (self.most_kw * self.uptake)


class Problem(Struct, frozen=True, kw_only=True):
    now_s: float
    stays: tuple[Stay, ...]  # They are in the order of their promises.
    costs_per_kwh: Steps
    limits_kw: dict[str, Steps] = {}
    peak_per_kw: float = 0
    peak_period_s: float = 900
    paid_peak_kw: float = 0  # The month has reached this peak, or will in any case.
    past: "Problem | None" = None  # The last days, if it is time to judge them in hindsight.


class Run(Struct, frozen=True, array_like=True):
    """A stretch of charging."""

    from_s: float
    to_s: float
    power_kw: float  # This is the mean that the car really draws.


class CarPlan(Struct, frozen=True, array_like=True):
    grant_kw: float  # It holds until the next schedule.
    runs: tuple[Run, ...]
    dearest_per_kwh: float  # The cost in the dearest of its hours.
    short_kwh: float  # This much of its promise cannot be kept.


Curve = tuple[tuple[float, float], ...]  # Peaks in kW, rising, each with a day's least cost under it.


class Schedule(Struct, frozen=True):
    from_s: float
    until_s: float  # The next one is due then.
    cars: dict[str, CarPlan]
    past_curve: Curve | None = None
