"""The admission rule of each policy. Its price and limits come from the solver."""

from collections.abc import Callable

from msgspec import Struct

from stationd.core.events import Planned
from stationd.messages import Reason
from stationd.settings.rules import Policy


class Gate(Struct):
    """The times of the latest admissions. They belong to no plan, so n and T_v can change freely."""

    admitted_s: list[float] = []

    def opens_in_s(self, sub_processes: int, spacing_s: float, now_s: float) -> float:
        """The time until one more admission fits in `sub_processes` (n) for each `spacing_s` (T_v)."""
        if len(self.admitted_s) < sub_processes:
            return 0
        return max(spacing_s - (now_s - self.admitted_s[-sub_processes]), 0)

    def record(self, now_s: float, sub_processes: int) -> None:
        # Only the last n matter; the rest are for a later plan with a larger n.
        keep = 500 + 4 * sub_processes
        self.admitted_s.append(now_s)
        if len(self.admitted_s) > 2 * keep:
            del self.admitted_s[:-keep]

    def give_back(self, admitted_s: float) -> None:
        """Forgets the admission at that time, whose car took no energy. An old one may be gone already."""
        if admitted_s in self.admitted_s:
            self.admitted_s.remove(admitted_s)


class Candidate(Struct, frozen=True):
    now_s: float
    energy_kwh: float
    wait_s: float  # This is the wait that the station could promise.
    has_own_line: bool = False  # Ports differ in plugs, so one line can be long while other ports are free.
    passes_gate: bool = False  # The car finds a free port and no queue, and the settings let such a car in.


class Verdict(Struct, frozen=True):
    reason: Reason
    retry_after_s: float | None = None


ADMIT = Verdict("admitted")


def _within(candidate: Candidate, limit_s: float | None) -> Verdict:
    """Admits the car if its wait is within the limit, and otherwise says when to try again."""
    if limit_s is None or candidate.wait_s <= limit_s:
        return ADMIT
    return Verdict("wait", candidate.wait_s - limit_s)


def _joap(plan: Planned, gate: Gate, candidate: Candidate) -> Verdict:
    """Admits a car if the gate is open and its wait is acceptable."""
    sub_processes, spacing_s = plan.solution.sub_processes, plan.solution.spacing_s
    assert sub_processes is not None and spacing_s is not None
    opens_in_s = gate.opens_in_s(sub_processes, spacing_s, candidate.now_s)
    if opens_in_s and not candidate.passes_gate:
        return Verdict("gate", opens_in_s)
    # The gate cannot tell lines apart. A car that waits costs those behind it about as much again.
    is_guarded = candidate.has_own_line and not plan.plan_request.problem.admission.pin
    if is_guarded and (verdict := _admit_if_profitable(plan, candidate, 0.5)) is not ADMIT:
        return verdict
    # Under this policy, only a short rush has a wait limit.
    return _within(candidate, plan.solution.wait_limit_s)


def _wait_limit(plan: Planned, _: Gate, candidate: Candidate) -> Verdict:
    return _within(candidate, plan.solution.wait_limit_s)


def _greedy(plan: Planned, _: Gate, candidate: Candidate) -> Verdict:
    return _admit_if_profitable(plan, candidate, 1)


def _admit_if_profitable(plan: Planned, candidate: Candidate, share: float) -> Verdict:
    """Admits the car if the penalty for its wait is at most `share` of its margin."""
    problem, price_per_kwh = plan.plan_request.problem, plan.solution.price_per_kwh or 0
    margin_per_kwh = price_per_kwh / problem.pricing.vat_factor - problem.energy_cost_per_kwh
    penalty_per_s = problem.pricing.wait_penalty_per_minute / 60
    # An open plan with no margin means `when_unprofitable: sell`, so an idle port still serves.
    margin = max(margin_per_kwh * candidate.energy_kwh, 0)
    return _within(candidate, share * margin / penalty_per_s if penalty_per_s else None)


POLICIES: dict[Policy, Callable[[Planned, Gate, Candidate], Verdict]] = {
    "joap": _joap,
    "wait_limit": _wait_limit,
    "greedy": _greedy,
    "qba": lambda *_: ADMIT,
}
