"""What the building draws beside the ports, and so what it leaves them of the grid connection.

The site's meter shows the building and the ports together, and neither it nor the chargers report at the same
moments. Subtracting their last figures would take a car that speeds up for the building, and cut it; and then
take the cut for room, and raise it again. So each reading gives only bounds on the building's load. The
estimate rises at once to the lower bound, and falls when the upper bound has stayed below it for a while.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from stationd.core.power.room import GRID, SITE, UNLIMITED_W, phase_limit
from stationd.messages import GridReading
from stationd.settings.rules import Site
from stationd.settings.supply import phases_in_use, watts
from stationd.settings.wiring import PHASES

LATE_S, PROMPT_S = 30, 8  # A reading may show the ports as they were this long ago.
NOISE = 0.02  # The meter's noise may be this share of the connection.
# A fall by this share of the connection is followed once it has lasted this many seconds.
FALLS = ((0.1, 45), (NOISE, 300))
MOST_SIGNS = 3  # So few signs of a late or a prompt meter count, so that a change is soon noticed.
ALL_EXPORT = 0.85  # The export is at least this share of what the currents give if no phase imports.
USUAL_S = 1800  # What is usual in an hour of the day follows the readings of about this long.
DISTRUST = 3  # Each watt of overload takes this many off what cars are supposed to have gained unreported.


class Draw(NamedTuple):
    """What the ports draw together under one limit, in watts."""

    least_w: int = 0
    likely_w: int = 0
    most_w: int = 0


class Seen(Struct, frozen=True, array_like=True):
    """One reading: the upper bound on the building's load, and what the ports likely drew."""

    at_s: float
    most_building_w: int
    ports_w: int


class Estimate(Struct):
    """The building's load under one limit of the connection."""

    building_w: int
    recent: list[Seen] = []
    last_w: tuple[int, int] | None = None  # The meter's figure and the ports', at the last reading.
    promptness: int = 0  # It is above 0 if the meter has mostly moved together with the ports.

    @property
    def late_s(self) -> float:
        return PROMPT_S if self.promptness > 0 else LATE_S

    def hear(self, meter_w: int, ports: Draw, limit_w: int, now_s: float) -> None:
        """Raises the estimate to this reading's lower bound, or lowers it if the upper bounds allow that."""
        noise_w, most_w = NOISE * limit_w, meter_w - ports.least_w
        self._follow_lateness(meter_w, ports.likely_w, noise_w)
        recent = [each for each in self.recent if each.at_s > now_s - FALLS[-1][1]]
        if meter_w - ports.likely_w <= self.building_w + noise_w:
            # The meter has caught up with any cut, so earlier draws explain nothing any more.
            recent = [Seen(each.at_s, each.most_building_w, 0) for each in recent]
        unreported_w = max(ports.most_w - ports.likely_w - DISTRUST * max(meter_w - limit_w, 0), 0)
        earlier_w = [each.ports_w for each in recent if each.at_s > now_s - self.late_s]
        self.building_w = max(self.building_w, meter_w - max([ports.likely_w + unreported_w, *earlier_w]))
        still_needed = [
            each for each in recent if each.most_building_w > most_w or each.ports_w > ports.likely_w
        ]
        self.recent = [*still_needed, Seen(now_s, most_w, ports.likely_w)]
        for share, calm_s in FALLS:
            calm = [each for each in self.recent if each.at_s > now_s - calm_s]
            if (highest_w := max(each.most_building_w for each in calm)) < self.building_w - share * limit_w:
                self.building_w, self.recent = highest_w, calm

    def _follow_lateness(self, meter_w: int, ports_w: int, noise_w: float) -> None:
        """Counts a sign of a prompt meter if it shows a step of the ports, or of a late one if it misses a
        rise.

        A fall that the meter does not show proves nothing, since the building may have taken its place.
        """
        (was_meter_w, was_ports_w), self.last_w = self.last_w or (meter_w, ports_w), (meter_w, ports_w)
        if abs(step_w := ports_w - was_ports_w) < 2 * noise_w:
            return
        unshown_w, missing_w = step_w - (meter_w - was_meter_w), self.building_w + ports_w - meter_w
        if abs(unshown_w) < abs(step_w) / 4 and abs(missing_w) < abs(step_w) / 2:
            self.promptness = min(self.promptness + 1, MOST_SIGNS)
        elif step_w > 0:
            self.promptness = max(self.promptness - 1, -MOST_SIGNS)


def _signed_amps(reading: GridReading, volts: int) -> list[float]:
    """The currents, negative for export.

    Many meters give no sign. All phases are taken to export if the exported power is nearly the sum of
    theirs.
    """
    amps = reading.amps or ()
    is_export = min(amps, default=0) >= 0 and -1000 * reading.power_kw >= ALL_EXPORT * volts * sum(amps)
    return [-each if is_export else each for each in amps]


def connection_w(site: Site) -> dict[str, int]:
    """The limits of the grid connection. Its power counts under the site's own limit."""
    grid = site.grid
    assert grid
    phase_w = int((grid.max_amps or 0) * site.volts)
    limits_w = {phase_limit(GRID, phase): phase_w for phase in PHASES if phase_w}
    return {SITE: watts(grid.max_power_kw) if grid.max_power_kw else len(PHASES) * phase_w} | limits_w


class Building(Struct):
    estimates: dict[str, Estimate] = {}  # By limit. It is empty while the meter is silent.
    heard_s: float = 0
    is_alerted: bool = False
    usual_left_w: dict[str, dict[int, int]] = {}  # By limit, and by hour of the day.

    def hear(self, reading: GridReading, draws: dict[str, Draw], site: Site, now_s: float) -> None:
        """Updates the estimate under each limit. `draws` is what the ports draw under each."""
        limits_w, meters_w = connection_w(site), {SITE: round(1000 * reading.power_kw)}
        if site.grid and site.grid.max_amps:
            for phase, amps in zip(PHASES, _signed_amps(reading, site.volts), strict=False):
                meters_w[phase_limit(GRID, phase)] = round(amps * site.volts)
        self.estimates = {limit: each for limit, each in self.estimates.items() if limit in meters_w}
        for limit, meter_w in meters_w.items():
            draw = draws.get(limit, Draw())
            estimate = self.estimates.setdefault(limit, Estimate(meter_w - draw.least_w))
            estimate.hear(meter_w, draw, limits_w[limit], now_s)
        self.heard_s, self.is_alerted = now_s, False

    def note_usual(self, site: Site, hour: int, passed_s: float) -> None:
        """Blends what the building leaves now into the running mean for this hour of the day."""
        for limit, left_w in self.left_w(site).items():
            usual_w = self.usual_left_w.setdefault(limit, {}).setdefault(hour, left_w)
            self.usual_left_w[limit][hour] = round(usual_w + (left_w - usual_w) * min(passed_s / USUAL_S, 1))

    def left_w(self, site: Site) -> dict[str, int]:
        """What the ports may have under each limit of the connection."""
        grid, limits_w = site.grid, connection_w(site)
        assert grid
        phases = len(phases_in_use(site, range(1, site.ports + 1))) if grid.max_amps else len(PHASES)
        if not self.estimates:
            fallback_w = watts(grid.fallback_kw)
            by_phase_w = {limit: min(each, fallback_w // phases) for limit, each in limits_w.items()}
            return by_phase_w | {SITE: fallback_w}
        # A phase that the meter says nothing of is taken to carry an even share of the building.
        even_w = self.estimates[SITE].building_w // phases
        left_w = {
            limit: max(limit_w - (self.estimates[limit].building_w if limit in self.estimates else even_w), 0)
            for limit, limit_w in limits_w.items()
        }
        if grid.max_amps:
            phases_w = sum(each for limit, each in left_w.items() if limit != SITE)
            left_w[SITE] = min(left_w[SITE] if grid.max_power_kw else UNLIMITED_W, phases_w)
        return left_w

    def silent_s(self, site: Site) -> float:
        """When the meter will count as silent, if it sends nothing more."""
        return self.heard_s + site.grid.stale_after_s if site.grid and self.estimates else math.inf

    def alert_s(self, site: Site, link_since_s: float) -> float:
        """When a silent meter is alerted. After an outage of the daemon, it first gets time to be heard."""
        if not site.grid or self.estimates or self.is_alerted:
            return math.inf
        return max(self.heard_s, link_since_s) + site.grid.stale_after_s


def sum_draws(draws: Iterable[Draw]) -> Draw:
    return Draw(*map(sum, zip(*draws, strict=True)))
