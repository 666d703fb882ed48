"""Figures 8 and 9: JoAP against QBA and greedy, in the real controller."""

import dataclasses
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sim_harness.paper import queue
from sim_harness.paper.findings import BEST, Experiment, Panel, Row, percent_over
from sim_harness.paper.setup import PENALTIES, PERIODS, Setup
from sim_harness.replay.outcomes import run_policy
from sim_harness.replay.pool import Report, run_all
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd.settings.rules import Policy

_SCHEMES: dict[str, Policy] = {
    "joap": "joap", "greedy": "greedy", f"greedy{BEST}": "greedy", "qba": "qba", f"qba{BEST}": "qba",
}  # fmt: skip
_START_WALL_S = 1_483_228_800  # This is in 2017, but a steady period has no use for the date.


class Measured(NamedTuple):
    profit_per_hour: float
    admitted_per_hour: float
    arrivals_per_hour: float
    bare_profit_per_hour: float  # This is the profit on the same cars in the bare queue.


def _measure(setup: Setup, penalty: float, period: int, _: Report) -> dict[str, Measured]:
    """Runs every scheme on the same cars, for one period of the day and one wait penalty."""
    settings, hours = setup.period(period, penalty), setup.effort.controller_hours
    rate = float(setup.rates_per_hour[4 * period])
    times_s, skip_days = queue.arrivals_s(rate, hours, setup.seed, 1 + period), queue.WARM_UP_S / DAY_S
    cars = TrafficTrace(_START_WALL_S, skip_days + hours / 24, [Car(at_s, 1) for at_s in times_s])
    measured = {}
    for name, policy in _SCHEMES.items():
        problem, scenario = queue.steady_problem(settings, policy), Scenario(settings, settings, cars)
        if name.endswith(BEST):
            plan = queue.best_plan(problem, setup.effort.tuning_hours, setup.seed)
            pricing = replace(settings.pricing, fixed_price_per_kwh=plan.solution.price_per_kwh)
            scenario = dataclasses.replace(scenario, settings=replace(settings, pricing=pricing))
        else:
            plan = queue.usual_plan(problem)
        result = run_policy(scenario, policy, skip_days, lambda _: None).result
        totals = float(result.profit), result.admitted, result.arrivals, queue.serve(times_s, [plan]).profit
        measured[name] = Measured(*(total / hours for total in totals))
    return measured


def profit_and_admission(setup: Setup) -> list[Experiment]:
    jobs = [partial(_measure, setup, *case) for case in product(PENALTIES, range(len(PERIODS)))]
    found = run_all("Comparing the schemes", jobs)
    by_penalty = {c: found[index * len(PERIODS) :][: len(PERIODS)] for index, c in enumerate(PENALTIES)}
    method = (
        f"The real controller, for {setup.effort.controller_hours:g} hours of each period of the day, on "
        "the same cars. Greedy and qba post the price that ignores congestion, unless said otherwise."
    )
    return [_profit(by_penalty, method), _admission(by_penalty)]


def _day(periods: list[dict[str, Measured]], name: str) -> Measured:
    """Averages one scheme's figures over the periods of the day."""
    return Measured(*np.mean([each[name] for each in periods], axis=0).tolist())


def _profit(by_penalty: dict[float, list[dict[str, Measured]]], method: str) -> Experiment:
    """Builds Figure 8. The numbers written out here are the percentages that the paper prints."""
    rows, panels = [], []
    for (c, periods), (gain, quiet_gain, qba) in zip(
        by_penalty.items(), [(330, 0.5, 44), (531, 2, None)], strict=True
    ):
        day = {name: _day(periods, name).profit_per_hour for name in _SCHEMES}
        quiet = {name: each.profit_per_hour for name, each in periods[1].items()}
        rows.append(Row(f"c = {c:g}: joap's profit", None, day["joap"], "$/h"))
        for end in ("", BEST):
            rows += [
                Row(
                    f"c = {c:g}: joap over greedy{end}", gain, percent_over(day["joap"], day["greedy" + end])
                ),
                Row("  from 04:00 to 08:00", quiet_gain, percent_over(quiet["joap"], quiet["greedy" + end])),
                Row(
                    f"c = {c:g}: qba{end}, as a share of joap",
                    qba,
                    100 + percent_over(day["qba" + end], day["joap"]),
                ),
            ]
        series = {name: [each[name].profit_per_hour for each in periods] for name in _SCHEMES}
        panels.append(Panel(f"c = {c:g} $ a minute", "time of day", "profit, $ an hour", PERIODS, series))
    runs = [run for periods in by_penalty.values() for each in periods for run in each.values()]
    gap = max(abs(run.profit_per_hour - run.bare_profit_per_hour) for run in runs)
    rows.append(Row("largest gap between the controller and the bare queue", None, gap, "$/h"))
    return Experiment(
        "profit",
        "Profit against the baselines (Figure 8)",
        method,
        rows,
        "The paper gives neither the baselines' price nor U(φ), and the gain depends on little else. At "
        "the price that ignores congestion the ports are swamped, and waits cost greedy nearly all its "
        "margin and qba far more. At their own best prices both come much closer. For qba at c = 1 the "
        "paper says only that it makes a loss.",
        panels,
    )


def _admission(by_penalty: dict[float, list[dict[str, Measured]]]) -> Experiment:
    """Builds Figure 9. The numbers written out here are the percentages that the paper prints."""

    def share(measured: Measured) -> float:
        return 100 * measured.admitted_per_hour / measured.arrivals_per_hour

    rows, panels = [], []
    for (c, periods), printed in zip(
        by_penalty.items(),
        [{"joap": 85, "greedy": 70, "qba": 86}, {"joap": 80, "greedy": 69, "qba": 86}],
        strict=True,
    ):
        for name, policy in _SCHEMES.items():
            rows.append(Row(f"c = {c:g}: {name}", printed[policy], share(_day(periods, name))))
        series = {name: [share(each[name]) for each in periods] for name in _SCHEMES}
        panels.append(Panel(f"c = {c:g} $ a minute", "time of day", "admitted, %", PERIODS, series))
    return Experiment(
        "admission",
        "The share admitted against the baselines (Figure 9)",
        "The same runs as for profit.",
        rows,
        "The price sets how long a car holds a port, and so how many fit. The paper's shares for the "
        "baselines lie between those at our two prices. JoAP is solved on true waits here, not on formula "
        "(12), and then earns most by selling more to each of fewer drivers.",
        panels,
    )
