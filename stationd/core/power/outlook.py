"""What a plan must know of power: how fast a full site charges, and what a kWh adds to the peak's cost."""

import numpy as np

from stationd.core.calendar import QUARTER_S, Calendar, quarter_end_s
from stationd.core.state import State
from stationd.model.peak import added_peak_kw
from stationd.model.problem import Problem

LASTING_S = 600  # A shorter dip of the limit is over before it could matter to a price.
LEAST_SHARE = 0.02  # Plans assume at least this share of the limit, or a visit would have no end.


def planned_limit_kw(state: State, ahead_s: float = 0) -> float | None:
    """The limit to plan for, in steps of 15%, so that not every reading of the meter asks for a plan."""
    site, limit, now_s = state.rules.station, state.limit, state.now.steady_s
    whole_kw = site.whole_kw
    if whole_kw is None or (usable_kw := limit.usable_kw(site)) is None:
        return whole_kw
    is_lasting = limit.lasts_s(site, now_s) >= LASTING_S and limit.ends_s(site, now_s) >= now_s + ahead_s
    share = max((usable_kw if is_lasting else whole_kw - limit.lost_w / 1000) / whole_kw, LEAST_SHARE)
    return float(whole_kw * 1.15 ** round(np.log(share) / np.log(1.15)))


def peak_cost_per_kwh(
    state: State, calendar: Calendar, problem: Problem, wall_s: float, energy_kwh: float, car_kw: float
) -> float:
    """What one more car is expected to add to the cost of the month's peak, for each of its kWh.

    That is next to nothing once the peak has reached the site's limit, or surely will.
    """
    tariff, local = state.rules.tariff, calendar.local(wall_s)
    if not (tariff.peak_per_kw_month and energy_kwh > 1e-6):
        return 0
    next_month = local.replace(year=local.year + local.month // 12, month=local.month % 12 + 1, day=1)
    left_s = next_month.replace(hour=0, minute=0, second=0).timestamp() - quarter_end_s(wall_s) + QUARTER_S
    # A charge that is shorter than the peak's period counts only in part.
    span_s = max(energy_kwh / car_kw * 3600, tariff.peak_period_s)
    steps_kw = np.arange(problem.ports + 1) * energy_kwh * 3600 / span_s
    steps_kw = np.minimum(steps_kw, state.rules.station.whole_kw or np.inf)
    rate_now = max(calendar.rate_at(local), calendar.least_rate)
    rates = calendar.quarter_rates[2::4] * min(problem.arrivals_per_hour / rate_now, 10)
    load = min(problem.arrivals_per_hour * span_s / 3600, 1e6)
    day_loads = np.minimum(rates * span_s / 3600, 1e6)
    added_kw = added_peak_kw(load, day_loads, max(left_s, 0) / span_s, steps_kw, state.peak.month_kw(local))
    cost_per_kwh = tariff.peak_per_kw_month * added_kw / energy_kwh
    return float(f"{cost_per_kwh:.1g}") if cost_per_kwh >= state.rules.pricing.step / 10 else 0
