"""The ports, with indexes that keep a decision's work nearly the same for 4 ports and for 200."""

import heapq
import math
from bisect import bisect_left, insort
from typing import Literal

from msgspec import Struct, field

from stationd.messages import PortState, PortStatus

Timer = Literal["claim", "confirm", "silence", "give_up", "turn"]
OUT_OF_ORDER = (None, "faulted", "offline")


class Port(Struct):
    number: int
    state: PortState | None = None  # None until it first reports
    since_s: float = 0
    status: PortStatus | None = None  # the last one heard
    visit_id: str | None = None  # assigned
    plugged_id: str | None = None  # the visit whose car stands here
    free_at_s: float = 0  # a forecast
    timers: dict[Timer, float] = {}  # when each falls due
    in_service: bool = True
    is_silent: bool = False  # so only a status that is surely new brings it back
    no_shows: int = 0  # in a row
    # The last visit billed for a leg here, and that leg's meter.
    last_billed: tuple[str, float] | None = field(default=None, name="unsettled")
    last_billed_leg: int | None = None

    @property
    def shown_state(self) -> str:
        return self.state or "unknown" if self.in_service else "out_of_service"


class Ports:
    """Call `update` after changing a port. One that leaves the settings is kept, to be told to do nothing."""

    def __init__(self, ports: dict[int, Port], count: int) -> None:
        self.by_number, self._count = ports, count
        self.free: set[int] = set()
        self.plugged: set[int] = set()  # unassigned and idle, under the car of an open visit
        self.working = 0
        self._working: dict[int, float] = {}
        self._free_at_s: list[float] = []  # of the working ports, sorted
        self._due_s: dict[int, float] = {}
        self.due_s = math.inf  # the earliest timer
        for number in range(1, count + 1):
            ports.setdefault(number, Port(number))
        for port in ports.values():
            self.update(port)

    @property
    def shown(self) -> list[Port]:
        return [
            port for number, port in sorted(self.by_number.items()) if number <= self._count or port.visit_id
        ]

    def update(self, port: Port) -> None:
        number, in_use = port.number, port.in_service and port.number <= self._count
        if number > self._count and port.visit_id is None:
            port.timers.clear()
        is_idle = in_use and port.visit_id is None
        if is_idle and port.state == "available":
            self.free.add(number)
        else:
            self.free.discard(number)
        if is_idle and port.plugged_id and port.state in ("occupied", "finished"):
            self.plugged.add(number)
        elif number in self.plugged:
            self.plugged.remove(number)
            port.timers.pop("turn", None)
        free_at_s = port.free_at_s if in_use and port.state not in OUT_OF_ORDER else None
        if free_at_s != self._working.get(number):
            if number in self._working:
                del self._free_at_s[bisect_left(self._free_at_s, self._working.pop(number))]
            if free_at_s is not None:
                self._working[number] = free_at_s
                insort(self._free_at_s, free_at_s)
            self.working = len(self._working)
        was_s = self._due_s.pop(number, None)
        if port.timers:
            due_s = self._due_s[number] = min(port.timers.values())
            self.due_s = min(self.due_s, due_s)
        if was_s == self.due_s:
            self.due_s = min(self._due_s.values()) if self._due_s else math.inf

    def first_due(self) -> tuple[Port, Timer]:
        port = self.by_number[min(number for number, due_s in self._due_s.items() if due_s == self.due_s)]
        return port, min(port.timers, key=lambda timer: (port.timers[timer], timer))

    def free_for(self, stands_at: int | None) -> Port | None:
        """The port for the head of the queue: the one it stands at, else the lowest free one."""
        own = self.by_number[stands_at] if stands_at and stands_at <= self._count else None
        if own and own.in_service and own.visit_id is None and own.state in ("available", "occupied"):
            return own
        return self.by_number[min(self.free)] if self.free else None

    def forecast_waits_s(self, services_s: list[float], now_s: float) -> list[float] | None:
        """When each of these cars, in order, will get a port. None while no port works."""
        if not self._free_at_s:
            return None
        cars, late = len(services_s), bisect_left(self._free_at_s, now_s)
        # A port that is late by some time is expected to take as long again.
        waits_s = [abs(at_s - now_s) for at_s in self._free_at_s[max(late - cars, 0) : late + cars]]
        heapq.heapify(waits_s)
        return [heapq.heapreplace(waits_s, waits_s[0] + service_s) for service_s in services_s]
