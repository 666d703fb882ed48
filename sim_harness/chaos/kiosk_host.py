"""The production kiosk in virtual time, with Stripe's own package between it and the imitation.

It can die before any statement, and while any request to the provider is on its way.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Coroutine, Generator, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import stripe

from sim_harness.chaos.board import Disk
from sim_harness.chaos.site import Site
from sim_harness.hosts.memory_broker import Connection
from sim_harness.payments.api import KEY, Imitation, Request
from stationd.daemon.transport import Message
from stationd.kiosk.accounts import Accounts
from stationd.kiosk.payments.stripe_provider import ANSWER_S, StripeProvider
from stationd.kiosk.service import Service
from stationd.kiosk.store import KIOSK_DATABASE, Store
from stationd.messages import encode
from stationd.topics import Role, subscriptions

BUSY_TICK_S, QUIET_TICK_S = 4, 60


class _Death(BaseException):
    pass


class _Pause(float):
    """Awaiting this hands a delay to `_resume_step`, which resumes the coroutine in virtual time."""

    def __await__(self) -> Generator[float, None, None]:
        yield float(self)


class _Network(stripe.HTTPClient):
    name = "virtual"

    def __init__(self, site: Site, imitation: Imitation) -> None:
        super().__init__()
        self._site, self._imitation = site, imitation

    async def request_async(
        self, method: str, url: str, headers: Mapping[str, str], post_data: Any = None
    ) -> tuple[bytes, int, Mapping[str, str]]:
        """Sends a request, which arrives even if the kiosk dies, and perhaps after its time-out."""
        site, address, replies = self._site, urlsplit(url), []
        lower = {name.lower(): value for name, value in headers.items()}
        request = Request(method, address.path, lower, post_data or address.query)
        way_s = (
            site.random.uniform(ANSWER_S, 60)
            if site.quirk("late_requests", 0.05)
            else site.random.uniform(0, 1)
        )
        site.timeline.after(way_s, lambda: replies.append(self._imitation.answer(request)))
        await _Pause(min(way_s + site.random.uniform(0.01, 1), ANSWER_S))
        if not (replies and replies[0]):
            raise stripe.APIConnectionError("no answer")  # type: ignore[no-untyped-call]
        return json.dumps(replies[0].document).encode(), replies[0].status, {}


class KioskHost:
    def __init__(self, site: Site, imitation: Imitation) -> None:
        self._site, self._imitation, self._disk = site, imitation, KIOSK_DATABASE.in_memory(Disk)
        self.service: Service | None = None
        self.steps_to_death, self.disk_full = math.inf, False
        self.alerted: set[tuple[str, str | None]] = set()
        self._mqtt: Connection | None = None
        self._tick_s = math.inf
        assert isinstance(self._disk, Disk)
        self._disk.before = self._before_statement
        self._start()

    def _before_statement(self, sql: str) -> None:
        self.steps_to_death -= self.service is not None
        if self.steps_to_death <= 0:
            self.steps_to_death = math.inf
            raise _Death
        if self.disk_full and sql.startswith("REPLACE"):
            raise sqlite3.OperationalError("database or disk is full")

    def _start(self) -> None:
        site, settings = self._site, self._site.board.settings
        if not site.board.has_power:
            site.timeline.after(30, self._start)
            return
        assert settings.payment
        provider = StripeProvider(settings.payment, "EUR", KEY, _Network(site, self._imitation))
        clocks = site.board.clock.wall_s, lambda: site.timeline.now_s
        self.service = Service(settings, Store(self._disk), Accounts(Path("/nonexistent")), provider, *clocks)
        self._connect(self.service)
        self._tick_soon(0)

    def kill(self) -> None:
        site = self._site
        if self.service:
            self.service, site.quirks["kiosk_deaths"] = None, site.quirks["kiosk_deaths"] + 1
            if self._mqtt:
                self._mqtt.close(clean=False)
            site.timeline.after(site.random.choice([2, 30, 900]) * site.random.random(), self._start)

    def run(self, action: Callable[[Service], object]) -> None:
        """Applies the action to the kiosk, unless the kiosk is dead just now."""
        try:
            if self.service:
                action(self.service)
        except _Death:
            self.kill()
        self._tick_soon(0.1)

    def _connect(self, service: Service) -> None:
        site = self._site

        def lost() -> None:
            service.follower.set_online(False)
            site.timeline.after(2, partial(self._connect, service))

        if service is not self.service:
            return
        if not site.board.broker_up:
            lost()
            return
        self._mqtt = site.board.broker.connect("real kiosk", self._receive, lost=lost)
        for topics in (subscriptions(Role.KIOSK, but=("availability",)), ["availability"]):
            self._mqtt.subscribe([site.root + topic for topic in topics])

    def _receive(self, message: Message) -> None:
        message.acknowledge()
        topic = message.topic.removeprefix(self._site.root)
        self.run(lambda service: service.follower.hear(topic, message.payload))

    def _tick_soon(self, delay_s: float) -> None:
        timeline = self._site.timeline
        if (at_s := timeline.now_s + delay_s) < self._tick_s:
            self._tick_s = at_s
            timeline.at(at_s, partial(self._tick, at_s))

    def _tick(self, at_s: float) -> None:
        if at_s != self._tick_s:
            return
        self._tick_s = math.inf
        try:
            if service := self.service:
                self._work(service)
        except _Death:
            self.kill()

    def _work(self, service: Service) -> None:
        site, follower = self._site, service.follower
        assert service.cashier
        if not service.store.has_written_all:
            service.store.tidy(follower.wall_s())
        for visit in service.cashier.take_due(8):
            self._resume_step(service, service.cashier.step(visit))
        self.alerted.update((each.trouble, each.id) for each in follower.payment_problems)
        for topic, message in service.repeater.due(site.timeline.now_s) if service is self.service else ():
            if topic == "departure":
                site.checks.told_to_stop.add(getattr(message, "id", ""))
            if self._mqtt:
                self._mqtt.publish(site.root + topic, encode(message))
        payments = (each.payment for each in service.store.paying.values() if each.payment)
        is_busy = any(each.state == "due" or each.operation for each in payments)
        self._tick_soon(BUSY_TICK_S if is_busy else QUIET_TICK_S / (4 if service.store.open else 1))

    def _resume_step(self, service: Service, step: Coroutine[Any, None, None]) -> None:
        if service is not self.service:
            step.close()
            return
        try:
            self._site.timeline.after(step.send(None), partial(self._resume_step, service, step))
        except StopIteration:
            self._tick_soon(0.1)
        except _Death:
            self.kill()
