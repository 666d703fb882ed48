"""Runs the solver and the planner beside the event loop, so that decisions go on meanwhile."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import TypeVar

from stationd.core.events import PlanRequest
from stationd.daemon.engine import Engine
from stationd.daemon.scheduling import try_to_schedule
from stationd.daemon.solving import try_to_solve
from stationd.model.problem import Problem, Solution

# Solving for a new cost is mostly quicker than this, and then the very next car is quoted from it.
GRACE_S = 0.01
HUNG_AFTER_S = 600

T = TypeVar("T")


def run_aside(work: Callable[[], T]) -> Future[T]:
    """Runs the work in a thread that a stopping daemon need not wait for."""
    answer = Future[T]()
    answer.set_running_or_notify_cancel()
    threading.Thread(target=lambda: answer.set_result(work()), name="solver", daemon=True).start()
    return answer


def solve_aside(problem: Problem) -> Future[Solution | Exception]:
    return run_aside(partial(try_to_solve, problem))


class Planner:
    def __init__(
        self,
        engine: Engine,
        tasks: asyncio.TaskGroup,
        tick: Callable[[Callable[[], object]], None],
        timed: Callable[[float], None],
    ) -> None:
        self._engine, self._tasks, self._tick, self._timed = engine, tasks, tick, timed
        self._started_s = self._scheduling_since_s = 0.0

    @property
    def hung(self) -> bool:
        engine, early_s = self._engine, time.monotonic() - HUNG_AFTER_S
        return (engine.solving.is_busy and self._started_s < early_s) or (
            engine.scheduling.is_busy and self._scheduling_since_s < early_s
        )

    def start_due_work(self) -> None:
        """Starts any solve or schedule that is due. Call it after every change to the engine."""
        while request := self._engine.take_plan_request():
            self._started_s, answer = time.monotonic(), solve_aside(request.problem)
            if wait([answer], GRACE_S).done:
                self._deliver(request, answer.result())
            else:
                self._tasks.create_task(self._finish(answer, partial(self._deliver, request)))
        if problem := self._engine.take_schedule_problem():
            self._scheduling_since_s = time.monotonic()
            schedule = run_aside(partial(try_to_schedule, problem))
            self._tasks.create_task(self._finish(schedule, self._engine.scheduled))

    async def _finish(self, answer: Future[T], deliver: Callable[[T], None]) -> None:
        await asyncio.wrap_future(answer)
        self._tick(lambda: deliver(answer.result()))

    def _deliver(self, request: PlanRequest, answer: Solution | Exception) -> None:
        self._timed(time.monotonic() - self._started_s)
        self._engine.planned(request, answer)
