"""Reads a log into visits, and says what it took and what it left out."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from pathlib import Path
from statistics import median
from zoneinfo import ZoneInfo

from sim_harness.sessions.amounts import duration_s, read_energies
from sim_harness.sessions.columns import Roles, find_roles
from sim_harness.sessions.local import zone_by_label, zone_by_offsets, zone_name
from sim_harness.sessions.options import LogOptions
from sim_harness.sessions.paid import read_paid
from stationd.errors import InputError, SettingsError, StationError
from stationd.readers.files import read_file
from stationd.readers.periods import Period
from stationd.readers.read import read_tables
from stationd.readers.table import BLANKS, Column, Table, quote
from stationd.readers.where import applies_to, rows_where
from stationd.readers.zones import flag_zone, zone_of

# A charger that has lost its clock reports a date from before there were any.
_FIRST_S, _LAST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2005, 2099))
_NO_FLAGS = LogOptions()


@dataclass(frozen=True, slots=True)
class Visit:
    arrival_s: float
    energy_kwh: float
    departure_s: float | None = None
    charging_s: float | None = None
    port: str | None = None
    paid: float | None = None
    ready_s: float | None = None  # These two are what the driver stated.
    asked_kwh: float | None = None


@dataclass(frozen=True)
class Log:
    visits: tuple[Visit, ...]  # by arrival, without outliers
    notes: tuple[str, ...]
    sessions: int  # rows with a readable start and energy above 0, outliers included
    energy_kwh: Decimal  # their sum
    timezone: str  # in which the arrivals have their true hour of day
    currency: str | None = None  # of what was paid


def _rank(table: Table) -> tuple[bool, int, int]:
    """The largest sheet; in JSON the list of sessions, not the readings inside each."""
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


def _instants_s(
    moments: Sequence[datetime | None], stated: tzinfo | None, labels: Column | None, local: tzinfo
) -> list[float | None]:
    """What the log says of its zone comes before `local`."""
    cells = labels.cells if labels else [""] * len(moments)
    zones = {label: stated or zone_of(label) or local for label in set(cells)}
    return [
        moment.replace(tzinfo=moment.tzinfo or zones[label]).timestamp() if moment else None
        for moment, label in zip(moments, cells, strict=True)
    ]


def _durations_s(column: Column | None, count: int) -> list[float | None]:
    return [duration_s(cell, column.words) for cell in column.cells] if column else [None] * count


def _asked_kwh(
    table: Table, column: Column | None, options: LogOptions, notes: list[str]
) -> list[float | None]:
    """The log is of use without them, so a column that cannot be read is only noted."""
    try:
        energies = read_energies(table, [column], options, []) if column else []
    except InputError as error:
        notes.append(f"The stated energies are left out: {error}.")
        energies = []
    return [float(each) if each and each > 0 else None for each in energies] or [None] * len(table.lines)


def _describe(roles: Roles) -> list[str]:
    end = roles.period.end
    notes = [f"Start: {quote(*roles.period.start.names)}.", *([f"End: {quote(*end.names)}."] if end else [])]
    others = {"Length of stay": roles.stay, "Charging time": roles.charging, "Port": roles.port}
    others |= {"Stated time": roles.ready_by.day if roles.ready_by else None, "Stated energy": roles.asked}
    return notes + [f"{role}: {quote(column.name)}." for role, column in others.items() if column]


def _read(table: Table, roles: Roles, options: LogOptions, notes: list[str]) -> Log:
    rows, count, period = rows_where(table, options.where), len(table.lines), roles.period
    notes += _describe(roles)
    energies = read_energies(table, roles.energy, options, notes)
    starts, ends = period.read(options.date_order, notes, swap=options.swap_day_month)
    amounts, currency = read_paid(table, roles.paid, energies, options, notes)
    timezone = _zone(roles, [start for row in rows if (start := starts[row])], options.timezone, notes)
    start_zone = period.start.zone or (UTC if table.named("CommitMetadata") else None)  # Zaptec's API
    arrivals_s = _instants_s(starts, start_zone, roles.zone, ZoneInfo(timezone))
    end_zone = (period.end and period.end.zone) or start_zone
    departures_s = _instants_s(ends, end_zone, roles.zone, ZoneInfo(timezone))
    stays_s, chargings_s = _durations_s(roles.stay, count), _durations_s(roles.charging, count)
    readies_s: Sequence[float | None] = [None] * count
    if ready := roles.ready_by:
        moments = Period(period.start, ready).read(options.date_order, [], swap=options.swap_day_month)[1]
        readies_s = _instants_s(moments, ready.zone or start_zone, roles.zone, ZoneInfo(timezone))
    asked_kwh = _asked_kwh(table, roles.asked, options, notes)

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
            if stay_s := stays_s[row]:
                departure_s = arrival_s + stay_s
            if departure_s is not None and departure_s < arrival_s:
                departure_s = None
            port = roles.port.cells[row] if roles.port else ""
            paid = None if (amount := amounts[row]) is None else float(amount)
            facts = departure_s, chargings_s[row], port or None, paid, readies_s[row], asked_kwh[row]
            visits.append(Visit(arrival_s, float(energy), *facts))
            total_kwh += energy
    reasons = [f"{len(out):,} with {why} (first at {table.place(out[0])})" for why, out in left_out.items()]
    if len(rows) < count:
        reasons.insert(0, f"{count - len(rows):,} by --where")
    if not visits:
        raise InputError(f"has no row with a start and an energy above 0: {'; '.join(reasons)}")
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
