"""The shipped alerts and dashboard, on a real Prometheus that scrapes the demo."""

import json
import math
import re
import subprocess
import urllib.parse
import urllib.request

import jsonschema
import pytest
import yaml

from sim_harness.hosts.mosquitto import free_port, is_listening
from tests.support import ROOT, Process, need, real_file, until

PROMETHEUS, GRAFANA = ROOT / "config" / "prometheus", ROOT / "config" / "grafana"
DASHBOARD = json.loads((GRAFANA / "stationd.json").read_text())
RULES = yaml.safe_load((PROMETHEUS / "stationd.rules.yml").read_text())["groups"][0]["rules"]


def promtool(*args, **options):
    done = subprocess.run([need("promtool", "prometheus"), *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_scrape_example_and_the_alert_tests_pass_promtool():
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    promtool("test", "rules", PROMETHEUS / "stationd.rules.test.yml")


def test_each_alert_is_tested_and_its_action_is_in_the_manual():
    tested = re.findall(r'alertname="(\w+)"', (PROMETHEUS / "stationd.rules.test.yml").read_text())
    assert set(tested) == {rule["alert"] for rule in RULES}
    manual = (ROOT / "docs/reference/monitoring.md").read_text()
    documented = dict(re.findall(r"^\| `(Stationd\w+)` \|.*\| (.*) \|$", manual, re.MULTILINE))
    assert documented == {rule["alert"]: rule["annotations"]["action"] for rule in RULES}


def test_the_dashboard_fits_grafanas_schema():
    schema = json.loads(real_file("schemas/grafana_dashboard.jsonschema.json").read_text())
    jsonschema.validate(DASHBOARD, schema | {"$ref": "#/definitions/Dashboard"})


def test_no_panel_covers_another():
    cells = [
        (box["x"] + across, box["y"] + down)
        for box in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for across in range(box["w"])
        for down in range(box["h"])
    ]
    assert len(cells) == len(set(cells)) and max(cells)[0] == 23


@pytest.mark.parametrize(
    ("title", "billed", "refunded", "unit"),
    [
        ("Energy sold", "energy_delivered_joules", "energy_refunded_joules", 3_600_000),
        ("Parts of the profit, an hour", "revenue", "revenue_refunded", 1),
    ],
)
def test_sales_are_shown_less_refunds(tmp_path, title, billed, refunded, unit):
    (target,) = (panel["targets"][0] for panel in DASHBOARD["panels"] if panel["title"] == title)
    series = [
        {"series": f'stationd_{name}_total{{station="a"}}', "values": f"0x30 {amount * unit}x30"}
        for name, amount in ((billed, 30), (refunded, 12))
    ]
    expression = f"round({filled_in(target['expr'], 'a')})"
    case = {"eval_time": "1h", "expr": expression, "exp_samples": [{"labels": '{station="a"}', "value": 18}]}
    tests = [{"interval": "1m", "input_series": series, "promql_expr_test": [case]}]
    (path := tmp_path / "panel.yml").write_text(yaml.safe_dump({"tests": tests}))
    promtool("test", "rules", path)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The address of its page."""
    need("prometheus", "prometheus")
    directory = tmp_path_factory.mktemp("demo")
    settings = yaml.safe_load((ROOT / "config" / "hub.yaml").read_text()) | {"http": {"port": free_port()}}
    settings["station"]["max_power_kw"], settings["tariff"]["peak_per_kw_month"] = 300, 4
    settings["station"]["circuits"] = {"unit": {"ports": [1, 2], "max_power_kw": 200}}
    settings["station"]["grid"] = {"max_power_kw": 400, "fallback_kw": 300, "stale_after_s": 600}
    settings["deadlines"] = {"enabled": True}
    (path := directory / "hub.yaml").write_text(yaml.safe_dump(settings))
    process = Process(directory / "log", "stationd-sim", "demo", "-c", path, "--speed", 2000)
    process.start()
    try:
        yield until(lambda: re.search(r"http://(\S+?)/", process.log.read_text()))[1]
    finally:
        process.stop()


@pytest.fixture(scope="module")
def query(demo, tmp_path_factory):
    """Asks a Prometheus that runs the shipped file, but scrapes faster."""
    directory, port = tmp_path_factory.mktemp("prometheus"), free_port()
    text = (PROMETHEUS / "prometheus.yml").read_text().replace("127.0.0.1:9847", demo)
    text = text.replace("15s", "2s").replace("- stationd.rules", f"- {PROMETHEUS}/stationd.rules")
    (directory / "prometheus.yml").write_text(text)

    def ask(expression):
        url = f"http://127.0.0.1:{port}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        try:
            with urllib.request.urlopen(url) as response:
                found = json.load(response)["data"]["result"]
        except urllib.error.HTTPError as error:
            assert error.code == 503, f"{expression}: {error.read()}"  # still starting
            return []
        return [each["metric"] for each in found if math.isfinite(float(each["value"][1]))]

    argv = ["prometheus", f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]
    argv += [f"--config.file={directory}/prometheus.yml", f"--storage.tsdb.path={directory}/data"]
    with subprocess.Popen(argv) as server:
        try:
            until(lambda: is_listening(port))
            until(lambda: ask("increase(stationd_revenue_total[1h]) > 0"))
            yield ask
        finally:
            server.kill()


def test_metrics_pass_promtool(demo):
    with urllib.request.urlopen(f"http://{demo}/metrics") as response:
        promtool("check", "metrics", input=response.read().decode())


def filled_in(expression, stations):
    return re.sub(r"\$__range|\$__rate_interval", "1h", expression).replace("$station", stations)


def test_every_panel_shows_data_for_the_chosen_station_alone(query):
    for target in (target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])):
        print(expression := target["expr"])
        found = until(lambda: query(filled_in(expression, "(hub|other)")))
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(found[0])
        assert query(filled_in(expression, "other")) == []
    (chooser,) = (each for each in DASHBOARD["templating"]["list"] if each["name"] == "station")
    metric, label = re.fullmatch(r"label_values\((.*), (\w+)\)", chooser["query"]).groups()
    assert [each[label] for each in query(metric)] == ["hub"]


def test_every_alert_reads_series_that_the_daemon_has(query):
    """promtool's tests make up their input, so they would not notice a renamed metric or label."""
    for rule in RULES:
        query(rule["expr"])
        for selector in re.findall(r"\b(?:stationd_\w+|process_\w+|up\b)(?:{.*?})?", rule["expr"]):
            # No port of the demo fails, but the count by state has every state.
            counted = selector.replace("stationd_port_state_seconds", "stationd_ports")
            assert query(selector.partition("{")[0]) and query(counted), selector
