"""Reads the slots of a table by meaning: its times, its price, its unit and its area."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

from msgspec import Struct

from stationd.errors import InputError
from stationd.messages import Slot
from stationd.prices import timeline
from stationd.prices.amounts import choose_unit, read_values
from stationd.prices.columns import Hints, choose_price, choose_rows, choose_table, price_columns
from stationd.prices.entsoe import resolution_s
from stationd.prices.slots import in_order, iso
from stationd.readers.periods import Period, find_period, is_date_only
from stationd.readers.table import BLANKS, Column, Table, fold, quote
from stationd.readers.zones import ZONE, flag_zone, heading_zone, zone_of

# SMARD and Nord Pool's older files: Central European time and day first, without saying so.
_CENTRAL_EUROPEAN = (
    r"auflosungen|(original|calculated) resolutions|(deutschland|germany) luxemb|elspot|hours sys"
    r"|is extra row"
)
_HOUR_NUMBER = r"^(hours?|hour ending|stunde|h?ora|heure|uur|timm?e|tunti|hodina|godzina|period\w?)$"


class PriceSeries(Struct, frozen=True):
    currency: str
    slots: tuple[Slot, ...]
    notes: tuple[str, ...] = ()


def priced_periods(tables: list[Table]) -> dict[Table, Period]:
    periods = {table: find_period(table, prefer_utc=True) for table in tables if price_columns(table)}
    return {table: period for table, period in periods.items() if period}


def read_series(tables: list[Table], hints: Hints) -> PriceSeries:
    periods = priced_periods(tables)
    if not periods:
        table = max(tables, key=lambda table: len(table.lines))
        lacking = "start times" if price_columns(table) else "prices"
        raise InputError(f"has no column of {lacking} among {quote(*table.headings)}")
    table = choose_table(list(periods), hints.area)
    notes: list[str] = []
    price = choose_price(table, hints, notes)
    rows = choose_rows(table, price, hints.area, notes)
    unit = choose_unit(table, price, rows, hints, notes)
    values = read_values(price, unit, hints)
    slots, blank = [], 0
    for row, span in _Spans(table, periods[table], hints, notes).read(rows, price).items():
        if (value := values[row]) is not None:
            slots.append(Slot(*span, unit.per_kwh(value)))
        elif price.cells[row] in BLANKS:
            blank += 1
        else:
            raise InputError(f"{table.place(row)}: {quote(price.cells[row])} is no price")
    if not slots:
        raise InputError(f"has no prices in {quote(price.name)}")
    ordered = in_order(timeline.coarsest(slots) if _resolutions(table) else slots)
    currency = unit.currencies[0]
    notes.insert(0, f"Prices: {quote(price.name)}, in {unit.spelt(currency)}.")
    if blank:
        notes.append(f"Rows left out for having no price: {blank}.")
    if holes := [a.end_s for a, b in pairwise(ordered) if a.end_s < b.start_s]:
        notes.append(f"Gaps in the prices: {len(holes)}, the first from {iso(holes[0])}.")
    return PriceSeries(currency, ordered, tuple(notes))


def _resolutions(table: Table) -> Column | None:
    return next((c for c in table.columns if c.says("resolution") and c.mostly(resolution_s)), None)


class _Spans:
    """The start and end of each row, in Unix time."""

    def __init__(self, table: Table, period: Period, hints: Hints, notes: list[str]) -> None:
        self.table, self.period, self.hints, self.notes = table, period, hints, notes
        words = " ".join([fold(table.title), *(column.words for column in table.columns)])
        self.is_central = re.search(_CENTRAL_EUROPEAN, words) is not None
        day_first = self.is_central or period.start.says(r"\bmtu\b|delivery start")
        self.starts, self.ends = period.read(hints.date_order, notes, "dmy" if day_first else None)

    def read(self, rows: list[int], price: Column) -> dict[int, tuple[float, float]]:
        starts = self.readable_starts(rows, price)
        zone = self.zone(list(starts.values()))
        for row in [row for row, start in starts.items() if timeline.is_skipped(start, zone)]:
            if price.cells[row] not in BLANKS:
                raise InputError(
                    f"{self.table.place(row)}: the clocks of {zone} skip {starts[row]}; give the true zone "
                    "with --timezone, or an offset such as +01:00 if the times ignore summer time"
                )
            del starts[row]
        resolutions = _resolutions(self.table)
        series = [resolutions.cells[row] if resolutions else "" for row in starts]
        instants = dict(zip(starts, timeline.starts_s(list(starts.values()), zone, series), strict=True))
        if numbered := self.numbered_hours(starts, zone):
            return numbered
        lengths = timeline.lengths_s(list(instants.values()))
        spans = {}
        for (row, start_s), resolution in zip(instants.items(), series, strict=True):
            end = self.ends[row]
            end_s = timeline.end_s(starts[row], start_s, end, zone) if end else None
            if end and end_s is None and not timeline.near_clock_change(start_s, zone):
                raise InputError(f"{self.table.place(row)}: the slot must end after it starts")
            if end_s is None:
                length_s = resolution_s(resolution) or lengths.get(start_s)
                if length_s is None:
                    raise InputError(
                        "has a single time and no end, so it is unknown how long the price lasts"
                    )
                end_s = start_s + length_s
            spans[row] = start_s, end_s
        return spans

    def readable_starts(self, rows: list[int], price: Column) -> dict[int, datetime]:
        starts, summaries = {}, 0
        for row in rows:
            text = " ".join(column.cells[row] for column in self.period.start.columns).strip()
            if start := self.starts[row]:
                starts[row] = start
            elif price.cells[row] in BLANKS:
                continue
            elif re.search(r"\d\d[-/.:]\d|\d{5}", text):
                raise InputError(f"{self.table.place(row)}: {quote(text)} is no date and time")
            else:
                summaries += 1
        if summaries:
            self.notes.append(f"Rows left out for having no time, such as totals: {summaries}.")
        return starts

    def zone(self, starts: list[datetime]) -> tzinfo:
        flag = flag_zone(self.hints.timezone) if self.hints.timezone else None
        zone: tzinfo | None = UTC
        if needed := any(start.tzinfo is None for start in starts):
            beside = {c for col in self.table.columns if col.says(ZONE) for c in col.sample}
            named = set(map(zone_of if len(beside) == 1 else heading_zone, beside))  # CET and CEST are one
            zone = (
                (flag if isinstance(flag, timezone) and flag != UTC else None)
                or self.period.start.zone
                or (named.pop() if len(named) == 1 else None)
                or heading_zone("CET" if self.is_central else "")
                or (UTC if self.table.named("ResolutionCode") else None)  # ENTSO-E's bulk files
                or flag
                or heading_zone(self.table.title if re.search("(?i)zone|times", self.table.title) else "")
                or zone_of(self.hints.default_timezone or "?")
            )
        if zone is None:
            raise InputError(
                "has local times but no time zone; give it with --timezone, such as Europe/Berlin"
            )
        if isinstance(zone, timezone) and zone != UTC and flag:  # GMT+1 may head a clock with summer time
            zone = timeline.steadiest(starts, zone, flag)
        reading = f"in the zone {zone}" if needed else "with their own offsets"
        self.notes.insert(0, f"Times: {quote(*self.period.start.names)}, {reading}.")
        return zone

    def numbered_hours(self, starts: dict[int, datetime], zone: tzinfo) -> dict[int, tuple[float, float]]:
        """A date beside a number: hours 0 to 23 on the clock, or a count of hours or quarters from 1."""
        column = next(
            (c for c in self.table.columns if c.says(_HOUR_NUMBER) and c.mostly(str.isdecimal)), None
        )
        if column is None or self.period.start.clock or not is_date_only(self.period.start.day):
            return {}
        numbers = {row: int(column.cells[row][:3]) for row in starts if column.cells[row].isdecimal()}
        if len(numbers) < len(starts) or (0 not in numbers.values() and max(numbers.values()) < 23):
            raise InputError(f"it is unclear which hours {quote(column.name)} means; write them as 00:00")
        if 0 in numbers.values():
            step_s = timeline.HOUR_S
            clock = [starts[row] + timedelta(hours=number) for row, number in numbers.items()]
            found = timeline.starts_s(clock, zone, [""] * len(clock))
        else:
            last = max(numbers.values())
            step_s = timeline.HOUR_S if last <= 25 else 1800 if last <= 50 else 900
            found = [
                starts[row].replace(tzinfo=zone).timestamp() + (n - 1) * step_s for row, n in numbers.items()
            ]
        return {row: (start_s, start_s + step_s) for row, start_s in zip(numbers, found, strict=True)}
