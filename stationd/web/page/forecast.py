"""The price in the coming hours. It is solved beside the event loop, and only while somebody is looking."""

import asyncio
import time
from datetime import datetime
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from stationd.core.station import Station
from stationd.daemon.engine import Engine
from stationd.daemon.event_log import log
from stationd.daemon.planner import solve_aside
from stationd.messages import encode
from stationd.model.problem import Problem, Solution

HOURS = 12
# However many are looking, solving takes at most a twentieth of the time.
LEAST_REST_S, REST_PER_WORK = 2, 19
RETRY_S = 60


class Hour(NamedTuple):
    start: datetime
    price_per_kwh: float | None  # None means that the station is closed.
    energy_cost_per_kwh: float
    is_guess: bool  # The price feed does not reach this far yet.


def _hour_problem(station: Station, start_s: float) -> tuple[Problem, float, bool]:
    """Gives the solver's problem for an hour, its cost less the peak's, and whether that cost is a guess."""
    quarters = [station.plan_requests.at(start_s + offset_s) for offset_s in range(0, 3600, 900)]
    problem = replace(
        quarters[0].problem,
        energy_cost_per_kwh=fmean(each.problem.energy_cost_per_kwh for each in quarters),
        arrivals_per_hour=fmean(each.problem.arrivals_per_hour for each in quarters),
        port_power_kw=fmean(each.problem.port_power_kw for each in quarters),
    )
    has_feed = station.state.tariff.messages > 0
    cost_per_kwh = problem.energy_cost_per_kwh - fmean(each.peak_cost_per_kwh for each in quarters)
    return problem, cost_per_kwh, has_feed and any(each.cost_source != "feed" for each in quarters)


class Forecast:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._hours: list[Hour] = []
        self._solved: dict[bytes, Solution] = {}  # Only the solutions for the hours shown are kept.
        self._task: asyncio.Task[None] | None = None

    def hours(self) -> list[Hour]:
        """Gives the hours that are solved by now, and starts a refresh if one is due."""
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._refresh())
        now_s = self._engine.now().wall_s
        return [hour for hour in self._hours if 0 < hour.start.timestamp() - now_s <= HOURS * 3600]

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _refresh(self) -> None:
        engine, worked_s, hours, solved = self._engine, 0.0, [], dict[bytes, Solution]()
        this_hour = engine.station.calendar.local(engine.now().wall_s).replace(minute=0, second=0)
        for ahead in range(1, HOURS + 1):
            while engine.awaits_plan:  # noqa: ASYNC110  # The present plan goes first.
                await asyncio.sleep(0.2)
            started_s, start_s = time.monotonic(), this_hour.timestamp() + 3600 * ahead
            problem, cost_per_kwh, is_guess = _hour_problem(engine.station, start_s)
            if (key := encode(problem)) not in solved:
                known = self._solved
                answer = known[key] if key in known else await asyncio.wrap_future(solve_aside(problem))
                if isinstance(answer, Exception):
                    log.warning("the forecast ends early, since the solver failed: %r", answer)
                    worked_s += RETRY_S / REST_PER_WORK
                    break
                solved[key] = answer
            start = engine.station.calendar.local(start_s)
            is_closed = (engine.station.calendar.opens_s(start_s) or 0) >= start_s + 3600
            hours.append(
                Hour(start, None if is_closed else solved[key].price_per_kwh, cost_per_kwh, is_guess)
            )
            worked_s += time.monotonic() - started_s
        self._hours, self._solved = hours, solved
        await asyncio.sleep(max(LEAST_REST_S, REST_PER_WORK * worked_s))
