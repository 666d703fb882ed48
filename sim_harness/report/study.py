"""The further runs that a report needs: its baseline, and drivers who respond otherwise to price."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sim_harness.replay.outcomes import FLAT, Outcome, run_policy
from sim_harness.replay.pool import run_all
from sim_harness.replay.table import period
from sim_harness.report.gain import Interval, interval
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd.core.planning import configured_demand
from stationd.model.erlang import Floats
from stationd.settings import Settings
from stationd.settings.rules import Drivers, Observed, Rules

_LARGEST_EXPONENT = 19.99  # of elasticity times observed energy, as the settings allow


class Response(NamedTuple):
    """The runs for drivers who are `factor` times as sensitive to price."""

    factor: float
    flat: Outcome
    informed: Outcome  # the settings say so
    misinformed: Outcome  # the settings stay as they are


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    skip_days: float
    outcomes: Sequence[Outcome]  # the one that the answer is about comes first, the baseline last
    anchor: Observed
    responses: Sequence[Response]

    @property
    def lead(self) -> Outcome:
        return self.outcomes[0]

    @property
    def flat(self) -> Outcome:
        return self.outcomes[-1]

    @property
    def days(self) -> float:
        return self.scenario.traffic.days - self.skip_days

    @property
    def currency(self) -> str:
        return self.scenario.settings.station.currency

    def profit(self, outcome: Outcome) -> float:
        """A day, or in all if the replay is shorter."""
        return float(outcome.result.profit) / period(self.days)[0]

    def daily_gains(self, outcome: Outcome, flat: Outcome) -> Floats:
        """For each whole day. They are summed car by car, so both sides had the same traffic."""
        days = int(self.days)
        day = np.floor(outcome.trace.at_s / DAY_S - self.skip_days).astype(int)
        gains = outcome.trace.profit - flat.trace.profit
        return np.bincount(day[day >= 0], gains[day >= 0], days)[:days].astype(float)

    def interval(self, outcome: Outcome, flat: Outcome) -> Interval | None:
        return interval(self.daily_gains(outcome, flat))


def observation(drivers: Drivers, price_per_kwh: float) -> Observed:
    """The point that all the demand curves share: the operator's own, or else the one at this price."""
    if drivers.observed:
        return drivers.observed
    demand = configured_demand(drivers)
    # Within the part of the curve where drivers do respond.
    energy_kwh = float(
        np.clip(demand.energy_kwh(price_per_kwh), demand.battery_kwh / 1000, demand.battery_kwh)
    )
    return Observed(
        demand.max_price_per_kwh * float(np.exp(-demand.elasticity_per_kwh * energy_kwh)), energy_kwh
    )


def responsive(drivers: Drivers, factor: float, price_per_kwh: float) -> Drivers:
    """Energy moves by ln(price ratio) / elasticity, so twice the response is half the elasticity."""
    point = observation(drivers, price_per_kwh)
    elasticity = min(drivers.elasticity_per_kwh / factor, _LARGEST_EXPONENT / point.energy_kwh)
    return replace(drivers, elasticity_per_kwh=elasticity, observed=point, full_battery_utility=None)


def study(scenario: Scenario, skip_days: float, outcomes: Sequence[Outcome]) -> Study:
    others = [each for each in outcomes if each.policy != FLAT]
    policy = others[0].policy if others else scenario.settings.admission.policy
    known = {each.policy: each for each in outcomes}
    jobs = [partial(run_policy, scenario, name, skip_days) for name in (policy, FLAT) if name not in known]
    known |= {each.policy: each for each in run_all("Running the baseline", jobs)}
    flat = known.pop(FLAT)
    assert flat.price_per_kwh is not None
    jobs = []
    for factor in (0.5, 2):
        change = partial(responsive, factor=factor, price_per_kwh=flat.price_per_kwh)
        truth: Rules = replace(scenario.truth, drivers=change(scenario.truth.drivers))
        told: Settings = replace(scenario.settings, drivers=change(scenario.settings.drivers))
        misinformed = dataclasses.replace(scenario, truth=truth)
        informed = dataclasses.replace(misinformed, settings=told)
        for each, name in ((informed, FLAT), (informed, policy), (misinformed, policy)):
            jobs.append(partial(run_policy, each, name, skip_days))
    runs = run_all("Varying the response to price", jobs)
    lead = known[policy]
    responses = [Response(0.5, *runs[:3]), Response(1, flat, lead, lead), Response(2, *runs[3:])]
    anchor = observation(scenario.truth.drivers, flat.price_per_kwh)
    return Study(scenario, skip_days, [*known.values(), flat], anchor, responses)
