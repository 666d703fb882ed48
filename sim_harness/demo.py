"""A station to watch: the real daemon and a broker, with made-up cars and prices on a fast clock."""

import asyncio
import contextlib
import importlib.util
import itertools
import json
import math
import signal
import sqlite3
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import yaml
from msgspec.structs import replace
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from sim_harness.hosts.mosquitto import EmbeddedBroker, Mosquitto, find_mosquitto, free_port, is_listening
from sim_harness.hosts.real_broker import LiveRun
from sim_harness.world import traffic
from sim_harness.world.site import Record, Scenario
from stationd import reload
from stationd.cli.base import printable
from stationd.cli.status_view import minutes, render
from stationd.core.planning import first_offer
from stationd.core.state import State
from stationd.main import open_database, reload_all
from stationd.messages import Slot, encode
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.settings.hosts import Console as ConsoleSettings
from stationd.settings.hosts import Http, Mqtt, Storage
from stationd.settings.kiosk import Kiosk
from stationd.settings.ocpp import Ocpp
from stationd.settings.payment import Payment, Seller
from stationd.web import routes
from stationd.web.status import status

FRAME_S = 0.25
LINES_OF_NEWS = 8
VISITOR_SPEED = 15
HOLD_KWH = 80  # A test card holds the money for so much energy.
SELLER = Seller("Example Cafe", "1 Example Street, Exampleton", "XX00000000")


def _market(start_wall_s: float, days: float, typical_per_kwh: float) -> list[Slot]:
    """Makes up market prices for each quarter-hour, with two peaks a day."""
    slots = []
    for start_s in range(int(start_wall_s), int(start_wall_s + (days + 1) * traffic.DAY_S), 900):
        hours = (start_s - start_wall_s) / 3600
        swing = 0.8 * math.sin((hours - 1) * math.pi / 6) + 0.3 * math.sin(hours * 1.7)
        slots.append(Slot(start_s, start_s + 900, round(Decimal(typical_per_kwh * (1 + swing)), 4)))
    return slots


def _scenario(settings: Settings, days: float) -> Scenario:
    midnight = traffic.midnight_before(time.time(), ZoneInfo(settings.station.timezone))
    # The demo starts at a busy hour, so that there is much to see.
    start_wall_s = (midnight + timedelta(hours=14)).timestamp()
    cars = traffic.poisson(settings, start_wall_s, days, seed=1)
    typical_per_kwh = settings.tariff.fallback_per_kwh - settings.tariff.surcharge_range[0]
    return Scenario(
        settings, settings, cars, _market(start_wall_s, days, typical_per_kwh), reading_every_s=30
    )


class _News:
    """Each iteration yields a line for every plan, receipt and decision since the last iteration."""

    def __init__(self, record: Record) -> None:
        self._record, self._told = record, (0, 0, 0)

    def __iter__(self) -> Iterator[Text]:
        record, (plans, receipts, decisions) = self._record, self._told
        self._told = len(record.plans), len(record.receipts), len(record.decisions)
        for _, plan in record.plans[plans:]:
            offer = f"price {plan.price_per_kwh:g}" if plan.open else "closed"
            yield Text(f"new plan: {offer} at cost {plan.energy_cost_per_kwh:.3f}", "magenta")
        for receipt in itertools.islice(record.receipts.values(), receipts, None):
            bill = f"{receipt.amount} {receipt.currency} for {receipt.energy_kwh:.1f} kWh"
            yield Text(f"{printable(receipt.id)} billed {bill} at port {receipt.port}", "cyan")
        for each in itertools.islice(record.decisions.values(), decisions, None):
            if each.admitted:
                terms = f"{each.energy_kwh:.1f} kWh at {each.price_per_kwh}, wait {minutes(each.wait_s)}"
                yield Text(f"{printable(each.id)} admitted: {terms}", "green")
            else:
                yield Text(f"{printable(each.id)} turned away ({each.reason})", "yellow")


def _pace(state: State, speed: float) -> float:
    """Returns the clock's speed.

    It slows while a visitor waits or charges, and is real time while a visitor should pay or press Start.
    """
    visitors = [visit for visit in state.visits.values() if visit.permit]
    if any(visit.phase == "called" or visit.unpaid_until_s for visit in visitors):
        return 1
    return min(speed, VISITOR_SPEED) if visitors else speed


@contextlib.asynccontextmanager
async def _kiosk(live: LiveRun, directory: Path) -> AsyncIterator[str]:
    """Serves the kiosk with an imitation of the payment provider, and yields the line that points to it."""
    if not all(map(importlib.util.find_spec, ("aiohttp", "stripe"))):
        yield "needs the 'kiosk' extra"
        return
    from sim_harness.payments.api import KEY
    from sim_harness.payments.hosted import hosted
    from stationd.kiosk.accounts import Accounts
    from stationd.kiosk.payments.stripe_provider import StripeProvider
    from stationd.kiosk.server import serving
    from stationd.kiosk.service import Service
    from stationd.kiosk.store import open_store

    settings = live.scenario.settings
    with open_store(directory) as store, hosted() as imitation:
        hold = settings.payment.hold if settings.payment else math.ceil(HOLD_KWH * first_offer(settings)[0])
        payment = Payment("stripe", "unused", hold, imitation.page_url)
        settings = replace(settings, payment=payment, seller=settings.seller or SELLER, ocpp=Ocpp())
        imitation.books.now_s = wall_s = lambda: live.engine.now().wall_s
        provider = StripeProvider(payment, settings.station.currency, KEY)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(provider.close)
            await stack.enter_async_context(
                serving(Service(settings, store, Accounts(directory), provider, wall_s))
            )
            yield f"{settings.kiosk.url}  (as a driver, with a test card; time then slows down)"


@contextlib.asynccontextmanager
async def _console(live: LiveRun, directory: Path) -> AsyncIterator[str]:
    """Serves the console on a copy of the settings, and yields the line that points to it."""
    if not all(map(importlib.util.find_spec, ("aiohttp", "argon2", "jinja2", "segno"))):
        yield "needs the 'console' extra"
        return
    from stationd.console.login import Login
    from stationd.console.server import serving

    settings, path = live.scenario.settings, directory / "station.yaml"
    path.write_text(yaml.safe_dump(json.loads(encode(settings)), sort_keys=False))
    async with (
        reload.listening(settings, "daemon", lambda: reload_all(live.host, settings, path)),
        serving(settings, path),
    ):
        code = Login(directory).code()
        yield f"http://127.0.0.1:{settings.console.port}/  (as the owner; the one-time code is {code})"


async def _show(live: LiveRun, speed: float, console: Console, stop: asyncio.Event) -> None:
    """Advances the run frame by frame. A terminal is redrawn; a pipe gets the news and an hourly status."""
    news, lines, end_s = _News(live.world.record), list[Text](), live.scenario.traffic.days * traffic.DAY_S
    with Live(console=console, auto_refresh=False) as screen:
        while live.timeline.now_s < end_s and not stop.is_set():
            started_s, hour = time.monotonic(), live.timeline.now_s // 3600
            step_s = FRAME_S * _pace(live.engine.station.state, speed)
            await live.run_until(min(live.timeline.now_s + step_s, end_s))
            # Without this, the status would not fit 24 lines.
            now = replace(status(live.engine), learning=None)
            fresh = [Text(f"{now.time:%H:%M} ") + line for line in news]
            lines = (lines + fresh)[-LINES_OF_NEWS:]
            if console.is_terminal:
                screen.update(Group(render(now), Text(), *lines), refresh=True)
            else:
                is_due = live.timeline.now_s // 3600 > hour or live.timeline.now_s >= end_s
                for part in [*fresh, render(now)] if is_due else fresh:
                    console.print(part)
            await asyncio.sleep(FRAME_S - (time.monotonic() - started_s))


async def _run(
    settings: Settings, days: float, speed: float, console: Console, books: sqlite3.Connection
) -> None:
    directory = state_directory(settings)
    live, stop = LiveRun(_scenario(settings, days), books), asyncio.Event()
    async with (
        routes.serve(settings.http, live.engine, live.metrics),
        live.running(),
        _kiosk(live, directory) as join,
        _console(live, directory) as own,
    ):
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        console.print(f"Live page: http://127.0.0.1:{settings.http.port}/  (also /metrics and /api/status)")
        console.print(f"Join here: {join}")
        console.print(f"Console:   {own}", soft_wrap=True)
        console.print(f"Time runs {speed:g} times as fast. Ctrl-C stops it.\n")
        await _show(live, speed, console, stop)


def run_demo(settings: Settings, days: float, speed: float) -> None:
    """Runs the demo on a private broker and temporary state, whichever ones the settings name."""
    console = Console(highlight=False, markup=False)
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(directory) if find_mosquitto() else EmbeddedBroker(directory))
        http_port = free_port() if is_listening(settings.http.port) else settings.http.port
        kiosk = Kiosk(port=free_port(), guests=True, words_file=settings.kiosk.words_file)
        settings = replace(settings, mqtt=Mqtt(port=broker.port), http=Http(port=http_port), kiosk=kiosk)
        station = replace(settings.station, name=settings.station.name or SELLER.name)
        own = {"storage": Storage(str(directory)), "console": ConsoleSettings(port=free_port())}
        settings = replace(
            settings,
            **own,
            station=station,
            ocpp=Ocpp(),
            notify=None,
            payment=None,
            prices=None,
            listing=None,
        )
        books = stack.enter_context(open_database(settings, directory))
        books.execute("PRAGMA synchronous = OFF")  # These books need not outlast a power cut.
        name = "Mosquitto" if isinstance(broker, Mosquitto) else "the embedded broker"
        console.print(f"Topics:    {settings.topic_root}/# on {name} at 127.0.0.1:{broker.port}")
        asyncio.run(_run(settings, days, speed, console, books))
