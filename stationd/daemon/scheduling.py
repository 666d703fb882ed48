"""One run of the planner at a time, and what happens when one fails. The controller says when one is due."""

import math

from stationd.core.station import Station
from stationd.daemon.event_log import log
from stationd.scheduling.problem import Problem, Schedule


def try_to_schedule(problem: Problem) -> Schedule | Exception:
    try:
        # The import is late, since its solver costs memory that most stations need not pay.
        from stationd.scheduling.planner import plan

        return plan(problem)
    except Exception as error:
        return error


class Scheduling:
    def __init__(self) -> None:
        self.is_busy = False

    def due_s(self, station: Station) -> float:
        return math.inf if self.is_busy or not station.scheduler else station.scheduler.due_s()

    def answered(self, station: Station, answer: Schedule | Exception) -> Schedule | None:
        """Returns the schedule, or None for a failure. Only the first failure in a row is logged."""
        self.is_busy, had_failed = False, station.state.has_planner_failed
        if isinstance(answer, Exception):
            if not had_failed:
                log.error("the planner failed (%r)", answer, exc_info=answer)
            return None
        if had_failed:
            log.warning("the planner works again")
        return answer
