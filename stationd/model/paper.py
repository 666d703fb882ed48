"""The method of Wang, Bi, Zhang and Huang (arXiv 1705.02116), kept for comparison. The daemon never uses it.

It knows nothing of spread, changeover or parking. Its wait formula is a time cubed, so the answer depends on
the unit of time, `unit_s`. The spacing is the appendix's, tau * n * service / ports.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy import optimize, special

from stationd.model import erlang
from stationd.model.offers import Prices
from stationd.model.problem import Problem, Solution
from stationd.model.solver import CLOSED, solve, within_reason
from stationd.settings.rules import Admission, Pin

TAU = 1.01  # The paper's tau is used unless the settings fix another.
MINUTE_S = 60  # The paper gives its rates per minute.
_FULL = 1 - 1e-9


def state_probabilities(sub_processes: int, offered: float) -> erlang.Floats:
    """Lemma 1: the chance that 0, 1, ... n sub-processes are busy."""
    busy = np.arange(sub_processes + 1)
    chances: erlang.Floats = special.softmax(special.xlogy(busy, offered) - special.gammaln(busy + 1))
    return chances


class Gaps(NamedTuple):
    """The time that `ports` admissions take: the paper's Y."""

    mean_s: float
    variance_s2: float


def admission_gaps(ports: int, sub_processes: int, spacing_s: float, arrivals_per_hour: float) -> Gaps:
    """The mean is the one in the proof of Theorem 1, and the variance is from the density of Lemma 2."""
    offered = arrivals_per_hour / 3600 * spacing_s
    chances, busy = state_probabilities(sub_processes, offered)[1:], np.arange(1, sub_processes + 1)
    mean_s = spacing_s * float(chances @ (1 / (busy + 1)))
    square_s2 = spacing_s**2 * float(chances @ (2 / ((busy + 1) * (busy + 2))))
    admitted_per_s = arrivals_per_hour / 3600 * erlang.admit_probability(sub_processes, offered)
    return Gaps(ports / admitted_per_s, ports * (square_s2 - mean_s**2))


def phase_type_means_s(gaps: Gaps) -> tuple[complex, complex]:
    """The means of the two exponentials in (11). They are real only if variance >= 2 * mean**2."""
    half_apart_s = cmath.sqrt(gaps.variance_s2 / 2 - gaps.mean_s**2)
    return gaps.mean_s + half_apart_s, gaps.mean_s - half_apart_s


def mean_wait_s(
    ports: int,
    sub_processes: int,
    spacing_s: float,
    arrivals_per_hour: float,
    service_s: float,
    unit_s: float = MINUTE_S,
) -> float:
    """Theorem 1, worked in `unit_s` and read as a time in that unit. Huge if the queue is unstable."""
    if arrivals_per_hour < 1e-12:
        return 0.0
    gaps = admission_gaps(ports, sub_processes, spacing_s, arrivals_per_hour)
    first_s, second_s = phase_type_means_s(gaps)
    bracket_s2 = service_s**2 + (service_s * (first_s + second_s) + first_s**2 + second_s**2).real
    load = service_s / gaps.mean_s
    return load * service_s / (2 * (1 - min(load, _FULL))) * bracket_s2 / unit_s**2


def _plan(problem: Problem, sub_processes: int, price: float, unit_s: float) -> Solution:
    """Returns the paper's predictions for a gate and price. Its (13a) charges waits to refused cars too."""
    ports, rate, admission = problem.ports, problem.arrivals_per_hour, problem.admission
    energy_kwh = problem.demand.energy_kwh(price)
    service_s = max(energy_kwh, 1e-12) / problem.port_power_kw * 3600
    tau = TAU if admission.tau == "auto" else admission.tau
    spacing_s = min(
        admission.pin.spacing_s if admission.pin else tau * sub_processes * service_s / ports, 1e30
    )
    admitted = erlang.admit_probability(sub_processes, rate / 3600 * spacing_s)
    wait_s = mean_wait_s(ports, sub_processes, spacing_s, rate, service_s, unit_s)
    margin_per_hour = rate * admitted * Prices(problem).margin_per_kwh(price) * energy_kwh
    return Solution(
        open=True,
        price_per_kwh=price,
        energy_kwh=energy_kwh,
        sub_processes=sub_processes,
        spacing_s=spacing_s,
        tau=spacing_s * ports / (sub_processes * service_s) if admission.pin else tau,
        admit_probability=admitted,
        mean_wait_s=wait_s,
        profit_per_hour=margin_per_hour - rate * problem.pricing.wait_penalty_per_minute / 60 * wait_s,
        margin_per_hour=margin_per_hour,
    )


def _relax_and_round(problem: Problem, prices: Prices, unit_s: float) -> Solution:
    """Lemma 3: optimise with n as a real number, then the price alone for the whole number on each side."""
    lowest, highest = prices.uncongested(), prices.high
    pin = problem.admission.pin
    counts = (pin.sub_processes,) * 2 if pin else (1, 3 * problem.ports)

    def price_at(position: float) -> float:
        """The wait grows as a high power of the energy, so the search runs over the energy's logarithm."""
        energy_kwh = problem.demand.energy_kwh(lowest) * math.exp(position)
        price = problem.demand.max_price_per_kwh * math.exp(-problem.demand.elasticity_per_kwh * energy_kwh)
        return min(max(price, lowest), highest)

    def loss(n: float, position: float) -> float:
        """Returns minus the profit, interpolated between whole n. asinh tames the huge losses of overload."""
        price, below = price_at(position), math.floor(n)
        low, high = (_plan(problem, each, price, unit_s).profit_per_hour for each in (below, below + 1))
        return -math.asinh(low + (n - below) * (high - low))

    def best_position(n: float) -> float:
        start = min(range(-10, 1), key=lambda position: loss(n, position))
        bounds = (start - 1, min(start + 1, 0))
        return float(optimize.minimize_scalar(lambda position: loss(n, position), bounds=bounds).x)

    n = min(max(problem.ports, counts[0]), counts[1])
    relaxed = optimize.minimize(lambda x: loss(*x), [n, best_position(n)], bounds=[counts, (-11, 0)]).x[0]
    plans = [
        _plan(problem, whole, prices.posted(price_at(best_position(whole))), unit_s)
        for whole in (math.floor(relaxed), math.ceil(relaxed))
    ]
    return max(plans, key=lambda plan: plan.profit_per_hour)


def solve_paper(problem: Problem, unit_s: float = MINUTE_S) -> tuple[Solution, Solution]:
    """Returns the paper's plan with its own predictions, and the same plan with what it really does.

    The plan is a `joap` plan whatever the policy, and closes only when no price covers the cost.
    """
    problem = within_reason(problem)
    prices = Prices(problem)
    if not prices.exist:
        return CLOSED, CLOSED
    if prices.margin_per_kwh(prices.uncongested()) < 0:
        if problem.pricing.when_unprofitable == "close":
            return CLOSED, CLOSED
        pin = problem.admission.pin
        claimed = _plan(problem, pin.sub_processes if pin else problem.ports, prices.least_bad(), unit_s)
    else:
        claimed = _relax_and_round(problem, prices, unit_s)
    assert claimed.sub_processes and claimed.spacing_s is not None
    held = replace(
        problem,
        pricing=replace(problem.pricing, fixed_price_per_kwh=claimed.price_per_kwh, when_unprofitable="sell"),
        admission=Admission(pin=Pin(sub_processes=claimed.sub_processes, spacing_s=claimed.spacing_s)),
    )
    return claimed, solve(held)
