"""The start and end of each row of prices, in Unix time."""

import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from stationd.errors import InputError
from stationd.prices import timeline
from stationd.prices.columns import Hints
from stationd.prices.counted import find_count
from stationd.prices.entsoe import resolution_s
from stationd.prices.slots import iso
from stationd.prices.timeline import DAY_S, HOUR_S
from stationd.readers.periods import END, START, Period, When, is_date_only, wall
from stationd.readers.table import BLANKS, Column, Table, fold, quote
from stationd.readers.zones import ZONE, flag_zone, heading_zone, zone_of

IN_FORCE_DAYS = 7  # How long a price with no end is trusted, so that a stopped feed runs out.
# SMARD and Nord Pool's older files use Central European time and put the day first, without saying so.
_CENTRAL_EUROPEAN = (
    r"auflosungen|(original|calculated) resolutions|(deutschland|germany) luxemb|elspot|hours sys"
    r"|is extra row"
)
_MARKS_END = rf"{END}|ending|\bhe\b"
_OPEN_ENDED = r"valid|effective|expir|until|gultig"

Span = tuple[float, float]


def resolutions_of(table: Table) -> Column | None:
    return next((c for c in table.columns if c.says("resolution") and c.mostly(resolution_s)), None)


class Spans:
    def __init__(self, table: Table, period: Period, hints: Hints, notes: list[str]) -> None:
        self._table, self._hints, self._notes = table, hints, notes
        start, end = period.start, period.end
        is_day = is_date_only(start.day)
        self._count = find_count(table, start.day) if is_day else None
        if self._count and start.clock and not start.clock.name.startswith(self._count.column.name):
            self._count = None  # a time of day says more
        if self._count:
            period = Period(When(start.day), None)
        elif end and (hints.times == "end" or (is_day and not start.clock and end.clock)):
            period = Period(end, None)
        self._period, resolutions = period, resolutions_of(table)
        self._resolutions = resolutions.cells if resolutions else [""] * len(table.lines)
        self.columns = [*period.start.columns, *(self._count.columns if self._count else ())]
        words = " ".join([fold(table.title), *(column.words for column in table.columns)])
        self._is_central = re.search(_CENTRAL_EUROPEAN, words) is not None

    def label(self, row: int) -> tuple[str, ...]:
        """A row's time, as written."""
        return *(column.cells[row] for column in self.columns), self._resolutions[row]

    def read(self, rows: list[int], price: Column) -> dict[int, Span]:
        hints, period = self._hints, self._period
        usual = "dmy" if self._is_central or period.start.says(r"\bmtu\b|delivery start") else None
        firsts, ends = period.read(hints.date_order, self._notes, usual, swap=hints.swap_day_month)
        times, priced = self._readable(firsts, rows, price), {r for r in rows if price.cells[r] not in BLANKS}
        if not times:
            return {}
        zone, marks, steps_s = self._zone(list(times.values())), self._marks(), dict[int, int]()
        if self._count:
            stated_s = {row: step_s for row in times if (step_s := resolution_s(self._resolutions[row]))}
            times, steps_s = self._count.ends(times, priced, zone, marks, stated_s, self._notes)
        elif marks == "end":
            times = timeline.with_days_ended(times)
        elif marks is None:
            self._take_as_starts(times)
        marks_ends = bool(self._count) or marks == "end"
        times = self._with_repeated_hours(
            self._without_skipped_hours(times, priced, zone, marks_ends), zone, marks_ends
        )
        series = [self._resolutions[row] for row in times]
        found_s = timeline.instants_s(list(times.values()), zone, series, are_ends=marks_ends)
        instants = dict(zip(times, found_s, strict=True))
        if marks_ends:
            return self._spans_from_ends(instants, steps_s)
        if period.end and (own := period.end.zone) and own != period.start.zone:
            ends = [end and end.replace(tzinfo=end.tzinfo or own) for end in ends]
        return self._spans_from_starts(instants, times, ends, zone)

    @property
    def _is_aemo(self) -> bool:
        when = self._period.start
        return when.says(r"^settlement ?date$") and not (when.clock or self._count or is_date_only(when.day))

    def _marks(self) -> str | None:
        """Whether a row's only time is its "start" or its "end", if the flag or the heading says so."""
        when = self._period.start
        if self._period.end:
            return "start"
        heading = self._count.column if self._count else when.clock or when.day
        said = (
            "start" if heading.says(START) else "end" if heading.says(_MARKS_END) or self._is_aemo else None
        )
        if said and self._hints.times not in (None, said):
            self._notes.append(f"Warning: --times {self._hints.times} overrides {quote(heading.name)}.")
        if (marks := self._hints.times or said) == "end":
            self._notes.append(f"{quote(heading.name)} marks the end of each slot.")
        return marks

    def _take_as_starts(self, times: dict[int, datetime]) -> None:
        """Notes that times are taken for starts, or refuses them if they look like ends.

        Ends run from one step after midnight to midnight. That is judged on the times as written, since in
        another zone any day could look so.
        """
        ordered = sorted({wall(moment) for moment in timeline.with_days_ended(times).values()})
        steps = sorted(b - a for a, b in pairwise(ordered))
        if not steps or (step := steps[len(steps) // 2]) >= timedelta(hours=12):
            return
        first_midnight, last_midnight = (datetime.combine(each, time()) for each in (ordered[0], ordered[-1]))
        if ordered[-1] != last_midnight or not first_midnight < ordered[0] <= first_midnight + step:
            self._notes.append("Each time is taken for the start of its slot; --times end says otherwise.")
            return
        cause = f"its times run from {ordered[0]:%H:%M} to midnight, so each may mark the end of its slot"
        if self._hints.has_flags:
            raise InputError(f"{cause}; settle it with --times end or --times start")
        self._notes.append(f"Warning: {cause}. They are taken for starts, unless their key says end.")

    def _with_repeated_hours(
        self, times: dict[int, datetime], zone: tzinfo, are_ends: bool
    ) -> dict[int, datetime]:
        """Marks the second of two hours with the same name, where a column flags it, as ERCOT's does.

        A flag that is also set on ordinary hours means something else, and is ignored.
        """
        flags = [column for column in self._table.columns if column.says(r"dst ?flag|repeated hour")]
        rows = [row for row in times if any(c.cells[row].lower() in ("y", "true", "1") for c in flags)]
        if not all(len(timeline.readings_s(times[row], zone, are_ends)) > 1 for row in rows):
            return times
        return times | {row: times[row].replace(fold=1) for row in rows}

    def _readable(self, times: list[datetime | None], rows: list[int], price: Column) -> dict[int, datetime]:
        readable, summaries = {}, 0
        for row in rows:
            text = " ".join(column.cells[row] for column in self._period.start.columns).strip()
            if moment := times[row]:
                readable[row] = moment
            elif price.cells[row] in BLANKS:
                continue
            elif re.search(r"\d\d[-/.:]\d|\d{5}", text):
                raise InputError(f"{self._table.place(row)}: {quote(text)} is no date and time")
            else:
                summaries += 1
        if summaries:
            self._notes.append(f"Rows left out for having no time, such as totals: {summaries}.")
        return readable

    def _without_skipped_hours(
        self, times: dict[int, datetime], priced: set[int], zone: tzinfo, are_ends: bool
    ) -> dict[int, datetime]:
        """Drops the blank rows that stand for an hour that the clocks skip, and refuses priced ones."""
        skipped = {row for row, moment in times.items() if not timeline.readings_s(moment, zone, are_ends)}
        if are_ends:  # the moment of the change has two names, and only one slot ends then
            ends_s = [timeline.readings_s(times[row], zone, True) for row in times]
            rows = zip(times, ends_s, strict=True)
            twins = [(a, b) for (a, a_s), (b, b_s) in pairwise(rows) if a_s == b_s and times[a] != times[b]]
            skipped |= {min(pair, key=lambda row: (row in priced, -row)) for pair in twins}
        for row in sorted(skipped & priced):
            raise InputError(
                f"{self._table.place(row)}: the clocks of {zone} skip {'the time up to ' * are_ends}"
                f"{times[row]}; give the true zone with --timezone, or an offset such as +01:00 if the times "
                "ignore summer time"
            )
        return {row: moment for row, moment in times.items() if row not in skipped}

    def _length_s(self, row: int, by_neighbours_s: float | None) -> float:
        is_hour = self._period.start.says(r"\bhour (end|begin|start)|\bhe\b")
        if length_s := resolution_s(self._resolutions[row]) or (HOUR_S if is_hour else by_neighbours_s):
            return length_s
        raise InputError(
            "has a single time and no end, so it is unknown how long the price lasts; "
            "if a column numbers the slots of a day, head it Hour or Period"
        )

    def _spans_from_ends(self, ends_s: dict[int, float], steps_s: dict[int, int]) -> dict[int, Span]:
        lengths = timeline.lengths_s([-end_s for end_s in ends_s.values()])  # as for starts, but backwards
        return {
            row: (end_s - (steps_s.get(row) or self._length_s(row, lengths.get(-end_s))), end_s)
            for row, end_s in ends_s.items()
        }

    def _spans_from_starts(
        self,
        starts_s: dict[int, float],
        starts: dict[int, datetime],
        ends: list[datetime | None],
        zone: tzinfo,
    ) -> dict[int, Span]:
        lengths, spans, when = timeline.lengths_s(list(starts_s.values())), {}, self._period.end
        for row, start_s in starts_s.items():
            end_s = timeline.end_s(starts[row], start_s, end, zone) if (end := ends[row]) else None
            if end and end_s is None and not timeline.near_clock_change(start_s, zone):
                raise InputError(
                    f"{self._table.place(row)}: the slot must end after it starts; "
                    "if both times mark its end, give --times end"
                )
            if when and when.says(_OPEN_ENDED) and when.day.cells[row] in BLANKS:
                end_s = min((s for s in lengths if s > start_s), default=None) or self._in_force_s(start_s)
            spans[row] = start_s, end_s or start_s + self._length_s(row, lengths.get(start_s))
        return spans

    def _in_force_s(self, start_s: float) -> float:
        until_s = (
            max(start_s, self._hints.now_s or datetime.now(UTC).timestamp()) // DAY_S + 1 + IN_FORCE_DAYS
        ) * DAY_S
        self._notes.append(
            f"The price from {iso(start_s)} has no end, so it is still in force. "
            f"It is given up to {iso(until_s)}: read it again before then."
        )
        return until_s

    def _zone(self, times: list[datetime]) -> tzinfo:
        table, hints = self._table, self._hints
        flag = flag_zone(hints.timezone) if hints.timezone else None
        offset = flag if isinstance(flag, timezone) and flag != UTC else None
        zone: tzinfo | None = UTC
        if needed := any(moment.tzinfo is None for moment in times):
            beside = {c for col in table.columns if col.says(ZONE) for c in col.sample}
            named = set(map(zone_of if len(beside) == 1 else heading_zone, beside))  # CET and CEST are one
            zone = (
                offset
                or heading_zone(" ".join(column.name for column in self.columns))
                or (named.pop() if len(named) == 1 else None)
                or heading_zone("CET" if self._is_central else "")
                or (UTC if table.named("ResolutionCode") else None)  # ENTSO-E's bulk files
                or flag
                or heading_zone(table.title if re.search("(?i)zone|times", table.title) else "")
                or zone_of(hints.default_timezone or "?")
            )
        if zone is None:
            raise InputError(
                "has local times but no time zone; give it with --timezone, such as Europe/Berlin"
            )
        if isinstance(zone, timezone) and zone not in (UTC, offset):
            zone = self._offset_or_clock(times, zone, flag)
        says_standard = self._is_aemo or any(column.says(r"\b([ecmp]|ae)st\b") for column in self.columns)
        if says_standard and (summer := next((wall(each) for each in times if zone.dst(wall(each))), None)):
            standard = timezone((zone.utcoffset(summer) or timedelta()) - (zone.dst(summer) or timedelta()))
            self._notes.append(
                f"Warning: these times are read with the summer time of {zone}, but seem to be standard time "
                f"all year; if so, give --timezone {'UTC+10:00' if self._is_aemo else standard}."
            )
        reading = f"in the zone {zone}" if needed else "with their own offsets"
        self._notes.insert(0, f"Times: {quote(*(column.name for column in self.columns))}, {reading}.")
        return zone

    def _offset_or_clock(self, times: list[datetime], stated: timezone, flag: tzinfo | None) -> tzinfo:
        """Chooses between a stated offset and a zone with summer time.

        Some files say GMT+1 and follow summer time all the same. Only a clock change among the rows shows
        which is true.
        """
        if flag and (zone := timeline.steadiest(times, stated, flag)) is not stated:
            return zone
        local = flag or zone_of(self._hints.default_timezone or "?")
        if not local or local.utcoffset(None) is not None or str(local) == "UTC":
            local = ZoneInfo("Europe/Brussels")  # for when summer is
        elif all(local.utcoffset(moment) == stated.utcoffset(None) for moment in map(wall, times)):
            return stated
        in_summer = {bool(local.dst(wall(moment))) for moment in times}
        is_shown = len(in_summer) == 2 and timeline.steadiest(times, local, stated) is stated
        if True in in_summer and not is_shown:
            summer = timezone(stated.utcoffset(None) + timedelta(hours=1))
            self._notes.append(
                f"Warning: summer times are read at {stated}, as the file says. If they follow the clock on "
                f"the wall, that is an hour late: give --timezone {summer}, or export in UTC."
            )
        return stated
