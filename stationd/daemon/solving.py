"""One solve at a time, and what happens when one fails. The controller says when a plan is due."""

import math

from stationd.core.events import Planned, PlanRequest
from stationd.core.station import Station
from stationd.daemon.event_log import log
from stationd.model.problem import Problem, Solution
from stationd.model.solver import solve

FIRST_RETRY_S, LONGEST_RETRY_S = 1, 60
# The old plan stands through this many failures. Kept longer, it could sell at a loss.
CLOSE_AFTER_FAILURES = 3


def try_to_solve(problem: Problem) -> Solution | Exception:
    try:
        return solve(problem)
    except Exception as error:
        return error


class Solving:
    def __init__(self) -> None:
        self.is_busy = False
        self._failures, self._error = 0, ""
        self._failed: PlanRequest | None = None
        self._retry_s = 0.0

    def due_s(self, station: Station) -> float:
        if self.is_busy:
            return math.inf
        is_retry = self._failures and self._failed == station.plan_request
        return max(station.plan_due_s, self._retry_s) if is_retry else station.plan_due_s

    def error(self, station: Station) -> str | None:
        """Why the plan is not the one that is due, if a failure is the cause."""
        return self._error if self._failures and station.plan_due_s < math.inf else None

    def succeeded(self) -> None:
        if self._failures:
            log.warning("the solver works again")
        self._failures = 0

    def failed(self, request: PlanRequest, error: Exception, now_s: float) -> Planned | None:
        """Schedules a retry. After too many failures, returns a plan that closes the station."""
        delay_s = min(FIRST_RETRY_S * 2 ** min(self._failures, 10), LONGEST_RETRY_S)
        trace = None if self._failures else error
        log.error("the solver failed (%r); trying again in %d s", error, delay_s, exc_info=trace)
        self._failures, self._error = self._failures + 1, repr(error)
        self._failed, self._retry_s = request, now_s + delay_s
        is_time = self._failures >= CLOSE_AFTER_FAILURES
        return Planned(request, Solution(open=False), failed=True) if is_time else None
