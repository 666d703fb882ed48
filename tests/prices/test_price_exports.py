"""Files whose price has an odd heading, or whose slots do not quite touch."""

from datetime import datetime
from decimal import Decimal

import pytest

from stationd.errors import InputError

NOON_S = datetime.fromisoformat("2025-06-20T12:00Z").timestamp()


def hours(heading, row):
    values = enumerate((52, 47.5, 61), 12)
    lines = (f"2025-06-20T{hour}:00Z,{each.format(value)}" for hour, value in values for each in row.split())
    return "\n".join([f"Start,{heading}", *lines])


def per_mwh(series):
    return [slot.price_per_kwh * 1000 for slot in series.slots]


@pytest.mark.parametrize("heading", ["MW", "VALUE", "PRC"])
@pytest.mark.parametrize("choice", [{"where": ("LMP_TYPE=LMP",)}, {"area": "LMP"}])
def test_caiso_prices_are_found_among_its_counters(read, heading, choice):
    text = hours(f"LMP_TYPE,POS,{heading},GROUP", "LMP,1,{},1 MCC,1,0,2")
    series = read(text, **choice)
    assert (series.currency, per_mwh(series)) == ("USD", [52, Decimal("47.5"), 61])
    with pytest.raises(InputError, match="--where 'LMP_TYPE=LMP'"):
        read(text)


def test_a_column_that_may_be_a_load_is_offered_and_not_taken(read):
    text = hours("POS,MW", "1,{}")
    with pytest.raises(InputError, match=r"--area, among .*'MW'"):
        read(text, unit="USD/MWh")
    assert per_mwh(read(text, unit="USD/MWh", area="MW")) == [52, Decimal("47.5"), 61]


def test_a_price_that_never_changes_is_warned_of(read):
    text = hours("Batch,Figure", "1,{}")
    assert "never changes" in " ".join(read(text, unit="EUR/MWh", area="Batch").notes)
    with pytest.raises(InputError, match="'Batch', 'Figure'"):  # The steady column may be a flat price.
        read(text, unit="EUR/MWh")
    series = read(text, unit="EUR/MWh", area="Figure")
    assert per_mwh(series) == [52, Decimal("47.5"), 61]
    assert "Warning" not in " ".join(series.notes)


@pytest.mark.parametrize(
    "times",
    ["00:01 05:00 05:01 10:00", "00:00 04:59 05:00 09:59", "01:00 05:00 06:00 10:00"],
)
def test_a_second_or_minute_between_slots_is_closed(read, times):
    a, b, c, d = (f"2025-06-20T12:{time}Z" for time in times.split())
    rows = [
        {"startTime": start, "endTime": end, "perKwh": price, "channelType": channel}
        for start, end in ((a, b), (c, d))
        for channel, price in (("general", 25), ("feedIn", -4))
    ]
    slots = read(rows, area="perKwh", unit="c/kWh").slots
    assert [(slot.start_s - NOON_S, slot.end_s - NOON_S) for slot in slots] == [(0, 300), (300, 600)]
    assert {slot.price_per_kwh for slot in slots} == {Decimal("0.25")}


def test_a_share_of_renewables_is_no_price(read):
    assert per_mwh(read(hours("perKwh,renewables", "{0},{0}1"), unit="c/kWh")) == [520, 475, 610]


def test_a_missing_slot_stays_a_gap(read):
    text = "start,end,EUR/MWh\n2025-06-20T12:00Z,2025-06-20T12:05Z,1\n2025-06-20T12:10Z,2025-06-20T12:15Z,2"
    assert [slot.end_s - slot.start_s for slot in read(text).slots] == [300, 300]
