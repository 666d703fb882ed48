import pytest

from sim_harness.payments.api import KEY
from sim_harness.payments.hosted import hosted
from sim_harness.payments.spec import read_spec
from tests.kiosk.site import Kiosk
from tests.support import STRIPE_SPEC, real_file


@pytest.fixture
def kiosk(tmp_path, daemon):
    """Not yet started: call `open`."""
    kiosk = Kiosk(tmp_path, daemon)
    yield kiosk
    kiosk.kill()
    log = kiosk.log.read_text() if kiosk.log.exists() else ""
    print(log)
    assert "Traceback" not in log


@pytest.fixture
def stripe(tmp_path):
    """All of its traffic must fit Stripe's spec. Its `sections` are the settings that use it."""
    spec, problems = read_spec(real_file(STRIPE_SPEC)), []
    (tmp_path / "stripe-key").write_text(f"{KEY}\n")
    with hosted() as imitation:
        imitation.watch = lambda *traffic: problems.extend(spec.problems(*traffic))
        imitation.sections = {
            "seller": {"name": "Cafe <Oy>", "address": "Katu 1, Turku", "vat_id": "FI00000000"},
            "payment": {
                "provider": "stripe",
                "key_file": "stripe-key",
                "hold": 10,
                "api_url": imitation.page_url,
            },
            "pricing": {"fixed_price_per_kwh": 0.5, "vat_percent": 25},
        }
        yield imitation
    assert problems == []
