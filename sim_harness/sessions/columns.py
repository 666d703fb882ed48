"""Decides what each column of a log means, from the flag --column, its heading and its values."""

from dataclasses import dataclass
from statistics import median

from sim_harness.sessions.compare import nearly_all
from sim_harness.sessions.durations import (
    CHARGING,
    DURATION,
    IDLE,
    could_be_duration,
    is_bare_number,
)
from sim_harness.sessions.energy import ENERGY, find_energy, warn_if_part
from sim_harness.sessions.options import ROLES
from sim_harness.sessions.paid import AMOUNT, paid_columns
from stationd.errors import InputError, SettingsError
from stationd.readers.dates import read_any_time, read_time_of_day
from stationd.readers.numbers import split_number
from stationd.readers.periods import (
    END,
    NOT_THE_PERIOD,
    START,
    Period,
    When,
    find_period,
    is_date_only,
    is_dated,
    wall,
)
from stationd.readers.table import Column, Table, prefer, quote
from stationd.readers.where import column_named, split_flag
from stationd.readers.zones import ZONE

# These words mark what a driver asked for, as against what happened.
_WISHED = (
    r"request|\breq\b|\bask|wanted|desired|target|stated|planned|angefordert|wunsch|gewenst|souhait|onsk"
)
_FULL = r"\bfull|\bvoll ?geladen|charg\w* complete"
# Numbers under these words are known to be no duration.
_OTHER_QUANTITY = rf"\b(id|km|miles?|range|soc|kw|kg|co2)\b|reichweite|saving|batter|power|{ENERGY}|{_WISHED}"
_READY = r"\bready\b|deadline|\bdue\b|\bneeded by"
_PORT = (
    r"evse|\bcp(id)?\b|charg(e|ing) ?(point|box|post|pile|pole|stall)|charger|station|\bccs\b|ladep[ul]"
    r"|ladesaule|laadp[au]|laddp|borne|\bpdc\b|point ?de ?charge|punto|cargador|colonnina|wallbox"
    r"|loadpoint|punct de|posto de|laddplats|latauspiste|\bladd?[ae]re?\b|^port( ?(id|number))?$"
)
_NOT_PORT = r"type|model|group|session|transaction|event|address|power|owner|operator|city"


# These words mark when the back office dealt with the row, which is no moment of the visit.
_OF_THE_RECORD = r"creat|sync|receiv|\bsent\b|upload|insert|import|report|bill|paid"


@dataclass
class Roles:
    period: Period
    energy: list[Column]  # One column, or a meter's first and last reading.
    stays: list[Column]  # Durations, if the log has no ends. The longest is the stay.
    durations: list[Column]  # Any of these may be the charging time.
    idle: list[Column]  # Durations whose headings speak of idling or parking.
    charging_period: Period | None  # When energy may have begun and ceased to flow.
    moments: list[When]  # Times with no known meaning. One may be the end of charging.
    numbers: list[Column]  # Bare numbers with no known meaning. One column may be the charging time.
    port: list[Column]  # One column, or a charger and its connector.
    zone: Column | None
    paid: list[Column]  # Any of these may be what the driver paid.
    ready_by: When | None  # The time that the driver stated.
    asked: Column | None  # The energy that the driver stated.
    given: dict[str, list[Column]]  # What --column names, by role.


def _given(table: Table, flags: tuple[str, ...]) -> dict[str, list[Column]]:
    given: dict[str, list[Column]] = {}
    for role, name in (split_flag("--column", flag) for flag in flags):
        if role not in ROLES or (not name and role in ("start", "energy")):
            raise SettingsError(f"--column needs ROLE=COLUMN, with one of the roles {', '.join(ROLES)}")
        parts = [name] if name in table.headings else name.split("+", 1)
        columns = [column_named(table, part) for part in parts if part]
        if given.setdefault(role, columns) != columns:
            raise SettingsError(f"--column names the role {role} twice; give it once")
        if len(columns) > 1 and role in ("paid", "asked"):
            raise SettingsError(f"--column {role} takes one column, and not two joined with +")
    return given


def _other_times(table: Table, start: When, taken: list[Column]) -> list[Column]:
    """The columns of a visit's own moments that have no role yet."""
    # Where the start is a Unix time or a spreadsheet's number, so are the others, whatever their headings.
    are_numbers = start.day.mostly(split_number)
    return [
        column
        for column in table.columns
        if column not in (*start.columns, *taken)
        and not column.says(f"{NOT_THE_PERIOD}|{_WISHED}|{_OF_THE_RECORD}")
        and (is_dated(column) or (are_numbers and column.mostly(read_any_time)))
        and not is_date_only(column)
    ]


def _end_by_values(table: Table, start: When, aside: list[Column]) -> When | None:
    """Under a heading in any language, the end is the time that follows the start by minutes or hours."""
    first_starts = start.first_rows()
    gaps_s: dict[Column, float] = {}
    for column in _other_times(table, start, aside):
        for order in () if column.says(START) else ("dmy", "mdy"):
            pairs = zip(first_starts.read(order), When(column).first_rows().read(order), strict=True)
            after_s = [(wall(b) - wall(a)).total_seconds() for a, b in pairs if a and b]
            is_later = nearly_all(gap_s >= 0 for gap_s in after_s)
            # One moment in two zones, or written in two ways, differs by the same in every row.
            is_a_copy = start.zone != When(column).zone or (
                len(after_s) > 1 and column.says("local|utc|stamp")
            )
            if (
                is_later
                and not (is_a_copy and len(set(after_s)) <= 2)
                and 120 <= median(after_s) <= 3 * 86400
            ):
                gaps_s[column] = median(after_s)
    return When(max(gaps_s, key=gaps_s.__getitem__)) if gaps_s else None


def _is_given_as_duration(columns: list[Column]) -> bool:
    """`--column end` may name a time, a time of day or a duration. `1:30` is one only by its heading."""
    if len(columns) != 1:
        return False
    column = columns[0]
    if column.says(f"{DURATION}|{CHARGING}"):
        return not is_dated(column)
    is_clock = column.mostly(lambda cell: ":" in cell and read_time_of_day(cell))
    return not is_clock and not column.mostly(read_any_time)


def _when(columns: list[Column], start: When) -> When:
    """A time of day with no date of its own takes the start's date."""
    if len(columns) == 1 and not columns[0].mostly(read_any_time):
        return When(start.day, columns[0])
    return When(*columns)


def _period(table: Table, given: dict[str, list[Column]], aside: list[Column]) -> Period:
    found = find_period(table, prefer_utc=False, aside=aside)
    start = When(*given["start"]) if "start" in given else found.start if found else None
    if start is None:
        raise InputError(
            f"has no start times among {quote(*table.headings)}; name them with --column start=COLUMN"
        )
    if start.clock is None and start.day.mostly(bool) and is_dated(start.day) and is_date_only(start.day):
        raise InputError(
            f"has dates in {quote(start.day.name)} but no times of day; "
            "if another column has them, give --column start=DATE+TIME"
        )
    if "end" in given:
        has_time = given["end"] and not _is_given_as_duration(given["end"])
        return Period(start, _when(given["end"], start) if has_time else None)
    if found and found.end and found.end != start:
        return Period(start, found.end)
    return Period(start, _end_by_values(table, start, aside))


def _charging_columns(
    given: list[Column] | None, durations: list[Column], times: list[Column], start: When
) -> tuple[list[Column], Period | None]:
    """The durations, and the pair of moments, that may give the charging time."""
    if given is None:
        begun = [When(column) for column in times if column.says(START) and not column.says(END)]
        clocks = [column for column in durations if column.says(r"\bat$")]  # such as "Full at 14:30"
        ceased = [_when([column], start) for column in (*times, *clocks) if column.says(f"{END}|{_FULL}")]
        durations = [column for column in durations if column not in clocks]
        return durations, Period(next(iter(begun), start), ceased[0]) if ceased else None
    if len(given) == 2:
        return [], Period(_when(given[:1], start), _when(given[1:], start))
    if given and is_dated(given[0]):
        return [], Period(start, When(given[0]))
    return given, None


def _is_stated_time(column: Column) -> bool:
    return (column.says(_READY) or (column.says(_WISHED) and column.says(END))) and is_dated(column)


def _port(table: Table, columns: list[Column]) -> list[Column]:
    """Of a site's name and its chargers' names, the chargers' have more different values."""
    named = [column for column in columns if column.says(_PORT) and not column.says(f"{_NOT_PORT}|{ENERGY}")]
    repeating = [column for column in named if len(set(column.cells)) <= len(table.lines) / 2]
    return sorted(repeating, key=lambda column: -len(set(column.cells)))[:1]


def find_roles(table: Table, flags: tuple[str, ...], notes: list[str]) -> Roles:
    given = _given(table, flags)
    ready = given.get("ready_by", [column for column in table.columns if _is_stated_time(column)][:1])
    aside = [*ready, *given.get("charging", [])[-1:]]
    period = _period(table, given, aside)
    energy = given.get("energy") or find_energy(table, notes)
    if not energy:
        raise InputError(f"has no energy among {quote(*table.headings)}; name it with --column energy=COLUMN")
    warn_if_part(table, energy[0], notes)
    taken = [*period.start.columns, *(period.end.columns if period.end else ()), *energy]
    rest = sorted((c for c in table.columns if c not in taken and c.sample), key=lambda column: column.words)
    durations = [column for column in rest if could_be_duration(column) and not column.says(_WISHED)]
    idle = [column for column in durations if column.says(IDLE) and not column.says(AMOUNT)]
    paid = given.get("paid", [column for column in paid_columns(table) if column not in energy])
    unknown = [c for c in rest if c not in durations + paid and not c.says(f"{_OTHER_QUANTITY}|{AMOUNT}")]
    durations = [column for column in durations if not column.says(IDLE)]
    stays = [c for c in durations if c.says(DURATION) and not c.says(CHARGING) and c not in aside]
    # The end, written again in another zone, would pass for the end of charging.
    times = _other_times(table, period.start, taken + ready)
    times = [
        column
        for column in times
        if When(column).zone in (None, period.start.zone) or column.says(f"charg|{_FULL}")
    ]
    durations, charging_period = _charging_columns(given.get("charging"), durations, times, period.start)
    zones = prefer([column for column in rest if column.says(ZONE)], lambda column: column.says(START))
    asked = given.get("asked", [column for column in rest if column.says(_WISHED) and column.says(ENERGY)])
    return Roles(
        period=period,
        energy=energy,
        stays=[] if period.end else given.get("end", stays),
        durations=durations,
        idle=idle,
        charging_period=charging_period,
        moments=[When(column) for column in times if not column.says(START) and "%" not in column.name],
        numbers=[column for column in unknown if column.mostly(is_bare_number)],
        port=given.get("port", _port(table, rest)),
        zone=next(iter(zones), None),
        paid=paid,
        ready_by=_when(ready, period.start) if ready else None,
        asked=next(iter(asked), None),
        given=given,
    )
