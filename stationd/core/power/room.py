"""What is left under each limit of a site, and how much of each a port's power uses.

A limit in amperes is three limits here, one for each phase, in watts on that phase. A port's power uses a
part of a limit: a third of a phase's, or a third of a circuit's watts if its car is on one phase of three.
"""

from functools import lru_cache
from typing import Self

from stationd.settings.rules import Site
from stationd.settings.supply import Supply, watts
from stationd.settings.wiring import PHASES

WHOLE = 6  # Parts are counted in sixths, so that halves and thirds stay exact.
UNLIMITED_W = 10**12
SITE, GRID = "/site", "/grid"  # No circuit's name begins with a slash.
Load = tuple[tuple[str, int], ...]  # Each limit that a port is under, and the part of its power that counts.


class Room:
    def __init__(self, left: dict[str, int]) -> None:
        self.left = left  # The values are in sixths of a watt.

    @classmethod
    def under(cls, limits_w: dict[str, int]) -> Self:
        return cls({limit: WHOLE * power_w for limit, power_w in limits_w.items()})

    def copy(self) -> "Room":
        return Room(self.left.copy())

    def for_w(self, load: Load) -> int:
        """The power that a port with this load could still be given.

        It is negative where a limit is passed.
        """
        return min([self.left[limit] // part for limit, part in load])

    def take(self, load: Load, power_w: int) -> None:
        for limit, part in load:
            self.left[limit] -= part * power_w


def phase_limit(circuit: str, phase: str) -> str:
    return f"{circuit}/{phase}"


class Wiring:
    """The limits of the site's circuits, and which of them each port counts against."""

    def __init__(self, site: Site) -> None:
        self.limits_w: dict[str, int] = {}  # Only the circuits' limits are here.
        for name, circuit in site.circuits.items():
            if circuit.max_power_kw:
                self.limits_w[name] = watts(circuit.max_power_kw)
            if circuit.max_amps:
                phase_w = int(circuit.max_amps * site.volts)
                self.limits_w |= {phase_limit(name, phase): phase_w for phase in PHASES}
        self._grid_has_phases = bool(site.grid and site.grid.max_amps)
        self.load = lru_cache(maxsize=None)(self._load)

    def _load(self, supply: Supply, in_use: tuple[int, ...] | None) -> Load:
        """The limits that a port counts against.

        `in_use` lists its car's phases from 0, or is None for all.
        """
        count = supply.phase_count
        power_part = WHOLE * len(in_use) // count if in_use else WHOLE
        # Where the order of the phases is not known, the car may be on any of them.
        phases = [supply.phases[n] for n in in_use or range(count)] if supply.phases else PHASES
        load = [
            (SITE, power_part),
            *((name, power_part) for name in supply.circuits if name in self.limits_w),
        ]
        by_phase = [name for name in supply.circuits if phase_limit(name, PHASES[0]) in self.limits_w]
        for name in [*by_phase, GRID] if self._grid_has_phases else by_phase:
            load += [(phase_limit(name, phase), WHOLE // count) for phase in phases]
        return tuple(load)
