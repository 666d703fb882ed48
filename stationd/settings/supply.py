"""What follows from the wiring for one port, and for all together. The daemon and the bridge both go by it.

A port's power is always given as if its car used all of the port's phases. So 11.04 kW at a three-phase
port means 16 A, also for a car that takes only a third of that on one phase.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from stationd.settings.base import Conflict
from stationd.settings.wiring import PHASES, Circuit, Grid, Phase

if TYPE_CHECKING:
    from stationd.settings.rules import Site

LEAST_AMPS = 6  # No AC car may draw under a lower limit.
LEAST_W_A_PHASE = 1400  # That is 6 A, rounded up.
PRINTED_W = 50  # A charger may give its limit to a tenth of a kW.
NO_LIMIT_W = 1_000_000  # A port with no rating and no limit above it is granted this much.
LEAST_THREE_PHASE_W = 10_000  # A charger with a lower rating most likely has one phase.
MOST_OVER_AMPS = 1.2  # A power may be this many times what its currents give at the rated voltage.
RATING_SLACK = 1.004  # A socket of 32 A is sold as 22 kW, and gives 22.08.


def watts(power_kw: float) -> int:
    return math.floor(power_kw * 1000 + 1e-6)


class Supply(NamedTuple):
    """What the wiring allows one port."""

    circuits: tuple[str, ...]
    phases: tuple[Phase, ...] | None  # None means three phases, in an unknown order.
    phase_count: int
    ampere_w: int  # This is the power of one ampere on all of the port's phases.
    holds_amps: bool  # Some limit above the port is in amperes, so it is granted whole amperes.
    least_w: int  # The port is granted at least this, or nothing.
    most_w: int
    limit_w: int  # This is the lowest of the limits above the port.

    @property
    def six_amps_w(self) -> int:
        return LEAST_AMPS * self.ampere_w if self.holds_amps else LEAST_W_A_PHASE * self.phase_count

    @property
    def enough_w(self) -> int:
        """A power on which any car could charge, or all that the port can ever have if that is less."""
        return min(self.six_amps_w, min(self.most_w, self.limit_w) - PRINTED_W)


def _limits(site: "Site", port: int) -> Iterator[tuple[str, Circuit | Grid]]:
    """The circuits and the grid connection that feed the port, each with its key under `station`."""
    yield from ((f"circuits.{name}", each) for name, each in site.circuits.items() if port in each.ports)
    if site.grid:
        yield "grid", site.grid


def _limits_w(key: str, limit: Circuit | Grid, ampere_w: int) -> Iterator[tuple[int, str]]:
    """A circuit's or the grid's limits in watts, each with the words that name it in an error."""
    if limit.max_power_kw:
        yield watts(limit.max_power_kw), f"station.{key}.max_power_kw ({limit.max_power_kw:g})"
    if limit.max_amps:
        yield int(limit.max_amps) * ampere_w, f"station.{key}.max_amps ({limit.max_amps:g})"


def _lowest_limit(site: "Site", port: int, ampere_w: int) -> tuple[int, str]:
    """The lowest limit above the port in watts, and the words that name it in an error."""
    found = [each for key, limit in _limits(site, port) for each in _limits_w(key, limit, ampere_w)]
    if site.max_power_kw:
        found.append((watts(site.max_power_kw), f"station.max_power_kw ({site.max_power_kw:g})"))
    return min(found, default=(NO_LIMIT_W, ""))


def supply_of(site: "Site", port: int) -> Supply:
    equipment = site.equipment_of(port)
    phase_count = len(equipment.phases or PHASES)
    ampere_w, holds_amps = phase_count * site.volts, any(each.max_amps for _, each in _limits(site, port))
    least_w, limit_w = watts(equipment.min_power_kw), _lowest_limit(site, port, ampere_w)[0]
    most_w = watts(equipment.max_power_kw) if equipment.max_power_kw else limit_w
    if holds_amps:
        least_w = max(least_w, LEAST_AMPS * ampere_w)
        most_w = max(int(most_w * RATING_SLACK) // ampere_w * ampere_w, min(least_w, most_w))
    circuits = tuple(name for name, each in site.circuits.items() if port in each.ports)
    return Supply(circuits, equipment.phases, phase_count, ampere_w, holds_amps, least_w, most_w, limit_w)


def check_supplies(site: "Site") -> None:
    """Raises if some port could never charge a car."""
    for port in range(1, site.ports + 1) if site.shares_power else ():
        supply, equipment = site.supply_of(port), site.equipment_of(port)
        limit_w, limit = _lowest_limit(site, port, supply.ampere_w)
        if limit and watts(equipment.min_power_kw) > limit_w:
            raise Conflict(
                f"equipment.{port}.min_power_kw", f"is above {limit}, so no car could charge there"
            )
        if supply.holds_amps and supply.least_w > min(supply.most_w, limit_w):
            lowest = limit if limit_w < supply.least_w else f"its max_power_kw ({equipment.max_power_kw:g})"
            raise Conflict(
                f"equipment.{port}",
                f"needs {supply.least_w / 1000:g} kW for 6 A on each of its phases, which is above {lowest}; "
                "if the port has one phase, name it, as in  phases: [L1]",
            )
    if site.grid and site.grid.fallback_kw > (grid_kw := _whole_w(site, site.grid) / 1000):
        raise Conflict("grid.fallback_kw", f"is above the connection's {grid_kw:g} kW; lower it")


def phases_in_use(site: "Site", ports: tuple[int, ...] | range) -> list[Phase]:
    return sorted({phase for port in ports for phase in site.supply_of(port).phases or PHASES})


def _whole_w(site: "Site", limit: Circuit | Grid) -> int:
    """The most that a circuit or the grid connection can give, on the phases that its ports use."""
    ports = limit.ports if isinstance(limit, Circuit) else range(1, site.ports + 1)
    return min(_limits_w("", limit, site.volts * len(phases_in_use(site, ports))))[0]


def together_kw(site: "Site") -> float:
    """The most that all ports can draw together under every limit."""
    found_kw = [site.max_power_kw or math.inf, _whole_w(site, site.grid) / 1000 if site.grid else math.inf]
    if site.circuits:
        # From the innermost circuit outwards, each one's power is put down to its first port.
        powers_w = {port: site.supply_of(port).most_w for port in range(1, site.ports + 1)}
        for circuit in sorted(site.circuits.values(), key=lambda each: len(each.ports)):
            inside_w = sum(powers_w.pop(port, 0) for port in circuit.ports)
            powers_w[circuit.ports[0]] = min(inside_w, _whole_w(site, circuit))
        found_kw.append(sum(powers_w.values()) / 1000)
    return min(found_kw)
