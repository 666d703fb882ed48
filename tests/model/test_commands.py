import json
import re

import pytest
from click.testing import CliRunner

from stationd.cli.check import check
from stationd.cli.solve import solve
from tests.support import command, settings_text

NOON = {
    "station": {"ports": 4, "port_power_kw": 11.5},
    "drivers": {"arrivals_per_hour": 24},
    "tariff": {"fallback_per_kwh": 0.3093},
}


@pytest.fixture
def run(tmp_path):
    def run(subcommand, *args, **sections):
        path = tmp_path / "station.yaml"
        path.write_text(settings_text(**NOON | sections))
        return CliRunner().invoke(subcommand, ["-c", str(path), *args], catch_exceptions=False)

    return run


def words(result):
    assert result.exit_code == 0
    return " ".join(result.stdout.split())


def test_solve_prints_the_plan_as_json(tmp_path):
    path = tmp_path / "station.yaml"
    path.write_text(settings_text(**NOON))
    result = command(
        "stationd", "solve", "-c", path, "--energy-cost", 0.2932, "--arrivals-per-hour", 6, "--json"
    )
    plan = json.loads(result.stdout)
    assert (result.returncode, result.stderr) == (0, "")
    assert (plan["policy"], plan["energy_cost_per_kwh"], plan["arrivals_per_hour"]) == ("joap", 0.2932, 6)
    assert plan["profit_per_hour"] == pytest.approx(47.57, rel=0.01)


def test_solve_explains_the_same_plan_in_words(run):
    plan, text = json.loads(run(solve, "--json").stdout), words(run(solve))
    assert f"Price {plan['price_per_kwh']:.2f} EUR/kWh" in text
    assert f"at most {plan['sub_processes']} cars" in text
    assert f"Turned away {1 - plan['admit_probability']:.1%}" in text
    assert (
        f"Cash margin {plan['margin_per_hour']:.2f} EUR an hour Profit {plan['profit_per_hour']:.2f}" in text
    )


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"pricing": {"max_price_per_kwh": 0.2}}, "covers the cost of energy"),
        ({"pricing": {"min_price_per_kwh": 3}}, "nobody buys at 2.517 EUR/kWh"),
        (
            {
                "pricing": {"fixed_price_per_kwh": 1},
                "admission": {"tau": 0.05},
            },
            "wait penalty would outweigh",
        ),
    ],
)
def test_a_closed_plan_says_why(run, sections, reason):
    assert reason in words(run(solve, **sections))
    assert json.loads(run(solve, "--json", **sections).stdout)["open"] is False


@pytest.mark.parametrize(
    "args", [("--energy-cost", "nan"), ("--arrivals-per-hour", "inf"), ("--arrivals-per-hour", "-1")]
)
def test_solve_refuses_numbers_that_make_no_sense(run, args):
    result = run(solve, *args)
    assert result.exit_code == 2 and args[0] in result.stderr


def test_the_papers_plan_is_shown_beside_what_it_really_earns(run):
    plan = json.loads(run(solve, "--model", "paper", "--json").stdout)
    assert plan["tau"] == 1.01 and plan["exact"]["mean_wait_s"] < plan["mean_wait_s"]
    assert f"{plan['exact']['profit_per_hour']:.2f} EUR an hour" in words(run(solve, "--model", "paper"))


def test_check_names_a_clearly_better_policy_and_the_gain(run):
    text = words(run(check, drivers={"arrivals_per_hour": {"00:00": 0, "12:00": 24}, "energy_cv": 0.6}))
    gain = re.search(r"wait_limit would earn ([\d.]+) EUR a day more", text)
    assert float(gain[1]) == pytest.approx(12 * (72.28 - 60.09), rel=0.05)


def test_check_keeps_quiet_about_a_small_gain(run, tmp_path):
    text = words(run(check, storage={"directory": str(tmp_path / "[bold]")}))
    assert "would earn" not in text and "576 arrivals a day" in text and f"{tmp_path}/[bold]" in text


def test_check_warns_of_files_it_cannot_read(run):
    result = run(
        check, mqtt={"username": "u", "password_file": "absent.txt", "tls": {"ca_file": "absent.pem"}}
    )
    assert result.exit_code == 0 and "absent.txt" in result.stderr and "absent.pem" in result.stderr
