"""Drivers, chargers and a price feed, which know the daemon only through its messages."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from itertools import count
from typing import Protocol
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from sim_harness.world.cars import Fleet, Vehicle, fits, port_phases
from sim_harness.world.chargers import AVAILABLE, Delivery, SimulatedCharger
from sim_harness.world.drivers import Drivers
from sim_harness.world.power_chargers import Draw, PowerCharger
from sim_harness.world.settings import Behaviour
from sim_harness.world.timeline import Timeline
from sim_harness.world.traffic import DAY_S, Stay, TrafficTrace
from stationd.core.money import exact
from stationd.core.planning import first_offer
from stationd.messages import Arrival, Decision, Error, GridReading, Plan, PortStatus, Receipt, Slot
from stationd.model.erlang import Floats
from stationd.settings import Settings
from stationd.settings.rules import Rules
from stationd.settings.times import next_time_s

_SLOTS_A_MESSAGE = 2000
PRICES_OUT = "14:00"  # Tomorrow's prices are known from this time on.
# These are a driver's index in a layer, and the fields of Layer there.
_Driver = tuple[int, float, float, float, float]


@dataclass(frozen=True)
class Scenario:
    settings: Settings  # The controller believes these.
    truth: Rules  # Drivers and chargers really behave by these.
    traffic: TrafficTrace
    slots: Sequence[Slot] = ()
    reading_every_s: float | None = None
    behaviour: Behaviour = field(default_factory=Behaviour)

    def drivers(self) -> Drivers:
        return Drivers(self.truth, self.behaviour, self.traffic)

    def fleet(self) -> Fleet:
        return Fleet(self.truth.station, self.behaviour, self.traffic)

    @property
    def ports(self) -> range:
        return range(1, min(self.truth.station.ports, self.settings.station.ports) + 1)

    @property
    def power_varies(self) -> bool:
        """Whether the power can change within one charge."""
        return bool(self.settings.station.shares_power or self.behaviour.tapering)

    @property
    def is_uniform(self) -> bool:
        """Whether any car can use any port, and takes `port_power_kw` there."""
        has_equipment = self.truth.station.equipment or self.settings.station.equipment
        cars_differ = self.behaviour.plugs or self.traffic.plugs or self.behaviour.one_phase_share
        return not (self.power_varies or has_equipment or cars_differ or self.has_stays)

    @property
    def has_stays(self) -> bool:
        """Whether cars leave at their own times, and not when they are charged."""
        return bool(self.traffic.stays or self.truth.deadlines.ready_by)


@dataclass
class Record:
    """What the world saw. Times are since the start."""

    came_s: dict[str, float] = field(default_factory=dict)
    # These drivers would have come at the observed price.
    stayed_away_s: list[float] = field(default_factory=list)
    gave_up: set[str] = field(default_factory=set)  # These were admitted, and left on hearing the wait.
    decisions: dict[str, Decision] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    plans: list[tuple[float, Plan]] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    errors: list[Error] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)  # They are in time order. A uniform scenario has none.
    # Each tells of a car sent to a port that it cannot use.
    wrong_ports: list[str] = field(default_factory=list)

    # Only cars that leave at their own times are listed.
    wanted_kwh: dict[str, Decimal] = field(default_factory=dict)

    def forget(self) -> None:
        """Drops what has been recorded, to keep a long run's memory flat."""
        for kept in (self.came_s, self.stayed_away_s, self.gave_up, self.decisions, self.receipts):
            kept.clear()
        self.wanted_kwh.clear()
        del self.deliveries[:], self.draws[:], self.plans[:-1]


def car_id(index: int, layer: int = 0) -> str:
    return f"car-{index}+{layer}" if layer else f"car-{index}"


class StationClient(Protocol):
    """How the world reaches the station."""

    def arrive(self, arrival: Arrival) -> None: ...
    def depart(self, visit_id: str) -> None: ...
    def report(self, port: int, status: PortStatus) -> None: ...
    def offer(self, slots: Sequence[Slot]) -> None: ...
    def meter(self, reading: GridReading) -> None: ...


class World:
    def __init__(self, scenario: Scenario, timeline: Timeline) -> None:
        self.record, self.scenario, self._timeline = Record(), scenario, timeline
        self.chargers: dict[int, SimulatedCharger | PowerCharger] = {}
        self._fleet = None if scenario.is_uniform else scenario.fleet()
        self._vehicles: dict[str, Vehicle] = {}  # A car is kept here from its arrival until it leaves.
        self._drivers = scenario.drivers()
        # A layer is one copy of the traffic. A price below the usual one draws drivers from further layers.
        self._layers_started = 0
        self._layers_with_drivers_left = 0
        self._cars_on_site = 0
        self._unanswered: dict[str, float] = {}  # Each id has the longest wait that its driver accepts.
        self._price_per_kwh = self._drivers.usual_price_per_kwh  # It is None if the settings name no price.
        self._posted_s = 0.0  # The present price has been posted since then.
        # Drivers with a habit remember this average of past prices.
        self._remembered_per_kwh = self._price_per_kwh or 0
        self._traffic_share = self._drivers.usual_share
        self._next_slot = bisect_left(scenario.slots, timeline.start_wall_s, key=lambda slot: slot.end_s)
        self._average_kwh: float | None = None  # The average driver buys this at the posted price.

    @property
    def done(self) -> bool:
        return not (self._layers_with_drivers_left or self._unanswered or self._cars_on_site)

    def start(self, client: StationClient) -> None:
        self._client, scenario, site = client, self.scenario, self.scenario.truth.station
        # A charger that says nothing for `give_up_s` is taken to hang.
        reading_every_s = scenario.reading_every_s or scenario.settings.station.give_up_s / 2
        for port in scenario.ports:
            report, meter = partial(client.report, port), self.record.deliveries
            if self._fleet:
                self.chargers[port] = PowerCharger(
                    self._timeline,
                    port,
                    report,
                    meter,
                    self.record.draws,
                    vehicle_of=partial(self._plug_in, port),
                    most_kw=site.equipment_of(port).max_power_kw or math.inf,
                    changeover_s=site.changeover_s,
                    reading_every_s=reading_every_s,
                    tells_power=scenario.power_varies,
                    phases=port_phases(site, port),
                    volts=site.volts,
                )
            else:
                self.chargers[port] = SimulatedCharger(
                    self._timeline, report, meter, site.port_power_kw, site.changeover_s, reading_every_s
                )
            report(AVAILABLE)
        if grid := scenario.settings.station.grid:
            self._read_meter(grid.stale_after_s / 2)
        self._publish_prices()
        self._add_layers(self._drivers.layers_for(self._price_per_kwh) if self._price_per_kwh else 1)

    def _read_meter(self, every_s: float) -> None:
        scenario, timeline = self.scenario, self._timeline
        local = datetime.fromtimestamp(
            timeline.start_wall_s + timeline.now_s, ZoneInfo(scenario.truth.station.timezone)
        )
        ports_kw = sum(each.power_kw for each in self.chargers.values() if isinstance(each, PowerCharger))
        self._client.meter(
            GridReading(scenario.behaviour.building_kw_at(60 * local.hour + local.minute) + ports_kw)
        )
        timeline.after(every_s, partial(self._read_meter, every_s))

    def _plug_in(self, port: int, visit_id: str) -> Vehicle:
        assert self._fleet
        vehicle = self._vehicles.get(visit_id, self._fleet.stranger)
        if not fits(self.scenario.truth.station, port, vehicle.plug):
            self.record.wrong_ports.append(f"{visit_id} was sent to port {port}, which has no {vehicle.plug}")
        return vehicle

    def hear_plan(self, plan: Plan) -> None:
        drivers, price_per_kwh, now_s = self._drivers, plan.price_per_kwh, self._timeline.now_s
        self.record.plans.append((now_s, plan))
        self._average_kwh = None if price_per_kwh is None else drivers.demand.energy_kwh(price_per_kwh)
        # A closed station draws as many drivers as the usual price does.
        price_per_kwh = drivers.usual_price_per_kwh if price_per_kwh is None else price_per_kwh
        if drivers.answer_price and price_per_kwh not in (None, self._price_per_kwh):
            assert price_per_kwh is not None
            if self.scenario.behaviour.habit:
                self._remembered_per_kwh = float(drivers.remembered(*self._price_history()))
            self._price_per_kwh, self._posted_s = price_per_kwh, now_s
            self._traffic_share = drivers.share(price_per_kwh)
            self._add_layers(drivers.layers_for(price_per_kwh))

    def _price_history(self) -> tuple[float, float, Floats]:
        return (
            self._remembered_per_kwh,
            self._price_per_kwh or 0,
            np.array(self._timeline.now_s - self._posted_s),
        )

    def hear_decision(self, decision: Decision) -> None:
        if self.record.decisions.setdefault(decision.id, decision) is decision:
            self._cars_on_site += decision.admitted
            if not decision.admitted:
                self._vehicles.pop(decision.id, None)
            if (decision.wait_s or 0) > self._unanswered.pop(decision.id, math.inf):
                self.record.gave_up.add(decision.id)
                self._client.depart(decision.id)

    def hear_receipt(self, receipt: Receipt) -> None:
        self._cars_on_site -= self.record.receipts.setdefault(receipt.id, receipt) is receipt
        self._vehicles.pop(receipt.id, None)

    def _add_layers(self, layers: int) -> None:
        for number in range(self._layers_started, layers):
            layer = self._drivers.layer(number)
            first = int(layer.at_s.searchsorted(self._timeline.now_s)) if number else 0
            self._layers_started = number + 1
            self._layers_with_drivers_left += 1
            self._schedule_next_driver(
                number, zip(count(first), *(column[first:].tolist() for column in layer))
            )

    def _schedule_next_driver(self, layer: int, drivers: Iterator[_Driver]) -> None:
        if driver := next(drivers, None):
            self._timeline.at(driver[1], partial(self._decide, layer, drivers, driver))
        else:
            self._layers_with_drivers_left -= 1

    def _decide(self, layer: int, drivers: Iterator[_Driver], driver: _Driver) -> None:
        """Decides whether a driver comes. One who does drives on if the price is too high to buy anything."""
        self._schedule_next_driver(layer, drivers)
        (index, at_s, appetite, draw, patience_s), energy_kwh = driver, self._average_kwh
        if self.scenario.behaviour.habit:
            self._traffic_share = self._drivers.share(float(self._drivers.felt(*self._price_history())))
        if draw >= self._traffic_share:
            if draw < self._drivers.usual_share:
                self.record.stayed_away_s.append(at_s)
            return
        self.record.came_s[name := car_id(index, layer)] = at_s
        if energy_kwh == 0:
            return
        if energy_kwh is not None:
            wanted_wh = round(1000 * appetite * energy_kwh)
            energy_kwh = min((wanted_wh or 1) / 1000, self._drivers.demand.battery_kwh)
        self._unanswered[name] = patience_s
        arrival = Arrival(name, energy_kwh)
        if self._fleet:
            self._vehicles[name] = vehicle = self._fleet.vehicle(layer, index)
            arrival = replace(arrival, plug=vehicle.plug)
            if stay := self._drivers.stay(layer, index, self._timeline.start_wall_s + at_s):
                arrival = self._with_stay(arrival, stay, appetite)
        self._client.arrive(arrival)

    def _with_stay(self, arrival: Arrival, stay: Stay, appetite: float) -> Arrival:
        """Adds a stay's deadline and energy to an arrival.

        The car needs energy also if no price is posted.
        """
        timeline, demand, name = self._timeline, self._drivers.demand, arrival.id
        takes_kwh = arrival.energy_kwh or round(appetite * first_offer(self.scenario.truth)[1], 3) or 0.001
        asked_kwh = stay.asked and min(round(stay.asked * takes_kwh, 3) or 0.001, demand.battery_kwh)
        room_kwh, leaves_s = exact(min(takes_kwh, demand.battery_kwh)), timeline.now_s + stay.leaves_s
        self._vehicles[name] = self._vehicles[name]._replace(room_kwh=room_kwh, leaves_s=leaves_s)
        self.record.wanted_kwh[name] = min(room_kwh, exact(asked_kwh or takes_kwh))
        timeline.at(leaves_s, partial(self._leave, name))
        ready_by = None
        if stay.ready_s is not None:
            ready_s = timeline.start_wall_s + timeline.now_s + stay.ready_s
            ready_by = datetime.fromtimestamp(round(ready_s), UTC).isoformat()
        return replace(arrival, energy_kwh=asked_kwh, fill=not asked_kwh, ready_by=ready_by)

    def _leave(self, name: str) -> None:
        chargers = (each for each in self.chargers.values() if isinstance(each, PowerCharger))
        if name in self._vehicles and not any(each.unplug(name) for each in chargers):
            self._client.depart(name)

    def _publish_prices(self) -> None:
        """Publishes the prices day by day, as a day-ahead market does."""
        slots, timeline = self.scenario.slots, self._timeline
        wall_s = timeline.start_wall_s + timeline.now_s
        horizon_s, next_s = wall_s + 2 * DAY_S, wall_s + DAY_S
        if self.scenario.settings.deadlines.enabled:
            # The planner would profit from prices that it could not have known.
            zone = ZoneInfo(self.scenario.truth.station.timezone)
            next_s = next_time_s(PRICES_OUT, wall_s + 1, zone)
            horizon_s = next_time_s("00:00", next_s, zone)
        end = bisect_left(slots, horizon_s, self._next_slot, key=lambda slot: slot.start_s)
        for first in range(self._next_slot, end, _SLOTS_A_MESSAGE):
            self._client.offer(slots[first : min(first + _SLOTS_A_MESSAGE, end)])
        self._next_slot = end
        if end < len(slots):
            timeline.after(next_s - wall_s, self._publish_prices)
