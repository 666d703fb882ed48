"""A seed in which vans state deadlines, under prices that change each quarter-hour.

Its faults are few, so that most stays meet none, and a promise that is broken then has no excuse.
"""

from decimal import Decimal
from functools import partial

from msgspec.structs import replace

from sim_harness.chaos.bay import Bay, Car
from sim_harness.chaos.circuit_run import CircuitRun, PhaseCharger
from sim_harness.chaos.judging import Document, require
from sim_harness.chaos.people import Kiosk
from sim_harness.chaos.promises import Promise, Promises
from sim_harness.chaos.run import START_WALL_S, FaultRun
from sim_harness.chaos.truth import Charge
from stationd.messages import Slot, encode
from stationd.prices.message import tariff_message
from stationd.settings import Settings
from stationd.settings.deadlines import Deadlines

BATTERY_KWH, QUARTER_S = 16, 900


class _Kiosk(Kiosk):
    vans: dict[str, Document]

    def options(self, arrival: Document) -> Document:
        return self.vans.get(arrival["id"], {})


class DeadlineRun(FaultRun):
    """Adds vans with deadlines. It is a mix-in for a run whose sockets lie in circuits."""

    kiosk_kind = _Kiosk
    faults_end_s, driver_counts, faults_per_seed = 3 * 3600, (0, 2), (0, 8)

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        random, timeline = self.random, self.board.timeline
        self.promises, self._vans = Promises(self.site, self.chargers), dict[str, Document]()
        assert isinstance(self.kiosk, _Kiosk)
        self.kiosk.vans = self._vans
        for number, bay in enumerate(self.chargers):
            timeline.at(random.uniform(40, 3000), partial(self._van_comes, f"night{number}", bay))
        starts_s = range(int(START_WALL_S) // QUARTER_S * QUARTER_S, int(START_WALL_S) + 5 * 3600, QUARTER_S)
        slots = [Slot(at_s, at_s + QUARTER_S, Decimal(random.randint(-5, 40)) / 100) for at_s in starts_s]
        if random.random() < 0.9:
            self.board.broker.publish(f"{self.site.root}tariff", encode(tariff_message(slots, "EUR")), True)

    def _settings(self) -> Settings:
        settings, random = super()._settings(), self.random
        return replace(
            settings,
            station=replace(settings.station, port_power_kw=11, resume_within_s="always"),
            drivers=replace(settings.drivers, battery_kwh=BATTERY_KWH),
            tariff=replace(settings.tariff, peak_per_kw_month=random.choice([0, 8])),
            deadlines=Deadlines(enabled=True, margin_s=random.choice([300, 900, 1800])),
        )

    def _van_comes(self, name: str, bay: Bay) -> None:
        site, random = self.site, self.random
        if bay.car:
            return
        bay.plug(car := Car(name, Decimal(BATTERY_KWH)))
        stay_s = random.uniform(2400, 7200)
        ready_by = site.time.timestamp() + stay_s
        self._vans[name] = {
            "energy_kwh": random.randint(1000, 1000 * BATTERY_KWH) / 1000,
            "ready_by": site.time.fromtimestamp(ready_by, site.time.tzinfo),
            "account": name if random.random() < 0.8 else None,
            "stays": True,
        }
        self.kiosk.announce(name, bay.number)
        promise = Promise(car, bay, site.timeline.now_s, site.timeline.now_s + stay_s)
        if site.quirk("hurries", 0.2):
            site.timeline.after(random.uniform(100, stay_s), partial(self._hurry, name))
        site.timeline.after(stay_s, partial(self._van_leaves, promise))

    def _hurry(self, name: str) -> None:
        if self.kiosk.admitted.get(name):
            self.kiosk.send("hurry", {"id": name})

    def _van_leaves(self, promise: Promise) -> None:
        name = promise.car.id
        promise.bay.read_meter()
        self.promises.judge(promise)
        promise.bay.unplug()
        if self.site.checks.is_open(name):
            self.site.checks.told_to_stop.add(name)
            self.kiosk.send("departure", {"id": name})

    def fault_planner_fails(self) -> None:
        board = self.board
        board.planner_fails_until_s = (
            board.timeline.now_s + self.random.choice([60, 9000]) * self.random.random()
        )

    def fault_power_limit(self) -> None:
        self.promises.note("the limit was lowered")
        super().fault_power_limit()  # type: ignore[misc]

    def fault_clock_jump(self) -> None:
        self.promises.note("the clock was wrong")
        super().fault_clock_jump()

    fault_building = fault_power_limit

    def run(self) -> None:
        super().run()
        checks = self.site.checks
        for fee in (each for each in self.board.store.adjustments() if each.kind == "idle_fee"):
            is_sure = self._vans.get(fee.id, {}).get("account") and not checks.clock_was_set
            is_excused = not is_sure or self.promises.met_trouble(fee.id)
            require(is_excused or fee.amount < 30, "no idle fee is owed before the deadline", fee)


class _SteadySocket(PhaseCharger):
    """A socket whose cars take a steady power. A few use one phase, and so are slower than planned."""

    def _follow_car(self, charge: Charge, *, is_start: bool = False) -> None:
        if (charge.id, charge.leg) not in self._legs:
            self._legs.add((charge.id, charge.leg))
            self.car_phases = self.known_phases = 1 if self.site.quirk("one_phase_cars", 0.3) else 3
            self._car_kw = 11.04 / 3 * self.car_phases
        self._draw()


class MqttDeadlineRun(DeadlineRun, CircuitRun):
    socket_kind = _SteadySocket

    def _read_meter(self, building_kw: float) -> None:
        """The building is quiet, since no promise can hold against one that jumps at random."""
        super()._read_meter(0)
