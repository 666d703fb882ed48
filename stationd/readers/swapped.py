"""Detects that a spreadsheet has swapped day and month.

A spreadsheet that expects the month first takes 3/12 for 12 March, and leaves 13/12 as it was. So only days
up to the 12th are wrong, and every date is still valid. Only the order of the rows, and the days without
rows, show the damage.
"""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from itertools import groupby, pairwise
from typing import NamedTuple, TypeVar

Day = TypeVar("Day", date, datetime)


def swapped(day: Day) -> Day:
    return day.replace(month=day.day, day=day.month) if day.day <= 12 else day


class _Shape(NamedTuple):
    turns: int  # How many steps from row to row go against the usual direction.
    distance_days: int  # The lengths of all the steps, added up.
    empty_days: int


def _shape(days: Sequence[date]) -> _Shape:
    steps = [(b - a).days for a, b in pairwise(days)]
    forward = sum(step > 0 for step in steps)
    empty_days = (max(days) - min(days)).days + 1 - len(set(days))
    return _Shape(min(forward, len(steps) - forward), sum(map(abs, steps)), empty_days)


def judge_swap(moments: Iterable[datetime | None], notes: list[str]) -> bool:
    """Returns whether to undo a swap. Adds a note if so, and a warning if a swap is only likely."""
    rows = [moment.date() for moment in moments if moment and moment.year >= 2000]
    days = [day for day, _ in groupby(rows)]
    if not (moved := [day for day in days if swapped(day) != day]):
        return False
    written, undone = _shape(days), _shape([swapped(day) for day in days])
    example = f"{moved[0]} for {swapped(moved[0])}"
    is_tighter = undone.empty_days <= written.empty_days and 2 * undone.distance_days < written.distance_days
    if is_tighter and undone.turns < written.turns:
        notes.append(
            f"Day and month were swapped up to the 12th, as a spreadsheet does ({example}). "
            "That was undone, which puts the rows in order; --keep-day-month reads them as written."
        )
        return True
    # A table with one row a month has many empty days, and that is no sign of a swap.
    has_full_days = len(rows) >= 1.5 * len(set(days)) or len(set(days)) > 12
    if has_full_days and 3 * undone.empty_days + 20 < written.empty_days:
        notes.append(
            f"Warning: day and month may be swapped up to the 12th ({example}), which would explain "
            f"{written.empty_days - undone.empty_days} days without a row; --swap-day-month undoes that."
        )
    return False
