import pytest

from stationd.model import paper
from stationd.settings.rules import Pin
from tests.model.oracle import simulate, station


def test_lemma_1_is_a_truncated_poisson():
    assert paper.state_probabilities(2, 3.0) == pytest.approx([1 / 8.5, 3 / 8.5, 4.5 / 8.5])


def test_theorem_1_depends_on_the_unit_of_time():
    service_s = 2 / 11.5 * 3600
    case = 4, 4, 1.01 * service_s, 24, service_s
    assert paper.mean_wait_s(*case) / 60 == pytest.approx(5354, rel=1e-3)
    assert paper.mean_wait_s(*case, unit_s=3600) / 60 == pytest.approx(1.5, abs=0.05)


def test_the_phase_type_fit_matches_the_moments_only_with_complex_means():
    gaps = paper.admission_gaps(4, 4, 632, 24)
    first, second = paper.phase_type_means_s(gaps)
    assert (first + second, first**2 + second**2) == pytest.approx((2 * gaps.mean_s, gaps.variance_s2))
    assert first.imag > 0


@pytest.mark.parametrize("unit_s", [60, 3600])
def test_the_papers_plan_maximises_its_own_objective_and_earns_far_less_than_the_best(unit_s):
    def objective(n, price):
        energy_kwh = station().demand.energy_kwh(price)
        service_s = energy_kwh / 11.5 * 3600
        spacing_s = 1.01 * n * service_s / 4
        admitted = 1 - paper.state_probabilities(n, spacing_s / 150)[-1]
        wait_s = paper.mean_wait_s(4, n, spacing_s, 24, service_s, unit_s)
        return 24 * (admitted * (price - 0.3093) * energy_kwh - 0.4 * wait_s / 60)

    claimed, really = paper.solve_paper(station(), unit_s)
    best = max(objective(n, cents / 100) for n in range(1, 13) for cents in range(200, 252))
    assert claimed.profit_per_hour == pytest.approx(best)
    measured = simulate(station(), claimed, 100_000)
    assert really.profit_per_hour == pytest.approx(measured.profit_per_hour, rel=0.01)
    assert measured.profit_per_hour < 0.9 * 72.11


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {"arrivals_per_hour": 0},
        {"wait_penalty_per_minute": 0},
        {"fixed_price_per_kwh": 2},
        {"pin": Pin(sub_processes=2, spacing_s=0)},
        {"tau": 0.5, "ports": 1},
        {"energy_cost_per_kwh": 9, "when_unprofitable": "sell"},
    ],
)
def test_both_views_are_of_one_plan(changes):
    claimed, really = paper.solve_paper(station(**changes))
    assert claimed.open and claimed.mean_wait_s < 1e300
    for name in ("price_per_kwh", "sub_processes", "spacing_s"):
        assert getattr(claimed, name) == getattr(really, name)
