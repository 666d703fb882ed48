"""Draws a site's circuits, and checks the current on each phase. It shares no code with the daemon."""

from random import Random

from msgspec.structs import replace

from sim_harness.chaos.judging import require
from stationd.settings import Settings
from stationd.settings.rules import Observed, Site
from stationd.settings.wiring import PHASES, Circuit, Equipment

VOLTS = 230


def with_circuits(site: Site, ports: int, random: Random) -> Site:
    """Three-phase sockets, in two or three circuits that lie inside one another or side by side."""

    def circuit(numbers: range) -> Circuit:
        max_amps = random.choice([None, 16, 25, 32, 40, 63])
        max_power_kw = random.choice([11, 17.5, 30] + [None] * 4 * bool(max_amps))
        return Circuit(tuple(numbers), max_power_kw, max_amps)

    split = random.randint(2, ports - 1)
    circuits = {"feed": circuit(range(1, ports + random.randint(0, 1))), "left": circuit(range(1, split + 1))}
    if random.random() < 0.5:
        last = circuits["feed"].ports[-1]
        circuits["third"] = circuit(range(split + 1, last + 1) if last > split + 1 else range(1, 3))
    equipment = {
        port: Equipment(
            random.choice([11, 22, 22]),
            random.choice([0, 4.2]),
            phases=tuple(random.sample(PHASES, 3)) if random.random() < 0.8 else None,
        )
        for port in range(1, ports + 1)
    }
    limit_kw = random.choice([None, None, 40])
    wiring = {"circuits": circuits, "equipment": equipment, "max_power_kw": limit_kw}
    return replace(site, ports=ports, port_power_kw=22, give_up_s=86_400, **wiring)


def with_short_charges(settings: Settings) -> Settings:
    """A car on one phase would otherwise outlast the faults by hours."""
    drivers = replace(settings.drivers, battery_kwh=2, observed=Observed(0.6, 1.5))
    return replace(settings, drivers=drivers)


class Fuses:
    def __init__(self, site: Site, random: Random) -> None:
        # A port whose phases the settings do not name is wired somehow all the same.
        self._lines = {port: each.phases or random.sample(PHASES, 3) for port, each in site.equipment.items()}
        self._circuits = site.circuits | {
            "the site": Circuit(tuple(site.equipment), site.max_power_kw or 1e6)
        }
        self._amps: dict[int, dict[str, float]] = {port: {} for port in site.equipment}

    def draw(self, port: int, amps: float, car_phases: int) -> None:
        self._amps[port] = dict.fromkeys(self._lines[port][:car_phases], amps)

    def check(self) -> None:
        for name, circuit in self._circuits.items():
            amps = [sum(self._amps[port].get(line, 0) for port in circuit.ports) for line in PHASES]
            is_over = max(amps) > (circuit.max_amps or 1e6) + 1e-6
            is_over |= sum(amps) * VOLTS / 1000 > (circuit.max_power_kw or 1e6) + 1e-6
            require(not is_over, "every circuit's limit holds", (name, circuit, self._amps))
