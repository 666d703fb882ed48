"""A private broker on a free loopback port, for the demo, benchmarks and tests."""

import contextlib
import getpass
import itertools
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Self

from stationd.errors import StationError, require_extra

_FIRST_PORT = random.SystemRandom().randrange(11_000, 30_000)
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 2000))


def find_mosquitto() -> str | None:
    return shutil.which(
        "mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    )


def free_port() -> int:
    """Returns a free loopback port below the range that outgoing connections use.

    In that range, a connection could take the port before its server starts.
    """
    for port in itertools.islice(_PORTS, 2000):
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise StationError("no port is free")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class BrokerProcess:
    def __init__(self, port: int, command: list[str], log: Path) -> None:
        self.port, self._command, self._log = port, command, log
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self._log.open("ab") as log:
            # The broker gets its own process group, so that Ctrl-C reaches its clients first.
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log, process_group=0)
        deadline_s = time.monotonic() + 60
        while not is_listening(self.port):
            if self._process.poll() is not None or time.monotonic() > deadline_s:
                self.stop()
                raise StationError(f"the broker did not start: {self._log.read_text()[-300:]}")
            time.sleep(0.01)

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            self._process.wait()
            self._process = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Mosquitto(BrokerProcess):
    def __init__(self, directory: Path, options: str = "allow_anonymous true") -> None:
        if (program := find_mosquitto()) is None:
            raise StationError("this needs Mosquitto: install the system package 'mosquitto'")
        port, config = free_port(), directory / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {port} 127.0.0.1\n{options}\n"
        )
        super().__init__(port, [program, "-c", str(config)], directory / "mosquitto.log")


class EmbeddedBroker(BrokerProcess):
    """Runs amqtt. It suits only the demo, since it never repeats an unacknowledged message."""

    def __init__(self, directory: Path) -> None:
        require_extra("sim", "amqtt")
        port = free_port()
        super().__init__(
            port,
            [sys.executable, "-m", "sim_harness.hosts.embedded_broker", str(port)],
            directory / "amqtt.log",
        )
