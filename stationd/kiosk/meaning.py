"""Decides what the phone says about a visit, and which buttons it offers. The page only displays this."""

from collections.abc import Iterator
from decimal import Decimal

from msgspec import Struct

from stationd.kiosk.deadlines import is_scheduled, waits_for_its_start
from stationd.kiosk.flows import IDLE_S
from stationd.kiosk.follower import Follower
from stationd.kiosk.invoice import Line, invoice_lines
from stationd.kiosk.payments.dues import PAY_WITHIN_S
from stationd.kiosk.plugs import may_defer, plug_label
from stationd.kiosk.sentences import (
    Sentence,
    clock,
    idle_terms,
    kw,
    money,
    number,
    rate,
    sentence,
    text,
    when,
)
from stationd.kiosk.visits import Visit
from stationd.settings import Settings

MOST_RUNS = 3
OLD_RECEIPT_S = 2 * 3600  # After this long, a scan shows the offer in place of the last receipt.
AT_GRANT = 0.85  # A car that draws this share of its grant is held back by it.


class Meaning(Struct, kw_only=True):
    situation: str
    heading: Sentence
    figure: Sentence | None = None
    lines: list[Sentence] = []  # The lines stand beside the figure.
    warnings: list[Sentence] = []
    notes: list[Sentence] = []
    schedule: list[Sentence] = []
    invoice: list[Line] = []
    invoice_notes: list[Sentence] = []  # These notes are saved and printed with the invoice.
    actions: list[str] = []
    ring: str | None = None  # The phone rings at each new value.
    countdown: tuple[str, float] | None = None  # This is a key of words.json, and a Unix time.
    is_old: bool = False


def is_final(visit: Visit) -> bool:
    """Whether the visit has closed, and no idle fee can follow."""
    may_owe = bool(visit.idle_fee and visit.receipt and visit.receipt.energy_kwh)
    has_fee = any(each.kind == "idle_fee" for each in visit.adjustments.values())
    return not visit.is_open and (visit.settled is not None or has_fee or not may_owe)


def is_starting(follower: Follower, visit: Visit) -> bool:
    """Whether Start has been pressed, but the charge has not begun yet."""
    assignment = follower.assignment(visit)
    return visit.state == "called" and (
        visit.starts_leg == visit.leg or bool(assignment and not assignment.hold)
    )


def so_far(visit: Visit) -> tuple[Decimal, Decimal]:
    """The visit's energy in kWh and its amount: as billed once it has closed, and by the meter until then."""
    if visit.receipt:
        return visit.total("energy_kwh"), visit.total("amount")
    energy_kwh = sum(visit.legs_kwh.values(), Decimal(0))
    amount = energy_kwh * (visit.price_per_kwh or 0)
    return energy_kwh, min(amount, visit.payment.hold) if visit.payment else amount


class _MeaningBuilder:
    def __init__(self, follower: Follower, settings: Settings, visit: Visit) -> None:
        self._follower, self._settings, self._visit = follower, settings, visit
        self._now_s, self._port, self._zone = follower.wall_s(), text(visit.port), settings.station.timezone
        self._waits_for_its_start = waits_for_its_start(follower, visit)

    def meaning(self) -> Meaning:
        visit = self._visit
        if not visit.is_open:
            return self._closed()
        meaning = {"waiting": self._waiting, "called": self._called}.get(visit.state, self._charging)()
        if visit.leaves:
            meaning.lines, meaning.notes, meaning.warnings = [sentence("leaving")], [], []
            meaning.actions, meaning.ring, meaning.countdown = [], None, None
            return meaning
        if visit.payment and visit.payment.state == "due":
            self._ask_to_pay(meaning, visit.payment.hold)
        meaning.schedule = list(self._schedule())
        if is_scheduled(self._follower, visit):
            meaning.actions.append("hurry")
        is_in_queue = visit.state == "waiting" or meaning.situation == "called"
        meaning.actions.append("stop" if visit.legs_kwh else "leave" if is_in_queue else "cancel")
        return meaning

    # Before the charge.

    def _waiting(self) -> Meaning:
        visit, waiting = self._visit, self._follower.queue.get(self._visit.id)
        meaning = Meaning(situation="waiting", heading=sentence("waiting.heading"), actions=["sound"])
        meaning.figure = sentence("value", value=text(waiting.position if waiting else "…"))
        meaning.lines = [sentence("waiting.position")]
        if waiting and waiting.wait_s is None:
            meaning.lines.append(sentence("waiting.plug_down" if visit.plug else "waiting.no_ports"))
        elif waiting:
            meaning.lines.append(sentence("waiting.wait", when=when(round(waiting.wait_s or 0) or 1)))
        if visit.moved_because:
            is_cut_off = bool(visit.legs_kwh)
            meaning.warnings.append(
                sentence("waiting.cut_off" if is_cut_off else f"moved.{visit.moved_because}")
            )
        if self._follower.port_state(visit.ask.port) == "finished" and not visit.legs_kwh:
            meaning.notes.append(sentence("waiting.again"))
        if visit.plug:
            label = plug_label(self._settings.station, visit.plug)
            meaning.notes.append(sentence("waiting.plug", plug=text(label)))
        meaning.notes += [*self._order_summary(), sentence("waiting.hint")]
        if may_defer(self._follower, visit):
            meaning.actions.append("defer")
        return meaning

    def _order_summary(self) -> Iterator[Sentence]:
        """Repeats what the driver has asked for, as the station has understood it."""
        visit, price, currency = self._visit, self._visit.price_per_kwh or Decimal(0), self._visit.currency
        if visit.target_kwh is None and visit.payment:
            yield sentence(
                "order.up_to_hold", price=rate(price, currency), amount=money(visit.payment.hold, currency)
            )
        elif visit.target_kwh is None:
            yield sentence("order.full", price=rate(price, currency))
        else:
            amount = money(visit.target_kwh * price, currency)
            yield sentence(
                "order.energy", energy=number(visit.target_kwh, 2), price=rate(price, currency), amount=amount
            )
            if float(visit.target_kwh) < (visit.ask.energy_kwh or 0) - 0.01:
                yield sentence("order.cut")
        if visit.payment and visit.payment.state == "held":
            yield sentence("pay.held", amount=money(visit.payment.hold, currency))

    def _called(self) -> Meaning:
        visit, follower, port = self._visit, self._follower, self._port
        flow, assignment = follower.flow(visit), follower.assignment(visit)
        lacks_power, notes = flow.lacks_power(self._now_s), list(self._order_summary())
        meaning = Meaning(situation="called", heading=sentence("called.heading"), notes=notes)
        meaning.figure = sentence("port", port=port)
        left_port = visit.moved_from or visit.ask.port
        if visit.moved_because and visit.legs_kwh:
            meaning.warnings.append(sentence("moved.mid_charge", port=port))
        elif left_port not in (None, visit.port):
            meaning.warnings.append(sentence("moved.other_port", port=text(left_port)))
        if follower.port_state(visit.port) == "offline":
            meaning.warnings.append(sentence("called.unreachable"))
        if is_starting(follower, visit):
            meaning.situation = "waits_for_hour" if self._waits_for_its_start else "starting"
            key = "called.started_no_power" if lacks_power else "called.starting"
            meaning.lines = [sentence("ready.waits" if self._waits_for_its_start else key)]
            if self._waits_for_its_start:
                meaning.heading = sentence("ready.waits_heading", port=port)
            return meaning
        has_lapsed = visit.start_lapses_s > visit.claim_from_s
        meaning.lines = [sentence("called.lapsed" if has_lapsed else "called.steps", port=port)]
        meaning.actions, meaning.ring = ["start"], f"call {visit.leg}"
        if lacks_power and not self._waits_for_its_start:
            meaning.warnings.append(sentence("called.no_power"))
        elif follower.is_online and not (assignment and assignment.power_kw == 0):
            claim_s = self._settings.station.claim_timeout_s
            key = "called.power_came" if flow.has_lacked_power else "called.hurry"
            meaning.notes.insert(0, sentence(key, minutes=number(claim_s // 6 / 10 or 0.1)))
            meaning.countdown = "called.countdown", int(visit.claim_from_s + claim_s)
        return meaning

    def _ask_to_pay(self, meaning: Meaning, hold: Decimal) -> None:
        """Changes the screen of a guest who has yet to pay: Pay takes the place of Start."""
        visit = self._visit
        meaning.actions = ["pay", *(each for each in meaning.actions if each != "start")]
        meaning.countdown = "pay.countdown", int(visit.asked_s + PAY_WITHIN_S)
        explanation = sentence("pay.due", amount=money(hold, visit.currency))
        if visit.state == "called":
            meaning.situation, meaning.lines = "unpaid", [sentence("pay.steps", port=self._port)]
            meaning.notes = list(self._order_summary())
        meaning.notes.insert(0, explanation)

    # The charge.

    def _charging(self) -> Meaning:
        visit, follower, port = self._visit, self._follower, self._port
        (energy_kwh, amount), draw_kw = so_far(visit), follower.draw_kw(visit)
        granted_kw = assignment.power_kw if (assignment := follower.assignment(visit)) else None
        price = rate(visit.price_per_kwh or 0, visit.currency)
        is_full = follower.flow(visit).is_full(self._now_s, draw_kw)
        cost = sentence("charging.so_far", amount=money(amount, visit.currency), price=price)

        def state(situation: str, heading: str, *notes: Sentence) -> Meaning:
            figure = sentence("kwh", energy=number(energy_kwh, 1, 1))
            said = sentence(heading, port=port)
            return Meaning(situation=situation, heading=said, figure=figure, lines=[cost], notes=[*notes])

        if follower.port_state(visit.port) == "offline":
            return state("unreachable", "charging.unreachable_heading", sentence("charging.unreachable"))
        if self._waits_for_its_start:
            return state("waits_for_hour", "ready.waits_heading", sentence("ready.waits"))
        if granted_kw == 0 or follower.is_paused(visit):
            cause = "charging.no_power" if granted_kw == 0 else "charging.paused"
            return state("paused", "charging.paused_heading", sentence(cause))
        if is_full or (visit.id in follower.idle_fees and not draw_kw and self._has_meter_stopped()):
            meaning = state("charged", "charged.heading", sentence("charged.hint"), *self._idle_terms())
            meaning.warnings, meaning.ring = list(self._idle_fee()), "charged"
            return meaning
        until = sentence("charging.full")
        if visit.target_kwh:
            until = sentence("charging.target", energy=number(visit.target_kwh))
        elif visit.payment:
            until = sentence("charging.up_to_hold", amount=money(visit.payment.hold, visit.currency))
        meaning = state("charging", "charging.heading", until, *self._idle_terms())
        if draw_kw is not None or granted_kw:
            key = "charging.granted" if draw_kw is None else "charging.power"
            meaning.lines.insert(
                0, sentence(key, power=kw(draw_kw if draw_kw is not None else granted_kw or 0))
            )
        if granted_kw and self._is_held_back(granted_kw, draw_kw):
            meaning.notes.insert(0, sentence("charging.limited"))
        return meaning

    def _has_meter_stopped(self) -> bool:
        return self._now_s >= self._follower.flow(self._visit).rose_s + IDLE_S

    def _is_held_back(self, granted_kw: float, draw_kw: float | None) -> bool:
        """Whether the site's limit slows the charge, and not the car or the port's rating."""
        site = self._settings.station
        usual_kw = site.equipment_of(self._visit.port or 0).max_power_kw or site.port_power_kw
        return granted_kw < AT_GRANT * usual_kw and (draw_kw is None or draw_kw >= AT_GRANT * granted_kw)

    def _idle_terms(self) -> list[Sentence]:
        visit, terms = self._visit, idle_terms(self._visit.idle_fee, self._visit.currency)
        if terms and visit.promise:
            key = "ready.no_fee" if visit.account else "ready.no_fee_guest"
            terms.append(sentence(key, time=clock(visit.promise.ready_by, self._zone)))
        return terms

    def _idle_fee(self) -> Iterator[Sentence]:
        if fee := self._follower.idle_fees.get(self._visit.id):
            yield sentence("idle.so_far", amount=money(fee, self._visit.currency))

    def _schedule(self) -> Iterator[Sentence]:
        visit, car = self._visit, self._follower.schedule.get(self._visit.id)
        if not (promise := visit.promise):
            return
        is_less = visit.target_kwh is not None and promise.ready_kwh < visit.target_kwh
        key = "ready.at_risk" if car and car.at_risk else "ready.less" if is_less else "ready.promise"
        key = key if promise.ready_kwh else "ready.nothing"
        yield sentence(key, time=clock(promise.ready_by, self._zone), energy=number(promise.ready_kwh))
        if promise.is_cut:
            yield sentence("ready.cut")
        if car and car.runs and is_scheduled(self._follower, visit):
            spans = [(run.start, run.end) for run in car.runs[:MOST_RUNS]]
            yield sentence("ready.runs", times=("spans", spans, self._zone, len(car.runs) > MOST_RUNS))

    # Afterwards.

    def _closed(self) -> Meaning:
        visit, receipt, final = self._visit, self._visit.receipt, is_final(self._visit)
        outcome = receipt.outcome if receipt else "missing"
        if receipt and outcome == "left":
            outcome = visit.ended_because or ("stopped" if receipt.energy_kwh else outcome)
        if receipt and outcome == "completed" and self._has_used_hold(receipt.amount):
            outcome = "at_hold"
        closed_s = receipt.closed_at.timestamp() if receipt else visit.asked_s
        is_old = self._now_s > closed_s + OLD_RECEIPT_S and visit.id not in self._follower.idle_fees
        invoice = invoice_lines(self._settings, visit)
        heading = sentence("receipt.heading" if invoice else "receipt.ended_heading")
        meaning = Meaning(situation="closed", heading=heading, invoice=invoice, is_old=is_old)
        meaning.lines = [] if is_old and invoice else [sentence(f"receipt.{outcome}")]
        meaning.lines += self._payment_outcome(final=final)
        meaning.actions = ["save", "print", "done"] if invoice else ["done"]
        if receipt and receipt.estimated:
            reasons = (sentence("value", value=text(each)) for each in receipt.estimated_because)
            meaning.invoice_notes += [sentence("receipt.estimated"), *reasons]
        if not final:
            meaning.invoice_notes.append(sentence("receipt.not_final"))
            meaning.warnings, meaning.notes = list(self._idle_fee()), self._idle_terms()
        if visit.payment and visit.payment.is_test and invoice:
            meaning.invoice_notes.append(sentence("pay.test"))
        meaning.ring = "charged" if outcome in ("completed", "at_hold") else None
        return meaning

    def _has_used_hold(self, amount: Decimal) -> bool:
        return self._visit.payment is not None and amount >= self._visit.payment.hold

    def _payment_outcome(self, *, final: bool) -> Iterator[Sentence]:
        if not (payment := self._visit.payment):
            return
        if payment.state == "paid":
            key = "pay.paid_whole" if self._has_used_hold(payment.captured) else "pay.paid"
            yield sentence(key, amount=money(payment.captured - payment.refunded, payment.currency))
        elif payment.state == "failed":
            yield sentence("pay.failed")
        elif payment.state == "held" and self._visit.total("amount"):
            yield sentence("pay.soon" if final else "pay.after_leaving")
        else:
            yield sentence("pay.released" if payment.hold_id else "pay.nothing")


def meaning_of(follower: Follower, settings: Settings, visit: Visit) -> Meaning:
    return _MeaningBuilder(follower, settings, visit).meaning()
