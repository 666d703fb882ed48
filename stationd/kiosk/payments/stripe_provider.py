"""Stripe's Checkout, through the official package.

Answers are read with types of our own, since the package's are those of its newest version of the API.
"""

import logging
import re
from decimal import Decimal
from typing import Any, TypeVar

import msgspec
import stripe
from msgspec import Struct

from stationd.config import read_secret
from stationd.errors import SettingsError
from stationd.kiosk.payments.provider import (
    Broken,
    Forbidden,
    Order,
    Page,
    Refund,
    Refused,
    RemotePayment,
    Stage,
    TooSmall,
    Unanswered,
)
from stationd.settings.payment import Payment

API_VERSION = "2026-08-26.dahlia"  # Later versions rename fields of Checkout.
ANSWER_S = 15
HOLD_S = 7 * 86_400
_ZERO_DECIMAL = "BIF CLP DJF GNF JPY KMF KRW PYG RWF VND VUV XAF XOF XPF".split()  # noqa: SIM905
_UNSUPPORTED = "BHD IQD JOD KWD LYD MGA OMR TND".split()  # noqa: SIM905
_LEAST = {
    "EUR": "0.5",
    "USD": "0.5",
    "CHF": "0.5",
    "GBP": "0.3",
    "SEK": "3",
    "NOK": "3",
    "DKK": "2.5",
    "PLN": "2",
}
_STAGES: dict[str, Stage] = {"requires_capture": "held", "succeeded": "captured", "canceled": "void"}
Answer = TypeVar("Answer")


class _Object(Struct):
    id: str


class _Session(_Object):
    status: str | None = None
    url: str | None = None
    payment_intent: str | _Object | None = None


class _Card(Struct):
    capture_before: int | None = None


class _Details(Struct):
    card: _Card | None = None


class _Charge(Struct):
    payment_method_details: _Details | None = None


class _Intent(_Object):
    status: str
    created: int
    amount_capturable: int = 0
    amount_received: int = 0
    latest_charge: str | _Charge | None = None

    @property
    def lapses_s(self) -> int:
        details = (
            self.latest_charge.payment_method_details if isinstance(self.latest_charge, _Charge) else None
        )
        return (details.card.capture_before if details and details.card else None) or self.created + HOLD_S


class _Refund(_Object):
    amount: int
    status: str | None = None


class _Refunds(Struct):
    data: list[_Refund]
    has_more: bool = False


def _units(currency: str) -> int:
    """Stripe's minor units in one of the currency. ISK and UGX get 100, although they have no cents."""
    return 1 if currency in _ZERO_DECIMAL else 100


def _minor(amount: Decimal, currency: str) -> int:
    return int(amount * _units(currency))


def _major(minor: int, currency: str) -> Decimal:
    return Decimal(minor).scaleb(0 if currency in _ZERO_DECIMAL else -2)


def read_key(payment: Payment) -> str:
    try:
        key = read_secret(payment.key_file).strip().removeprefix("\ufeff")
    except SettingsError as error:
        raise SettingsError(f"payment.key_file: {str(error).replace('password file', 'key file')}") from None
    if key.startswith("pk_"):
        raise SettingsError("payment.key_file holds a publishable key; put a secret or restricted key there")
    # A test server may have keys of any form.
    if not re.fullmatch(r"[!-~]+" if payment.api_url else r"[rs]k_(test|live)_\w+", key):
        problem = "must hold a key that begins with sk_ or rk_, and nothing else"
        raise SettingsError(f"payment.key_file: {payment.key_file} {problem}")
    return key


def check_terms(payment: Payment, currency: str) -> None:
    if currency in _UNSUPPORTED:
        raise SettingsError(
            f"payment: cards cannot be charged in {currency}, whose coins Stripe counts otherwise"
        )
    if currency in (*_ZERO_DECIMAL, "ISK", "UGX") and payment.hold % 1:
        raise SettingsError(f"payment.hold must be a whole number of {currency}")
    if payment.hold < Decimal(least := _LEAST.get(currency, "0")):
        raise SettingsError(f"payment.hold is below {least} {currency}, the least that Stripe charges")


class StripeProvider:
    def __init__(
        self, payment: Payment, currency: str, key: str, http: stripe.HTTPClient | None = None
    ) -> None:
        check_terms(payment, currency)
        stripe.enable_telemetry = False
        logging.getLogger("stripe").setLevel(logging.CRITICAL)  # Its lines may quote the key.
        self.is_test, self.least = "_test_" in key, Decimal(_LEAST.get(currency, "0"))
        self._currency, self._http = currency, http or stripe.AIOHTTPClient(timeout=ANSWER_S)
        self._client = stripe.StripeClient(
            key,
            stripe_version=API_VERSION,
            base_addresses={"api": payment.api_url.rstrip("/")} if payment.api_url else {},
            max_network_retries=0,
            http_client=self._http,
        )

    async def _call(self, kind: type[Answer], method: str, path: str, **fields: Any) -> Answer:
        """Sends one request, and turns each kind of failure into its ProviderError."""
        try:
            response = await self._client.raw_request_async(method, f"/v1/{path}", **fields)
            return msgspec.convert(response.data, kind)
        except stripe.StripeError as error:
            status, code = error.http_status, error.error.code if error.error else None
            said = f"Stripe answered {status}" + (
                f" {code}" if re.fullmatch("[a-z_]{1,60}", code or "") else ""
            )
            if status in (401, 403):
                raise Forbidden(f"{said}: it does not take the key in payment.key_file for this") from None
            if status is None or status < 400 or status in (408, 409, 429):
                raise Unanswered(said if status else "Stripe cannot be reached") from None
            if status >= 500:
                raise Broken(said) from None
            raise (TooSmall(said) if code == "amount_too_small" else Refused(said)) from None
        except Exception as error:  # The package lets the errors of an answer that breaks off pass.
            raise Unanswered(f"Stripe's answer cannot be read ({type(error).__name__})") from None

    async def open(self, order: Order, key: str) -> Page:
        """Makes the payment page. It gets no expiry time, since the board's clock may be wrong.

        The cashier expires the page itself.
        """
        price = {
            "currency": self._currency.lower(),
            "unit_amount": _minor(order.hold, self._currency),
            "product_data": {"name": order.title, "description": order.explanation},
        }
        session = await self._call(
            _Session,
            "post",
            "checkout/sessions",
            idempotency_key=key,
            mode="payment",
            payment_method_types=["card"],
            line_items=[{"price_data": price, "quantity": 1}],
            payment_intent_data={"capture_method": "manual", "metadata": {"visit": order.visit_id}},
            adaptive_pricing={"enabled": "false"},
            client_reference_id=order.visit_id,
            success_url=order.return_url,
            cancel_url=order.return_url,
        )
        if not (session.url or "").startswith(("https://", "http://")):
            raise Refused("Stripe's session has no page")
        return Page(session.id, session.url or "")

    async def read(self, reference: str, hold_id: str | None, currency: str) -> RemotePayment:
        if hold_id is None:
            session = await self._call(_Session, "get", f"checkout/sessions/{reference}")
            if session.status != "complete" or not (named := session.payment_intent):
                return RemotePayment("void" if session.status == "expired" else "open")
            hold_id = named if isinstance(named, str) else named.id
        intent = await self._call(_Intent, "get", f"payment_intents/{hold_id}", expand=["latest_charge"])
        stage = _STAGES.get(intent.status, "busy")
        held, captured = (
            _major(each, currency) for each in (intent.amount_capturable, intent.amount_received)
        )
        refunds = await self._refunds(hold_id, currency) if stage == "captured" else ()
        return RemotePayment(stage, hold_id, held, intent.lapses_s, captured, refunds)

    async def _refunds(self, hold_id: str, currency: str) -> tuple[Refund, ...]:
        found, has_more = list[_Refund](), True
        while has_more:
            after = {"starting_after": found[-1].id} if found else {}
            page = await self._call(_Refunds, "get", "refunds", payment_intent=hold_id, limit=100, **after)
            found, has_more = found + page.data, page.has_more and bool(page.data)
        return tuple(Refund(_major(e.amount, currency), e.status in ("failed", "canceled")) for e in found)

    async def expire(self, reference: str, key: str) -> None:
        await self._call(_Object, "post", f"checkout/sessions/{reference}/expire", idempotency_key=key)

    async def capture(self, hold_id: str, amount: Decimal, currency: str, key: str) -> None:
        path, minor = f"payment_intents/{hold_id}/capture", _minor(amount, currency)
        await self._call(_Object, "post", path, idempotency_key=key, amount_to_capture=minor)

    async def release(self, hold_id: str, key: str) -> None:
        await self._call(_Object, "post", f"payment_intents/{hold_id}/cancel", idempotency_key=key)

    async def refund(self, hold_id: str, amount: Decimal, currency: str, key: str) -> None:
        minor = _minor(amount, currency)
        await self._call(
            _Object, "post", "refunds", idempotency_key=key, payment_intent=hold_id, amount=minor
        )

    async def close(self) -> None:
        await self._http.close_async()  # type: ignore[no-untyped-call]
