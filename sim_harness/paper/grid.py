"""Figure 10: the grid's peak load, against uncontrolled charging."""

import numpy as np
from msgspec.structs import replace

from sim_harness.paper import queue
from sim_harness.paper.findings import Experiment, Panel, Row
from sim_harness.paper.setup import BASE_LOAD, PENALTIES, Setup
from sim_harness.replay.outcomes import busy_ports
from sim_harness.world import traffic
from stationd.core.events import Planned
from stationd.model.erlang import Floats
from stationd.settings.rules import Policy


def _hourly_plans(setup: Setup, penalty: float, policy: Policy) -> list[Planned]:
    problem = queue.steady_problem(setup.period(0, penalty), policy)
    return [
        queue.usual_plan(replace(problem, energy_cost_per_kwh=cost, arrivals_per_hour=rate))
        for day in setup.costs_per_kwh[: setup.effort.grid_days].tolist()
        for cost, rate in zip(day, setup.rates_per_hour.tolist(), strict=True)
    ]


def _loads_kw(setup: Setup, penalty: float) -> dict[str, Floats]:
    """Returns each scheme's mean load for each hour of the day. The first day is a warm-up."""
    days, power_kw = setup.effort.grid_days, setup.station.station.port_power_kw
    times_s = [car.at_s for car in traffic.poisson(setup.station, 0, days, setup.seed).cars]
    joap, greedy = _hourly_plans(setup, penalty, "joap"), _hourly_plans(setup, penalty, "greedy")
    kwh = [greedy[int(at_s // 3600)].solution.energy_kwh or 0 for at_s in times_s]
    charging = {
        "joap": queue.serve(times_s, joap, 3600).charging,
        "greedy": queue.serve(times_s, greedy, 3600).charging,
        "uncontrolled": np.column_stack([times_s, np.add(times_s, np.multiply(kwh, 3600 / power_kw))]),
    }
    edges_s = 3600 * np.arange(24.0, 24 * days + 1)
    return {
        name: power_kw * busy_ports(spans, edges_s).reshape(-1, 24).mean(axis=0)
        for name, spans in charging.items()
    }


def grid_peak(setup: Setup) -> Experiment:
    small_kw = setup.base_load_mw * np.mean(BASE_LOAD) / setup.base_load_mw.mean()
    grids = {"base in MW": 1000 * setup.base_load_mw, "base scaled to kW": small_kw}
    rows, panels = [], []
    for c, printed in zip(
        PENALTIES, [{"joap": 9.5, "greedy": 1.9}, {"joap": 10.9, "greedy": 2.1}], strict=True
    ):
        loads_kw = _loads_kw(setup, c)
        for grid, base_kw in grids.items():
            peaks_kw = {name: float((base_kw + load_kw).max()) for name, load_kw in loads_kw.items()}
            for name, cut in printed.items():
                ours = 100 * (1 - peaks_kw[name] / peaks_kw["uncontrolled"])
                rows.append(Row(f"c = {c:g}, {grid}: peak cut by {name}", cut, ours))
        series = {name: (small_kw + load_kw).tolist() for name, load_kw in loads_kw.items()}
        series["base load"] = small_kw.tolist()
        panels.append(
            Panel(
                f"c = {c:g} $ a minute", "hour of the day", "kW, base scaled to kW", list(range(24)), series
            )
        )
    return Experiment(
        "grid",
        "The grid's peak against uncontrolled charging (Figure 10)",
        f"A bare queue for {setup.effort.grid_days} days, planned anew each hour. Uncontrolled cars all "
        "charge on arrival, and buy what they would at the price that ignores congestion. The peak is the "
        "mean day's.",
        rows,
        "Four ports draw at most 46 kW, which is nothing beside a base load of hundreds of MW; the paper "
        "does not say how it scales one to the other. With the base scaled to Table II's mean in kW the "
        "cut is large, but it comes from having four ports, so greedy gets nearly the same.",
        panels,
    )
