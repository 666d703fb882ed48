"""Tells from a car's readings whether it is full or lacks power. This affects only what the phone says."""

from dataclasses import dataclass
from decimal import Decimal

TRICKLE_KW = 0.5
IDLE_S = 10  # A car is full once it has drawn no more than a trickle for this long.
# If the charger reports no power, the car is full once its meter has stood still for three times the longest
# gap between two rises, within these bounds. Until a gap is known, FIRST_STILL_S holds.
STILL_S, FIRST_STILL_S, LONGEST_STILL_S = 30, 120, 1800
MOMENT_S = 3  # A called car often has no power for this long, while other chargers make room.


@dataclass
class Flow:
    """When one leg's meter last rose, when it last drew power, and since when it has been granted none."""

    leg: int | None
    rose_s: float
    energy_kwh: Decimal = Decimal(0)
    longest_step_s: float | None = None  # This is the longest time from one rise to the next.
    drew_s: float = 0
    unpowered_s: float | None = None
    has_lacked_power: bool = False

    def follow(
        self, now_s: float, energy_kwh: Decimal, draw_kw: float | None, *, may_draw: bool, has_power: bool
    ) -> None:
        """Takes in the present readings.

        Time in which the car may not draw never counts towards being full.
        """
        if energy_kwh != self.energy_kwh and self.energy_kwh:
            self.longest_step_s = max(self.longest_step_s or 0, now_s - self.rose_s)
        if energy_kwh != self.energy_kwh or not may_draw:
            self.energy_kwh, self.rose_s = energy_kwh, now_s
        if draw_kw is None or draw_kw >= TRICKLE_KW or not may_draw:
            self.drew_s = now_s
        self.has_lacked_power |= self.lacks_power(now_s)
        self.unpowered_s = None if has_power else self.unpowered_s or now_s

    def lacks_power(self, now_s: float) -> bool:
        return self.unpowered_s is not None and now_s >= self.unpowered_s + MOMENT_S

    def is_full(self, now_s: float, draw_kw: float | None) -> bool:
        if not self.energy_kwh:
            return False
        if draw_kw is not None:
            return now_s >= self.drew_s + IDLE_S
        still_s = FIRST_STILL_S if self.longest_step_s is None else 3 * self.longest_step_s
        return now_s >= self.rose_s + min(max(still_s, STILL_S), LONGEST_STILL_S)
