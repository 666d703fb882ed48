"""The open data of the real kiosk, against OCPI's own schemas; and its pushes."""

import base64
import json
import resource
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml
from jsonschema import Draft202012Validator
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT202012

from sim_harness.hosts.mosquitto import free_port
from stationd.kiosk.ocpi.connectors import listing_warnings, standard_of
from tests.support import command, make_settings, real_file, until

LISTING = {"country_code": "FI", "party_id": "CAF", "name": "Café", "address": "Katu 1", "city": "Turku"}
LISTING |= {"postal_code": "20100", "country": "FIN", "latitude": 60.45, "longitude": -122.27}
EQUIPMENT = {
    1: {"plugs": ["CCS", "CHAdeMO"], "max_power_kw": 50},
    2: {"plugs": ["Type 2"], "max_power_kw": 22},
    3: {"plugs": ["type2", "wireless"], "max_power_kw": 7.4},
}
HOURS = [{"from": "22:00", "to": "02:00", "days": ["fri"]}, {"from": "01:00", "to": "09:30", "days": ["fri"]}]
BASE = "/ocpi/2.2.1"


@pytest.fixture(scope="module")
def check():
    folder = real_file("schemas/ocpi-2.2.1")
    files = ((each.as_uri(), yaml.safe_load(each.read_text())) for each in folder.rglob("*.yaml"))
    registry = Registry().with_resources((uri, Resource(each, DRAFT202012)) for uri, each in files)

    def check(module, name, document):
        path = folder / ("components" if module is None else f"modules/{module}") / "schema.yaml"
        schema = {"$ref": f"{path.as_uri()}#/components/schemas/{name}"}
        Draft202012Validator(schema, registry=registry).validate(document)

    return check


@pytest.fixture
def get(kiosk, check):
    def get(path, module=None, name=None, **headers):
        status, body = kiosk.ask("GET", path, **headers)
        check(None, "OCPIResponse", body)
        assert (status == 200) == (body["status_code"] == 1000)
        for each in (body["data"] if isinstance(body["data"], list) else [body["data"]]) if name else ():
            check(module, name, each)
        return body.get("data", body["status_code"])

    return get


def reload(kiosk, **sections):
    kiosk.daemon.configure(kiosk={"port": kiosk.port, "guests": True}, **sections)
    assert command("stationd", "reload", kiosk.daemon.popen.pid).returncode == 0


def test_the_feed_shows_plugs_prices_and_true_states(kiosk, get):
    def location():
        return get(f"{BASE}/locations", "locations", "Location")[0]

    def shows(*statuses):
        until(lambda: tuple(each["status"] for each in location()["evses"]) == statuses)

    pricing = {"fixed_price_per_kwh": 0.5, "vat_percent": 25, "plugs": {"type 2": {"offset_per_kwh": -0.1}}}
    pricing["idle_fee"] = {"per_minute": 0.25, "grace_s": 600, "max": 15}
    kiosk.open(station={"ports": 3, "equipment": EQUIPMENT}, pricing=pricing, listing=LISTING)
    (version,) = get("/ocpi/versions", "versions", "Version")
    endpoints = get(version["url"].split(str(kiosk.port))[1], "versions", "VersionDetails")["endpoints"]
    assert [each["url"].rpartition(BASE)[2] for each in endpoints] == ["/locations", "/tariffs"]
    kiosk.report("faulted", 2)
    shows("AVAILABLE", "OUTOFORDER", "UNKNOWN")
    keys = ("standard", "power_type", "max_amperage", "max_electric_power")
    assert [[[each[key] for key in keys] for each in evse["connectors"]] for evse in location()["evses"]] == [
        [["IEC_62196_T2_COMBO", "DC", 100, 50_000], ["CHADEMO", "DC", 100, 50_000]],
        [["IEC_62196_T2", "AC_3_PHASE", 32, 22_000]],
        [["IEC_62196_T2", "AC_1_PHASE", 32, 7400]],
    ]
    prices = {
        each["id"]: each["elements"][0]["price_components"]
        for each in get(f"{BASE}/tariffs", "tariffs", "Tariff")
    }
    named = get(f"{BASE}/locations/TEST/test-2/1", "locations", "Connector")["tariff_ids"]
    assert [[(each["price"], each["vat"]) for each in prices[name]] for name in named] == [
        [(0.32, 25), (12, 25)]
    ]
    driver, before = kiosk.driver({"plug": "ccs"}), location()
    shows("RESERVED", "OUTOFORDER", "UNKNOWN")
    kiosk.report("charging", id=driver.id, energy_kwh=1)
    kiosk.run("port", 3, "--out-of-service")
    shows("CHARGING", "OUTOFORDER", "INOPERATIVE")
    after = location()
    assert after["last_updated"] > before["last_updated"] and after["evses"][1] == before["evses"][1]
    assert driver.id not in json.dumps(after)
    reload(kiosk, station={"ports": 2, "hours": HOURS}, pricing={"fixed_price_per_kwh": 0.7}, listing=LISTING)
    shows("CHARGING", "OUTOFORDER", "REMOVED")
    until(lambda: "0.7 EUR" in json.dumps(get(f"{BASE}/tariffs", "tariffs", "Tariff")))
    assert [tuple(each.values()) for each in location()["opening_times"]["regular_hours"]] == [
        (5, "00:00", "09:30"),
        (5, "22:00", "23:59"),
    ]
    kiosk.daemon.kill()
    shows("UNKNOWN", "UNKNOWN", "REMOVED")


def test_paging_dates_and_bad_requests(kiosk, get):
    pricing = {"fixed_price_per_kwh": 0.5, "plugs": {"ccs": {"offset_per_kwh": 0.1}}}
    kiosk.open(station={"ports": 3, "equipment": EQUIPMENT}, pricing=pricing, listing=LISTING)
    (first,) = get(f"{BASE}/tariffs?limit=1", X_Request_ID="r-1")
    assert [kiosk.headers[name] for name in ("X-Total-Count", "X-Limit", "X-Request-ID")] == ["2", "1", "r-1"]
    (second,) = get(kiosk.headers["Link"].split(str(kiosk.port))[1].partition(">")[0])
    assert first["id"] != second["id"] and "Link" not in kiosk.headers
    changed = get(f"{BASE}/locations")[0]["last_updated"]
    assert [len(get(f"{BASE}/locations?{name}={changed}")) for name in ("date_from", "date_to")] == [1, 0]
    assert [get(f"{BASE}/locations?{each}") for each in ("limit=-1", "offset=x", "date_to=0")] == [2001] * 3
    assert [get(f"{BASE}/locations/{each}") for each in ("x", "test/x", "test/test-1/1/1")] == [2003] * 3
    reload(kiosk)
    assert kiosk.ask("GET", "/ocpi/versions")[0] == 404


def test_check_names_a_plug_that_ocpi_lacks():
    settings = make_settings(station={"ports": 4, "equipment": EQUIPMENT}, listing=LISTING)
    found = " ".join(listing_warnings(settings))
    assert "'wireless'" in found and "port 4 names no plugs" in found and "chademo'" not in found
    assert [standard_of("CCS", each) for each in ("USA", "GBR")] == [
        "IEC_62196_T1_COMBO",
        "IEC_62196_T2_COMBO",
    ]


def test_no_port_is_free_while_the_books_cannot_be_written(kiosk, get):
    def becomes(status):
        until(lambda: [each["status"] for each in get("/ocpi/2.2.1/locations")[0]["evses"]] == [status])

    def limit_files(size):
        resource.prlimit(kiosk.daemon.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    kiosk.open(listing=LISTING)
    becomes("AVAILABLE")
    limit_files(4096)
    kiosk.report("faulted")
    becomes("UNKNOWN")
    limit_files(resource.RLIM_INFINITY)
    becomes("OUTOFORDER")


class AccessPoint(BaseHTTPRequestHandler):
    def answer(self):
        server, url = self.server, f"http://127.0.0.1:{self.server.server_port}"
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        endpoints = [
            {"identifier": each, "role": "RECEIVER", "url": f"{url}/{each}/"}
            for each in ("locations", "tariffs")
        ]
        data = {
            "/versions": [{"version": "2.2.1", "url": f"{url}/2.2.1"}],
            "/2.2.1": {"endpoints": endpoints},
        }
        is_good = (
            server.works
            and not self.path.startswith(server.refuses)
            and self.headers["Authorization"] == f"Token {base64.b64encode(b'secret').decode()}"
        )
        if is_good and self.command == "PUT":
            server.held[self.path] = json.loads(body)
        elif is_good and self.command == "DELETE":
            server.held.pop(self.path, None)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(
            json.dumps({"data": data.get(self.path), "status_code": 1000 if is_good else 3000}).encode()
        )

    do_GET = do_PUT = do_DELETE = answer


def test_the_present_state_is_pushed_also_after_an_outage(kiosk, tmp_path):
    def status(party="CAF"):
        return point.held.get(f"/locations/FI/{party}/test", {"evses": [{}]})["evses"][0].get("status")

    (tmp_path / "token").write_text("secret\n")
    with ThreadingHTTPServer(("127.0.0.1", free_port()), AccessPoint) as point:
        point.held, point.works, point.refuses = {}, True, ()
        threading.Thread(target=point.serve_forever, daemon=True).start()
        push = {"url": f"http://127.0.0.1:{point.server_port}/versions", "token_file": "token"}
        kiosk.open(listing=LISTING | {"push": push})
        until(lambda: status() == "AVAILABLE", 30)
        point.works = False
        reload(
            kiosk,
            station={"ports": 1},
            pricing={"fixed_price_per_kwh": 0.7},
            listing=LISTING | {"push": push},
        )
        until(lambda: "the access point fails" in kiosk.log.read_text())
        kiosk.report("faulted")
        point.works = True
        until(lambda: status() == "OUTOFORDER" and len(point.held) == 2, 30)
        assert "0.7 EUR" in json.dumps(point.held) and "secret" not in kiosk.log.read_text()

        point.refuses = "/tariffs"
        reload(
            kiosk,
            station={"ports": 1},
            pricing={"fixed_price_per_kwh": 0.8},
            listing=LISTING | {"push": push},
        )
        kiosk.report("available")
        until(lambda: status() == "AVAILABLE", 30)
        reload(kiosk, station={"ports": 1}, listing=LISTING | {"push": push, "party_id": "XYZ"})
        until(lambda: status() == "REMOVED", 30)
        point.refuses = ()
        until(lambda: (status(), status("XYZ"), len(point.held)) == ("REMOVED", "AVAILABLE", 3), 30)
        assert (kiosk.stop(), status("XYZ"), len(point.held)) == (0, "UNKNOWN", 2)
        point.shutdown()


def test_a_location_that_was_never_accepted_is_not_withdrawn(kiosk, tmp_path):
    (tmp_path / "token").write_text("secret\n")
    with ThreadingHTTPServer(("127.0.0.1", free_port()), AccessPoint) as point:
        point.held, point.works, point.refuses = {}, True, "/locations/FI/BAD"
        threading.Thread(target=point.serve_forever, daemon=True).start()
        push = {"url": f"http://127.0.0.1:{point.server_port}/versions", "token_file": "token"}
        kiosk.open(listing=LISTING | {"push": push, "party_id": "BAD"})
        until(lambda: "the access point fails" in kiosk.log.read_text(), 30)
        reload(kiosk, listing=LISTING | {"push": push})
        until(lambda: "works again" in kiosk.log.read_text(), 30)
        assert [path.split("/")[3] for path in point.held] == ["CAF", "CAF"]
        point.shutdown()
