"""The flags that settle how a log is read. Every command that takes a log shares them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import click


@dataclass(frozen=True)
class LogOptions:
    where: tuple[str, ...] = ()
    timezone: str | None = None


def log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags to a click command, which gets them as one `log_options` argument."""

    @functools.wraps(command)
    def gathered(*args: Any, **flags: Any) -> None:
        options = LogOptions(**{field.name: flags.pop(field.name) for field in fields(LogOptions)})
        command(*args, log_options=options, **flags)

    return click.option("--where", multiple=True)(click.option("--timezone")(gathered))
