import pytest

from tests.kiosk.site import Kiosk


@pytest.fixture
def kiosk(tmp_path, daemon):
    """Not yet started: call `open`."""
    kiosk = Kiosk(tmp_path, daemon)
    yield kiosk
    kiosk.kill()
    log = kiosk.log.read_text() if kiosk.log.exists() else ""
    print(log)
    assert "Traceback" not in log
