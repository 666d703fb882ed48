"""Connects the simulated cars and chargers to the daemon over MQTT, on a real or in-memory broker."""

from collections.abc import Sequence

from msgspec.json import Decoder

from sim_harness.world.site import World
from stationd.daemon.transport import Message, MqttConnection
from stationd.messages import (
    Arrival,
    Assignment,
    Decision,
    Departure,
    Error,
    GridReading,
    Plan,
    PortStatus,
    Receipt,
    Slot,
    encode,
)
from stationd.prices.message import tariff_message

_ASSIGNMENT, _DECISION, _RECEIPT = Decoder(Assignment), Decoder(Decision), Decoder(Receipt)
_PLAN, _ERROR = Decoder(Plan), Decoder(Error)


class MqttClient:
    mqtt: MqttConnection  # The host sets this once it has connected.

    def __init__(self, world: World) -> None:
        self._world, self._root, self.sent = world, f"{world.scenario.settings.topic_root}/", 0
        topics = ("plan", "decision", "receipt", "error", "port/+/assignment")
        self.subscriptions = [self._root + topic for topic in topics]

    def _send(self, topic: str, document: object, retain: bool = False) -> None:
        self.sent += 1
        self.mqtt.publish(self._root + topic, encode(document), retain)

    def arrive(self, arrival: Arrival) -> None:
        self._send("arrival", arrival)

    def depart(self, visit_id: str) -> None:
        self._send("departure", Departure(visit_id))

    def report(self, port: int, status: PortStatus) -> None:
        self._send(f"port/{port}/status", status, retain=True)

    def offer(self, slots: Sequence[Slot]) -> None:
        self._send("tariff", tariff_message(slots, self._world.scenario.settings.station.currency))

    def meter(self, reading: GridReading) -> None:
        self._send("grid", reading)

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
