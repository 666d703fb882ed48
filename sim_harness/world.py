"""Drivers, chargers and a price feed, which know the daemon only through its topics."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from msgspec.json import Decoder

from sim_harness.chargers import AVAILABLE, Charger, Delivery
from sim_harness.timeline import Timeline
from sim_harness.traffic import DAY_S, Traffic
from stationd.core.planning import configured_demand
from stationd.daemon.wire import Link, Message
from stationd.messages import Arrival, Assignment, Decision, Error, Plan, Receipt, Slot, encode
from stationd.prices.message import tariff_message
from stationd.settings import Settings
from stationd.settings.rules import Rules

_ASSIGNMENT, _DECISION, _RECEIPT = Decoder(Assignment), Decoder(Decision), Decoder(Receipt)
_PLAN, _ERROR = Decoder(Plan), Decoder(Error)
_SLOTS_A_MESSAGE = 2000


@dataclass(frozen=True)
class Scenario:
    settings: Settings  # what the controller believes
    truth: Rules  # how drivers and chargers really are
    traffic: Traffic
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


def car_id(index: int) -> str:
    return f"car-{index}"


class World:
    def __init__(self, scenario: Scenario, timeline: Timeline) -> None:
        self.record, self.sent = Record(), 0
        self._scenario, self._timeline = scenario, timeline
        self._root = root = f"{scenario.settings.topic_root}/"
        self._demand = configured_demand(scenario.truth.drivers)
        self._cars_to_come, self._unanswered, self._on_site = len(scenario.traffic.cars), 0, 0
        self._ports = range(1, min(scenario.truth.station.ports, scenario.settings.station.ports) + 1)
        self._chargers = {
            f"{root}port/{number}/assignment": Charger(
                scenario.truth.station,
                timeline,
                partial(self._send, f"port/{number}/status", retain=True),
                self.record.deliveries,
                scenario.reading_every_s,
            )
            for number in self._ports
        }
        self._next_slot = bisect_left(scenario.slots, timeline.start_wall_s, key=lambda slot: slot.end_s)

    @property
    def subscriptions(self) -> list[str]:
        return [self._root + topic for topic in ("plan", "decision", "receipt", "error", "port/+/assignment")]

    @property
    def done(self) -> bool:
        return not (self._cars_to_come or self._unanswered or self._on_site)

    def start(self, link: Link) -> None:
        self._link = link
        for number in self._ports:
            self._send(f"port/{number}/status", AVAILABLE, retain=True)
        self._publish_prices()
        self._expect_car(0)

    def hear(self, message: Message) -> None:
        record, topic = self.record, message.topic.removeprefix(self._root)
        if charger := self._chargers.get(message.topic):
            charger.obey(_ASSIGNMENT.decode(message.payload))
        elif topic == "decision":
            decision = _DECISION.decode(message.payload)
            if record.decisions.setdefault(decision.id, decision) is decision:
                self._unanswered -= 1
                self._on_site += decision.admitted
        elif topic == "receipt":
            receipt = _RECEIPT.decode(message.payload)
            self._on_site -= record.receipts.setdefault(receipt.id, receipt) is receipt
        elif topic == "plan":
            record.plans.append((self._timeline.now_s, _PLAN.decode(message.payload)))
        elif topic == "error":
            record.errors.append(_ERROR.decode(message.payload))
        message.acknowledge()

    def _send(self, topic: str, document: object, retain: bool = False) -> None:
        self.sent += 1
        self._link.publish(self._root + topic, encode(document), retain)

    def _expect_car(self, index: int) -> None:
        if index < len(cars := self._scenario.traffic.cars):
            self._timeline.at(cars[index].at_s, partial(self._arrive, index))

    def _arrive(self, index: int) -> None:
        """The driver reads the posted price first, and drives on if it is too high to buy anything."""
        self._cars_to_come -= 1
        self._expect_car(index + 1)
        price_per_kwh, energy_kwh = self.record.plans[-1][1].price_per_kwh, None
        if price_per_kwh is not None:
            if not (average_kwh := self._demand.energy_kwh(price_per_kwh)):
                return
            wanted_kwh = round(self._scenario.traffic.cars[index].appetite * average_kwh, 3)
            energy_kwh = min(max(wanted_kwh, 0.001), self._demand.battery_kwh)
        self._unanswered += 1
        self._send("arrival", Arrival(car_id(index), energy_kwh))

    def _publish_prices(self) -> None:
        """Day by day, as a day-ahead market does."""
        slots, timeline = self._scenario.slots, self._timeline
        horizon_s = timeline.start_wall_s + timeline.now_s + 2 * DAY_S
        end = bisect_left(slots, horizon_s, self._next_slot, key=lambda slot: slot.start_s)
        for first in range(self._next_slot, end, _SLOTS_A_MESSAGE):
            batch = slots[first : min(first + _SLOTS_A_MESSAGE, end)]
            self._send("tariff", tariff_message(batch, self._scenario.settings.station.currency))
        self._next_slot = end
        if end < len(slots):
            timeline.after(DAY_S, self._publish_prices)
