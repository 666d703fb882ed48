"""How large a connection pays: the same replay under other limits, and what the report says of it."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from sim_harness.replay.outcomes import Outcome, run_policy
from sim_harness.replay.pool import Report, run_all
from sim_harness.replay.table import number, period
from sim_harness.runs import Result
from sim_harness.world.peak import PeakTariff
from sim_harness.world.site import Scenario

# The first limits to try are these shares of the most that the cars draw together.
_SHARES = (0.15, 0.3, 0.45, 0.6, 0.8)
_AS_GOOD = 0.03  # A limit within this share of the best profit counts as equally good.
_LEAST_KW, _MOST_KW = 0.1, 1e6  # The settings allow no limit outside these.


class Sizes(NamedTuple):
    results: dict[float, Result]  # The keys are the limits in kW, in rising order.
    own_kw: float | None
    floor_kw: float  # The settings allow no lower limit.

    @property
    def best_kw(self) -> float:
        """The limit that earns most. Among equals, it is the smallest."""
        return max(self.results, key=lambda limit_kw: self.results[limit_kw].profit)

    @property
    def good_kw(self) -> list[float]:
        """The limits that earn as much as the best one, for all that a replay can tell."""
        best = float(self.results[self.best_kw].profit)
        return [kw for kw, each in self.results.items() if float(each.profit) >= best - _AS_GOOD * abs(best)]


def round_kw(power_kw: float, up: bool = False) -> float:
    """Rounds a power to two figures, within the range that the settings allow."""
    digits = 1 - math.floor(math.log10(power_kw := max(power_kw, _LEAST_KW)))
    scaled = round(power_kw * 10.0**digits, 6)
    return min(round((math.ceil(scaled) if up else round(scaled)) / 10.0**digits, 2), _MOST_KW)


def limited(scenario: Scenario, limit_kw: float | None) -> Scenario:
    station = replace(scenario.settings.station, max_power_kw=limit_kw, after_power_limit="lift")
    return dataclasses.replace(scenario, settings=replace(scenario.settings, station=station))


def lowest_limit_kw(scenario: Scenario) -> float:
    """Returns the lowest site limit that the other settings allow."""
    station = scenario.settings.station
    after_kw = 0 if isinstance(station.after_power_limit, str) else station.after_power_limit
    return max(_LEAST_KW, after_kw, *(station.supply_of(port).least_w / 1000 for port in scenario.ports))


def _run(scenario: Scenario, policy: str, skip_days: float, limit_kw: float, report: Report) -> Result:
    return run_policy(limited(scenario, limit_kw), policy, skip_days, report).result


def sizes(scenario: Scenario, skip_days: float, lead: Outcome) -> Sizes:
    """Replays the policy under limits up to the most that the cars draw with no limit.

    Two more runs then try the halfway points on each side of the best.
    """
    station, free = scenario.settings.station, lead
    results = {station.max_power_kw: lead.result} if station.max_power_kw else {}
    if results:
        job = partial(run_policy, limited(scenario, None), lead.policy, skip_days)
        (free,) = run_all("Lifting the limit", [job])
    floor_kw = lowest_limit_kw(scenario)
    top_kw = round_kw(float(free.trace.load.power_kw.max(initial=0)) or station.port_power_kw, up=True)

    def add(limits_kw: Iterable[float]) -> Sizes:
        new_kw = sorted({max(each, floor_kw) for each in limits_kw} - results.keys())
        jobs = [partial(_run, scenario, lead.policy, skip_days, each) for each in new_kw]
        results.update(zip(new_kw, run_all("Varying the connection", jobs), strict=True))
        return Sizes(dict(sorted(results.items())), station.max_power_kw, floor_kw)

    found = add([top_kw, *(round_kw(share * top_kw) for share in _SHARES)])
    below_kw = max((each for each in results if each < found.best_kw), default=0)
    above_kw = min((each for each in results if each > found.best_kw), default=None)
    return add(round_kw((found.best_kw + each) / 2) for each in (below_kw, above_kw) if each is not None)


def advice(found: Sizes, scenario: Scenario, skip_days: float, others: Iterable[Result]) -> Iterator[str]:
    """Yields the sentences on the best limit. `others` are the results with the settings as they are."""
    divisor, per = period(scenario.traffic.days - skip_days)
    money, best_kw = f"{scenario.settings.station.currency} {per}", found.best_kw
    best, lowest_kw, highest_kw = found.results[best_kw], min(found.results), max(found.results)
    good_kw, other_kw = found.good_kw, found.own_kw or highest_kw
    which = f"{best_kw:g} kW earns most"
    if len(good_kw) > 1:
        which = f"those from {good_kw[0]:g} to {good_kw[-1]:g} kW earn about the same, and the most"
    yield (
        f"Of the limits tried, {which} under {best.policy}: {number(float(best.profit) / divisor)} {money}, "
        f"after {number(float(best.peak_cost) / divisor)} for the peak."
    )
    if other_kw not in good_kw:
        extra = float(best.profit - found.results[other_kw].profit) / divisor
        whose = "your limit of" if found.own_kw else "the largest,"
        yield f"That is {number(extra)} more than with {whose} {other_kw:g} kW."
    elif found.own_kw:
        yield "Your own limit is among them." if len(good_kw) > 1 else "That is the limit that you have set."
    if good_kw == [highest_kw]:
        yield "It is at the upper edge of the range, but with no limit the cars drew no more than that."
    elif best_kw == lowest_kw:
        why = "the settings allow no less" if best_kw == found.floor_kw else "a smaller one may earn more"
        yield f"{lowest_kw:g} kW is at the lower edge of the range: {why}."
    if (rival := max([best, *others], key=lambda each: each.profit)).policy != best.policy:
        yield (
            f"But {rival.policy} earns {number(float(rival.profit) / divisor)} with the connection as it is. "
            "Choose the policy first, since the best limit depends on it."
        )
    if not PeakTariff(scenario.settings, scenario.traffic, skip_days).sees_a_month:
        yield (
            "The replay is too short to show a month's peak, so large connections look cheaper than they "
            "are. Replay at least one whole calendar month."
        )


def rows(found: Sizes, days: float) -> list[list[str]]:
    divisor, _ = period(days)
    table = [["limit, kW", "profit", "peak cost", "peak kW", "kWh", "mean wait"]]
    for limit_kw, each in found.results.items():
        marks = []
        if limit_kw in found.good_kw:
            marks.append("best" if len(found.good_kw) == 1 else "as good")
        if limit_kw == found.own_kw:
            marks.append("yours")
        table.append(
            [
                f"{limit_kw:g} ({', '.join(marks)})" if marks else f"{limit_kw:g}",
                number(float(each.profit) / divisor),
                number(float(each.peak_cost) / divisor),
                number(each.peak_kw or 0),
                number(float(each.energy_kwh) / divisor),
                f"{each.mean_wait_s / 60:,.1f} min",
            ]
        )
    return table
