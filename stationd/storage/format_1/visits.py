"""How format 1's release moved cars between the queue and the ports, and read their meters."""

from bisect import bisect_left, insort
from decimal import Decimal

from msgspec import Struct

from stationd.storage.format_1.costs import Costs, Document, Mark, Now, exact

_ZERO = Decimal(0)
_WAIT_BUCKETS_S = (0, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600)


class Status(Struct, omit_defaults=True):
    state: str
    id: str | None = None
    leg: int | None = None
    energy_kwh: float | None = None
    valid_for_s: float | None = None


class Port(Struct):
    number: int
    state: str | None = None
    since_s: float = 0
    status: Status | None = None
    visit_id: str | None = None
    free_at_s: float = 0
    timers: dict[str, float] = {}


class Leg(Struct, eq=False):
    port: int
    called_s: float
    mark: Mark
    started_s: float | None = None
    energy_kwh: Decimal = _ZERO
    energy_cost: Decimal = _ZERO
    energy_credit: Decimal = _ZERO
    final: bool = False


class Visit(Struct):
    id: str
    number: int
    price_per_kwh: Decimal
    requested_kwh: Decimal
    arrived_wall_s: float
    queued_s: float | None
    stands_at: int | None
    chose_energy: bool
    wait_s: float = 0
    legs: list[Leg] = []
    departed: bool = False

    @property
    def owed_kwh(self) -> Decimal:
        return max(self.requested_kwh - sum(leg.energy_kwh for leg in self.legs), _ZERO)

    @property
    def charging(self) -> bool:
        return self.queued_s is None and self.legs[-1].started_s is not None

    def leg_of(self, port: int, status: Status) -> Leg | None:
        named = self.legs if status.leg is None else self.legs[status.leg - 1 : status.leg]
        there = [leg for leg in named if leg.port == port]
        started = [leg for leg in there if leg.started_s is not None]
        if started and status.energy_kwh and status.energy_kwh == float(started[-1].energy_kwh):
            return started[-1]
        return there[-1] if there else None


class Site(Struct):
    """A snapshot of format 1. What only has to be carried over stays as it was read."""

    rules: Document
    now: Now
    connected: bool
    plan: list[object] | None
    gate: dict[str, list[float]]
    tariff: Costs
    ports: dict[int, Port]
    visits: dict[str, Visit]
    queue: list[str]
    totals: Document
    learned: Document

    @property
    def _claim_ends_s(self) -> float:
        return self.now.steady_s + float(self.rules["station"]["claim_timeout_s"])

    def count(self, kind: str, key: str) -> None:
        self.totals[kind][key] = self.totals[kind].get(key, 0) + 1

    def fit_ports(self) -> None:
        """A port that the settings no longer have stays until its visit ends."""
        count = self.rules["station"]["ports"]
        kept = {number: port for number, port in self.ports.items() if number <= count or port.visit_id}
        self.ports = {number: Port(number) for number in range(1, count + 1)} | kept

    # The queue.

    def dispatch(self) -> None:
        while self.queue:
            visit, now_s = self.visits[self.queue[0]], self.now.steady_s
            empty = [port for port in self.ports.values() if port.visit_id is None]
            own = [p for p in empty if p.number == visit.stands_at and p.state in ("available", "occupied")]
            if not (free := own or [port for port in empty if port.state == "available"]):
                return
            port = min(free, key=lambda port: port.number)
            self._end_wait(visit)
            visit.legs.append(Leg(port.number, now_s, Mark(now_s, self.tariff.span)))
            port.visit_id, port.timers["claim"] = visit.id, self._claim_ends_s

    def depart(self, visit: Visit) -> None:
        if visit.charging:
            visit.departed = True
        else:
            self._close(visit)

    def _end_wait(self, visit: Visit) -> None:
        assert visit.queued_s is not None
        self.queue.remove(visit.id)
        visit.wait_s, visit.queued_s = visit.wait_s + (self.now.steady_s - visit.queued_s), None
        if not visit.legs:
            self.totals["waits"][bisect_left(_WAIT_BUCKETS_S, visit.wait_s)] += 1
            self.totals["wait_sum_s"] += visit.wait_s

    def _unseat(self, visit: Visit) -> None:
        port = self.ports[visit.legs[-1].port]
        port.visit_id, port.free_at_s = None, self.now.steady_s
        port.timers = {name: due_s for name, due_s in port.timers.items() if name == "silence"}
        self.fit_ports()

    def _close(self, visit: Visit) -> None:
        if visit.queued_s is None:
            self._unseat(visit)
        else:
            self._end_wait(visit)
        del self.visits[visit.id]

    def _cut_off(self, visit: Visit) -> None:
        if visit.departed or (visit.charging and not visit.owed_kwh):
            self._close(visit)
            return
        self._unseat(visit)
        visit.queued_s = self.now.steady_s
        insort(self.queue, visit.id, key=lambda each: self.visits[each].number)

    # The ports' reports.

    def report(
        self, port: Port, status: Status, retained: bool, redelivered: bool, billed_kwh: float | None
    ) -> None:
        maybe_old = retained or redelivered
        if status == port.status and maybe_old:
            return
        current = self.visits[port.visit_id] if port.visit_id else None
        if current and billed_kwh is not None:
            self._about_closed_visit(port, current, status, billed_kwh)
            return
        named = self.visits.get(status.id or "")
        leg = named.leg_of(port.number, status) if named else None
        self._keep_status(port, status, is_stranger=leg is None)
        port.timers.pop("doubt", None)
        self._expect_status(port)
        if named and leg:
            current = self._follow_leg(port, named, leg, status, maybe_old)
        if current is None:
            self._set_state(port, status.state)
        elif leg is None:
            self._about_port(port, current, status, retained, redelivered)
        elif leg is current.legs[-1]:
            if current.charging:
                port.timers.pop("claim", None)
                if status.state == "finished":
                    self._close(current)
            self._set_state(port, status.state)
        elif not current.charging and (status.state, port.state) != ("finished", "available"):
            self._note_state(port, status.state)
        if named and leg and named.id in self.visits and not named.charging:
            self._settle_earlier_leg(named, leg, status)

    def _keep_status(self, port: Port, status: Status, *, is_stranger: bool) -> None:
        is_known = port.status and (port.status.state, port.status.id) == (status.state, status.id)
        if is_stranger and status.state == "charging" and not is_known:
            self.count("troubles", "unassigned_charging")
        port.status = status

    def _follow_leg(
        self, port: Port, visit: Visit, leg: Leg, status: Status, maybe_old: bool
    ) -> Visit | None:
        """Gives the port's visit after that."""
        current, is_charging = self.visits.get(port.visit_id or ""), status.state == "charging"
        later = visit.legs[visit.legs.index(leg) + 1 :]
        is_back = is_charging and leg.started_s is None and (current is not visit or later)
        if is_back and not (current and current.charging) and all(each.started_s is None for each in later):
            for seated in (current, visit):
                if seated and seated.queued_s is None:
                    self._cut_off(seated)
            del visit.legs[len(visit.legs) - len(later) :]
            current = None
        self._read_meter(leg, status, maybe_old)
        if current is None and is_charging and visit.queued_s is not None and leg is visit.legs[-1]:
            self._end_wait(visit)
            port.visit_id, current = visit.id, visit
        return current

    def _read_meter(self, leg: Leg, status: Status, maybe_old: bool) -> None:
        starts = leg.started_s is None and (status.state in ("charging", "finished") or status.energy_kwh)
        if starts:
            leg.started_s = self.now.steady_s
        elif leg.started_s is None or status.energy_kwh is None:
            return
        energy_kwh = exact(status.energy_kwh) if status.energy_kwh else _ZERO
        if energy_kwh > leg.energy_kwh or (energy_kwh == leg.energy_kwh and not maybe_old):
            mark = Mark(self.now.steady_s, self.tariff.span)
            cost = (energy_kwh - leg.energy_kwh) * mark.mean_cost_since(leg.mark)
            leg.energy_cost, leg.energy_credit = leg.energy_cost + cost, leg.energy_credit - min(cost, _ZERO)
            leg.energy_kwh, leg.mark = energy_kwh, mark
        if status.state in ("finished", "available", "faulted") and status.energy_kwh is not None:
            if 0 < energy_kwh < leg.energy_kwh and leg.energy_kwh > self.rules["drivers"]["battery_kwh"]:
                share, leg.energy_kwh = energy_kwh / leg.energy_kwh, energy_kwh
                leg.energy_cost, leg.energy_credit = leg.energy_cost * share, leg.energy_credit * share
            leg.final = energy_kwh == leg.energy_kwh
        elif energy_kwh == leg.energy_kwh:
            leg.final = False

    def _about_closed_visit(self, port: Port, visit: Visit, status: Status, billed_kwh: float) -> None:
        if status.valid_for_s:
            port.timers["silence"] = self.now.steady_s + status.valid_for_s
        is_copy = status.state == "charging" and billed_kwh > 0 and (status.energy_kwh or 0) <= billed_kwh
        if not (visit.charging or is_copy or (status.state, port.state) == ("finished", "available")):
            self._keep_status(port, status, is_stranger=True)
            self._note_state(port, status.state)

    def _about_port(
        self, port: Port, visit: Visit, status: Status, retained: bool, redelivered: bool
    ) -> None:
        is_trusted = status.state == "offline" or (status.state == "faulted" and not redelivered)
        if visit.charging and not is_trusted and (retained or redelivered or status.id):
            soon_s = min(self._claim_ends_s, self.now.steady_s + 2)
            port.timers["doubt"] = self._claim_ends_s if retained or status.id else soon_s
            return
        if status.state == "charging":
            self._cut_off(visit)
        self._set_state(port, status.state)

    def _settle_earlier_leg(self, visit: Visit, leg: Leg, status: Status) -> None:
        is_called = visit.queued_s is None
        if is_called and leg is visit.legs[-1]:
            return
        if status.state != "charging" and not visit.owed_kwh:
            self._close(visit)
        elif status.state == "charging" and is_called:
            self.ports[visit.legs[-1].port].timers["claim"] = self._claim_ends_s

    def _note_state(self, port: Port, new: str) -> None:
        if new != port.state:
            port.state, port.since_s = new, self.now.steady_s
            port.timers.pop("give_up", None)
            if new == "faulted":
                self.count("troubles", "fault")

    def _set_state(self, port: Port, new: str) -> None:
        old, visit = port.state, self.visits.get(port.visit_id or "")
        self._note_state(port, new)
        if visit and visit.charging and new == "available":
            self._close(visit)
        elif visit and visit.charging and new == "offline":
            port.timers.setdefault("give_up", self.now.steady_s + 86_400)
        elif visit and new in ("faulted", "offline"):
            visit.stands_at = port.number if old == "occupied" else visit.stands_at
            self._cut_off(visit)

    # The time-outs.

    def _expect_status(self, port: Port) -> None:
        port.timers.pop("silence", None)
        if port.status and port.status.valid_for_s and port.status.state != "offline":
            port.timers["silence"] = self.now.steady_s + port.status.valid_for_s

    def restart_timers(self) -> None:
        for port in self.ports.values():
            port.timers = {name: max(due_s, self._claim_ends_s) for name, due_s in port.timers.items()}
            if "silence" in port.timers:
                self._expect_status(port)

    def fire_timers(self) -> None:
        while due := [
            (due_s, port.number, name)
            for port in self.ports.values()
            for name, due_s in port.timers.items()
            if due_s <= self.now.steady_s
        ]:
            _, number, name = min(due)
            port = self.ports[number]
            del port.timers[name]
            if name == "silence":
                self.count("troubles", "silence")
                self._set_state(port, "offline")
            elif name == "doubt" and port.status:
                self._set_state(port, port.status.state)
            elif name == "claim" and port.state not in ("available", "occupied"):
                self._cut_off(self.visits[port.visit_id or ""])
            else:
                self._close(self.visits[port.visit_id or ""])
            self.dispatch()
