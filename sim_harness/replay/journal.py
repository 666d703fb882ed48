"""Runs a daemon's journal through the controller again, and checks the outcome against its books."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median_high

import msgspec
from msgspec.structs import asdict, replace

from sim_harness import runs
from sim_harness.world.site import Record, Scenario, car_id
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd.core import events
from stationd.core.events import Now
from stationd.core.money import exact
from stationd.core.planning import configured_demand
from stationd.core.state import State
from stationd.core.station import Station
from stationd.errors import StationError
from stationd.messages import Decision, Receipt, Slot
from stationd.settings import Settings
from stationd.settings.rules import Rules
from stationd.storage.reading import read_store
from stationd.storage.store import Store

# The controller keeps a limited number of slots, so a very talkative feed is sampled.
_MANY_PRICES, _SAMPLED_S = 10_000, 30


@dataclass
class Attempt:
    now: Now
    asked_kwh: float | None
    quoted_per_kwh: float | None  # the posted price, or while closed the last one
    decision: Decision
    receipt: Receipt | None = None

    @property
    def wanted_kwh(self) -> float | None:
        """The meter knows best, unless the visit never started or a fault cut it short."""
        if self.receipt and self.receipt.energy_kwh and self.receipt.outcome != "interrupted":
            return float(self.receipt.energy_kwh)
        return self.asked_kwh


@dataclass
class History:
    """Times are steady ones, which neither a restart nor a setting of the clock disturbs."""

    rules: Rules  # the latest
    start: Now
    end_s: float
    earlier_receipts: int  # closed before the oldest snapshot
    attempts: list[Attempt] = field(default_factory=list)
    receipts: list[tuple[float, Receipt]] = field(default_factory=list)  # each with its time of arrival
    market: list[tuple[float, Decimal | None]] = field(default_factory=list)  # None: no feed covered it

    @property
    def days(self) -> float:
        return max(self.end_s - self.start.steady_s, 1e-3) / DAY_S

    def since(self, skip_days: float) -> tuple[list[Decision], list[Receipt]]:
        from_s = self.start.steady_s + skip_days * DAY_S if skip_days else float("-inf")
        return (
            [each.decision for each in self.attempts if each.now.steady_s >= from_s],
            [receipt for arrived_s, receipt in self.receipts if arrived_s >= from_s],
        )

    def result(self, skip_days: float) -> runs.Result:
        """Summed as in a simulation. A visit that is still open counts as admitted, with no money yet."""
        decisions, receipts = self.since(skip_days)
        billed = Scenario(
            Settings(**asdict(self.rules)), self.rules, TrafficTrace(0, 0, [Car(0, 1)] * len(receipts))
        )
        record = Record(receipts={car_id(index): each for index, each in enumerate(receipts)})
        result = runs.result(self.rules.admission.policy, billed, record)
        return replace(result, arrivals=len(decisions), admitted=sum(each.admitted for each in decisions))

    def _offset_s(self) -> float:
        """From steady time to the date, by the clock that most arrivals saw."""
        moments = [each.now for each in self.attempts] or [self.start]
        return median_high(now.wall_s - now.steady_s for now in moments)

    def traffic(self, truth: Rules, notes: list[str]) -> TrafficTrace:
        demand, cars = configured_demand(truth.drivers), []
        for each in self.attempts:
            if each.decision.reason != "expired":
                usual_kwh = 0 if each.quoted_per_kwh is None else demand.energy_kwh(each.quoted_per_kwh)
                appetite = each.wanted_kwh / usual_kwh if each.wanted_kwh and usual_kwh else 1
                cars.append(Car(each.now.steady_s - self.start.steady_s, appetite))
        if expired := len(self.attempts) - len(cars):
            notes.append(f"Arrivals left out of the simulation because they had expired: {expired:,}.")
        if unserved := sum(not receipt.energy_kwh for _, receipt in self.receipts):
            notes.append(f"Admitted drivers who took no energy, but do in the simulation: {unserved:,}.")
        return TrafficTrace(self.start.steady_s + self._offset_s(), self.days, cars)

    def slots(self) -> list[Slot]:
        """The feed's prices as they took effect. The last one stands for the cars still on site."""
        offset_s, grain_s = self._offset_s(), _SAMPLED_S if len(self.market) > _MANY_PRICES else 0.001
        changes = {(at_s + offset_s) // grain_s * grain_s: price for at_s, price in self.market}
        changes[self.end_s + offset_s + DAY_S] = None
        return [Slot(a, b, price) for (a, price), (b, _) in pairwise(changes.items()) if price is not None]


def read_history(directory: Path, notes: list[str]) -> History:
    with read_store(directory) as store:
        if (snapshot := store.snapshot(oldest=True)) is None:
            raise StationError(f"the journal in {directory} is empty")
        history = _replay(store, *snapshot)
        notes.append(_verify(store, history))
    if history.earlier_receipts:
        notes.append(f"Receipts older than the journal, and left out: {history.earlier_receipts:,}.")
    return history


def _replay(store: Store, seq: int, state: State) -> History:
    history = History(state.rules, state.now, state.now.steady_s, state.totals.money.visits)
    station, quoted = Station(state), None
    admitted: dict[str, Attempt] = {}
    for now, event in store.journal(seq):
        if state.plan and state.plan.solution.open:
            quoted = state.plan.solution.price_per_kwh
        for effect in station.handle(event, now):
            if isinstance(effect, Decision):
                assert isinstance(event, events.Arrived)
                history.attempts.append(Attempt(now, event.energy_kwh, quoted, effect))
                if effect.admitted:
                    admitted[effect.id] = history.attempts[-1]
            elif isinstance(effect, Receipt):
                if attempt := admitted.pop(effect.id, None):
                    attempt.receipt = effect
                history.receipts.append(((attempt.now if attempt else history.start).steady_s, effect))
        market = None
        if state.tariff.source == "feed":
            market = state.tariff.span.cost_per_kwh - exact(state.rules.tariff.surcharge_per_kwh)
        if not history.market or history.market[-1][1] != market:
            history.market.append((now.steady_s, market))
    history.rules, history.end_s = state.rules, state.now.steady_s
    return history


def _verify(store: Store, history: History) -> str:
    """The ledger holds every receipt, but decisions are kept only while their ids are remembered."""
    stored, replayed = Counter(store.receipts()), Counter(receipt for _, receipt in history.receipts)
    wrong = [f"the receipt for {receipt.id!r}" for receipt in replayed - stored]
    if stored.total() > history.earlier_receipts + replayed.total():
        wrong.append("the number of receipts")
    checked = 0
    for visit_id, decision in {each.decision.id: each.decision for each in history.attempts}.items():
        if remembered := store.recall(visit_id):
            checked += 1
            if remembered.decision != decision:
                wrong.append(f"the decision for {visit_id!r}")
    if wrong:
        raise StationError(
            f"the journal does not reproduce the stored books: differences {len(wrong):,}, first {wrong[0]}. "
            "The file was edited, or another version of stationd wrote it; replay it with that version"
        )
    return (
        f"The journal reproduces the stored books exactly: {replayed.total():,} receipts in the ledger, "
        f"and the {checked:,} decisions that are still remembered."
    )


def differences(ours: Rules, theirs: Rules) -> list[str]:
    """The dotted keys whose values differ."""
    first, second = msgspec.to_builtins(ours), msgspec.to_builtins(theirs)
    return [f"{name}.{key}" for name in first for key in first[name] if first[name][key] != second[name][key]]
