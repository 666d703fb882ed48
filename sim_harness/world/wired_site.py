"""A site second by second: cars that ramp on their own phases, late chargers, and a building with its meter.

It is for judging the sharing of power alone. Every port has a car that never fills up.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from stationd.core import events
from stationd.core.events import Alert, Assigned, Event, Now
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import Assignment, GridReading, PortStatus
from stationd.model.problem import Solution
from stationd.scheduling.planner import plan
from stationd.settings import Settings

VOLTS, LEAST_AMPS = 230, 6
LINES = ("L1", "L2", "L3")


@dataclass
class Socket:
    """A three-phase charger and its car."""

    car_phases: int = 3
    car_amps: float = 32
    ramp_amps_a_second: float = math.inf  # This limits rises only. A car follows a cut within a second.
    arrives_s: int = 0
    report_s: int = 10
    late_s: int = 1  # The charger applies a limit this late.
    tells: tuple[str, ...] = ("power_kw", "amps")
    amps: float = 0
    energy_kwh: float = 0
    order: Assignment = field(default_factory=lambda: Assignment(None))
    coming: deque[tuple[int, Assignment]] = field(default_factory=deque)

    @property
    def allowed_amps(self) -> int:
        amps = min(
            1000 * (self.order.power_kw or 0) / VOLTS / len(LINES) + 1e-9, self.order.max_amps or math.inf
        )
        return int(amps) if amps >= LEAST_AMPS else 0

    @property
    def power_kw(self) -> float:
        return self.amps * self.car_phases * VOLTS / 1000

    def status(self) -> PortStatus:
        limit_kw = round(self.allowed_amps * len(LINES) * VOLTS / 1000, 2)
        if not (self.energy_kwh or self.allowed_amps):
            return PortStatus("occupied", limit_kw=limit_kw)
        amps = tuple(round(self.amps, 1) * (phase < self.car_phases) for phase in range(len(LINES)))
        return PortStatus(
            "charging",
            self.order.id,
            self.order.leg,
            round(self.energy_kwh, 3),
            limit_kw=limit_kw,
            power_kw=round(self.power_kw, 2) if "power_kw" in self.tells else None,
            amps=amps if "amps" in self.tells else None,
        )


class Meter(NamedTuple):
    every_s: int = 5
    late_s: int = 0
    noise_kw: float = 0  # This is the noise's standard deviation.
    tells_amps: bool = False


class Second(NamedTuple):
    building_kw: float
    ports_kw: float
    ports_amps: tuple[float, ...]  # There is one for each of the site's phases.
    granted_kw: float


class WiredSite:
    def __init__(
        self,
        settings: Settings,
        sockets: dict[int, Socket],
        building_kw: Callable[[int], float] = lambda _: 0,
        meter: Meter | None = None,
        seed: int = 0,
    ) -> None:
        self.sockets, self.meter, self._building_kw, self._random = sockets, meter, building_kw, Random(seed)
        self._site, self.seconds = settings.station, list[Second]()
        # Each port's grants are listed as (second, kW).
        self.grants: dict[int, list[tuple[int, float]]] = {port: [] for port in sockets}
        self.alerts: list[Alert] = []
        self.station = Station(State(settings.rules, self._now))
        offer = Solution(open=True, price_per_kwh=0.5, energy_kwh=100, sub_processes=1000, spacing_s=0)
        self._handle(events.Connected())
        self._handle(events.Planned(self.station.plan_request, offer))
        for port in sockets:
            self._handle(events.Reported(port, PortStatus("available")))

    @property
    def _now(self) -> Now:
        return Now(len(self.seconds), 1.8e9 + len(self.seconds))

    def _handle(self, event: Event) -> None:
        now_s = len(self.seconds)
        for effect in self.station.handle(event, self._now):
            if isinstance(effect, Assigned):
                socket = self.sockets[effect.port]
                socket.coming.append((now_s + socket.late_s, effect.assignment))
                self.grants[effect.port].append((now_s, effect.assignment.power_kw or 0))
            elif isinstance(effect, Alert):
                self.alerts.append(effect)

    def run(self, duration_s: int) -> None:
        for now_s in range(len(self.seconds), len(self.seconds) + duration_s):
            if self.station.due_s(self._now) <= now_s:
                self._handle(events.Tick())
            if (scheduler := self.station.scheduler) and scheduler.due_s() <= now_s:
                self._handle(events.Tick())
                self._handle(events.Scheduled(plan(scheduler.problem())))
            for port, socket in self.sockets.items():
                self._step(port, socket, now_s)
            second = self._measure(now_s)
            if self.meter and now_s % self.meter.every_s == 0:
                is_late = 0 < self.meter.late_s <= now_s
                self._read_meter(self.meter, self.seconds[-self.meter.late_s] if is_late else second)
            granted_kw = sum(each[-1][1] for each in self.grants.values() if each)
            self.seconds.append(second._replace(granted_kw=granted_kw))

    def _step(self, port: int, socket: Socket, now_s: int) -> None:
        if now_s == socket.arrives_s:
            self._handle(events.Arrived(f"car-{port}", 100, port))
        socket.amps = min(socket.amps + socket.ramp_amps_a_second, socket.car_amps, socket.allowed_amps)
        socket.energy_kwh += socket.power_kw / 3600
        has_news = False
        while socket.coming and socket.coming[0][0] <= now_s:
            socket.order, has_news = socket.coming.popleft()[1], True
            socket.amps = min(socket.amps, socket.allowed_amps)
            self._handle(events.Reported(port, socket.status()))
        if socket.order.id and not has_news and (now_s + 3 * port) % socket.report_s == 0:
            self._handle(events.Reported(port, socket.status()))

    def _measure(self, now_s: int) -> Second:
        amps = dict.fromkeys(LINES, 0.0)
        for port, socket in self.sockets.items():
            for line in (self._site.equipment_of(port).phases or LINES)[: socket.car_phases]:
                amps[line] += socket.amps
        ports_kw = sum(each.power_kw for each in self.sockets.values())
        return Second(self._building_kw(now_s), ports_kw, tuple(amps.values()), 0)

    def _read_meter(self, meter: Meter, shown: Second) -> None:
        building_kw = shown.building_kw + self._random.gauss(0, meter.noise_kw)
        amps = tuple(each + 1000 * building_kw / VOLTS / len(LINES) for each in shown.ports_amps)
        self._handle(
            events.Metered(GridReading(building_kw + shown.ports_kw, amps if meter.tells_amps else None))
        )
