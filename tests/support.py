"""Real parts for tests: an MQTT probe and the installed commands."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import yaml

from stationd import config

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
STATION = {
    "station": {"id": "test", "ports": 2, "port_power_kw": 50},
    "drivers": {"arrivals_per_hour": 6, "full_battery_utility": 50},
    "tariff": {"fallback_per_kwh": 0.30},
    "learning": {"enabled": False},
}


def settings_text(**sections):
    """The test station as YAML, with each given section merged over it."""
    return yaml.safe_dump(
        {name: STATION.get(name, {}) | sections.get(name, {}) for name in STATION | sections}
    )


def make_settings(**sections):
    return config.parse(settings_text(**sections))


def need(program, package):
    return shutil.which(program) or pytest.skip(f"needs the system package '{package}'")


STRIPE_SPEC = "schemas/stripe_openapi_2026-08-26.json.gz"


def real_file(name):
    """A public data file that the repository may not hold."""
    path = Path(os.environ.get("STATIOND_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    return path if path.exists() else pytest.skip(f"needs {name}: set STATIOND_TEST_DATA to its folder")


def command(program, *args, **options):
    return subprocess.run([BIN / program, *map(str, args)], capture_output=True, text=True, **options)


def until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.01)
    return result


class Heard:
    """The messages under a station's topics."""

    def __init__(self, root):
        self.root, self.heard = root, []

    def hear(self, topic, data):
        try:
            payload = json.loads(data)
        except (ValueError, RecursionError):
            payload = data.decode(errors="replace")
        self.heard.append((topic.removeprefix(f"{self.root}/"), payload))

    def all(self, topic, **fields):
        return [
            payload
            for heard, payload in list(self.heard)
            if heard == topic
            and all(isinstance(payload, dict) and payload.get(k) == v for k, v in fields.items())
        ]


class Probe(Heard):
    """Listens on a real broker, and speaks as kiosk, charger and feed."""

    def __init__(self, port, root="stationd/test"):
        super().__init__(root)
        ready = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda *_: self.client.subscribe(f"{root}/#", 1)
        self.client.on_subscribe = lambda *_: ready.append(True)
        self.client.on_message = lambda _client, _data, message: self.hear(message.topic, message.payload)
        self.client.reconnect_delay_set(0.05, 0.2)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        until(lambda: ready)

    def send(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes) else json.dumps(payload)
        self.client.publish(f"{self.root}/{topic}", data, 1, retain).wait_for_publish(20)

    def expect(self, topic, **fields):
        """Waits for a message with these fields, and gives the latest."""
        return until(lambda: self.all(topic, **fields))[-1]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Process:
    """A long-running installed command, with its output in a file."""

    def __init__(self, log, program, *args):
        self.log, self.argv, self.popen = log, [BIN / program, *map(str, args)], None

    def start(self, **options):
        with self.log.open("ab") as log:
            self.popen = subprocess.Popen(self.argv, stdout=log, stderr=log, **options)

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(30)

    def kill(self):
        if self.popen:
            self.popen.kill()
            self.popen.wait()


class Daemon(Process):
    """`stationd run` on the test station."""

    def __init__(self, directory, mqtt_port, http_port, probe):
        self.path, self.state, self.probe = directory / "station.yaml", directory / "state", probe
        self.url = f"http://127.0.0.1:{http_port}"
        self.hosts = {
            "mqtt": {"port": mqtt_port},
            "http": {"port": http_port},
            "storage": {"directory": str(self.state)},
        }
        super().__init__(directory / "daemon.log", "stationd", "run", "-c", self.path)
        self.configure()

    def configure(self, **sections):
        merged = {name: self.hosts.get(name, {}) | sections.get(name, {}) for name in self.hosts | sections}
        self.path.write_text(settings_text(**merged))

    def start(self, wait=True, **options):
        """Returns once the daemon says that it is online."""
        before = self.probe.all("availability").count("online")
        super().start(**options)
        if not wait:
            return
        until(
            lambda: self.probe.all("availability").count("online") > before or self.popen.poll() is not None
        )
        assert self.popen.poll() is None, self.log.read_text()
