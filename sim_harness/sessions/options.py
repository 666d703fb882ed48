"""The flags that settle how a log is read. Every command that takes a log shares them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import click

from stationd.readers.flags import date_order_option, decimal_option, swap_option, where_option

ROLES = ("start", "end", "energy", "charging", "port", "paid", "ready_by", "asked")


@dataclass(frozen=True)
class LogOptions:
    where: tuple[str, ...] = ()  # COLUMN=VALUE
    timezone: str | None = None
    column: tuple[str, ...] = ()  # ROLE=COLUMN
    energy_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    swap_day_month: bool | None = None


_FLAGS = (
    where_option,
    click.option("--timezone", metavar="ZONE", help="The station's time zone, such as Europe/Berlin."),
    click.option(
        "--column", multiple=True, metavar="ROLE=COLUMN",
        help=f"Which column of the log is the {', '.join(ROLES)}. Join a date and a time with +.",
    ),
    click.option(
        "--energy-unit", type=click.Choice(["Wh", "kWh", "MWh"], case_sensitive=False),
        help="The unit of the log's energy.",
    ),
    date_order_option,
    swap_option,
    decimal_option,
)  # fmt: skip


def log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags to a click command, which gets them as one `log_options` argument."""

    def gather(*args: Any, **flags: Any) -> None:
        options = LogOptions(**{field.name: flags.pop(field.name) for field in fields(LogOptions)})
        command(*args, log_options=options, **flags)

    decorated: Callable[..., None] = functools.wraps(command)(gather)
    for flag in reversed(_FLAGS):
        decorated = flag(decorated)
    return decorated
