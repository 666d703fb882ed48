import pytest

from stationd import config
from stationd.errors import SettingsError
from tests.support import ROOT, command

LEAST = """\
station:
  id: test
  ports: 2
  port_power_kw: 50
tariff:
  fallback_per_kwh: 0.3
drivers:
  full_battery_utility: 50
  arrivals_per_hour: 6
"""


@pytest.mark.parametrize("name", ["hub", "lochee", "paper"])
def test_the_examples_pass_check(name):
    result = command("stationd", "check", "-c", ROOT / "config" / f"{name}.yaml")
    assert (result.returncode, result.stderr) == (0, "")


def test_yaml_never_guesses_a_type():
    text = LEAST.replace("id: test", "id: NO").replace("hour: 6", "hour: {12:00: 5, 7:30: 1e1}")
    settings = config.parse(text + "learning: {enabled: off}\nmqtt: {username: 007}\nhttp:\n")
    assert (settings.station.id, settings.mqtt.username, settings.learning.enabled) == ("NO", "007", False)
    assert settings.drivers.arrivals_per_hour == {"12:00": 5, "7:30": 10}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(encoding):
    assert config.parse(LEAST.replace("\n", "\r\n").encode(encoding)) == config.parse(LEAST)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ports: 2", "prots: 2", ":3: station.prots is no setting; did you mean station.ports?"),
        (
            "ports: 2",
            "vat_percent: 2",
            ":3: station.vat_percent is no setting; did you mean pricing.vat_percent?",
        ),
        ("ports: 2", "ports: 201", ":3: station.ports is '201'; it must be a whole number from 1 to 200"),
        ("ports: 2", "ports: 2.5", ":3: station.ports is '2.5'"),
        ("ports: 2", "ports:", ":3: station.ports is empty"),
        ("ports: 2", "ports: 2\n  ports: 3", ":4: station.ports is given twice, first on line 3"),
        ("  ports: 2\n", "", ":1: station.ports is missing"),
        ("  ports", "\tports", ":3: not valid YAML"),
        ("id: test", "id: a/#", ":2: station.id is 'a/#'"),
        ("kw: 50", "kw: .inf", ":4: station.port_power_kw is '.inf'"),
        ("hour: 6", "hour: 6\nmqtt: {host: 127.0.0..1}", ":10: mqtt.host is '127.0.0..1'"),
        ("kw: 50", "kw: nan", ":4: station.port_power_kw is 'nan'"),
        ("kw: 50", "kw: 50\n  timezone: Mars/Olympus", ":5: station.timezone is no known time zone"),
        ("kw: 50", "kw: 50\n  parking_places: 1", ":5: station.parking_places counts charging cars too"),
        ("0.3", "0,3", ":6: tariff.fallback_per_kwh is '0,3'"),
        ("0.3", "0.3\n  unit: USD/MWh", ":7: tariff.unit"),
        ("0.3", "0.3\n  topic: stationd/test/plan", ":7: tariff.topic"),
        (
            "0.3",
            "0.3\n  schedule:\n  - {price_per_kwh: 1, days: [mo]}",
            ":8: tariff.schedule.1.days.1 is 'mo'",
        ),
        ("hour: 6", "hour: {'25:00': 1}", ":9: drivers.arrivals_per_hour.25:00"),
        ("hour: 6", "hour: {'7:00': 1, '07:00': 2}", ":9: drivers.arrivals_per_hour needs"),
        ("  full_battery_utility: 50\n", "", ":7: drivers.full_battery_utility is missing"),
        (
            "hour: 6",
            "hour: 6\npricing: {min_price_per_kwh: 2, max_price_per_kwh: 1}",
            ":10: pricing.max_price",
        ),
        (
            "hour: 6",
            "hour: 6\npricing: {min_price_per_kwh: .51, max_price_per_kwh: .54, step: .05}",
            "step has no",
        ),
        ("hour: 6", "hour: 6\nadmission: {policy: flat}", "it must be greedy or joap or qba or wait_limit"),
    ],
)
def test_an_error_names_the_line_the_key_and_the_cure(old, new, message):
    with pytest.raises(SettingsError) as caught:
        config.parse(LEAST.replace(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize("content", [None, b"", b"- a", b"\xff\x00\x80", b"[" * 5000])
def test_what_is_no_settings_file_exits_with_2_and_one_line(tmp_path, content):
    if content is not None:
        (tmp_path / "a.yaml").write_bytes(content)
    result = command("stationd", "run", "-c", tmp_path / "a.yaml")
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "a.yaml" in result.stderr


def test_paths_are_relative_to_the_file_and_a_password_loses_its_last_newline(tmp_path, monkeypatch):
    monkeypatch.setenv("NAME", "secret")
    (tmp_path / "a.yaml").write_text(LEAST + "mqtt: {username: u, password_file: $NAME}")
    (tmp_path / "secret").write_text(" p \n")
    assert config.read_secret(config.load(tmp_path / "a.yaml").mqtt.password_file) == " p "
