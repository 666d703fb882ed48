"""Small stations to learn, and the cars that come to them."""

from sim_harness import engine_runs
from sim_harness.bench.learning import poisson
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd.web.status import status
from tests.desk import Desk
from tests.support import make_settings

HOUR_S = 3600
ON = {"enabled": True}
OBSERVED = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.55, "energy_kwh": 12}}


def station(rate=6, **sections):
    """Two ports of 50 kW, drivers who buy 12 kWh at 0.55, and learning on."""
    usual = {"drivers": {"arrivals_per_hour": rate} | OBSERVED, "learning": ON}
    usual["admission"] = {"policy": "wait_limit"}
    return make_settings(**{name: usual.get(name, {}) | sections.get(name, {}) for name in usual | sections})


def replay(guess, truth, days, seed=0, edit=lambda cars: cars):
    """`edit` may change the list of cars."""
    traffic = poisson(truth, days, seed)
    traffic = traffic._replace(cars=sorted(edit(list(traffic.cars))))
    return engine_runs.run_in_memory(Scenario(guess, truth, traffic))


def plan_at(run, day, hour=0):
    return next(plan for at_s, plan in reversed(run.record.plans) if at_s <= day * DAY_S + hour * HOUR_S + 1)


def plans_in(run, first_day, last_day):
    later = [plan for at_s, plan in run.record.plans if first_day * DAY_S < at_s < last_day * DAY_S]
    return [plan_at(run, first_day), *later]


class Forecourt(Desk):
    """A desk that learns, and serves cars at port 1, one after another."""

    def __init__(self, **sections):
        self.cars = 0
        super().__init__(**{"learning": ON} | sections)

    @property
    def lessons(self):
        return status(self.host.engine).learning

    def come(self, energy_kwh=12, **fields):
        self.cars += 1
        self.arrive(name := f"car-{self.cars}", energy_kwh, **fields)
        return name

    def serve(self, asked_kwh=12, taken_kwh=None, power_kw=60, before_s=0, after_s=0, gap_s=0):
        name, taken_kwh = self.come(asked_kwh), taken_kwh or asked_kwh
        self.wait(before_s)
        self.report(1, "charging", name)
        self.wait(taken_kwh / power_kw * 3600)
        self.report(1, "finished", name, taken_kwh)
        self.wait(after_s)
        self.report(1, "available")
        self.wait(gap_s)

    def reload(self, **sections):
        self.host.settings = self.settings(**{"learning": ON} | sections)
        self.host.engine.configure(self.host.settings.rules)
        self.host.settle()
