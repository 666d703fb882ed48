"""A visit as the kiosk knows it. These types are the stored format: a change needs a step in store.py."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from msgspec import Struct

from stationd.messages import IdleFee

State = Literal["asked", "refused", "waiting", "called", "charging", "closed"]
OperationKind = Literal["open", "expire", "capture", "release", "refund"]


class Ask(Struct, frozen=True):
    """What a driver asked for when joining."""

    max_price_per_kwh: float
    energy_kwh: float | None
    port: int | None
    plug: str | None = None
    ready_by: str | None = None


class Promise(Struct, frozen=True):
    """The energy that the daemon has promised by a deadline, and whether that deadline was cut short."""

    ready_by: datetime
    ready_kwh: Decimal
    is_cut: bool


class Seller(Struct, frozen=True):
    name: str
    address: str | None
    vat_id: str | None


class Receipt(Struct, frozen=True):
    """The driver's part of `messages.Receipt`. The kiosk faces the public, so it stores no cost or profit."""

    id: str
    outcome: str
    port: int | None
    energy_kwh: Decimal
    price_per_kwh: Decimal
    amount: Decimal
    vat: Decimal
    currency: str
    estimated: bool
    arrived_at: datetime
    closed_at: datetime
    account: str | None = None
    signed_readings: tuple[str, ...] = ()
    estimated_because: tuple[str, ...] = ()
    number: int | None = None
    vat_percent: Decimal | None = None
    net: Decimal | None = None


class Adjustment(Struct, frozen=True):
    """The driver's part of `messages.Adjustment`, without the cost and the operator's reason."""

    adjustment_id: str
    id: str
    kind: str
    energy_kwh: Decimal
    amount: Decimal
    vat: Decimal
    booked_at: datetime
    number: int | None = None
    receipt_number: int | None = None
    total: Decimal | None = None


class Operation(Struct):
    """A write to the payment provider. It is stored before it is sent."""

    kind: OperationKind
    amount: Decimal
    key: str
    at_s: float  # This is a Unix time.
    refunds_before: int = 0  # A refund has been made once the provider lists more than this many.
    breaks: int = 0  # This counts the provider's internal errors on this key.


class Payment(Struct):
    hold: Decimal
    currency: str
    language: str  # The provider's page explains the hold in this language.
    is_test: bool
    return_token: str | None  # It leads back from the provider's page, and is erased once that exists.
    return_sha256: str
    state: Literal["due", "held", "paid", "released", "failed"] = "due"
    operation: Operation | None = None
    reference: str | None = None  # This is the provider's id of its payment page.
    url: str | None = None
    hold_id: str | None = None
    lapses_s: float | None = None  # This is the Unix time at which the bank drops the hold.
    is_void: bool = False  # The provider holds no money, and never will.
    too_small: Decimal = Decimal(0)  # The provider charges no amount up to this.
    captured: Decimal = Decimal(0)
    refunded: Decimal = Decimal(0)
    unrefundable: Decimal = Decimal(0)  # This is the sum of the refunds that have failed.
    refused: Decimal = Decimal(0)  # This is the sum of the refunds that the provider refused.
    watched_from_s: float | None = None  # This is the Unix time of the failure, or of the last refund.
    is_at_rest: bool = False  # The cashier has nothing more to do or to watch.


class Visit(Struct):
    id: str
    ask: Ask
    asked_s: float
    salt: str  # The token is derived from this and the driver's secret.
    token_sha256: str
    repeat_sha256: str | None  # This is the hash of the join's Idempotency-Key.
    account: str | None
    address: str | None  # A guest's IP address is kept while the visit is open.
    state: State = "asked"
    is_told: bool = False  # The driver has been given the token.
    refusal: tuple[str, float | None] | None = None  # These are the reason, and the seconds until a new try.
    price_per_kwh: Decimal | None = None
    target_kwh: Decimal | None = None
    currency: str | None = None
    idle_fee: IdleFee | None = None
    port: int | None = None
    leg: int | None = None
    legs_kwh: dict[int, Decimal] = {}
    starts_leg: int | None = None  # The driver has pressed Start for this leg, which is one stay at a port.
    defers: int = 0
    leaves: bool = False  # The driver has asked to leave or to stop.
    receipt: Receipt | None = None
    adjustments: dict[str, Adjustment] = {}
    plug: str | None = None  # This is the plug asked for, or the only plug of the port asked for.
    start_lapses_s: float = 0  # After this Unix time the Start is no longer passed on.
    ready_s: float | None = None  # This is the deadline to ask for, as a Unix time.
    is_stay_cut: bool = False  # The driver is a guest, and named a later deadline than guests may.
    promise: Promise | None = None
    hurries: bool = False  # The driver has pressed "Charge now"; the schedule says `hurried` once it knows.
    seller: Seller | None = None
    payment: Payment | None = None
    settled: Decimal | None = None
    corrected: Decimal | None = None  # This is the whole bill, by the last correction heard.
    is_unbooked: bool = False  # The daemon's books have lost the visit, or have nothing to waive.
    claim_from_s: float = 0  # The driver's time to press Start runs from this Unix time.
    moved_from: int | None = None
    moved_because: Literal["port_down", "port_taken"] | None = None
    ended_because: Literal["unpaid", "revoked", "hold_lost"] | None = None

    @property
    def is_open(self) -> bool:
        return self.state not in ("refused", "closed")

    @property
    def is_ending(self) -> bool:
        return self.leaves or not self.is_open

    @property
    def is_unpaid(self) -> bool:
        return self.payment is not None and self.payment.state != "held"

    @property
    def has_page(self) -> bool:
        """Whether the provider has made the page on which the driver pays."""
        return self.payment is not None and self.payment.reference is not None

    @property
    def is_paying(self) -> bool:
        return self.payment is not None and not self.payment.is_at_rest

    def total(self, name: Literal["energy_kwh", "amount", "vat"]) -> Decimal:
        """Sums a field over the receipt and all adjustments."""
        rows = [self.receipt, *self.adjustments.values()] if self.receipt else []
        return sum((getattr(each, name) for each in rows), Decimal(0))
