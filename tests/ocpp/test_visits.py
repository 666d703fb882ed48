"""From boot to receipt: a strict scripted charger, the bridge, Mosquitto and the daemon. A kWh costs 0.50."""

from tests.support import until

EPOCH = "1970-01-01T00:00:00Z"


def test_boot_to_receipt(site, probe):
    visit = "a visit whose id is far longer than an idTag/#"
    charger = site.open().call_car(visit)
    assert charger.expect("ChangeConfiguration") == {"key": "MeterValueSampleInterval", "value": "10"}
    tag = charger.tag()
    charger.status("Preparing")
    assert charger.call("Authorize", idTag=tag.lower())["idTagInfo"]["status"] == "Accepted"
    assert charger.call("Authorize", idTag="STRANGER")["idTagInfo"]["status"] == "Invalid"
    assert "charging" not in site.states(1)  # Accepted is not yet a start
    assert charger.start(tag, connector=2)[1] == "Invalid"
    assert charger.start("STRANGER")[1] == "Invalid"
    transaction, verdict = charger.start(tag, 20_000)
    assert verdict == "Accepted"
    charger.status("Charging")
    charger.sample(transaction, 29.999, unit="kWh", measurand="Energy.Active.Import.Register")
    probe.expect("port/1/status", state="charging", id=visit, leg=1, energy_kwh=9.999)
    assert not charger.calls("RemoteStopTransaction")
    charger.sample(transaction, 30_000)
    charger.expect("RemoteStopTransaction", transactionId=transaction)
    charger.stop(transaction, 30_140)
    charger.status("Finishing")
    assert site.billed(visit) == (10.14, 5.07)

    site.arrive("next")
    until(lambda: any(queue["waiting"] for queue in probe.all("queue")))
    assert not probe.all("port/1/assignment", id="next")  # the cable is still in
    charger.status("Available")
    probe.expect("port/1/assignment", id="next")
    assert not charger.calls("ReserveNow")
    assert site.stop() == 0
    site.await_state(1, "offline")


def test_two_chargers_serve_a_queue_in_order(site, probe):
    site.open()
    first, second = site.connect("CP1").boot(1, 2), site.connect("CP2").boot(1, 2)
    connectors = {1: (first, 1), 2: (first, 2), 3: (second, 1), 4: (second, 2)}
    for port in connectors:
        site.await_state(port, "available")
    for car in range(1, 8):
        site.arrive(f"car-{car}", energy_kwh=car)
    running = {port: charger.charge(connector=number) for port, (charger, number) in connectors.items()}

    def finish(port, car):
        charger, number = connectors[port]
        charger.sample(running[port], 1000 + 1000 * car, number)
        charger.expect("RemoteStopTransaction", transactionId=running[port])
        charger.stop(running[port], 1000 + 1000 * car)
        assert site.billed(f"car-{car}") == (car, car / 2)
        assert probe.expect("receipt", id=f"car-{car}")["port"] == port

    for port, car in [(3, 5), (1, 6), (4, 7)]:
        charger, number = connectors[port]
        finish(port, port)
        seen = len(charger.calls("RemoteStartTransaction", connectorId=number))
        charger.status("Available", number)
        running[port], _ = charger.start(charger.tag(number, seen + 1), connector=number)
        charger.status("Charging", number)
        finish(port, car)
    finish(2, 2)


def test_what_chargers_do_in_the_field(site, probe):
    charger = site.open().call_car()
    tag = charger.tag()
    transaction, _ = charger.start(tag, 4_076_000, at=EPOCH)
    assert charger.start(tag, 4_076_000, at=EPOCH) == (transaction, "Accepted")
    assert charger.start(tag, 4_076_000) == (transaction, "Accepted")
    charger.status("Charging")
    assert charger.stop(-1, 5) == charger.stop(12345, 5) == {}
    charger.sample(transaction, 104, at=EPOCH)
    probe.expect("port/1/status", state="charging", energy_kwh=0.104)
    charger.sample(transaction, 228)
    charger.status("Available")  # ahead of the stop
    charger.stop(transaction, 4_076_353)
    charger.sample(transaction, 4_077_000)
    charger.stop(transaction, 4_078_000)
    assert site.billed() == (0.353, 0.18)
    site.await_state(1, "available")
    assert max(status.get("energy_kwh", 0) for status in probe.all("port/1/status")) == 0.353


def test_a_departure_stops_the_charge_and_ends_the_tag(site, probe):
    charger = site.open().call_car()
    transaction = charger.charge()
    probe.expect("port/1/status", state="charging")
    probe.send("departure", {"id": "a"})
    charger.expect("RemoteStopTransaction", transactionId=transaction)
    charger.stop(transaction, 3000)
    assert site.billed() == (2, 1)
    assert charger.start(charger.tag(), 3000)[1] == "Invalid"


def test_a_fault_moves_the_car_and_the_legs_are_summed(site, probe):
    charger = site.open().call_car(energy_kwh=12)
    transaction = charger.charge()
    charger.status("Available", 2)
    charger.sample(transaction, 8500)
    charger.status("Faulted")
    probe.expect("port/2/assignment", id="a", leg=2)
    charger.stop(transaction, 9000, reason="Other")
    probe.expect("port/2/assignment", id="a", energy_kwh=4)
    site.await_state(1, "faulted")
    transaction = charger.charge(500, connector=2)
    charger.sample(transaction, 4500, connector=2)
    charger.expect("RemoteStopTransaction", transactionId=transaction)
    charger.stop(transaction, 4500)
    assert site.billed() == (12, 6)


def test_plugging_in_is_an_arrival_at_that_connector(site, probe):
    charger = site.open(walk_up="plug").connect().boot(1, 2)
    site.await_state(1, "available")
    charger.status("Preparing", 2)
    transaction = charger.charge(connector=2)
    visit = probe.expect("arrival", port=2)["id"]
    charger.stop(transaction, 5000)
    assert site.billed(visit) == (4, 2)
    charger.status("Preparing", 2)  # the same car, still plugged in

    charger.status("Preparing", 1)
    charger.tag(1)
    charger.status("Available", 1)
    assert probe.expect("receipt", id=probe.expect("arrival", port=1)["id"])["outcome"] == "left"
    assert {arrival["id"] for arrival in probe.all("arrival", port=2)} == {visit}


def test_a_listed_card_is_an_arrival_at_that_connector(site, probe):
    charger = site.open(walk_up="card", cards={"van-1": "04A1B2C3"}).connect().boot(1, 2)
    site.await_state(1, "available")
    charger.status("Preparing", 2)
    assert charger.start("DEADBEEF", connector=2)[1] == "Invalid"
    assert not probe.all("arrival")
    assert charger.call("Authorize", idTag="04a1b2c3")["idTagInfo"]["status"] == "Accepted"
    transaction, verdict = charger.start("04a1b2c3", connector=2)
    assert verdict == "Accepted"
    charger.stop(transaction, 7000, idTag="04a1b2c3")
    visit = probe.expect("arrival", port=2)["id"]
    assert visit.startswith("van-1-")
    assert site.billed(visit) == (6, 3)

    site.arrive("kiosk")
    charger.tag(1)
    assert charger.start("04A1B2C3", connector=1)[1] == "Invalid"  # the port is another driver's
