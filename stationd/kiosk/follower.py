"""Follows the kiosk's visits through the daemon's messages. It does no network I/O.

Nothing depends on one message getting through. What a driver has asked for is stored, and said again until
the daemon's retained state shows it; a receipt that is missing is asked for.
"""

import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from decimal import Decimal
from typing import TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from stationd import messages
from stationd.errors import BAD_JSON
from stationd.kiosk.flows import Flow
from stationd.kiosk.payments.dues import awaits_waiver
from stationd.kiosk.series import Series
from stationd.kiosk.store import Store, log
from stationd.kiosk.visits import Adjustment, Promise, Receipt, Visit
from stationd.messages import (
    START_LAPSES_S,
    Arrival,
    Assignment,
    Decision,
    Defer,
    Departure,
    Hurry,
    Offer,
    PaymentProblem,
    PortStatus,
    Resend,
    ScheduledCar,
    Start,
    Waiting,
)

REPEAT_S, REPEAT_UNSETTLED_S = 2, 60
KEEP_START_S = 600
UNTOLD_S = 60  # for a phone that has missed its answer to ask again
MOST_KWH, MOST_KW = 1000, 5000  # a higher reading is a glitch

Message = TypeVar("Message")
Outgoing = tuple[str, Struct]


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat()


def _is_undone(old: Adjustment, new: Adjustment) -> bool:
    """Books that were restored have lost the old one, and give its number again."""
    return bool(old.number and new.number and old.number >= new.number and old.booked_at < new.booked_at)


class Follower:
    def __init__(self, store: Store, wall_s: Callable[[], float], changed: Callable[[str], object]) -> None:
        self.store, self.wall_s, self._changed = store, wall_s, changed
        self.is_online = False
        self.offer: Offer | None = None
        self.queue: dict[str, Waiting] = {}
        self.port_states: tuple[messages.PublicState, ...] = ()
        self.codes: dict[str, str] = {}
        self.hears_codes = False  # An access list from before that topic keeps it from the kiosk.
        self.schedule: dict[str, ScheduledCar] = {}
        self.assignments: dict[int, Assignment] = {}
        self.statuses: dict[int, PortStatus] = {}
        self.idle_fees: dict[str, Decimal] = {}  # They are by visit, and not booked yet.
        self.payment_problems: tuple[PaymentProblem, ...] = ()
        self.series, self.takes_payment = Series(store), False
        self._flows: dict[str, Flow] = {}
        self._unsettled_asked_s = -math.inf
        self.once: list[Outgoing] = []
        self._asked_about: set[str] = set()
        self._said: dict[Outgoing, float] = {}

    def assignment(self, visit: Visit) -> Assignment | None:
        found = self.assignments.get(visit.port or 0)
        return found if found and found.id == visit.id else None

    def _charge(self, visit: Visit) -> PortStatus | None:
        """The port's last status, if it says that this leg is under way."""
        status = self.statuses.get(visit.port or 0)
        is_own = status and status.id == visit.id and status.leg in (None, visit.leg)
        return status if status and is_own and status.state == visit.state == "charging" else None

    def draw_kw(self, visit: Visit) -> float | None:
        power_kw = status.power_kw if (status := self._charge(visit)) else None
        if power_kw is None or type(power_kw) not in (int, float) or not -1 < power_kw < MOST_KW:
            return None
        return round(float(max(power_kw, 0)), 1)  # an idle meter may show a little below 0

    def is_paused(self, visit: Visit) -> bool:
        """By its charger's own word."""
        return bool((status := self._charge(visit)) and status.paused)

    def port_state(self, port: int | None) -> str | None:
        return status.state if (status := self.statuses.get(port or 0)) else None

    def flow(self, visit: Visit) -> Flow:
        """For a visit that has a port, as of now."""
        now_s, assignment, flow = self.wall_s(), self.assignment(visit), self._flows.get(visit.id)
        if not flow or flow.leg != visit.leg:
            flow = self._flows[visit.id] = Flow(visit.leg, now_s, drew_s=now_s)
        has_power = not assignment or assignment.power_kw != 0
        may_draw = has_power and self.is_online and bool(self._charge(visit)) and not self.is_paused(visit)
        energy_kwh = visit.legs_kwh.get(visit.leg or 0, Decimal(0))
        flow.follow(now_s, energy_kwh, self.draw_kw(visit), may_draw=may_draw, has_power=has_power)
        if visit.state == "called" and not (has_power and self.is_online and not visit.is_unpaid):
            visit.claim_from_s = now_s
        return flow

    def save(self, visit: Visit) -> None:
        if not visit.is_open:
            visit.address = None
            self._flows.pop(visit.id, None)
        self.store.save(visit)
        self._changed(visit.id)

    # What the daemon and the chargers say

    def set_online(self, is_online: bool) -> None:
        self.is_online, self._asked_about, self._said = is_online, set(), {}
        self._unsettled_asked_s = -math.inf
        self.series.look_again()
        for visit_id in self.store.open:
            self._changed(visit_id)

    def hear(self, topic: str, payload: bytes) -> None:
        def read(kind: type[Message]) -> Message:
            return msgspec.json.decode(payload, type=kind)

        try:
            match topic.split("/") if payload else None:
                case ["availability"]:
                    self.set_online(payload == b"online")
                case ["offer"]:
                    self.offer = read(Offer)
                case ["queue"]:
                    self._on_queue(read(messages.Queue).waiting)
                case ["ports"]:
                    self.port_states = read(messages.Ports).states
                case ["codes"]:
                    self._on_codes(read(messages.Codes).codes)
                case ["schedule"]:
                    self._on_schedule(read(messages.Timetable))
                case ["port", port, "assignment"]:
                    self._on_assignment(int(port), read(Assignment))
                case ["port", port, "status"] if 0 < int(port) <= 200:
                    self._on_status(int(port), read(PortStatus))
                case ["decision"]:
                    self._on_decision(read(Decision))
                case ["receipt"]:
                    self._on_receipt(read(Receipt))
                case ["adjustment"]:
                    self._on_adjustment(read(Adjustment))
                case ["settled"]:
                    self._on_settled(read(messages.Settled))
                case ["idle_fees"]:
                    self._on_idle_fees(read(messages.IdleCars))
                case ["error"]:
                    self._on_error(read(messages.Error))
        except BAD_JSON as error:
            log.debug("ignored a message on %r: %r", topic, error)  # the daemon reports a charger's

    def _admitted(self, visit_id: str | None) -> Visit | None:
        visit = self.store.open.get(visit_id or "")
        return visit if visit and visit.state != "asked" else None

    def _on_queue(self, waiting: list[Waiting]) -> None:
        # A car that stands at a free port is called first, so the phones show it first.
        in_turn = enumerate(sorted(waiting, key=lambda each: each.port is None), 1)
        self.queue = {each.id: replace(each, position=position) for position, each in in_turn}
        for visit in filter(None, map(self._admitted, self.queue)):
            self._place(visit)

    def _on_codes(self, codes: dict[str, str]) -> None:
        old, self.codes, self.hears_codes = self.codes, codes, True
        for visit_id in self.store.open:
            if old.get(visit_id) != codes.get(visit_id):
                self._changed(visit_id)

    def _on_schedule(self, timetable: messages.Timetable) -> None:
        old, self.schedule = self.schedule, {each.id: each for each in timetable.cars}
        for visit_id in self.store.open:
            if old.get(visit_id) != self.schedule.get(visit_id):
                self._changed(visit_id)

    def _on_idle_fees(self, idle: messages.IdleCars) -> None:
        old, self.idle_fees = self.idle_fees, {each.id: each.amount for each in idle.cars}
        for visit_id in old.keys() | self.idle_fees.keys():
            self._changed(visit_id)

    def _on_assignment(self, port: int, assignment: Assignment) -> None:
        old, self.assignments[port] = self.assignments.get(port), assignment
        for visit in filter(None, map(self._admitted, {assignment.id, old.id if old else None})):
            self._place(visit)

    def _on_status(self, port: int, status: PortStatus) -> None:
        old, self.statuses[port] = self.statuses.get(port), status
        if visit := self._admitted(self.assignments[port].id if port in self.assignments else status.id):
            if visit.starts_leg and old and old.state != status.state == "available":
                self._forget_start(visit)  # Its car has been unplugged.
            self._place(visit)

    def _place(self, visit: Visit) -> None:
        """While it is in neither the queue nor an assignment, it stays as it was."""
        before = visit.state, visit.port, visit.leg, visit.defers, visit.starts_leg
        held = [(each.leg or 1, port) for port, each in self.assignments.items() if each.id == visit.id]
        if held:
            if (visit.leg, visit.port) != max(held):
                self._note_move(visit)
                visit.claim_from_s, visit.start_lapses_s = self.wall_s(), 0
            visit.leg, visit.port = max(held)
            if not self.assignments[visit.port].hold:
                visit.starts_leg = None  # if it is held again, that is for its driver to lift
            status = self.statuses.get(visit.port)
            if status and status.id == visit.id and status.leg in (None, visit.leg):
                self._read_meter(visit, visit.leg, status)
            visit.state = "charging" if visit.leg in visit.legs_kwh else "called"
            self.flow(visit)
        elif waiting := self.queue.get(visit.id):
            self._note_move(visit)
            visit.state, visit.port, visit.defers = "waiting", None, waiting.defers
        if before != (visit.state, visit.port, visit.leg, visit.defers, visit.starts_leg):
            self.store.save(visit)
        self._changed(visit.id)

    def _note_move(self, visit: Visit) -> None:
        """Call before it leaves its port, if it has one."""
        if visit.port:
            is_down = self.port_state(visit.port) in ("faulted", "offline") or visit.state == "charging"
            is_withdrawn = self.offer is not None and visit.port in self.offer.down_ports
            visit.moved_from = visit.port
            visit.moved_because = "port_down" if is_down or is_withdrawn else "port_taken"

    @staticmethod
    def _read_meter(visit: Visit, leg: int, status: PortStatus) -> None:
        energy_kwh = status.energy_kwh
        if energy_kwh and energy_kwh < MOST_KWH:
            if status.leg or status.state == "charging" or leg in visit.legs_kwh:
                visit.legs_kwh[leg] = Decimal(str(energy_kwh))
        elif status.state == "charging":
            visit.legs_kwh.setdefault(leg, Decimal(0))

    def _on_decision(self, decision: Decision) -> None:
        visit = self.store.open.get(decision.id)
        if not visit or visit.state != "asked" or decision.reason == "unavailable":
            return
        if decision.admitted:
            visit.state, visit.price_per_kwh = "waiting", decision.price_per_kwh
            visit.target_kwh = decision.energy_kwh if visit.ask.energy_kwh else None
            if decision.ready_by:
                is_cut = decision.ready_by_cut or visit.is_stay_cut
                visit.promise = Promise(decision.ready_by, decision.ready_kwh or Decimal(0), is_cut)
            if offer := self.offer:
                visit.currency = offer.currency
                visit.idle_fee = offer.idle_fee
            self._place(visit)
        else:
            visit.state, visit.refusal = "refused", (decision.reason, decision.retry_after_s)
        self.save(visit)

    def _on_receipt(self, receipt: Receipt) -> None:
        if (visit := self.store.find("id", receipt.id)) and not visit.receipt:
            visit.state, visit.receipt, visit.port = "closed", receipt, receipt.port
            self.save(visit)
        self._count(receipt.number, receipt.closed_at)

    def _on_adjustment(self, adjustment: Adjustment) -> None:
        """The daemon repeats them in their order, so the last one that is heard has the true total."""
        if visit := self.store.find("id", adjustment.id):
            is_new = adjustment.adjustment_id not in visit.adjustments
            if is_new:
                kept = {
                    key: each for key, each in visit.adjustments.items() if not _is_undone(each, adjustment)
                }
                visit.adjustments = kept | {adjustment.adjustment_id: adjustment}
            if is_new or adjustment.total not in (None, visit.corrected):
                visit.corrected = visit.corrected if adjustment.total is None else adjustment.total
                if visit.payment:
                    visit.payment.is_at_rest = False
                self.save(visit)
        self._count(adjustment.number, adjustment.booked_at)

    def _count(self, number: int | None, booked_at: datetime) -> None:
        if number and self.takes_payment:
            self.series.hear(number, booked_at.timestamp())

    def _on_settled(self, settled: messages.Settled) -> None:
        if (
            (visit := self.store.find("id", settled.id))
            and visit.settled is None
            and settled.amount.is_finite()
        ):
            visit.settled = settled.amount
            self.save(visit)

    def _on_error(self, error: messages.Error) -> None:
        if not (visit := self.store.open.get(error.id or "") or self.store.paying.get(error.id or "")):
            return
        if visit.state == "asked" and error.topic.endswith("/arrival"):
            visit.state, visit.refusal = "refused", ("unavailable", None)
        elif visit.state != "asked" and error.error == messages.NO_SUCH_VISIT:
            visit.state, visit.is_unbooked = "closed", True  # the daemon's books were restored, or set aside
            if visit.receipt and visit.settled is None:
                visit.settled = visit.total("amount")  # Its driver has that receipt, and nothing will follow.
        elif not visit.is_open and error.topic.endswith("/payment"):
            visit.is_unbooked = True
        self.save(visit)

    # What the daemon is told

    def ask_about(self, visit: Visit) -> None:
        """A closed visit may have been adjusted while we could not hear."""
        if visit.receipt and visit.id not in self._asked_about:
            self._asked_about.add(visit.id)
            self.once.append(("resend", Resend(visit.id)))

    def start(self, visit: Visit) -> None:
        """While the daemon is away, a Start is kept only until another car could be at the port."""
        status = self.statuses.get(visit.port or 0)
        has_car = status is not None and status.state in ("occupied", "finished")
        visit.starts_leg = visit.leg
        visit.start_lapses_s = self.wall_s() + (KEEP_START_S if has_car else START_LAPSES_S)
        self.save(visit)

    def _forget_start(self, visit: Visit) -> None:
        visit.starts_leg = None
        self.save(visit)

    def defer(self, visit: Visit) -> None:
        """Not repeated: later, the next car may be another."""
        self.once.append(("defer", Defer(visit.id, visit.defers + 1)))

    def due(self, steady_s: float) -> list[Outgoing]:
        due, self.once = self.once, []
        for visit in list(self.store.open.values()):
            if visit.starts_leg and not 0 <= visit.start_lapses_s - self.wall_s() <= KEEP_START_S:
                self._forget_start(visit)
        if not self.is_online:
            return []
        wanted = [each for visit in list(self.store.open.values()) for each in self._wanted(visit)]
        wanted += self._wanted_for_payments()
        due += self._missed_bills(steady_s)
        # A visit is in neither place for a moment at each move, so a receipt is not asked for at once.
        self._said = {
            each: self._said.get(each, steady_s if each[0] == "resend" else -REPEAT_S) for each in wanted
        }
        again = [each for each, said_s in self._said.items() if steady_s >= said_s + REPEAT_S]
        self._said |= dict.fromkeys(again, steady_s)
        return due + again

    def _wanted_for_payments(self) -> Iterator[Outgoing]:
        for visit in self.store.paying.values():
            assignment = self.assignment(visit)
            if visit.payment and awaits_waiver(visit, visit.payment):
                yield "payment", messages.Payment(visit.id, "waived", float(visit.payment.too_small))
                yield "resend", Resend(visit.id)
            elif assignment and assignment.unpaid and not (visit.is_unpaid or visit.is_ending):
                yield "payment", messages.Payment(visit.id, "held")

    def _missed_bills(self, steady_s: float) -> Iterator[Outgoing]:
        if self.takes_payment and (resend := self.series.due(steady_s)):
            yield "resend", resend
        if steady_s >= self._unsettled_asked_s + REPEAT_UNSETTLED_S:
            self._unsettled_asked_s = steady_s
            for visit in self.store.paying.values():
                if visit.receipt and visit.settled is None and visit.id not in self.idle_fees:
                    yield "resend", Resend(visit.id)

    def _wanted(self, visit: Visit) -> Iterator[Outgoing]:
        ask, assignment = visit.ask, self.assignment(visit)
        if visit.state == "asked":
            yield "arrival", Arrival(
                visit.id,
                ask.energy_kwh,
                ask.port,
                _iso(visit.asked_s),
                fill=ask.energy_kwh is None,
                max_price_per_kwh=ask.max_price_per_kwh,
                confirm=True,
                account=visit.account,
                plug=visit.plug,
                ready_by=None if visit.ready_s is None else _iso(visit.ready_s),
                max_amount=float(visit.payment.hold) if visit.payment else None,
                unpaid=visit.payment is not None,
            )  # fmt: skip
        elif not (assignment or visit.id in self.queue):
            yield "resend", Resend(visit.id)
        elif visit.leaves or (not visit.is_told and self.wall_s() > visit.asked_s + UNTOLD_S):
            yield "departure", Departure(visit.id)
        elif assignment and assignment.hold and visit.starts_leg == assignment.leg and not assignment.unpaid:
            yield "start", Start(visit.id, visit.port)
        if visit.hurries and (car := self.schedule.get(visit.id)) and not car.hurried:
            yield "hurry", Hurry(visit.id)
