"""Small files in each publisher's layout. Most say: 50, then -12.5 a MWh, for two hours from 11:00Z."""

import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from stationd.errors import InputError, SettingsError
from stationd.messages import Slot
from stationd.prices.read import read_prices
from stationd.readers import files
from tests.support import real_file

T0, T1, T2 = (f"2025-01-15T{hour}:00:00Z" for hour in (11, 12, 13))
S0 = 1736938800
EXPECTED = (Slot(S0, S0 + 3600, Decimal("0.05")), Slot(S0 + 3600, S0 + 7200, Decimal("-0.0125")))
PLAIN = f"start,end,price [EUR/MWh]\n{T0},{T1},50\n{T1},{T2},-12.5\n"
BERLIN = {"timezone": "Europe/Berlin"}


def records(start, end, price, scale=1, **more):
    rows = ((T0, T1, 50), (T1, T2, -12.5))
    return [{start: a, price: value / scale} | ({end: b} if end else {}) | more for a, b, value in rows]


def xml(points, end=T2, curve="A03"):
    cells = "".join(
        f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in points
    )
    return (
        '<Publication_MarketDocument xmlns="urn:x"><type>A44</type><TimeSeries>'
        "<in_Domain.mRID>10YFI-1--------U</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType><Period>"
        f"<timeInterval><start>{T0}</start><end>{end}</end></timeInterval><resolution>PT60M</resolution>"
        f"{cells}</Period></TimeSeries></Publication_MarketDocument>"
    )


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return data.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


ENERGINET = [
    {"HourUTC": f"2025-01-15T{hour}:00:00", "HourDK": f"2025-01-15T{hour + 1}:00:00", "PriceArea": area}
    | {"SpotPriceDKK": price * 7.5, "SpotPriceEUR": price}
    for hour, area, price in ((12, "DK1", -12.5), (12, "DK2", 1), (11, "DK1", 50), (11, "DK2", 2))
]
TIBBER = records("startsAt", None, "energy", 1000, total=0.3, tax=0.1, currency="EUR", level="NORMAL")
SENSOR = records("hour", None, "price", 10)
ELSPOT = [
    ["Elspot Prices in EUR/MWh"],
    ["Data was last updated 31-12-2025"],
    ["", "Hours", "SYS", "FI", "Oslo"],
    ["15-01-2025", "12\xa0-\xa013", "1,00", "2,00", "50,00"],
    ["15-01-2025", "13\xa0-\xa014", "1,00", "2,00", "-12,50"],
]
SMARD = "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh];∅ Anrainer DE/LU [€/MWh];DE/AT/LU [€/MWh]\n" + (
    "15.01.2025;12:00;13:00;50,00;1,00;-\n15.01.2025;13:00;14:00;-12,50;2,00;-\n"
)
LAYOUTS = {
    "entsoe xml": (xml([(1, 50), (2, -12.5)]), {"area": "FI"}),
    "entsoe utc": (
        '"MTU (UTC)","Day-ahead Price [EUR/MWh]"\n"15.01.2025 11:00 - 15.01.2025 12:00","50"\n'
        '"15.01.2025 12:00 - 15.01.2025 13:00","-12.5"\n"15.01.2025 13:00 - 15.01.2025 14:00","n/e"\n',
        BERLIN,
    ),
    "entsoe sequences": (
        "MTU (EET/EEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)\n"
        "15/01/2025 13:00:00 - 15/01/2025 14:00:00,BZN|AT,Sequence Sequence 2,7,1\n"
        "15/01/2025 13:00:00 - 15/01/2025 14:00:00,BZN|AT,Sequence Sequence 1,50,1\n"
        "15/01/2025 14:00:00 - 15/01/2025 15:00:00,BZN|AT,Sequence Sequence 1,-12.5,1\n",
        {"area": "AT"},
    ),
    "entsoe file library": (
        "DateTime\tResolutionCode\tAreaCode\tAreaTypeCode\tAreaName\tMapCode\tPrice\tCurrency\tUpdateTime\n"
        + "".join(
            f"2025-01-15 {at}:00.000\t{step}\t10Y{area}\tBZN\t{area} BZN\t{area}\t{price}"
            f"\tEUR\t2025-01-14 13:26\n"
            for at, step, area, price in (
                ("11:00", "PT15M", "DE_LU", 3),
                ("11:00", "PT60M", "DE_LU", 50),
                ("12:00", "PT60M", "DE_LU", -12.5),
                ("12:00", "PT60M", "SE2", 9),
            )
        ),
        {"area": "DE-LU"},
    ),
    "nord pool json": (
        {
            "currency": "EUR",
            "multiAreaEntries": [
                {"deliveryStart": a, "deliveryEnd": b, "entryPerArea": {"SE3": 1, "SE4": price}}
                for a, b, price in ((T0, T1, 50), (T1, T2, -12.5))
            ],
        },
        {"area": "se4"},
    ),
    "nord pool older csv": ("\n".join(map(";".join, ELSPOT)).encode("cp1252"), {"area": "NO1"}),
    "nord pool older xls": (
        "<html><table>" + "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in ELSPOT),
        {"area": "Oslo"},
    ),
    "smard older": (SMARD.replace("∅", "").encode("cp1252"), {"area": "DE"}),
    "smard english": (
        "Start date;End date;Belgium [€/MWh] Original resolutions\n"
        "Jan 15, 2025 12:00 PM;Jan 15, 2025 1:00 PM;50.00\n"
        "Jan 15, 2025 1:00 PM;Jan 15, 2025 2:00 PM;-12.50\n",
        {},
    ),
    "smard json": ({"series": [[S0 * 1000, 50], [S0 * 1000 + 3600_000, -12.5]]}, {"unit": "EUR/MWh"}),
    "energy-charts csv": (
        'Datum (MEZ),Last,Day Ahead Auktion (DE-LU)\n,Leistung (MW),"Preis (EUR/MWh, EUR/tCO2)"\n'
        "2025-01-15T12:00+01:00,60000,50\n2025-01-15T13:00+01:00,61000,-12.5\n",
        {},
    ),
    "energy-charts json": ({"unix_seconds": [S0, S0 + 3600], "price": [50, -12.5], "unit": "EUR / MWh"}, {}),
    "energi data service": ({"dataset": "Elspotprices", "records": ENERGINET}, {"area": "DK1"}),
    "energi data service csv": (
        "TimeDK;PriceArea;DayAheadPriceEUR\n2025-01-15 12:00;DK1;50,000\n2025-01-15 13:00;DK1;-12,500000\n",
        {},
    ),
    "tibber": (
        {"homes": [{"priceInfo": {"current": TIBBER[0], "today": TIBBER[:1], "tomorrow": TIBBER[1:]}}]},
        {},
    ),
    "evcc": ({"result": {"rates": records("start", "end", "price", 1000)}}, {}),
    "evcc state": (
        {
            "currency": "EUR",
            "forecast": {
                name: records("start", "end", "value", scale)
                for name, scale in (("co2", 1), ("grid", 1000), ("feedIn", 5))
            },
        },
        {},
    ),
    "sensor in cents": (
        {
            "attributes": {
                "currency": "EUR",
                "unit": "kWh",
                "use_cent": True,
                "today": [5],
                "tomorrow": [-1.25],
            }
            | {"raw_today": SENSOR[:1], "raw_tomorrow": SENSOR[1:]}
        },
        {},
    ),
    "sensor epex": (
        {"unit_of_measurement": "€/kWh", "data": records("start_time", "end_time", "price_per_kwh", 1000)},
        {},
    ),
    "sensor by time": ({T0: 0.05, T1: -0.0125, "unit_of_measurement": "EUR/kWh"}, {}),
    "lists by area": (
        {"FI": records("start", "end", "price"), "EE": records("start", "end", "price", 2)},
        {"area": "FI", "unit": "EUR/MWh"},
    ),
    "two currencies": (records("time_start", "time_end", "EUR_per_kWh", 1000, SEK_per_kWh=1, EXR=11), {}),
    "json lines": ("\n".join(map(json.dumps, records("from", "till", "price", unit="EUR/MWh"))), {}),
    "no headings": (f"{T0},50\n{T1},-12.5\n", {"unit": "EUR/MWh"}),
    "unit in cells": (f"time,price\n{T0},5 ct/kWh\n{T1},−1.25 ct/kWh\n", {}),
    "hour numbers": (
        "Date,Hour,Price (EUR/MWh)\n2025-01-15,0,\n2025-01-15,12,50\n2025-01-15,13,-12.5\n",
        BERLIN,
    ),
    "inclusive ends": (PLAIN.replace(f"{T1},50", "2025-01-15T11:59:59.999Z,50"), {}),
    "french": ("Début;Prix (c€/kWh)\n15 janv. 2025 12h00;5\n15 janv. 2025 13h00;-1,25\n", BERLIN),
    "title and total": (
        f"Prices, as exported, by us, today\nFrom,2025-01-15\n\n{PLAIN},,\nTotal,,37.5\n",
        {},
    ),
    "utf-16": (PLAIN.replace(",", "\t").encode("utf-16"), {}),
    "capitals": (PLAIN.upper(), {}),
    "lines in one cell": ("".join(f'"{line}"\n' for line in PLAIN.splitlines()), {}),
    "gzip": (gzip.compress(PLAIN.encode()), {}),
    "zip": (zipped(a=PLAIN.replace(f"{T0},{T1},50\n", ""), b=PLAIN.replace(f"{T1},{T2},-12.5\n", "")), {}),
    "workbook": (
        workbook(
            ["Aika", "Hinta snt/kWh"],
            [datetime.fromisoformat("2025-01-15 12:00"), 5],
            [datetime.fromisoformat("2025-01-15 13:00"), -1.25],
        ),
        BERLIN,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_prices(read, name):
    content, flags = LAYOUTS[name]
    series = read(content, **flags)
    assert (series.currency, series.slots) == ("EUR", EXPECTED)


def test_the_stations_currency_picks_its_column(read):
    assert read(ENERGINET, area="DK1", currency="DKK").slots[0].price_per_kwh == Decimal("0.375")


def test_octopus_is_in_pence_without_vat(read):
    series = read({"results": records("valid_from", "valid_to", "value_exc_vat", 10, value_inc_vat=99)})
    assert (series.currency, series.slots) == ("GBP", EXPECTED)


@pytest.mark.parametrize(("curve", "prices"), [("A03", [10, 10, 30, 30]), ("A01", [10, 30])])
def test_a_missing_point_repeats_only_on_a_stepped_curve(read, curve, prices):
    slots = read(xml([(1, 10), (3, 30)], "2025-01-15T15:00Z", curve)).slots
    assert [slot.price_per_kwh * 1000 for slot in slots] == prices


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("first", ["2026-03-28T23:00Z", "2026-10-24T22:00Z"])
def test_local_times_keep_every_slot_across_a_clock_change(read, first, minutes, newest_first):
    starts = [datetime.fromisoformat(first) + timedelta(minutes=minutes * n) for n in range(24)]
    berlin = ZoneInfo("Europe/Berlin")
    rows = [f"{start.astimezone(berlin):%d.%m.%Y %H:%M};{n}\n" for n, start in enumerate(starts)]
    slots = read("Zeit;EUR/kWh\n" + "".join(rows[:: -1 if newest_first else 1]), **BERLIN).slots
    assert slots == tuple(Slot(s.timestamp(), s.timestamp() + minutes * 60, n) for n, s in enumerate(starts))


def test_hours_counted_from_one_fill_a_day_of_25(read):
    slots = read(
        "Data;Ora;PUN\n" + "".join(f"20261025;{n};{n}\n" for n in range(1, 26)), unit="EUR/kWh", **BERLIN
    ).slots
    midnight_s = datetime(2026, 10, 24, 22, tzinfo=UTC).timestamp()
    assert slots == tuple(Slot(midnight_s + 3600 * n, midnight_s + 3600 * (n + 1), n + 1) for n in range(25))


def test_without_ends_a_hole_stays_a_hole_and_the_step_may_change(read):
    minutes = [0, 60, 120, 240, 300, 315, 330, 360, 375]
    series = read("time,EUR/kWh\n" + "".join(f"{S0 + 60 * minute},1\n" for minute in minutes))
    assert [(slot.end_s - slot.start_s) / 60 for slot in series.slots] == [60] * 4 + [15] * 5
    assert "Gaps in the prices: 2" in series.notes[-1]


AMBIGUOUS = "time,EUR/MWh\n01/02/2025 10:00Z,1\n01/02/2025 11:00Z,2\n"
REFUSALS = [
    (PLAIN.replace(" [EUR/MWh]", ""), {}, "--unit"),
    (PLAIN.replace("/MWh", ""), {}, "--unit"),
    (PLAIN.replace("EUR/MWh", "kr/kWh"), {}, "SEK or NOK.*--unit"),
    (PLAIN.replace("Z", ""), {}, "--timezone"),
    (PLAIN, {"currency": "SEK"}, "in EUR but"),
    (SMARD, {}, "--area.*Deutschland"),
    (SMARD, {"area": "Spain"}, "no area 'Spain'"),
    (SMARD, {"area": "DE/AT/LU"}, "no prices for the area"),
    (ENERGINET, {}, "--area.*DK1.*DK2"),
    (xml([(1, 1)]), {"area": "SE3"}, "no area 'SE3'"),
    (f"start,end,price,BZN|FI\n{T0},{T1},1", {"area": "SE3"}, "no area 'SE3'.*BZN"),
    (f"start,end,EUR/MWh,Currency\n{T0},{T1},1,TRY", {"currency": "EUR"}, "in TRY but"),
    (AMBIGUOUS, {}, "--date-order"),
    (PLAIN.replace("-12.5", '"1,234"'), {}, "--decimal"),
    (PLAIN.replace("-12.5", "-12,5"), {}, "line 3 has more cells"),
    (PLAIN.replace("-12.5", "about 5"), {}, "line 3: 'about 5' is no price"),
    (PLAIN.replace("-12.5", "5 %"), {}, "line 3: '5 %' is no price"),
    (PLAIN.replace(f"{T1},{T2}", f"2025-02-30T12:00Z,{T2}"), {}, "line 3.*no date"),
    (PLAIN.replace(T2, T0), {}, "line 3.*end after"),
    (PLAIN.replace(f"{T1},{T2}", f"{T0},{T1}"), {}, "two different prices"),
    (PLAIN.replace(",50", ',"50'), {}, "line 2 opens a quote"),
    ("time,EUR/MWh\n2026-03-29 01:00,1\n2026-03-29 02:00,2\n", BERLIN, "skip 2026-03-29 02:00"),
    (PLAIN.replace("price [EUR/MWh]", "Load [MW]"), {"unit": "EUR/MWh"}, "no column of prices"),
    ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "entities"),
    ("<Ack><Reason><text>No matching data</text></Reason></Ack>", {}, "No matching data"),
    (xml([(1, 1)], "2900-01-01T00:00Z"), {}, "too many points"),
    ("<html><body>Log in</body></html>", {}, "web page"),
    ('{"data": [', {}, "not valid JSON"),
    ("", {}, "no rows"),
    (gzip.compress(PLAIN.encode())[:-9], {}, "damaged"),
]


@pytest.mark.parametrize(("content", "flags", "cause"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_doubt_is_refused_with_its_cause(read, content, flags, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **flags)


def test_flags_settle_what_the_file_does_not(read):
    assert (
        read(AMBIGUOUS, date_order="mdy").slots[0].start_s == datetime(2025, 1, 2, 10, tzinfo=UTC).timestamp()
    )
    assert read(PLAIN.replace("-12.5", '"1,234"'), decimal=".").slots[1].price_per_kwh == Decimal("1.234")
    overridden = read(PLAIN, unit="c/kWh")
    assert overridden.slots[0].price_per_kwh == Decimal("0.5")
    assert "overrides" in overridden.notes[-1]
    assert read(PLAIN, default_unit="c/kWh").slots == EXPECTED
    with pytest.raises(SettingsError, match="no known time zone"):
        read(PLAIN, timezone="Europe/Nowhere")


@pytest.mark.parametrize(
    "pack", [str.encode, lambda text: gzip.compress(text.encode()), lambda t: zipped(a=t)]
)
def test_size_is_limited_packed_or_not(read, monkeypatch, pack):
    monkeypatch.setattr(files, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match="over 1 MiB"):
        read(pack(PLAIN + "\n" * (1 << 20)))


@pytest.mark.parametrize(
    ("name", "count", "first", "mean"),
    [
        ("entsoe_fi_2017_price.csv", 8760, "2016-12-31 23:00", 0.033192),
        ("entsoe_fi_2024_hourly.csv", 8784, "2023-12-31 23:00", 0.045570),
        ("smard_2024_hourly.csv", 8784, "2023-12-31 23:00", 0.077288),
        ("nordpool_portal_no2_2024.csv", 8784, "2023-12-31 23:00", 0.050128),
        ("nordpool_dayaheadprices_se.json", 24, "2024-11-04 23:00", 0.077382),
        ("entsoe_a44_fi.xml", 192, "2025-10-11 22:00", 0.032490),
        ("entsoe_a44_de_60m_15m_overlap.xml", 48, "2024-10-05 22:00", 0.069309),
        ("entsoe_a44_fr_a01.xml", 48, "2023-05-06 22:00", 0.087435),
        ("awattar_at_2024-03-31.json", 24, "2024-03-30 23:00", 0.023641),
        ("ha_nordpool_fi_2024-07-13.json", 48, "2024-07-12 21:00", 0.009615),
        ("octopus_agile_2024-05-07.json", 5, "2024-05-07 19:30", 0.186800),
        ("energy_charts_price.json", 48, "2024-12-09 23:00", 0.208236),
    ],
)
def test_real_exports(name, count, first, mean):
    slots = read_prices(
        str(real_file(f"prices/{name}")), area="Niederlande" if "smard" in name else None
    ).slots
    assert len(slots) == count
    assert slots[0].start_s == datetime.fromisoformat(f"{first}Z").timestamp()
    assert {slot.end_s - slot.start_s for slot in slots} == {(slots[-1].end_s - slots[0].start_s) / count}
    assert float(sum(slot.price_per_kwh for slot in slots)) / count == pytest.approx(mean, abs=5.1e-7)
