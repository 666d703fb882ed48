"""The controller: events in, effects out. The same events at the same times give the same effects."""

import math

from msgspec.structs import replace

from stationd.core import deferring, events, outlook
from stationd.core.arrivals import Arrivals
from stationd.core.calendar import Calendar
from stationd.core.commands import Commands
from stationd.core.deadlines.promises import Promises
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Effect, Event, Now, PlanRequest
from stationd.core.learning.learner import Learner, reconfigure
from stationd.core.money import exact
from stationd.core.planning import first_offer, plan_message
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
_MOVE_POWER = (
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
        self._assemble()
        self._ask()

    def _assemble(self) -> None:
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

    def plan_request_at(self, wall_s: float) -> PlanRequest:
        """What the solver will be asked at that time, as far as is known now, and trial prices aside."""
        state, learner, calendar = self.state, self.learner, self.calendar
        price_per_kwh, _ = state.last_offer or first_offer(state.rules)
        forecasts, site = self.dispatcher.forecasts, state.rules.station
        power_kw = learner.problem.port_power_kw
        if site.shares_power or site.has_ratings:
            limit_kw = power_outlook.planned_limit_kw(state, wall_s - state.now.wall_s)
            power_kw = float(f"{forecasts.equal_port_kw(limit_kw):.2g}")
        stay, local = learner.stay(power_kw), calendar.local(wall_s)
        cost_now, cost, source = outlook.cost_per_kwh(self.tariff, stay, wall_s, state.now, price_per_kwh)
        charging_s = 3600 * forecasts.usual_kwh / power_kw
        usual = self._promises.usual_outlook(wall_s, charging_s) if self._promises else None
        cost = usual.cost_per_kwh if usual else cost
        traffic = outlook.traffic(calendar, stay, local)
        factor = learner.factor(traffic, local, soon=wall_s < state.now.wall_s + 3600)
        rate = learner.corrected_rate(traffic.arrivals_per_hour, factor)
        problem = replace(
            learner.problem,
            # With no port at work nobody is admitted, and the plan shows what the whole station would do.
            ports=self.dispatcher.ports.working or learner.problem.ports,
            port_power_kw=power_kw,
            energy_cost_per_kwh=cost,
            arrivals_per_hour=rate,
            short_rush=learner.usual_rate(local) > outlook.SHORT_RUSH * rate,
            crowding=learner.crowding(stay, local),
        )
        peak_cost = 0.0
        if state.rules.tariff.peak_per_kw_month:
            car = forecasts.usual_kwh, forecasts.equal_port_kw(None)
            peak_cost = power_outlook.peak_cost_per_kwh(state, calendar, problem, wall_s, *car)
            peak_cost = min(peak_cost, usual.most_peak_per_kwh) if usual else peak_cost
            problem = replace(problem, energy_cost_per_kwh=cost + peak_cost)
        return PlanRequest(problem, source, None if cost == cost_now else cost_now, peak_cost)

    def _ask(self) -> None:
        self.plan_request = self.learner.with_trial(self.plan_request_at(self.state.now.wall_s))
        self._compare_plans()

    def _compare_plans(self) -> None:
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
        state, now_s = self.state, now.steady_s
        last_s, state.now = state.now.steady_s, now
        if type(event) is events.Rebooted:
            state.dates.wake(last_s, now_s)
        state.dates.follow(now, state.rules.station.timezone)
        if state.idle:
            self.dispatcher.idle_fees.pass_time(now_s - last_s)
        is_learning = state.learned.quarter and self.learner.is_due
        if is_learning:
            self.learner.review()
        if self.tariff.due_s(now) <= now_s:
            self._review(last_s)
        elif is_learning:
            self._ask()
        # A lost connection is noticed late, so a time-out that falls due with it may have been answered.
        while self._time_outs.due_s() <= now_s and type(event) is not events.Disconnected:
            self._time_outs.fire_first()
            if self.sharing:
                self.sharing.review_soon()  # a port may have fallen silent
            self._dispatch()
        if type(event) is events.Reported:
            self._hear(event)
        elif type(event) is events.Arrived:
            self._arrivals.decide(event)
        else:
            self._apply(event)
        self._dispatch()
        dispatcher = self.dispatcher
        if self.sharing:
            self._share(self.sharing)
        if state.idle:
            dispatcher.idle_fees.review()
        if dispatcher.changed:
            dispatcher.announce()
        if dispatcher.ports.working != self._asked_with_ports:
            self._ask()
        effects = self._effects.copy()
        self._effects.clear()
        return effects

    def _dispatch(self) -> None:
        self._time_outs.follow_ports()
        if self.state.queue or self.dispatcher.ports.plugged:
            self.dispatcher.dispatch()

    def _share(self, sharing: Sharing) -> None:
        sharing.follow_calls()
        if self.scheduler and self.state.queue != self._queue:
            # A guest's car is not put off while another queues for its port.
            self._queue = self.state.queue.copy()
            sharing.review_soon()
        if sharing.due_s <= self.state.now.steady_s:
            planned_kw = power_outlook.planned_limit_kw(self.state)
            sharing.review()
            if power_outlook.planned_limit_kw(self.state) != planned_kw:
                self._ask()

    def _review(self, last_s: float) -> None:
        state = self.state
        self.tariff.review(last_s, state.now)
        if len(state.tariff.changes) > 1:
            marks_s = (leg.mark.steady_s for visit in state.visits.values() for leg in visit.legs)
            self.tariff.forget_before(min(marks_s, default=math.inf))
        if state.plan and (price := state.plan.solution.price_per_kwh) is not None:
            state.last_offer = price, self.planned_kwh
        self._ask()

    def _learn(self) -> None:
        self.learner.review()
        self._ask()

    def _hear(self, event: events.Reported) -> None:
        ports = self.state.ports
        was_offline = self.sharing and event.port in ports and ports[event.port].state == "offline"
        if self._reports.report(event) and self.sharing:
            self.sharing.heard(event, bool(was_offline))
        self.learner.reported(event.port)

    def _apply(self, event: Event) -> None:
        """The rarer events."""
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
                self._review(state.now.steady_s)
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
                self._learn()
            case events.CaughtUp():
                self._reports.take_back_unsent_calls()
                self.dispatcher.permits.after_outage()
                self._time_outs.renew_claims()
        if self.sharing and type(event) in _MOVE_POWER:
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
        self._assemble()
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
        self._review(state.now.steady_s)

    def judge(self, energy_kwh: float, stands_at: int | None, now_s: float) -> tuple[Verdict, float | None]:
        return self._arrivals.judge(energy_kwh, stands_at, now_s)

    def offer(self, now_s: float) -> Offer:
        return self._arrivals.offer(now_s)

    @property
    def planned_kwh(self) -> float:
        return self._arrivals.planned_kwh
