"""Small logs as exported. Most say: 12.5 kWh at 08:30 for 45 minutes, and 7 kWh at 23:40 for 30."""

import json
from datetime import datetime
from decimal import Decimal

import pytest

from sim_harness.sessions import LogOptions, read_log
from stationd.errors import InputError, SettingsError
from tests.support import real_file

A, B, C, D = "2025-03-14 08:30", "2025-03-14 09:15", "2025-03-14 23:40", "2025-03-15 00:10"
PLAIN = f"start,end,kWh\n{A},{B},12.5\n{C},{D},7\n"


def unix(text):
    return int(datetime.fromisoformat(f"{text}+01:00").timestamp())


@pytest.fixture
def read(tmp_path):
    def read(content, timezone="Europe/Berlin", **flags):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "log").write_bytes(text.encode("cp1252" if "ä" in text else "utf-8"))
        return read_log(tmp_path / "log", LogOptions(timezone=timezone, **flags))

    return read


def table(heading, row, separator=";"):
    values = (
        {"s": A, "e": B, "k": "12,5", "w": 12500, "m": 45},
        {"s": C, "e": D, "k": "7", "w": 7000, "m": 30},
    )
    return "\n".join([heading, *(row.format(**each) for each in values)]).replace(";", separator)


HEADINGS = [
    "Gestartet;Beendet;Verbrauch (kWh)", "Ladebeginn;Ladeende;Lademenge", "Début;Fin;Énergie consommée",
    "Starttijd;Eindtijd;Verbruik", "Starttid;Sluttid;Förbrukning", "Start_plugin;End_plugout;El_kWh",
    "Aloitusaika;Lopetusaika;Energia", "Fecha inicio;Fecha fin;Energía (kWh)", "Inizio;Fine;Energia erogata",
    "Início;Fim;Consumo", "Rozpoczęcie;Zakończenie;Zużycie", "STARTTIME;STOPTIME;TOTALENERGY",
    "created;finished;chargedEnergy", "Fra;Til;Forbrug", "Von;Bis;Geladene Energie",
    "Time In;Time Out;Demand", "Date de branchement;Date de débranchement;Energie",
]  # fmt: skip
LAYOUTS = {heading: table(heading, "{s};{e};{k}") for heading in HEADINGS} | {
    "watt-hours": table("Arrival;Departure;Energy capacity (Wh);Energy (Wh)", "{s};{e};60000;{w}"),
    "grouped watt-hours": f"Start;Ende;Energie (Wh)\n{A};{B};12.500\n{C};{D};7.000",
    "spaced unit": table("Start;End;Energy K Wh", "{s};{e};{k}"),
    "empty first row": table("Start;End;kWh;Site;Plug\nnever;never;none;Depot;CCS", "{s};{e};{k};Depot;CCS"),
    "time first": "Start,End,Energy from grid\n8:30 14/3/25,9:15 14/3/25,12.5\n23:40 14/3/25,0:10 15/3/25,7",
    "no unit": table("start;stop;energy", "{s};{e};{w}"),
    "meter": table("Start;Ende;Zählerstand Start (Wh);Zählerstand Ende (Wh)", "{s};{e};100000;1{w:05}"),
    "meter and amount": table(
        "Start;Meter Start (kWh);Meter Stop (kWh);Energy (kWh);End", "{s};1;99;{k};{e}"
    ),
    "money": table("Start;End;Energy cost;Price/kWh;EUR/kWh;Power (kW);Energy", "{s};{e};3;4;5;6;{k}"),
    "duration": table("Beginn;Dauer;kWh", "{s};00:{m}:00;{k}"),
    "duration in words": table("Date;Duration;Charged", "{s};0h {m}m;{k} kWh"),
    "duration in heading": table("Date;Durée (min);Wh", "{s};{m};{w}", "\t"),
    "clocks": "Datum;Startzeit;Endzeit;kWh\n14.03.25;08:30;09:15;12,5\n14.03.25;23:40;00:10;7,0",
    "american": "End Time,End Date,Start Time,Start Date,Energy (kWh),Transaction Date\n"
    "9:15 AM,3/14/2025,8:30 AM,3/14/2025,12.5,3/1/2025 1:00\n"
    "12:10 AM,3/15/2025,11:40 PM,3/14/2025,7,3/1/2025 1:00",
    "finnish": "Alkoi;Päättyi;kWh\n14.3.2025 klo 8.30;14.3.2025 klo 9.15;12,5\n"
    "14.3.2025 23.40;15.3.2025 0.10;7",
    "utc heading": "UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
    "2025-03-14 07:30,2025-03-14 08:15,12.5\n2025-03-14 22:40,2025-03-14 23:10,7",
    "zaptec in utc": "StartDateTime,EndDateTime,Energy,CommitMetadata\n"
    "2025-03-14T07:30:00,2025-03-14T08:15:00,12.5,5\n2025-03-14T22:40:00,2025-03-14T23:10:00,7,5",
    "hyphen before the time": "Beginn;Ende;kWh\n14.03.25-08:30;14.03.25-09:15;12,5\n"
    "14.03.25-23:40;15.03.25-00:10;7",
    "year last": "start,end,kWh\nFri Mar 14 08:30:00 CET 2025,Fri Mar 14 09:15:00 2025,12.5\n"
    "Fri Mar 14 23:40:00 CET 2025,Sat Mar 15 00:10:00 2025,7",
    "date and range": "Zeitraum;kWh\n14.03.2025 08:30-09:15;12,5\n14.03.2025 23:40-00:10;7",
    "serial": "Start,End,kWh\n45730.354166667,45730.385416667,12.5\n45730.986111111,45731.006944444,7",
    "unix": [
        {"id": 1700000001, "start": unix(a), "stop": unix(b), "kwh": k}
        for a, b, k in ((A, B, 12.5), (C, D, 7))
    ],
    "ocpi": {
        "data": [
            {
                "start_date_time": a,
                "end_date_time": b,
                "total_energy": k,
                "total_cost": {"excl_vat": 3},
                "last_updated": D,
                "charging_periods": [{"start_date_time": a, "kwh": 1}, {"start_date_time": b, "kwh": 2}],
            }
            for a, b, k in ((A, B, 12.5), (C, D, 7))
        ]
    },
    "acn": {
        "_items": [
            {
                "connectionTime": f"Fri, 14 Mar 2025 {a}:00 GMT",
                "disconnectTime": f"Fri, 14 Mar 2025 {b}:00 GMT",
                "doneChargingTime": f"Fri, 14 Mar 2025 {a}:09 GMT",
                "kWhDelivered": k,
                "userInputs": [{"kWhRequested": 9}],
            }
            for a, b, k in (("07:30", "08:15", 12.5), ("22:40", "23:10", 7))
        ]
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_visits(read, name):
    visits = [(v.arrival_s, v.departure_s, v.energy_kwh) for v in read(LAYOUTS[name]).visits]
    assert visits == [(unix(A), unix(B), 12.5), (unix(C), unix(D), 7)]


def test_every_row_is_accounted_for(read):
    log = read(f"{PLAIN}{A},{B},0\n{A},{B},\n{A},{B},#REF!\nTotal,,19.5\n{A},{B},9000\n1970-01-01 00:05,,3\n")
    assert (log.sessions, log.energy_kwh, len(log.visits)) == (4, Decimal("9022.5"), 2)
    for words in ("4 of 8 rows", "0 or less (first at line 4)", "1 with no energy", "unreadable", "aside 2"):
        assert words in " ".join(log.notes)


def test_where_takes_any_value_of_each_column(read):
    rows = [f"{A},{site},{kind},{n}\n" for n, (site, kind) in enumerate(["aD", "bD", "cD", "aA"], 1)]
    log = read("start,Site,Type,kWh\n" + "".join(rows), where=("site=A", "site=b", "Type=D"))
    assert [visit.energy_kwh for visit in log.visits] == [1, 2]


def test_flags_override_each_guess(read):
    flags = {
        "column": ("start=d+t", "energy=y", "end="),
        "energy_unit": "Wh",
        "date_order": "mdy",
        "decimal": ",",
    }
    (visit,) = read(f"start;end;d;t;kWh;y\n{C};{D};03/04/2025;08:30;1;2.500", **flags).visits
    assert (visit.arrival_s, visit.departure_s, visit.energy_kwh) == (unix("2025-03-04 08:30"), None, 2.5)


def test_busy_days_in_a_row_show_the_order_of_day_and_month(read):
    log = read(
        "start,kWh\n" + "".join(f"0{day}/02/2025 {hour}:00,5\n" for day in (1, 2) for hour in range(12))
    )
    assert log.visits[-1].arrival_s == unix("2025-02-02 11:00")


@pytest.mark.parametrize(
    ("content", "zone"),
    [
        (PLAIN, "UTC"),
        ("start,kWh\n2025-01-14T08:00+02:00,5\n2025-07-14T08:00+03:00,5", "Europe/Helsinki"),
        ("start,zone,Time Zone,kWh\n2025-01-14T08:00Z,a,MST,5", "America/Denver"),
    ],
)
def test_the_zone_comes_from_the_log_if_it_can(read, content, zone):
    assert read(content, timezone=None).timezone == zone


@pytest.mark.parametrize(
    ("content", "flags", "error", "cause"),
    [
        ("start,kWh\n01/02/2025 10:00,5\n02/02/2025 10:00,5", {}, InputError, "--date-order"),
        ("start,kWh\n13/02/2025 10:00,5\n02/14/2025 10:00,5", {}, InputError, "both day first and month"),
        ("start,kWh\n2025-01-02,5", {}, InputError, "no times of day"),
        (f"start,energy\n{A},500", {}, InputError, "--energy-unit"),
        (f"start,kWh\n{A},12500", {}, InputError, "--energy-unit"),
        (f"start,cost\n{A},5", {}, InputError, "--column energy="),
        ("id,kWh\n1,5", {}, InputError, "--column start="),
        (PLAIN, {"where": ("site=a",)}, SettingsError, "no column 'site'.*'kWh'"),
        (PLAIN, {"where": ("kWh=1",)}, SettingsError, "leaves no rows.*'12.5'"),
        (PLAIN, {"where": ("kWh",)}, SettingsError, "NAME=VALUE"),
    ],
)
def test_doubt_is_refused_with_its_cause(read, content, flags, error, cause):
    with pytest.raises(error, match=cause):
        read(content, **flags)


@pytest.mark.parametrize(
    ("name", "where", "sessions", "energy_kwh"),
    [
        ("dundee_lochee_2018.csv", ("Model=APT 50kW Raption",), 6584, 74274.192),
        ("epfl_dcfast_2022-2023.xlsx", (), 1878, 60441.936),
        ("acn_jpl_2019_may-aug.csv.gz", (), 6026, 86060.440),
        ("boulder_first_3000.csv", (), 2786, 20368.833),
    ],
)
def test_real_exports(name, where, sessions, energy_kwh):
    log = read_log(real_file(f"sessions/{name}"), LogOptions(where=where))
    assert (log.sessions, float(log.energy_kwh)) == (sessions, pytest.approx(energy_kwh, abs=5e-4))
