import math
from fractions import Fraction

import ciw
import numpy as np
import pytest
from scipy import stats

from stationd.model.erlang import admit_probability
from stationd.model.problem import Solution
from stationd.model.simulation import GENERATORS
from stationd.model.solver import solve
from stationd.model.spread import Shape, requests_kwh, slices
from stationd.model.waits import mean_wait_s
from stationd.settings.rules import Pin
from tests.model.oracle import reference, simulate, station

DEMAND = station().demand


def erlang_b(servers, offered):
    terms = [Fraction(offered) ** k / math.factorial(k) for k in range(servers + 1)]
    return float(terms[-1] / sum(terms))


def ten_minute_visits(**changes):
    return station(
        port_power_kw=DEMAND.energy_kwh(2) * 6, fixed_price_per_kwh=2, when_unprofitable="sell", **changes
    )


@pytest.mark.parametrize(
    ("n", "offered"), [(1, 0), (1, 0.8), (4, 4.2), (200, 190), (200, 2000), (820, 800), (3, 1e12)]
)
def test_the_gate_admits_by_erlang_b(n, offered):
    assert admit_probability(n, float(offered)) == pytest.approx(1 - erlang_b(n, offered), abs=1e-13)


@pytest.mark.parametrize(
    "row", reference("waits.csv"), ids=lambda row: "-".join(f"{x:g}" for x in row.values())
)
def test_a_pinned_plan_predicts_the_reference_wait(row):
    n, rate = int(row["sub_processes"]), row["arrivals_per_hour"]
    pin = Pin(sub_processes=n, spacing_s=row["spacing_s"])
    plan = solve(
        ten_minute_visits(
            ports=int(row["ports"]),
            parking_places=10_000,
            arrivals_per_hour=rate,
            energy_cv=row["service_cv"],
            pin=pin,
        )
    )
    assert (plan.sub_processes, plan.spacing_s) == (n, row["spacing_s"])
    assert plan.mean_wait_s == pytest.approx(row["mean_wait_s"], rel=0.02, abs=0.2)
    assert plan.admit_probability == pytest.approx(1 - erlang_b(n, rate / 3600 * row["spacing_s"]), abs=1e-9)


def test_nobody_waits_when_the_gate_is_slower_than_the_ports():
    assert mean_wait_s(4, 4, 600, 100, 600) == mean_wait_s(4, 2, 606, 24, 600) == 0


@pytest.mark.parametrize("cv", [0, 0.5, 1, 2])
def test_one_port_without_a_gate_follows_pollaczek_khinchine(cv):
    assert mean_wait_s(1, 1, 0, 4.2, 600, cv) == pytest.approx(0.7 / 0.3 * (1 + cv**2) / 2 * 600, rel=0.02)


@pytest.mark.parametrize(("ports", "load"), [(4, 0.7), (48, 0.9)])
def test_many_ports_without_a_gate_follow_erlang_c(ports, load):
    blocked = erlang_b(ports, ports * load)
    expected_s = blocked / (1 - load * (1 - blocked)) * 600 / (ports * (1 - load))
    assert mean_wait_s(ports, 1, 0, 6 * ports * load, 600, 1) == pytest.approx(expected_s, rel=0.03)


def test_a_station_with_no_room_to_wait_loses_by_erlang_b():
    plan = solve(ten_minute_visits(policy="qba", parking_places=4, arrivals_per_hour=30, energy_cv=0.6))
    assert plan.admit_probability == pytest.approx(1 - erlang_b(4, 5), rel=0.005)
    assert plan.mean_wait_s == 0


@pytest.mark.parametrize("places", [8, 5000])
def test_an_overloaded_car_park_follows_the_birth_death_chain(places):
    chances = (1 / 1.5) ** np.arange(places, -1, -1)
    chances /= chances.sum()
    problem = ten_minute_visits(
        policy="qba", ports=1, parking_places=places, arrivals_per_hour=9, energy_cv=1
    )
    expected_s = chances[:-1] @ np.arange(places) / (1 - chances[-1]) * 600
    plan = solve(problem)
    assert plan.admit_probability == pytest.approx(1 - chances[-1], rel=0.01)
    assert plan.mean_wait_s == pytest.approx(expected_s, rel=0.02)


def test_the_model_and_the_tests_own_simulator_agree_with_ciw():
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(15 / 3600), None],
        service_distributions=[ciw.dists.Deterministic(900), ciw.dists.Gamma(4, 150)],
        number_of_servers=[3, 2],
        queue_capacities=[0, math.inf],
        routing=[[0.0, 1.0], [0.0, 0.0]],
    )
    run = ciw.Simulation(network)  # the gate as a loss system, which delays everyone equally
    run.simulate_until_max_customers(50_000, method="Arrive")
    waits_s = [record.waiting_time for record in run.get_all_records() if record.node == 2]
    plan = Solution(open=True, price_per_kwh=2, sub_processes=3, spacing_s=900)
    own = simulate(ten_minute_visits(ports=2, arrivals_per_hour=15, energy_cv=0.5), plan)
    assert own.admit_probability == pytest.approx(len(waits_s) / 50_000, rel=0.02)
    assert own.mean_wait_s == pytest.approx(np.mean(waits_s), rel=0.05)
    assert mean_wait_s(2, 3, 900, 15, 600, 0.5) == pytest.approx(np.mean(waits_s), rel=0.05)


@pytest.mark.parametrize("cv", [0.01, 0.3, 0.6, 1, 3])
@pytest.mark.parametrize("cut", [1, 2.5, 1000])
def test_requests_have_the_moments_of_a_gamma_cut_at_the_battery(cv, cut):
    shape, scale = cv**-2, cv**2
    above = stats.gamma.sf(cut, shape, scale=scale)
    mean = stats.gamma.cdf(cut, shape + 1, scale=scale) + cut * above
    square = (1 + cv**2) * stats.gamma.cdf(cut, shape + 2, scale=scale) + cut**2 * above
    deviation = math.sqrt(square - mean**2)
    assert np.ravel(requests_kwh(np.array([10.0]), cv, 10 * cut)) == pytest.approx(
        [10 * mean, 10 * deviation], rel=2e-3
    )
    assert slices(Shape(cv, cut)).std() == pytest.approx(deviation / mean, rel=5e-3)


@pytest.mark.parametrize("bits", GENERATORS)
def test_each_generator_has_a_full_period(bits):
    prime, root, _ = GENERATORS[bits]
    divisors = {
        d for k in range(1, math.isqrt(prime) + 1) if (prime - 1) % k == 0 for d in (k, (prime - 1) // k)
    }
    assert [d for d in divisors if pow(root, d, prime) == 1] == [prime - 1]
    assert 0.999 * 2**bits < prime < 2**bits
