"""Other people's programs read the station. .ci/outside installs them, and runs this."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from sim_harness.hosts.mosquitto import free_port
from tests.kiosk.site import Kiosk
from tests.kiosk.test_ocpi import EQUIPMENT, LISTING, reload
from tests.support import command, until


@contextmanager
def outside(environment, script, *arguments):
    python = Path(os.environ["STATIOND_OUTSIDE"], environment, "bin/python")
    with subprocess.Popen([python, Path(__file__).with_name(script), *map(str, arguments)]) as process:
        try:
            yield
        finally:
            process.kill()


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def test_an_ocpi_party_takes_the_pushes(daemon, tmp_path):
    def holds(status, price):
        held = read(file)
        evses = held.get("locations", {}).get("test", {}).get("evses", [{}])
        prices = [
            each["elements"][0]["price_components"][0]["price"] for each in held.get("tariffs", {}).values()
        ]
        return (evses[0].get("status"), prices) == (status, [price])

    kiosk, port, file = Kiosk(tmp_path, daemon), free_port(), tmp_path / "held.json"
    (tmp_path / "token").write_text("secret")
    sections = {"station": {"ports": 3, "equipment": EQUIPMENT, "hours": [{"from": "00:00", "to": "23:58"}]}}
    sections["listing"] = LISTING | {
        "push": {"url": f"http://127.0.0.1:{port}/ocpi/versions", "token_file": "token"}
    }
    try:
        with outside("ocpi", "ocpi_party.py", port, file):
            kiosk.open(**sections)
            until(lambda: holds("AVAILABLE", 0.5), 30)
            reload(kiosk, **sections, pricing={"fixed_price_per_kwh": 0.75, "vat_percent": 25})
            until(lambda: holds("AVAILABLE", 0.6), 30)
        kiosk.report("faulted")
        until(lambda: "fails" in kiosk.log.read_text().rpartition("in force")[2])
        with outside("ocpi", "ocpi_party.py", port, file):
            until(lambda: holds("OUTOFORDER", 0.6), 30)
    finally:
        kiosk.kill()
        print(kiosk.log.read_text())


def test_home_assistant_shows_the_values(daemon, probe, mosquitto, tmp_path):
    def shows(**states):
        until(lambda: states.items() <= {"port_2": None, **read(home / "states.json")}.items())

    (home := tmp_path / "home").mkdir()
    (home / "configuration.yaml").write_text("{}")
    sections = {"mqtt": {"home_assistant": True}, "pricing": {"fixed_price_per_kwh": 0.5}}
    daemon.configure(**sections, station={"name": "Cafe"})
    daemon.start()
    try:
        with outside("home", "home_assistant.py", home, free_port(), mosquitto.port):
            probe.send("port/1/status", {"state": "available"})
            probe.send("port/2/status", {"state": "faulted"})
            probe.send("arrival", {"id": "a", "energy_kwh": 10})
            probe.send("port/1/status", {"state": "charging", "id": "a", "energy_kwh": 4, "power_kw": 40})
            shows(price="0.5", energy_cost="0.3", queue="0", power="40.0", energy="4.0", port_2="faulted")
            probe.send("port/1/status", {"state": "charging", "id": "a", "energy_kwh": 5})
            shows(power="unknown", port_1="charging", energy_issues=[[]])
            probe.send("port/1/status", {"state": "finished", "id": "a", "energy_kwh": 10})
            shows(profit_today="2.0", port_1="occupied")
            daemon.configure(**sections, station={"name": "Cafe", "ports": 1})
            assert command("stationd", "reload", daemon.popen.pid).returncode == 0
            shows(port_2=None)
            daemon.kill()
            shows(price="unavailable", port_1="unavailable", energy="unavailable")
    finally:
        print(read(home / "states.json"))
