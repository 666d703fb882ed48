"""What the daemon logs about its station."""

import logging

from msgspec.structs import replace

from stationd.core.events import Alert, Assigned, Effect, Reported
from stationd.core.ports import Port
from stationd.daemon import limits
from stationd.messages import Adjustment, Assignment, CommandResult, Decision, Plan, Receipt, encode

log = logging.getLogger("stationd")

_TROUBLES = {
    "fault": "reports a fault",
    "silence": "has fallen silent and counts as offline",
    "unassigned_charging": "is charging a car that was not assigned to it",
    "unsound_reading": "gives a reading that does not fit the car or the readings before; the less is billed",
    "late_energy": "reports energy for a visit that has its receipt; `stationd adjust` corrects the bill",
    "no_shows": "has had several no-shows in a row; it may be blocked or broken",
    "unmetered": "is charging with no meter readings, so it is not stopped at its energy",
    "limit_unconfirmed": "has not confirmed its power limit; all that it might draw is kept for it",
    "limit_ignored": "draws more than its power limit; the other ports get that much less",
    "no_power": "has had power to give for minutes, and its car gets none; the charger or the car is stuck",
    "stop_ignored": "goes on charging after it was told to stop; stop the charge at the charger",
    "grid_silent": "the site's meter is silent, so the ports share station.grid.fallback_kw; check the meter",
    "deadline_at_risk": "will not get its promised energy by its deadline; check its charger and the limits",
    "planner_failed": "the planner has failed, so no car is put off until it works again; please report this",
}


class EventLog:
    def __init__(self) -> None:
        self._warnings = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)
        self._calls: dict[int, Assignment] = {}
        self._clock_was_wrong = False

    def clock(self, problem: str | None) -> None:
        """Says so once when the clock has gone wrong, and once when it is right again."""
        if problem and not self._clock_was_wrong:
            log.warning("%s", problem)
        elif self._clock_was_wrong and not problem:
            log.info("the clock is believed again")
        self._clock_was_wrong = problem is not None

    def warn(self, now_s: float, text: str, *values: object, error: Exception | None = None) -> None:
        """Logs at a limited rate, for troubles that any sender could cause at will."""
        if self._warnings.take(now_s):
            log.log(logging.ERROR if error else logging.WARNING, text, *values, exc_info=error)

    def late_reading(self, event: Reported, port: Port, now_s: float) -> None:
        """Logs a closing reading that differs from the one that was billed."""
        status, billed_kwh = event.status, event.billed_kwh
        is_news = status.state != "charging" and status != port.status and (status.leg or 1) == 1
        if is_news and billed_kwh is not None and status.energy_kwh not in (None, billed_kwh):
            text = "conflict: port %d reports %s kWh for %r, whose receipt for %s kWh stands"
            self.warn(now_s, text, port.number, status.energy_kwh, status.id, billed_kwh)

    def plan(self, plan: Plan) -> None:
        offer = f"price {plan.price_per_kwh}" if plan.open else "closed"
        log.info(
            "plan: %s at cost %g (%s), %.1f cars an hour and %d ports; expected profit %.2f an hour",
            *(offer, plan.energy_cost_per_kwh, plan.cost_source, plan.arrivals_per_hour, plan.ports),
            plan.profit_per_hour,
        )

    def _log_assignment(self, port: int, assignment: Assignment) -> None:
        """Logs a call, and again if its terms change.

        A change of power alone is too frequent for any level but debug.
        """
        call = replace(assignment, power_kw=None, max_amps=None, unattended=None)
        if assignment.power_kw is not None and call == self._calls.get(port):
            log.debug("port %d may draw %g kW", port, assignment.power_kw)
        elif assignment.id:
            log.info("called %r to port %d", assignment.id, port)
        self._calls[port] = call

    def effects(self, effects: list[Effect]) -> None:
        for effect in effects if log.isEnabledFor(logging.WARNING) else ():
            match effect:
                case Decision(admitted=True):
                    wait = "unknown" if effect.wait_s is None else f"{effect.wait_s:.0f} s"
                    terms = effect.energy_kwh, effect.price_per_kwh, wait
                    log.info("admitted %r: %.3f kWh at %s, wait %s", effect.id, *terms)
                case Decision():
                    log.info("turned away %r: %s", effect.id, effect.reason)
                case Assigned():
                    self._log_assignment(effect.port, effect.assignment)
                case Receipt():
                    bill = (
                        effect.energy_kwh,
                        effect.amount,
                        effect.currency,
                        " (estimated)" * effect.estimated,
                    )
                    log.info("closed %r: %s, %.3f kWh, %s %s%s", effect.id, effect.outcome, *bill)
                case Adjustment():
                    change = effect.energy_kwh, effect.amount, effect.currency
                    log.info("adjusted %r by %s kWh and %s %s: %r", effect.id, *change, effect.reason)
                case CommandResult():
                    log.info("command %r: %s; %s", effect.command_id, effect.result, effect.message)
                case Alert(visit_id=str()):
                    where = f"at port {effect.port}" if effect.port else "in the queue"
                    log.warning("the car of %r %s %s", effect.visit_id, where, _TROUBLES[effect.trouble])
                case Alert(port=None):
                    log.warning("%s", _TROUBLES[effect.trouble])
                case Alert():
                    about = f": {encode(effect.status).decode()!r}" if effect.status else ""
                    log.warning("port %d %s%s", effect.port, _TROUBLES[effect.trouble], about)
