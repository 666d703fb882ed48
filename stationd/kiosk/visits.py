"""A visit as the kiosk knows it. These types are the stored format: a change needs a step in store.py."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from msgspec import Struct

State = Literal["asked", "refused", "waiting", "called", "charging", "closed"]


class Ask(Struct, frozen=True):
    max_price_per_kwh: float
    energy_kwh: float | None
    port: int | None
    plug: str | None = None
    ready_by: str | None = None


class Promise(Struct, frozen=True):
    ready_by: datetime
    ready_kwh: Decimal
    is_cut: bool


class IdleFee(Struct, frozen=True):
    per_minute: float
    grace_s: float
    max: float | None
    only_while_waiting: bool


class Receipt(Struct, frozen=True):
    """The driver's part of it: no costs, and no profit."""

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


class Adjustment(Struct, frozen=True):
    adjustment_id: str
    id: str
    kind: str
    energy_kwh: Decimal
    amount: Decimal
    vat: Decimal
    booked_at: datetime


class Visit(Struct):
    id: str
    ask: Ask
    asked_s: float
    salt: str  # of its token, which can be made again only with the driver's secret
    token_sha256: str
    repeat_sha256: str | None  # of its Idempotency-Key
    account: str | None
    address: str | None  # a guest's, while it is open
    state: State = "asked"
    is_told: bool = False  # its driver has the token
    refusal: tuple[str, float | None] | None = None  # the reason, and when to try again
    price_per_kwh: Decimal | None = None
    target_kwh: Decimal | None = None
    currency: str | None = None
    idle_fee: IdleFee | None = None
    port: int | None = None
    leg: int | None = None
    legs_kwh: dict[int, Decimal] = {}
    starts_leg: int | None = None  # for which its driver has pressed Start
    defers: int = 0
    leaves: bool = False
    receipt: Receipt | None = None
    adjustments: dict[str, Adjustment] = {}
    plug: str | None = None  # the one asked for, or the only one of the port asked for
    start_lapses_s: float = 0  # the Unix time after which its Start is not passed on any more
    ready_s: float | None = None  # the deadline to ask for, as a Unix time
    is_stay_cut: bool = False  # Its driver, a guest, named a later one.
    promise: Promise | None = None
    hurries: bool = False

    @property
    def is_open(self) -> bool:
        return self.state not in ("refused", "closed")
