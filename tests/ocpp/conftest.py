import subprocess
from pathlib import Path

import pytest

from tests.ocpp.site import Site
from tests.support import need

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def node():
    program = need("node", "nodejs")
    if not (HERE / "node_modules" / "ocpp-rpc").exists():
        pytest.skip("needs npm's ocpp-rpc: run  npm ci --prefix tests/ocpp")
    argv = [program, HERE / "chargers.js"]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


@pytest.fixture
def site(tmp_path, daemon, node):
    """Not yet started: call `open(**ocpp_settings)`."""
    site = Site(tmp_path, daemon, node)
    yield site
    site.kill()
    log = site.log.read_text() if site.log.exists() else ""
    print(log)
    assert "Traceback" not in log
    assert [violation for charger in site.chargers for violation in charger.do("violations")] == []


@pytest.fixture(params=["1.6", "2.0.1"])
def version(request):
    return request.param
