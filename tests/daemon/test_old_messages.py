"""Messages that the broker retained or held, and prices that are put right."""

import pytest

from tests.desk import Desk


def feed(desk, price, topic):
    desk.host.broker.publish(topic, str(price).encode(), retain=True)
    desk.host.settle()


@pytest.mark.parametrize("topic", ["stationd/test/tariff", "feed/price"])
@pytest.mark.parametrize("broker_holds_it", [True, False])
def test_a_retained_price_that_returns_to_an_earlier_value_during_a_restart(topic, broker_holds_it):
    desk = Desk(tariff={"unit": "EUR/kWh"} | ({"topic": topic} if topic.startswith("feed") else {}))
    for price in (0.4, 0.1):
        feed(desk, price, topic)
        desk.wait(60)
    assert desk.cost() == (0.1, "feed")
    desk.host.kill()
    if not broker_holds_it:
        desk.host.broker.restart(forget=True)
        desk.listen()
    feed(desk, 0.4, topic)
    desk.restart()
    assert desk.cost() == (0.4, "feed")


@pytest.mark.parametrize("by", ["reload", "restart"])
def test_a_corrected_unit_applies_to_the_retained_price(by):
    desk = Desk(tariff={"unit": "EUR/MWh", "topic": "feed/price"})
    feed(desk, 20, "feed/price")
    assert desk.cost() == (0.02, "feed")
    corrected = {"unit": "c/kWh", "topic": "feed/price"}
    if by == "reload":
        desk.reload(tariff=corrected)
    else:
        desk.host.settings = desk.settings(tariff=corrected)
        desk.restart()
    assert desk.cost() == (0.2, "feed")


def test_a_mistyped_slot_is_withdrawn_and_stays_so():
    desk, span = Desk(), {"start": "2026-06-01T11:00Z", "end": "2062-06-01T12:00Z"}
    good = {"start": "2026-06-01T10:00Z", "end": "2026-06-01T11:00Z", "price": 0.1}
    desk.send("tariff", {"unit": "EUR/kWh", "slots": [good, span | {"price": 0.2}]}, retain=True)
    desk.send("tariff", {"withdraw": span})
    assert desk.cost() == (0.1, "feed")
    desk.restart(down_s=3700)
    assert desk.cost() == (0.3, "fallback")


def test_an_arrival_that_the_broker_held_through_a_full_disk_has_expired():
    desk = Desk()
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    for reading in range(25):
        desk.report(1, "faulted" if reading % 2 else "available")
    desk.host.mqtt.subscribe([f"{desk.root}/arrival"])  # it was sent before the daemon lowered the QoS
    desk.arrive("old")
    desk.wait(600)
    assert desk.all("decision") == []
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.wait(120)
    assert (desk.last("decision", id="old")["reason"], desk.arrive("new")["reason"]) == (
        "expired",
        "admitted",
    )


@pytest.mark.parametrize(("stalled_s", "reason"), [(60, "admitted"), (600, "expired")])
def test_an_arrival_that_waited_while_the_process_stood_still(stalled_s, reason):
    desk = Desk()
    desk.host.broker.publish(f"{desk.root}/arrival", b'{"id": "a"}')
    desk.host.timeline.now_s += stalled_s
    desk.host.engine.stalled(stalled_s)
    desk.wait(5)
    assert (desk.last("decision", id="a")["reason"], desk.arrive("b")["reason"]) == (reason, "admitted")
