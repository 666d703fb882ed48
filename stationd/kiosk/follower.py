"""Follows the kiosk's visits through the messages of the daemon and the chargers. It does no network I/O.

The follower keeps the last message of each retained topic, and works out each visit's state from those: a
visit in an assignment is called or charging, one in the queue is waiting, and one with a receipt is closed.
So messages may come in any order, or twice. What the kiosk says back to the daemon is in repeater.py.
"""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from stationd import messages
from stationd.errors import BAD_JSON
from stationd.kiosk.flows import Flow
from stationd.kiosk.series import Series
from stationd.kiosk.store import Store, log
from stationd.kiosk.visits import Adjustment, Promise, Receipt, Visit
from stationd.messages import (
    Assignment,
    Decision,
    Offer,
    PaymentProblem,
    PortStatus,
    ScheduledCar,
    Waiting,
)

MOST_KWH, MOST_KW = 1000, 5000  # A higher reading is a charger's glitch.

Message = TypeVar("Message")


def _is_undone(old: Adjustment, new: Adjustment) -> bool:
    """Whether the old adjustment was lost when the books were restored, so that its number is used again."""
    return bool(old.number and new.number and old.number >= new.number and old.booked_at < new.booked_at)


class Follower:
    def __init__(self, store: Store, wall_s: Callable[[], float], changed: Callable[[str], object]) -> None:
        """`changed` is called with a visit's id whenever its phone may have something new to show."""
        self.store, self.wall_s, self._changed = store, wall_s, changed
        self.is_online = False
        self.offer: Offer | None = None
        self.queue: dict[str, Waiting] = {}
        self.port_states: tuple[messages.PublicState, ...] = ()
        self.codes: dict[str, str] = {}
        self.hears_codes = False  # An older access list of the broker keeps `codes` from the kiosk.
        self.schedule: dict[str, ScheduledCar] = {}
        self.assignments: dict[int, Assignment] = {}
        self.statuses: dict[int, PortStatus] = {}
        self.idle_fees: dict[str, Decimal] = {}  # These fees, by visit id, are still running.
        self.payment_problems: tuple[PaymentProblem, ...] = ()
        self.series, self.takes_payment = Series(store), False
        self._flows: dict[str, Flow] = {}
        self.on_availability: Callable[[], object] = lambda: None  # It is called as the daemon comes or goes.

    def assignment(self, visit: Visit) -> Assignment | None:
        """The assignment of the visit's port, if that still names this visit."""
        found = self.assignments.get(visit.port or 0)
        return found if found and found.id == visit.id else None

    def _charging_status(self, visit: Visit) -> PortStatus | None:
        """The last status of the visit's port, if it says that the visit's present leg is charging."""
        status = self.statuses.get(visit.port or 0)
        is_own = status and status.id == visit.id and status.leg in (None, visit.leg)
        return status if status and is_own and status.state == visit.state == "charging" else None

    def draw_kw(self, visit: Visit) -> float | None:
        """The power that the visit's charger reports, or None if it gives no believable figure."""
        power_kw = status.power_kw if (status := self._charging_status(visit)) else None
        if power_kw is None or type(power_kw) not in (int, float) or not -1 < power_kw < MOST_KW:
            return None
        return round(float(max(power_kw, 0)), 1)  # An idle meter may show a little below 0.

    def is_paused(self, visit: Visit) -> bool:
        """Whether the charger itself reports the visit's charge as paused."""
        return bool((status := self._charging_status(visit)) and status.paused)

    def port_state(self, port: int | None) -> str | None:
        return status.state if (status := self.statuses.get(port or 0)) else None

    def flow(self, visit: Visit) -> Flow:
        """Updates and gives the flow of a visit that has a port.

        A called driver's time to press Start begins anew for as long as starting is impossible.
        """
        now_s, assignment, flow = self.wall_s(), self.assignment(visit), self._flows.get(visit.id)
        if not flow or flow.leg != visit.leg:
            flow = self._flows[visit.id] = Flow(visit.leg, now_s, drew_s=now_s)
        has_power = not assignment or assignment.power_kw != 0
        may_draw = (
            has_power and self.is_online and bool(self._charging_status(visit)) and not self.is_paused(visit)
        )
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

    def forget_start(self, visit: Visit) -> None:
        visit.starts_leg = None
        self.save(visit)

    def set_online(self, is_online: bool) -> None:
        self.is_online = is_online
        self.on_availability()
        self.series.look_again()
        for visit_id in self.store.open:
            self._changed(visit_id)

    def hear(self, topic: str, payload: bytes) -> None:
        """Takes in one message. The topic is given without the station's root."""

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
            log.debug("ignored a message on %r: %r", topic, error)  # The daemon reports bad statuses.

    def _admitted_visit(self, visit_id: str | None) -> Visit | None:
        visit = self.store.open.get(visit_id or "")
        return visit if visit and visit.state != "asked" else None

    def _on_queue(self, waiting: list[Waiting]) -> None:
        # A car that stands at a free port is called first, so the phones show it first.
        in_turn = enumerate(sorted(waiting, key=lambda each: each.port is None), 1)
        self.queue = {each.id: replace(each, position=position) for position, each in in_turn}
        for visit in filter(None, map(self._admitted_visit, self.queue)):
            self._update_state(visit)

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
        for visit in filter(None, map(self._admitted_visit, {assignment.id, old.id if old else None})):
            self._update_state(visit)

    def _on_status(self, port: int, status: PortStatus) -> None:
        old, self.statuses[port] = self.statuses.get(port), status
        visit_id = self.assignments[port].id if port in self.assignments else status.id
        if visit := self._admitted_visit(visit_id):
            is_unplugged = old and old.state != "available" and status.state == "available"
            if visit.starts_leg and is_unplugged:
                self.forget_start(visit)  # The Start must not carry over to the next car.
            self._update_state(visit)

    def _update_state(self, visit: Visit) -> None:
        """Sets the visit's state from the assignments and the queue. A visit in neither stays as it was."""
        before = visit.state, visit.port, visit.leg, visit.defers, visit.starts_leg
        held = [(each.leg or 1, port) for port, each in self.assignments.items() if each.id == visit.id]
        if held:
            if (visit.leg, visit.port) != max(held):
                self._note_move(visit)
                visit.claim_from_s, visit.start_lapses_s = self.wall_s(), 0
            visit.leg, visit.port = max(held)
            if not self.assignments[visit.port].hold:
                visit.starts_leg = None  # If the port is held again, the driver must press Start again.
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
        """Records which port the visit is losing, and why. Call this before `visit.port` changes."""
        if visit.port:
            is_down = self.port_state(visit.port) in ("faulted", "offline") or visit.state == "charging"
            is_withdrawn = self.offer is not None and visit.port in self.offer.down_ports
            visit.moved_from = visit.port
            visit.moved_because = "port_down" if is_down or is_withdrawn else "port_taken"

    @staticmethod
    def _read_meter(visit: Visit, leg: int, status: PortStatus) -> None:
        """Notes the leg's energy. A leg counts as begun once it is in `legs_kwh`, even with 0 kWh."""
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
            self._update_state(visit)
        else:
            visit.state, visit.refusal = "refused", (decision.reason, decision.retry_after_s)
        self.save(visit)

    def _on_receipt(self, receipt: Receipt) -> None:
        if (visit := self.store.find("id", receipt.id)) and not visit.receipt:
            visit.state, visit.receipt, visit.port = "closed", receipt, receipt.port
            self.save(visit)
        self._note_bill_number(receipt.number, receipt.closed_at)

    def _on_adjustment(self, adjustment: Adjustment) -> None:
        """The daemon resends adjustments in their order, so the last one heard has the true total."""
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
        self._note_bill_number(adjustment.number, adjustment.booked_at)

    def _note_bill_number(self, number: int | None, booked_at: datetime) -> None:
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
            visit.state, visit.is_unbooked = "closed", True  # The daemon's books were restored or set aside.
            if visit.receipt and visit.settled is None:
                visit.settled = visit.total("amount")  # The driver has that receipt, and no more will follow.
        elif not visit.is_open and error.topic.endswith("/payment"):
            visit.is_unbooked = True
        self.save(visit)
