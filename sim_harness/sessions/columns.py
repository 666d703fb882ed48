"""Decides what each column of a log means, from its heading in any common European language."""

import re
from dataclasses import dataclass

from sim_harness.sessions.amounts import duration_s
from sim_harness.sessions.options import ROLES
from sim_harness.sessions.paid import paid_columns
from stationd.errors import InputError, SettingsError
from stationd.prices.units import find_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.periods import END, START, Period, When, find_period, is_date_only, is_dated
from stationd.readers.table import Column, Table, prefer, quote
from stationd.readers.where import column_named, split_flag
from stationd.readers.zones import ZONE

_DELIVERED = r"deliver|charged|supplied|geladen|geliefert|abgegeben|geleverd|livre|erogat|suministr|added"
_ENERGY = (
    r"energ|\b[km]?wh\b|consum|consom|verbr[au]|f[oa]rbru|kulutus|menge|volum|usage|zuzycie|spotreba"
    r"|watt ?(hour|stund)|^demand$|" + _DELIVERED
)
_NOT_DELIVERED = (
    r"request|\breq\b|\bask|wanted|desired|wunsch|gewenst|souhait|\bonsk"
    r"|.demand|demand.|angefordert|needed|target|capa[cz]it|kapazit|batter|pri[cjsx]|preis|pre[cz]"
    r"|cost|kost|cout|tarif|\bfee|\brate\b|\bper\b|solar|green|\bpv\b|\bsoc\b|ghg|co2|saving|percent|limit"
    r"|\b(max|min|avg|id|(?<!energy )kw(?! h)|time|km|miles?)\b|estimat|discharg|cumul|lifetime"
)
# What a driver said, as against what happened.
_WISHED = (
    r"request|\breq\b|\bask|wanted|desired|target|stated|planned|angefordert|wunsch|gewenst|souhait|onsk"
)
_READY = r"\bready\b|deadline|\bdue\b|\bneeded by"
_METER = (
    r"meter(?!ed)|zahler|compteur|\bindex|contador|contatore|lectura|lettura|mae?ler|matar|mittari|reading"
    r"|(start|stop) ?value"
)
_DURATION = r"dura[tcz]|dauer|duree|duur|varighe|varaktig|kesto|\bstay|standzeit|(total|connected) ?time"
_CHARGING = (
    r"charg(e|ing) ?(time|durat)|lade ?(zeit|dauer|tid)|laad ?(tijd|duur)|laddtid|latausaika"
    r"|(temps|duree) de \w*charge|tiempo de carga|(tempo|durata) (di )?ricarica"
)
_PORT = (
    r"evse|\bcp(id)?\b|charg(e|ing) ?(point|box|post|pile|pole|stall)|charger|station|\bccs\b|ladep[ul]"
    r"|ladesaule|laadp[au]|laddp|borne|\bpdc\b|point ?de ?charge|punto|cargador|colonnina|wallbox"
    r"|loadpoint|latauspiste|\bladd?[ae]re?\b|^port( ?(id|number))?$"
)
_NOT_PORT = r"type|model|group|session|transaction|event|address|power|owner|operator|city"


@dataclass
class Roles:
    period: Period
    energy: list[Column]  # one column, or a meter's first and last reading
    stay: Column | None
    charging: Column | None
    port: Column | None
    zone: Column | None
    paid: list[Column]  # the candidates
    ready_by: When | None  # These two are what the driver stated.
    asked: Column | None


def _given(table: Table, flags: tuple[str, ...]) -> dict[str, list[Column]]:
    given = {}
    for role, name in (split_flag("--column", flag) for flag in flags):
        if role not in ROLES or (not name and role in ("start", "energy")):
            raise SettingsError(f"--column needs ROLE=COLUMN, with one of the roles {', '.join(ROLES)}")
        parts = [name] if name in table.headings else name.split("+", 1)
        given[role] = [column_named(table, part) for part in parts if name]
    return given


def _total(column: Column) -> float:
    return sum(float(value) for value in read_numbers(column) if value)


def _energy(table: Table, notes: list[str]) -> list[Column]:
    def in_cells(column: Column) -> bool:
        return column.mostly(lambda cell: (n := split_number(cell)) and re.fullmatch("(?i)[km]?wh", n.unit))

    def is_reading(column: Column) -> bool:
        flows = column.says(rf"{_DELIVERED}|\b(from|to|tot|von|van|fra)\b") and not column.says(_METER)
        return column.says(f"{START}|{END}|initial") and not flows

    numeric = [
        column
        for column in table.columns
        if column.mostly(split_number)
        and not column.says(_NOT_DELIVERED)
        and not find_unit(column.name).money
    ]
    energies = [column for column in numeric if column.says(_ENERGY) or in_cells(column)]
    amounts = [
        c for c in energies if not is_reading(c) and not (c.says(_METER) and not c.says(r"diff|total|used"))
    ]
    if amounts:
        amounts = prefer(
            amounts,
            lambda column: find_unit(column.name).energy_kwh or in_cells(column) or column.says("energ"),
            lambda column: column.says(_DELIVERED),
            lambda column: column.says("total|gesamt"),
            lambda column: column.says("kwh"),
        )
        best = max(amounts, key=_total) if len(amounts) > 1 else amounts[0]
        if others := [column.name for column in amounts if column is not best]:
            notes.append(f"The energy could also be {quote(*others)}; if so, give --column energy=COLUMN.")
        return [best]
    readings = [c for c in numeric if (c.says(_METER) or c in energies) and is_reading(c) and not is_dated(c)]
    last = [column for column in readings if column.says(END)]
    first = [column for column in readings if column not in last]
    return [first[0], last[0]] if first and last else []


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
    if "end" not in given:
        return Period(start, found.end if found else None)
    if len(given["end"]) == 1 and start.clock and not is_dated(given["end"][0]):
        return Period(start, When(start.day, given["end"][0]))
    return Period(start, When(*given["end"]) if given["end"] else None)


def _is_length(column: Column) -> bool:
    return not column.says("idle|park|block") and column.mostly(lambda cell: duration_s(cell, column.words))


def _is_stated_time(column: Column) -> bool:
    return (column.says(_READY) or (column.says(_WISHED) and column.says(END))) and is_dated(column)


def find_roles(table: Table, flags: tuple[str, ...], notes: list[str]) -> Roles:
    given = _given(table, flags)
    ready = given.get("ready_by", [c for c in table.columns if _is_stated_time(c)][:1])
    period = _period(table, given, ready)
    energy = given.get("energy") or _energy(table, notes)
    if not energy:
        raise InputError(f"has no energy among {quote(*table.headings)}; name it with --column energy=COLUMN")
    times = [*period.start.columns, *(period.end.columns if period.end else ())]
    rest = sorted((c for c in table.columns if c not in times and c.sample), key=lambda column: column.words)
    lengths = [column for column in rest if _is_length(column)]
    charging = given.get("charging", [column for column in lengths if column.says(_CHARGING)])
    stays = [column for column in lengths if column.says(_DURATION) and column not in charging]
    ports = [column for column in rest if column.says(_PORT) and not column.says(f"{_NOT_PORT}|{_ENERGY}")]
    ports = [column for column in ports if len(set(column.cells)) <= len(table.lines) / 2]
    ports = given.get("port", sorted(ports, key=lambda column: -len(set(column.cells))))
    zones = prefer([column for column in rest if column.says(ZONE)], lambda column: column.says(START))
    stay, charge, port, zone = (next(iter(found), None) for found in (stays, charging, ports, zones))
    paid = given.get("paid", [column for column in paid_columns(table) if column not in energy])
    asked = given.get("asked", [c for c in rest if c.says(_WISHED) and c.says(_ENERGY) and c not in energy])
    stated = When(*ready) if ready else None, next(iter(asked), None)
    return Roles(
        period, energy, None if period.end or "end" in given else stay, charge, port, zone, paid, *stated
    )
