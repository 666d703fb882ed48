"""Sends prices to a station's `tariff` topic."""

import asyncio
import secrets
from collections.abc import Sequence

import aiomqtt

from stationd.errors import StationError
from stationd.messages import Slot, encode
from stationd.mqtt import new_client
from stationd.prices.message import tariff_message
from stationd.settings import Settings

SLOTS_PER_MESSAGE = 9000  # a year of hours, and under 1 MiB
ECHO_TIMEOUT_S = 10


def payloads(slots: Sequence[Slot], currency: str, now_s: float) -> list[bytes]:
    """A broker retains only the last message, so the one that starts at the present goes last."""
    present = next((at for at, slot in enumerate(slots) if slot.end_s > now_s), len(slots))
    first = max(0, min(present, len(slots) - SLOTS_PER_MESSAGE))
    kept = slots[first : first + SLOTS_PER_MESSAGE]
    rest = [*slots[:first], *slots[first + SLOTS_PER_MESSAGE :]]
    parts = [rest[at : at + SLOTS_PER_MESSAGE] for at in range(0, len(rest), SLOTS_PER_MESSAGE)]
    return [encode(tariff_message(part, currency)) for part in (*parts, kept)]


def send(settings: Settings, messages: Sequence[bytes]) -> None:
    broker = f"the MQTT broker at {settings.mqtt.host}:{settings.mqtt.port}"
    topic = f"{settings.topic_root}/tariff"
    try:
        asyncio.run(_send(settings, topic, messages))
    except TimeoutError:
        raise StationError(
            f"{broker} did not pass the prices on; its access list must let this user write and read {topic}"
        ) from None
    except (aiomqtt.MqttError, OSError) as error:
        raise StationError(
            f"cannot publish to {broker}: {error}; check that it runs, and the mqtt settings"
        ) from None


async def _send(settings: Settings, topic: str, messages: Sequence[bytes]) -> None:
    """Sends the messages and waits to hear them back.

    An acknowledgement is no proof, since MQTT 3.1.1 also acknowledges what an access list drops.
    """
    async with new_client(settings.mqtt, settings.client_id(f"p{secrets.token_hex(3)}")) as client:
        await client.subscribe(topic, qos=1)
        for payload in messages:
            await client.publish(topic, payload, qos=1, retain=True, timeout=60)
        async with asyncio.timeout(ECHO_TIMEOUT_S):
            async for message in client.messages:
                if message.payload == messages[-1]:
                    return
