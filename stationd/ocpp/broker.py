"""The bridge's MQTT connections.

A connection has one last will, so each port has its own: when the bridge dies, the broker itself makes every
port `offline` at once. One more connection hears the topics that all ports share.
"""

import asyncio
import contextlib
from collections.abc import Coroutine
from functools import partial

import aiomqtt

from stationd.messages import ChargerResult, encode
from stationd.mqtt import new_client, paho_of
from stationd.ocpp.central import SHARED_TOPICS, Central, own_topics
from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.port import Port
from stationd.settings import Settings
from stationd.waiting import wait_for

LONGEST_PAUSE_S = 2


def _offline(port: Port) -> bytes:
    return encode(port.power.last_will())


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    """Cancels the tasks until they have really ended, and raises any error of theirs."""
    # aiomqtt can swallow a cancellation, or raise its own error in its place.
    while pending := [task for task in tasks if task.cancel()]:
        await asyncio.wait(pending, timeout=2)
    for task in tasks:
        if not task.cancelled():
            task.result()


class Broker:
    def __init__(self, settings: Settings, central: Central) -> None:
        self._mqtt, self._root, self._central = settings.mqtt, settings.topic_root, central
        self._client_id = partial(settings.client_id, "ocpp")
        self._reachable = asyncio.Event()
        self._stop, self._keepers = asyncio.Event(), dict[Port, asyncio.Task[None]]()
        # A bad password or certificate file fails here, at the start.
        new_client(self._mqtt, self._client_id())

    async def run(self, stop: asyncio.Event) -> None:
        """Keeps all connections up until `stop` is set. A bug in a connection's task sets `stop` too."""
        self._stop = stop
        listening = self._start(self._keep_listening())
        await self.follow_ports()
        await stop.wait()
        await _end([listening, *self._keepers.values()])

    async def follow_ports(self) -> None:
        """Opens a connection for each new port, and closes those of ports that a reload has removed."""
        await _end(
            [self._keepers.pop(port) for port in list(self._keepers) if port not in self._central.ports]
        )
        for port in self._central.ports:
            if port not in self._keepers:
                self._keepers[port] = self._start(self._keep_port(port))

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        task.add_done_callback(lambda _: None if task.cancelled() else self._stop.set())
        return task

    async def _keep_listening(self) -> None:
        pause_s, address = 0.1, f"{self._mqtt.host}:{self._mqtt.port}"
        while True:
            try:
                # The session is persistent, to keep receipts and decisions while the bridge restarts.
                async with new_client(self._mqtt, self._client_id(), persistent=True) as client:
                    await self._subscribe(client, *SHARED_TOPICS)
                    # At QoS 0 the broker holds no command back, to be obeyed when nobody expects it.
                    await client.subscribe(f"{self._root}/charger_command", 0)
                    log.info("connected to the broker at %s", address)
                    self._reachable.set()
                    pause_s = 0.1
                    async for message in client.messages:
                        if (topic := self._topic(message)) != "charger_command":
                            self._central.hear_shared(topic, message.payload)
                        elif not message.retain:
                            self._central.obey(message.payload, partial(self._tell, client))
            except aiomqtt.MqttError as error:
                warn_seldom("/broker", "no connection to the broker at %s: %s; still trying", address, error)
            self._reachable.clear()
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    def _tell(self, client: aiomqtt.Client, result: ChargerResult) -> None:
        paho_of(client).publish(f"{self._root}/charger_result", encode(result), 1)

    async def _subscribe(self, client: aiomqtt.Client, *topics: str) -> None:
        await client.subscribe([(f"{self._root}/{topic}", 1) for topic in topics])

    def _topic(self, message: aiomqtt.Message) -> str:
        return message.topic.value.removeprefix(f"{self._root}/")

    async def _keep_port(self, port: Port) -> None:
        """Keeps one port's own connection up, whenever the shared one can reach the broker."""
        again, wake = False, asyncio.Event()
        port.connector.listeners.append(wake.set)
        while True:
            await self._reachable.wait()
            will = aiomqtt.Will(f"{self._root}/{port.topic}", _offline(port), qos=1, retain=True)
            try:
                async with new_client(self._mqtt, self._client_id(port.number), will=will) as client:
                    await self._serve_port(client, port, wake, again)
            except* aiomqtt.MqttError as errors:
                if self._reachable.is_set():
                    warn_seldom("/port", "port %d lost the broker: %s", port.number, errors.exceptions[0])
            again = True
            port.on_availability(None)
            await asyncio.sleep(0.5)

    async def _serve_port(self, client: aiomqtt.Client, port: Port, wake: asyncio.Event, again: bool) -> None:
        try:
            await self._subscribe(client, *own_topics(port))
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._speak(client, port, wake))
                async for message in client.messages:
                    topic, payload = self._topic(message), message.payload
                    self._central.hear_own(port, topic, payload, retained=message.retain, again=again)
        finally:  # A clean disconnect sends no will, so the port must say `offline` itself.
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(
                    f"{self._root}/{port.topic}", _offline(port), qos=1, retain=True, timeout=2
                )

    async def _speak(self, client: aiomqtt.Client, port: Port, wake: asyncio.Event) -> None:
        """Publishes the port's due messages whenever the port wakes, and at least once a second."""
        task = asyncio.current_task()
        while task and not task.cancelling():  # `publish` can swallow the cancellation.
            wake.clear()
            for topic, payload in port.take_messages():
                await client.publish(
                    f"{self._root}/{topic}", encode(payload), qos=1, retain=topic == port.topic
                )
            await wait_for(wake, 1)
