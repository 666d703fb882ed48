"""What a charger's report, or its silence, means for the visit at its port.

Reports come late, twice, or from a broker's old memory, so a report may end a visit only if it is surely
about that visit. There are three kinds:

- it names the port's visit and leg: it is believed;
- it names a closed visit or an earlier leg: it is about the past, and leaves the present visit alone;
- it names nobody, or a stranger: it is about the port. If it may be old and would disturb a car that is
  charging, it is held in doubt, and believed only when `claim_timeout_s` passes with no other report.
"""

from stationd.core.billing import count, take_final_reading, take_reading
from stationd.core.events import Alert, Reported, Trouble
from stationd.core.money import ZERO, exact
from stationd.core.ports import OUT_OF_ORDER, Port
from stationd.core.service import Service
from stationd.core.visits import Leg, Visit
from stationd.messages import PortState, PortStatus

# A charger can come back hours late with its true reading; after this long the last one is billed.
GIVE_UP_S = 24 * 3600


class Chargers:
    def __init__(self, service: Service) -> None:
        self._service, self._state = service, service.state

    def report(self, event: Reported) -> None:
        state, status = self._state, event.status
        port = state.ports.get(event.port)
        if port is None or (event.maybe_old and port.state == "offline" and status == port.status):
            return  # a dead charger's retained status does not bring it back
        named = state.visits.get(status.id) if status.id else None
        leg = named.leg_at(port.number, status.leg) if named else None
        current = state.visits[port.visit_id] if port.visit_id else None
        if status.state == "charging" and leg is None:
            self._notice_stranger(port, status)
        port.status = status
        port.timers.pop("doubt", None)
        self._expect_next_status(port)
        if named and leg:
            self._read_meter(leg, event)
            if current is None and status.state == "charging" and self._can_resume(named, leg):
                self._service.resume(current := named, port)
        if current is None:
            self._set_state(port, status.state)
        elif leg is current.legs[-1]:
            self._about_visit(port, current, status)
        else:
            self._about_port(port, current, event, past=event.closed or leg is not None)
        if named and leg and named.id in state.visits and not named.charging:
            self._settle_earlier_leg(named, leg)
        self._service.ports.update(port)

    def _notice_stranger(self, port: Port, status: PortStatus) -> None:
        if not port.status or (port.status.state, port.status.id) != (status.state, status.id):
            self._alert("unassigned_charging", port)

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
            take_reading(leg, energy_kwh, self._service.tariff.mark(now_s))
        if status.state in ("finished", "available", "faulted") and status.energy_kwh is not None:
            take_final_reading(leg, energy_kwh, self._state.rules.drivers.battery_kwh)
        elif energy_kwh == leg.energy_kwh:
            leg.final = False

    def _about_visit(self, port: Port, visit: Visit, status: PortStatus) -> None:
        if visit.charging:
            port.timers.pop("claim", None)
            if status.state == "charging" and (status.energy_kwh or port.state != "charging"):
                self._service.forecast(visit, port)
            elif status.state == "finished":
                self._service.finish(visit)
        self._set_state(port, status.state)

    def _about_port(self, port: Port, visit: Visit, event: Reported, past: bool) -> None:
        status = event.status
        if status.state == "offline" or (status.state == "faulted" and not event.maybe_old):
            self._set_state(port, status.state)
        elif past:
            # A driver who was given up as a no-show can still turn up and take the port.
            if not visit.charging and (status.state, port.state) != ("finished", "available"):
                self._set_state(port, status.state)
        elif visit.charging and (event.maybe_old or status.id):
            port.timers["doubt"] = self._state.now.steady_s + self._state.rules.station.claim_timeout_s
        else:
            if status.state == "charging":
                self._service.cut_off(visit)
            self._set_state(port, status.state)

    def _settle_earlier_leg(self, visit: Visit, leg: Leg) -> None:
        """A late reading changes what is still owed."""
        if visit.queued_s is None and leg is visit.legs[-1]:
            return
        if not visit.owed_kwh:
            self._service.finish(visit)
        elif visit.queued_s is None:
            self._service.announce(self._state.ports[visit.legs[-1].port])

    def _set_state(self, port: Port, new: PortState) -> None:
        service, now_s, old = self._service, self._state.now.steady_s, port.state
        if new != old:
            port.state, port.since_s = new, now_s
            port.timers.pop("give_up", None)
            if new == "faulted":
                self._alert("fault", port)
        if port.visit_id is None:
            if new != old and (old == "available" or old in OUT_OF_ORDER):
                # Whoever has taken it will stay about as long as other drivers do.
                plan = self._state.plan
                port.free_at_s = now_s + service.service_s((plan and plan.solution.energy_kwh) or 0)
            return
        visit = self._state.visits[port.visit_id]
        if new == "available" and visit.charging:
            service.finish(visit)
        elif new == "offline" and visit.charging:
            port.timers.setdefault("give_up", now_s + GIVE_UP_S)
        elif new in OUT_OF_ORDER:
            if old == "occupied":
                visit.stands_at = port.number  # the car is plugged in, and may still be when the port is back
            service.cut_off(visit)

    def _alert(self, trouble: Trouble, port: Port) -> None:
        count(self._state.totals.troubles, trouble)
        self._service.effects.append(Alert(trouble, port.number))

    def _expect_next_status(self, port: Port) -> None:
        if port.status and port.status.valid_for_s and port.status.state != "offline":
            port.timers["silence"] = self._state.now.steady_s + port.status.valid_for_s
        else:
            port.timers.pop("silence", None)

    def restart_timers(self) -> None:
        """While we were deaf, nobody could answer."""
        afresh_s = self._state.now.steady_s + self._state.rules.station.claim_timeout_s
        for port in list(self._state.ports.values()):
            if "silence" in port.timers:
                self._expect_next_status(port)
            for timer in ("claim", "doubt", "give_up"):
                if timer in port.timers:
                    port.timers[timer] = max(port.timers[timer], afresh_s)
            self._service.ports.update(port)

    def fire_first_timer(self) -> None:
        service = self._service
        port, timer = service.ports.first_due()
        del port.timers[timer]
        if timer == "silence":
            self._alert("silence", port)
            self._set_state(port, "offline")
        elif timer == "doubt":
            assert port.status
            self._set_state(port, port.status.state)
        else:
            assert port.visit_id
            visit = self._state.visits[port.visit_id]
            if timer == "claim" and port.state in ("charging", "finished"):
                service.cut_off(visit)  # another car was in the way
            else:
                service.abandon(visit, "no_show")
        service.ports.update(port)
