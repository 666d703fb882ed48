"""The state at the end of a format 1 journal."""

from decimal import Decimal
from sqlite3 import Connection
from typing import Any

import msgspec

from stationd.storage.files import Corrupt, Unreadable, unpack
from stationd.storage.format_1.costs import Document, Now
from stationd.storage.format_1.visits import Site, Status, Visit

# The settings that each part of what was learned starts from. A change of one makes that part void.
_FIRST_GUESSES = {
    ("traffic",): ("drivers.arrivals_per_hour", "station.timezone"),
    ("buying", "trials"): tuple(
        f"drivers.{key}"
        for key in ("battery_kwh", "elasticity_per_kwh", "full_battery_utility", "observed", "energy_cv")
    ),
    ("pace",): ("station.port_power_kw", "station.changeover_s"),
}
_ADVICE = "start the release that wrote it, stop it, and upgrade then"


def last_state(connection: Connection) -> Document | None:
    """None if the daemon never got as far as its first snapshot."""
    row = connection.execute("SELECT seq, state FROM snapshots ORDER BY seq DESC LIMIT 1").fetchone()
    if row is None:
        return None
    seq, site = row[0], unpack(row[1], Site)
    site.fit_ports()
    for last_seq, data in connection.execute("SELECT * FROM journal WHERE seq > ? ORDER BY seq", (seq,)):
        entries = unpack(data, list[tuple[Now, list[Any]]])
        if (seq := seq + len(entries)) != last_seq:
            raise Corrupt(f"the journal has a gap before event {last_seq}")
        for now, event in entries:
            try:
                _take(site, now, event, connection)
            except (LookupError, TypeError, ValueError) as error:
                raise Unreadable(
                    f"event {seq} of its journal makes no sense ({error!r}); {_ADVICE}"
                ) from None
    _add_receipts(site, connection)
    unbilled = {visit_id for (visit_id,) in connection.execute("SELECT id FROM ids WHERE forget_s IS NULL")}
    for visit_id in sorted(unbilled ^ site.visits.keys()):
        raise Unreadable(f"its journal and its ledger disagree about the visit {visit_id!r}; {_ADVICE}")
    if seq > row[0]:
        _forecast(site)
        site.learned["quarter"] = None  # its count of cars lacks those since the snapshot
    state: Document = msgspec.json.decode(msgspec.json.encode(site))
    return state


def _take(site: Site, now: Now, event: list[Any], connection: Connection) -> None:
    last_s, site.now = site.now.steady_s, now
    site.tariff.advance(site.rules, last_s, now)
    if site.connected and event[0] != "disconnected":
        site.fire_timers()
    match event:
        case ["arrived", visit_id, energy_kwh, port, _]:
            (text,) = connection.execute("SELECT max(decision) FROM ids WHERE id = ?", (visit_id,)).fetchone()
            _decided(site, unpack(text or "null", Document), port, chose_energy=energy_kwh is not None)
        case ["departed", visit_id] if visit_id in site.visits:
            site.depart(site.visits[visit_id])
        case ["reported", port, status, *flags] if port in site.ports:
            site.report(site.ports[port], msgspec.convert(status, Status), *flags)
        case ["priced", prices]:
            site.tariff.add(prices, site.rules, now)
        case ["configured", rules]:
            _configure(site, rules)
        case ["planned", *_]:
            site.plan = event
        case ["connected"]:
            site.connected = True
            site.restart_timers()
        case ["disconnected"]:
            site.connected = False
    site.tariff.advance(site.rules, now.steady_s, now, changed=event[0] in ("priced", "configured"))
    site.dispatch()


def _decided(site: Site, decision: Document, port: int | None, *, chose_energy: bool) -> None:
    site.count("arrivals", decision["reason"])
    if decision["admitted"]:
        quote = (Decimal(repr(decision[key])) for key in ("price_per_kwh", "energy_kwh"))
        (price_per_kwh, energy_kwh), number = quote, site.totals["arrivals"]["admitted"]
        now_s, wall_s = site.now
        site.visits[decision["id"]] = Visit(
            decision["id"], number, price_per_kwh, energy_kwh, wall_s, now_s, port, chose_energy
        )
        site.queue.append(decision["id"])
        site.gate["admitted_s"].append(now_s)


def _configure(site: Site, rules: Document) -> None:
    def has_changed(name: str) -> bool:
        section, key = name.split(".")
        return bool(rules[section][key] != site.rules[section][key])

    if rules["learning"]["reset"] and has_changed("learning.reset"):
        site.learned = {}
    for parts, names in _FIRST_GUESSES.items():
        if any(map(has_changed, names)):
            site.learned = {part: value for part, value in site.learned.items() if part not in parts}
    site.rules = rules
    site.fit_ports()


class _Receipt(msgspec.Struct):
    outcome: str
    energy_kwh: Decimal
    amount: Decimal
    vat: Decimal
    energy_cost: Decimal
    energy_credit: Decimal
    wait_penalty: Decimal


def _add_receipts(site: Site, connection: Connection) -> None:
    money = site.totals["money"]
    for (text,) in connection.execute("SELECT receipt FROM ledger WHERE seq > ?", (money["visits"],)):
        receipt = unpack(text, _Receipt)
        site.count("outcomes", receipt.outcome)
        money["visits"] += 1
        for name, value in {
            "energy_kwh": receipt.energy_kwh,
            "revenue": receipt.amount - receipt.vat,
            "vat": receipt.vat,
            "energy_cost": receipt.energy_cost + receipt.energy_credit,
            "energy_credit": receipt.energy_credit,
            "wait_penalty": receipt.wait_penalty,
        }.items():
            money[name] = Decimal(money[name]) + value


def _forecast(site: Site) -> None:
    """Near enough for promised waits, until each port's next report."""
    station = site.rules["station"]
    for visit in site.visits.values():
        if visit.queued_s is None and (port := site.ports.get(visit.legs[-1].port)):
            busy_s = float(visit.owed_kwh) / station["port_power_kw"] * 3600 + station["changeover_s"]
            port.free_at_s = visit.legs[-1].mark.steady_s + busy_s
