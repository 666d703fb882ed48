"""The kiosk's MQTT connection. It keeps no session, since the kiosk can ask again for all that it misses."""

import asyncio
import time

import aiomqtt

from stationd.kiosk.service import Service
from stationd.kiosk.store import log
from stationd.messages import PaymentProblems, encode
from stationd.mqtt import new_client
from stationd.topics import Role, subscriptions
from stationd.waiting import wait_for

LONGEST_PAUSE_S, TICK_S = 2, 0.5


async def stay_connected(service: Service) -> None:
    settings, pause_s, has_warned = service.settings, 0.1, False
    address, task = f"{settings.mqtt.host}:{settings.mqtt.port}", asyncio.current_task()
    while task and not task.cancelling():  # aiomqtt can swallow a cancellation.
        try:
            async with new_client(settings.mqtt, settings.client_id("kiosk")) as client:
                # `availability` comes last, so the daemon counts as online only once its state is heard.
                for topics in (subscriptions(Role.KIOSK, but=("availability",)), ["availability"]):
                    await client.subscribe([(f"{settings.topic_root}/{topic}", 1) for topic in topics])
                log.info("connected to the broker at %s", address)
                pause_s, has_warned = 0.1, False
                await _exchange_messages(client, service)
        except* aiomqtt.MqttError as errors:
            if not has_warned:
                log.warning(
                    "no connection to the broker at %s: %s; still trying", address, errors.exceptions[0]
                )
            has_warned = True
        service.follower.set_online(False)
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, LONGEST_PAUSE_S)


async def _exchange_messages(client: aiomqtt.Client, service: Service) -> None:
    root = f"{service.settings.topic_root}/"

    async def keep_sending() -> None:
        task, sent_problems = asyncio.current_task(), None
        while task and not task.cancelling():
            service.has_news.clear()
            problems = PaymentProblems(service.follower.payment_problems)
            if service.cashier and problems != sent_problems:
                sent_problems = problems
                await client.publish(root + "payment_problems", encode(problems), qos=1, retain=True)
            for topic, payload in service.repeater.due(time.monotonic()):
                await client.publish(root + topic, encode(payload), qos=1)
            await wait_for(service.has_news, TICK_S)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(keep_sending())
        async for message in client.messages:
            service.follower.hear(message.topic.value.removeprefix(root), message.payload)
