"""Stripe's sessions, holds and refunds, and what a driver or the passing of time does to them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from sim_harness.payments.forms import Document

DAY_S = 86_400


class Rejected(Exception):
    def __init__(self, code: str, status: int = 400, kind: str = "invalid_request_error") -> None:
        self.status, self.document = status, {"error": {"type": kind, "code": code, "message": code}}


@dataclass
class Refund:
    id: str
    amount: int
    created_s: float
    pending_until_s: float
    fails_at_s: float | None


@dataclass
class Session:
    """A Checkout Session with its payment intent, which exists once the driver has submitted a card."""

    id: str
    form: Document
    amount: int
    currency: str
    created_s: float
    expires_s: float
    status: str = "open"
    intent_status: str | None = None
    lapses_s: float = 0
    has_lapsed: bool = False
    captured: int = 0
    refunds: list[Refund] = field(default_factory=list)

    @property
    def intent_id(self) -> str:
        return self.id.replace("cs_test", "pi")

    @property
    def visit_id(self) -> str:
        return str(self.form.get("client_reference_id"))


class Books:
    """Amounts are in minor units, and times are Unix times."""

    def __init__(self, now_s: Callable[[], float], random: Random) -> None:
        self.now_s, self._random, self._numbers = now_s, random, itertools.count(1)
        self.sessions: dict[str, Session] = {}
        self.hold_s, self.least, self.failing_refunds = 7.0 * DAY_S, 50, 0.0

    def open(self, form: Document) -> Session:
        prices = [(each["price_data"], int(each["quantity"])) for each in form["line_items"]]
        amount, now_s = sum(int(price["unit_amount"]) * count for price, count in prices), self.now_s()
        expires_s = float(form.get("expires_at", now_s + DAY_S))
        if amount < 50:
            raise Rejected("amount_too_small")
        if not now_s + 1800 <= expires_s <= now_s + DAY_S:
            raise Rejected("parameter_invalid_integer")
        name = f"cs_test_{next(self._numbers)}x{self._random.getrandbits(64):d}"
        self.sessions[name] = Session(name, form, amount, prices[0][0]["currency"], now_s, expires_s)
        return self.sessions[name]

    def session(self, name: str) -> Session:
        """Finds a session by its own id or its intent's, and applies any expiry or lapse that is due."""
        session = self.sessions.get(name.replace("pi", "cs_test", 1) if name.startswith("pi") else name)
        if not session or (name.startswith("pi") and not session.intent_status):
            raise Rejected("resource_missing", 404)
        if session.status == "open" and self.now_s() >= session.expires_s:
            self.expire(session)
        if session.intent_status == "requires_capture" and self.now_s() >= session.lapses_s:
            session.intent_status, session.has_lapsed = "canceled", True
        return session

    def submit(self, name: str, *, is_declined: bool = False) -> bool:
        """The driver gives a card. Gives whether it was accepted."""
        if (session := self.session(name)).status != "open":
            return False
        if is_declined:
            session.intent_status = "requires_payment_method"
            return False
        session.status, session.lapses_s = "complete", self.now_s() + self.hold_s
        if session.form.get("payment_intent_data", {}).get("capture_method") == "manual":
            session.intent_status = "requires_capture"
        else:
            session.intent_status, session.captured = "succeeded", session.amount
        return True

    def expire(self, session: Session) -> None:
        if session.status != "open":
            raise Rejected("status_transition_invalid")
        session.status, session.intent_status = "expired", session.intent_status and "canceled"

    def capture(self, session: Session, amount: int | None) -> None:
        amount = session.amount if amount is None else amount
        if session.intent_status != "requires_capture":
            raise Rejected("payment_intent_unexpected_state")
        if not self.least <= amount <= session.amount:
            raise Rejected("amount_too_small" if amount < self.least else "amount_too_large")
        session.intent_status, session.captured = "succeeded", amount

    def cancel(self, session: Session) -> None:
        if session.intent_status != "requires_capture":
            raise Rejected("payment_intent_unexpected_state")
        session.intent_status = "canceled"

    def refund(self, session: Session, amount: int | None) -> Refund:
        left, random, now_s = self.paid(session), self._random, self.now_s()
        if session.intent_status != "succeeded":
            raise Rejected("payment_intent_unexpected_state")
        if not 0 < (amount := left if amount is None else amount) <= left:
            raise Rejected("amount_too_large" if left else "charge_already_refunded")
        fails_at_s = now_s + random.uniform(0, 1800) if random.random() < self.failing_refunds else None
        refund = Refund(
            f"re_{next(self._numbers)}", amount, now_s, now_s + random.choice([0, 0, 300]), fails_at_s
        )
        session.refunds.append(refund)
        return refund

    def refund_status(self, refund: Refund) -> str:
        if refund.fails_at_s is not None and self.now_s() >= refund.fails_at_s:
            return "failed"
        return "pending" if self.now_s() < refund.pending_until_s else "succeeded"

    def paid(self, session: Session) -> int:
        """What the driver is out of pocket."""
        refunds = (each for each in session.refunds if self.refund_status(each) != "failed")
        return session.captured - sum(each.amount for each in refunds)
