"""A private Mosquitto on a free loopback port, for the demo, benchmarks and tests."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Self

from stationd.errors import StationError


def find_mosquitto() -> str | None:
    return shutil.which(
        "mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    )


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, directory: Path, options: str = "allow_anonymous true") -> None:
        self.port = free_port()
        self._config = directory / "mosquitto.conf"
        self._log = directory / "mosquitto.log"
        self._process: subprocess.Popen[bytes] | None = None
        self._config.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{options}\n"
        )

    def start(self) -> None:
        program = find_mosquitto()
        if program is None:
            raise StationError("this needs Mosquitto: install the package 'mosquitto'")
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                [program, "-c", str(self._config)], stdout=log, stderr=log, process_group=0
            )
        deadline_s = time.monotonic() + 20
        while not is_listening(self.port):
            if self._process.poll() is not None or time.monotonic() > deadline_s:
                self.stop()
                raise StationError(f"Mosquitto did not start: {self._log.read_text()[-300:]}")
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
