"""A log that does not fit its settings, and flags that serve the log and the prices alike."""

import pytest

from stationd.errors import SettingsError


def cars(days, a_day):
    return [(24 * day + 24 * n / a_day, 5) for day in days for n in range(a_day)]


@pytest.mark.parametrize(
    ("rows", "flags", "why"),
    [
        (cars([0, 1, 28, 29], 12), [], "26 of these 30 days have no car"),
        (cars(range(10), 2) + cars(range(10, 20), 12), ["--max-days", 10], "Its traffic changes"),
        (cars(range(5), 30), [], "for another site"),
        (cars(range(10), 2) + cars(range(10, 20), 12), ["--skip-days", 10], None),
    ],
)
def test_half_or_twice_the_expected_cars_is_said_with_its_cause(replay, rows, flags, why):
    replay.write_settings(drivers={"arrivals_per_hour": 0.5})
    replay.json("--sessions", replay.log(rows), "--policy", "qba", *flags)
    assert why in replay.notes if why else "settings expect" not in replay.notes
    assert ("Warning: the settings expect 12.0 cars a day" in replay.notes) == bool(why)


def test_where_goes_to_the_file_that_has_the_column(replay):
    log = replay.write_table("log.csv", "start,site,energy_kwh", [(1, "a,5"), (2, "b,5"), (3, "b,5")])
    rows = [(hour, cells) for hour in range(1, 49) for cells in ("N,900", f"W,{100 * (hour < 9)}")]
    prices = replay.write_table("prices.csv", "time,Name,price [EUR/MWh]", rows)
    flags = ["--prices", prices, "--policy", "qba", "--times", "end", "--where", "Name=W"]
    (result,) = replay.json("--sessions", log, *flags, "--where", "site=b")["results"]
    assert (result["arrivals"], result["energy_cost"]) == (2, pytest.approx(0.1 * result["energy_kwh"]))
    assert replay.json("--days", 1, *flags)["results"][0]["arrivals"]
    with pytest.raises(SettingsError, match="no column 'sight'"):
        replay.json("--sessions", log, *flags, "--where", "sight=b")
