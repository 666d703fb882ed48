"""The terms of groups of accounts."""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta

from stationd.settings.base import Conflict, Percent, Positive, Price, Section, TimeOfDay

GroupName = Annotated[
    str, Meta(pattern=r"^\w[\w .-]{0,39}\Z", description="up to 40 letters, digits, spaces, '-', '_' or '.'")
]
Account = Annotated[str, Meta(min_length=1, max_length=200, description="the name of a card or a link")]


class Group(Section, frozen=True):
    accounts: tuple[Account, ...] = ()
    ready_by: TimeOfDay | None = None
    energy_kwh: Positive | None = None
    always_admit: bool = False
    price_per_kwh: Price | None = None
    discount_percent: Percent = 0

    def __post_init__(self) -> None:
        if self.price_per_kwh is not None and self.discount_percent:
            raise Conflict("discount_percent", "and price_per_kwh both set the group's price; keep one")

    @property
    def terms(self) -> tuple[float | None, float]:
        """The settings that set the group's price."""
        return self.price_per_kwh, self.discount_percent

    def own_price(self, posted_per_kwh: float, offset_per_kwh: float = 0) -> Decimal:
        """What a member pays at a plug with that offset. The group's fixed price holds at every plug."""
        if self.price_per_kwh is not None:
            return Decimal(repr(self.price_per_kwh))
        price = Decimal(repr(posted_per_kwh))
        if offset_per_kwh:
            price = max(price + Decimal(repr(offset_per_kwh)), Decimal(0))
        if self.discount_percent:
            price = Decimal(repr(round(float(price) * (1 - self.discount_percent / 100), 6)))
        return price


NO_GROUP = Group()  # An account that is in no group has these terms.


def check_groups(groups: dict[str, Group]) -> None:
    """Raises Conflict if an account is in two groups."""
    first_in: dict[str, str] = {}
    for name, group in groups.items():
        for account in group.accounts:
            if (other := first_in.setdefault(account, name)) != name:
                raise Conflict(
                    f"groups.{name}.accounts", f"names {account!r}, which is in the group {other}; keep one"
                )
