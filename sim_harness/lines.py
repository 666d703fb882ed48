"""The two ways in which the world reaches a station: over MQTT, or straight to the controller."""

from collections import deque
from collections.abc import Sequence

from msgspec.json import Decoder

from sim_harness.timeline import Timeline
from sim_harness.world import World
from stationd.core import events
from stationd.core.events import Assigned, Event, Now
from stationd.core.state import State
from stationd.core.station import Station
from stationd.daemon.wire import Link, Message
from stationd.messages import (
    Arrival,
    Assignment,
    Decision,
    Error,
    Plan,
    PortStatus,
    Prices,
    Receipt,
    Slot,
    encode,
)
from stationd.model.solver import solve
from stationd.prices.message import tariff_message

_ASSIGNMENT, _DECISION, _RECEIPT = Decoder(Assignment), Decoder(Decision), Decoder(Receipt)
_PLAN, _ERROR = Decoder(Plan), Decoder(Error)


class MqttLine:
    link: Link  # set once connected

    def __init__(self, world: World) -> None:
        self._world, self._root, self.sent = world, f"{world.scenario.settings.topic_root}/", 0
        topics = ("plan", "decision", "receipt", "error", "port/+/assignment")
        self.subscriptions = [self._root + topic for topic in topics]

    def _send(self, topic: str, document: object, retain: bool = False) -> None:
        self.sent += 1
        self.link.publish(self._root + topic, encode(document), retain)

    def arrive(self, arrival: Arrival) -> None:
        self._send("arrival", arrival)

    def report(self, port: int, status: PortStatus) -> None:
        self._send(f"port/{port}/status", status, retain=True)

    def offer(self, slots: Sequence[Slot]) -> None:
        self._send("tariff", tariff_message(slots, self._world.scenario.settings.station.currency))

    def hear(self, message: Message) -> None:
        world = self._world
        match message.topic.removeprefix(self._root).split("/"):
            case ["port", port, "assignment"] if int(port) in world.chargers:
                world.chargers[int(port)].obey(_ASSIGNMENT.decode(message.payload))
            case ["decision"]:
                world.hear_decision(_DECISION.decode(message.payload))
            case ["receipt"]:
                world.hear_receipt(_RECEIPT.decode(message.payload))
            case ["plan"]:
                world.hear_plan(_PLAN.decode(message.payload))
            case ["error"]:
                world.record.errors.append(_ERROR.decode(message.payload))
        message.acknowledge()


class DirectLine:
    def __init__(self, world: World, timeline: Timeline) -> None:
        self._world, self._timeline = world, timeline
        now = Now(0, timeline.start_wall_s)
        self._station = Station(State(world.scenario.settings.rules, now))
        self._inbox: deque[Event] = deque([events.Connected()])

    def arrive(self, arrival: Arrival) -> None:
        self._inbox.append(events.Arrived(arrival.id, arrival.energy_kwh))

    def report(self, port: int, status: PortStatus) -> None:
        self._inbox.append(events.Reported(port, status))

    def offer(self, slots: Sequence[Slot]) -> None:
        self._inbox.append(events.Priced(Prices(slots=tuple(slots))))

    def _tick(self) -> None:
        self._inbox.append(events.Tick())

    def _settle(self) -> float:
        """Gives the time until the controller needs a tick."""
        station, world, inbox, now_s = self._station, self._world, self._inbox, self._timeline.now_s
        now = Now(now_s, self._timeline.start_wall_s + now_s)
        while inbox:
            for effect in station.handle(event := inbox.popleft(), now):
                if type(effect) is Assigned:
                    world.chargers[effect.port].obey(effect.assignment)
                elif type(effect) is Decision:
                    world.hear_decision(effect)
                elif type(effect) is Receipt:
                    world.hear_receipt(effect)
            if type(event) is events.Planned and station.plan:
                world.hear_plan(station.plan)
            if station.needs_plan and not inbox:
                inbox.append(events.Planned(station.question, solve(station.question.problem)))
        return station.due_s(now) - now_s

    def run_until(self, until_s: float) -> None:
        while self._timeline.step(until_s, self._settle(), self._tick):
            pass
