"""Moves visits between the queue and the ports, first come, first served, and closes them."""

from bisect import insort

from stationd.core.billing import count, make_receipt
from stationd.core.events import Assigned, Effect
from stationd.core.learning.learner import Learner
from stationd.core.ports import Port, Ports
from stationd.core.state import State
from stationd.core.tariff import Tariff
from stationd.core.visits import Leg, Visit
from stationd.messages import Assignment, Outcome, Waiting


class Dispatcher:
    def __init__(self, state: State, tariff: Tariff, learner: Learner, effects: list[Effect]) -> None:
        self.state, self.tariff, self.effects = state, tariff, effects
        self.ports = Ports(state.ports, state.rules.station.ports)
        self._learner = learner

    def service_s(self, energy_kwh: float) -> float:
        return energy_kwh / self._learner.port_power_kw * 3600 + self._learner.changeover_s

    def promise_s(self, stands_at: int | None, now_s: float) -> float:
        """The wait of a car that joined the queue now. Some port must work."""
        if not self.state.queue and self.ports.free_for(stands_at):
            return 0.0
        waits_s = self.ports.forecast_waits_s([*self._services_s(), 0], now_s)
        assert waits_s
        return waits_s[-1]

    def waiting(self, now_s: float) -> list[Waiting]:
        waits_s = self.ports.forecast_waits_s(self._services_s(), now_s)
        return [
            Waiting(visit_id, index + 1, round(waits_s[index], 3) if waits_s else None)
            for index, visit_id in enumerate(self.state.queue)
        ]

    def _services_s(self) -> list[float]:
        return [self.service_s(float(self.state.visits[each].owed_kwh)) for each in self.state.queue]

    def assignment(self, port: Port) -> Assignment:
        return self.state.visits[port.visit_id].assignment() if port.visit_id else Assignment(None)

    def announce(self, port: Port) -> None:
        self.effects.append(Assigned(port.number, self.assignment(port)))

    def join(self, visit: Visit) -> None:
        self.state.visits[visit.id] = visit
        self.state.queue.append(visit.id)

    def dispatch(self) -> None:
        state = self.state
        while state.queue and (port := self.ports.free_for(state.visits[state.queue[0]].stands_at)):
            visit, now_s = state.visits[state.queue[0]], state.now.steady_s
            self._end_wait(visit)
            visit.legs.append(Leg(port.number, now_s, self.tariff.mark(now_s)))
            port.timers["claim"] = now_s + state.rules.station.claim_timeout_s
            self._seat(visit, port)

    def resume(self, visit: Visit, port: Port) -> None:
        """A queued visit turns out to be charging where it was cut off."""
        self._end_wait(visit)
        self._seat(visit, port)

    def _seat(self, visit: Visit, port: Port) -> None:
        port.visit_id = visit.id
        self.forecast(visit, port)
        self.ports.update(port)
        self.announce(port)

    def forecast(self, visit: Visit, port: Port) -> None:
        port.free_at_s = self.state.now.steady_s + self._remaining_s(visit, float(visit.owed_kwh))

    def _remaining_s(self, visit: Visit, energy_kwh: float) -> float:
        """The time from call to start has used up part of the changeover."""
        leg, changeover_s, after = visit.legs[-1], self._learner.changeover_s, self._learner.share_after
        if leg.started_s is None:
            used_s = 0.0
        elif after is None:
            used_s = min(leg.started_s - leg.called_s, changeover_s)
        else:
            used_s = changeover_s * (1 - after)
        return self.service_s(energy_kwh) - used_s

    def _end_wait(self, visit: Visit) -> None:
        assert visit.queued_s is not None
        self.state.queue.remove(visit.id)
        visit.wait_s += self.state.now.steady_s - visit.queued_s
        visit.queued_s = None
        if not visit.legs:
            self.state.totals.add_wait(visit.wait_s)

    def _unseat(self, visit: Visit) -> None:
        port = self.state.ports[visit.legs[-1].port]
        port.visit_id = None
        port.free_at_s = self.state.now.steady_s + self._remaining_s(visit, 0)
        if port.timers:
            port.timers = {timer: due_s for timer, due_s in port.timers.items() if timer == "silence"}
        self.ports.update(port)
        if not visit.departed:
            self.announce(port)

    def cut_off(self, visit: Visit) -> None:
        """Its port cannot serve it: it goes ahead of all who came later, for what it is still owed."""
        if visit.departed or (visit.charging and not visit.owed_kwh):
            self.finish(visit)
            return
        self._unseat(visit)
        visit.queued_s = self.state.now.steady_s
        insort(self.state.queue, visit.id, key=lambda each: self.state.visits[each].number)

    def depart(self, visit: Visit) -> None:
        if visit.queued_s is not None or not visit.charging:
            self.abandon(visit, "left")
        elif not visit.departed:
            visit.departed = True
            self.announce(self.state.ports[visit.legs[-1].port])

    def finish(self, visit: Visit) -> None:
        self._close(visit, "left" if visit.departed and visit.owed_kwh else "completed")

    def abandon(self, visit: Visit, outcome: Outcome) -> None:
        self._close(visit, "interrupted" if visit.last_started_leg else outcome)

    def _close(self, visit: Visit, outcome: Outcome) -> None:
        state = self.state
        self._learner.closing(visit, outcome)
        if visit.queued_s is None:
            self._unseat(visit)
        else:
            self._end_wait(visit)
        del state.visits[visit.id]
        receipt = make_receipt(visit, outcome, state.rules, state.now)
        state.totals.money.add(receipt)
        count(state.totals.outcomes, outcome)
        self.effects.append(receipt)
