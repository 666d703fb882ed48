"""What the page is sent. The drivers' view is built field by field, so that nothing new leaks into it."""

from collections.abc import Callable

from stationd.core.ports import OUT_OF_ORDER, Port
from stationd.core.station import Station
from stationd.daemon.engine import Engine
from stationd.web.page.forecast import Hour
from stationd.web.status import next_car, status

View = dict[str, object]


def tail(visit_id: str) -> str:
    """Enough for a driver to know their own, and never over half: an id may be a number plate."""
    return visit_id[len(visit_id) - min(3, len(visit_id) // 2) :].lstrip("-_ ")


def _port(station: Station, port: Port, name: Callable[[str], str]) -> View:
    visit = station.state.visits[port.visit_id] if port.visit_id else None
    view: View = {
        "port": port.number,
        "state": port.shown_state if port.state or not port.in_service else "offline",
    }
    if visit is None:
        return view
    view["car"] = name(visit.id)
    if port.state not in OUT_OF_ORDER:
        view["state"] = "charging" if visit.charging else "called"
    if visit.charging and visit.requested_kwh and not visit.fills:
        view["done"] = round(float(1 - visit.owed_kwh / visit.requested_kwh), 2)
    return view


def _view(engine: Engine, hours: list[Hour], name: Callable[[str], str]) -> View:
    station, now = engine.station, engine.now()
    state, plan = station.state, station.plan
    return {
        "station": state.rules.station.id,
        "time": station.calendar.local(now.wall_s),
        "currency": state.rules.station.currency,
        "includes_vat": state.rules.pricing.vat_percent > 0,
        "price_per_kwh": plan.price_per_kwh if plan else None,
        "forecast": [
            {"start": hour.start, "price_per_kwh": hour.price_per_kwh, "is_guess": hour.is_guess}
            for hour in hours
        ],
        "next_car": next_car(engine),
        "ports": [_port(station, port, name) for port in station.dispatcher.ports.shown],
        "queue": [
            {"car": name(each.id), "wait_s": each.wait_s}
            for each in station.dispatcher.forecasts.waiting(now.steady_s)
        ],
    }


def for_drivers(engine: Engine, hours: list[Hour]) -> View:
    return _view(engine, hours, tail)


def for_operator(engine: Engine, hours: list[Hour]) -> View:
    found = status(engine)
    return _view(engine, hours, str) | {
        "operator": {
            "plan": found.plan,
            "today": found.today,
            "total": found.total,
            "problems": found.health.problems,
            "prices_known_ahead_s": found.prices_known_ahead_s,
            "costs_per_kwh": [hour.energy_cost_per_kwh for hour in hours],
        }
    }
