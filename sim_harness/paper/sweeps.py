"""Figures 11 and 12: what τ and the wait penalty change."""

from functools import partial

import numpy as np
from msgspec.structs import replace

from sim_harness.paper import queue
from sim_harness.paper.findings import BEST, Experiment, Panel, Row, percent_over
from sim_harness.paper.setup import PENALTIES, PERIODS, Setup
from sim_harness.replay.pool import Report, run_all
from stationd.core.events import Planned
from stationd.model.paper import TAU
from stationd.settings.rules import Admission

_METHOD = "A bare queue, for {hours:,g} hours of each period of the day, on the same cars."


def _served(setup: Setup, period: int, plan: Planned) -> queue.Served:
    rate = plan.plan_request.problem.arrivals_per_hour
    return queue.serve(queue.arrivals_s(rate, setup.effort.queue_hours, setup.seed, 1 + period), [plan])


def tau(setup: Setup) -> Experiment:
    """Figure 11: compares the profit at the paper's fixed τ with that at the best τ."""
    panels, fixed, free = [], f"τ = {TAU}", "τ optimised"
    for c in PENALTIES:
        series: dict[str, list[float]] = {free: [], fixed: []}
        for period in range(len(PERIODS)):
            problem = queue.steady_problem(setup.period(period, c), "joap")
            for name, each in ((free, problem), (fixed, replace(problem, admission=Admission(tau=TAU)))):
                series[name].append(
                    _served(setup, period, queue.usual_plan(each)).profit / setup.effort.queue_hours
                )
        panels.append(Panel(f"c = {c:g} $ a minute", "time of day", "profit, $ an hour", PERIODS, series))
    gains = [percent_over(*pair) for panel in panels for pair in zip(*panel.series.values(), strict=True)]
    return Experiment(
        "tau",
        "Fixed against optimised τ (Figure 11)",
        _METHOD.format(hours=setup.effort.queue_hours),
        [
            Row("mean gain from optimising τ", 5.9, float(np.mean(gains))),
            Row("largest gain", None, max(gains)),
        ],
        "The paper does not list its scenarios; ours are Table II's six periods at both penalties. Here the "
        "price and n are also solved anew for the fixed τ, which makes up for part of it.",
        panels,
    )


def _day(setup: Setup, penalty: float, _: Report) -> dict[str, tuple[float, float]]:
    """Returns each scheme's profit a day, and the percentage of cars that it admits."""
    runs: dict[str, list[queue.Served]] = {"joap": [], "greedy": [], f"greedy{BEST}": []}
    for period in range(len(PERIODS)):
        settings = setup.period(period, penalty)
        joap, greedy = queue.steady_problem(settings, "joap"), queue.steady_problem(settings, "greedy")
        best = queue.best_plan(greedy, setup.effort.tuning_hours, setup.seed)
        for served, plan in zip(
            runs.values(), (queue.usual_plan(joap), queue.usual_plan(greedy), best), strict=True
        ):
            served.append(_served(setup, period, plan))
    return {
        name: (
            4 * sum(each.profit for each in served) / setup.effort.queue_hours,
            100 * float(np.average([each.admitted for each in served], weights=setup.rates_per_hour[::4])),
        )
        for name, served in runs.items()
    }


def penalty(setup: Setup) -> Experiment:
    """Figure 12: shows how the profit and the share admitted change with the wait penalty."""
    penalties = sorted({3.2, *[round(0.4 * k, 1) for k in range(1, 10, setup.effort.every)]})
    days = run_all("Sweeping the penalty", [partial(_day, setup, c) for c in penalties])
    profit, admitted = ({name: [day[name][part] for day in days] for name in days[0]} for part in (0, 1))
    joap = profit["joap"]
    rows = [
        Row("joap's profit, from c = 0.4 to 3.6", -8.9, percent_over(joap[-1], joap[0])),
        Row("joap's share admitted, likewise", -1.3, percent_over(admitted["joap"][-1], admitted["joap"][0])),
    ]
    for name in ("greedy", f"greedy{BEST}"):
        greedy = profit[name]
        rows += [
            Row(f"profit of {name}, from c = 0.4 to 3.2", 98.5, percent_over(greedy[-2], greedy[0])),
            Row("  from 3.2 to 3.6", -6.6, percent_over(greedy[-1], greedy[-2])),
            Row(f"joap over {name}, for all c", 118, percent_over(sum(joap), sum(greedy))),
        ]
    return Experiment(
        "penalty",
        "The sweep of the wait penalty (Figure 12)",
        _METHOD.format(hours=setup.effort.queue_hours),
        rows,
        "Greedy gains from a higher penalty, as in the paper, because it then refuses the cars that would "
        "only just pay for their wait. How much depends on its price, which the paper does not give. "
        "JoAP's loss follows from true waits here, not from formula (12).",
        [
            Panel("Profit", "c, $ a minute", "$ a day", penalties, profit),
            Panel("Admission", "c, $ a minute", "admitted, %", penalties, admitted),
        ],
    )
