"""The controller: events in, effects out. The same events at the same times give the same effects."""

import math

from msgspec.structs import replace

from stationd.core import deferring, events
from stationd.core.arrivals import Arrivals
from stationd.core.calendar import Calendar
from stationd.core.commands import Commands
from stationd.core.deadlines.promises import Promises
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Effect, Event, Now, PlanRequest
from stationd.core.learning.learner import Learner, reconfigure
from stationd.core.money import exact
from stationd.core.plan_requests import PlanRequests
from stationd.core.planning import plan_message
from stationd.core.policies import Verdict
from stationd.core.port_reports import PortReports
from stationd.core.power import outlook as power_outlook
from stationd.core.power.sharing import Sharing, end_sharing
from stationd.core.state import State
from stationd.core.tariff import Tariff
from stationd.core.time_outs import TimeOuts
from stationd.core.transitions import apply_signal
from stationd.core.visits import Visit
from stationd.messages import Offer, Plan
from stationd.settings.rules import Rules

# Ports report one by one, and each count of ports is a slow solve of its own.
PORTS_SETTLE_S = 0.1
_EVENTS_THAT_MOVE_POWER = (
    events.Commanded,
    events.Configured,
    events.Connected,
    events.CaughtUp,
    events.Scheduled,
    events.Hurried,
)


class Station:
    """At `plan_due_s` the host solves `plan_request`, and answers with a `Planned` event.

    With deadlines, it serves the `scheduler` in the same way.
    """

    def __init__(self, state: State) -> None:
        self.state = state
        self._effects: list[Effect] = []
        self.plan_due_s = math.inf
        self._queue = state.queue.copy()
        self._make_parts()
        self._renew_plan_request()

    def _make_parts(self) -> None:
        """The parts keep all that matters in the state, so they are simply made anew for new settings."""
        state = self.state
        self.calendar = Calendar(state.rules)
        self.tariff = Tariff(state.tariff, state.rules.tariff, self.calendar)
        self.learner = Learner(state, self.calendar)
        self.dispatcher = Dispatcher(state, self.tariff, self.calendar, self.learner, self._effects)
        self.sharing = Sharing(self.dispatcher) if state.rules.station.shares_power else None
        self._reports = PortReports(self.dispatcher)
        self.scheduler = self.sharing.scheduler if self.sharing else None
        self._promises = Promises(state, self.scheduler, self.calendar) if self.scheduler else None
        self._arrivals = Arrivals(self.dispatcher, self._reports, self.learner, self.calendar, self._promises)
        self._time_outs = TimeOuts(self.dispatcher, self._reports)
        self.plan_requests = PlanRequests(
            self.dispatcher, self.tariff, self.calendar, self.learner, self._promises
        )

    def _renew_plan_request(self) -> None:
        self.plan_request = self.learner.with_trial(self.plan_requests.at(self.state.now.wall_s))
        self._compare_plans()

    def _compare_plans(self) -> None:
        """A request that equals the one behind the plan in force is not solved, stored or published again."""
        self._asked_with_ports = self.dispatcher.ports.working
        plan = self.state.plan
        if plan and plan.plan_request == self.plan_request and not plan.failed:
            self.plan_due_s = math.inf
        else:
            settle_s = PORTS_SETTLE_S if plan and not self.suits_ports(plan.plan_request) else 0
            self.plan_due_s = min(self.plan_due_s, self.state.now.steady_s + settle_s)

    def suits_ports(self, request: PlanRequest) -> bool:
        return request.problem.ports == self.plan_request.problem.ports

    @property
    def plan(self) -> Plan | None:
        plan = self.state.plan
        return plan_message(plan.plan_request, plan.solution) if plan else None

    def due_s(self, now: Now) -> float:
        """The steady time at which a `Tick` has work to do."""
        due_s = min(self.tariff.due_s(now), self.learner.due_s, self._time_outs.due_s())
        return min(due_s, self.sharing.due_s) if self.sharing else due_s

    def handle(self, event: Event, now: Now) -> list[Effect]:
        """First does what has fallen due by `now`, then applies the event, and then fills the free ports."""
        state, now_s = self.state, now.steady_s
        last_s, state.now = state.now.steady_s, now
        if type(event) is events.Rebooted:
            state.dates.wake(last_s, now_s)
        state.dates.follow(now, state.rules.station.timezone)
        if state.idle:
            self.dispatcher.idle_fees.pass_time(now_s - last_s)
        is_review_due = state.learned.quarter and self.learner.is_due
        if is_review_due:
            self.learner.review()
        if self.tariff.due_s(now) <= now_s:
            self._review_cost(last_s)
        elif is_review_due:
            self._renew_plan_request()
        # A lost connection is noticed late, so a time-out that falls due with it may have been answered.
        while self._time_outs.due_s() <= now_s and type(event) is not events.Disconnected:
            self._time_outs.fire_first()
            if self.sharing:
                self.sharing.review_soon()  # A port may have fallen silent.
            self._dispatch()
        if type(event) is events.Reported:
            self._take_report(event)
        elif type(event) is events.Arrived:
            self._arrivals.decide(event)
        else:
            self._apply(event)
        self._dispatch()
        dispatcher = self.dispatcher
        if self.sharing:
            self._share_power(self.sharing)
        if state.idle:
            dispatcher.idle_fees.review()
        if dispatcher.changed:
            dispatcher.announce()
        if dispatcher.ports.working != self._asked_with_ports:
            self._renew_plan_request()
        effects = self._effects.copy()
        self._effects.clear()
        return effects

    def _dispatch(self) -> None:
        self._time_outs.follow_ports()
        if self.state.queue or self.dispatcher.ports.plugged:
            self.dispatcher.dispatch()

    def _share_power(self, sharing: Sharing) -> None:
        sharing.follow_calls()
        if self.scheduler and self.state.queue != self._queue:
            # A guest's car is not put off while another queues for its port.
            self._queue = self.state.queue.copy()
            sharing.review_soon()
        if sharing.due_s <= self.state.now.steady_s:
            planned_kw = power_outlook.planned_limit_kw(self.state)
            sharing.review()
            if power_outlook.planned_limit_kw(self.state) != planned_kw:
                self._renew_plan_request()

    def _review_cost(self, last_s: float) -> None:
        """Follows the cost from the steady time `last_s` to now, and drops costs that no open visit needs."""
        state = self.state
        self.tariff.review(last_s, state.now)
        if len(state.tariff.changes) > 1:
            marks_s = (leg.mark.steady_s for visit in state.visits.values() for leg in visit.legs)
            self.tariff.forget_before(min(marks_s, default=math.inf))
        if state.plan and (price := state.plan.solution.price_per_kwh) is not None:
            state.last_offer = price, self.planned_kwh
        self._renew_plan_request()

    def _review_learning(self) -> None:
        self.learner.review()
        self._renew_plan_request()

    def _take_report(self, event: events.Reported) -> None:
        ports = self.state.ports
        was_offline = self.sharing and event.port in ports and ports[event.port].state == "offline"
        if self._reports.report(event) and self.sharing:
            self.sharing.heard(event, bool(was_offline))
        self.learner.reported(event.port)

    def _apply(self, event: Event) -> None:
        """Arrivals and port reports are not here, because they are too frequent to pass all these cases."""
        state = self.state
        match event:
            case events.Tick():
                pass
            case events.Planned():
                state.plan = event
                self._compare_plans()
            case events.Departed() if event.id in state.visits:
                apply_signal(self.dispatcher, state.visits[event.id], "departed")
            case events.Confirmed() if event.id in state.visits:
                self.dispatcher.permits.start(state.visits[event.id], event.port, event.age_s)
            case events.Scheduled() if self.scheduler:
                self.scheduler.take(event.schedule)
            case events.Hurried() if event.id in state.visits:
                self._hurry(state.visits[event.id])
            case events.Paid() if event.id in state.visits:
                self.dispatcher.take_payment(state.visits[event.id])
            case events.Waived():
                self.dispatcher.adjustments.waive(event.bill, event.amount)
            case events.Deferred():
                deferring.defer(self.dispatcher, event)
            case events.Commanded():
                Commands(self.dispatcher).obey(event)
            case events.Priced():
                self.tariff.add(event.prices, state.now)
                self._review_cost(state.now.steady_s)
                if self.scheduler:
                    self.scheduler.plan_again()
            case events.Limited() if self.sharing:
                self.sharing.limit(event)
            case events.Metered() if self.sharing:
                self.sharing.meter(event)
            case events.Configured():
                self._configure(event.rules)
            case events.Rebooted():
                state.rebooted_s = state.now.steady_s
                self.dispatcher.idle_fees.lose_sight()
            case events.Connected() | events.Disconnected():
                if type(event) is events.Connected and event.may_have_missed:
                    state.missed_s = state.now.steady_s
                self._time_outs.set_link(connected=type(event) is events.Connected)
                self._review_learning()
            case events.CaughtUp():
                self._reports.take_back_unsent_calls()
                self.dispatcher.permits.after_outage()
                self._time_outs.renew_claims()
        if self.sharing and type(event) in _EVENTS_THAT_MOVE_POWER:
            self.sharing.review_now()

    def _hurry(self, visit: Visit) -> None:
        if visit.deadline:
            visit.deadline.is_hurried = True
            self.dispatcher.forecasts.follow_deadline(visit)

    def _configure(self, rules: Rules) -> None:
        state, changed = self.state, self.dispatcher.changed
        if rules.pricing.vat_percent != state.rules.pricing.vat_percent:
            state.past_vat.append((state.booking_s, exact(state.rules.pricing.vat_percent)))
        for port in list(state.ports.values()):
            if state.rules.station.ports < port.number <= rules.station.ports and not port.visit_id:
                # Nobody listened to it while it was out of the settings.
                self.dispatcher.vacate(port)
                state.ports[port.number] = replace(port, state=None, status=None, timers={}, no_shows=0)
        if rules.tariff.peak_period_s != state.rules.tariff.peak_period_s:
            state.peak.periods_kwh.clear()
        reconfigure(state, rules)
        if not rules.deadlines.enabled:
            state.schedule, state.has_planner_failed = None, False
        was_sharing = self.sharing is not None
        if was_sharing and not rules.station.shares_power:
            changed += end_sharing(state)
        self._make_parts()
        self.dispatcher.changed += changed
        if self.sharing and not was_sharing:
            self.sharing.take_over()
        elif self.sharing:
            self.sharing.follow_settings()
        for port in state.ports.values():
            if port.visit_id and port.number > rules.station.ports:
                apply_signal(self.dispatcher, state.visits[port.visit_id], "withdrawn")
        self._time_outs.follow_settings()
        self.learner.review()
        self._review_cost(state.now.steady_s)

    def judge(self, energy_kwh: float, stands_at: int | None, now_s: float) -> tuple[Verdict, float | None]:
        return self._arrivals.judge(energy_kwh, stands_at, now_s)

    def offer(self, now_s: float) -> Offer:
        return self._arrivals.offer(now_s)

    @property
    def planned_kwh(self) -> float:
        return self._arrivals.planned_kwh
