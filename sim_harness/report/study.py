"""The further runs that a report needs: its baselines, and drivers who answer a price otherwise."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sim_harness.replay.outcomes import BASELINES, CURRENT, FLAT, Outcome, own_price, run_policy
from sim_harness.replay.pool import run_all
from sim_harness.replay.table import period
from sim_harness.report.connection import Sizes, sizes
from sim_harness.report.deadlines import Savings, savings
from sim_harness.report.gain import Interval, interval
from sim_harness.report.other_drivers import observation, other_drivers
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd.model.erlang import Floats
from stationd.settings.rules import Observed


class Response(NamedTuple):
    """The runs among one kind of drivers. The settings stay as they are."""

    label: str
    lead: Outcome
    flat: Outcome


@dataclass(frozen=True)
class Study:
    """All the runs that a report draws on."""

    scenario: Scenario
    skip_days: float
    policies: Sequence[Outcome]  # The policy that the answer is about comes first.
    current: Outcome | None  # One run serves all kinds of drivers, since they agree at that price.
    flat: Outcome
    anchor: Observed  # All kinds of drivers buy this energy at this price.
    responses: Sequence[Response]  # The assumed drivers come first.
    sizes: Sizes | None  # Other limits are tried if the peak has a cost and deadlines are off.
    savings: Savings | None  # Deadlines are compared if cars stay until their own times.

    @property
    def has_peak(self) -> bool:
        return bool(self.scenario.settings.tariff.peak_per_kw_month)

    @property
    def lead(self) -> Outcome:
        return self.policies[0]

    @property
    def outcomes(self) -> list[Outcome]:
        return [*self.policies, *filter(None, [self.current]), self.flat]

    @property
    def days(self) -> float:
        return self.scenario.traffic.days - self.skip_days

    @property
    def currency(self) -> str:
        return self.scenario.settings.station.currency

    def profit(self, outcome: Outcome) -> float:
        """Returns the profit a day, or in all if the replay is shorter than a day."""
        return float(outcome.result.profit) / period(self.days)[0]

    def _daily(self, outcome: Outcome) -> Floats:
        """Returns the profit of each whole day, with the peak's cost spread evenly."""
        days, day = int(self.days), np.floor(outcome.trace.at_s / DAY_S - self.skip_days).astype(int)
        profits = np.bincount(day[day >= 0], outcome.trace.profit[day >= 0], days)[:days]
        return np.asarray(profits - float(outcome.result.peak_cost) / self.days)

    def daily_gains(self, outcome: Outcome, baseline: Outcome) -> Floats:
        """Returns the gain on each whole day. A visit counts for its day of arrival in both runs."""
        return self._daily(outcome) - self._daily(baseline)

    def interval(self, outcome: Outcome, baseline: Outcome) -> Interval | None:
        return interval(self.daily_gains(outcome, baseline))


def study(scenario: Scenario, skip_days: float, outcomes: Sequence[Outcome]) -> Study:
    """Makes the runs that the report needs beyond `outcomes`, and gathers them all."""
    known = {each.policy: each for each in outcomes}
    policy = next((name for name in known if name not in BASELINES), scenario.settings.admission.policy)
    needed = (policy, FLAT) if own_price(scenario) is None else (policy, CURRENT, FLAT)
    jobs = [partial(run_policy, scenario, name, skip_days) for name in needed if name not in known]
    known |= {each.policy: each for each in run_all("Running the baselines", jobs)}
    flat, current = known.pop(FLAT), known.pop(CURRENT, None)
    price_per_kwh = (current or flat).price_per_kwh
    assert price_per_kwh is not None
    anchor = observation(scenario.truth.drivers, price_per_kwh)
    others = {
        label: dataclasses.replace(scenario, truth=truth, behaviour=behaviour)
        for label, (truth, behaviour) in other_drivers(scenario, anchor).items()
    }
    jobs = [partial(run_policy, each, name, skip_days) for each in others.values() for name in (policy, FLAT)]
    runs = run_all("Varying the answer to a price", jobs)
    responses = [Response("as assumed", known[policy], flat), *map(Response, others, runs[::2], runs[1::2])]
    is_sized = scenario.settings.tariff.peak_per_kw_month and not scenario.settings.deadlines.enabled
    found = (
        sizes(scenario, skip_days, known[policy]) if is_sized and known[policy].result.energy_kwh else None
    )
    saved = savings(scenario, skip_days, known[policy]) if scenario.has_stays else None
    return Study(scenario, skip_days, [*known.values()], current, flat, anchor, responses, found, saved)
