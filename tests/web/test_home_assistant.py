"""What Home Assistant is sent. .ci/outside shows it to a real one."""

import jinja2

from stationd.topics import discovery_root
from tests.support import Probe, command, until


def test_sensors_follow_the_station_and_a_removed_port_goes(daemon, probe, mosquitto):
    home = Probe(mosquitto.port, discovery_root("stationd/test"))

    def value(name):
        template = jinja2.Template(home.expect(f"{name}/config")["value_template"])
        return template.render(value_json=probe.expect("summary"))

    sections = {"mqtt": {"home_assistant": True}, "pricing": {"fixed_price_per_kwh": 0.5}}
    daemon.configure(**sections)
    daemon.start()
    probe.send("port/1/status", {"state": "available"})
    probe.send("arrival", {"id": "a", "energy_kwh": 10})
    probe.send("port/1/status", {"state": "charging", "id": "a", "energy_kwh": 4, "power_kw": 40})
    names = ("price_per_kwh", "cost_per_kwh", "queue", "power_kw", "energy_kwh", "port_1", "port_2")
    until(lambda: [*map(value, names)] == ["0.5", "0.3", "0", "40.0", "4.0", "charging", "unknown"])
    probe.send("port/1/status", {"state": "finished", "id": "a", "energy_kwh": 10})
    until(lambda: value("profit_today") == "2.0")
    command("stationd", "adjust", "a", "--energy-kwh", 5, "--reason", "a refund", "-c", daemon.path)
    until(lambda: value("profit_today") == "1.0")
    assert value("energy_kwh") == "10.0"
    daemon.stop()
    daemon.configure(**sections, station={"ports": 1})
    daemon.start()
    until(lambda: home.all("port_2/config")[-1] == "")
    assert home.expect("energy_kwh/config")["availability_topic"] == "stationd/test/availability"
    home.close()
