"""What a daemon's journal and ledger say happened, whichever release wrote them."""

from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median_high
from typing import cast

import msgspec
from msgspec.structs import replace

from sim_harness import runs
from sim_harness.replay.verify import Admission, Verifier, admission
from sim_harness.world.peak import PeakTariff
from sim_harness.world.site import Record, car_id
from sim_harness.world.traffic import DAY_S, Car, Stay, TrafficTrace
from stationd.core.arrivals import EXPIRES_AFTER_S
from stationd.core.calendar import Calendar
from stationd.core.events import Now
from stationd.core.money import exact
from stationd.core.planning import configured_demand
from stationd.errors import StationError
from stationd.messages import Decision, Reason, Receipt, Slot
from stationd.settings.rules import Rules
from stationd.storage import records
from stationd.storage.journal import Stretch
from stationd.storage.loading import usable_rules
from stationd.storage.reading import read_store
from stationd.storage.state_table import read_state
from stationd.storage.store import Store

# The controller keeps a limited number of slots, so a very talkative feed is sampled.
_MANY_PRICES, _SAMPLED_S = 10_000, 30


@dataclass
class Attempt:
    """One arrival in the journal, with its decision and, once the visit has closed, its receipt."""

    now: Now
    asked_kwh: float | None
    quoted_per_kwh: float | None  # This is the posted price or, while the station was closed, the last one.
    decision: Decision
    receipt: Receipt | None = None
    plug: str | None = None

    @property
    def stay(self) -> Stay | None:
        """A car that was given a deadline is taken to have stayed until then."""
        if isinstance(ready_by := self.decision.ready_by, datetime):
            stay_s = max(ready_by.timestamp() - self.now.wall_s, 0)
            return Stay(stay_s, stay_s, 1)
        return None

    @property
    def wanted_kwh(self) -> float | None:
        """The metered energy, or the requested energy if the visit never started or was cut short."""
        if self.receipt and self.receipt.energy_kwh and self.receipt.outcome != "interrupted":
            return float(self.receipt.energy_kwh)
        return self.asked_kwh


@dataclass
class History:
    """All that a journal tells. Its times are steady: no restart or setting of the clock disturbs them."""

    rules: Rules  # These are the daemon's latest settings.
    start: Now
    end_s: float
    earlier_receipts: int  # This many visits closed before the journal's start.
    attempts: list[Attempt] = field(default_factory=list)
    receipts: list[tuple[float, Receipt]] = field(default_factory=list)  # Each has its time of arrival.
    # These are the feed's prices, each from its time. None means that the feed had no price.
    market: list[tuple[float, Decimal | None]] = field(default_factory=list)
    # These are the posted prices, timed from the journal's start.
    posted: list[tuple[float, float | None]] = field(default_factory=list)
    # These are the peaks that the daemon still has.
    months_kw: dict[int, float] = field(default_factory=dict)
    power_limits: int = 0  # This counts the messages that lowered or lifted the limit.

    @property
    def days(self) -> float:
        return max(self.end_s - self.start.steady_s, 1e-3) / DAY_S

    def since(self, skip_days: float) -> tuple[list[Decision], list[Receipt]]:
        """Returns the decisions and the receipts of the cars that arrived after the warm-up."""
        from_s = self.start.steady_s + skip_days * DAY_S if skip_days else float("-inf")
        return (
            [each.decision for each in self.attempts if each.now.steady_s >= from_s],
            [receipt for arrived_s, receipt in self.receipts if arrived_s >= from_s],
        )

    def result(self, skip_days: float) -> runs.Result:
        """Sums up the history as a simulation does. An open visit counts as admitted, with no money yet."""
        decisions, receipts = self.since(skip_days)
        billed = {car_id(index): each for index, each in enumerate(receipts)}
        result = runs.result(self.rules.admission.policy, Record(dict.fromkeys(billed, 0), receipts=billed))
        if bill := self.peak_bill(skip_days):
            result = runs.with_peak(result, *bill, self.rules.station.currency)
        return replace(result, arrivals=len(decisions), admitted=sum(each.admitted for each in decisions))

    def peak_bill(self, skip_days: float) -> tuple[float, float] | None:
        """Returns the peak's kW and cost, or None if peaks cost nothing or a month's peak is missing."""
        if not self.rules.tariff.peak_per_kw_month:
            return None
        span = TrafficTrace(self.start.steady_s + self._offset_s(), self.days, ())
        return PeakTariff(self.rules, span, skip_days).bill_of(self.months_kw)

    def _offset_s(self) -> float:
        """Returns what to add to a steady time to get Unix time, by the clock that most arrivals saw."""
        moments = [each.now for each in self.attempts] or [self.start]
        return median_high(now.wall_s - now.steady_s for now in moments)

    def traffic(self, truth: Rules, notes: list[str]) -> TrafficTrace:
        """Turns the arrivals into cars for a simulation, and notes what the simulation leaves out.

        A car's appetite is its energy over what the average driver buys at the price that it was quoted.
        """
        demand, cars, plugs, stays = configured_demand(truth.drivers), [], [], []
        for each in self.attempts:
            if each.decision.reason != "expired":
                usual_kwh = 0 if each.quoted_per_kwh is None else demand.energy_kwh(each.quoted_per_kwh)
                appetite = each.wanted_kwh / usual_kwh if each.wanted_kwh and usual_kwh else 1
                cars.append(Car(each.now.steady_s - self.start.steady_s, appetite))
                plugs.append(each.plug and each.plug.lower())
                stays.append(each.stay)
        if expired := len(self.attempts) - len(cars):
            notes.append(f"Arrivals left out of the simulation because they had expired: {expired:,}.")
        if unserved := sum(not receipt.energy_kwh for _, receipt in self.receipts):
            notes.append(f"Admitted drivers who took no energy, but do in the simulation: {unserved:,}.")
        if self.power_limits:
            notes.append(f"Messages on power_limit and grid, which are left out: {self.power_limits:,}.")
        start_s = self.start.steady_s + self._offset_s()
        trace = TrafficTrace(start_s, self.days, cars, posted=self.posted, plugs=plugs if any(plugs) else ())
        return trace._replace(stays=stays) if any(stays) else trace

    def slots(self) -> list[Slot]:
        """Returns the feed's prices as they took effect. The last is extended for cars still on site."""
        offset_s, grain_s = self._offset_s(), _SAMPLED_S if len(self.market) > _MANY_PRICES else 0.001
        changes = {(at_s + offset_s) // grain_s * grain_s: price for at_s, price in self.market}
        changes[self.end_s + offset_s + DAY_S] = None
        return [Slot(a, b, price) for (a, price), (b, _) in pairwise(changes.items()) if price is not None]


def read_history(directory: Path, present: Rules, notes: list[str]) -> History:
    """Reads the journal in a state directory, and verifies the parts that this release wrote.

    `present` supplies any stored settings that can no longer be used.
    """
    with read_store(directory, converted=True) as store:
        if not (stretches := store.journal.stretches()):
            raise StationError(f"the journal in {directory} is empty")
        opening = store.journal.opening_state(stretches[0], records.State)
        receipts = list(store.receipts_after(opening.totals.money.visits))
        reader = _Reader(store, opening, receipts, present)
        adjustments = list(store.adjustments())[opening.totals.adjustments :]
        verifier = Verifier(store, [*receipts, *adjustments], reader.admissions)
        for stretch in stretches:
            reader.read(stretch, verifier.check(stretch))
        notes += verifier.conclude()
    if adjustments:
        amount = f"{sum(each.amount for each in adjustments):+f} {adjustments[0].currency}"
        notes.append(f"Adjustments, which the figures leave out: {len(adjustments):,}, for {amount}.")
    history = reader.finish()
    if history.earlier_receipts:
        notes.append(f"Receipts older than the journal, and left out: {history.earlier_receipts:,}.")
    return history


class _Reader:
    """Builds a History from the stored records alone, without running a controller."""

    def __init__(self, store: Store, opening: records.State, receipts: list[Receipt], present: Rules) -> None:
        self._store, self._present, self._rules = store, present, opening.rules
        self._receipts = receipts
        on_site = state.visits.values() if (state := read_state(store.connection)) else ()
        self.admissions: dict[Admission, Receipt | None] = {
            **{admission(visit.id, visit.arrived_wall_s): None for visit in on_site},
            **{(each.id, each.arrived_at): each for each in receipts},
        }
        self._quoted_per_kwh: float | None = None
        start = opening.now
        self._history = History(present, start, start.steady_s, opening.totals.money.visits)
        if state:
            self._history.months_kw = state.peak.months_kw
        if opening.plan:
            self._planned(opening.plan, start)

    def read(self, stretch: Stretch, decided_again: list[Decision]) -> None:
        """Adds a stretch's events. `decided_again` has the decisions of a format that did not store them."""
        again = iter(decided_again)
        for entry in self._store.journal.entries(stretch, records.Entry):
            now, event = entry.now, entry.event
            self._history.end_s = now.steady_s
            if isinstance(event, records.Configured):
                self._rules = event.rules
            elif isinstance(event, records.Planned):
                self._planned(event, now)
            elif isinstance(event, records.Limited | records.Metered):
                self._history.power_limits += 1
            elif isinstance(event, records.Arrived):
                receipt = self.admissions.get(key := admission(event.id, now.wall_s))
                decision = next(again, None) or self._decision(entry.decision, event, key)
                quoted = float(decision.price_per_kwh) if decision.price_per_kwh else self._quoted_per_kwh
                attempt = Attempt(now, event.energy_kwh, quoted, decision, receipt, event.plug)
                self._history.attempts.append(attempt)

    def _planned(self, plan: records.Planned, now: Now) -> None:
        """Notes a plan's posted price and the market price behind it.

        Each change of the cost brought a new plan, so the plans tell all of the feed's prices.
        """
        request, market, price, at_s = plan.plan_request, self._history.market, None, now.steady_s
        self._history.posted.append((at_s - self._history.start.steady_s, plan.solution.price_per_kwh))
        if plan.solution.open:
            self._quoted_per_kwh = plan.solution.price_per_kwh
        if request.cost_source == "feed":
            cost = request.problem.energy_cost_per_kwh
            if request.cost_now_per_kwh is not None:
                cost = request.cost_now_per_kwh
            elif request.peak_cost_per_kwh:  # The plan's cost includes the peak's, on top of the market's.
                cost = round(cost - request.peak_cost_per_kwh, 10)
            price = exact(cost) - exact(self._surcharge_per_kwh(now.wall_s))
        if not market or market[-1][1] != price:
            market.append((at_s, price))

    def _surcharge_per_kwh(self, wall_s: float) -> float:
        stored: float | dict[str, float] = self._rules["tariff"]["surcharge_per_kwh"]
        if isinstance(stored, dict):
            return Calendar(usable_rules(self._rules, self._present)).surcharge_per_kwh(wall_s)
        return stored

    def _decision(self, stored: Decision | None, event: records.Arrived, key: Admission) -> Decision:
        """Returns an arrival's stored decision, or else as much of it as the books can tell."""
        if stored:
            return stored
        # Format 1 kept a decision only while its id was remembered. After that, the ledger tells a part.
        remembered, receipt = self._store.recall(event.id), self.admissions.get(key)
        if remembered and remembered.decision.admitted == (key in self.admissions):
            return remembered.decision
        if receipt:
            return Decision(event.id, True, "admitted", receipt.price_per_kwh)
        return Decision(
            event.id, False, cast(Reason, "expired" if event.age_s > EXPIRES_AFTER_S else "unknown")
        )

    def finish(self) -> History:
        history = self._history
        arrived_s = {id(each.receipt): each.now.steady_s for each in history.attempts}
        history.receipts = [
            (arrived_s.get(id(each), history.start.steady_s), each) for each in self._receipts
        ]
        history.rules = usable_rules(self._rules, self._present)
        return history


def differences(ours: Rules, theirs: Rules) -> list[str]:
    """The dotted keys whose values differ."""
    first, second = msgspec.to_builtins(ours), msgspec.to_builtins(theirs)
    keys = ((name, key) for name in first for key in first[name] | second[name])
    return [f"{name}.{key}" for name, key in keys if first[name].get(key) != second[name].get(key)]
