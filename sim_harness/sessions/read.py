"""Reads a log into visits, and says what it took and what it left out."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import median
from zoneinfo import ZoneInfo

from sim_harness.sessions.amounts import read_energies
from sim_harness.sessions.columns import Roles, find_roles
from sim_harness.sessions.compare import Values, as_floats, differences
from sim_harness.sessions.durations import MOST_POWER_KW, Lengths, typical_power_kw
from sim_harness.sessions.lengths import ChargingFinder, find_stay
from sim_harness.sessions.local import zone_by_label, zone_by_offsets, zone_name
from sim_harness.sessions.options import LogOptions
from sim_harness.sessions.paid import read_paid
from stationd.errors import InputError, SettingsError, StationError
from stationd.readers.files import read_file
from stationd.readers.periods import Period, When
from stationd.readers.read import read_tables
from stationd.readers.table import BLANKS, Column, Table, quote
from stationd.readers.where import applies_to, rows_where
from stationd.readers.zones import flag_zone, zone_of

# A charger that has lost its clock reports a date such as 1970 or 2000.
_FIRST_S, _LAST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2005, 2099))
_NO_FLAGS = LogOptions()
# For each optional role of --column: the field of a visit that it fills, and what its cells must hold.
_FILLED_BY = {
    "end": ("departure_s", "a time after the start, or a duration with its unit"),
    "charging": ("charging_s", "a duration such as 1:30:00, or a number whose unit is in the heading"),
    "port": ("port", "a name"),
    "paid": ("paid", "an amount"),
    "ready_by": ("ready_s", "a time"),
    "asked": ("asked_kwh", "an energy"),
}


@dataclass(frozen=True, slots=True)
class Visit:
    arrival_s: float
    energy_kwh: float
    departure_s: float | None = None
    charging_s: float | None = None
    port: str | None = None
    paid: float | None = None
    ready_s: float | None = None  # The time that the driver stated.
    asked_kwh: float | None = None  # The energy that the driver stated.


@dataclass(frozen=True)
class Log:
    visits: tuple[Visit, ...]  # by arrival, without outliers
    notes: tuple[str, ...]
    sessions: int  # rows with a readable start and energy above 0, outliers included
    energy_kwh: Decimal  # The energy of those rows.
    timezone: str  # The zone in which the arrivals have their true hour of day.
    currency: str | None = None  # The currency of what was paid.


def _rank(table: Table) -> tuple[bool, int, int]:
    """Orders tables by how likely they are to hold the visits.

    That is the largest sheet of a workbook. In JSON it is the list of sessions, and not the meter readings
    inside each session.
    """
    is_named = table.row_word == "record" and table.name.lower().endswith(
        ("sessions", "transactions", "cdrs")
    )
    depth = len(table.name.split(".")) if table.name and table.row_word == "record" else 0
    return not is_named, depth, -len(table.lines)


def read_log(path: Path | str, options: LogOptions = _NO_FLAGS, other_where: list[str] | None = None) -> Log:
    """A `--where` for a column that the log lacks is an error, unless `other_where` takes it."""
    try:
        tables = sorted(read_tables(read_file(path)), key=_rank)
        failures: list[StationError] = []
        for table in tables:
            notes = [f"Table: {quote(table.name)}."] if table.name else []
            try:
                roles = find_roles(table, options.column, notes)
            except StationError as error:
                failures.append(error)
            else:
                if other_where is not None:
                    other_where += [flag for flag in options.where if not applies_to(table, flag)]
                    options = replace(options, where=tuple(f for f in options.where if f not in other_where))
                return _read(table, roles, options, notes)
        raise failures[0]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _zone(roles: Roles, starts: list[datetime], flag: str | None, notes: list[str]) -> str:
    aware = [start for start in starts if start.tzinfo]
    labels = Counter(roles.zone.sample if roles.zone else ()).most_common()
    label = next((label for label, _ in labels if zone_of(label)), "")
    heading, labelled = roles.period.start.zone, zone_of(label)
    if flag:
        name = zone_name(flag_zone(flag))
        if name is None:
            raise SettingsError(f"--timezone {flag!r} needs to be a name, such as Asia/Kolkata")
        return name
    if roles.zone and labelled and (name := zone_by_label(label) or zone_name(labelled)):
        reason = f"from {quote(roles.zone.name)}"
    elif aware and (name := zone_by_offsets(aware)):
        reason = "which fits the log's offsets"
    elif heading and (name := zone_name(heading)):
        reason = "from the heading"
    else:
        name, reason = "UTC", "as no zone fits the offsets" if aware else "so that hours stay as written"
    notes.append(f"Time zone: {name}, {reason}. Give the station's own with --timezone.")
    return name


@dataclass(frozen=True)
class _Clocks:
    """Turns the times of a log into Unix time. A zone that the log names comes before the station's."""

    in_heading: tzinfo | None
    in_rows: Column | None
    station: tzinfo

    def instants_s(self, moments: Sequence[datetime | None], when: When | None) -> Values:
        stated = (when and when.zone) or self.in_heading
        labels = self.in_rows.cells if self.in_rows else [""] * len(moments)
        zones = {label: stated or zone_of(label) or self.station for label in set(labels)}
        return [
            moment.replace(tzinfo=moment.tzinfo or zones[label]).timestamp() if moment else None
            for moment, label in zip(moments, labels, strict=True)
        ]

    def read_s(self, period: Period, options: LogOptions) -> tuple[Values, Values]:
        starts, ends = period.read(options.date_order, [], swap=options.swap_day_month)
        return self.instants_s(starts, period.start), self.instants_s(ends, period.end)

    def read_span(self, period: Period, options: LogOptions) -> Lengths:
        names = [name for when in (period.start, period.end) if when for name in when.names]
        return Lengths(list(dict.fromkeys(names)), differences(*self.read_s(period, options)))


def _check_given(roles: Roles, visits: Sequence[Visit]) -> None:
    """Refuses a --column that would make no difference, because its cells could not be read."""
    for role, (field, wanted) in _FILLED_BY.items():
        filled = sum(getattr(visit, field) is not None for visit in visits)
        # The port's power is fitted to charging times only if half of the visits have one.
        if roles.given.get(role) and filled < (len(visits) / 2 if role == "charging" else 1):
            columns = roles.given[role]
            examples = quote(*columns[-1].sample[:3]) or "nothing"
            raise SettingsError(
                f"--column {role}: {quote(*(column.name for column in columns))} can be read for {filled:,} "
                f"of {len(visits):,} visits. It must hold {wanted}, and has {examples}"
            )


def _asked_kwh(
    table: Table, column: Column | None, options: LogOptions, notes: list[str]
) -> list[float | None]:
    """The energies that drivers stated. They are optional, so an unreadable column gives only a note."""
    try:
        energies = read_energies(table, [column], options, []) if column else []
    except InputError as error:
        notes.append(f"The stated energies are left out: {error}.")
        energies = []
    return [float(each) if each and each > 0 else None for each in energies] or [None] * len(table.lines)


def _describe(roles: Roles, stay: Lengths | None, charging: Lengths | None) -> list[str]:
    names = {
        "Start": roles.period.start.names,
        "End": roles.period.end and roles.period.end.names,
        "Length of stay": stay and stay.names,
        "Charging time": charging and charging.names,
        "Port": [column.name for column in roles.port],
        "Stated time": roles.ready_by and roles.ready_by.names,
        "Stated energy": roles.asked and [roles.asked.name],
    }
    return [f"{role}: {quote(*headings)}." for role, headings in names.items() if headings]


def _read(table: Table, roles: Roles, options: LogOptions, notes: list[str]) -> Log:
    rows, count, period = rows_where(table, options.where), len(table.lines), roles.period
    roles_at = len(notes)  # The notes on the roles go first, but some are known only later.
    energies = read_energies(table, roles.energy, options, notes)
    energies_kwh = as_floats(energies)
    starts, ends = period.read(options.date_order, notes, swap=options.swap_day_month)
    amounts, currency = read_paid(table, roles.paid, energies_kwh, options, notes)
    timezone = _zone(roles, [start for row in rows if (start := starts[row])], options.timezone, notes)
    is_zaptec = table.named("CommitMetadata")  # Zaptec's API writes UTC without saying so.
    clocks = _Clocks(period.start.zone or (UTC if is_zaptec else None), roles.zone, ZoneInfo(timezone))
    arrivals_s, departures_s = clocks.instants_s(starts, period.start), clocks.instants_s(ends, period.end)
    stays_s = differences(arrivals_s, departures_s)
    if stay := find_stay(roles, energies_kwh):
        stays_s = stay.values_s
        departures_s = [a + s if a and s else None for a, s in zip(arrivals_s, stays_s, strict=True)]
    read_span = partial(clocks.read_span, options=options)
    charging = ChargingFinder(roles, read_span, stays_s, energies_kwh).find(notes)
    chargings_s = [s if s and s > 0 else None for s in charging.values_s] if charging else [None] * count
    ready = roles.ready_by
    readies_s = clocks.read_s(Period(period.start, ready), options)[1] if ready else [None] * count
    asked_kwh = _asked_kwh(table, roles.asked, options, notes)
    notes[roles_at:roles_at] = _describe(roles, stay, charging)
    if (power_kw := typical_power_kw(energies_kwh, chargings_s if charging else stays_s)) > MOST_POWER_KW:
        notes.append(
            f"Warning: these energies and times make the typical power {power_kw:,.0f} kW. "
            "Check the columns and the units that were taken."
        )

    visits, total_kwh, left_out = [], Decimal(0), defaultdict(list)
    for row in rows:
        arrival_s, departure_s, energy = arrivals_s[row], departures_s[row], energies[row]
        if arrival_s is None:
            left_out["no readable start"].append(row)
        elif energy is None:
            left_out["no energy" if roles.energy[-1].cells[row] in BLANKS else "an unreadable energy"].append(
                row
            )
        elif energy <= 0:
            left_out["an energy of 0 or less"].append(row)
        else:
            if departure_s is not None and departure_s < arrival_s:
                departure_s = None
            port = " ".join(column.cells[row] for column in roles.port).strip()
            paid = None if (amount := amounts[row]) is None else float(amount)
            facts = departure_s, chargings_s[row], port or None, paid, readies_s[row], asked_kwh[row]
            visits.append(Visit(arrival_s, float(energy), *facts))
            total_kwh += energy
    reasons = [f"{len(out):,} with {why} (first at {table.place(out[0])})" for why, out in left_out.items()]
    if len(rows) < count:
        reasons.insert(0, f"{count - len(rows):,} by --where")
    if not visits:
        raise InputError(f"has no row with a start and an energy above 0: {'; '.join(reasons)}")
    _check_given(roles, visits)
    notes.append(f"Read {len(visits):,} of {count:,} rows, {total_kwh:,.3f} kWh.")
    notes += [f"Left out {reason}." for reason in reasons]
    return Log(_without_outliers(visits, notes), tuple(notes), len(visits), total_kwh, timezone, currency)


def _without_outliers(visits: list[Visit], notes: list[str]) -> tuple[Visit, ...]:
    limit_kwh = min(max(10 * median(visit.energy_kwh for visit in visits), 250), 10_000)
    kept = [v for v in visits if 0.001 <= v.energy_kwh <= limit_kwh and _FIRST_S <= v.arrival_s < _LAST_S]
    if not kept:
        raise InputError("has only visits with impossible dates or energies")
    if len(kept) < len(visits):
        notes.append(
            f"Set aside {len(visits) - len(kept):,} of those as faults: "
            f"under 1 Wh, over {limit_kwh:,.0f} kWh, or dated before 2005 or after 2098."
        )
    if repeats := len(kept) - len(set(kept)):
        notes.append(f"Kept {repeats:,} that repeat another row's times and energy; they may be duplicates.")
    return tuple(sorted(kept, key=lambda visit: (visit.arrival_s, visit.energy_kwh)))
