"""The part of Stripe's API that a hold needs, with its idempotency keys and its failures."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from sim_harness.payments.books import DAY_S, Books, Refund, Rejected, Session
from sim_harness.payments.forms import Document, read_form

VERSION = "2026-08-26.dahlia"
KEY = "sk_test_imitation"


class Request(NamedTuple):
    method: str  # It is in lower case, as are the headers' names.
    path: str
    headers: Mapping[str, str]
    form: str


class Reply(NamedTuple):
    status: int
    document: Document
    is_replayed: bool = False


@dataclass
class Faults:
    """How often the imitation fails, as shares of the requests."""

    lost_answers: float = 0
    rate_limits: float = 0
    gateway_errors: float = 0  # The request may have been carried out, and the error is not kept.
    inner_errors: float = 0  # These are like gateway errors, but are replayed for their key.
    is_down: bool = False


def _error(status: int, code: str) -> Reply:
    return Reply(
        status, Rejected(code, status, "api_error" if status >= 500 else "invalid_request_error").document
    )


class Imitation:
    def __init__(
        self, now_s: Callable[[], float], random: Random, page_url: str = "https://pay.invalid"
    ) -> None:
        self.books, self.faults = Books(now_s, random), Faults()
        self.page_url, self._random = page_url, random
        # This is called with every request and its reply.
        self.watch: Callable[[Request, Reply], object] = lambda *_: None
        self.counts: Counter[str] = Counter()
        self._answers: dict[str, tuple[float, tuple[str, str], Reply]] = {}

    def answer(self, request: Request) -> Reply | None:
        """Answers a request, or gives None if the connection is to break."""
        self.counts[f"provider_{request.method}s"] += 1
        if self.faults.is_down:
            return None
        if request.headers.get("authorization") != f"Bearer {KEY}":
            reply = _error(401, "api_key_expired")
        elif self._happens("rate_limits"):
            reply = _error(429, "rate_limit")
        elif self._happens("gateway_errors"):
            if self._random.random() < 0.5:
                self._answer_idempotently(request)
            reply = _error(503, "processing_error")
        else:
            reply = self._answer_idempotently(request)
        self.watch(request, reply)
        return None if self._happens("lost_answers") else reply

    def _happens(self, fault: str) -> bool:
        happens = bool(self._random.random() < getattr(self.faults, fault))
        self.counts[fault] += happens
        return happens

    def _answer_idempotently(self, request: Request) -> Reply:
        key = request.headers.get("idempotency-key") if request.method == "post" else None
        asked, now_s = (request.path, request.form), self.books.now_s()
        if key in self._answers and now_s < (kept := self._answers[key])[0] + DAY_S:
            if kept[1] != asked:
                return Reply(400, Rejected("idempotency_key_in_use", kind="idempotency_error").document)
            self.counts[f"replayed_{kept[2].status}s"] += 1
            return kept[2]._replace(is_replayed=True)
        breaks = self._happens("inner_errors")
        reply = _error(500, "processing_error")
        if not breaks or self._random.random() < 0.5:
            done = self._carry_out(request)
            reply = reply if breaks else done
        if key:
            self._answers[key] = now_s, asked, reply
        return reply

    def _carry_out(self, request: Request) -> Reply:
        try:
            if request.headers.get("stripe-version") != VERSION:
                raise Rejected("parameter_unknown")
            return Reply(200, self._route(request.method, request.path, read_form(request.form)))
        except Rejected as rejected:
            return Reply(rejected.status, rejected.document)
        except (KeyError, ValueError):
            return _error(400, "parameter_missing")

    def _route(self, method: str, path: str, form: Document) -> Document:
        books = self.books

        def amount(name: str) -> int | None:
            return int(form[name]) if name in form else None

        match method, *re.sub("^/v1/", "", path).split("/"):
            case "post", "checkout", "sessions":
                return self._session(books.open(form))
            case "get", "checkout", "sessions", name:
                return self._session(books.session(name))
            case "post", "checkout", "sessions", name, "expire":
                books.expire(session := books.session(name))
                return self._session(session)
            case "get", "payment_intents", name:
                return self._intent(books.session(name), form)
            case "post", "payment_intents", name, "capture":
                books.capture(session := books.session(name), amount("amount_to_capture"))
                return self._intent(session, form)
            case "post", "payment_intents", name, "cancel":
                books.cancel(session := books.session(name))
                return self._intent(session, form)
            case "post", "refunds":
                session = books.session(form["payment_intent"])
                return self._refund(session, books.refund(session, amount("amount")))
            case "get", "refunds":
                session = books.session(form["payment_intent"])
                refunds = [self._refund(session, each) for each in reversed(session.refunds)]
                return {"object": "list", "url": "/v1/refunds", "has_more": False, "data": refunds}
        raise Rejected("resource_missing", 404)

    def _session(self, session: Session) -> Document:
        return {
            "id": session.id,
            "object": "checkout.session",
            "created": int(session.created_s),
            "expires_at": int(session.expires_s),
            "livemode": False,
            "mode": session.form["mode"],
            "status": session.status,
            "url": f"{self.page_url}/pay/{session.id}" if session.status == "open" else None,
            "payment_intent": session.intent_id if session.intent_status else None,
            "payment_status": "paid" if session.captured else "unpaid",
            "payment_method_types": ["card"],
            "amount_total": session.amount,
            "currency": session.currency,
            "client_reference_id": session.form.get("client_reference_id"),
            "automatic_tax": {"enabled": False},
            "custom_fields": [],
            "custom_text": {},
            "shipping_options": [],
        }

    def _intent(self, session: Session, form: Document) -> Document:
        common = {"amount": session.amount, "currency": session.currency, "created": int(session.created_s)}
        common |= {"livemode": False, "metadata": {}}
        card = {"exp_month": 12, "exp_year": 2040, "capture_before": int(session.lapses_s)}
        charge = common | {
            "id": (charge_id := session.id.replace("cs_test", "ch")),
            "object": "charge",
            "status": "succeeded",
            "paid": True,
            "disputed": False,
            "captured": bool(session.captured),
            "amount_captured": session.captured,
            "amount_refunded": session.captured - self.books.paid(session),
            "refunded": bool(session.captured) and not self.books.paid(session),
            "billing_details": {},
            "payment_method_details": {"type": "card", "card": card},
        }
        named = charge if "latest_charge" in form.get("expand", ()) else charge_id
        return common | {
            "id": session.intent_id,
            "object": "payment_intent",
            "status": session.intent_status,
            "amount_capturable": session.amount * (session.intent_status == "requires_capture"),
            "amount_received": session.captured,
            "latest_charge": named if session.status == "complete" else None,
        }

    def _refund(self, session: Session, refund: Refund) -> Document:
        return {
            "id": refund.id,
            "object": "refund",
            "amount": refund.amount,
            "currency": session.currency,
            "created": int(refund.created_s),
            "payment_intent": session.intent_id,
            "status": self.books.refund_status(refund),
        }
