"""What each limit is expected to leave the cars, from now on."""

import math

from stationd.core.calendar import Calendar
from stationd.core.deadlines.costs import AHEAD_S
from stationd.core.ports import Port
from stationd.core.power.building import connection_w
from stationd.core.power.room import SITE, UNLIMITED_W, WHOLE, Wiring
from stationd.core.state import State
from stationd.scheduling.problem import HOUR_S, Steps
from stationd.settings.supply import Supply, watts

LEAST_TROUBLE_S = 900


def stuck_until_s(state: State, port: Port) -> float | None:
    """The Unix time until which a port is expected not to obey: as long again as it has not so far."""
    share, now = port.share, state.now
    if not share or not (port.state == "offline" or share.is_overdue):
        return None
    since_s = port.since_s if port.state == "offline" else share.over_since_s or now.steady_s
    return now.wall_s + max(now.steady_s - since_s, LEAST_TROUBLE_S)


def step_of(port: Port, supply: Supply) -> int:
    """The watts by which the port's power can be set."""
    return supply.ampere_w if supply.holds_amps else (port.share and port.share.ampere_w) or 1


def _steps_w(state: State, wiring: Wiring) -> dict[str, int]:
    """For each limit, the coarsest step of the ports under it. A part of a step is of no use."""
    steps_w: dict[str, int] = {}
    for port in state.ports.values():
        supply = state.rules.station.supply_of(port.number)
        for name, part in wiring.load(supply, None) if step_of(port, supply) > 1 else ():
            steps_w[name] = max(steps_w.get(name, 1), step_of(port, supply) * part // WHOLE)
    return steps_w


def expected_limits_kw(
    state: State, wiring: Wiring, calendar: Calendar, *, is_sure: bool
) -> dict[str, Steps]:
    """What each limit will leave over time, after outside orders, the building and stuck ports.

    With `is_sure`, a charger that is out of reach is never expected to give its power back.
    """
    site, now = state.rules.station, state.now
    fixed_w = wiring.limits_w | {SITE: watts(site.max_power_kw) if site.max_power_kw else UNLIMITED_W}
    orders = [
        (_order_ends_s(state, order.heard_s, order.until_s(0)), watts(order.in_force_kw(site)))
        for order in state.limit.orders.values()
        if order.in_force_kw(site) < math.inf
    ]
    stuck = []
    for port in state.ports.values():
        if port.share and (until_s := stuck_until_s(state, port)):
            supply = site.supply_of(port.number)
            load, held_w = wiring.load(supply, port.share.phases), port.share.held_w(supply.most_w)
            stuck.append((math.inf if is_sure else until_s, load, held_w))
    changes_s = {now.wall_s, *(each[0] for each in orders), *(each[0] for each in stuck)} - {math.inf}
    if site.grid:
        first_s = (now.wall_s // HOUR_S + 1) * HOUR_S
        changes_s |= set(range(int(first_s), int(first_s + AHEAD_S), HOUR_S))
    steps_w = _steps_w(state, wiring)
    found: dict[str, list[tuple[float, float]]] = {}
    for at_s in sorted(changes_s):
        limits_w = fixed_w.copy()
        for name, left_w in _grid_left_w(state, calendar, at_s).items():
            limits_w[name] = min(limits_w.get(name, left_w), left_w)
        limits_w[SITE] = min([limits_w[SITE], *(limit_w for until_s, limit_w in orders if at_s < until_s)])
        for until_s, load, held_w in stuck:
            for name, part in load if at_s < until_s else ():
                limits_w[name] -= held_w * part // WHOLE
        for name, limit_w in limits_w.items():
            steps = found.setdefault(name, [])
            usable_kw = max(limit_w - limit_w % steps_w.get(name, 1), 0) / 1000
            if not steps or steps[-1][1] != usable_kw:
                steps.append((at_s, usable_kw))
    return {name: tuple(steps) for name, steps in found.items()}


def _order_ends_s(state: State, heard_s: float, until_s: float) -> float:
    """The Unix time at which an outside limit should end.

    One that is being renewed may last as long again.
    """
    now, since_s = state.now, state.limit.lowered_since_s
    if state.rules.station.after_power_limit != "lift":
        return math.inf
    return now.wall_s + max(until_s - now.steady_s, 0 if since_s is None else heard_s - since_s)


def _grid_left_w(state: State, calendar: Calendar, at_s: float) -> dict[str, int]:
    """The building is expected to draw what it does now, and from the next hour on what it usually does."""
    site, building = state.rules.station, state.building
    if not site.grid:
        return {}
    left_w = building.left_w(site)
    if at_s == state.now.wall_s:
        return left_w
    hour, usual_w = calendar.local(at_s).hour, building.usual_left_w if building.estimates else {}
    # No promise rests on sunshine.
    return {
        name: min(usual_w.get(name, {}).get(hour, left_w[name]), whole_w)
        for name, whole_w in connection_w(site).items()
    }
