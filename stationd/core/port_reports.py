"""What a charger's report, or its silence, means for the visit at its port.

Reports come late, twice, or from a broker's old memory, so a report may end a visit only if it is surely
about that visit. There are three kinds:

- it names the port's visit and leg: it is believed;
- it names a closed visit or an earlier leg: it is about the past, and leaves the present visit alone;
- it names nobody, or a stranger: it is about the port. If it may be old and would disturb a car that is
  charging, it is left unconfirmed, and believed only when some time passes with no other report.
"""

from stationd.core.billing import count, take_final_reading, take_reading
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Alert, Reported, Trouble
from stationd.core.money import ZERO, exact
from stationd.core.ports import OUT_OF_ORDER, Port, Timer
from stationd.core.visits import Leg, Visit
from stationd.messages import PortState, PortStatus

# A charger can come back hours late with its true reading; after this long the last one is billed.
GIVE_UP_S = 24 * 3600
# If a redelivered status was dealt with before a crash, whatever followed it is redelivered right behind it.
REDELIVERY_S = 2


class PortReports:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._state = dispatcher, dispatcher.state

    def report(self, event: Reported) -> None:
        state, status = self._state, event.status
        port = state.ports.get(event.port)
        if port is None or (status == port.status and event.maybe_old):
            return  # no news, nor a sign of life
        current = state.visits[port.visit_id] if port.visit_id else None
        if current and event.billed_kwh is not None:
            self._about_closed_visit(port, current, status, event.billed_kwh)
            return
        named = state.visits.get(status.id) if status.id else None
        leg = named.leg_of(port.number, status) if named else None
        if status.state == "charging" and leg is None:
            self._notice_stranger(port, status)
        port.status = status
        port.timers.pop("confirm", None)
        self._expect_next_status(port)
        if named and leg:
            is_start = status.state == "charging" and leg.started_s is None
            if is_start and (current is not named or leg is not named.legs[-1]):
                current = self._undo_move(named, leg, current)
            self._read_meter(leg, event)
            if current is None and status.state == "charging" and self._can_resume(named, leg):
                self._dispatcher.resume(current := named, port)
        if current is None:
            self._set_state(port, status.state)
        elif leg is current.legs[-1]:
            self._about_visit(port, current, status)
        elif leg is None:
            self._about_port(port, current, event)
        elif not current.charging and (status.state, port.state) != ("finished", "available"):
            self._note_state(port, status.state)  # an earlier leg's, as with a closed visit
        if named and leg and named.id in state.visits and not named.charging:
            self._settle_earlier_leg(named, leg, status)
        self._dispatcher.ports.update(port)

    def _notice_stranger(self, port: Port, status: PortStatus) -> None:
        if not port.status or (port.status.state, port.status.id) != (status.state, status.id):
            self._alert("unassigned_charging", port)

    def _undo_move(self, visit: Visit, leg: Leg, current: Visit | None) -> Visit | None:
        """A car has started at a port that it was moved away from. Gives the port's visit after that."""
        later = visit.legs[next(n for n, each in enumerate(visit.legs, 1) if each is leg) :]
        if (current and current.charging) or any(each.started_s is not None for each in later):
            return current
        for seated in (current, visit):
            if seated and seated.queued_s is None:
                self._dispatcher.cut_off(seated)
        del visit.legs[len(visit.legs) - len(later) :]
        return None

    @staticmethod
    def _can_resume(visit: Visit, leg: Leg) -> bool:
        return visit.queued_s is not None and leg is visit.legs[-1]

    def _read_meter(self, leg: Leg, event: Reported) -> None:
        status, now_s = event.status, self._state.now.steady_s
        starts = leg.started_s is None and (status.state in ("charging", "finished") or status.energy_kwh)
        if starts:
            leg.started_s = now_s
        if leg.started_s is None or (status.energy_kwh is None and not starts):
            return
        energy_kwh = exact(status.energy_kwh) if status.energy_kwh else ZERO
        # An old copy of a reading does not show that nothing has flowed since.
        if energy_kwh > leg.energy_kwh or not event.maybe_old:
            take_reading(leg, energy_kwh, self._dispatcher.tariff.mark(now_s))
        if status.state in ("finished", "available", "faulted") and status.energy_kwh is not None:
            take_final_reading(leg, energy_kwh, self._state.rules.drivers.battery_kwh)
        elif energy_kwh == leg.energy_kwh:
            leg.final = False

    def _about_visit(self, port: Port, visit: Visit, status: PortStatus) -> None:
        if visit.charging:
            port.timers.pop("claim", None)
            if status.state == "charging" and (status.energy_kwh or port.state != "charging"):
                self._dispatcher.forecast(visit, port)
            elif status.state == "finished":
                self._dispatcher.finish(visit)
        self._set_state(port, status.state)

    def _about_closed_visit(self, port: Port, visit: Visit, status: PortStatus, billed_kwh: float) -> None:
        """It can still tell of the port, which a no-show may take late. The claim time-out then decides."""
        if status.valid_for_s:
            port.timers["silence"] = self._state.now.steady_s + status.valid_for_s
        is_copy = billed_kwh > 0 and (status.energy_kwh or 0) <= billed_kwh
        is_stale = {"charging": is_copy, "finished": port.state == "available"}.get(status.state, False)
        if not visit.charging and not is_stale:
            if status.state == "charging":
                self._notice_stranger(port, status)
            port.status = status
            self._note_state(port, status.state)
        self._dispatcher.ports.update(port)

    def _about_port(self, port: Port, visit: Visit, event: Reported) -> None:
        status, timeout_s = event.status, self._state.rules.station.claim_timeout_s
        # Believing a fault loses no money, even if it is long past.
        is_trusted = status.state == "offline" or (status.state == "faulted" and not event.redelivered)
        if visit.charging and not is_trusted and (event.maybe_old or status.id):
            confirm_s = timeout_s if event.retained or status.id else min(timeout_s, REDELIVERY_S)
            port.timers["confirm"] = self._state.now.steady_s + confirm_s
            return
        if status.state == "charging":
            self._dispatcher.cut_off(visit)
        self._set_state(port, status.state)

    def _settle_earlier_leg(self, visit: Visit, leg: Leg, status: PortStatus) -> None:
        """A late reading changes what is still owed."""
        called_to = self._state.ports[visit.legs[-1].port] if visit.queued_s is None else None
        if called_to and leg is visit.legs[-1]:
            return
        if not visit.owed_kwh and status.state != "charging":
            self._dispatcher.finish(visit)
        elif called_to:
            if status.state == "charging":  # it is no no-show while it charges at its old port
                called_to.timers["claim"] = (
                    self._state.now.steady_s + self._state.rules.station.claim_timeout_s
                )
                self._dispatcher.ports.update(called_to)
            self._dispatcher.announce(called_to)

    def _note_state(self, port: Port, new: PortState) -> None:
        if new != port.state:
            port.state, port.since_s = new, self._state.now.steady_s
            port.timers.pop("give_up", None)
            if new == "faulted":
                self._alert("fault", port)

    def _set_state(self, port: Port, new: PortState) -> None:
        dispatcher, now_s, old = self._dispatcher, self._state.now.steady_s, port.state
        self._note_state(port, new)
        if port.visit_id is None:
            if new != old and (old == "available" or old in OUT_OF_ORDER):
                # Whoever has taken it will stay about as long as other drivers do.
                plan = self._state.plan
                port.free_at_s = now_s + dispatcher.service_s((plan and plan.solution.energy_kwh) or 0)
            return
        visit = self._state.visits[port.visit_id]
        if new == "available" and visit.charging:
            dispatcher.finish(visit)
        elif new == "offline" and visit.charging:
            port.timers.setdefault("give_up", now_s + GIVE_UP_S)
        elif new in OUT_OF_ORDER:
            if old == "occupied":
                visit.stands_at = port.number  # the car is plugged in, and may still be when the port is back
            dispatcher.cut_off(visit)

    def _alert(self, trouble: Trouble, port: Port) -> None:
        count(self._state.totals.troubles, trouble)
        self._dispatcher.effects.append(Alert(trouble, port.number))

    def _expect_next_status(self, port: Port) -> None:
        if port.status and port.status.valid_for_s and port.status.state != "offline":
            port.timers["silence"] = self._state.now.steady_s + port.status.valid_for_s
        else:
            port.timers.pop("silence", None)

    def restart_timers(self, timers: tuple[Timer, ...]) -> None:
        """For those that ran while nobody could answer."""
        afresh_s = self._state.now.steady_s + self._state.rules.station.claim_timeout_s
        for port in list(self._state.ports.values()):
            for timer in port.timers.keys() & timers:
                if timer == "silence":
                    self._expect_next_status(port)
                else:
                    port.timers[timer] = max(port.timers[timer], afresh_s)
            self._dispatcher.ports.update(port)

    def fire_first_timer(self) -> None:
        dispatcher = self._dispatcher
        port, timer = dispatcher.ports.first_due()
        del port.timers[timer]
        if timer == "silence":
            self._alert("silence", port)
            self._set_state(port, "offline")
        elif timer == "confirm":
            assert port.status
            self._set_state(port, port.status.state)
        else:
            assert port.visit_id
            visit = self._state.visits[port.visit_id]
            if timer == "claim" and port.state not in ("available", "occupied"):
                dispatcher.cut_off(visit)  # the port could not have served it
            else:
                dispatcher.abandon(visit, "no_show")
        dispatcher.ports.update(port)
