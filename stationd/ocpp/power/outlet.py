"""How a port's power turns into its charger's amperes or watts."""

import math
from typing import NamedTuple, Self

from stationd.ocpp.news import Rate, Unit
from stationd.ocpp.wire.fields import bare
from stationd.settings.ocpp import Charger
from stationd.settings.rules import Site
from stationd.settings.supply import LEAST_AMPS, RATING_SLACK

MOST_AC_KW, MOST_AC_VOLTS = 44, 300
MOST_KW = 1e6
USUAL_DEFAULT_KW = 4.2  # This is 6 A on three phases.
_AC_PLUGS = ("type1", "type2", "type3", "j1772", "mennekes", "schuko")
_DC_PLUGS = ("ccs", "ccs1", "ccs2", "chademo", "mcs")


class Outlet(NamedTuple):
    volts: float
    phases: int
    is_ac: bool
    is_dc: bool  # A port that is known as neither AC nor DC is sent watts first.
    own_share: float = 1  # A charger with fewer phases or volts than its supply gets this share of the watts.

    @classmethod
    def at(cls, site: Site, port: int, charger: Charger) -> Self:
        """Describes a port from the settings. Under a limit in amperes, the site's wiring decides."""
        equipment, supply = site.equipment_of(port), site.supply_of(port)
        plugs = set(map(bare, equipment.plug_names))
        power_kw = equipment.max_power_kw or min(
            site.port_power_kw, supply.limit_w / 1000 if supply.holds_amps else math.inf
        )
        is_dc = charger.volts > MOST_AC_VOLTS or not plugs.isdisjoint(_DC_PLUGS)
        is_ac = not is_dc and (power_kw <= MOST_AC_KW or not plugs.isdisjoint(_AC_PLUGS))
        if supply.holds_amps and not is_dc:
            own_share = min(charger.phases / supply.phase_count, 1) * min(charger.volts / site.volts, 1)
            return cls(site.volts, supply.phase_count, is_ac, is_dc, own_share)
        phases = len(equipment.phases) if equipment.phases and not is_dc else charger.phases
        return cls(charger.volts, phases, is_ac, is_dc)

    @property
    def ampere_w(self) -> float:
        return self.volts * self.phases

    @property
    def least_kw(self) -> float:
        return LEAST_AMPS * self.ampere_w / 1000

    @property
    def named_phases(self) -> int | None:
        """The number of phases to state in a profile, or None for OCPP's default of three."""
        return self.phases if self.phases < 3 and self.volts <= MOST_AC_VOLTS else None

    def granted_kw(self, power_kw: float, max_amps: float | None) -> float:
        """Returns a grant's usable power. Its whole amperes may come to a little more than `power_kw`."""
        if max_amps is None or self.is_dc:
            return power_kw
        return min(power_kw * RATING_SLACK, max_amps * self.ampere_w / 1000)

    def rate(self, power_kw: float, unit: Unit, watts_share: float = 1) -> Rate:
        """Turns power into a limit. It is rounded down, but not to 0, at which some chargers end the charge.

        `watts_share` is the part of the watts to send to a charger that puts them all on its car's phases.
        """
        step_w = self.ampere_w if unit == "A" else 1
        steps = math.floor(round(1000 * min(power_kw, MOST_KW) / step_w, 6))
        if steps < (LEAST_AMPS if unit == "A" and not self.is_dc else 2):
            return Rate(1, 0)
        limit = steps if unit == "A" else max(int(steps * min(watts_share, self.own_share)), 1)
        return Rate(limit, round(steps * step_w / 1000, 3))

    def least_rate(self, min_power_kw: float, unit: Unit) -> Rate:
        """Returns the lowest limit on which a car charges, for a charger that rejects a pause."""
        return self.rate(
            max(min_power_kw, self.least_kw) if unit == "A" else min_power_kw or self.least_kw, unit
        )


def safe_default_kw(site: Site, port: int, charger: Charger) -> float:
    """Returns a power that is safe even if every port draws its own at once, without asking the daemon."""
    equipment, supply, given_kw = site.equipment_of(port), site.supply_of(port), charger.default_power_kw
    found_kw = [equipment.min_power_kw or USUAL_DEFAULT_KW if given_kw is None else given_kw]
    found_kw += [equipment.max_power_kw or math.inf, (site.max_power_kw or math.inf) / site.ports]
    for circuit in map(site.circuits.__getitem__, supply.circuits):
        amps_kw = (circuit.max_amps or math.inf) * supply.ampere_w / 1000
        found_kw.append(min(circuit.max_power_kw or math.inf, amps_kw) / len(circuit.ports))
    return min(*found_kw, site.grid.fallback_kw / site.ports if site.grid else math.inf)
