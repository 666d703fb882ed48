"""Opening hours. The desk's clock starts on Monday 1 June 2026, at 10:00 UTC."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationd.errors import SettingsError
from stationd.settings.times import WEEKDAYS, Hours, opening_s
from tests.desk import Desk
from tests.support import make_settings

WEEK = [{"from": "08:00", "to": "13:07", "days": ["mon", "wed"]}]


def test_the_station_closes_and_opens_by_itself():
    groups = {"staff": {"accounts": ["van"], "always_admit": True}}
    desk = Desk(station={"hours": WEEK, "timezone": "Europe/Helsinki"}, groups=groups)
    assert desk.arrive("early")["admitted"]
    desk.report(1, "charging", "early", 1)
    desk.wait(7 * 60 + 1)
    offer = desk.last("offer")
    assert (offer["open"], offer["reason"], offer["opens_at"]) == (
        False,
        "closed",
        "2026-06-03T08:00:00+03:00",
    )
    refusal = desk.arrive("late")
    assert (refusal["reason"], refusal["retry_after_s"]) == ("closed", pytest.approx(42 * 3600 + 53 * 60 - 1))
    assert desk.arrive("own", account="van")["price_per_kwh"] == 0.5
    desk.report(1, "available", "early", 12)
    assert desk.receipt("early", "amount") == (6,)
    desk.wait(refusal["retry_after_s"] + 0.01)
    assert desk.last("offer")["open"] and "opens_at" not in desk.last("offer")
    assert desk.arrive("back")["admitted"]


def test_a_car_that_can_wait_is_refused_too_and_energy_that_was_taken_is_billed():
    desk = Desk(station={"hours": [{"days": ["sun"]}], "max_power_kw": 60}, deadlines={"enabled": True})
    assert desk.arrive("a", ready_by="07:00")["reason"] == "closed"
    desk.send("arrival", {"id": "b", "port": 1, "taken": {"energy_kwh": 4}})
    assert desk.receipt("b", "amount") == (2,)


@pytest.mark.parametrize("hours", [[], [{"days": []}], [{"from": "24:00", "to": "00:00"}]])
def test_hours_that_never_open_are_refused(hours):
    with pytest.raises(SettingsError, match=r"station\.hours would never open"):
        make_settings(station={"hours": hours})


TIMES = st.sampled_from(["00:00", "02:00", "02:20", "03:00", "03:30", "22:10"])
DAYS = st.tuples(st.sampled_from(WEEKDAYS[5:] + WEEKDAYS[:1]))


@given(
    st.lists(st.builds(Hours, start=TIMES, end=TIMES, days=DAYS), min_size=1, max_size=2),
    st.sampled_from(["2026-03-28T21:00Z", "2026-10-24T21:00Z"]),
    st.integers(0, 400),
)
def test_the_opening_is_the_first_open_minute_also_when_the_clocks_change(rows, night, minutes):
    zone, time = ZoneInfo("Europe/Berlin"), datetime.fromisoformat(night) + timedelta(minutes=minutes)
    found_s = opening_s(rows, time.timestamp(), zone)
    while not any(row.covers(time.astimezone(zone)) for row in rows):
        time += timedelta(minutes=1)
    assert found_s == time.timestamp()
