"""OCPP chargers on one grid connection, and the check that those which obey keep within it."""

import json
import math
from functools import partial

from sim_harness.chaos.bay import Car
from sim_harness.chaos.fuses import VOLTS, Fuses
from sim_harness.chaos.judging import Document, require
from sim_harness.chaos.ocpp_chargers import OcppCharger
from sim_harness.chaos.ocpp_profiles import Habits, SmartCharging
from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Charge
from sim_harness.hosts.bridge import InMemoryBridge, Wire
from sim_harness.world.ocpp_calls import Call, TransactionId

STANDSTILL_KW = 1e-9  # This is not 0, since a bay divides by its power.
LATEST_S = 12


def _draw_habits(site: Site) -> Habits:
    habits = Habits(units=site.random.choice([("W",), ("A",), ("A", "W")]), ends_at_zero=True)
    if site.quirk("tells_no_settings", 0.5):
        habits.tells_settings, habits.top_level = False, 0
    if site.quirk("takes_only_absolute", 0.3):
        habits.kinds = ("Absolute",)
    if site.quirk("takes_only_defaults", 0.4):
        habits.purposes = ("TxDefaultProfile",)
    habits.forgets_at_boot = site.quirk("forgets_profiles", 0.5)
    habits.ignores = site.quirk("ignores_profiles", 0.15)
    return habits


class Connection:
    def __init__(self, limit_kw: float) -> None:
        self._limit_kw, self._draws_kw = limit_kw, dict[int, float]()

    def draw(self, port: int, power_kw: float, car_phases: int = 3) -> None:
        self._draws_kw[port] = power_kw
        is_within = sum(self._draws_kw.values()) <= self._limit_kw + 1e-6
        require(is_within, "chargers that obey keep within the limit", (self._limit_kw, self._draws_kw))


class FusedConnection(Connection):
    def __init__(self, fuses: Fuses) -> None:
        self._fuses = fuses

    def draw(self, port: int, power_kw: float, car_phases: int = 3) -> None:
        self._fuses.draw(port, 1000 * power_kw / VOLTS / car_phases, car_phases)
        self._fuses.check()


class LimitedCharger(OcppCharger):
    def __init__(
        self, site: Site, number: int, bridge: InMemoryBridge, cards: dict[str, str], connection: Connection
    ) -> None:
        self._smart, self._connection = SmartCharging(self._habits(site)), connection
        self._busy_until_s, self._is_unasked = 0.0, False
        super().__init__(site, number, bridge, cards)
        self._car_kw = self._power_kw

    def _habits(self, site: Site) -> Habits:
        return _draw_habits(site)

    def _hear(self, text: str | None) -> None:
        site = self.site
        match json.loads(text or "null"):
            case [2, call_id, action, payload] if action.endswith("ChargingProfile"):
                if site.quirk("loses_a_profile", 0.1):
                    return
                assert self._wire
                late_s = site.random.uniform(0, LATEST_S) if site.quirk("answers_late", 0.3) else 0
                self._busy_until_s = max(self._busy_until_s + 1e-3, site.timeline.now_s + late_s)
                take = partial(self._take, self._wire, call_id, action, payload, self._running)
                site.timeline.at(self._busy_until_s, take)
            case [2, call_id, action, payload] if answer := self._smart.answer(action, payload):
                assert self._wire
                self._wire.send(json.dumps([3, call_id, answer]))
            case _:
                super()._hear(text)

    def _take(self, wire: Wire, call_id: str, action: str, payload: Document, sent_during: object) -> None:
        smart, running = self._smart, self._running
        if not wire.is_open:
            return
        smart.running = {1: running.id or running.name} if running else {}
        answer: Document | None = {"status": "Rejected"}
        if not self.site.quirk("rejects_a_profile", 0.1):
            answer = smart.answer(action, payload)
        require(not smart.must_end, "no limit is 0", payload)
        if sent_during is running:
            self._is_unasked &= self._limit_now_kw() > 0 and not smart.has_own_profile(1)
        self._follow_limit()
        for from_s in smart.changes_s() if self._has_clock else ():
            self.site.timeline.after(max(from_s - self.site.time.timestamp(), 0) + 1e-3, self._follow_limit)
        wire.send(json.dumps([3, call_id, answer]))

    def _limit_now_kw(self) -> float:
        return self._smart.limit_kw(1, self.site.time.timestamp() if self._has_clock else 0)

    @property
    def allowed_kw(self) -> float:
        return self._limit_now_kw()

    def _follow_limit(self) -> None:
        """Sets the power by the profiles in force, and checks the connection's limit.

        A charger that knows of no limit is not counted, and neither is a card's charge on the safe default.
        """
        limit_kw, charge = self._limit_now_kw(), self.charge
        power_kw = max(min(self._car_kw, limit_kw) * self._smart.car_phases / 3, STANDSTILL_KW)
        if power_kw != self._power_kw:
            if charge:
                self._flow()
            self._power_kw, self._flowed_s = power_kw, self.site.timeline.now_s
            if charge:
                self._expect_end(charge)
        is_counted = charge and limit_kw < math.inf and not self._is_unasked
        self._connection.draw(self.number, power_kw if is_counted else 0, self._smart.car_phases)

    def _expect_end(self, charge: Charge) -> None:
        if self._power_kw > STANDSTILL_KW:
            super()._expect_end(charge)

    def _sample_call(self, named: TransactionId, register_wh: int, time: str) -> Call:
        action, payload = super()._sample_call(named, register_wh, time)
        values = self._smart.values(self._calls.version, self._power_kw if self.charge else 0)
        payload["meterValue"][0]["sampledValue"] += values
        return action, payload

    def _begin(self, car: Car, tag: str, payer: str) -> None:
        self._is_unasked = tag in self._cards.values()
        super()._begin(car, tag, payer)

    def _run(self, charge: Charge) -> None:
        super()._run(charge)
        self._follow_limit()

    def _halt(self) -> Charge | None:
        self._connection.draw(self.number, 0)
        return super()._halt()

    def _end(self, reason: str, *, is_lost: bool = False) -> None:
        super()._end(reason, is_lost=is_lost)
        self._smart.on_end(1)

    def _lose_power(self, charge: Charge | None, duration_s: float) -> None:
        super()._lose_power(charge, duration_s)
        self._smart.on_boot()


class Wallbox(LimitedCharger):
    """An AC charger with the faults that real wallboxes are reported to have. Cars use one phase or three."""

    def _habits(self, site: Site) -> Habits:
        habits = super()._habits(site)
        habits.takes_watts_for_one_phase = len(habits.units) > 1 and site.quirk(
            "takes_watts_for_one_phase", 0.7
        )
        habits.forgets_top_level = site.quirk("forgets_its_top_level", 0.5)
        habits.keeps_what_is_cleared = site.quirk("keeps_what_is_cleared", 0.3)
        habits.rejects_duplicates = site.quirk("rejects_duplicates", 0.5)
        if site.quirk("is_stuck_when_paused", 0.3) and not habits.keeps_what_is_cleared:
            habits.stuck_when_paused = site.random.choice(["Accepted", "Rejected"])
        return habits

    def _draw_car(self) -> None:
        self._car_kw = self.site.board.settings.station.equipment_of(self.number).max_power_kw or math.inf
        self._smart.car_phases = self.site.random.choice([1, 3])

    def _begin(self, car: Car, tag: str, payer: str) -> None:
        self._draw_car()
        super()._begin(car, tag, payer)
