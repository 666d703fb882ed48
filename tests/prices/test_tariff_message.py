import json
import subprocess
import sys
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationd.errors import InputError
from stationd.messages import Slot, encode
from stationd.prices.message import MAX_SLOTS, read_followed, read_tariff, tariff_message

NOON_S = 1767268800  # 2026-01-01T12:00Z


def as_bytes(message):
    return message if isinstance(message, bytes) else json.dumps(message).encode()


def strict(message, currency="EUR", unit=None):
    return read_tariff(as_bytes(message), currency=currency, unit=unit)


def followed(message, unit=None):
    return read_followed(as_bytes(message), currency="EUR", unit=unit, timezone="Europe/Helsinki")


def slot(start, end, price=1):
    return {"start": f"2026-01-01T{start}:00Z", "end": f"2026-01-01T{end}:00Z", "price": price}


def slots(*rows):
    return {"unit": "EUR/kWh", "slots": rows}


@pytest.mark.parametrize(
    ("unit", "currency", "expected"),
    [
        ("EUR/MWh", "EUR", "0.04117"),
        ("eur / kwh", "EUR", "41.17"),
        ("€/MWh", "EUR", "0.04117"),
        ("c/kWh", "SEK", "0.4117"),
        ("öre/kWh", "SEK", "0.4117"),
        ("p/kWh", "GBP", "0.4117"),
        ("GBp/kWh", "GBP", "0.4117"),
        ("THB/kWh", "THB", "41.17"),
    ],
)
def test_units_convert_exactly(unit, currency, expected):
    assert strict({"unit": unit, "price": 41.17}, currency).price_per_kwh == Decimal(expected)


def test_the_setting_serves_only_messages_without_a_unit():
    assert strict(-400, unit="EUR/MWh").price_per_kwh == Decimal("-0.4")
    assert strict({"unit": "EUR/kWh", "price": 0}, unit="EUR/MWh").price_per_kwh == 0
    assert strict({"unit": "EUR/kWh", "price": 1.9}, unit="EUR/MWh").price_per_kwh == Decimal("1.9")


def test_slots_come_in_order_without_repeats_and_survive_a_round_trip():
    read = strict(slots(slot(13, 14, 2), slot(12, 13), slot(12, 13))).slots
    assert read == (Slot(NOON_S, NOON_S + 3600, 1), Slot(NOON_S + 3600, NOON_S + 7200, 2))
    assert strict(encode(tariff_message(read, "EUR"))).slots == read


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (41.17, "no unit"),
        ({"unit": "SEK/kWh", "price": 1}, "in SEK but"),
        ({"unit": "p/kWh", "price": 1}, "in GBP but"),
        ({"unit": "EUR", "price": 1}, "no unit of price"),
        ({"unit": "EUR/kWh", "price": "1"}, "got `str`"),
        ({"unit": "EUR/kWh", "price": True}, "got `bool`"),
        ({"unit": "EUR/kWh", "price": 1e300}, "too large"),
        (b'{"unit": "EUR/kWh", "price": NaN}', "malformed"),
        (b'{"unit": "\xff", "price": 1}', "not a tariff"),
        pytest.param(b'{"x":' + b"[" * 100_000, "not a tariff", id="deep"),
        ({"unit": "EUR/kWh"}, "either"),
        (slots(slot(12, 13)) | {"price": 1}, "not both"),
        (slots(slot(12, 12)), "end after"),
        (slots(slot(12, 14), slot(13, 15, 2)), "two different prices"),
        (slots(slot(12, 13) | {"start": "2026-01-01T12:00"}), "no offset"),
        (slots(slot(12, 13) | {"end": "9999-12-31T23:59-12:00"}), "outside the years"),
        (slots(*[slot(12, 13)] * (MAX_SLOTS + 1)), "too many"),
    ],
)
def test_a_bad_message_names_its_fault(message, cause):
    with pytest.raises(InputError, match=cause):
        strict(message)


@pytest.mark.parametrize(
    ("message", "unit"),
    [
        (b"0.25", "EUR/kWh"),
        (b'"25,0"', "c/kWh"),
        (b"250 EUR/MWh", None),
        ({"price": 25, "unit_of_measurement": "c/kWh"}, "EUR/MWh"),
        ({"state": "0.25", "attributes": {"unit_of_measurement": "€/kWh"}}, None),
        ({"value": 250}, "EUR/MWh"),
    ],
)
def test_a_followed_topic_may_hold_a_single_price(message, unit):
    assert followed(message, unit).price_per_kwh == Decimal("0.25")


def test_a_followed_forecast_takes_the_stations_zone_and_unit():
    rates = [{"start": "2026-01-01 14:00", "end": "2026-01-01 15:00", "value": 0.3}]
    assert followed(rates, "EUR/kWh").slots == (Slot(NOON_S, NOON_S + 3600, Decimal("0.3")),)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"unavailable", "no price"),
        ({"state": "unknown"}, "no price"),
        (b"41.17", "tariff.unit"),
        ([[1]] * 80_000, "too many values"),
    ],
)
def test_a_followed_topic_is_never_guessed_at(message, cause):
    with pytest.raises(InputError, match=cause):
        followed(message)


KEYS = st.sampled_from(["unit", "price", "slots", "start", "end", "state", "area", "hour", "2026-01-01"])
WORDS = st.sampled_from(
    ["EUR/kWh", "2026-01-01T12:00Z", "2026-03-29 03:00", "01/02/26", "1,234", "9e999", ""]
)
VALUES = st.recursive(
    WORDS | st.none() | st.floats() | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner),
)


@given(VALUES | st.binary())
def test_any_payload_is_read_or_refused(message):
    for read in (strict, followed):
        with suppress(InputError):
            prices = read(message, unit="EUR/kWh")
            assert (prices.price_per_kwh is None) == bool(prices.slots)


def test_the_daemons_reader_does_not_load_the_general_ones():
    code = "import sys, stationd.prices.message; sys.exit('stationd.readers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
