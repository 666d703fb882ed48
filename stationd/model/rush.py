"""A rush that is shorter than a visit, as a steady problem that the tables can answer.

No gate can both let such a rush fill the ports and stop the cars behind it, so `joap` limits the wait.
"""

from collections.abc import Callable

from msgspec.structs import replace

from stationd.model.offers import Prices, visits
from stationd.model.problem import Problem, Solution
from stationd.settings.rules import Admission


def solve_rush(problem: Problem, solve_steady: Callable[[Problem], Solution]) -> Solution:
    """Solves a steady problem with the arrivals multiplied by the crowding, and scales the money back."""
    crowding, is_joap = _felt_crowding(problem), problem.admission.policy == "joap"
    steady = replace(
        problem,
        arrivals_per_hour=problem.arrivals_per_hour * crowding,
        admission=Admission("wait_limit") if is_joap else problem.admission,
        crowding=None,
    )
    solution = solve_steady(steady)
    profit, margin = solution.profit_per_hour / crowding, solution.margin_per_hour / crowding
    solution = replace(solution, profit_per_hour=profit, margin_per_hour=margin)
    if not is_joap or solution.price_per_kwh is None:
        return solution
    # In one visit's time, the gate passes a full car park and one more car for each port.
    service_s = float(visits(problem, solution.price_per_kwh).service_s[0])
    count = problem.parking_places + problem.ports
    return replace(solution, sub_processes=count, spacing_s=service_s, tau=problem.ports / count)


def _felt_crowding(problem: Problem) -> float:
    """Returns the factor for the arrival rate, in steps of 0.05.

    It falls from `problem.crowding` towards 1 where cars have room to wait and are worth the wait, since a
    peak then just drains away.
    """
    if not (problem.crowding and (prices := Prices(problem)).exist):
        return 1
    visit = visits(problem, prices.uncongested())
    margin, penalty = float(visit.margin[0]), problem.pricing.wait_penalty_per_minute / 60
    worth = max(margin, 0) / max(penalty * float(visit.service_s[0]), 1e-100)
    # The patience is counted in service times.
    patience = min(worth, problem.parking_places / problem.ports - 1)
    return round(20 * (1 + (problem.crowding - 1) / (1 + patience**2))) / 20
