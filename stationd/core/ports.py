"""The ports, with indexes that keep a decision's work nearly the same for 4 ports and for 200."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from msgspec import Struct, field

from stationd.core.places import Places
from stationd.core.power.evenly import circuit_shares_kw
from stationd.core.power.limit import Limit
from stationd.core.power.share import Share
from stationd.core.visits import Visit
from stationd.messages import PortState, PortStatus
from stationd.settings.rules import Site

Timer = Literal["claim", "confirm", "silence", "give_up", "turn", "start"]
OUT_OF_ORDER = (None, "faulted", "offline")
RECONNECT_S = 30  # A charger that has just come back needs this long to say what it is doing.
Plugs = frozenset[str]  # A car has one of these plugs. The set is empty if nothing is known.
ANY_PLUG = Plugs()


class Port(Struct):
    number: int
    state: PortState | None = None  # None until it first reports
    since_s: float = 0
    status: PortStatus | None = None  # This is the last status that was heard.
    visit_id: str | None = None  # This visit holds the port.
    free_at_s: float = 0  # This is a forecast.
    timers: dict[Timer, float] = {}  # when each falls due
    in_service: bool = True
    is_silent: bool = False  # If so, only a status that is surely new brings the port back.
    no_shows: int = 0  # This counts no-shows in a row.
    # The last visit billed for a leg here, and that leg's meter.
    last_billed: tuple[str, float] | None = field(default=None, name="unsettled")
    last_billed_leg: int | None = None
    # The port has a share while it has, or may be drawing, some of the site's power.
    share: Share | None = None
    back_s: float = 0  # This is when the port last came back from `offline`.
    # A charge may have begun unseen since then. It is cleared when the port is free.
    unseen_since_s: float | None = None
    tells_of_cars: bool = False  # Its charger has been heard to say `occupied`.

    @property
    def draw_kw(self) -> float | None:
        draw_kw: float | None = self.status.power_kw if self.status and self.state == "charging" else None
        return draw_kw

    @property
    def has_paused(self) -> bool:
        """Whether the port is not charging, by its state or by a status that is not believed yet."""
        return self.state != "charging" or (self.status is not None and self.status.state != "charging")

    @property
    def shown_state(self) -> str:
        return (self.state or "unknown") if self.in_service else "out_of_service"


@dataclass(eq=False)
class Kind:
    """Ports that are alike."""

    plugs: Plugs
    max_power_kw: float | None
    min_power_kw: float
    numbers: list[int]
    free: set[int]
    free_at_s: list[float]  # These are the forecasts of the ports that work, sorted.
    circuit_kw: float = math.inf  # Their mean share of their circuits while all are taken, if that is short.

    def has(self, plugs: Plugs) -> bool:
        """Whether these ports surely fit a car with one of those plugs. Ports that list none fit any."""
        return not self.plugs or plugs <= self.plugs


class Ports:
    """Indexes the ports. Call `update` after changing one.

    A port that leaves the settings is kept, so that its charger can be told to do nothing.
    """

    def __init__(self, ports: dict[int, Port], site: Site, limit: Limit, places: Places) -> None:
        self.places = places
        self.by_number, self._site, self._count, self._limit = ports, site, site.ports, limit
        self.free: set[int] = set()
        # These ports are unassigned, and the car of an open visit stands at each.
        self.plugged: set[int] = set()
        self.working = 0
        self._working: dict[int, float] = {}
        self.due_s = math.inf  # This is when the earliest timer falls due.
        self._kinds: dict[int, Kind] = {}
        kinds: dict[tuple[Plugs, float | None, float], Kind] = {}
        for number in range(1, site.ports + 1):
            ports.setdefault(number, Port(number))
            equipment = site.equipment_of(number)
            key = equipment.plug_names, equipment.max_power_kw, equipment.min_power_kw
            self._kinds[number] = kinds.setdefault(key, Kind(*key, [], set(), []))
            self._kinds[number].numbers.append(number)
        shares_kw = circuit_shares_kw(site)
        for kind in (each for each in kinds.values() if not shares_kw.keys().isdisjoint(each.numbers)):
            own_kw = kind.max_power_kw or site.port_power_kw
            kind.circuit_kw = max(fmean(shares_kw.get(number, own_kw) for number in kind.numbers), 0.1)
        self.kinds, self._has_plugs = list(kinds.values()), bool(site.plugs)
        self._kinds_for: dict[Plugs, list[Kind]] = {}
        self._due_s = dict.fromkeys(ports, math.inf)
        for port in ports.values():
            self.update(port)

    @property
    def shown(self) -> list[Port]:
        return [
            port for number, port in sorted(self.by_number.items()) if number <= self._count or port.visit_id
        ]

    def update(self, port: Port) -> None:
        """Brings every index up to date with the port: free, plugged, working, and the earliest timer."""
        number, in_use = port.number, port.in_service and port.number <= self._count
        if number > self._count and port.visit_id is None:
            port.timers.clear()
        is_idle = in_use and port.visit_id is None
        kind = self.kind_of(number)
        has_waiting_car = is_idle and self.places.car_at(number) is not None
        if is_idle and port.state == "available" and not has_waiting_car:
            self.free.add(number)
            kind.free.add(number)
        elif number in self.free:
            self.free.remove(number)
            kind.free.remove(number)
        if has_waiting_car and port.state in ("available", "occupied", "finished"):
            self.plugged.add(number)
        elif number in self.plugged:
            self.plugged.remove(number)
            port.timers.pop("turn", None)
        free_at_s = port.free_at_s if in_use and port.state not in OUT_OF_ORDER else None
        if free_at_s != self._working.get(number):
            if number in self._working:
                del kind.free_at_s[bisect_left(kind.free_at_s, self._working.pop(number))]
            if free_at_s is not None:
                self._working[number] = free_at_s
                insort(kind.free_at_s, free_at_s)
            if self.working != len(self._working):
                self.working, self._kinds_for = len(self._working), {}
        was_s = self._due_s[number]
        due_s = min(port.timers.values()) if port.timers else math.inf
        self._due_s[number] = due_s
        if due_s <= self.due_s:
            self.due_s = due_s
        elif was_s == self.due_s:
            self.due_s = min(self._due_s.values())

    def works(self, number: int) -> bool:
        return number in self._working

    @property
    def down(self) -> tuple[int, ...]:
        numbers = range(1, self._count + 1) if self.working < self._count else ()
        return tuple(number for number in numbers if number not in self._working)

    def first_due(self) -> tuple[Port, Timer]:
        port = self.by_number[min(number for number, due_s in self._due_s.items() if due_s == self.due_s)]
        return port, min(port.timers, key=lambda timer: (port.timers[timer], timer))

    # Which car can use which.

    def kind_of(self, number: int) -> Kind:
        return self._kinds.get(number) or self.kinds[0]

    def plugs_at(self, number: int | None) -> Plugs:
        return self._kinds[number].plugs if number in self._kinds and number else ANY_PLUG

    def plugs_of(self, visit: Visit) -> Plugs:
        """A car's possible plugs: the one that it names, or those of a port where it stands or charged."""
        if not self._has_plugs:
            return ANY_PLUG
        if visit.plug:
            return Plugs([visit.plug])
        leg = visit.last_started_leg()
        return self.plugs_at(leg.port if leg else self.places.sure_port_of(visit.id))

    def is_awaited(self, number: int, queued: Iterable[Visit]) -> bool:
        """Whether a queued car could use that port, and stands at no other."""
        kind = self.kind_of(number)
        waiting = (
            each for each in queued if (each.only_port or self.places.port_of(each.id)) in (None, number)
        )
        return any(kind.has(self.plugs_of(each)) for each in waiting)

    def kinds_for(self, plugs: Plugs) -> list[Kind]:
        """The working kinds of port that surely fit the car, or else those that may. The best comes first."""
        if plugs not in self._kinds_for:
            working = [kind for kind in self.kinds if kind.free_at_s]
            fitting = [kind for kind in working if kind.has(plugs)] or [k for k in working if k.plugs & plugs]
            fitting.sort(key=lambda kind: self._rank(kind, plugs, working))
            # Senders choose the plugs' names, so the cache must be bounded.
            if not fitting or len(self._kinds_for) > 100:
                return fitting
            self._kinds_for[plugs] = fitting
        return self._kinds_for[plugs]

    def _rank(self, kind: Kind, plugs: Plugs, working: list[Kind]) -> tuple[bool, float, int]:
        """A sort key: the only port with some other plug goes last, and otherwise the fastest first."""
        is_the_only_one = any(
            sum(len(each.free_at_s) for each in working if each.has(Plugs([plug]))) == 1
            for plug in kind.plugs - plugs
        )
        return is_the_only_one, -(kind.max_power_kw or self._site.port_power_kw), len(kind.plugs) or 1000

    def free_for(self, stands_at: int | None, plugs: Plugs = ANY_PLUG) -> Port | None:
        """A free port for a car: the one at which it stands, or else one of the best kind that has power."""
        own = self.by_number[stands_at] if stands_at and stands_at <= self._count else None
        if own and own.in_service and own.visit_id is None and own.state in ("available", "occupied"):
            return own
        kinds = self.kinds_for(plugs) if self.free else []
        if len(kinds) > 1 and (usable_kw := self._limit.usable_kw(self._site)) is not None:
            kinds = sorted(kinds, key=lambda kind: kind.min_power_kw > usable_kw)
        for kind in kinds:
            if kind.free:
                return self.by_number[min(kind.free)]
        return None
