"""The baseline: the single price that would have earned most, with everyone let in who finds a place.

Candidates are screened with a bare first-come, first-served queue. Only the winner goes through the real
controller, and every reported figure comes from that run. Where ports or cars differ, or power is shared, the
screen is only nearly right, so the controller also chooses among its best few.
"""

import dataclasses
import heapq
import math
from bisect import bisect_right
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
from msgspec.structs import replace

from sim_harness import runs
from sim_harness.replay.bare_site import BareSite, CarOnSite
from sim_harness.replay.pool import Report, part_of
from sim_harness.world.cars import Vehicle
from sim_harness.world.drivers import Layer
from sim_harness.world.peak import PeakTariff
from sim_harness.world.queue import BareQueue
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd.core.calendar import Calendar
from stationd.core.events import Now
from stationd.core.money import exact, minor_unit
from stationd.core.tariff import Known, Tariff, TariffState
from stationd.model.erlang import Floats
from stationd.settings.deadlines import Deadlines
from stationd.settings.rules import Admission, Learning

TRY_ALL_UP_TO = 300
_SWEEP = 40
_FEWEST_FINALISTS, _MOST_FINALISTS = 3, 12
_CLIMB_FACTOR, _MOST_CLIMBS = 1.07, 8
_HIGHEST_PRICE = 1e6  # The settings allow no higher price.
# A car is its arrival time, patience, kWh, revenue, the most that it and all later cars can earn, and its
# index among all drivers.
_Car = tuple[float, float, float, float, float, int]


def flat_scenario(scenario: Scenario, price_per_kwh: float) -> Scenario:
    """Returns the scenario with one fixed price, at which everyone who finds a place is admitted.

    The station is given the true drivers, so that a wrong belief about them cannot make it close.
    """
    settings = scenario.settings
    pricing = replace(
        settings.pricing,
        fixed_price_per_kwh=price_per_kwh,
        min_price_per_kwh=0,
        max_price_per_kwh=None,
        when_unprofitable="sell",
    )
    settings = replace(
        settings,
        drivers=scenario.truth.drivers,
        pricing=pricing,
        admission=Admission("qba"),
        learning=Learning(enabled=False),
        deadlines=Deadlines(),
    )
    return dataclasses.replace(scenario, settings=settings)


def cost_steps(scenario: Scenario, until_s: float) -> tuple[list[float], list[float]]:
    """Returns the times from the start at which the all-in cost may change, and the cost from each."""
    rules, start_s = scenario.settings, scenario.traffic.start_wall_s
    slots = [Known(slot.start_s, slot.end_s, slot.price_per_kwh, 1) for slot in scenario.slots]
    tariff = Tariff(TariffState(slots), rules.tariff, Calendar(rules))
    times_s, costs, wall_s = [], [], start_s
    while wall_s < start_s + until_s:
        times_s.append(wall_s - start_s)
        cost_per_kwh, _, wall_s = tariff.cost_at(wall_s, Now(0, wall_s))
        costs.append(float(cost_per_kwh))
    return times_s, costs


class Screen:
    """Works out quickly, with a bare queue, the profit that the controller would make at a flat price."""

    finalists = 1  # This many of the best prices must be ranked rightly.

    def __init__(self, scenario: Scenario, skip_days: float) -> None:
        self._rules, self._truth, self.drivers = scenario.settings, scenario.truth, scenario.drivers()
        self.demand, self._from_s = self.drivers.demand, skip_days * DAY_S
        self._times_s, self._costs = cost_steps(scenario, (scenario.traffic.days + 2) * DAY_S)
        self._integrals = [0.0, *np.cumsum(np.diff(self._times_s) * self._costs[:-1]).tolist()]
        self._least_cost = min(self._costs)

    def _cars(self, price_per_kwh: float) -> tuple[Layer, list[int]]:
        """Returns the drivers who come at this price, in time order, and the index of each among all drivers.

        A layer is one copy of the traffic. A low price draws drivers from further layers, and the index runs
        through all layers in turn.
        """
        drivers = self.drivers
        layers = [drivers.layer(number) for number in range(drivers.layers_for(price_per_kwh))]
        everyone = Layer(*map(np.concatenate, zip(*layers, strict=True)))
        felt = drivers.felt(drivers.usual_price_per_kwh or 0, price_per_kwh, everyone.at_s)
        come = np.flatnonzero(everyone.draw < drivers.shares(felt))
        come = come[np.argsort(everyone.at_s[come], kind="stable")]
        return Layer(*(column[come] for column in everyone)), come.tolist()

    def _cost_integral(self, at_s: float) -> float:
        """Returns the cost per kWh integrated over the seconds up to `at_s`.

        The difference between two times, multiplied by the kWh a second, is the cost of a charge.
        """
        step = bisect_right(self._times_s, at_s) - 1
        return self._integrals[step] + (at_s - self._times_s[step]) * self._costs[step]

    def _in_coins(self, amounts: Floats) -> Floats:
        """Rounds amounts half up to the smallest coin, even where a float falls just short of a tie."""
        coin = float(minor_unit(self._rules.station.currency))
        return np.floor(amounts / coin + 0.5000001) * coin

    def profit(self, price_per_kwh: float, to_beat: float = -math.inf) -> float:
        """Returns the profit at this price, or -inf as soon as `to_beat` is out of reach."""
        pricing = self._rules.pricing
        if not (average_kwh := self.demand.energy_kwh(price_per_kwh)):
            return 0
        cars, places = self._cars(price_per_kwh)
        energies_kwh = np.round(cars.appetite * average_kwh, 3).clip(0.001, self.demand.battery_kwh)
        amounts = self._in_coins(energies_kwh * price_per_kwh)
        revenues = amounts - self._in_coins(amounts - amounts / pricing.vat_factor)
        # The most that the cars from each one onwards can add: all served at once, at the lowest cost.
        best_margins = np.maximum(revenues - self._least_cost * energies_kwh, 0) * (cars.at_s >= self._from_s)
        ceilings = np.cumsum(best_margins[::-1])[::-1]
        if best_margins.sum() < to_beat:
            return -math.inf
        columns = (
            column.tolist() for column in (cars.at_s, cars.patience_s, energies_kwh, revenues, ceilings)
        )
        return self._serve(zip(*columns, places, strict=True), to_beat)

    def _serve(self, cars: Iterable[_Car], to_beat: float) -> float:
        """Runs the cars through the queue and returns the profit, or -inf once `to_beat` is out of reach."""
        site, pricing, station = self._truth.station, self._rules.pricing, self._rules.station
        kw_per_s, penalty_per_s = site.port_power_kw / 3600, pricing.wait_penalty_per_minute / 60
        queue, profit = BareQueue(min(site.ports, station.ports), station.places, site.changeover_s), 0.0
        for at_s, patience_s, kwh, revenue, ceiling, _ in cars:
            if profit + ceiling < to_beat:
                return -math.inf
            if (start_s := queue.start_s(at_s)) is not None and start_s - at_s <= patience_s:
                queue.join(end_s := start_s + kwh / kw_per_s)
                if at_s >= self._from_s:
                    cost = (self._cost_integral(end_s) - self._cost_integral(start_s)) * kw_per_s
                    profit += revenue - cost - penalty_per_s * (start_s - at_s)
        return profit


class PowerScreen(Screen):
    """The screen for a site with unlike ports or cars, shared power, or a cost for its peak."""

    finalists = _MOST_FINALISTS

    def __init__(self, scenario: Scenario, skip_days: float) -> None:
        super().__init__(scenario, skip_days)
        self._scenario, self._fleet = scenario, scenario.fleet()
        self._peak = PeakTariff(scenario.settings, scenario.traffic, skip_days)
        self._vehicles: dict[int, Vehicle] = {}

    def _vehicle(self, place: int) -> Vehicle:
        """Returns the vehicle of the driver with this index among all drivers."""
        if place not in self._vehicles:
            layer, index = 0, place
            while index >= (size := len(self.drivers.layer(layer).at_s)):
                layer, index = layer + 1, index - size
            self._vehicles[place] = self._fleet.vehicle(layer, index)
        return self._vehicles[place]

    def _serve(self, cars: Iterable[_Car], to_beat: float) -> float:
        site, penalty_per_s = BareSite(self._scenario), self._rules.pricing.wait_penalty_per_minute / 60
        takings = least_cost = 0.0
        for at_s, patience_s, kwh, revenue, ceiling, place in cars:
            if takings - least_cost - penalty_per_s * site.waited_s + ceiling < to_beat:
                return -math.inf
            site.run_until(at_s)
            plug = (vehicle := self._vehicle(place)).plug
            if site.has_room(plug) and (patience_s == math.inf or site.likely_wait_s(plug) <= patience_s):
                site.join(CarOnSite(at_s, plug, kwh, vehicle.curve(kwh), is_counted=at_s >= self._from_s))
                if at_s >= self._from_s:
                    takings, least_cost = takings + revenue, least_cost + self._least_cost * kwh
        site.run_until(math.inf)
        load, counted_kw = site.loads()
        cost = np.diff([self._cost_integral(at_s) for at_s in load.at_s.tolist()]) @ counted_kw[:-1] / 3600
        return takings - float(cost) - penalty_per_s * site.waited_s - self._peak.bill(load)[1]


def best_price(scenario: Scenario, skip_days: float = 0, report: Report = lambda _: None) -> float:
    """Returns the flat price that would have earned most.

    Where the screen is exact, its winner is taken. Elsewhere its finalists are run through the controller,
    best first, until the rest cannot win. The progress is rough, since the number of runs is not known
    beforehand.
    """
    if scenario.is_uniform and not scenario.settings.tariff.peak_per_kw_month:
        return _finalists(Screen(scenario, skip_days), scenario, report)[0][0]
    profits: dict[float, float] = {}
    errors: list[float] = []
    for price_per_kwh, screened in _finalists(
        PowerScreen(scenario, skip_days), scenario, part_of(report, 0, 0.4)
    ):
        # Stop when this price could not win, even if the screen erred here by more than it has so far: by its
        # largest error plus the range of its errors.
        if len(errors) >= _FEWEST_FINALISTS and (
            screened + 2 * max(errors) - min(errors) < max(profits.values())
        ):
            break
        profits[price_per_kwh] = _true_profit(scenario, skip_days, price_per_kwh)
        errors.append(profits[price_per_kwh] - screened)
        report(0.4 + 0.4 * len(errors) / _MOST_FINALISTS)
    if scenario.has_stays:
        _climb(scenario, skip_days, profits, part_of(report, 0.8, 1))
    return max(profits, key=lambda price_per_kwh: (profits[price_per_kwh], price_per_kwh))


def _true_profit(scenario: Scenario, skip_days: float, price_per_kwh: float) -> float:
    """Returns the profit at this flat price from a run of the real controller."""
    record = runs.run_directly(flat_scenario(scenario, price_per_kwh))
    return float(runs.result("", record, skip_days, scenario).profit)


def _climb(scenario: Scenario, skip_days: float, profits: dict[float, float], report: Report) -> None:
    """Tries higher prices in the controller while they earn more, and adds them to `profits`.

    The screen frees a port once its car is charged, so the screen's prices are too low where cars stay
    longer.
    """
    pricing, observed = scenario.settings.pricing, scenario.settings.drivers.observed
    step, price_per_kwh = exact(pricing.step), observed.price_per_kwh if observed else max(profits)
    for done in range(_MOST_CLIMBS):
        report(done / _MOST_CLIMBS)
        price_per_kwh = float(round(exact(price_per_kwh) / step) * step)
        is_allowed = pricing.min_price_per_kwh <= price_per_kwh <= (pricing.max_price_per_kwh or math.inf)
        if is_allowed and price_per_kwh not in profits:
            profits[price_per_kwh] = _true_profit(scenario, skip_days, price_per_kwh)
        price_per_kwh = _CLIMB_FACTOR * max(profits, key=profits.__getitem__)


def _finalists(screen: Screen, scenario: Scenario, report: Report) -> list[tuple[float, float]]:
    """Returns the screen's best prices, best first, each with its profit.

    Every multiple of the step is tried. Where there are very many, sweeps first narrow them down.
    """
    pricing = scenario.settings.pricing
    step, demand = exact(pricing.step), screen.demand
    cap = _HIGHEST_PRICE if pricing.max_price_per_kwh is None else pricing.max_price_per_kwh
    low, allowed = math.ceil(exact(pricing.min_price_per_kwh) / step), math.floor(exact(cap) / step)
    if low > allowed:  # Only a fixed price can have bounds with no multiple between them.
        return [(pricing.fixed_price_per_kwh or pricing.min_price_per_kwh, 0)]
    high = max(min(allowed, math.ceil(exact(demand.max_price_per_kwh) / step) - 1), low)
    # Below the price at which the average driver fills the battery, the same energy only brings in less.
    full = demand.max_price_per_kwh * math.exp(-demand.elasticity_per_kwh * demand.battery_kwh)
    low = low if screen.drivers.answer_price else min(max(low, math.floor(Decimal(full) / step)), high)
    profits: dict[int, float] = {}

    def best_of(multiples: Iterable[int]) -> list[int]:
        """Screens these multiples of the step, and returns the best of all those screened so far."""
        for multiple in multiples:
            if multiple not in profits:
                leaders = heapq.nlargest(screen.finalists, profits.values())
                to_beat = leaders[-1] if len(leaders) == screen.finalists else -math.inf
                profits[multiple] = screen.profit(float(multiple * step), to_beat)
                report(len(profits) / (len(profits) + _SWEEP))
        return heapq.nlargest(screen.finalists, profits, key=lambda multiple: (profits[multiple], multiple))

    while True:
        # The sweep is even in energy and starts with the dearest price, because a good profit found early
        # cuts the crowded runs short.
        spread = np.geomspace(high + 1, low + 1, _SWEEP).tolist()
        sweep = [min(max(round(value) - 1, low), high) for value in spread]
        best = best_of(sweep)[0]
        if high - low < TRY_ALL_UP_TO:
            rest = list(range(low, high + 1))
            # Nearby prices go first, since the sweep found too few good ones to cut others short.
            if screen.finalists > 1:
                rest.sort(key=lambda multiple: abs(multiple - best))
            return [(float(multiple * step), profits[multiple]) for multiple in best_of(rest)]
        nearest = min(range(_SWEEP), key=lambda index: abs(sweep[index] - best))
        high, low = sweep[max(nearest - 2, 0)], sweep[min(nearest + 2, _SWEEP - 1)]
