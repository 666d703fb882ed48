"""The invariants of the protocol, judged from messages and the ledger.

The board calls `delivered` for each message that reaches the daemon, `said` for each that it sends, and
`published` for each that reaches the broker. From those, Checks works out what the daemon can know, and
raises Violation as soon as the daemon breaks a rule. `at_rest` checks the retained state between messages,
and `at_end` checks the books.
"""

import math
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal

from sim_harness.chaos.judging import Document, parse, require
from sim_harness.chaos.truth import Charge, Truth
from stationd.messages import Adjustment, Receipt, encode
from stationd.settings import Settings

ENERGY_ALERTS = ("unassigned_charging", "late_energy", "unsound_reading", "refused_status")
MOST_AT_ONCE = 3000
CATCH_UP_S = 90  # What was held up in an outage may take this long to reach the daemon.


def _in_cents(amount: Decimal) -> Decimal:
    return Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP)


class Checks:
    def __init__(
        self, settings: Callable[[], Settings], now_s: Callable[[], float], month_from_s: float
    ) -> None:
        self._root, self._settings, self._now_s = f"{settings().topic_root}/", settings, now_s
        self._month_from_s = month_from_s
        self.truth = Truth(now_s)
        self.lost: set[str] = set()  # The broker forgot a status of each of these visits.
        # Until this time a port is disturbed by its own link, or by an old fault that the broker kept.
        self.disturbed_until_s: dict[int, float] = {}
        self.billed_s: dict[str, float] = {}
        self.departed_s: dict[str, float] = {}
        self.alerts_s: dict[int, float] = {}  # This is the time of each port's last alert about energy.
        self.warned: set[str] = set()  # An alert has named each of these visits.
        self.cut_short: dict[Charge, str] = {}  # Each charge has the cause for which it was cut.
        self.arrivals: dict[str, Document] = {}
        self.decisions: dict[str, Document] = {}
        self.receipts: dict[str, Document] = {}
        self.settled: dict[str, Decimal] = {}
        self.assignments: dict[int, Document] = {}
        self.waiting: list[str] = []
        self.told_at: dict[int, str] = {}  # This is the car at each port, by all that the daemon has heard.
        self.told_to_stop: set[str] = set()
        self.closed_by_operator: set[str] = set()
        # This counts each port's orders that are not yet taken back.
        self.out_of_service: Counter[int] = Counter()
        self.ever_out_of_service: set[int] = set()
        self.clock_was_set = False
        self._published: set[tuple[str, str]] = set()
        self._adjustments: dict[str, Document] = {}
        self._adjusted_kwh: dict[str, Decimal] = {}
        self._order: dict[str, int] = {}
        self._asked: dict[str, tuple[float, Document, float, int | None]] = {}
        self._called_s: dict[str, float] = {}
        self._known_when_called: dict[tuple[int, str, int], str | None] = {}
        self._ever_at: set[tuple[int | None, str]] = set()
        self._readings: set[tuple[int, bytes]] = set()
        self._states: dict[int, str] = {}
        self._is_empty: dict[int, bool] = {}
        self._may_have_ended: set[str] = set()
        self._last_in_turn = 0
        self._admitted_s: dict[str, float] = {}  # Only visits with a place in the gate are listed.
        self._gate_since_s = 0.0
        self._plan: Document = {}
        self._replaced: set[str] = set()
        self._passed_over: set[str] = set()
        self._burst = 0.0, 0  # These are a moment, and how many messages came in it.
        self._changed, self._subscribed = False, True

    def is_open(self, visit_id: str) -> bool:
        return visit_id in self._order and visit_id not in self.receipts

    def needs_start(self, visit_id: str) -> bool:
        return bool(self.arrivals.get(visit_id, {}).get("confirm"))

    def delivered(self, topic: str, payload: bytes) -> None:
        """A message has reached the daemon."""
        at_s, count = self._burst
        self._burst = self._now_s(), count + 1 if at_s == self._now_s() else 1
        require(count < MOST_AT_ONCE, "messages do not chase each other for ever", topic)
        if topic.endswith("/arrival"):
            arrival, vat_percent = parse(payload), self._settings().pricing.vat_percent
            arrival.setdefault("port", None)
            if arrival["id"] not in self.decisions:
                self.arrivals[arrival["id"]] = arrival
                self._asked[arrival["id"]] = self._now_s(), self._plan, vat_percent, arrival["port"]
                if "taken" not in arrival:
                    self._note_end(arrival["port"])
                self._ever_at.add((arrival["port"], arrival["id"]))
        elif topic.endswith("/status"):
            port, status = int(topic.split("/")[-2]), parse(payload)
            if visit_id := status.get("id"):
                self._ever_at.add((port, visit_id))
            self.truth.delivered(port, payload)
            # A pause or an old visit's status tells nothing new.
            if status["state"] != "occupied" and visit_id not in self.receipts:
                self._states[port] = status["state"]
            self._is_empty[port] = status["state"] == "available"
            if status["state"] in ("available", "finished"):
                self._note_end(port)
            if status["state"] == "charging":
                self._note_end(port, but=status["id"])
                if (port, payload) not in self._readings:  # A broker's old copy does not say where a car is.
                    self._place(status["id"], port)
                elif self.told_at.get(port) != status["id"]:
                    self.told_at.pop(port, None)
                self._readings.add((port, payload))
            elif status["state"] == "available":
                self.told_at.pop(port, None)

    def _note_end(self, port: int | None, but: str | None = None) -> None:
        """Notes that each visit that was ever at this port, except `but`, may have ended."""
        self._may_have_ended.update(each for at, each in self._ever_at if at == port and each != but and at)

    def _place(self, visit_id: str, port: int) -> None:
        self.told_at = {at: each for at, each in self.told_at.items() if each != visit_id} | {port: visit_id}

    def published(self, topic: str, payload: bytes) -> None:
        """A message has reached the broker."""
        if (kind := topic.removeprefix(self._root)) in ("decision", "receipt"):
            self._published.add((kind, parse(payload)["id"]))
        elif kind == "settled":
            settled = parse(payload)
            first = self.settled.setdefault(settled["id"], settled["amount"])
            require(first == settled["amount"], "each bill is settled", settled)
        elif kind == "departure":
            self.departed_s.setdefault(parse(payload)["id"], self._now_s())
        elif kind == "sync":
            self._subscribed = True
            self.truth.note("the broker forgot messages", None, False)
        elif kind == "arrival" and (arrival := parse(payload)).get("stays"):
            self.truth.asked_by_plug(arrival["id"], arrival["port"])
        elif kind.endswith("/status") and not self._subscribed:
            self._lose(payload)

    def broker_forgot(self, held: list[bytes]) -> None:
        """Notes the loss of what the broker held for the daemon, and of all until the daemon subscribes."""
        self._subscribed = False
        self.truth.note("the broker forgot messages", None, True)
        for payload in held:
            self._lose(payload)
            # A daemon with a full disk has had it without storing it.
            if payload.startswith(b"{") and (visit_id := parse(payload).get("id")):
                self.told_at = {port: each for port, each in self.told_at.items() if each != visit_id}

    def _lose(self, payload: bytes) -> None:
        if payload.startswith(b'{"state"') and (visit_id := parse(payload).get("id")):
            self.lost.add(visit_id)

    def started(self, charge: Charge, *, is_heard: bool) -> None:
        """Checks that no charge starts for a car that the daemon knew to be another's."""
        known = self._known_when_called.get((charge.port, charge.id, charge.leg or 0))
        if is_heard and self.assignments.get(charge.port, {}).get("id") == charge.id:
            known = self.told_at.get(charge.port)  # The daemon has had the time to take its call back.
        # Such a visit is for whichever car stands at the port.
        is_by_plug = self.arrivals.get(charge.id, {}).get("stays")
        # A remote start cannot be taken back. The bridge refuses it, and the scorecard judges the bill.
        is_lapsed = charge.is_bridged and self.assignments.get(charge.port, {}).get("hold")
        is_foreseen = charge.car != charge.id and known == charge.car and not (is_by_plug or is_lapsed)
        require(not is_foreseen, "nobody pays for another car's energy", charge)

    def stopped(self, charge: Charge, order: Document, cause: str | None = None) -> None:
        """A charger stops, since its assignment has changed."""
        # An order that is not current is a broker's old memory.
        is_current = order == self.assignments.get(charge.port)
        self._note_cut(charge, "one car a port", order, cause if is_current else "the broker forgot messages")

    def _note_cut(self, charge: Charge, invariant: str, detail: Document, cause: str | None = None) -> None:
        """A running charge is stopped or billed. Unless someone asked for that, it needs a cause."""
        if charge.id in self.told_to_stop or charge.is_refused or charge in self.cut_short:
            return
        truth, now_s = self.truth, self._now_s()
        if any(each.car != truth.own_car(truth.payer(charge.id)) for each in truth.charges_of(charge.id)):
            cause = "another car charged under the visit"
        lately_s = now_s - self._settings().station.claim_timeout_s - CATCH_UP_S
        if not (cause or self._has_only_missed_the_broker(charge, lately_s)):
            cause = truth.trouble(charge.port, lately_s, now_s)
        if not cause and self.needs_start(charge.id) and truth.may_have_lapsed(charge):
            cause = "it began after its Start had lapsed"
        require(cause, invariant, f"{detail} during {charge}")
        self.cut_short[charge] = str(cause)

    def _has_only_missed_the_broker(self, charge: Charge, since_s: float) -> bool:
        """Whether no status was lost and the charger was undisturbed, so that an outage excuses no cut."""
        truth, port = self.truth, charge.port
        if charge.is_bridged or self.needs_start(charge.id):
            return False
        is_disturbed = (
            charge.id in self.lost
            or truth.trouble(port, charge.flowed_s, charge.flowed_s)
            or truth.happened("the port was out of the settings", port, since_s, self._now_s())
        )
        return not is_disturbed and self.disturbed_until_s.get(port, -math.inf) < since_s

    def alerted(self, trouble: str, port: int) -> None:
        if trouble in ENERGY_ALERTS:
            self.alerts_s[port] = self._now_s()

    def answered(self, command: Document, result: Document) -> None:
        if command["command"] == "adjust":
            require(result["result"] != "refused", "a command is obeyed", result)
            self._adjusted_kwh[command["id"]] = command["energy_kwh"]
        elif command.get("in_service") and result["result"] != "refused":
            self.out_of_service[command["port"]] -= 1

    def rebooted(self) -> None:
        if self.clock_was_set:
            self._gate_since_s = self._now_s()  # Only the date tells how long the power was off.

    def said(self, topic: str, payload: bytes) -> None:
        """The daemon has sent a message, which may yet be lost."""
        self._changed = True
        match topic.removeprefix(self._root).split("/"):
            case ["plan"]:
                self._plan = parse(payload)
            case ["queue"]:
                self.waiting = [car["id"] for car in parse(payload)["waiting"]]
            case ["decision"]:
                self._decided(parse(payload))
            case ["receipt"]:
                self._billed(parse(payload))
            case ["error"] if (refused := parse(payload)["topic"]).endswith("/status"):
                self.alerted("refused_status", int(refused.split("/")[-2]))
            case ["adjustment"]:
                adjustment = parse(payload)
                self._check_date(adjustment["booked_at"])
                is_late_fee = adjustment["kind"] == "idle_fee" and adjustment["id"] in self.settled
                is_known = adjustment["adjustment_id"] in self._adjustments
                require(is_known or not is_late_fee, "no idle fee follows a settled bill", adjustment)
                first = self._adjustments.setdefault(adjustment["adjustment_id"], adjustment)
                require(first == adjustment, "a command is obeyed", adjustment)
            case ["port", number, "assignment"]:
                self.assignments[int(number)] = assignment = parse(payload)
                if assignment["id"]:
                    self._called(int(number), assignment["id"], assignment["leg"])

    def _called(self, port: int, visit_id: str, leg: int) -> None:
        self._known_when_called.setdefault((port, visit_id, leg), self.told_at.get(port))
        was_there = (port, visit_id) in self._ever_at  # Nobody else can use a port at which this car stands.
        self._check_was_called(visit_id, leg > 1 or was_there)
        if visit_id not in self._called_s and not was_there and leg == 1:
            self._last_in_turn = max(self._last_in_turn, self._order[visit_id])
        self._called_s.setdefault(visit_id, self._now_s())

    def _check_was_called(self, visit_id: str, was_called: bool) -> None:
        """Checks that a car that seemed passed over had been called.

        A call in a backlog may go unpublished.
        """
        if visit_id in self._passed_over:
            require(was_called, "FIFO", f"a later car was called before {visit_id}")
            self._passed_over.remove(visit_id)

    def _decided(self, decision: Document) -> None:
        visit_id, decision["repeat"] = decision["id"], False
        if visit_id in self.decisions:
            require(decision == self.decisions[visit_id], "one answer for each id", decision)
        elif decision["reason"] != "unavailable":
            self.decisions[visit_id] = decision
            if decision["admitted"]:
                self._admitted(decision)

    def _admitted(self, decision: Document) -> None:
        visit_id = decision["id"]
        (asked_s, plan, _, port), arrival = self._asked[visit_id], self.arrivals[visit_id]
        self._order[visit_id] = len(self._order)
        if "taken" in arrival:
            return
        is_end_lost = any(
            at == port and self.is_open(each) and each in self.lost for at, each in self._ever_at
        )
        # Otherwise the arrival or the other claim may be wrong.
        if port and not (is_end_lost or self._is_claimed(port)):
            self._place(visit_id, port)
        if (old := arrival.get("replaces")) in self._replaced:
            self._order[visit_id], self._asked[visit_id] = self._order[old], self._asked[old]
            if old in self._admitted_s:
                self._admitted_s[visit_id] = self._admitted_s.pop(old)
            is_same = decision["price_per_kwh"] == self.decisions[old]["price_per_kwh"]
            require(is_same, "the quote is the bill", decision)
            return
        require(decision["price_per_kwh"] == plan["price_per_kwh"], "the quote is the posted price", decision)
        if plan["policy"] == "joap":
            known_s = (at_s for at_s in self._admitted_s.values() if at_s >= self._gate_since_s)
            recent = sum(asked_s - at_s < float(plan["spacing_s"]) - 1e-3 for at_s in known_s)
            require(recent < plan["sub_processes"], "the gate's bound", decision)
        self._admitted_s[visit_id] = asked_s

    def _is_claimed(self, port: int) -> bool:
        """Whether another visit has as good a claim to be at the port as an arrival that names it."""
        order = self.assignments.get(port, {})
        has_started = self.needs_start(order.get("id") or "") and not order.get("hold")
        is_unseen = order.get("id") and port in self.truth.blind_ports
        return bool(self._states.get(port) == "charging" or has_started or is_unseen)

    def _billed(self, receipt: Document) -> None:
        visit_id = receipt["id"]
        is_replaced = any(
            each.get("replaces") == visit_id and each["id"] not in self.decisions
            for each in self.arrivals.values()
        )
        if is_replaced and visit_id not in self.receipts and receipt["outcome"] == "left":
            self._replaced.add(visit_id)
        elif not receipt["energy_kwh"]:
            self._admitted_s.pop(visit_id, None)
        self._check_was_called(visit_id, receipt["port"] is not None)
        if visit_id not in self.receipts:
            self.billed_s[visit_id] = self._now_s()
            self._check_date(receipt["closed_at"])
            for charge in (each for each in self.truth.charges_of(visit_id) if each.halted_s is None):
                self._note_cut(charge, "no charge is cut short", receipt)
        if self.told_at.get(port := receipt["port"]) == visit_id and self._is_empty.get(port):
            del self.told_at[port]  # The driver named the port, but the charger has seen no car.
        require(visit_id in self._order, "one receipt for each admission", f"{visit_id} was never admitted")
        require(
            self.receipts.setdefault(visit_id, receipt) == receipt, "one receipt for each admission", receipt
        )
        price = self.decisions[visit_id]["price_per_kwh"]
        amount, vat_percent = _in_cents(receipt["energy_kwh"] * price), Decimal(self._asked[visit_id][2])
        quoted = price, amount, _in_cents(amount * vat_percent / (100 + vat_percent))
        require(
            (receipt["price_per_kwh"], receipt["amount"], receipt["vat"]) == quoted,
            "the quote is the bill",
            receipt,
        )
        if (
            receipt["outcome"] == "completed"
            and receipt["energy_kwh"] < self.decisions[visit_id]["energy_kwh"]
        ):
            require(visit_id in self._may_have_ended, "no charge is cut short", receipt)
        if receipt["outcome"] == "no_show":
            had_s = self._now_s() - self._called_s.get(visit_id, self._now_s())
            claim_s = self._settings().station.claim_timeout_s
            require(had_s > claim_s - 1e-3, "a no-show has had the whole time-out", receipt)

    def _check_date(self, booked_at: str) -> None:
        is_this_month = datetime.fromisoformat(booked_at).timestamp() >= self._month_from_s
        require(is_this_month, "a past month never changes", booked_at)

    def at_rest(self) -> None:
        """Checks the retained state. Call this only when no message is on its way."""
        if not self._changed:
            return
        self._changed = False
        assigned = [each["id"] for each in self.assignments.values() if each["id"]]
        present = Counter(assigned + self.waiting)
        require(max(present.values(), default=1) == 1, "one car a port", f"in two places: {present}")
        require(
            present.keys() <= self._order.keys() - self.receipts.keys(),
            "only open visits are served",
            present,
        )
        require(self.waiting == sorted(self.waiting, key=self._order.__getitem__), "FIFO", self.waiting)
        self._passed_over.update(
            each
            for each in self.waiting
            if each not in self._called_s
            and self._order[each] < self._last_in_turn
            and not self._has_been_bound_to_a_port(each)
        )

    def _has_been_bound_to_a_port(self, visit_id: str) -> bool:
        """Whether the visit, or one that it replaced, waited for one port only, and may be passed."""
        arrival = self.arrivals.get(visit_id, {})
        return bool(
            arrival.get("stays") or (arrival and self._has_been_bound_to_a_port(arrival.get("replaces", "")))
        )

    def at_end(
        self,
        arrivals: list[str],
        ledger: list[Receipt],
        adjustments: list[Adjustment],
        totals: tuple[Decimal, Decimal],
    ) -> None:
        """Checks the books. `totals` are the energy and the revenue that the metrics show."""
        for visit_id in arrivals:
            require(("decision", visit_id) in self._published, "every arrival is answered", visit_id)
        unserved = self._order.keys() - self.receipts.keys()
        require(not unserved, "once faults stop, everyone is served", sorted(unserved))
        stored = sorted((each.id, parse(encode(each))) for each in ledger if each.id in self.receipts)
        is_whole = len(ledger) == len(self.receipts) and stored == sorted(self.receipts.items())
        require(is_whole, "one receipt for each admission", "the ledger differs from what was published")
        books: list[Receipt | Adjustment] = [*ledger, *adjustments]
        sums = sum(each.energy_kwh for each in books), sum(each.amount for each in books)
        require(totals == sums, "the totals equal the ledger", (totals, sums))
        numbers = sorted(each.number or 0 for each in books if each.amount or each.number)
        require(numbers == list(range(1, len(numbers) + 1)), "bills are numbered with no gap", numbers)
        for visit_id in self.receipts:
            require(
                ("receipt", visit_id) in self._published,
                "one receipt for each admission",
                f"lost: {visit_id}",
            )
            final = [each for each in adjustments if each.id == visit_id and not each.after_settled]
            amount = self.receipts[visit_id]["amount"] + sum(each.amount for each in final)
            require(self.settled.get(visit_id) == amount, "each bill is settled", visit_id)
        booked = {each.adjustment_id: parse(encode(each)) for each in adjustments}
        require(booked == self._adjustments, "a command is obeyed", "not every adjustment was published")
        for visit_id, energy_kwh in self._adjusted_kwh.items():
            billed_kwh = sum(each.energy_kwh for each in books if each.id == visit_id)
            require(billed_kwh == energy_kwh, "a command is obeyed", f"{visit_id} has {billed_kwh} kWh")
