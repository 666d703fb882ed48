"""Files that could be misread in silence. Most are written from true instants, which must come back."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from stationd.errors import InputError, SettingsError
from stationd.prices.message import read_followed
from tests.desk import Desk
from tests.prices.test_price_formats import EXPECTED, PLAIN, T0, T1, T2, xml
from tests.support import command

CHICAGO, MADRID = {"timezone": "America/Chicago"}, {"timezone": "Europe/Madrid", "unit": "EUR/MWh"}
AEMO = (
    "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
    "TAS1,2024/01/01 00:05:00,1000,80,TRADE\nTAS1,2024/01/01 00:10:00,1000,90,TRADE\n"
)


def spans(series):
    """Each slot's start in UTC, its minutes, and its price per MWh."""
    return [
        (
            f"{datetime.fromtimestamp(s.start_s, UTC):%m-%d %H:%M}",
            (s.end_s - s.start_s) / 60,
            s.price_per_kwh * 1000,
        )
        for s in series.slots
    ]


def warnings(series):
    return " ".join(note for note in series.notes if note.startswith("Warning"))


def test_aemo_marks_ends(read):
    flags = {"unit": "AUD/MWh", "timezone": "+10:00"}
    assert spans(read(AEMO, **flags)) == [("12-31 14:00", 5, 80), ("12-31 14:05", 5, 90)]
    overruled = read(AEMO, **flags, times="start")
    assert spans(overruled)[0][0] == "12-31 14:05" and "overrides" in warnings(overruled)


@pytest.mark.parametrize(
    "heading", ["Hour Ending", "HourEnding", "HOUR_ENDING", "HE", "Period end", "Interval Ending"]
)
@pytest.mark.parametrize("row", ["2026-03-21,0{}:00", "2026-03-21 0{}:00"])
def test_a_heading_that_says_end(read, heading, row):
    text = f"{'Date,' * (',' in row)}{heading},Price (USD/MWh)\n{row.format(1)},21\n{row.format(2)},22\n"
    assert spans(read(text, **CHICAGO, currency="USD")) == [("03-21 05:00", 60, 21), ("03-21 06:00", 60, 22)]


@pytest.mark.parametrize(
    "last", ["2026-01-06 00:00", "2026-01-05 24:00", "2026-01-05 00:00", "2026-01-05 23:59"]
)
def test_a_day_from_one_step_after_midnight_to_midnight_needs_the_flag(read, last):
    text = (
        "Time,EUR/MWh\n"
        + "".join(f"2026-01-05 {hour:02}:00,{hour}\n" for hour in range(1, 24))
        + f"{last},24"
    )
    with pytest.raises(InputError, match="--times end or --times start"):
        read(text, timezone="UTC")
    assert spans(read(text, timezone="UTC", times="end"))[::23] == [
        ("01-05 00:00", 60, 1),
        ("01-05 23:00", 60, 24),
    ]
    assert ("01-05 01:00", 60, 1) in spans(read(text, timezone="UTC", times="start"))
    assert ("01-05 01:00", 60, 1) in spans(read(text.replace("Time", "Start"), timezone="UTC"))


def end_by_old_clock(start, step):
    minutes = start.hour * 60 + start.minute + step.seconds // 60
    return f"{minutes // 60:02}:{minutes % 60:02}"


# Each writes one slot from its local start, its local end, its number in the day, and its length.
STYLES = {
    "true ends": ("Interval Ending", (5, 15, 60), lambda a, b, n, step: f"{b:%Y-%m-%d %H:%M}"),
    "ends by the old clock": (
        "Date,Time Ending",
        (15, 60),
        lambda a, b, n, step: f"{a:%F},{end_by_old_clock(a, step)}",
    ),
    "hour ending by the clock": ("Date,Hour Ending", (60,), lambda a, b, n, step: f"{a:%F},{a.hour + 1}"),
    "with a mark": ("Date,HE", (60,), lambda a, b, n, step: f"{a:%F},{a.hour + 1:02}{'X' * a.fold}"),
    "hours and periods": ("Data,Ora,Periodo", (15,), lambda a, b, n, step: f"{a:%F},{(n + 3) // 4},{n}"),
    "days that end at 00:00": ("Date,Time Ending", (15, 60), lambda a, b, n, step: f"{a:%F},{b:%H:%M}"),
    "hours from 0": ("Date,Hour", (60,), lambda a, b, n, step: f"{a:%F},{a.hour}"),
    "hours counted": ("Data,Ora", (60,), lambda a, b, n, step: f"{a:%Y%m%d},{n}"),
    "periods counted": (
        "Settlement Date,Period",
        (15, 30, 60),
        lambda a, b, n, step: f"{a:%F},{n}",
    ),
    "ranges counted": ("Dia,Hora", (60,), lambda a, b, n, step: f"{a:%F},{n - 1:02}-{n:02}"),
    "ranges by the clock": ("Dia,Hora", (60,), lambda a, b, n, step: f"{a:%F},{a:%H}-{(a.hour + 1) % 24:02}"),
    "hour and quarter": (
        "DeliveryDate,DeliveryHour,DeliveryInterval",
        (15,),
        lambda a, b, n, step: f"{a:%F},{a.hour + 1},{a.minute // 15 + 1}",
    ),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Madrid", "2026-03-29"),
        ("Europe/Madrid", "2026-10-25"),
        ("Europe/London", "2026-10-25"),
        ("America/Chicago", "2026-03-08"),
        ("America/Chicago", "2026-11-01"),
    ],
)
def test_every_way_to_name_slots_across_a_clock_change(read, style, zone, day):
    heading, lengths, write = STYLES[style]
    for minutes, days, order in ((m, d, o) for m in lengths for d, o in (((0,), 1), ((-1, 0, 1), -1))):
        rows, starts_s, step = [], [], timedelta(minutes=minutes)
        for midnight in (
            datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)) + timedelta(n) for n in days
        ):
            at, number = midnight.astimezone(UTC), 0
            while (start := at.astimezone(midnight.tzinfo)).date() == midnight.date():
                starts_s.append(at.timestamp())
                at, number = at + step, number + 1
                rows.append(f"{write(start, at.astimezone(midnight.tzinfo), number, step)},{len(rows)}")
        series = read("\n".join([f"{heading},Price EUR/kWh", *rows[::order]]), timezone=zone)
        expected = [(start_s, start_s + 60 * minutes, n) for n, start_s in enumerate(starts_s)]
        assert [(s.start_s, s.end_s, s.price_per_kwh) for s in series.slots] == expected
        assert not warnings(series)


def test_the_25th_hour_alone(read):
    record = {"Dia": "31/10/2021", "Hora": "24-25", "PCB": "150,20"}
    for document in (record, {"PVPC": [record]}):
        assert spans(read(document, **MADRID)) == [("10-31 22:00", 60, Decimal("150.2"))]


def hours(day, numbers, heading="Hour"):
    return f"Date,{heading},Price\n" + "".join(f"{day},{n},{n}\n" for n in numbers)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (hours("2026-01-05", range(5, 24)), "--times"),
        (hours("2026-01-05", range(1, 26)), "more hours.*--timezone"),
        (hours("2026-03-29", range(1, 25)), "skip.*--timezone"),
        (hours("2026-01-05", range(1, 9), "Period"), "how long a period"),
        (hours("2026-01-05", [*range(1, 24), "2 4"]), "'2 4' in 'Hour' is no hour"),
    ],
)
def test_numbers_that_leave_doubt_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **MADRID)


def test_numbers_that_leave_some_doubt_are_warned_of(read):
    assert "--timezone" in warnings(read(hours("2026-10-25", range(1, 25)), **MADRID))
    assert "30 minutes" in warnings(read(hours("2026-01-05", range(1, 40), "Period"), **MADRID))
    assert spans(read(hours("2026-01-05", [5, 6]), **MADRID, times="end"))[0] == ("01-05 03:00", 60, 5)


@pytest.mark.parametrize(
    ("row", "start"),
    [
        ("01/15/2024,14,2,20,N", "01-15 19:15"),
        ("11/03/2024,2,4,20,N", "11-03 06:45"),
        ("11/03/2024,2,4,20,Y", "11-03 07:45"),
    ],
)
def test_ercots_file_of_one_interval(read, row, start):
    text = f"DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointPrice,DSTFlag\n{row}"
    assert spans(read(text, **CHICAGO, unit="USD/MWh", date_order="mdy")) == [(start, 15, 20)]


def test_each_day_shows_the_length_of_its_periods(read):
    def minutes(*counts, heading="Period", more=""):
        rows = [
            f"2025-10-0{day},{n},1{more}" for day, count in enumerate(counts, 1) for n in range(1, count + 1)
        ]
        text = "\n".join([f"Date,{heading},Price{',Resolution' * bool(more)}", *rows])
        return [length for _, length, _ in spans(read(text, **MADRID))]

    assert minutes(24, 96) == [60] * 24 + [15] * 96
    assert minutes(96, 24) == [15] * 120
    assert minutes(24, heading="Settlement Period") == [30] * 24
    assert minutes(48, more=",PT15M") == [15] * 48


def test_each_time_is_read_in_its_own_zone(read):
    text = "Interval,GMTIntervalEnd,LMP\n06/15/2025 01:00:00,06/15/2025 06:00:00,8\n"
    text += "06/15/2025 02:00:00,06/15/2025 07:00:00,9"
    with pytest.raises(InputError, match="--times end"):
        read(text, **CHICAGO, unit="USD/MWh")
    assert spans(read(text, **CHICAGO, unit="USD/MWh", times="end"))[0] == ("06-15 05:00", 60, 8)


def test_standard_time_read_as_summer_time_is_warned_of(read):
    text = "Time (EST),USD/MWh\n2024-07-15 12:00,1\n2024-07-15 13:00,1"
    assert "--timezone UTC-05:00" in warnings(read(text, timezone="America/Toronto"))
    assert "--timezone UTC+10:00" in warnings(read(AEMO, unit="AUD/MWh", timezone="Australia/Sydney"))
    assert not warnings(read(text, timezone="UTC-05:00"))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/Helsinki"])
@pytest.mark.parametrize("first", ["2026-01-05T00:00Z", "2026-01-04T23:00Z"])
def test_a_whole_day_of_another_zone_is_taken_for_starts(read, zone, first):
    start_s = int(datetime.fromisoformat(first).timestamp())
    text = "time,EUR/MWh\n" + "".join(f"{start_s + 3600 * n},1\n" for n in range(24))
    assert read(text, timezone=zone).slots[0].start_s == start_s


def test_a_followed_topic_cannot_be_asked_so_the_daemon_logs_a_warning(caplog):
    desk, start = Desk(tariff={"topic": "stationd/test/feed"}), datetime(2026, 6, 1, 1, tzinfo=UTC)
    desk.send("feed", [{"time": (start + timedelta(hours=n)).isoformat(), "EUR/MWh": n} for n in range(24)])
    assert desk.cost() == (0.009, "feed") and "may mark the end" in caplog.text


def test_rows_without_an_hour_and_an_area_that_is_not_there(read):
    with pytest.raises(InputError, match="no hours"):
        read(
            "Date,Hour,Area,Price\n2024-01-15,1,NO1,1\n2024-01-15,24,NO1,1\n2024-01-15,,NO2,1",
            **MADRID,
            area="NO2",
        )
    with pytest.raises(InputError, match=r"no area 'WEST'.*NORTH"):
        read(f"time,Name,Price\n{T0},NORTH,1\n{T1},NORTH,1", **MADRID, area="WEST")


NYISO = '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"\n' + "".join(
    f'"02/18/2016 0{hour}:00","{name}",{ptid},{price + hour},0.1\n'
    for hour in (0, 1)
    for name, ptid, price in (("NORTH", 61755, 21.5), ("WEST", 61752, 20.75))
)
NEW_YORK = {"timezone": "America/New_York", "currency": "USD"}


@pytest.mark.parametrize(
    "choice", [{"area": "west"}, {"where": ("Name=WEST",)}, {"where": ("ptid=61752",)}, {"area": "61752"}]
)
def test_a_row_for_each_place(read, choice):
    assert spans(read(NYISO, **NEW_YORK, **choice)) == [
        ("02-18 05:00", 60, 20.75),
        ("02-18 06:00", 60, 21.75),
    ]


@pytest.mark.parametrize("lines", [3, 5])
@pytest.mark.parametrize("flags", [{}, NEW_YORK, NEW_YORK | {"area": "EAST"}])
def test_slots_that_overlap_by_place_name_the_column_and_its_values(read, lines, flags):
    with pytest.raises(InputError, match=r"'Name'.*--where.*'NORTH', 'WEST'"):
        read("\n".join(NYISO.splitlines()[:lines]), **flags)


def test_where_names_what_there_is(read):
    with pytest.raises(SettingsError, match="'NORTH', 'WEST'"):
        read(NYISO, **NEW_YORK, where=("Name=EAST",))


def test_a_total_that_is_no_price_with_vat_is_asked_about(read):
    text = "datetime_beginning_utc,system_energy_price_da,total_lmp_da,congestion_price_da\n"
    text += f"{T0},1,50,3\n{T1},2,-12.5,4"
    with pytest.raises(InputError, match=r"--area among 'system_energy_price_da', 'total_lmp_da'$"):
        read(text, unit="EUR/MWh")
    series = read(text, unit="EUR/MWh", area="total_lmp_da")
    assert (series.slots, warnings(series)) == (EXPECTED, "")


def entsoe(tag, value):
    return xml([(1, 50), (2, -12.5)]).replace("<curveType>", f"<{tag}>{value}</{tag}><curveType>")


@pytest.mark.parametrize(
    ("text", "cause", "choice"),
    [
        (
            entsoe("classificationSequence_AttributeInstanceComponent.position", 2),
            "sequence 2",
            {"where": ("sequence=2",)},
        ),
        (
            entsoe("contract_MarketAgreement.type", "A07"),
            "only intraday",
            {"where": ("contract type=intraday",)},
        ),
        (PLAIN.replace("price", "Intraday price"), "only prices in 'Intraday", {"area": "intraday"}),
        (
            f"start,end,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)\n{T0},{T1},,50\n{T1},{T2},,-12.5",
            "only prices in 'Intraday",
            {"area": "intraday"},
        ),
    ],
)
def test_another_auction_is_taken_only_on_request(read, text, cause, choice):
    with pytest.raises(InputError, match=cause):
        read(text)
    assert read(text, **choice).slots == EXPECTED


@pytest.mark.parametrize(
    ("days", "zone", "is_warned"),
    [
        (["07-15"], None, True),
        (["07-15"], "Europe/Berlin", True),
        (["07-15"], "+02:00", False),
        (["07-15"], "Africa/Lagos", False),
        (["01-15"], None, False),
        (["03-28", "03-29"], None, False),
    ],
)
def test_summer_times_under_a_fixed_offset(read, days, zone, is_warned):
    text = "Date (GMT+1),EUR/MWh\n" + "".join(
        f"2026-{day} {hour:02}:00,1\n" for day in days for hour in range(24)
    )
    series = read(text, timezone=zone)
    assert ("--timezone UTC+02:00" in warnings(series), spans(series)[1][0][-5:]) == (
        is_warned,
        "23:00" if zone == "+02:00" else "00:00",
    )
    assert spans(read(text, timezone="UTC+02:00"))[1][0][-5:] == "23:00"


@pytest.mark.parametrize("rates", [1, 2])
def test_a_rate_with_no_end_is_still_in_force(read, rates):
    now_s = datetime(2026, 6, 1, 9, tzinfo=UTC).timestamp()
    results = [
        {"value_exc_vat": 25, "valid_from": T1, "valid_to": None},
        {"value_exc_vat": 20, "valid_from": T0, "valid_to": T1},
    ]
    payload = json.dumps({"results": results[:rates]})
    series = read(payload, now_s=now_s)
    assert (len(series.slots), series.slots[-1].end_s) == (
        rates,
        datetime(2026, 6, 9, tzinfo=UTC).timestamp(),
    )
    assert "still in force" in series.notes[-1]
    assert (
        read_followed(payload.encode(), currency="GBP", unit=None, timezone="UTC", now_s=now_s).slots
        == series.slots
    )


@pytest.mark.parametrize("heading", ["{}", "HE {}", "Hour {}", "H{:02}", "{:02}:00"])
@pytest.mark.parametrize("area", [None, "Hour 1"])
def test_a_column_for_each_hour_is_refused_as_what_it_is(read, heading, area):
    rows = [
        ["Date", *map(heading.format, range(1, 25))],
        *([f"2026-01-1{n}", *["41.5"] * 24] for n in (3, 4)),
    ]
    with pytest.raises(InputError, match=r"column for each hour.*export a row"):
        read("\n".join(map(",".join, rows)), **MADRID, area=area)


@pytest.mark.parametrize("days", [2, 7])
def test_a_column_for_each_day_is_refused_as_what_it_is(read, days):
    rows = [["Hours", *(f"1{n + 3}-01-2026" for n in range(days))]]
    rows += [[f"{hour:02} - {hour + 1:02}", *["41.5"] * days] for hour in range(24)]
    with pytest.raises(InputError, match=r"column for each day.*export a row"):
        read("\n".join(map(",".join, rows)), **MADRID)


def test_the_flags_of_the_command():
    flags = [
        "--where",
        "Name=WEST",
        "--times",
        "end",
        "--timezone",
        "UTC",
        "--unit",
        "USD/MWh",
        "--keep-day-month",
    ]
    done = command("stationd", "prices", "show", "-", "--json", *flags, input=NYISO)
    assert json.loads(done.stdout)["slots"][1] == {
        "start": "2016-02-18T00:00:00+00:00",
        "end": "2016-02-18T01:00:00+00:00",
        "price": 0.02175,
    }
