"""stationd as a real process, and a plain client to talk to it. Measuring it needs Linux's /proc."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from socket import IPPROTO_TCP, TCP_NODELAY
from typing import Any

import paho.mqtt.client as paho
import yaml
from paho.mqtt.enums import CallbackAPIVersion

from sim_harness.hosts.mosquitto import Mosquitto, free_port, is_listening
from stationd.errors import StationError

Document = dict[str, Any]
ROOT = "stationd/bench"
PATIENCE_S = 300


def station_document(**sections: Document) -> Document:
    """Returns the settings of a hub of four ports, with each given section merged over them."""
    usual: Document = {
        "station": {"id": "bench", "ports": 4, "port_power_kw": 100, "changeover_s": 120},
        "drivers": {
            "arrivals_per_hour": 12,
            "elasticity_per_kwh": 0.025,
            "full_battery_utility": 48,
            "energy_cv": 0.5,
        },
        "tariff": {"fallback_per_kwh": 0.15},
    }
    return {name: usual.get(name, {}) | sections.get(name, {}) for name in usual | sections}


def memory_mib(pid: int, field: str = "VmHWM") -> float:
    """Returns a process's peak resident memory or, with "VmRSS", its present one."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


class Process:
    """Runs a Python module as a process with its output in `log`, and kills it when the context ends."""

    def __init__(self, log: Path, module: str, *arguments: object) -> None:
        self.log, self._argv = log, [sys.executable, "-m", module, *map(str, arguments)]

    def __enter__(self) -> "Process":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        with self.log.open("ab") as output:
            self._popen = subprocess.Popen(self._argv, stdout=output, stderr=output)
        self.pid = self._popen.pid

    def kill(self) -> None:
        self._popen.kill()
        self._popen.wait()

    def check_alive(self) -> None:
        if self._popen.poll() is not None:
            raise StationError(f"{' '.join(self._argv[2:4])} ended: {self.log.read_text()[-300:]}")

    def wait_for_port(self, port: int) -> None:
        while not is_listening(port):
            self.check_alive()
            time.sleep(0.05)

    def cpu_s(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Client:
    """An MQTT client that receives only while one of its methods waits, so no thread blurs a timing."""

    def __init__(self, port: int, root: str = ROOT) -> None:
        self._root, self._paho = f"{root}/", paho.Client(CallbackAPIVersion.VERSION2)
        self.latest: dict[str, Any] = {}
        self.on_message: Callable[[str, Any], object] = lambda *_: None
        self._paho.max_inflight_messages_set(0)
        self._paho.on_message = self._hear
        self._paho.on_socket_open = lambda _client, _data, sock: sock.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)  # type: ignore[attr-defined]
        self._paho.connect("127.0.0.1", port, keepalive=0)
        topics = ("availability", "plan", "decision", "receipt", "port/+/assignment")
        self._paho.subscribe([(self._root + topic, 1) for topic in topics])

    def _hear(self, _client: object, _data: object, message: paho.MQTTMessage) -> None:
        topic, data = message.topic.removeprefix(self._root), message.payload
        self.latest[topic] = payload = json.loads(data) if data.startswith(b"{") else data.decode()
        self.on_message(topic, payload)

    def send(self, topic: str, document: object, *, qos: int = 1) -> None:
        self._paho.publish(self._root + topic, json.dumps(document), qos, retain=topic.endswith("/status"))

    def listen(self, duration_s: float = 0) -> None:
        end_s = time.monotonic() + duration_s
        while self._paho.loop(max(end_s - time.monotonic(), 0)) == 0 and time.monotonic() < end_s:
            pass

    def until(self, condition: Callable[[], object]) -> None:
        end_s = time.monotonic() + PATIENCE_S
        while not condition():
            if self._paho.loop(0.1) != 0 or time.monotonic() > end_s:
                raise StationError("the daemon or the broker stopped answering")

    def expect(self, topic: str, key: str, value: object) -> None:
        """Waits until the latest message on the topic has this value under this key."""
        self.until(lambda: self.latest.get(topic, {}).get(key) == value)


class Stage:
    """A folder, a Mosquitto, and a daemon's settings that use both."""

    def __init__(self, directory: Path, mqtt_port: int, document: Document) -> None:
        self.directory, self.mqtt_port, self.http_port = directory, mqtt_port, free_port()
        self.path, self.state = directory / "station.yaml", directory / "state"
        hosts = {
            "mqtt": {"port": mqtt_port},
            "http": {"port": self.http_port},
            "storage": {"directory": "state"},
        }
        self.path.write_text(yaml.safe_dump(document | hosts))
        self.ports = range(1, document["station"]["ports"] + 1)

    def stationd(self, command: str = "run") -> Process:
        return Process(self.directory / f"{command}.log", "stationd", command, "-c", self.path)

    @contextlib.contextmanager
    def online(self) -> Iterator[tuple[Process, Client]]:
        """Starts the daemon with every port free, and yields it with a client once it is online."""
        client = Client(self.mqtt_port)
        for port in self.ports:
            client.send(f"port/{port}/status", {"state": "available"})
        with self.stationd() as daemon:
            client.until(lambda: daemon.check_alive() or client.latest.get("availability") == "online")  # type: ignore[func-returns-value]
            yield daemon, client


@contextlib.contextmanager
def stage(document: Document) -> Iterator[Stage]:
    options = "allow_anonymous true\nmax_queued_messages 200000"
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name), options) as broker:
        yield Stage(Path(name), broker.port, document)
