"""The adapter from aiomqtt to the engine's `MqttConnection`."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from stationd.daemon.limits import MAX_UNCONFIRMED
from stationd.daemon.transport import Message
from stationd.mqtt import paho_of


class PahoConnection:
    """Make this before the client connects, since a broker sends what it has held at once.

    Messages are handled in paho's callback, not from aiomqtt's queue. So nothing more is read from the socket
    until one is done with, and a flood waits at the broker instead of in our memory.
    """

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client, self._paho = client, paho_of(client)
        self._confirmations: dict[int, Callable[[], Any] | None] = {}
        self._unconfirmable: set[int] = set()  # paho also calls back for these QoS 0 messages.
        self._early: list[Message] = []
        self._receive: Callable[[Message], None] = self._early.append
        self._paho.manual_ack_set(True)
        self._paho.max_inflight_messages_set(0)  # The engine bounds what is unconfirmed.
        self._paho.disable_logger()
        self._paho.on_message, self._paho.on_publish = self._on_message, self._on_publish
        self.session_present = False
        self._tell_aiomqtt, self._paho.on_connect = self._paho.on_connect, self._on_connect
        self._await_room, loop = self._paho.on_socket_register_write, asyncio.get_running_loop()
        self._paho.on_socket_register_write = lambda *_: loop.call_soon_threadsafe(self._write)  # type: ignore[assignment]

    def deliver_to(self, receive: Callable[[Message], None]) -> None:
        """Sends all messages to `receive` from now on, beginning with those that came early."""
        self._receive = receive
        while self._early:
            receive(self._early.pop(0))

    async def subscribe_and_wait(self, patterns: list[str]) -> list[str]:
        """Subscribes, and returns the patterns that the broker refused."""
        codes = await self._client.subscribe([(pattern, 1) for pattern in patterns])
        self._paho.on_subscribe = None  # aiomqtt complains of answers that it is not waiting for.
        return [pattern for pattern, code in zip(patterns, codes, strict=True) if code == 0x80]

    async def until_lost(self) -> None:
        """Waits for the connection to end, which raises aiomqtt.MqttError. The queue stays empty."""
        async for _ in self._client.messages:
            pass

    @property
    def connected(self) -> bool:
        return self._paho.is_connected()

    @property
    def unconfirmed(self) -> int:
        return len(self._confirmations)

    def subscribe(self, patterns: list[str], qos: int = 1) -> None:
        self._paho.subscribe([(pattern, qos) for pattern in patterns])

    def publish(
        self, topic: str, payload: bytes, retain: bool = False, on_confirmed: Callable[[], Any] | None = None
    ) -> None:
        """Sends a message, and calls `on_confirmed` once the broker has confirmed that it has it."""
        if self.unconfirmed >= MAX_UNCONFIRMED and not (retain or on_confirmed):
            # Confirmations are stuck behind a flood, and this answer can be asked for again.
            self._unconfirmable.add(self._paho.publish(topic, payload, qos=0).mid)
            return
        # After a long flood, paho's next packet number may still be in use. It then sends nothing, and takes
        # the number after that at the next try.
        while (
            sent := self._paho.publish(topic, payload, qos=1, retain=retain)
        ).rc == paho.MQTT_ERR_QUEUE_SIZE:
            continue
        self._confirmations[sent.mid] = on_confirmed

    def _write(self) -> None:
        """Writes at once. aiomqtt would first wait for room, which takes two more turns of the loop."""
        self._paho.loop_write()
        if self._await_room and self._paho.want_write() and (socket := self._paho.socket()):
            self._await_room(self._paho, None, socket)

    def _on_connect(self, client: paho.Client, data: object, flags: paho.ConnectFlags, *more: Any) -> None:
        self.session_present = flags.session_present
        self._tell_aiomqtt(client, data, flags, *more)  # type: ignore[misc, arg-type]

    def _on_message(self, _client: paho.Client, _data: object, message: paho.MQTTMessage) -> None:
        acknowledge = partial(self._paho.ack, message.mid, message.qos)
        flags = bool(message.retain), bool(message.dup)
        self._receive(Message(message.topic, bytes(message.payload), *flags, acknowledge, message.qos))

    def _on_publish(self, _client: paho.Client, _data: object, mid: int, *_: object) -> None:
        if mid in self._unconfirmable:
            self._unconfirmable.remove(mid)
        elif on_confirmed := self._confirmations.pop(mid, None):
            on_confirmed()
