"""The settings for charging by a deadline, and the terms of groups of accounts."""

from typing import Annotated

from msgspec import Meta

from stationd.settings.base import Conflict, Duration, Positive, Section, TimeOfDay, Timeout

GroupName = Annotated[
    str, Meta(pattern=r"^\w[\w .-]{0,39}\Z", description="up to 40 letters, digits, spaces, '-', '_' or '.'")
]
Account = Annotated[str, Meta(min_length=1, max_length=200, description="the name of a card or a link")]


class Deadlines(Section, frozen=True):
    enabled: bool = False
    margin_s: Duration = 3600
    max_stay_s: Timeout | None = None
    ready_by: TimeOfDay | None = None


class Group(Section, frozen=True):
    accounts: tuple[Account, ...] = ()
    ready_by: TimeOfDay | None = None
    energy_kwh: Positive | None = None
    always_admit: bool = False


def check_groups(groups: dict[str, Group]) -> None:
    first_in: dict[str, str] = {}
    for name, group in groups.items():
        for account in group.accounts:
            if (other := first_in.setdefault(account, name)) != name:
                raise Conflict(
                    f"groups.{name}.accounts", f"names {account!r}, which is in the group {other}; keep one"
                )
