"""Runs the solver beside the event loop, so that decisions go on under the plan in force."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from stationd.core.events import PlanRequest
from stationd.daemon.engine import Engine
from stationd.daemon.solving import try_to_solve
from stationd.model.problem import Problem, Solution

# Solving for a new cost is mostly quicker than this, and then the very next car is quoted from it.
GRACE_S = 0.01
HUNG_AFTER_S = 600

Answer = Future[Solution | Exception]


def solve_aside(problem: Problem) -> Answer:
    """In a thread that a stopping daemon need not wait for."""
    answer = Answer()
    answer.set_running_or_notify_cancel()
    threading.Thread(
        target=lambda: answer.set_result(try_to_solve(problem)), name="solver", daemon=True
    ).start()
    return answer


class Planner:
    def __init__(
        self,
        engine: Engine,
        tasks: asyncio.TaskGroup,
        tick: Callable[[Callable[[], object]], None],
        timed: Callable[[float], None],
    ) -> None:
        self._engine, self._tasks, self._tick, self._timed = engine, tasks, tick, timed
        self._started_s = 0.0

    @property
    def hung(self) -> bool:
        return self._engine.solving.is_busy and time.monotonic() - self._started_s > HUNG_AFTER_S

    def poke(self) -> None:
        """Call after anything that may have made a plan due."""
        while request := self._engine.take_plan_request():
            self._started_s, answer = time.monotonic(), solve_aside(request.problem)
            if wait([answer], GRACE_S).done:
                self._deliver(request, answer)
            else:
                self._tasks.create_task(self._finish(request, answer))

    async def _finish(self, request: PlanRequest, answer: Answer) -> None:
        await asyncio.wrap_future(answer)
        self._tick(lambda: self._deliver(request, answer))

    def _deliver(self, request: PlanRequest, answer: Answer) -> None:
        self._timed(time.monotonic() - self._started_s)
        self._engine.planned(request, answer.result())
