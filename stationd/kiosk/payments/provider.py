"""What the kiosk needs of a payment provider. stripe_provider.py is the only implementation."""

from decimal import Decimal
from typing import Literal, NamedTuple, Protocol

# At `open` the driver can still pay, at `busy` the provider is at work, and at `void` no money is held or
# ever will be.
Stage = Literal["open", "busy", "held", "captured", "void"]


class Order(NamedTuple):
    visit_id: str
    hold: Decimal
    title: str
    explanation: str
    return_url: str


class Page(NamedTuple):
    """The provider's own page, on which the driver gives their card."""

    reference: str
    url: str


class Refund(NamedTuple):
    amount: Decimal
    has_failed: bool


class RemotePayment(NamedTuple):
    """A payment as the provider has it."""

    stage: Stage
    hold_id: str | None = None
    held: Decimal = Decimal(0)
    lapses_s: float | None = None  # This is the Unix time at which the bank drops the hold.
    captured: Decimal = Decimal(0)
    refunds: tuple[Refund, ...] = ()

    @property
    def refunded(self) -> Decimal:
        return sum((each.amount for each in self.refunds if not each.has_failed), Decimal(0))


class ProviderError(Exception):
    """Its text may be logged, so it never holds the provider's own words, which may quote the API key."""


class Unanswered(ProviderError):
    """The request may have been carried out or not. It is safe to send again under the same key."""


class Forbidden(Unanswered):
    """The API key is not accepted, so trying again soon is of no use."""


class Broken(ProviderError):
    """The provider had an internal error, which it may repeat for that idempotency key for ever."""


class Refused(ProviderError):
    """The request was not carried out."""


class TooSmall(Refused):
    """The provider does not charge so little."""


class Provider(Protocol):
    """Each call may raise a ProviderError. A write that is repeated under its `key` is carried out once."""

    is_test: bool
    least: Decimal  # This is the smallest amount that is known to be chargeable.

    async def open(self, order: Order, key: str) -> Page: ...

    async def read(self, reference: str, hold_id: str | None, currency: str) -> RemotePayment: ...

    async def expire(self, reference: str, key: str) -> None: ...

    async def capture(self, hold_id: str, amount: Decimal, currency: str, key: str) -> None: ...

    async def release(self, hold_id: str, key: str) -> None: ...

    async def refund(self, hold_id: str, amount: Decimal, currency: str, key: str) -> None: ...

    async def close(self) -> None: ...
