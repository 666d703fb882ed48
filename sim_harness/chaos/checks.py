"""The invariants, judged from messages, the chargers' own meters and the ledger."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from stationd.messages import Receipt, encode
from stationd.settings import Settings

Document = dict[str, Any]


class Violation(BaseException):
    """No Exception, since the daemon would take that for a fault of its own and go on."""


def require(holds: object, invariant: str, detail: object) -> None:
    if not holds:
        raise Violation(f"{invariant}: {detail}")


def parse(payload: bytes) -> Document:
    document: Document = json.loads(payload, parse_float=Decimal)
    return document


class Checks:
    def __init__(self, settings: Settings, now_s: Callable[[], float]) -> None:
        self._root, self._now_s = f"{settings.topic_root}/", now_s
        self._claim_timeout_s = settings.station.claim_timeout_s
        self.decisions: dict[str, Document] = {}
        self.receipts: dict[str, Document] = {}
        self.assignments: dict[int, Document] = {}
        self.metered_kwh: dict[str, Decimal] = defaultdict(Decimal)
        # Visits of which the daemon was never told the whole: it must bill no more than the meter shows.
        self.half_told: set[str] = set()
        self.clock_was_set = False
        self._published: set[tuple[str, str]] = set()
        self._order: dict[str, int] = {}
        self._asked: dict[str, tuple[float, Document]] = {}
        self._called_s: dict[str, float] = {}
        self._admitted_s: list[float] = []
        self._gate_since_s = 0.0
        self._plan: Document = {}
        self._waiting: list[str] = []
        self._unconfirmed: list[tuple[int, str, int]] = []
        self._passed_over: set[str] = set()
        self._changed, self._subscribed = False, True

    def delivered(self, topic: str, payload: bytes) -> None:
        """A message has reached the daemon."""
        if topic.endswith("/arrival"):
            self._asked[parse(payload)["id"]] = self._now_s(), self._plan

    def published(self, topic: str, payload: bytes) -> None:
        """A message has reached the broker."""
        if (kind := topic.removeprefix(self._root)) in ("decision", "receipt"):
            self._published.add((kind, parse(payload)["id"]))
        elif kind == "sync":
            self._subscribed = True
        elif kind.endswith("/status") and not self._subscribed:
            self._lose(payload)

    def broker_forgot(self, held: list[bytes]) -> None:
        """What it held for the daemon is lost, and so is all until the daemon subscribes again."""
        self._subscribed = False
        for payload in held:
            self._lose(payload)

    def _lose(self, payload: bytes) -> None:
        if payload.startswith(b'{"state"') and (visit_id := parse(payload).get("id")):
            self.half_told.add(visit_id)

    def started(self, port: int, visit_id: str, leg: int) -> None:
        """A charger began while the daemon was away."""
        self._unconfirmed.append((port, visit_id, leg))

    def returned(self, orders: set[tuple[int, str | None, int | None]]) -> None:
        """The daemon is back with these assignments, having perhaps withdrawn one unheard."""
        self.half_told.update(start[1] for start in self._unconfirmed if start not in orders)
        self._unconfirmed.clear()

    def rebooted(self) -> None:
        if self.clock_was_set:
            self._gate_since_s = self._now_s()  # only the date tells how long the power was off

    def said(self, topic: str, payload: bytes) -> None:
        """The daemon has sent a message, which may yet be lost."""
        self._changed = True
        match topic.removeprefix(self._root).split("/"):
            case ["plan"]:
                self._plan = parse(payload)
            case ["queue"]:
                self._waiting = [car["id"] for car in parse(payload)["waiting"]]
            case ["decision"]:
                self._decided(parse(payload))
            case ["receipt"]:
                self._billed(parse(payload))
            case ["port", number, "assignment"]:
                self.assignments[int(number)] = assignment = parse(payload)
                if assignment["id"]:
                    self._check_was_called(assignment["id"], assignment["leg"] > 1)
                    self._called_s.setdefault(assignment["id"], self._now_s())

    def _check_was_called(self, visit_id: str, was_called: bool) -> None:
        """A call that is made and withdrawn within a backlog is never published, but leaves a leg behind."""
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
        asked_s, plan = self._asked[decision["id"]]
        self._order[decision["id"]] = len(self._order)
        require(decision["price_per_kwh"] == plan["price_per_kwh"], "the quote is the posted price", decision)
        if plan["policy"] == "joap":
            known_s = (at_s for at_s in self._admitted_s if at_s >= self._gate_since_s)
            recent = sum(asked_s - at_s < float(plan["spacing_s"]) - 1e-3 for at_s in known_s)
            require(recent < plan["sub_processes"], "the gate's bound", decision)
        self._admitted_s.append(asked_s)

    def _billed(self, receipt: Document) -> None:
        visit_id = receipt["id"]
        self._check_was_called(visit_id, receipt["port"] is not None)
        require(visit_id in self._order, "one receipt for each admission", f"{visit_id} was never admitted")
        require(
            self.receipts.setdefault(visit_id, receipt) == receipt, "one receipt for each admission", receipt
        )
        price = self.decisions[visit_id]["price_per_kwh"]
        amount = Decimal(receipt["energy_kwh"] * price).quantize(Decimal("0.01"), ROUND_HALF_UP)
        require(
            (receipt["price_per_kwh"], receipt["amount"]) == (price, amount), "the quote is the bill", receipt
        )
        if receipt["outcome"] == "no_show":
            had_s = self._now_s() - self._called_s.get(visit_id, self._now_s())
            require(had_s > self._claim_timeout_s - 1e-3, "a no-show has had the whole time-out", receipt)

    def at_rest(self) -> None:
        """No message is on its way, so the retained state is whole."""
        if not self._changed:
            return
        self._changed = False
        seated = [each["id"] for each in self.assignments.values() if each["id"]]
        present = Counter(seated + self._waiting)
        require(max(present.values(), default=1) == 1, "one car a port", f"in two places: {present}")
        require(
            present.keys() <= self._order.keys() - self.receipts.keys(),
            "only open visits are served",
            present,
        )
        require(self._waiting == sorted(self._waiting, key=self._order.__getitem__), "FIFO", self._waiting)
        latest = max((self._order[each] for each in self._called_s), default=0)
        self._passed_over.update(
            each for each in self._waiting if each not in self._called_s and self._order[each] < latest
        )

    def at_end(self, arrivals: list[str], ledger: list[Receipt], totals: tuple[Decimal, Decimal]) -> None:
        """`totals` are the energy and the revenue that the metrics show."""
        for visit_id in arrivals:
            require(("decision", visit_id) in self._published, "every arrival is answered", visit_id)
        unserved = self._order.keys() - self.receipts.keys()
        require(not unserved, "once faults stop, everyone is served", sorted(unserved))
        stored = sorted((each.id, parse(encode(each))) for each in ledger if each.id in self.receipts)
        is_whole = len(ledger) == len(self.receipts) and stored == sorted(self.receipts.items())
        require(is_whole, "one receipt for each admission", "the ledger differs from what was published")
        sums = sum(each.energy_kwh for each in ledger), sum(each.amount for each in ledger)
        require(totals == sums, "the totals equal the ledger", (totals, sums))
        for visit_id, receipt in self.receipts.items():
            require(
                ("receipt", visit_id) in self._published, "one receipt for each admission", f"lost: {receipt}"
            )
            billed_kwh, metered_kwh = receipt["energy_kwh"], self.metered_kwh[visit_id]
            agree = billed_kwh <= metered_kwh if visit_id in self.half_told else billed_kwh == metered_kwh
            require(agree, "the books equal the meters", f"{metered_kwh} kWh metered; {receipt}")
