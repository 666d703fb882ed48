"""Less common spellings of price files, each checked against the instants it was written from."""

import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from stationd.errors import InputError
from stationd.messages import Slot
from stationd.prices.read import read_prices

BERLIN = {"timezone": "Europe/Berlin"}
NIGHTS = ["2026-03-28T23:00Z", "2026-10-24T22:00Z"]  # each with a change of the clock


def spans(first, minutes):
    """Start, end and price per MWh of twenty slots."""
    edges = [datetime.fromisoformat(first) + timedelta(minutes=minutes * n) for n in range(21)]
    local = [edge.astimezone(ZoneInfo("Europe/Berlin")) for edge in edges]
    return [(local[n], local[n + 1], 1000 * n) for n in range(20)]


def check(tmp_path, text, rows, **flags):
    (tmp_path / "prices").write_text(text)
    expected = tuple(Slot(a.timestamp(), b.timestamp(), price // 1000) for a, b, price in rows)
    assert read_prices(str(tmp_path / "prices"), **flags).slots == expected


TABLES = {
    "zone beside each time": (
        "Datum;von;Zeitzone von;bis;Zeitzone bis;EUR/MWh", "{a:%d.%m.%Y;%H:%M;%Z};{b:%H:%M;%Z};{p}", {},
    ),
    "end with no date": (
        "Datum;Anfang;Ende;Deutschland/Österreich/Luxemburg[€/MWh]", "{a:%d.%m.%Y;%H:%M};{b:%H:%M};{p}",
        {"area": "DE-AT-LU"} | BERLIN,
    ),
    "range that looks like an offset": ("Zeit;EUR/MWh", "{a:%F %H:%M}-{b:%H:%M};{p}", BERLIN),
    "range with no spaces": ("Zeit;EUR/MWh", "{a:%d.%m.%Y %H:%M}-{b:%d.%m.%Y %H:%M};{p}", BERLIN),
    "range with a word": ("Tag;Zeit;Euro pro Megawattstunde", "{a:%F;%H:%M} - {b:%H:%M} Uhr;{p}", BERLIN),
    "date in parts": ("Year;Month;Day;Hour;Minute;EUR/MWh", "{a:%Y;%m;%d;%H;%M};{p}", BERLIN),
    "both offsets in the heading": ("Time (UTC+1/UTC+2);EUR/MWh", "{a:%F %T};{p}", BERLIN),
    "winter's offset over the wall clock": ("Date (GMT+1);EUR/MWh", "{a:%F %T};{p}", BERLIN),
    "areas under any heading": ("time;market;EUR/MWh", "{a};NO1;{p}\n{a};NO2;7", {"area": "NO1"}),
    "intraday among day-ahead": ("time;ContractType;EUR/MWh", "{a};Intraday;7\n{a};Day-ahead;{p}", {}),
    "finnish vat": ("Aika;Hinta sis. alv (EUR/MWh);Hinta alv 0% (EUR/MWh)", "{a};7;{p}", {}),
    "energinet's local time alone": ("TimeDK;DayAheadPriceDKK", "{a:%F %T};{p}", {}),
}  # fmt: skip


@pytest.mark.parametrize("first", NIGHTS)
@pytest.mark.parametrize("name", TABLES)
def test_each_table_keeps_every_quarter_across_a_clock_change(tmp_path, name, first):
    heading, row, flags = TABLES[name]
    rows = spans(first, 15)
    check(tmp_path, "\n".join([heading, *(row.format(a=a, b=b, p=p) for a, b, p in rows)]), rows, **flags)


@pytest.mark.parametrize("first", NIGHTS)
@pytest.mark.parametrize(
    ("heading", "zone", "spelling"),
    [("Date (GMT+1)", "Etc/GMT-1", "%F %T"), ("time", "Etc/GMT+5", "%F %H:%M-05:00")],
)
def test_a_true_offset_stays_an_offset(tmp_path, first, heading, zone, spelling):
    rows = spans(first, 60)
    lines = [f"{a.astimezone(ZoneInfo(zone)):{spelling}};{p}" for a, _, p in rows]
    check(tmp_path, "\n".join([f"{heading};EUR/MWh", *lines]), rows, **BERLIN)


ROWS = spans("2026-01-14T23:00Z", 60)
POINTS = [{"start": str(a), "value": p} for a, _, p in ROWS]
UNIT = {"unit_of_measurement": "EUR/MWh"}


def nord_pool_page(name):
    rows = [
        {"StartTime": f"{a:%FT%T}", "EndTime": f"{b:%FT%T}", "DayNumber": 0, "IsExtraRow": extra}
        | {"Columns": [{"Index": 0, "Name": name, "Value": f"{p:_},00".replace("_", " ")}]}
        for extra, (a, b, p) in [*((False, row) for row in ROWS), (True, (*ROWS[0][:2], 7))]
    ]
    return {"data": {"Rows": rows, "Units": ["EUR/MWh"]}}


DOCUMENTS = {
    "nord pool's older page": nord_pool_page("SE3"),
    "evcc triples": {"forecast": {"grid": [[a.timestamp(), b.timestamp(), p / 1000] for a, b, p in ROWS]}},
    "tibber edges": {
        "edges": [{"node": {"startsAt": str(a), "energy": p / 1000, "tax": 7}} for a, _, p in ROWS]
    },
    "tibber rating": {"priceRating": {"entries": [{"time": str(a), "energy": p / 1000} for a, _, p in ROWS]}},
    "sensor history": [[{"last_changed": str(a), "state": p, "attributes": UNIT} for a, _, p in ROWS]],
    "list of sensors": [
        {"last_changed": str(ROWS[0][0]), "attributes": UNIT | {"current_price": 7, "raw_today": POINTS}}
    ],
    "price not yet known": UNIT
    | {"raw_today": [*POINTS, {"start": str(ROWS[-1][1]), "value": float("inf")}]},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_each_document_gives_the_same_prices(tmp_path, name):
    check(tmp_path, json.dumps(DOCUMENTS[name]), ROWS)


@pytest.mark.parametrize(
    ("text", "area", "words"),
    [
        (json.dumps(nord_pool_page("14-01-2026")), "14-01-2026", "single time"),
        ("time;market;EUR/MWh\n2026-01-15T00:00Z;NO1;5", "NO2", "no area 'NO2'"),
    ],
)
def test_another_days_or_areas_prices_are_refused(tmp_path, text, area, words):
    with pytest.raises(InputError, match=words):
        check(tmp_path, text, ROWS, area=area, **BERLIN)
