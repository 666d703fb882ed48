"""Runs the solver beside the event loop, so that decisions go on under the plan in force."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from stationd.core.events import PlanRequest
from stationd.daemon.engine import Engine
from stationd.daemon.publisher import log
from stationd.model.problem import Problem, Solution
from stationd.model.solver import solve

# Solving for a new cost is mostly quicker than this, and then the very next car is quoted from it.
GRACE_S = 0.01
# Ports report one by one, and each count of ports is a slow solve of its own.
SETTLE_S = 0.1
HUNG_AFTER_S = 600


def solve_aside(problem: Problem) -> Future[Solution]:
    """In a thread that a stopping daemon need not wait for."""
    future: Future[Solution] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(solve(problem))
        except Exception:
            # The cars on site must still be served and billed.
            log.exception("the solver failed, so the station admits nobody until its inputs change")
            future.set_result(Solution(open=False))

    threading.Thread(target=work, name="solver", daemon=True).start()
    return future


class Planner:
    def __init__(self, engine: Engine, tasks: asyncio.TaskGroup, timed: Callable[[float], None]) -> None:
        self._engine, self._tasks, self._timed = engine, tasks, timed
        self._busy_since_s: float | None = None

    @property
    def busy(self) -> bool:
        return self._busy_since_s is not None

    @property
    def hung(self) -> bool:
        return self._busy_since_s is not None and time.monotonic() - self._busy_since_s > HUNG_AFTER_S

    def poke(self) -> None:
        """Call after anything that may have changed the plan request."""
        if self.busy or (plan_request := self._engine.plan_request) is None:
            return
        self._busy_since_s, plan = time.monotonic(), self._engine.station.state.plan
        if plan and plan.plan_request.problem.ports != plan_request.problem.ports:
            self._tasks.create_task(self._settle())
            return
        future = solve_aside(plan_request.problem)
        if wait([future], GRACE_S).done:
            self._deliver(plan_request, future.result())
        else:
            self._tasks.create_task(self._finish(plan_request, future))

    async def _settle(self) -> None:
        await asyncio.sleep(SETTLE_S)
        self._busy_since_s = None
        if plan_request := self._engine.plan_request:
            self._busy_since_s = time.monotonic()
            await self._finish(plan_request, solve_aside(plan_request.problem))

    async def _finish(self, plan_request: PlanRequest, future: Future[Solution]) -> None:
        self._deliver(plan_request, await asyncio.wrap_future(future))

    def _deliver(self, plan_request: PlanRequest, solution: Solution) -> None:
        assert self._busy_since_s is not None
        self._timed(time.monotonic() - self._busy_since_s)
        self._busy_since_s = None
        self._engine.planned(plan_request, solution)
        self.poke()
