"""Logs whose headings mislead, or are in an unknown language, so that the values must decide.

Every log holds the same five visits: 77 kWh in all, charged at 11 kW, in stays of eight hours.
"""

import json
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner

from sim_harness.cli.calibrate import calibrate
from sim_harness.sessions import LogOptions, read_log
from sim_harness.sessions.calibrate import fit
from sim_harness.sessions.durations import duration_s
from stationd.errors import SettingsError
from tests.support import real_file

MINUTES = [60, 150, 30, 105, 75]
CHARGING_S = [60 * minutes for minutes in MINUTES]


def visits():
    meter = 412.0
    for day, minutes in enumerate(MINUTES):
        start, kwh = datetime(2025, 5, 13 + day, 7 + day, tzinfo=UTC), 11 * minutes / 60
        yield {
            "start": f"{start:%Y-%m-%d %H:%M}",
            "start_clock": f"{start:%H:%M}",
            "done": f"{start + timedelta(minutes=minutes):%Y-%m-%d %H:%M}",
            "done_clock": f"{start + timedelta(minutes=minutes):%H:%M}",
            "end": f"{start + timedelta(hours=8):%Y-%m-%d %H:%M}",
            "kwh": kwh,
            "solar": round(0.05 * kwh, 3),
            "grid": round(0.95 * kwh, 3),
            "cost": round(0.4 * kwh, 2),
            "first": meter,
            "last": (meter := meter + kwh),
            "h": minutes // 60,
            "m": minutes % 60,
            "hours": minutes / 60,
            "minutes": minutes,
            "seconds": 60 * minutes,
            "idle": f"{(480 - minutes) // 60}:{(480 - minutes) % 60:02}:00",
            "idle_hours": 8 - minutes / 60,
            "part": round(0.36 * kwh, 2),
            "net": round(0.4 * kwh / 1.2, 2),
            "battery": round(0.9 * kwh, 2),
            "share": 95 - 7 * day,
        }


@pytest.fixture
def write(tmp_path):
    def write(heading, row):
        lines = [heading, *(row.format(**visit) for visit in visits())]
        (tmp_path / "log").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "log"

    return write


@pytest.fixture
def read(write):
    return lambda heading, row, *column: read_log(write(heading, row), LogOptions(column=column))


def charging_s(log):
    return [visit.charging_s for visit in log.visits]


@pytest.mark.parametrize(
    ("cell", "expected_s"),
    [
        ("1h2m3s", 3723), ("01:02:03", 3723), ("1:02", 3720), ("33:59:49", 122389), ("PT1H2M3S", 3723),
        ("P1DT2H", 93600), ("1 H 2 Min", 3720), ("1T 9H 59min 49S", 122389), ("1t 2m", 3720), ("1h02", 3720),
        ("1.02:00:00", 93600), ("1:02:00:00", 93600), ("2 days, 0:00:05", 172805), ("2m3.5s", 123.5),
        ("1,5 Std.", 5400), ("1 ч 2 мин", 3720), ("90", None), ("3 kWh", None), ("Hall 2 m", None),
        ("1시간 2분 3초", 3723), ("1時間2分", 3720), ("1小时2分钟", 3720), ("1天2時", 93600),
        ("1 óra 2 perc", 3720), ("1 time 2 min", 3720), ("1899-12-30 01:02:03", 3723),
    ],
)  # fmt: skip
def test_durations_that_show_their_units(cell, expected_s):
    assert duration_s(cell) == expected_s


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Ilgums", "{h}h{m}m0s"), ("Dauer", "{h}:{m:02}"), ("Dauer", "{minutes}:00"),
        ("actualDurationSeconds", "{seconds}"), ("Duration", "{seconds}"), ("Duration", "{minutes}"),
        ("Durée", "{hours}"), ("chargeDuration", "{seconds}000000000"), ("Trukmė (min)", "{minutes}"),
        ("doneChargingTime", "{done}"), ("Dauer gesamt;Dauer aktiv", "08:00:00;{h:02}:{m:02}:00"),
        ("时长", "PT{minutes}M"), ("Ledig;Aktiv", "{idle};{h}:{m:02}:00"),
        ("Czas", "{minutes}"), ("충전(분)", "{minutes}"), ("Charging time (s)", "{seconds:,}"),
        ("Fully charged at", "{done}"), ("Fully charged at", "{done_clock}"), ("Täynnä", "{done}"),
        ("Idle time", "{idle}"), ("total_parking_time", "{idle_hours}"),
    ],
)  # fmt: skip
def test_the_charging_time_is_found_however_it_is_written(read, heading, cell):
    log = read(f"Start;End;kWh;{heading}", "{start};{end};{kwh};" + cell)
    assert charging_s(log) == pytest.approx(CHARGING_S)
    assert fit(log).port_power_kw == 11


@pytest.mark.parametrize("cell", ["{idle}", "08:00:00", "0:02:00"])
def test_an_idle_time_or_the_stay_is_no_charging_time(read, cell):
    assert charging_s(read("Start;End;kWh;Tid", "{start};{end};{kwh};" + cell)) == [None] * 5


def test_of_two_durations_and_no_end_the_longer_is_the_stay(read):
    log = read("Start;kWh;Dauer aktiv;Dauer gesamt", "{start};{kwh};{h}:{m:02}:00;8:00:00")
    assert charging_s(log) == CHARGING_S
    assert {visit.departure_s - visit.arrival_s for visit in log.visits} == {8 * 3600}


@pytest.mark.parametrize(
    "heading",
    [
        "Hora de inicio;Acabado;Lect. A (kWh);Lect. B (kWh);Energía (kWh);Plazo;Precio;Precio/kWh",
        "Pradėta;Baigta;Nuo (kWh);Iki (kWh);Kiekis (kWh);Laikas;Suma;Kaina/kWh",
        "Открыто;Закрыто;До (кВтч);После (кВтч);Отпущено (кВтч);Срок;Сумма;Цена/кВтч",
    ],
)
@pytest.mark.parametrize("meter", ["{first};{last}", ";"])
def test_headings_in_any_language(read, heading, meter):
    log = read(heading, "{start};{end};" + meter + ";{kwh};{h}h{m}m0s;{cost};0.4")
    found = fit(log)
    assert (log.energy_kwh, found.port_power_kw, found.price_per_kwh) == (77, 11, 0.4)
    assert {visit.departure_s - visit.arrival_s for visit in log.visits} == {8 * 3600}


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Energiequote;Energie;Zähler Beginn;Zähler Ende", "{share};{kwh};{first};{last}"),
        ("Energiequote;Energie;Dauer", "{share};{kwh};{h}:{m:02}"),
        ("Energiequote;Energie;Kosten", "{share};{kwh};{cost}"),
        ("Energy A (kWh);Energy B (kWh);Energy C (kWh)", "{grid};{kwh};{solar}"),
        ("A (kWh);B (kWh)", "{first};{last}"),
    ],
)
def test_the_energy_is_checked_against_meter_durations_and_amounts(read, heading, cells):
    assert read(f"Start;{heading}", "{start};" + cells).energy_kwh == 77


def test_an_energy_that_the_meter_contradicts_is_warned_of(read):
    log = read("Start;Energy;Meter start;Meter stop", "{start};{share};{first};{last}")
    assert any("Warning" in note and "energy=Meter start+Meter stop" in note for note in log.notes)


@pytest.mark.parametrize(
    ("cell", "flag"),
    [("{seconds}", "charging=X"), ("{done}", "charging=X"), ("{done}", "charging=Start+X")],
)
def test_a_named_charging_column_is_used(read, cell, flag):
    assert charging_s(read("Start;End;kWh;X", "{start};{end};{kwh};" + cell, flag)) == CHARGING_S


@pytest.mark.parametrize("cell", ["{minutes}", "{h}h {m}m", "{done}"])
def test_a_named_end_may_be_a_duration(read, cell):
    log = read("Start;kWh;X", "{start};{kwh};" + cell, "end=X")
    assert [visit.departure_s - visit.arrival_s for visit in log.visits] == CHARGING_S


@pytest.mark.parametrize(
    "flags",
    ["end=X", "charging=X", "paid=X", "ready_by=X", "asked=X", "port=Y", "paid=kWh+X", "port=X port=Y"],
)
def test_a_named_column_that_cannot_be_used_is_refused(read, flags):
    with pytest.raises(SettingsError, match="--column"):
        read("Start;End;kWh;X;Y", "{start};{end};{kwh};red;", *flags.split())


def test_a_port_may_be_named_by_two_columns(read):
    log = read("Start;kWh;X;Y", "{start};{kwh};North;{h}", "port=X+Y")
    assert {visit.port for visit in log.visits} == {"North 0", "North 1", "North 2"}


def test_a_price_and_a_column_of_amounts_are_refused_together(write):
    path = write("Start;kWh;X", "{start};{kwh};{cost}")
    result = CliRunner().invoke(calibrate, [str(path), "--price", "0.5", "--column", "paid=X"])
    assert result.exit_code == 2
    assert "give only one" in result.output


def test_an_end_saved_as_a_spreadsheets_number_is_found_under_any_heading(tmp_path):
    (tmp_path / "log").write_text("Start;Acabado;kWh\n45790.25;45790.5;11\n45791.5;45791.625;22")
    assert [v.departure_s - v.arrival_s for v in read_log(tmp_path / "log").visits] == [6 * 3600, 3 * 3600]


def test_a_visit_still_in_progress_does_not_swap_start_and_end(tmp_path):
    rows = [{"a": visit["start"], "b": visit["end"], "kWh": visit["kwh"]} for visit in visits()]
    rows[-1]["b"] = rows[-2]["b"] = None
    (tmp_path / "log").write_text(json.dumps(rows))
    first = read_log(tmp_path / "log").visits[0]
    assert first.departure_s - first.arrival_s == 8 * 3600


@pytest.mark.parametrize("name", ["openwb.csv", "evcc_es.csv", "evcc_fr.csv", "goe_de.csv", "easee.json"])
def test_samples_under_real_headings(name):
    log = read_log(real_file(f"samples/{name}"), LogOptions(timezone="Europe/Berlin"))
    assert (log.sessions, log.energy_kwh, fit(log).port_power_kw) == (6, 93.5, 11)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("After charging time;Charging time", "{idle};{h}:{m:02}:00"),
        ("Ladedauer;Dauer aktiver Stromfluss", "08:00:00;{h}:{m:02}:00"),
        ("charging_min", "{minutes}"),
    ],
)
def test_a_heading_that_says_charging_is_checked(read, heading, cell):
    assert charging_s(read(f"Start;End;kWh;{heading}", "{start};{end};{kwh};" + cell)) == CHARGING_S


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("Energieaandeel net;Energieaandeel zon", "95;5"), ("Energieaandeel net;Kosten", "9{h};{cost}")],
)
def test_percentages_in_an_unknown_language_are_no_energy(read, heading, cells):
    assert read(f"Start;End;Energie;{heading}", "{start};{end};{kwh};" + cells).energy_kwh == 77


def test_bare_numbers_that_could_be_a_range_are_only_offered(read):
    log = read("Start;End;kWh;X", "{start};{end};{kwh};{minutes}")
    assert charging_s(log) == [None] * 5
    assert "If 'X' is the charging time, give --column 'charging=X'." in log.notes


def test_bare_numbers_that_equal_some_stays_are_the_charging_time(tmp_path):
    rows = [f"{v['start']};{v['done' if v['h'] == 1 else 'end']};{v['kwh']};{v['seconds']}" for v in visits()]
    (tmp_path / "log").write_text("\n".join(["Start;End;kWh;X", *rows]))
    assert charging_s(read_log(tmp_path / "log")) == CHARGING_S


def test_the_end_in_another_zone_is_not_the_end_of_charging(read):
    assert charging_s(read("Start;End;kWh;End UTC", "{start};{end};{kwh};{start:.10} 14:00")) == [None] * 5


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Parking duration", "8:00:00"),
        ("Parkdauer (min);Ladedauer (min)", "480;{minutes}"),
        ("Parking time;Duration", "8:00:00;{h}:{m:02}:00"),
        ("Parking time;Total time", "{idle};8:00:00"),
        ("Charging finished;Cable removed", "{done};{end}"),
    ],
)
def test_the_stay_is_the_length_that_holds_the_others(read, heading, cells):
    log = read(f"Start;kWh;{heading}", "{start};{kwh};" + cells)
    assert [visit.departure_s - visit.arrival_s for visit in log.visits] == [8 * 3600] * 5


def test_a_parking_time_shorter_than_the_charging_is_no_stay(read):
    log = read("Start;kWh;Parking time;Charging time", "{start};{kwh};0:00:00;{h}:{m:02}:00")
    assert [visit.departure_s for visit in log.visits] == [None] * 5


@pytest.mark.parametrize("heading", ["Energy added (kWh);Energy used (kWh)", "Geladen (kWh);Bezogen (kWh)"])
def test_the_energy_from_the_wall_is_taken_before_the_batterys(read, heading):
    assert read(f"Start;{heading}", "{start};{battery};{kwh}").energy_kwh == 77


def test_a_running_total_is_not_the_energy(tmp_path):
    rows = zip([5, 14, 17, 25, 29, 36], [5, 9, 3, 8, 4, 7], strict=True)
    lines = [f"2025-05-{day} 08:00;{total};{kwh}" for day, (total, kwh) in enumerate(rows, 13)]
    (tmp_path / "log").write_text("\n".join(["Start;Total energy (kWh);Session (kWh)", *lines]))
    assert read_log(tmp_path / "log").energy_kwh == 36


@pytest.mark.parametrize(("total", "is_warned"), [("", True), ("{kwh}", False)])
def test_parts_of_the_energy_with_no_total_are_warned_of(read, total, is_warned):
    log = read("Start;Grid (kWh);Solar (kWh);Total (kWh)", "{start};{grid};{solar};" + total)
    assert any("only a part of the energy" in note for note in log.notes) == is_warned


@pytest.mark.parametrize(
    ("heading", "start"), [("開始;充電量", "2025年5月13日 7:00"), ("시작;충전량", "2025년 5월 13일 07:00")]
)
def test_east_asian_dates_and_headings(tmp_path, heading, start):
    (tmp_path / "log").write_text(f"{heading}\n{start};11.5", encoding="utf-8")
    (visit,) = read_log(tmp_path / "log").visits
    assert (visit.arrival_s, visit.energy_kwh) == (datetime(2025, 5, 13, 7, tzinfo=UTC).timestamp(), 11.5)


@pytest.mark.parametrize("heading", ["costExcludingVat;costIncludingVat", "Total Exc. VAT;Total Inc. VAT"])
def test_what_was_paid_includes_vat(read, heading):
    assert fit(read(f"Start;kWh;{heading}", "{start};{kwh};{net};{cost}")).price_per_kwh == 0.4


def test_a_spare_date_in_the_other_order_does_not_refuse_the_log(tmp_path):
    rows = [f"{day}/05/2025 08:00;{day}/05/2025 16:00;7;05/{day}/2025 09:00" for day in range(13, 19)]
    (tmp_path / "log").write_text("\n".join(["Start;End;kWh;Synced", *rows]))
    assert read_log(tmp_path / "log").energy_kwh == 42


@pytest.mark.parametrize("heading", ["Authorized energy (kWh)", "Apparent energy (kVAh)"])
def test_a_slightly_larger_energy_is_not_taken_for_the_walls(read, heading):
    log = read(f"Start;{heading};Energy delivered (kWh)", "{start};{kwh};{battery}")
    assert float(log.energy_kwh) == pytest.approx(0.9 * 77, abs=0.03)


def test_a_log_sorted_by_energy_has_no_running_total(tmp_path):
    rows = zip([36, 29, 25, 17, 14, 5], [5, 19, 3, 8, 4, 2], strict=True)
    lines = [f"2025-05-{day} 08:00;{total};{grid}" for day, (total, grid) in enumerate(rows, 13)]
    (tmp_path / "log").write_text("\n".join(["Start;Total energy (kWh);Grid energy (kWh)", *lines]))
    assert read_log(tmp_path / "log").energy_kwh == 126


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Max parking time (h)", "12"), ("Parking time (min)", "1"), ("Plugged in", "{start_clock}"),
        ("Card removed", "{start}"),
    ],
)  # fmt: skip
def test_what_only_looks_like_a_stay_leaves_the_duration_in_place(read, heading, cells):
    log = read(f"Start;kWh;Duration (s);{heading}", "{start};{kwh};900.500;" + cells)
    assert [visit.departure_s - visit.arrival_s for visit in log.visits] == [900.5] * 5


@pytest.mark.parametrize("heading", ["Total excl VAT;Price incl VAT", "Total exkl. MwSt;Total inkl. MwSt"])
def test_a_total_without_vat_gives_way(read, heading):
    assert fit(read(f"Start;kWh;{heading}", "{start};{kwh};{net};{cost}")).price_per_kwh == 0.4


def test_a_time_fee_is_no_charging_time(read):
    log = read("Start;End;kWh;Time cost;Total cost", "{start};{end};{kwh};{minutes};{cost}")
    assert charging_s(log) == [None] * 5


@pytest.mark.parametrize(
    "heading", ["Umsatz netto;Betrag MwSt;Betrag brutto", "Montant HT;Montant TVA;Montant TTC"]
)
def test_the_tax_itself_is_not_what_was_paid(read, heading):
    log = read(f"Start;kWh;{heading}", "{start};{kwh};{net};{solar};{cost}")
    assert fit(log).price_per_kwh == 0.4


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("Net amount;Energy cost;Gross amount", "{net};{part};{cost}"), ("Cost+VAT", "{cost}")],
)
def test_the_whole_amount_with_vat_is_what_was_paid(read, heading, cells):
    assert fit(read(f"Start;kWh;{heading}", "{start};{kwh};" + cells)).price_per_kwh == 0.4
