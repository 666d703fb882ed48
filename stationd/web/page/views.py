"""What the page is sent. The drivers' view is built field by field, so that nothing new leaks into it."""

import math
from collections.abc import Callable

from stationd.core.codes import visit_codes
from stationd.core.ports import OUT_OF_ORDER, Port
from stationd.core.station import Station
from stationd.daemon.engine import Engine
from stationd.settings.rules import Site
from stationd.web.page.forecast import Hour
from stationd.web.power import port_power, shows_power, site_power
from stationd.web.status import Status, next_car, plug_offers, status

View = dict[str, object]
IDLE_KW = 1  # A charger that draws more has not paused, whatever it was told.


def _plug_labels(site: Site) -> dict[str, str]:
    """The plugs as the settings first spell them. Other names come from senders, and are never shown."""
    written = [name for each in site.equipment.values() for name in each.plugs or ()]
    return {name.lower(): name for name in reversed(written)}


def _equipment(station: Station, port: Port) -> View:
    if not shows_power(station):
        return {}
    power = port_power(station, port)
    return {
        "plugs": station.state.rules.station.equipment_of(port.number).plugs or (),
        "max_kw": power.max_kw,
        "granted_kw": power.granted_kw,
        "drawn_kw": power.drawn_kw,
    }


def _power(station: Station) -> View:
    power = site_power(station)
    return {
        "in_use_kw": power.in_use_kw,
        "is_measured": not power.unmeasured_ports,
        "limit_kw": power.limit_kw,
        "max_kw": power.max_kw,
        "month_peak_kw": power.month_peak_kw,
    }


def _port(station: Station, port: Port, name: Callable[[str], str]) -> View:
    """One port's tile. `name` turns a visit's id into what the page may show of it."""
    visit = station.state.visits[port.visit_id] if port.visit_id else None
    view: View = {
        "port": port.number,
        "state": port.shown_state if port.state or not port.in_service else "offline",
        **_equipment(station, port),
    }
    if visit is None:
        return view
    view["car"] = name(visit.id)
    is_as_called = not visit.charging or port.state == "charging"
    if port.in_service and port.state not in OUT_OF_ORDER:
        view["state"] = port.state if visit.charging else "called"
        if (
            is_as_called
            and visit.phase == "charging"
            and view.get("granted_kw") == 0
            and (port.draw_kw or 0) < IDLE_KW
        ):
            view["state"] = "paused"
        if station.scheduler and visit.deadline and visit.deadline.pace == "waiting" and not visit.is_held:
            view["state"] = "scheduled" if port.state != "available" else view["state"]
    if visit.charging and visit.requested_kwh and not visit.fills:
        view["done"] = round(float(1 - visit.owed_kwh / visit.requested_kwh), 2)
    return view


def _view(engine: Engine, hours: list[Hour], name: Callable[[str], str]) -> View:
    """All that both pages show. `name` turns a visit's id into what the page may show of it."""
    station, now = engine.station, engine.now()
    state, plan = station.state, station.plan
    labels, opens_s = _plug_labels(state.rules.station), station.calendar.opens_s(now.wall_s)
    view: View = {
        "station": state.rules.station.id,
        "name": state.rules.station.title,
        "time": station.calendar.local(now.wall_s),
        "currency": state.rules.station.currency,
        "includes_vat": state.rules.pricing.vat_percent > 0,
        "price_per_kwh": plan.price_per_kwh if plan else None,
        "forecast": [
            {"start": hour.start, "price_per_kwh": hour.price_per_kwh, "is_guess": hour.is_guess}
            for hour in hours
        ],
        "idle_fee": state.rules.pricing.idle_fee,
        "next_car": next_car(engine),
        "opens_at": station.calendar.local(opens_s) if opens_s else None,
        "ports": [_port(station, port, name) for port in station.dispatcher.ports.shown],
        "queue": [
            {"car": name(each.id), "wait_s": each.wait_s}
            | ({"plug": labels[each.plug]} if each.plug in labels else {})
            for each in station.dispatcher.waiting(now.steady_s)
        ],
    }
    if labels:
        view["plugs"] = [
            {"plug": labels[each.plug], "reason": each.reason, "wait_s": each.wait_s}
            for each in plug_offers(engine)
        ]
    if shows_power(station):
        view["power"] = _power(station)
    if state.limit.ordered_kw(state.rules.station) == 0:
        left_s = state.limit.ends_s(state.rules.station, now.steady_s) - now.steady_s
        until = station.calendar.local(now.wall_s + left_s + 0.5) if left_s < math.inf else None
        view["no_power"] = {"until": until}
    return view


def for_drivers(engine: Engine, hours: list[Hour]) -> View:
    return _view(engine, hours, visit_codes(engine.station.state).__getitem__)


def _power_for_operator(found: Status) -> View:
    if not found.power:
        return {}
    return {
        "month_peak_cost": found.power.month_peak_cost,
        "limit_overdue_ports": [each.port for each in found.ports if each.power and each.power.limit_overdue],
    }


def for_operator(engine: Engine, hours: list[Hour]) -> View:
    found = status(engine)
    codes = visit_codes(engine.station.state)
    return _view(engine, hours, lambda visit_id: f"{codes[visit_id]} {visit_id}") | {
        "operator": {
            "plan": found.plan,
            "today": found.today,
            "total": found.total,
            "problems": found.health.problems,
            "cures": [each.cure for each in found.health.details],
            "prices_known_ahead_s": found.prices_known_ahead_s,
            "costs_per_kwh": [hour.energy_cost_per_kwh for hour in hours],
        }
        | _power_for_operator(found)
    }
