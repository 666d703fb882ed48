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
_PERIOD = r"period\w?|interval|quarter( hour)?|half hour|qh|sp|tp|ptu|isp|mtu"
HEADING = (
    rf"^(delivery |trading |settlement |opr |oper )?({_HOUR}|{_PERIOD})"
    r"( ?(of day|ending|end|beginning|starting|start|number|no|id|index))?( \w?[ce]?[sdp]?t| utc| local)?$"
    r"|^hour ?ending"
)
_CELL = re.compile(r"(?:HE? ?)?(\d{1,3})(?:(?::00)?\W{0,2}[-–]\W{0,2}(\d\d?)(?::00)?|\.0|[a-zA-Z*])?")
_STEPS_S = (3600, 1800, 900, 300)


def _counts_hours(column: Column) -> bool:
    return column.says(rf"\b({_HOUR})\b|^hour") and not column.says("quarter|half")


def _number(cell: str) -> int | None:
    """The number of an hour or period. A range such as `23-24` has the number of its end."""
    if not (match := _CELL.fullmatch(cell.replace("&nbsp;", " "))):
        return None
    first = int(match[1])
    return first if match[2] is None else first + 1 if (int(match[2]) - first) % 24 == 1 else None


class Count(NamedTuple):
    column: Column
    part: Column | None  # The number of a quarter, or of another part of the hour.

    @property
    def columns(self) -> list[Column]:
        return [self.column, self.part] if self.part else [self.column]

    def _marks_ends(self, numbers: set[int], marks: str | None, has_short_day: bool) -> bool:
        if self.column.mostly(re.compile("[-–]").search):
            return True
        if marks or 0 in numbers:
            return marks == "end"
        is_count = not _counts_hours(self.column) or self.part
        if is_count or max(numbers) >= (23 if has_short_day else 24):
            return True
        raise InputError(
            f"it is unclear whether {min(numbers)} in {quote(self.column.name)} starts or ends an hour; "
            "settle it with --times start or --times end"
        )

    def _steps_s(self, highest: dict[datetime, int], zone: tzinfo, notes: list[str]) -> dict[datetime, int]:
        """The length of a period on each day.

        A whole day shows that length by its highest number. Days may differ, since markets have moved from
        hours to quarters.
        """
        if _counts_hours(self.column) and max(highest.values()) <= 25:
            return dict.fromkeys(highest, HOUR_S)
        is_british = self.column.says(r"settlement period|trading period|half hour|^[st]p$")
        steps_s = [step_s for step_s in _STEPS_S if step_s < HOUR_S or not is_british]
        whole = {
            day: step_s
            for day, number in sorted(highest.items())
            for step_s in steps_s
            if {number * step_s, (number + 1) * step_s} & {DAY_S, timeline.day_s(day, zone)}
        }
        if len(whole) > 1 and whole.get(last := max(highest), 0) > min(whole.values()):
            del whole[last]  # The last day is incomplete. No market has gone back to hours.
        if whole:
            nearest = {
                day: day if day in whole else min(whole, key=lambda w: abs(w - day)) for day in highest
            }
            return {day: whole[nearest[day]] for day in highest}
        step_s = next((each for each in steps_s if max(highest.values()) * each <= 25 * HOUR_S), 0)
        if not step_s or step_s == HOUR_S:
            raise InputError(
                f"it is unclear how long a period in {quote(self.column.name)} lasts; "
                "export whole days, or each period's start as a time"
            )
        notes.append(
            f"Warning: no day in {quote(self.column.name)} is whole, so periods of {step_s // 60} minutes "
            "are a guess; export whole days."
        )
        return dict.fromkeys(highest, step_s)

    def _parts_of_hour(self, part: Column) -> int:
        """How many parts an hour has.

        A file of a single hour may lack the last, so its numbers cannot tell.
        """
        highest = max(_number(cell) or 0 for cell in set(part.cells))
        if highest <= 4 and part.says("quarter|qh|delivery interval"):
            return 4
        if highest in (2, 4, 6, 12) and len(set(self.column.cells)) > 2 and "0" not in part.cells:
            return highest
        raise InputError(
            f"it is unclear how long a part of an hour in {quote(part.name)} lasts; export whole days"
        )

    def ends(
        self,
        days: dict[int, datetime],
        priced: set[int],
        zone: tzinfo,
        marks: str | None,
        stated_s: dict[int, int],
        notes: list[str],
    ) -> tuple[dict[int, datetime], dict[int, int]]:
        """Returns, by row, the end of each slot as a clock would show it, and the slot's length."""
        numbers, by_day = {}, defaultdict(list)
        for row, day in days.items():
            if (number := _number(self.column.cells[row])) is not None:
                numbers[row] = number
                by_day[day].append(row)
            elif row in priced and any(map(str.isdigit, self.column.cells[row])):
                raise InputError(f"{quote(self.column.cells[row])} in {quote(self.column.name)} is no hour")
        if not numbers:
            raise InputError(f"has no hours in {quote(self.column.name)}")
        if stated_s.keys() >= numbers.keys() and not _counts_hours(self.column):
            steps_s = {row: stated_s[row] for row in numbers}
        else:
            of_day = self._steps_s(
                {day: max(map(numbers.__getitem__, by_day[day])) for day in by_day}, zone, notes
            )
            steps_s = {row: of_day[days[row]] for row in numbers}
        has_short_day = any(timeline.day_s(day, zone) < DAY_S for day in by_day)
        shift = not self._marks_ends(set(numbers.values()), marks, has_short_day)
        end_s = {row: (number + shift) * steps_s[row] for row, number in numbers.items()}
        if self.part:
            steps_s = dict.fromkeys(numbers, HOUR_S // self._parts_of_hour(self.part))
            for row in numbers:
                end_s[row] += (_number(self.part.cells[row]) or 1) * steps_s[row] - HOUR_S
        ends: dict[int, datetime] = {}
        for day, rows in by_day.items():
            midnight = day
            if self._counts_on(day, [end_s[row] for row in rows if row in priced], zone, notes):
                midnight = day.replace(tzinfo=zone).astimezone(UTC)
            ends |= {row: midnight + timedelta(seconds=end_s[row]) for row in rows}
        return dict(sorted(ends.items())), steps_s

    def _counts_on(self, day: datetime, ends_s: list[int], zone: tzinfo, notes: list[str]) -> bool:
        """Whether this day's numbers count the time since midnight, rather than follow the clock."""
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


def find_count(table: Table, day: Column) -> Count | None:
    found = [c for c in table.columns if c.says(HEADING) and c.mostly(lambda cell: _number(cell) is not None)]
    hours = prefer(
        [column for column in found if _counts_hours(column)], lambda column: not column.says("utc")
    )
    is_daily = 1 < len(set(day.cells)) == len(day.cells)  # then a quarter is one of a year
    periods = [column for column in found if not _counts_hours(column) and not is_daily]
    if periods and (not hours or max(_number(cell) or 0 for cell in set(periods[0].cells)) > 12):
        return Count(periods[0], None)
    return Count(hours[0], next(iter(periods), None)) if hours else None
