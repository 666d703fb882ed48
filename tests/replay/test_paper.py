import json
import math

import pytest
from msgspec.structs import replace

from sim_harness.paper import queue
from sim_harness.paper.setup import QUICK, daily_load_mw, hourly_prices, make_setup
from stationd.errors import InputError
from tests.support import command, real_file


def test_the_bare_queue_is_an_md1_queue():
    problem = queue.steady_problem(make_setup(QUICK, 0, None, None).period(0, 0.4), "qba")
    plan = queue.at_price(replace(problem, ports=1, parking_places=1000), 2.0)
    service_s = plan.solution.energy_kwh / 11.5 * 3600
    served = queue.serve(queue.arrivals_s(0.5 * 3600 / service_s, 60_000, 1), [plan])
    assert served.mean_wait_s == pytest.approx(
        service_s / 2, rel=0.04
    )  # Pollaczek and Khinchine, at half load


def test_finlands_files():
    prices, load = real_file("prices/entsoe_fi_2017_price.csv"), real_file("prices/entsoe_fi_2017_load.csv")
    setup = make_setup(QUICK, 0, str(prices), load)
    assert setup.costs_per_kwh.mean() == pytest.approx(0.03295, abs=2e-5)
    rows = [line.split('","') for line in load.read_text().splitlines()[1:]]
    noon_mw = [float(row[2].strip('"')) for row in rows if row[0][12:17] == "12:00"][:90]
    assert setup.base_load_mw[12] == pytest.approx(sum(noon_mw) / 90)
    with pytest.raises(InputError, match="load in MW"):
        daily_load_mw(prices)


def test_too_few_prices(replay):
    with pytest.raises(InputError, match="lacks some on day 3"):
        hourly_prices(str(replay.prices([(hour, 30) for hour in range(48)])))


def test_a_quick_run_of_every_experiment(tmp_path):
    done = command("stationd-sim", "paper", "--quick", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = {each["name"]: each for each in json.loads(done.stdout)["experiments"]}
    assert list(found) == [
        "admission_formula",
        "wait_formula",
        "profit",
        "admission",
        "grid",
        "tau",
        "penalty",
    ]
    for name, experiment in found.items():
        assert (tmp_path / "paper-figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert experiment["reason"] and all(math.isfinite(row["ours"]) for row in experiment["rows"])

    def ours(name, quantity):
        return next(row["ours"] for row in found[name]["rows"] if quantity in row["quantity"])

    assert ours("admission_formula", "largest gap") < 2
    assert ours("wait_formula", "stationd's model") < 20 < ours("wait_formula", "in hours")
    assert ours("profit", "bare queue") < 24 * 0.005  # each bill is rounded to a cent
    assert 0 < ours("tau", "mean gain") < 10
    # An independent simulator's profit an hour from 12:00 to 16:00, at c = 0.4. These runs are of 8 hours.
    afternoon = {name: values[3] for name, values in found["profit"]["panels"][0]["series"].items()}
    assert afternoon["joap"] == pytest.approx(72, rel=0.15)
    assert afternoon["greedy at its best price"] == pytest.approx(57, rel=0.15)
    assert 0 < afternoon["greedy"] < 10
    for panel in found["grid"]["panels"]:
        loads_kw = [
            a - b for a, b in zip(panel["series"]["greedy"], panel["series"]["base load"], strict=True)
        ]
        assert 44 < max(loads_kw) <= 4 * 11.5 + 1e-6  # swamped ports
