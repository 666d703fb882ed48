"""What the console's screens say of cars and their bills."""

from datetime import UTC, datetime, timedelta

from tests.support import until


def test_a_car_that_waits_for_cheap_hours_says_from_when(console, probe):
    cheap = datetime.now(UTC).replace(minute=0) + timedelta(hours=3)
    dear, ready = cheap + timedelta(hours=1), cheap + timedelta(hours=4)
    console.daemon.configure(
        station={"ports": 1, "max_power_kw": 11, "port_power_kw": 11},
        pricing={"fixed_price_per_kwh": 0.7},
        admission={"policy": "qba"},
        tariff={"schedule": {f"{cheap:%H:%M}": 0.05, f"{dear:%H:%M}": 0.4}},
        deadlines={"enabled": True},
    )
    console.daemon.start()
    console.start()
    probe.send("port/1/status", {"state": "available"})
    probe.expect("offer", reason="admitted")
    probe.send("arrival", {"id": "van", "energy_kwh": 10, "ready_by": ready.isoformat()})
    probe.expect("port/1/assignment", id="van")
    owner = console.owner()
    charging = {"state": "charging", "id": "van", "leg": 1, "energy_kwh": 0}
    probe.send("port/1/status", charging)
    until(lambda: ">Paused</b>" in owner.get("/"))
    until(lambda: f"It waits for cheap hours or for power, until {cheap:%Y-%m-%d %H}:" in owner.get("/"))
    assert f"It is needed by {ready:%Y-%m-%d %H:%M}." in owner.get("/")
    # A charger that can finish by itself has its test charge at once.
    probe.send("port/1/status", charging | {"unattended": 0})
    until(lambda: "a short test of the car" in owner.get("/"))


def test_a_correction_is_found_by_its_own_number(console, probe):
    console.daemon.start()
    console.start()
    probe.send("port/1/status", {"state": "available"})
    probe.expect("offer", reason="admitted")
    probe.send("arrival", {"id": "van", "energy_kwh": 10})
    probe.expect("port/1/assignment", id="van")
    probe.send("port/1/status", {"state": "finished", "id": "van", "leg": 1, "energy_kwh": 1})
    probe.expect("receipt", number=1)
    owner = console.owner()
    assert ">van</a>" not in owner.get("/visits?search=2")
    owner.post("/visit/refund", id="van", refund_reason="a gift")
    probe.expect("adjustment", number=2)
    assert ">van</a>" in owner.get("/visits?search=2")
