"""A quick model of a site with ports of different kinds and shared power, for screening flat prices.

It has no messages and no books, and is only nearly right. Each car's charging curve is a list of steps of
constant power, so the model jumps from one event to the next: an arrival, the end of a step, or a port that
comes free.
"""

import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from sim_harness.world.cars import Curve, fits
from sim_harness.world.load import Load
from sim_harness.world.site import Scenario
from stationd.model.erlang import Floats


@dataclass(slots=True)
class CarOnSite:
    """A car on the site. It `is_counted` if it came after the warm-up."""

    at_s: float
    plug: str | None
    energy_kwh: float
    curve: Curve
    is_counted: bool
    port: int = 0
    step: int = 0
    got_kwh: float = 0
    until_kwh: float = 0  # The present step of the curve ends at this energy.
    could_kw: float = 0
    power_kw: float = 0


class BareSite:
    def __init__(self, scenario: Scenario) -> None:
        site, station = scenario.truth.station, scenario.settings.station
        self._site, self._places, self._limit_kw = site, station.places, station.whole_kw or math.inf
        if station.grid:
            building_kw = fmean(scenario.behaviour.building_kw_at(60 * hour) for hour in range(24))
            grid_kw = station.grid.max_power_kw or 3 * station.volts * (station.grid.max_amps or 0) / 1000
            self._limit_kw = min(self._limit_kw, max(grid_kw - building_kw, grid_kw / 20))
        self._most_kw = {port: site.equipment_of(port).max_power_kw or math.inf for port in scenario.ports}
        self._least_kw = {port: station.equipment_of(port).min_power_kw for port in scenario.ports}
        self._free_s = dict.fromkeys(scenario.ports, 0.0)  # The time is infinite while a car holds the port.
        self._choices: dict[str | None, list[int]] = {}
        self._waiting: list[CarOnSite] = []
        self._charging: list[CarOnSite] = []  # The cars are in the order of their calls.
        self._now_s, self._next_s = 0.0, math.inf
        self._rows: list[tuple[float, float, float]] = []
        self.waited_s = 0.0  # This sums the waits of the counted cars.

    def _ports_for(self, plug: str | None) -> list[int]:
        """Lists the ports that fit this plug, fastest first.

        A port that is the only one with some other plug comes last, so that it stays free for those cars.
        """
        if plug not in self._choices:
            site, ports = self._site, list(self._free_s)
            ports_by_other_plug = (
                [port for port in ports if fits(site, port, each)] for each in {*site.plugs} - {plug}
            )
            spared = {each[0] for each in ports_by_other_plug if len(each) == 1}
            usable = (port for port in ports if fits(site, port, plug))
            self._choices[plug] = sorted(usable, key=lambda port: (port in spared, -self._most_kw[port]))
        return self._choices[plug]

    def has_room(self, plug: str | None) -> bool:
        return len(self._waiting) + len(self._charging) < self._places and bool(self._ports_for(plug))

    def likely_wait_s(self, plug: str | None) -> float:
        """Estimates a new car's wait, as if every car took the usual power or its part of the limit."""
        usual_kw = min(self._site.port_power_kw, self._limit_kw / max(len(self._charging), 1))
        free_s = {port: max(at_s - self._now_s, 0) for port, at_s in self._free_s.items()}

        def stay_s(car: CarOnSite, port: int) -> float:
            power_kw = min(usual_kw, self._most_kw[port])
            return (car.energy_kwh - car.got_kwh) / power_kw * 3600 + self._site.changeover_s

        free_s |= {car.port: stay_s(car, car.port) for car in self._charging}
        for car in self._waiting:
            port = min(self._ports_for(car.plug), key=free_s.__getitem__)
            free_s[port] += stay_s(car, port)
        return min(free_s[port] for port in self._ports_for(plug))

    def join(self, car: CarOnSite) -> None:
        self._waiting.append(car)
        self._handle_events()

    def run_until(self, until_s: float) -> None:
        """Advances to that time. With `math.inf`, it runs until no event is left."""
        while self._next_s <= until_s and self._next_s < math.inf:
            self._charge_until(self._next_s)
            self._handle_events()
        if until_s < math.inf:
            self._charge_until(until_s)

    def _charge_until(self, until_s: float) -> None:
        hours, self._now_s = (until_s - self._now_s) / 3600, until_s
        for car in self._charging:
            car.got_kwh += car.power_kw * hours

    def _take_step(self, car: CarOnSite, step: int) -> None:
        until_kwh, car_kw = car.curve[step]
        car.step, car.until_kwh = step, min(until_kwh, car.energy_kwh)
        car.could_kw = min(car_kw, self._most_kw[car.port])

    def _handle_events(self) -> None:
        """Ends finished steps and charges, calls waiting cars, shares the power and finds the next event."""
        now_s, next_s, total_kw, counted_kw = self._now_s, math.inf, 0.0, 0.0
        for car in [car for car in self._charging if car.got_kwh >= car.until_kwh - 1e-6]:
            if car.until_kwh < car.energy_kwh:
                self._take_step(car, car.step + 1)
            else:
                self._charging = [each for each in self._charging if each is not car]
                self._free_s[car.port] = now_s + self._site.changeover_s
        if self._waiting and len(self._charging) < len(self._free_s):
            self._waiting = [car for car in self._waiting if not self._call_to_free_port(car)]
            if self._waiting:
                next_s = min((at_s for at_s in self._free_s.values() if at_s > now_s), default=math.inf)
        self._share_power()
        for car in self._charging:
            if power_kw := car.power_kw:
                total_kw += power_kw
                counted_kw += power_kw * car.is_counted
                if (due_s := now_s + (car.until_kwh - car.got_kwh) / power_kw * 3600) < next_s:
                    next_s = due_s
        self._next_s = max(next_s, now_s + 1e-6)
        self._rows.append((now_s, total_kw, counted_kw))

    def _call_to_free_port(self, car: CarOnSite) -> bool:
        """Starts the car at the best free port that fits it, and returns whether there was one."""
        for port in self._ports_for(car.plug):
            if self._free_s[port] <= self._now_s:
                car.port, self._free_s[port] = port, math.inf
                self._take_step(car, 0)
                self._charging.append(car)
                self.waited_s += (self._now_s - car.at_s) * car.is_counted
                return True
        return False

    def _share_power(self) -> None:
        """Shares the limit evenly, and gives what a car cannot take to the others.

        If the limit cannot cover every port's minimum, the later cars get nothing.
        """
        wanted_kw = 0.0
        for car in self._charging:
            car.power_kw = car.could_kw
            wanted_kw += car.could_kw
        if wanted_kw <= self._limit_kw:
            return
        served, spare_kw, left_kw = [], self._limit_kw, self._limit_kw
        for car in self._charging:
            if self._least_kw[car.port] <= spare_kw:
                spare_kw -= self._least_kw[car.port]
                served.append(car)
            else:
                car.power_kw = 0
        served.sort(key=lambda car: car.could_kw)
        for done, car in enumerate(served):
            car.power_kw = min(car.could_kw, left_kw / (len(served) - done))
            left_kw -= car.power_kw

    def loads(self) -> tuple[Load, Floats]:
        """Returns the load of all cars, and the power of the counted cars at the same times."""
        at_s, power_kw, counted_kw = np.array(self._rows).reshape(-1, 3).T
        return Load(at_s, power_kw, power_kw), counted_kw
