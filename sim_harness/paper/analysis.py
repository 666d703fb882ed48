"""Figures 4 and 5: the paper's two formulas against simulation."""

import math

import numpy as np
from msgspec.structs import replace

from sim_harness.paper import queue
from sim_harness.paper.findings import Experiment, Panel, Row
from sim_harness.paper.setup import Setup
from stationd.model import paper, waits
from stationd.model.problem import Solution

_METHOD = "A bare queue behind the controller's gate, with τ = 1.01 and {cars:,} arrivals for each point."


def _gated(
    setup: Setup, n: int, rate_per_hour: float, power_kw: float, kwh: float
) -> tuple[float, queue.Served]:
    """Simulates a gate of `n` sub-processes with parking for all. Returns its spacing and the outcome."""
    problem = queue.steady_problem(setup.period(0, 0), "joap")
    problem = replace(problem, port_power_kw=power_kw, parking_places=10_000)
    spacing_s = paper.TAU * n * kwh / power_kw * 3600 / problem.ports
    plan = queue.planned(problem, Solution(open=True, energy_kwh=kwh, sub_processes=n, spacing_s=spacing_s))
    times_s = queue.arrivals_s(rate_per_hour, setup.effort.cars / rate_per_hour, setup.seed, n)
    return spacing_s, queue.serve(times_s, [plan])


def admission_formula(setup: Setup) -> Experiment:
    """Figure 4: compares the share admitted by the paper's formula (8) with simulation."""
    rates, panels, gaps = [0.1, 0.2, 0.4, 0.6, 1.0][:: setup.effort.every], [], []
    for n in (3, 4, 5):
        formula, simulated = [], []
        for rate in rates:
            spacing_s, served = _gated(setup, n, rate, power_kw=3.3, kwh=35)
            formula.append(100 * float(1 - paper.state_probabilities(n, rate / 3600 * spacing_s)[-1]))
            simulated.append(100 * served.admitted)
        gaps += np.abs(np.subtract(formula, simulated)).tolist()
        series = {"formula (8)": formula, "simulation": simulated}
        panels.append(Panel(f"{n} sub-processes", "arrivals an hour", "admitted, %", rates, series))
    return Experiment(
        "admission_formula",
        "The share admitted: analysis against simulation (Figure 4)",
        _METHOD.format(cars=setup.effort.cars) + " Cars take 35 kWh at 3.3 kW.",
        [Row("largest gap between (8) and simulation", 0.01, max(gaps), "points")],
        "The formula is exact. The gap is sampling error, which at this length is about "
        f"{50 / math.sqrt(setup.effort.cars):.2f} points for one point.",
        panels,
    )


def wait_formula(setup: Setup) -> Experiment:
    """Figure 5: compares the waits of the paper's formula (12) and of our model with simulation."""
    site, rate = setup.station.station, 24.0
    energies, panels = [1.0, 1.5, 2.0, 2.5, 3.0][:: setup.effort.every], []
    for n in (5, 6, 8):
        rows = []
        for kwh in energies:
            spacing_s, served = _gated(setup, n, rate, site.port_power_kw, kwh)
            case = site.ports, n, spacing_s, rate, kwh / site.port_power_kw * 3600
            by_unit = [paper.mean_wait_s(*case, unit_s=unit_s) for unit_s in (60, 3600)]
            rows.append([waits.mean_wait_s(*case), *by_unit, served.mean_wait_s])
        names = ("stationd's model", "(12) worked in minutes", "(12) worked in hours", "simulation")
        series = dict(zip(names, (np.transpose(rows) / 60).tolist(), strict=True))
        panels.append(Panel(f"{n} sub-processes", "kWh a car", "mean wait, minutes", energies, series, "log"))

    def gap(name: str) -> float:
        """Returns the largest error of this series against the simulation, in percent."""
        ratios = [np.divide(panel.series[name], panel.series["simulation"]) for panel in panels]
        return 100 * float(np.abs(np.subtract(ratios, 1)).max())

    return Experiment(
        "wait_formula",
        "The mean wait: analysis against simulation (Figure 5)",
        _METHOD.format(cars=setup.effort.cars) + " There are 24 arrivals an hour.",
        [Row(f"largest error of {name}", 0.1 if "(12)" in name else None, gap(name)) for name in names[:-1]],
        "Formula (12) is a time cubed, so its value depends on the unit of time, and it fits in neither. "
        "stationd does not use it.",
        panels,
    )
