"""Drivers, chargers and a price feed, which know the daemon only through its messages."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from sim_harness.world.chargers import AVAILABLE, Delivery, SimulatedCharger
from sim_harness.world.timeline import Timeline
from sim_harness.world.traffic import DAY_S, TrafficTrace
from stationd.core.planning import configured_demand
from stationd.messages import Arrival, Decision, Error, Plan, PortStatus, Receipt, Slot
from stationd.settings import Settings
from stationd.settings.rules import Rules

_SLOTS_A_MESSAGE = 2000


@dataclass(frozen=True)
class Scenario:
    settings: Settings  # what the controller believes
    truth: Rules  # how drivers and chargers really are
    traffic: TrafficTrace
    slots: Sequence[Slot] = ()
    reading_every_s: float | None = None


@dataclass
class Record:
    """What the world saw. A car's id is `car-` and its index in the traffic."""

    decisions: dict[str, Decision] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    plans: list[tuple[float, Plan]] = field(default_factory=list)  # each with its time since the start
    deliveries: list[Delivery] = field(default_factory=list)
    errors: list[Error] = field(default_factory=list)

    def forget(self) -> None:
        """Keeps a long run's memory flat."""
        for kept in (self.decisions, self.receipts, self.deliveries):
            kept.clear()
        del self.plans[:-1]


def car_id(index: int) -> str:
    return f"car-{index}"


class StationClient(Protocol):
    """How the world reaches the station."""

    def arrive(self, arrival: Arrival) -> None: ...
    def report(self, port: int, status: PortStatus) -> None: ...
    def offer(self, slots: Sequence[Slot]) -> None: ...


class World:
    def __init__(self, scenario: Scenario, timeline: Timeline) -> None:
        self.record, self.scenario, self._timeline = Record(), scenario, timeline
        self.chargers: dict[int, SimulatedCharger] = {}
        self._demand = configured_demand(scenario.truth.drivers)
        self._cars_to_come, self._unanswered, self._on_site = len(scenario.traffic.cars), 0, 0
        self._next_slot = bisect_left(scenario.slots, timeline.start_wall_s, key=lambda slot: slot.end_s)
        self._average_kwh: float | None = None  # at the posted price

    @property
    def done(self) -> bool:
        return not (self._cars_to_come or self._unanswered or self._on_site)

    def start(self, client: StationClient) -> None:
        self._client, scenario, site = client, self.scenario, self.scenario.truth.station
        for port in range(1, min(site.ports, scenario.settings.station.ports) + 1):
            report, meter = partial(client.report, port), self.record.deliveries
            self.chargers[port] = SimulatedCharger(
                self._timeline, report, meter, site.port_power_kw, site.changeover_s, scenario.reading_every_s
            )
            report(AVAILABLE)
        self._publish_prices()
        self._expect_car(0)

    def hear_plan(self, plan: Plan) -> None:
        self.record.plans.append((self._timeline.now_s, plan))
        self._average_kwh = (
            None if plan.price_per_kwh is None else self._demand.energy_kwh(plan.price_per_kwh)
        )

    def hear_decision(self, decision: Decision) -> None:
        if self.record.decisions.setdefault(decision.id, decision) is decision:
            self._unanswered -= 1
            self._on_site += decision.admitted

    def hear_receipt(self, receipt: Receipt) -> None:
        self._on_site -= self.record.receipts.setdefault(receipt.id, receipt) is receipt

    def _expect_car(self, index: int) -> None:
        if index < len(cars := self.scenario.traffic.cars):
            self._timeline.at(cars[index].at_s, partial(self._arrive, index))

    def _arrive(self, index: int) -> None:
        """The driver reads the posted price first, and drives on if it is too high to buy anything."""
        self._cars_to_come -= 1
        self._expect_car(index + 1)
        energy_kwh = self._average_kwh
        if energy_kwh == 0:
            return
        if energy_kwh is not None:
            wanted_wh = round(1000 * self.scenario.traffic.cars[index].appetite * energy_kwh)
            energy_kwh = min((wanted_wh or 1) / 1000, self._demand.battery_kwh)
        self._unanswered += 1
        self._client.arrive(Arrival(car_id(index), energy_kwh))

    def _publish_prices(self) -> None:
        """Day by day, as a day-ahead market does."""
        slots, timeline = self.scenario.slots, self._timeline
        horizon_s = timeline.start_wall_s + timeline.now_s + 2 * DAY_S
        end = bisect_left(slots, horizon_s, self._next_slot, key=lambda slot: slot.start_s)
        for first in range(self._next_slot, end, _SLOTS_A_MESSAGE):
            self._client.offer(slots[first : min(first + _SLOTS_A_MESSAGE, end)])
        self._next_slot = end
        if end < len(slots):
            timeline.after(DAY_S, self._publish_prices)
