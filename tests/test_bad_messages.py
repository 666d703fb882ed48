"""A malformed message stops neither the bridge nor the kiosk, with any version of msgspec that is allowed."""

import pytest

from stationd.kiosk.follower import Follower
from stationd.kiosk.store import open_store
from tests.ocpp.rig import Rig

PAYLOADS = [b"{", b"\xff", b"[]", b'{"id": 5}', b"[" * 5000, b'{"id": "\xff"}']


@pytest.mark.parametrize("topic", ["decision", "receipt", "port/1/assignment"])
def test_the_bridge_goes_on(topic):
    charger = (rig := Rig()).call_car()
    transaction, central = charger.charge(), rig.bridge.central
    for payload in PAYLOADS:
        central.hear_shared(topic, payload)
        central.hear_own(central.ports[0], topic, payload, retained=False, again=False)
    charger.stop(transaction, 1_002_000)
    assert rig.bill() == (2, False)


@pytest.mark.parametrize(
    "topic", ["offer", "queue", "decision", "receipt", "port/1/status", "port/1/assignment"]
)
def test_the_kiosk_goes_on(topic, tmp_path):
    with open_store(tmp_path) as store:
        follower = Follower(store, lambda: 0, lambda _: None)
        for payload in PAYLOADS:
            follower.hear(topic, payload)
        follower.hear("port/2/assignment", b'{"id": "a"}')
    assert list(follower.assignments) == [2] and not follower.statuses
