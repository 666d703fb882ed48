"""MQTT as the engine sees it."""

from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct


class Message(Struct):
    topic: str
    payload: bytes
    retained: bool
    redelivered: bool
    acknowledge: Callable[[], Any]
    qos: int = 1


class MqttConnection(Protocol):
    """One connection to a broker. Messages go at QoS 1, unless said otherwise."""

    @property
    def unconfirmed(self) -> int: ...
    def subscribe(self, patterns: list[str], qos: int = 1) -> None: ...
    def publish(
        self, topic: str, payload: bytes, retain: bool = False, on_confirmed: Callable[[], Any] | None = None
    ) -> None: ...
