"""Finds when each row starts and ends: in one column or in several, as a time, a date or a range."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo

from stationd.readers.dates import date_order, read_any_time, read_time, read_time_of_day
from stationd.readers.swapped import judge_swap, swapped
from stationd.readers.table import Column, Table, prefer
from stationd.readers.zones import heading_zone

START = (
    r"start|begin|arriv|anfang|ankunft|debut|aanvang|inizio|inici|comienzo|llegada|alku|alkoi|aloit|rozpocz"
    r"|pocz|zacat|\bconexi|"
    r"\bconnect(ed|ion)|plug(ged)? ?in|(ein|an)gesteckt|from\b|\b(von|van|fra|fran|desde|od|ab)\b"
)
END = (
    r"\bend(?!ur)|end(e|ed|et|time|date)?\b|stop|finish|depart|disconnect|plug(ged)? ?out|unplug|abfahrt|eind"
    r"|\bfin(e|al)?\b|\bslut|avslut|\bfim\b|salida|loppu|lopet|paatt|zakon|koniec|konec|(aus|ab)gesteckt"
    r"|\bdone|desconexi|deconn|debranch|getrennt|fran?ko[bp]|time out"
    r"|\b(valid)?(to|till?|until|bis|tot|hasta)\b|(cable|plug) (removed|unlatch)"
)
TIME = (
    r"time|date|dat[uoa]|zeit|tijd|\btid|aika|fecha|heure|hour|\bh?ora\b|unix|epoch|utc"
    r"|\b(ts|mtu|period|day|tag|dia)\b"
)
# These words mark a time that is neither the start nor the end of a row.
NOT_THE_PERIOD = (
    r"updat|modif|estimat|expect|request|plann|invoice|payment|intraday|publi|export|durat|dauer|duree|duur"
)
_RANGE = re.compile(
    r"(.{6,}?)\s(?:[-–—]|to|bis)\s(\d.*|\w{3} \d.*)"
    r"|(.{11,}?:\d\d\S*?)[-–/](\d+[-/.]\d.{9,})"
)
_HOUR = r"(\d\d?(?:[:.]\d\d)?(?::\d\d)?)"
_CLOCK_RANGE = re.compile(rf"{_HOUR}\D{{0,2}}[-–]\D{{0,2}}{_HOUR}(?: Uhr)?")
_DATED_RANGE = re.compile(rf"(.{{8,30}}) {_HOUR} ?[-–] ?{_HOUR}")


@dataclass
class When:
    """The columns that together give one time."""

    day: Column
    clock: Column | None = None

    @property
    def columns(self) -> list[Column]:
        return [self.day, self.clock] if self.clock else [self.day]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def zone(self) -> tzinfo | None:
        return heading_zone(" ".join(self.names))

    def says(self, pattern: str) -> bool:
        return any(column.says(pattern) for column in self.columns)

    def first_rows(self) -> "When":
        return When(*(Column(column.name, column.cells[:50]) for column in self.columns))

    def read(self, order: str, swap: bool = False) -> list[datetime | None]:
        known = {cell: read_time(cell, order) for cell in set(self.day.cells)}
        if swap:
            known |= {cell: swapped(day) for cell, day in known.items() if day}
        days = [known[cell] for cell in self.day.cells]
        if self.clock is None:
            return days
        clocks = map(read_time_of_day, map(_time_of_day, self.clock.cells))
        return [clock.on(day) if day and clock else None for day, clock in zip(days, clocks, strict=True)]


@dataclass
class Period:
    start: When
    end: When | None

    def read(
        self, order: str | None, notes: list[str], usual: str | None = None, swap: bool | None = None
    ) -> tuple[list[datetime | None], list[datetime | None]]:
        if order is None:
            days = {self.start.day, (self.end or self.start).day}
            order, note = date_order((cell for day in days for cell in day.cells), usual)
            notes += [note] if note else []
        starts = self.start.read(order, bool(swap))
        if swap is None and (swap := judge_swap(When(self.start.day).read(order), notes)):
            starts = self.start.read(order, swap)
        if self.end is None:
            return starts, [None] * len(starts)
        ends = self.end.read(order, bool(swap))
        if self.end.day is self.start.day:  # an end with no date of its own may lie past midnight
            ends = [
                end + timedelta(days=1) if start and end and wall(end) < wall(start) else end
                for start, end in zip(starts, ends, strict=True)
            ]
        return starts, ends


def wall(moment: datetime) -> datetime:
    """The time as a clock on the wall shows it, without its zone."""
    return moment.replace(tzinfo=None)


def _time_of_day(cell: str) -> str:
    """Drops the date that spreadsheets put before a time of day, which is their day zero."""
    return cell[11:] if cell.startswith(("1899-12-3", "1900-01-0")) else cell


def is_dated(column: Column) -> bool:
    """A bare number is a time only under a heading that says so: it could be an id or a meter reading."""
    if not column.mostly(read_any_time):
        return False
    if not column.mostly(re.compile(r"[\d.,]{5}\d*([.,]\d+)?(?<!\.\d\d\.\d{4})(?<!\.\d\d\.\d\d)").fullmatch):
        return True
    if column.says(r"meter|zahler|wh\b|\bid\b|value|index|stand\b|reading|durat|dauer|energ|count"):
        return False
    unnamed = column.says(r"^(column \d+|x|t|created)$") and len(column.sample[0].split(".")[0]) >= 10
    return unnamed or column.says(f"{START}|{END}|{TIME}")


def is_date_only(column: Column) -> bool:
    moments = [moment for cell in column.sample if (moment := read_any_time(cell))]
    return all(moment.time() == time() for moment in moments)


def _is_clock(column: Column) -> bool:
    loose = r"\d\d?[:h]\d\d|\d\d? ?[apAP][mM]" + (r"|\d\d?\.\d\d$" if column.says(f"{TIME}|klo") else "")
    return not column.says(NOT_THE_PERIOD + r"|total|charging time|ladezeit") and column.mostly(
        lambda cell: re.match(loose, _time_of_day(cell)) and read_time_of_day(_time_of_day(cell))
    )


def _halves(cell: str) -> tuple[str, str] | None:
    """Splits a range, such as `08:00 - 09:00`, into its start and its end."""
    if match := _CLOCK_RANGE.fullmatch(cell):
        first, second = (half if len(half) > 2 else f"{half}:00" for half in match.groups())
        return (first, second) if read_time_of_day(first) and read_time_of_day(second) else None
    match = _RANGE.fullmatch(cell) if len(cell) < 120 else None
    if match is None:
        return None
    first, second = match[1] or match[3], match[2] or match[4]
    return (first, second) if ":" in first or not read_any_time(cell) else None  # not `31.01.2026 - 08:00`


def _dated_halves(cell: str) -> tuple[str, str] | None:
    match = _DATED_RANGE.fullmatch(cell)
    clocks = _halves(f"{match[2]}-{match[3]}") if match else None
    return (f"{match[1]} {clocks[0]}", clocks[1]) if match and clocks else None


def _has_dated_ranges(column: Column) -> bool:
    """`2026-01-31 04:00-05:00` is a range, unless each row's tail could be an American offset."""
    if not column.mostly(_dated_halves):
        return False
    tails = {pair[1] for pair in map(_dated_halves, column.cells) if pair}
    return len(tails) > 1 and not all(re.fullmatch(r"(0[2-9]|10):[03]0", tail) for tail in tails)


def _split_ranges(columns: Sequence[Column]) -> list[Column]:
    split = []
    for column in columns:
        halves = _dated_halves if _has_dated_ranges(column) else _halves
        if column.mostly(halves):
            pairs = [halves(cell) or (cell, "") for cell in column.cells]
            for side, word in enumerate(("start", "end")):
                half = Column(f"{column.name} ({word})", [pair[side] for pair in pairs])
                half.words = re.sub(f"{START}|{END}", "", column.words) + f" {word}"
                split.append(half)
        else:
            split.append(column)
    return split


def _joined_date(table: Table) -> list[Column]:
    parts = [column for name in ("year", "month", "day") if (column := table.named(name))]
    if len(parts) < 3:
        return []
    cells = ["-".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
    if (hour := table.named("hour")) and (minute := table.named("minute")):
        cells = [f"{d} {h}:{m:0>2}" for d, h, m in zip(cells, hour.cells, minute.cells, strict=True)]
    return [Column("year, month, day", cells)]


def _is_headed_as_end(column: Column) -> bool:
    return column.says(END) and not column.says(r"start|begin")


def _in_order_of_time(whens: list[When], latest_first: bool = False) -> list[When]:
    """Tells plugging in from the start of charging, by which of them comes first within each row."""
    if len(whens) == 1:
        return whens
    columns = [when.first_rows().read("dmy") for when in whens]
    leads = [0] * len(whens)
    for row in zip(*columns, strict=True):
        moments = {at: wall(moment) for at, moment in enumerate(row) if moment}
        for at, moment in moments.items():
            leads[at] += sum((moment < other) - (moment > other) for other in moments.values())
    order = sorted(range(len(whens)), key=lambda at: leads[at] if latest_first else -leads[at])
    return [whens[at] for at in order]


def find_period(
    table: Table, *, prefer_utc: bool, ends_suffice: bool = False, aside: Sequence[Column] = ()
) -> Period | None:
    """Finds the columns of starts and ends, passing over those in `aside`.

    With `ends_suffice`, a table that has only ends returns them in the place of the starts.
    """
    columns = _split_ranges([column for column in table.columns if column not in aside])
    dated = [column for column in columns if is_dated(column)] or _joined_date(table)
    dated = prefer(dated, lambda column: not column.says(NOT_THE_PERIOD))
    clocks = [column for column in columns if column not in dated and _is_clock(column)]
    start_clocks = prefer(
        [c for c in clocks if not _is_headed_as_end(c)], lambda c: c.says(START), lambda c: c.says(TIME)
    )
    end_clocks = [clock for clock in clocks if _is_headed_as_end(clock)]

    def candidates(days: list[Column], own_clocks: list[Column]) -> list[When]:
        return prefer(
            [When(day, own_clocks[0] if own_clocks and is_date_only(day) else None) for day in days],
            lambda when: when.clock or not is_date_only(when.day),
            lambda when: when.says(START),
            lambda when: (str(when.zone) == "UTC" or _has_offsets(when.day)) == prefer_utc,
        )

    starts = candidates([column for column in dated if not _is_headed_as_end(column)], start_clocks)
    ends = candidates([column for column in dated if _is_headed_as_end(column)], end_clocks)
    if not starts:
        return Period(ends[0], None) if ends and ends_suffice else None
    start = _in_order_of_time(starts)[0]
    # A price that is still in force may be the only one, and then its column of ends is empty.
    ends = ends or [
        When(c) for c in columns if ends_suffice and _is_headed_as_end(c) and not c.sample and c.says("valid")
    ]
    if not ends and end_clocks:
        ends = [When(start.day, end_clocks[0])]
    if not ends and len(starts) == 2 and not any(when.says(f"{START}|{TIME}") for when in starts):
        ends = [when for when in starts if when is not start]
    return Period(start, _in_order_of_time(ends, latest_first=True)[0] if ends else None)


def _has_offsets(column: Column) -> bool:
    return column.mostly(lambda cell: (moment := read_any_time(cell)) and moment.tzinfo)
