"""How fast cars charge at each kind of port, and how much they slow down from what they draw now."""

from msgspec import Struct

from stationd.core.learning.evidence import HOUR_S, KEEP_PER_VISIT, MOST_FACTOR, near

STAGES = 5  # A charge is divided into this many parts of equal energy.
_FIRST_VISITS = 3  # The first guess weighs as much as this many visits, and fades as real ones come.


class Speeds(Struct):
    # By the port's max_power_kw in watts, or 0: faded sums of the visits, their kWh and their hours.
    ports: dict[int, tuple[float, float, float]] = {}
    # By stage: faded sums of the time left if the draw had stayed as it was, and of the time really left.
    # Cars that a power limit holds back have stages of their own.
    slowing_s: dict[int, tuple[float, float]] = {}

    def power_kw(self, rating_w: int, guess_kw: float) -> float:
        if rating_w not in self.ports:
            return guess_kw
        visits, energy_kwh, hours = self.ports[rating_w]
        guess_kwh = max(_FIRST_VISITS - visits / 8, 0) * energy_kwh / visits
        return (energy_kwh + guess_kwh) / (hours + guess_kwh / guess_kw)

    def charged(self, rating_w: int, guess_kw: float, energy_kwh: float, duration_s: float) -> None:
        usual_h = energy_kwh / self.power_kw(rating_w, guess_kw)
        visits, all_kwh, hours = (KEEP_PER_VISIT * each for each in self.ports.get(rating_w, (0, 0, 0)))
        self.ports[rating_w] = (
            visits + 1,
            all_kwh + energy_kwh,
            hours + near(duration_s / HOUR_S, usual_h),
        )

    def slowing(self, stage: int) -> float:
        """How many times longer the rest of a charge takes than the present draw suggests."""
        at_draw_s, true_s = self.slowing_s.get(stage, (0, 0))
        return (true_s + HOUR_S / 2) / (at_draw_s + HOUR_S / 2)  # The first guess is half an hour unslowed.

    def took(self, stage: int, at_draw_s: float, true_s: float) -> None:
        sums_s = self.slowing_s.get(stage, (0, 0))
        at_draw_s = min(at_draw_s, MOST_FACTOR * true_s)
        self.slowing_s[stage] = (
            KEEP_PER_VISIT * sums_s[0] + at_draw_s,
            KEEP_PER_VISIT * sums_s[1] + min(true_s, MOST_FACTOR * at_draw_s),
        )
