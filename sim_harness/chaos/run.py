"""One seeded fault run: a station, its traffic, two hours of faults, and then calm.

Each method named `fault_*` is a kind of fault, and a seed draws its own mix of them. Subclasses add chargers,
drivers and faults. checks.py and place_checks.py judge the run as it goes, and scorecard.py sets the bills
against truth.py at the end. All draws come from one Random, so a seed repeats its run.
"""

import logging
import math
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from random import Random

import msgspec
from msgspec.structs import replace

from sim_harness.chaos.bay import Bay
from sim_harness.chaos.board import Board
from sim_harness.chaos.chargers import Charger
from sim_harness.chaos.judging import Violation, require
from sim_harness.chaos.people import Driver, Kiosk, Operator
from sim_harness.chaos.place_checks import PlaceChecks
from sim_harness.chaos.scorecard import Scorecard
from sim_harness.chaos.site import Client, Site
from sim_harness.replay.verify import Replayed
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import encode
from stationd.settings import Settings
from stationd.settings.rules import IdleFee
from stationd.storage.durable import stored_state

START_WALL_S = datetime(2026, 10, 24, 23, 10, tzinfo=UTC).timestamp()  # The clocks go back that night.
LAST_MONTH_S = 40 * 86_400
FAULTS_END_S = 2 * 3600
CALM_S = 8 * 3600


def draw_settings(random: Random) -> Settings:
    admission = random.choice(
        [{"policy": name} for name in ("joap", "wait_limit", "greedy", "qba")]
        + [{"pin": {"sub_processes": random.randint(1, 4), "spacing_s": random.choice([200, 600, 1200])}}]
    )
    station = {"id": "chaos", "ports": random.randint(1, 3), "port_power_kw": 60, "parking_places": 8}
    station |= {"changeover_s": 60, "claim_timeout_s": random.choice([120, 300]), "timezone": "Europe/Berlin"}
    station |= {"give_up_s": random.choice([2400, 86_400])}
    document = {
        "station": station,
        "drivers": {"arrivals_per_hour": 10, "observed": {"price_per_kwh": 0.6, "energy_kwh": 8}},
        "pricing": {"vat_percent": random.choice([0, 19]), "when_unprofitable": "sell"},
        "admission": admission,
        "tariff": {"fallback_per_kwh": 0.2, "stale_after_s": 1800},
        "learning": {"enabled": random.random() < 0.5},
    }
    return msgspec.convert(document, Settings)


def with_idle_fee(settings: Settings, random: Random) -> Settings:
    """Adds an idle fee of 1 a second, so that a fee's amount equals its time."""
    fee = IdleFee(per_minute=60, grace_s=random.choice([0, 300]))
    return replace(settings, pricing=replace(settings.pricing, idle_fee=fee))


class FaultRun:
    kiosk_kind = Kiosk
    faults_end_s, driver_counts, faults_per_seed = FAULTS_END_S, (10, 30), (5, 40)

    def __init__(self, seed: int) -> None:
        self.random = random = Random(seed)
        self.board = board = Board(self._settings(), START_WALL_S, random)
        board.broker.tap = board.checks.published
        self.site = site = Site(board, random)
        self.kiosk = self.kiosk_kind(site)
        self.operator = Operator(site)
        self.chargers = self._build_chargers()
        self.drivers: list[Driver] = []
        PlaceChecks(site, self.chargers)
        self.faults: Counter[str] = Counter()
        self._broker_down_until_s = 0.0
        self._old_retained: dict[str, bytes] = {}
        for client in (self.kiosk, self.operator, *self.chargers):
            if isinstance(client, Client):
                client.connect()
        for _ in range(random.randint(*self.driver_counts)):
            board.timeline.at(random.uniform(1, self.faults_end_s), lambda: self._new_driver().arrive())
        kinds = [name for name in dir(self) if name.startswith("fault_")]
        # Each seed has its own mix: rare bugs hide when every kind of fault is always present.
        for name in random.choices(
            kinds, [random.random() ** 2 for _ in kinds], k=random.randint(*self.faults_per_seed)
        ):
            board.timeline.at(random.uniform(1, self.faults_end_s), getattr(self, name))
            self.faults[name.removeprefix("fault_")] += 1

    def _settings(self) -> Settings:
        return draw_settings(self.random)

    def _build_chargers(self) -> list[Bay]:
        return [Charger(self.site, n + 1) for n in range(self.board.settings.station.ports)]

    def _new_driver(self) -> Driver:
        self.drivers.append(Driver(self.kiosk, self.chargers, f"car-{len(self.drivers)}"))
        return self.drivers[-1]

    def fault_crash(self) -> None:
        self.board.steps_to_crash = self.random.randint(1, 40)

    def fault_crash_at_arrival(self) -> None:
        self.board.steps_to_crash = self.random.randint(1, 15)
        self._new_driver().arrive()

    def fault_network(self) -> None:
        if self.board.mqtt:
            self.board.broker.in_transit.append(self.board.mqtt.drop)
        self.fault_price()

    def fault_broker_restart(self) -> None:
        self._restart_broker(self.random.choice([1, 60, 600]) * self.random.random())

    def _restart_broker(self, down_s: float) -> None:
        board, forget = self.board, self.random.random() < 0.5
        retained, self._old_retained = self._old_retained, dict(board.broker.retained)
        held = [payload for _, payload, _ in board.broker.held_for(board.settings.topic_root)]
        board.broker.restart(forget=forget)
        if forget:
            board.broker.retained.update(retained)
            board.checks.broker_forgot(held)
            for port in range(1, len(self.chargers) + 1):
                if b"faulted" in retained.get(f"{self.site.root}port/{port}/status", b""):
                    board.checks.disturbed_until_s[port] = math.inf
        board.broker_up = False
        self._broker_down_until_s = max(self._broker_down_until_s, board.timeline.now_s + down_s)
        board.timeline.after(down_s, self._broker_returns)

    def _broker_returns(self) -> None:
        if self.board.timeline.now_s >= self._broker_down_until_s:
            self.board.broker_up = True
            self.board.timeline.after(self.random.uniform(0, 5), self.board.connect)

    def fault_power_cut(self) -> None:
        """The board, its broker and the chargers are all without power, while cars come and go."""
        if not self.board.has_power or self.random.random() < 0.5:
            return
        duration_s = self.random.choice([120, 2400]) * self.random.random()
        self.site.quirks["power_cuts"] += 1
        self.site.truth.note("the site lost its power", None, True)
        self._lose_power()
        self._restart_broker(duration_s + 1)
        for charger in self.chargers:
            charger.lose_power(duration_s + self.random.uniform(1, 60))
            if self.random.random() < 0.5:
                self.board.timeline.after(duration_s, partial(self._stranger_comes, charger))
        self.board.timeline.after(duration_s, partial(self._regain_power, duration_s))

    def _stranger_comes(self, bay: Bay) -> None:
        self._new_driver().pull_in(bay)

    def _lose_power(self) -> None:
        self.board.lose_power()

    def _regain_power(self, duration_s: float) -> None:
        """With no clock battery, the board wakes at its last saved time, or at some older date."""
        error_s = self.random.choice([0, -duration_s, -duration_s, -LAST_MONTH_S, -START_WALL_S])
        self.site.truth.note("the site lost its power", None, False)
        self.board.regain_power(error_s, self.random.uniform(2, 60))
        self.board.timeline.after(
            self.random.uniform(30, 600), partial(setattr, self.board.clock, "error_s", 0)
        )

    def fault_clock_jump(self) -> None:
        self.board.checks.clock_was_set = True
        self.board.clock.error_s = self.random.choice([0, 3600, -3600, 90, -LAST_MONTH_S, -START_WALL_S])

    def fault_full_disk(self) -> None:
        self.board.disk_full = True
        self.board.timeline.after(
            self.random.uniform(0, 600), partial(setattr, self.board, "disk_full", False)
        )

    def fault_charger_breaks(self) -> None:
        self.random.choice(self.chargers).break_down()

    def fault_charger_cut_off(self) -> None:
        self.random.choice(self.chargers).cut(self.random.choice([10, 1200]) * self.random.random())

    def fault_charger_hangs(self) -> None:
        self.random.choice(self.chargers).hang()

    def fault_charger_reboots(self) -> None:
        self.random.choice(self.chargers).reboot()

    def fault_stranger(self) -> None:
        self._new_driver().intrude()

    def fault_reload(self) -> None:
        old, random = self.board.settings, self.random
        station = replace(old.station, ports=random.randint(1, len(self.chargers)))
        pricing = replace(old.pricing, vat_percent=random.choice([0, 7, 19]))
        for port in range(min(old.station.ports, station.ports), len(self.chargers)):
            # Nobody listens to a port that has left the settings.
            self.board.checks.told_at.pop(port + 1, None)
        self.board.reload(replace(old, station=station, pricing=pricing))

    def fault_operator(self) -> None:
        checks, random, command = self.board.checks, self.random, self.operator.command
        visit_id = random.choice([None, *list(checks.decisions)[-4:]])
        if visit_id and checks.is_open(visit_id):
            checks.told_to_stop.add(visit_id)
            checks.closed_by_operator.add(visit_id)
            command(command="close", id=visit_id)
        elif visit_id in checks.receipts:
            command(command="adjust", id=visit_id, energy_kwh=Decimal(random.randint(0, 99)) / 8, reason="-")
        else:
            port = random.randint(1, len(self.chargers))
            checks.out_of_service[port] += 1
            checks.ever_out_of_service.add(port)
            command(command="port", port=port, in_service=False)
            back = partial(command, command="port", port=port, in_service=True)
            self.board.timeline.after(random.uniform(0, 1200), back)

    def fault_price(self) -> None:
        if self.board.broker_up:
            price = {"unit": "EUR/kWh", "price": self.random.choice([-0.1, 0, 0.15, 0.45])}
            self.board.broker.publish(f"{self.site.root}tariff", encode(price), self.random.random() < 0.5)

    def _drain(self, until_s: float) -> None:
        """Runs until every admitted car is billed and every driver has gone, or until the time is up."""
        board, checks = self.board, self.board.checks
        while board.timeline.now_s < until_s:
            board.run_until(board.timeline.now_s + 300)
            admitted = sum(decision["admitted"] for decision in checks.decisions.values())
            if admitted == len(checks.receipts) and all(each.is_gone for each in self.drivers):
                return

    def run(self) -> None:
        board, checks = self.board, self.board.checks
        board.run_until(self.faults_end_s)
        self.site.calm, board.steps_to_crash, board.clock.error_s = True, float("inf"), 0
        board.run_until(self.faults_end_s + 3000)  # The last faults run their course.
        self._drain(self.faults_end_s + CALM_S)
        (last_driver := self._new_driver()).arrive()
        self._drain(self.faults_end_s + 2 * CALM_S)
        station = board.engine.station
        money = station.state.totals.money
        books = list(board.store.receipts()), list(board.store.adjustments())
        checks.at_end(self.kiosk.arrivals, *books, (money.energy_kwh, money.revenue + money.vat))
        require(not self.operator.unanswered, "a command is obeyed", self.operator.unanswered)
        last = checks.receipts.get(last_driver.car.id) or checks.decisions[last_driver.car.id]
        is_served = last.get("outcome") == "completed" or last.get("reason") == "gate"
        require(is_served, "once faults stop, everyone is served", last)
        require(not board.broker.out_of_order, "acknowledgements keep their order", board.broker.out_of_order)
        self._check_storage(station)

    def scorecard(self) -> Scorecard:
        fee = self.board.settings.pricing.idle_fee
        fees_s = [
            (each.id, each.amount * 60 / Decimal(str(fee.per_minute)))
            for each in self.board.store.adjustments()
            if fee and each.kind == "idle_fee"
        ]
        require(len(dict(fees_s)) == len(fees_s), "a visit has one idle fee", fees_s)
        self.site.quirks["idle_fees"] += len(fees_s)
        return Scorecard(self.board.checks, fees_s, fee.grace_s if fee else 0)

    def _check_storage(self, live: Station) -> None:
        self.board.engine.heartbeat()
        stored = stored_state(self.board.store.connection, self.board.settings.rules)
        require(stored == live.state, "the stored state is the controller's", "it differs")
        journal = self.board.store.journal
        stretches = journal.stretches()
        again = Station(journal.opening_state(stretches[0], State))
        for stretch in stretches:
            for entry in journal.entries(stretch, Replayed):
                again.handle(entry.event, entry.now)
        require(again.state == live.state, "the journal replays to the same state", "it differs")


def judge(fault_run: FaultRun) -> tuple[list[str], Counter[str]]:
    """What went wrong, if anything, and counts of what happened. A run that breaks off has no scorecard."""
    board, counts = fault_run.board, Counter[str]()
    try:
        fault_run.run()
        problems, counts = fault_run.scorecard().counts()
    except Violation as violation:
        problems = [f"{violation} (at {board.timeline.now_s:.0f} s)"]
    except Exception as error:
        logging.getLogger("stationd").debug("the seed crashed", exc_info=True)
        problems = [f"the daemon never stops: {error!r} (at {board.timeline.now_s:.0f} s)"]
    counts.update(visits=len(board.checks.receipts), crashes=board.crashes)
    counts.update(f"charges cut short, since {cause}" for cause in board.checks.cut_short.values())
    return problems, counts + fault_run.site.quirks + fault_run.faults


def run_seed(seed: int) -> tuple[list[str], Counter[str]]:
    return judge(FaultRun(seed))
