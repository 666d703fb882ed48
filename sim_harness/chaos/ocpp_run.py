"""A seed whose chargers speak OCPP, through a bridge that is killed at random. Some drivers have cards."""

import sqlite3
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from msgspec import convert
from msgspec.structs import replace

from sim_harness.chaos.bay import READING_S, Bay, Car
from sim_harness.chaos.board import Disk
from sim_harness.chaos.deadline_run import DeadlineRun
from sim_harness.chaos.fuses import Fuses, with_circuits, with_short_charges
from sim_harness.chaos.ocpp_chargers import HEARTBEAT_S, OcppCharger
from sim_harness.chaos.ocpp_limited import Connection, FusedConnection, LimitedCharger, Wallbox
from sim_harness.chaos.ocpp_profiles import Habits
from sim_harness.chaos.power_run import PowerRun
from sim_harness.chaos.run import FaultRun, judge, with_idle_fee
from sim_harness.chaos.site import Site
from sim_harness.hosts.bridge import InMemoryBridge
from stationd.messages import encode
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.settings import Settings
from stationd.settings.ocpp import Charger, Ocpp
from stationd.settings.wiring import Equipment

CARDS = {f"van{number}": f"CA4D{number:04}" for number in range(8)}


class _Bridge(InMemoryBridge):
    def __init__(self, site: Site) -> None:
        self._site, disk = site, BRIDGE_DATABASE.in_memory(Disk)
        assert isinstance(disk, Disk)
        disk.before = self._before_statement
        self.steps_to_crash = 0
        super().__init__(site.board, site.random, disk)

    def start(self) -> None:
        if not self.running and self._site.board.has_power:
            super().start()

    def lose_power(self) -> None:
        if self.running:
            self.kill()

    def may_connect(self) -> bool:
        return self._site.board.broker_up

    def later(self, action: Callable[[], object]) -> None:
        self.steps_to_crash -= 1
        if self.steps_to_crash == 0:
            super().later(self.crash)
        super().later(action)

    def _before_statement(self, sql: str) -> None:
        if sql == "COMMIT" and self._site.board.disk_full:
            raise sqlite3.OperationalError("database or disk is full")

    def crash(self) -> None:
        """Kills the bridge, unless a full disk has left it with data that it cannot be expected to keep."""
        site = self._site
        if self.running and not site.calm and self.central.store.commit():
            site.quirks["bridge_kills"] += 1
            self.kill()
            site.timeline.after(site.random.choice([3, 20, 900]) * site.random.random(), self.start)


class _VanDriver:
    """Parks anywhere, shows a card now and then, and follows a call to another port."""

    def __init__(self, site: Site, chargers: list[Bay], name: str) -> None:
        self._site, self._chargers, random = site, chargers, site.random
        self._car, self._leaves_s = Car(name, Decimal(16)), site.timeline.now_s + random.uniform(60, 2400)
        self._bay: Bay | None = None
        self._park(random.choice(chargers))
        self._look()

    def _park(self, bay: Bay | None) -> None:
        if bay is None or bay.car is None:
            if self._bay:
                self._bay.unplug()
            self._bay, self._shows = bay, 2
            if bay:
                bay.plug(self._car)
                self._site.timeline.after(self._site.random.uniform(0, 15), self._show_card)

    def _show_card(self) -> None:
        if self._bay and self._shows:
            self._shows -= 1
            self._bay.show_id()

    def _look(self) -> None:
        site = self._site
        is_in_outage = self._bay and not (self._bay.works and self._bay.online)
        if (
            not self._bay
            or site.timeline.now_s > self._leaves_s
            or (is_in_outage and site.quirk("leaves_in_an_outage", 0.2))
        ):
            self._park(None)
            return
        site.timeline.after(site.random.uniform(20, 120), self._look)
        for bay in self._chargers if not self._bay.charge else ():
            if (bay.called_id or "").startswith(f"{self._car.id}-") and bay is not self._bay:
                self._park(bay)
        if site.chance(0.1):
            self._show_card()


class OcppRun(FaultRun):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.site.truth.cards.update(CARDS)
        for name in CARDS if self.board.settings.ocpp.cards else ():
            self.board.timeline.at(
                self.random.uniform(1, self.faults_end_s), partial(_VanDriver, self.site, self.chargers, name)
            )

    def _settings(self) -> Settings:
        settings = with_idle_fee(super()._settings(), self.random)
        walk_up = self.random.choice(["off", "card", "plug"])
        ports = range(1, settings.station.ports + 1)
        ocpp = {"chargers": {f"CP{port}": {"connectors": {1: port}} for port in ports}, "walk_up": walk_up}
        ocpp |= {"cards": CARDS if walk_up != "off" else {}}
        times = {"heartbeat_s": HEARTBEAT_S, "meter_interval_s": READING_S, "stop_timeout_s": 90}
        return replace(settings, ocpp=convert(ocpp | times, Ocpp))

    def _build_chargers(self) -> list[Bay]:
        self._bridge, ports = _Bridge(self.site), range(1, self.board.settings.station.ports + 1)
        return [OcppCharger(self.site, port, self._bridge, CARDS) for port in ports]

    def fault_reload(self) -> None:
        """Settings with fewer ports than connectors are refused, so only the VAT changes."""
        old = self.board.settings
        self.board.reload(
            replace(old, pricing=replace(old.pricing, vat_percent=self.random.choice([0, 7, 19])))
        )

    def fault_bridge_killed(self) -> None:
        self._bridge.crash()

    def fault_bridge_killed_amid_messages(self) -> None:
        self._bridge.steps_to_crash = self.random.randint(1, 60)

    def _lose_power(self) -> None:
        super()._lose_power()
        self._bridge.lose_power()

    def _regain_power(self, duration_s: float) -> None:
        super()._regain_power(duration_s)
        self.board.timeline.after(self.random.uniform(2, 60), self._bridge.start)


class LimitedRun(OcppRun):
    """A site whose ports could draw more than its connection allows."""

    def _settings(self) -> Settings:
        settings, random = super()._settings(), self.random
        ports = settings.station.ports
        equipment = {port + 1: Equipment(min_power_kw=random.choice([0, 4.2, 10])) for port in range(ports)}
        station = replace(settings.station, max_power_kw=ports * random.choice([20, 35]), equipment=equipment)
        return replace(settings, station=station)

    def _build_chargers(self) -> list[Bay]:
        station = self.board.settings.station
        assert station.max_power_kw
        self._bridge, connection = _Bridge(self.site), Connection(station.max_power_kw)
        self.site.quirks["sites_with_a_limit"] += 1
        return [
            LimitedCharger(self.site, port, self._bridge, CARDS, connection) for port in station.equipment
        ]


class MovingLimitRun(LimitedRun):
    """A site whose limit is lowered now and then by a building's meter."""

    faults_end_s, driver_counts = PowerRun.faults_end_s, PowerRun.driver_counts

    def fault_power_limit(self) -> None:
        limit_kw = self.random.choice([0, round(self.random.uniform(0, 60), 2)])
        limit = {"limit_kw": limit_kw, "valid_for_s": self.random.choice([20, 60, 900])}
        if self.board.broker_up:
            self.board.broker.publish(f"{self.site.root}power_limit", encode(limit))


class WallboxRun(MovingLimitRun):
    """A site whose wallboxes lie in nested circuits."""

    wallbox_kind = Wallbox

    def _settings(self) -> Settings:
        settings = with_short_charges(super()._settings())
        station = with_circuits(settings.station, 3, self.random)
        chargers = {f"CP{port}": Charger({1: port}) for port in station.equipment}
        return replace(settings, station=station, ocpp=replace(settings.ocpp, chargers=chargers))

    def _build_chargers(self) -> list[Bay]:
        station = self.board.settings.station
        self._bridge, connection = _Bridge(self.site), FusedConnection(Fuses(station, self.random))
        return [
            self.wallbox_kind(self.site, port, self._bridge, CARDS, connection) for port in station.equipment
        ]


class _SteadyWallbox(Wallbox):
    def _habits(self, site: Site) -> Habits:
        habits = super()._habits(site)
        habits.most_periods = 1 if site.quirk("takes_no_schedule", 0.3) else habits.most_periods
        return habits

    def _draw_car(self) -> None:
        self._car_kw, self._smart.car_phases = 11.04, 1 if self.site.quirk("one_phase_cars", 0.3) else 3


class OcppDeadlineRun(DeadlineRun, WallboxRun):
    wallbox_kind = _SteadyWallbox

    def _settings(self) -> Settings:
        """Switches cards off, since their drivers would take the vans' bays."""
        settings = super()._settings()
        return replace(settings, ocpp=replace(settings.ocpp, walk_up="off", cards={}))


def ocpp_run_kind(seed: int) -> type[OcppRun]:
    return LimitedRun if seed % 4 == 2 else OcppRun


def run_ocpp_seed(seed: int) -> tuple[list[str], Counter[str]]:
    return judge(ocpp_run_kind(seed)(seed))
