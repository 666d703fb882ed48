import os

import pytest
from hypothesis import settings

from sim_harness.hosts.mosquitto import Mosquitto, find_mosquitto, free_port
from sim_harness.replay import pool
from tests.replay.support import Replay
from tests.support import Daemon, Probe

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("STATIOND_NO_SKIP"):
        report.outcome, report.longrepr = "failed", f"no test may skip here: {report.longrepr}"
    return report


@pytest.fixture
def needs_mosquitto():
    if not find_mosquitto():
        pytest.skip("needs the system package 'mosquitto'")


@pytest.fixture
def mosquitto(needs_mosquitto, tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def probe(mosquitto):
    probe = Probe(mosquitto.port)
    yield probe
    probe.close()


@pytest.fixture
def daemon(tmp_path, mosquitto, probe):
    """Not yet started: call `configure(...)` if need be, then `start()`."""
    daemon = Daemon(tmp_path, mosquitto.port, free_port(), probe)
    yield daemon
    daemon.kill()


@pytest.fixture
def replay(tmp_path, capfd, monkeypatch):
    monkeypatch.setattr(pool, "_cores", lambda: 1)
    return Replay(tmp_path, capfd)
