"""The JSON API, through Mosquitto and the daemon."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from stationd.kiosk.guests import Rate
from stationd.throttle import throttle_key
from tests.support import until

KEY = "0123456789abcdef0123456789abcdef"


def test_a_queue_from_joining_to_receipts_with_every_part_killed(kiosk, daemon, probe, mosquitto):
    kiosk.open(pricing={"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 6000, "max": 2}})
    a, b, c = kiosk.driver(), kiosk.driver({"energy_kwh": 5}), kiosk.driver()
    assert [(each.first["state"], each.first["position"]) for each in (a, b)] == [
        ("called", None),
        ("waiting", 1),
    ]
    asked = [probe.expect("arrival", id=each.id) for each in (a, b)]
    assert [(each.get("fill"), each.get("energy_kwh"), each["confirm"]) for each in asked] == [
        (True, None, True),
        (None, 5, True),
    ]
    assert [each[1]["reason"] for each in (b.press("start"), c.press("defer"))] == [
        "not_called",
        "last_in_line",
    ]
    assert b.press("defer")[1]["position"] == 2
    assert probe.all("port/1/assignment")[-1]["hold"]

    daemon.kill()
    kiosk.await_offer(open=False, reason="unavailable")
    assert kiosk.join() == (409, {"reason": "unavailable", "retry_after_s": 10})
    assert (a.press("start")[0], c.press("leave")[0]) == (200, 200)
    kiosk.kill()
    daemon.start()
    kiosk.restart()
    probe.expect("port/1/assignment", id=a.id, hold=None)
    assert c.sees(state="closed")["receipt"]["outcome"] == "left"
    kiosk.report("charging", id=a.id, energy_kwh=3)
    a.sees(state="charging", energy_kwh=3, amount=1.5)

    kiosk.kill()
    kiosk.report("finished", id=a.id, energy_kwh=8)
    probe.expect("receipt", id=a.id)
    kiosk.report("available")
    fee = probe.expect("adjustment", id=a.id)["amount"]
    kiosk.restart()
    closed = a.sees(state="closed", amount=4 + fee)
    assert not {"energy_cost", "profit", "wait_penalty"} & {*closed["receipt"], *closed["adjustments"][0]}
    assert b.sees(state="called")["port"] == 1


def test_a_page_that_watches_hears_its_call_and_a_new_leg_is_held_again(kiosk, probe):
    a, b = kiosk.open(station={"ports": 2}).driver(), kiosk.driver()
    with ThreadPoolExecutor() as pool:
        watched = pool.submit(kiosk.ask, "GET", f"{a.path}?after={a.first['version']}")
        assert b.press("leave")[1]["state"] == "closed" and not watched.done()
        a.press("start")
        assert watched.result()[1]["starting"]
    kiosk.report("occupied"), kiosk.report("available")
    a.sees(starting=False)
    assert a.press("start")[1]["starting"]
    kiosk.report("charging", id=a.id, energy_kwh=2)
    kiosk.report("faulted", id=a.id, energy_kwh=2)
    a.sees(state="waiting", energy_kwh=2)
    kiosk.report("available", 2)
    a.sees(state="called", port=2, starting=False)
    a.press("start")
    kiosk.report("charging", 2, id=a.id, leg=2, energy_kwh=1)
    a.sees(state="charging", energy_kwh=3)
    assert a.press("leave")[1]["leaving"]
    until(lambda: probe.all("port/2/assignment")[-1] == {"id": None})


def test_a_repeat_gives_the_same_visit_and_a_refusal_its_reason(kiosk, probe):
    kiosk.open(admission={"pin": {"sub_processes": 3, "spacing_s": 3600}})
    assert kiosk.join({"max_price_per_kwh": 0.49}) == (409, {"reason": "price", "retry_after_s": 0})
    with ThreadPoolExecutor() as pool:
        tokens = set(pool.map(lambda _: kiosk.join(Idempotency_Key=KEY)[1]["token"], range(4)))
    assert tokens == {kiosk.restart().join(Idempotency_Key=KEY, X_Forwarded_For="192.0.2.9")[1]["token"]}
    assert kiosk.join({"energy_kwh": 3}, Idempotency_Key=KEY)[0] == 422
    guessed = [kiosk.driver(Idempotency_Key="1", X_Forwarded_For=f"192.0.2.{n}").id for n in (1, 1, 2)]
    assert guessed[0] == guessed[1] != guessed[2]
    status, refusal = kiosk.join()
    assert (status, refusal["reason"], 3500 < refusal["retry_after_s"] <= 3600) == (409, "gate", True)
    stored = b"".join(path.read_bytes() for path in kiosk.daemon.state.iterdir())
    assert tokens.pop().encode() not in stored + json.dumps(probe.heard).encode()


def test_accounts(kiosk, probe):
    kiosk.open({"guests": False, "public_url": "https://charge.example.org/"})
    link = kiosk.run("accounts", "add", "Änne <b>").stdout.strip()
    key = link.removeprefix("https://charge.example.org/account/")
    assert key.encode() not in (kiosk.daemon.state / "accounts.json").read_bytes()
    assert (kiosk.join()[0], kiosk.run("accounts", "add", "Änne <b>").returncode) == (403, 2)
    assert kiosk.ask("GET", f"/account/{key}", Host="charge.example.org")[0] == 303
    assert all(each in kiosk.headers["Set-Cookie"] for each in ("HttpOnly", "Secure", "SameSite=Lax"))
    cookie = kiosk.headers["Set-Cookie"].partition(";")[0]
    with ThreadPoolExecutor() as pool:
        answers = sorted(
            pool.map(lambda _: kiosk.join(Authorization=f"Bearer {key}"), range(3)), key=lambda a: a[0]
        )
    assert [(status, each.get("reason")) for status, each in answers] == [
        (201, None),
        *[(409, "open_visit")] * 2,
    ]
    visit = answers[0][1]
    assert kiosk.ask("GET", "/api/account", Cookie=cookie)[1] == {"name": "Änne <b>", "token": visit["token"]}

    assert kiosk.run("accounts", "revoke", "Änne <b>").returncode == 0
    assert kiosk.ask("DELETE", f"/api/visits/{visit['token']}")[1]["receipt"]["account"] == "Änne <b>"
    assert (kiosk.join(Cookie=cookie)[0], "(revoked)" in kiosk.run("accounts", "list").stdout) == (403, True)


def test_it_faces_the_public(kiosk):
    kiosk.open()
    silent, slow = (socket.create_connection(("127.0.0.1", kiosk.port), 60) for _ in range(2))
    silent.sendall(b"GET / HTTP/1.1\r\n")
    slow.sendall(b"POST /api/visits HTTP/1.1\r\nHost: x\r\nContent-Length: 50\r\n\r\n{")
    a = kiosk.driver(Origin=f"http://127.0.0.1:{kiosk.port}")
    for method, tail in (("GET", ""), ("DELETE", ""), ("POST", "/start"), ("POST", "/defer")):
        assert kiosk.ask(method, f"/api/visits/{a.id}{tail}")[0] == 404
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site"},
    ):
        assert (kiosk.join(**headers)[0], kiosk.ask("DELETE", a.path, **headers)[0]) == (403, 403)
    for body in (b"", b"[]", b"{}", b"\xff", b"[" * 4000, b'{"max_price_per_kwh": NaN}'):
        assert kiosk.ask("POST", "/api/visits", body)[0] == 400
    for body in ({"port": 2}, {"port": 0}, {"energy_kwh": -1}, {"energy_kwh": "5"}):
        assert next(iter(body)) in kiosk.join(body)[1]["error"]
    assert kiosk.join({"pad": "x" * 5000})[0] == 413
    assert not {"plugs", "plug", "power_kw", "paused"} & {*a.first, *kiosk.ask("GET", "/api/offer")[1]}
    assert "cost" not in json.dumps(kiosk.ask("GET", "/api/offer")[1])

    # Ten places: five from one address, whatever it claims to be, and seven in all.
    answers = [kiosk.join(X_Forwarded_For=f"198.51.100.{n}, 192.0.2.1") for n in range(20)]
    assert [each[0] for each in answers] == [201] * 5 + [409] * 10 + [429] * 5
    assert [kiosk.join(X_Forwarded_For=f"192.0.2.{n}")[0] for n in (2, 3)] == [201, 409]
    with silent, slow:
        assert (silent.recv(99), slow.recv(12)) == (b"", b"HTTP/1.1 408")


def test_only_a_proxy_is_believed_about_an_address():
    address = partial(throttle_key, proxies=["10.0.0.0/8"])
    assert (
        address("192.0.2.1", ["198.51.100.1"])
        == address("10.1.1.1", ["x", "y, ::ffff:192.0.2.1"])
        == "192.0.2.1"
    )
    assert address("2001:db8::1", []) == address("10.1.1.1", ["2001:db8::2"]) != address("2001:db8:1::1", [])
    assert address("10.1.1.1", ["unknown"]) == "10.1.1.1"


def test_a_rate_allows_its_burst_and_then_one_in_each_period():
    rate = Rate(3, 10)
    assert [rate.wait_s("a", at_s) for at_s in (0, 0, 0, 0, 4, 10, 10, 99, 99)] == [
        0,
        0,
        0,
        10,
        6,
        0,
        10,
        0,
        0,
    ]


def test_a_driver_whose_port_is_taken_or_fails_is_told_why(kiosk, probe):
    def told(driver, **fields):
        meaning = driver.sees(**fields)["meaning"]
        return [each["key"] for each in meaning["warnings"] + meaning["lines"][:1]]

    called = kiosk.open().driver()
    kiosk.report("occupied")
    until(lambda: kiosk.ask("GET", "/api/offer?port=1")[1]["wait_s"] == 300)
    at_port = kiosk.driver({"port": 1})
    assert (at_port.sees(position=1)["wait_s"], told(called, position=2)[0]) == (300, "moved.port_taken")
    at_port.press("leave")
    kiosk.report("available")
    assert told(called, state="called") == ["called.steps"]
    kiosk.report("occupied")
    called.press("start")
    kiosk.report("charging", id=called.id, leg=2, energy_kwh=2)
    kiosk.report("faulted", id=called.id, leg=2, energy_kwh=2)
    assert told(called, state="waiting")[0] == "waiting.cut_off"
    kiosk.report("available")
    assert told(called, state="called") == ["moved.mid_charge", "called.steps"]
