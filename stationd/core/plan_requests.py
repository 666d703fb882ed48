"""Puts the question to the solver: this station, with the cost and the traffic that a car would meet."""

from typing import NamedTuple

from msgspec.structs import replace

from stationd.core import outlook
from stationd.core.calendar import Calendar
from stationd.core.deadlines.promises import Promises
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import PlanRequest
from stationd.core.learning.learner import Learner
from stationd.core.planning import first_offer
from stationd.core.power import outlook as power_outlook
from stationd.core.tariff import Tariff


class PlanRequests(NamedTuple):
    dispatcher: Dispatcher
    tariff: Tariff
    calendar: Calendar
    learner: Learner
    promises: Promises | None

    def at(self, wall_s: float) -> PlanRequest:
        """What the solver will be asked at that time, as far as is known now, and trial prices aside."""
        state, forecasts, learner = self.dispatcher.state, self.dispatcher.forecasts, self.learner
        price_per_kwh, _ = state.last_offer or first_offer(state.rules)
        power_kw = self._port_power_kw(wall_s)
        stay, local = learner.stay(power_kw), self.calendar.local(wall_s)
        cost_now, cost, source = outlook.cost_per_kwh(self.tariff, stay, wall_s, state.now, price_per_kwh)
        # With deadlines, the usual car is charged in cheaper hours than those right after its arrival.
        usual = self.promises and self.promises.usual_outlook(wall_s, 3600 * forecasts.usual_kwh / power_kw)
        cost = usual.cost_per_kwh if usual else cost
        traffic = outlook.traffic(self.calendar, stay, local)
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
            peak_cost = power_outlook.peak_cost_per_kwh(state, self.calendar, problem, wall_s, *car)
            peak_cost = min(peak_cost, usual.most_peak_per_kwh) if usual else peak_cost
            problem = replace(problem, energy_cost_per_kwh=cost + peak_cost)
        return PlanRequest(problem, source, None if cost == cost_now else cost_now, peak_cost)

    def _port_power_kw(self, wall_s: float) -> float:
        """The model knows only equal ports. Two digits keep a small change from asking for a new plan."""
        state = self.dispatcher.state
        if not (state.rules.station.shares_power or state.rules.station.has_ratings):
            return self.learner.problem.port_power_kw
        limit_kw = power_outlook.planned_limit_kw(state, wall_s - state.now.wall_s)
        return float(f"{self.dispatcher.forecasts.equal_port_kw(limit_kw):.2g}")
