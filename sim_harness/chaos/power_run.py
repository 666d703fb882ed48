"""A seed whose ports differ and share one connection, with a building's meter that lowers its limit."""

import math
from collections import Counter

from msgspec import convert
from msgspec.structs import replace

from sim_harness.chaos.bay import Bay
from sim_harness.chaos.judging import Document, parse, require
from sim_harness.chaos.power_chargers import LimitedCharger
from sim_harness.chaos.run import FaultRun, judge
from stationd.messages import Assignment, encode
from stationd.settings import Settings
from stationd.settings.rules import Admission
from stationd.settings.wiring import Equipment

LIMITS_KW = (11, 40, 90, 120)
LOOK_S = 5


class PowerRun(FaultRun):
    faults_end_s, driver_counts = (
        1800,
        (4, 9),
    )  # The run is short and crowded, since each car makes many messages.

    def __init__(self, seed: int) -> None:
        self._limited: list[LimitedCharger] = []
        self._order: tuple[float, float] = math.inf, math.inf  # These are the meter's limit and its end.
        self._heard: Document | None = None
        self._is_looking = False
        super().__init__(seed)
        self._retains = self.random.random() < 0.5
        self._ceiling_kw = self._limit_kw()
        checks = self.board.checks
        self._delivered, checks.delivered = checks.delivered, self._note_limit  # type: ignore[method-assign]
        self._rebooted, checks.rebooted = checks.rebooted, self._note_reboot  # type: ignore[method-assign]
        self.board.timeline.at(self.faults_end_s + 1, self._lift)

    def _settings(self) -> Settings:
        settings, random = super()._settings(), self.random
        equipment = {
            port: Equipment(random.choice([None, 22, 50, 150]), random.choice([0, 4.2, 10]))
            for port in range(1, random.randint(2, 4) + 1)
        }
        power = {
            "max_power_kw": random.choice(LIMITS_KW),
            "after_power_limit": random.choice(["lift", "hold"]),
        }
        station = replace(
            settings.station, ports=len(equipment), equipment=equipment, give_up_s=86_400, **power
        )
        pricing = replace(settings.pricing, fixed_price_per_kwh=0.6)
        return replace(settings, station=station, pricing=pricing, admission=Admission("qba"))

    def _build_chargers(self) -> list[Bay]:
        ports = self.board.settings.station.ports
        self._limited = [LimitedCharger(self.site, n + 1, self._check) for n in range(ports)]
        return [*self._limited]

    # Faults.

    def fault_reload(self) -> None:
        old, random = self.board.settings, self.random
        station = replace(old.station, max_power_kw=random.choice(LIMITS_KW))
        self._check()
        self.board.reload(replace(old, station=station))
        self._look_soon()

    def fault_power_limit(self) -> None:
        limit_kw = self.random.choice([0, round(self.random.uniform(0, 120), 2)])
        self._publish({"limit_kw": limit_kw, "valid_for_s": self.random.choice([20, 60, 900])})

    fault_building = fault_power_limit  # A second name makes this fault twice as likely.

    def _restart_broker(self, down_s: float) -> None:
        """No controller can answer for an assignment that a broker brings back from long ago."""
        self._old_retained = {t: each for t, each in self._old_retained.items() if "assignment" not in t}
        super()._restart_broker(down_s)

    def _publish(self, limit: Document) -> None:
        if self.board.broker_up:
            self.board.broker.publish(f"{self.site.root}power_limit", encode(limit), self._retains)

    def _lift(self) -> None:
        self._publish({"limit_kw": None})
        if self.board.timeline.now_s < self.faults_end_s + 3000:
            self.board.timeline.after(300, self._lift)

    # The checks.

    def _note_limit(self, topic: str, payload: bytes) -> None:
        """Notes a new limit. Until the daemon has stored it, either it or the one before may hold."""
        self._delivered(topic, payload)
        if topic.endswith("/power_limit") and (limit := parse(payload)) != self._heard:
            self._heard, self._order = limit, (math.inf, math.inf)
            self._check()
            if limit["limit_kw"] is not None:
                crashes, is_held = self.board.crashes, self.board.settings.station.after_power_limit == "hold"
                until_s = math.inf if is_held else self.board.timeline.now_s + limit["valid_for_s"] - 1e-3

                def stored() -> None:
                    if self.board.is_live and crashes == self.board.crashes and self._heard is limit:
                        self._order = float(limit["limit_kw"]), until_s
                        self._look_soon()

                self.board.timeline.after(1e-3, stored)

    def _note_reboot(self) -> None:
        self._rebooted()
        if self.board.checks.clock_was_set:  # Only the date tells how long the power was off.
            self._order = math.inf, math.inf

    def _limit_kw(self) -> float:
        limit_kw, until_s = self._order
        whole_kw = self.board.settings.station.max_power_kw or math.inf
        return min(whole_kw, limit_kw) if self.board.timeline.now_s < until_s else whole_kw

    def _has_confirmed(self, charger: LimitedCharger) -> bool:
        latest = convert(self.board.checks.assignments.get(charger.number, {"id": None}), Assignment)
        is_applied = charger.applied == latest or not charger.limit_kw
        return charger.online and charger.order == latest and charger.is_up_to_date and is_applied

    def _look_soon(self) -> None:
        self._check()
        if self._limit_kw() < self._ceiling_kw and not self._is_looking:
            self._is_looking = True
            self.board.timeline.after(LOOK_S, self._look)

    def _look(self) -> None:
        """A lower limit counts from the moment when all have confirmed."""
        limit_kw, board, self._is_looking = self._limit_kw(), self.board, False
        is_settled = board.is_live and board.timeline.now_s > board.live_since_s + LOOK_S
        is_settled = is_settled and board.engine.station.state.rules == board.settings.rules
        if limit_kw < self._ceiling_kw and is_settled and all(map(self._has_confirmed, self._limited)):
            self._ceiling_kw = limit_kw
            self.site.quirks["lowered_limits_confirmed"] += 1
        self._look_soon()

    def _check(self) -> None:
        """Checks the sum of the limits that chargers apply, since a car may take all at any moment."""
        self._ceiling_kw = max(self._ceiling_kw, self._limit_kw())
        limits_kw = {each.number: each.limit_kw for each in self._limited if each.charge and not each.ignores}
        detail = f"{limits_kw} are over {self._ceiling_kw} kW"
        require(sum(limits_kw.values()) <= self._ceiling_kw + 1e-6, "the limit holds", detail)

    def run(self) -> None:
        super().run()
        self.board.run_until(self.board.timeline.now_s + 600)
        kept = {number: port.share for number, port in self.board.engine.station.state.ports.items()}
        require(not any(kept.values()), "an idle port keeps no power", kept)


def run_power_seed(seed: int) -> tuple[list[str], Counter[str]]:
    return judge(PowerRun(seed))
