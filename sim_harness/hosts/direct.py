"""The controller alone, with no broker or database."""

from collections import deque
from collections.abc import Sequence
from datetime import datetime

from sim_harness.world.site import World
from sim_harness.world.timeline import Timeline
from stationd.core import events
from stationd.core.events import Assigned, Event, Now
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import (
    Arrival,
    Decision,
    GridReading,
    PortStatus,
    Prices,
    Receipt,
    Slot,
)
from stationd.model.solver import solve
from stationd.scheduling.problem import Problem, Schedule


def _schedule(problem: Problem) -> Schedule:
    from stationd.scheduling.planner import plan  # Its import would slow the start of every other replay.

    return plan(problem)


class DirectHost:
    """Passes the world's messages to the controller as events, and solves its plans on the spot."""

    def __init__(self, world: World, timeline: Timeline) -> None:
        self._world, self._timeline = world, timeline
        now = Now(0, timeline.start_wall_s)
        self._station = Station(State(world.scenario.settings.rules, now))
        self._inbox: deque[Event] = deque([events.Connected()])

    def arrive(self, arrival: Arrival) -> None:
        ready_s = datetime.fromisoformat(arrival.ready_by).timestamp() if arrival.ready_by else None
        self._inbox.append(
            events.Arrived(
                arrival.id, arrival.energy_kwh, fill=arrival.fill, plug=arrival.plug, ready_s=ready_s
            )
        )

    def depart(self, visit_id: str) -> None:
        self._inbox.append(events.Departed(visit_id))

    def report(self, port: int, status: PortStatus) -> None:
        self._inbox.append(events.Reported(port, status))

    def offer(self, slots: Sequence[Slot]) -> None:
        self._inbox.append(events.Priced(Prices(slots=tuple(slots))))

    def meter(self, reading: GridReading) -> None:
        self._inbox.append(events.Metered(reading))

    def _tick(self) -> None:
        self._inbox.append(events.Tick())

    def _settle(self) -> float:
        """Handles events until none is left, and returns the seconds until the controller needs a tick."""
        station, world, inbox, now_s = self._station, self._world, self._inbox, self._timeline.now_s
        now, scheduler = Now(now_s, self._timeline.start_wall_s + now_s), station.scheduler
        while inbox:
            for effect in station.handle(event := inbox.popleft(), now):
                if type(effect) is Assigned:
                    world.chargers[effect.port].obey(effect.assignment)
                elif type(effect) is Decision:
                    world.hear_decision(effect)
                elif type(effect) is Receipt:
                    world.hear_receipt(effect)
            if type(event) is events.Planned and (plan := station.plan):
                world.hear_plan(plan)
            if station.plan_due_s <= now_s and not inbox:
                inbox.append(events.Planned(station.plan_request, solve(station.plan_request.problem)))
            if scheduler and not inbox and scheduler.due_s() <= now_s:
                inbox.append(events.Scheduled(_schedule(scheduler.problem())))
        due_s = min(station.due_s(now), station.plan_due_s)
        return (min(due_s, scheduler.due_s()) if scheduler else due_s) - now_s

    def run_until(self, until_s: float) -> None:
        while self._timeline.step(until_s, self._settle(), self._tick):
            pass
