"""A date beside the number of an hour or period: 1 to 24, 0 to 23, `23-24`, `02X`, or hour and quarter.

On the day of a clock change, some publishers count on from midnight and others follow the clock. Each such
day shows by its own numbers which it is.
"""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from stationd.errors import InputError
from stationd.prices import timeline
from stationd.prices.timeline import DAY_S, HOUR_S
from stationd.readers.table import Column, Table, prefer, quote

_HOUR = r"hours?|hr|he|stunde|h?ora|heure|uur|timm?e|tunti|hodina|godzina"
HEADING = (
    rf"^(delivery |trading |settlement |opr |oper )?({_HOUR}|period\w?|interval)"
    r"( ?(of day|ending|end|beginning|starting|start|number|no|id|index))?( \w?[ce]?[sdp]?t| utc| local)?$"
    r"|^hour ?ending"
)
_CELL = re.compile(r"(\d{1,3})(?:(?::00)?\W{0,2}[-–]\W{0,2}(\d\d?)(?::00)?|\.0|[a-zA-Z*])?")


def _number(cell: str) -> int | None:
    """A range counts by its end."""
    if not (match := _CELL.fullmatch(cell.replace("&nbsp;", " "))):
        return None
    first = int(match[1])
    return first if match[2] is None else first + 1 if (int(match[2]) - first) % 24 == 1 else None


class Count(NamedTuple):
    column: Column
    part: Column | None  # of the hour

    @property
    def columns(self) -> list[Column]:
        return [self.column, self.part] if self.part else [self.column]

    def _marks_ends(self, numbers: set[int], marks: str | None, has_short_day: bool, step_s: int) -> bool:
        if self.column.mostly(re.compile("[-–]").search):
            return True
        if marks or 0 in numbers:
            return marks == "end"
        is_count = not self.column.says(rf"\b({_HOUR})\b") or self.part or step_s < HOUR_S
        if is_count or max(numbers) >= (23 if has_short_day else 24):
            return True
        raise InputError(
            f"it is unclear whether {min(numbers)} in {quote(self.column.name)} starts or ends an hour; "
            "settle it with --times start or --times end"
        )

    def _step_s(self, highest: int, notes: list[str]) -> int:
        if highest <= 25 and self.column.says(rf"\b({_HOUR})\b|hour"):
            return HOUR_S
        step_s = next((each for each in (3600, 1800, 900, 300) if highest * each <= 25 * HOUR_S), 0)
        if not step_s or highest < 23:
            raise InputError(
                f"it is unclear how long a period in {quote(self.column.name)} lasts; "
                "export whole days, or each period's start as a time"
            )
        if (highest + 1) * step_s < 23 * HOUR_S:
            notes.append(
                f"Warning: no day in {quote(self.column.name)} is whole, so periods of "
                f"{step_s // 60} minutes are a guess; export whole days."
            )
        return step_s

    def ends(
        self, days: dict[int, datetime], priced: set[int], zone: tzinfo, marks: str | None, notes: list[str]
    ) -> tuple[dict[int, datetime], int]:
        """By row, the end of its slot as a clock would show it; and the slots' length."""
        numbers, by_day = {}, defaultdict(list)
        for row, day in days.items():
            if (number := _number(self.column.cells[row])) is not None:
                numbers[row] = number
                by_day[day].append(row)
            elif row in priced and any(map(str.isdigit, self.column.cells[row])):
                raise InputError(f"{quote(self.column.cells[row])} in {quote(self.column.name)} is no hour")
        step_s = self._step_s(max(numbers.values()), notes)
        has_short_day = any(timeline.day_s(day, zone) < DAY_S for day in by_day)
        shift = not self._marks_ends(set(numbers.values()), marks, has_short_day, step_s)
        end_s = {row: (number + shift) * step_s for row, number in numbers.items()}
        if self.part:
            parts = {row: _number(self.part.cells[row]) or 0 for row in numbers}
            if max(parts.values()) not in (2, 4, 6, 12) or not min(parts.values()):
                raise InputError(f"it is unclear how long a part of an hour in {quote(self.part.name)} lasts")
            step_s //= max(parts.values())
            end_s = {row: end_s[row] - HOUR_S + part * step_s for row, part in parts.items()}
        ends: dict[int, datetime] = {}
        for day, rows in by_day.items():
            midnight = day
            if self._counts_on(day, [end_s[row] for row in rows if row in priced], zone, notes):
                midnight = day.replace(tzinfo=zone).astimezone(UTC)
            ends |= {row: midnight + timedelta(seconds=end_s[row]) for row in rows}
        return dict(sorted(ends.items())), step_s

    def _counts_on(self, day: datetime, ends_s: list[int], zone: tzinfo, notes: list[str]) -> bool:
        length_s, last_s = timeline.day_s(day, zone), max(ends_s, default=0)
        if last_s > max(length_s, DAY_S):
            raise InputError(
                f"{quote(self.column.name)} counts more hours on {day:%Y-%m-%d} than that day has in "
                f"the zone {zone}; give the true zone with --timezone"
            )
        if length_s < DAY_S:  # by the clock, the skipped hour has no price and the day reaches 24
            starts = (day + timedelta(seconds=end_s - 1) for end_s in ends_s)
            return last_s <= length_s and any(timeline.is_skipped(start, zone) for start in starts)
        if length_s > DAY_S and last_s == DAY_S and len(set(ends_s)) == len(ends_s):
            notes.append(
                f"Warning: {day:%Y-%m-%d} has 25 hours in the zone {zone}, but {quote(self.column.name)} "
                "neither counts nor repeats one; if it ignores summer time, give --timezone as an offset."
            )
        return last_s > DAY_S


def find_count(table: Table) -> Count | None:
    found = [c for c in table.columns if c.says(HEADING) and c.mostly(lambda cell: _number(cell) is not None)]
    if not found:
        return None
    first = prefer(found, lambda c: c.says(rf"\b({_HOUR})\b|hour"), lambda c: not c.says("utc"))[0]
    parts = [c for c in found if not c.says(rf"\b({_HOUR})\b|hour") and c is not first]
    return Count(first, next((c for c in parts if max(_number(n) or 0 for n in set(c.cells)) <= 12), None))
