"""How long a visit holds its port: from call to start, while charging, and until the port is free."""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import CLEAR_STEP, HOUR_S, KEEP_PER_VISIT, Moments, believed, near
from stationd.settings.rules import Site

LEAST_VISITS = 20
_LEAST_POWER, _MOST_POWER = 1 / 20, 5  # A power outside these multiples of the first guess is a mistake.


class ServiceTime(Struct):
    charging: Moments = field(default_factory=Moments)  # kWh, and seconds
    changing: Moments = field(default_factory=Moments)  # seconds before the start, and after the end
    clearing: dict[int, tuple[float, float]] = {}  # by port: the seconds before the start, and the end's time
    # Promised waits use these two. None means that the first guess stands.
    power_kw: float | None = None
    changeover_s: float | None = None
    # The plan uses this power and changeover, which move only by clear steps.
    planned: tuple[float, float] | None = None

    def charged(self, site: Site, energy_kwh: float, duration_s: float) -> bool:
        """Takes in a charge, or returns False if its power is not plausible."""
        charging, guessed_s_per_kwh = self.charging, HOUR_S / site.port_power_kw
        if not duration_s * _LEAST_POWER < energy_kwh * guessed_s_per_kwh < duration_s * _MOST_POWER:
            return False
        if charging.weight >= 3:
            duration_s = near(duration_s, usual=energy_kwh * charging.y / charging.x)
        charging.fade(KEEP_PER_VISIT)
        charging.add(energy_kwh, duration_s)
        if charging.weight >= LEAST_VISITS:
            # Total time over total energy: a mean of powers would promise too much.
            s_per_kwh = charging.y / charging.x
            error = charging.scatter(s_per_kwh) / charging.x / math.sqrt(2 * charging.weight)
            s_per_kwh = believed(guessed_s_per_kwh, s_per_kwh, max(error, 0.001 * s_per_kwh))
            self.power_kw = None if s_per_kwh == guessed_s_per_kwh else HOUR_S / s_per_kwh
        return True

    def cleared(self, site: Site, port: int, now_s: float) -> None:
        """Takes in the changeover of a port that has become available again."""
        before_s, ended_s = self.clearing.pop(port)
        changing, visit_s = self.changing, self.charging.y
        # A car left overnight counts as one that was very late.
        most_s = visit_s + 3 * (changing.x + changing.y)
        changing.fade(KEEP_PER_VISIT)
        changing.add(min(before_s, most_s), min(now_s - ended_s, most_s))
        if changing.weight >= LEAST_VISITS:
            error_s = max(changing.scatter(-1) / math.sqrt(2 * changing.weight), 0.001 * visit_s)
            changeover_s = believed(site.changeover_s, changing.x + changing.y, error_s)
            self.changeover_s = None if changeover_s == site.changeover_s else changeover_s

    @property
    def share_after(self) -> float | None:
        """The share of the changeover that passes after the end, once that is known."""
        changing = self.changing
        return (
            changing.y / (changing.x + changing.y) if changing.weight >= LEAST_VISITS and changing.y else None
        )

    def in_force(self, site: Site) -> tuple[float, float]:
        """The power in kW, and the changeover in seconds."""
        changeover_s = site.changeover_s if self.changeover_s is None else self.changeover_s
        return self.power_kw or site.port_power_kw, changeover_s

    def review(self, site: Site) -> None:
        guess = site.port_power_kw, site.changeover_s
        (power_kw, changeover_s), (old_kw, old_s) = self.in_force(site), self.planned or guess
        if (
            abs(power_kw / old_kw - 1) > CLEAR_STEP
            or abs(changeover_s - old_s) > CLEAR_STEP * self.charging.y
        ):
            self.planned = float(f"{power_kw:.4g}"), float(f"{changeover_s:.4g}")
