"""Decides on an arrival, and opens its visit."""

import math
from decimal import ROUND_DOWN, Decimal

from msgspec.structs import asdict, replace

from stationd.core.billing import count
from stationd.core.calendar import Calendar
from stationd.core.deadlines.deadline import Deadline
from stationd.core.deadlines.promises import Promises, with_promise
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Arrived
from stationd.core.learning.learner import Learner
from stationd.core.legs import Leg
from stationd.core.money import ZERO, exact, minor_unit
from stationd.core.planning import first_offer
from stationd.core.policies import ADMIT, POLICIES, Candidate, Verdict
from stationd.core.port_reports import PortReports
from stationd.core.ports import ANY_PLUG, Plugs
from stationd.core.transitions import apply_signal
from stationd.core.visits import Permit, Visit
from stationd.messages import Decision, IdleFee, Offer, PlugOffer, PortStatus, Taken
from stationd.metering.meter import Meter
from stationd.metering.reasons import COST_UNTIMED
from stationd.metering.steps import Limits, Reading
from stationd.settings.groups import NO_GROUP, Group

EXPIRES_AFTER_S = 120
PAYS_WITHIN_S = 900  # An app ends an unpaid visit sooner, so this matters only if the app has died.
LEAST_KWH = Decimal("0.001")
LEAST_USE_W = 1400  # If offline ports leave less power than this, no car can charge.


class Arrivals:
    def __init__(
        self,
        dispatcher: Dispatcher,
        reports: PortReports,
        learner: Learner,
        calendar: Calendar,
        promises: Promises | None,
    ) -> None:
        self._calendar = calendar
        self._dispatcher, self._reports, self._learner = dispatcher, reports, learner
        self._state, self._promises = dispatcher.state, promises
        groups = self._state.rules.groups.values()
        self._admits_while_closed = promises is not None or any(group.always_admit for group in groups)
        pricing, site = self._state.rules.pricing, self._state.rules.station
        self._plugs, self._places = site.plugs, site.places
        self._most_lost_w = max(1000 * (site.whole_kw or 0) - LEAST_USE_W, 0)
        self._has_line_per_plug = len({kind.plugs for kind in dispatcher.ports.kinds}) > 1
        self._vat_percent = exact(pricing.vat_percent)
        self._idle_fee = IdleFee(**asdict(pricing.idle_fee)) if pricing.idle_fee else None

    @property
    def planned_kwh(self) -> float:
        """What a driver who names no energy gets."""
        return (self._state.plan.solution.energy_kwh if self._state.plan else None) or 0.0

    def judge(
        self,
        energy_kwh: float,
        stands_at: int | None,
        now_s: float,
        plug: str | None = None,
        *,
        stays: bool = False,
        is_open: bool | None = None,
        always_admit: bool = False,
    ) -> tuple[Verdict, float | None]:
        """Whether a car would be admitted now, and how long it would wait. Changes nothing.

        `stands_at` is the port where the car is already, and `stays` means that it can use no other.
        `is_open` overrides the plan's word on whether the station is open.
        """
        state, ports = self._state, self._dispatcher.ports
        plugs = Plugs([plug]) if plug else ports.plugs_at(stands_at)
        if plug and not any(
            kind.has(plugs) for kind in ([ports.kind_of(stands_at)] if stands_at else ports.kinds)
        ):
            return Verdict("no_plug"), None
        if not always_admit and (opens_s := self._opens_s(now_s)):
            return Verdict("closed", opens_s - self._wall_s(now_s)), None
        is_open_to_all = state.plan is not None and state.plan.solution.open
        if not (always_admit or (is_open_to_all if is_open is None else is_open)):
            return Verdict("closed"), None
        if not ports.kinds_for(plugs) or state.limit.lost_w > self._most_lost_w:
            return Verdict("no_ports"), None
        if len(state.visits) >= self._places:
            return Verdict("full"), None
        forecasts = self._dispatcher.forecasts
        if stands_at and stays:
            wait_s = forecasts.wait_at_s(stands_at, now_s)
        else:
            wait_s = forecasts.promise_s(stands_at, now_s, plugs) or 0.0
        if always_admit or not (state.plan and is_open_to_all):
            return ADMIT, wait_s  # A closed plan has no gate.
        passes_gate = state.rules.admission.admit_if_free and self._is_served_at_once(stands_at, plugs, stays)
        candidate = Candidate(now_s, energy_kwh, wait_s or 0.0, self._has_line_per_plug, passes_gate)
        policy = POLICIES[state.plan.plan_request.problem.admission.policy]
        return policy(state.plan, state.gate, candidate), wait_s

    def _wall_s(self, now_s: float) -> float:
        return self._state.now.wall_s + (now_s - self._state.now.steady_s)

    def _opens_s(self, now_s: float) -> float | None:
        return self._calendar.opens_s(self._wall_s(now_s))

    def _is_served_at_once(self, stands_at: int | None, plugs: Plugs, stays: bool) -> bool:
        port = self._dispatcher.forecasts.port_at_once(stands_at, plugs)
        return port is not None and (not stays or port.number == stands_at)

    def offer(self, now_s: float) -> Offer:
        """What the station publishes to drivers before they arrive: the price, the wait and the ports."""
        state, (verdict, wait_s) = self._state, self.judge(self.planned_kwh, None, now_s)
        plugs = tuple(self._plug_offer(plug, now_s) for plug in self._plugs)
        has_wait = wait_s or any(each.wait_s for each in plugs)
        ports = state.ports.values() if has_wait and (plugs or not state.queue) else ()
        is_closed_to_some = self._admits_while_closed and self._posted_per_kwh is None
        opens_s = self._opens_s(now_s)
        return Offer(
            open=verdict.reason not in ("closed", "no_ports"),
            reason=verdict.reason,
            price_per_kwh=self._posted_per_kwh,
            currency=state.rules.station.currency,
            vat_percent=state.rules.pricing.vat_percent,
            idle_fee=self._idle_fee,
            wait_s=wait_s and round(wait_s),
            retry_after_s=verdict.retry_after_s and math.ceil(verdict.retry_after_s),
            ports=state.rules.station.ports,
            ready_ports=tuple(
                each.number
                for each in ports
                if not each.visit_id and self._dispatcher.forecasts.port_at_once(each.number) is each
            ),
            plugs=plugs,
            closed_price_per_kwh=self._price_per_kwh if is_closed_to_some else None,
            down_ports=self._dispatcher.ports.down,
            power_limit_kw=state.limit.ordered_kw(state.rules.station),
            opens_at=self._calendar.local(opens_s) if opens_s else None,
        )

    def _plug_offer(self, plug: str, now_s: float) -> PlugOffer:
        verdict, wait_s = self.judge(self.planned_kwh, None, now_s, plug)
        kinds = (kind for kind in self._dispatcher.ports.kinds if kind.has(Plugs([plug])))
        numbers = sorted(number for kind in kinds for number in kind.numbers)
        offset_per_kwh = self._state.rules.pricing.offset_per_kwh(plug)
        return PlugOffer(plug, verdict.reason, wait_s and round(wait_s), tuple(numbers), offset_per_kwh)

    @property
    def _posted_per_kwh(self) -> float | None:
        return self._state.plan.solution.price_per_kwh if self._state.plan else None

    @property
    def _price_per_kwh(self) -> float:
        """The posted price. While the station is closed, it is the fixed price or the last one posted."""
        state, pricing = self._state, self._state.rules.pricing
        if (posted := self._posted_per_kwh) is not None:
            return posted
        if pricing.fixed_price_per_kwh is not None:
            return pricing.fixed_price_per_kwh
        last = max((state.last_offer or first_offer(state.rules))[0], pricing.min_price_per_kwh)
        return last if pricing.max_price_per_kwh is None else min(last, pricing.max_price_per_kwh)

    def _own_price(self, arrival: Arrived, posted_per_kwh: float) -> Decimal:
        """The price for this car's group and plug. A car that names no plug pays for its port's dearest."""
        rules = self._state.rules
        plugs = [arrival.plug] if arrival.plug else self._dispatcher.ports.plugs_at(arrival.port)
        offset_per_kwh = max(map(rules.pricing.offset_per_kwh, plugs)) if plugs else 0
        return rules.group_of(arrival.account).own_price(posted_per_kwh, offset_per_kwh)

    def _max_amount(self, arrival: Arrived) -> Decimal | None:
        if arrival.max_amount is None:
            return None
        return exact(arrival.max_amount).quantize(minor_unit(self._state.rules.station.currency), ROUND_DOWN)

    def _affordable_kwh(self, arrival: Arrived, price_per_kwh: Decimal, energy_kwh: Decimal) -> Decimal:
        """The energy, reduced to what the arrival's max_amount can pay for."""
        if (max_amount := self._max_amount(arrival)) is None or energy_kwh * price_per_kwh <= max_amount:
            return energy_kwh
        return max((max_amount / price_per_kwh).quantize(LEAST_KWH, ROUND_DOWN), LEAST_KWH)

    def decide(self, arrival: Arrived) -> None:
        """Answers an arrival, which reports energy already taken, replaces a visit, or is a new car."""
        state, dispatcher = self._state, self._dispatcher
        assert arrival.id not in state.visits, "the host answers repeated ids"
        if arrival.plug:
            arrival = self._with_plug(arrival, arrival.plug.strip().lower())
        elif state.rules.pricing.plugs:
            arrival = self._with_priced_plug(arrival)
        old = state.visits.get(arrival.replaces) if arrival.replaces else None
        if arrival.taken:
            self._bill_taken_energy(arrival, arrival.taken)
        elif old and not old.last_started_leg() and not _is_too_dear(arrival, self._kept_price(arrival, old)):
            dispatcher.effects.append(self._replace(arrival, old))
        else:
            if old:
                apply_signal(dispatcher, old, "departed")
            dispatcher.effects.append(self._admit_or_refuse(arrival))

    def _with_priced_plug(self, arrival: Arrived) -> Arrived:
        """A car that gets the price of its port's only plug is called to no port without that plug."""
        plugs = list(self._dispatcher.ports.plugs_at(arrival.port))
        is_priced = len(plugs) == 1 and self._state.rules.pricing.offset_per_kwh(plugs[0])
        return replace(arrival, plug=plugs[0]) if is_priced else arrival

    def _with_plug(self, arrival: Arrived, plug: str) -> Arrived:
        """The arrival with that plug. A named port that lacks the plug is dropped as a typing error."""
        fits = not (arrival.port and plug) or self._dispatcher.ports.kind_of(arrival.port).has(Plugs([plug]))
        is_sure = arrival.stays or arrival.taken
        return replace(arrival, plug=plug or None, port=arrival.port if fits or is_sure else None)

    def _admit_or_refuse(self, arrival: Arrived) -> Decision:
        """Quotes and judges a new car. If it is admitted, opens its visit and puts it in the queue."""
        state, dispatcher, now_s = self._state, self._dispatcher, self._state.now.steady_s
        group = self._state.rules.group_of(arrival.account)
        asked_kwh, fills = self._request_kwh(arrival, group)
        price_per_kwh = self._own_price(arrival, self._price_per_kwh)
        energy_kwh = self._affordable_kwh(arrival, price_per_kwh, exact(asked_kwh))
        likely_kwh = min(self._learner.fill_kwh, float(energy_kwh)) if fills else float(energy_kwh)
        deadline = self._deadline(arrival, group, float(energy_kwh), fills=fills)
        verdict, wait_s = self.judge(
            likely_kwh,
            arrival.port,
            now_s,
            arrival.plug,
            stays=arrival.stays,
            is_open=self._is_profitable(deadline, likely_kwh),
            always_admit=group.always_admit,
        )
        if arrival.age_s > EXPIRES_AFTER_S:
            verdict = Verdict("expired")
        elif verdict.reason == "no_plug":
            pass  # The learner does not count a car that could not charge here at any price.
        elif verdict.reason != "closed" and _is_too_dear(arrival, price_per_kwh):
            verdict = Verdict("price")  # The learner counts this driver only if they come again.
        else:
            self._learner.arrived(arrival)
        if verdict.reason != "admitted":
            count(state.totals.arrivals, verdict.reason)
            # Rounded up, so that a driver who comes back on time is not refused again.
            retry_s = verdict.retry_after_s and math.ceil(verdict.retry_after_s * 1000) / 1000
            return Decision(arrival.id, False, verdict.reason, retry_after_s=retry_s)
        visit = self._open_visit(arrival, price_per_kwh, energy_kwh, wait_s)
        # What a member buys at a group's price says nothing of what strangers would.
        is_usual = group.terms == NO_GROUP.terms
        visit.chose_energy, visit.fills = is_usual and (fills or arrival.energy_kwh is not None), fills
        at_once = not wait_s and self._is_served_at_once(arrival.port, ANY_PLUG, arrival.stays)
        visit.admitted_s = now_s
        state.gate.record(now_s, (state.plan and state.plan.solution.sub_processes) or 0)
        dispatcher.join(visit)
        position = 0 if at_once else len(state.queue)
        self._place(visit, arrival)
        self._promise(visit, deadline)
        return _admission(visit, position)

    def _request_kwh(self, arrival: Arrived, group: Group) -> tuple[float, bool]:
        """The energy to ask for, and whether that is a whole battery, of which the car will take less."""
        rules = self._state.rules
        if arrival.fill and not group.energy_kwh:
            return rules.drivers.battery_kwh, True
        usual_kwh = self.planned_kwh or (self._state.last_offer or first_offer(rules))[1]
        return min(arrival.energy_kwh or group.energy_kwh or usual_kwh, rules.drivers.battery_kwh), False

    def _deadline(self, arrival: Arrived, group: Group, energy_kwh: float, *, fills: bool) -> Deadline | None:
        """The car's deadline, if any. A car that fills up is planned for what such cars have taken."""
        if not self._promises:
            return None
        if fills:
            energy_kwh = min(
                round(self._state.history.careful_fill_kwh(self._learner.fill_kwh), 1), energy_kwh
            )
        return self._promises.deadline(arrival.ready_s, group.ready_by, energy_kwh)

    def _is_profitable(self, deadline: Deadline | None, energy_kwh: float) -> bool | None:
        """Whether the price covers the cost of this car's own hours. None where the plan decides."""
        state, plan, pricing = self._state, self._state.plan, self._state.rules.pricing
        if not (self._promises and plan) or plan.failed or pricing.when_unprofitable == "sell":
            return None
        charging_s = 3600 * energy_kwh / plan.plan_request.problem.port_power_kw
        is_plan_for_now = not self._promises.usual_outlook(state.now.wall_s, charging_s)
        if is_plan_for_now and (plan.solution.open or not deadline):
            return None  # A deadline cannot make a car dearer than the plan's, which charges at once.
        own = self._promises.outlook(state.now.wall_s, deadline.ready_s if deadline else None, charging_s)
        peak_per_kwh = min(plan.plan_request.peak_cost_per_kwh, own.most_peak_per_kwh)
        return self._price_per_kwh / pricing.vat_factor > own.cost_per_kwh + peak_per_kwh

    def _promise(self, visit: Visit, deadline: Deadline | None) -> None:
        if not (self._promises and deadline):
            return
        self._dispatcher.dispatch()  # What can be promised depends on the port that it gets.
        if visit.id in self._state.visits:
            self._promises.make(visit, deadline)
            self._dispatcher.forecasts.follow_deadline(visit)

    def _kept_price(self, arrival: Arrived, old: Visit) -> Decimal:
        """The price of a visit that replaces `old`. The old quote holds only for the same plug and group."""
        rules = self._state.rules
        offsets = {rules.pricing.offset_per_kwh(plug or "") for plug in (old.plug, arrival.plug or old.plug)}
        is_same = (
            len(offsets) == 1 and rules.group_of(arrival.account).terms == rules.group_of(old.account).terms
        )
        return old.price_per_kwh if is_same else self._own_price(arrival, self._price_per_kwh)

    def _replace(self, arrival: Arrived, old: Visit) -> Decision:
        """Gives a visit a new id. The car has passed the gate already, and keeps its quote and its turn."""
        price_per_kwh = self._kept_price(arrival, old)
        energy_kwh = self._affordable_kwh(arrival, price_per_kwh, old.requested_kwh)
        visit = self._open_visit(arrival, price_per_kwh, energy_kwh, old.promised_wait_s)
        visit.number, visit.vat_percent, visit.idle_fee = old.number, old.vat_percent, old.idle_fee
        visit.fills, visit.chose_energy, visit.defers = old.fills, old.chose_energy, old.defers
        visit.plug = visit.plug or old.plug
        visit.deadline = old.deadline
        self._dispatcher.hand_over(old, visit)
        self._place(visit, arrival)
        if not old.deadline:
            group = self._state.rules.group_of(arrival.account)
            self._promise(
                visit, self._deadline(arrival, group, float(visit.requested_kwh), fills=visit.fills)
            )
        return _admission(visit, self._state.queue.index(visit.id) + 1 if visit.phase == "waiting" else 0)

    def _bill_taken_energy(self, arrival: Arrived, taken: Taken) -> None:
        """Opens and closes a visit for a charge that is already over, and so cannot be refused."""
        state, dispatcher, now_s = self._state, self._dispatcher, self._state.now.steady_s
        assert arrival.port
        posted = self._posted_per_kwh
        price_per_kwh = (state.last_offer or first_offer(state.rules))[0] if posted is None else posted
        leg = Leg(arrival.port, 1, now_s, dispatcher.tariff.mark(now_s), now_s)
        # Nobody knows when the charge began, so the port's rating cannot bound its energy.
        limits = Limits.at(leg.port, state.rules.station, state.rules.drivers, taken.energy_kwh)
        leg.meter = Meter.from_zero(now_s)
        leg.meter.read(Reading(taken.energy_kwh, now_s, now_s, True), limits._replace(is_rated=False))
        if not leg.final:
            status = PortStatus("finished", arrival.id, energy_kwh=taken.energy_kwh)
            dispatcher.alert("unsound_reading", state.ports[leg.port], status)
        else:
            leg.energy_kwh = exact(taken.energy_kwh)
        leg.energy_cost = leg.energy_kwh * leg.mark.span.cost_per_kwh
        leg.signed_readings = taken.signed_readings
        leg.energy_credit = max(-leg.energy_cost, ZERO)
        leg.take_doubts(taken)
        if dispatcher.tariff.has_changed_since(now_s - arrival.age_s):
            leg.doubt(COST_UNTIMED)
        visit = self._open_visit(arrival, self._own_price(arrival, price_per_kwh), leg.energy_kwh, 0)
        visit.legs = [leg]
        dispatcher.effects.append(_admission(visit, 0))
        dispatcher.bill(visit, "completed", 0)

    def _open_visit(
        self, arrival: Arrived, price_per_kwh: Decimal, energy_kwh: Decimal, wait_s: float | None
    ) -> Visit:
        """Makes the visit and counts its admission. The caller queues or bills it."""
        state, totals = self._state, self._state.totals
        count(totals.arrivals, "admitted")
        terms = price_per_kwh, self._vat_percent, energy_kwh, wait_s and round(wait_s, 3)
        visit = Visit(arrival.id, totals.arrivals["admitted"], *terms, state.booking_s, state.now.steady_s)
        visit.only_port, visit.plug = (arrival.port if arrival.stays else None), arrival.plug
        visit.account, visit.idle_fee = arrival.account, self._idle_fee
        visit.permit = Permit() if arrival.confirm else None
        visit.max_amount = self._max_amount(arrival)
        visit.unpaid_until_s = state.now.steady_s + PAYS_WITHIN_S if arrival.unpaid else None
        return visit

    def _place(self, visit: Visit, arrival: Arrived) -> None:
        if arrival.port in self._state.ports:
            self._reports.walked_up(visit, self._state.ports[arrival.port])


def _is_too_dear(arrival: Arrived, price_per_kwh: Decimal) -> bool:
    return arrival.max_price_per_kwh is not None and float(price_per_kwh) > arrival.max_price_per_kwh


def _admission(visit: Visit, position: int) -> Decision:
    terms = visit.price_per_kwh, visit.requested_kwh
    decision = Decision(visit.id, True, "admitted", *terms, position, visit.promised_wait_s)
    return with_promise(decision, visit.deadline)
