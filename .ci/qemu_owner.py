"""The owner and a charger inside the guest of .ci/qemu. With no browser there, it posts the forms."""

import html
import json
import re
import sys
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlencode

from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

PASSWORD, CARD = "a password for the proof", "04A1B2C3"
CHARGER_PASSWORD, LINK = Path("/srv/charger-password"), Path("/srv/link")
browser = urllib.request.build_opener(urllib.request.HTTPCookieProcessor())


def get(path, form=None, port=9849):
    data = None if form is None else urlencode(form).encode()
    try:
        return html.unescape(browser.open(f"http://127.0.0.1:{port}{path}", data, 300).read().decode())
    except urllib.error.HTTPError as error:
        sys.exit(f"{path}: {error} {error.read().decode()}")


def post(path, **form):
    return get(path, form | {"token": re.search('name="token" value="(.*?)"', get("/password"))[1]})


def soon(path, pattern, charger=None):
    for _ in range(300):
        if found := re.search(pattern, get(path)):
            return found
        charger.call("Heartbeat") if charger else None
        time.sleep(1)
    sys.exit(f"{path} never showed {pattern}: {get(path)}")


class Charger:
    def __init__(self, socket):
        self.socket = socket
        self.call("BootNotification", chargePointVendor="Proof", chargePointModel="Script")
        self.status("Available")

    def call(self, action, **payload):
        self.socket.send(json.dumps([2, "1", action, payload]))
        while (frame := json.loads(self.socket.recv(120)))[0] == 2:
            self.socket.send(json.dumps([3, frame[1], {"status": "Accepted"}]))
        return frame[2]

    def status(self, status):
        self.call("StatusNotification", connectorId=1, status=status, errorCode="NoError")


def dial(password=None):
    login = f"CP1:{password}@" if password else ""
    return connect(f"ws://{login}127.0.0.1:9000/CP1", subprotocols=["ocpp1.6"], open_timeout=60)


def now():
    return datetime.now(UTC).isoformat()


def charge(charger):
    start = {"connectorId": 1, "idTag": CARD, "meterStart": 1000, "timestamp": now()}
    charger.status("Preparing")
    started = charger.call("StartTransaction", **start)
    assert started["idTagInfo"]["status"] == "Accepted", started
    charger.status("Charging")
    charger.call("StopTransaction", transactionId=started["transactionId"], meterStop=3000, timestamp=now())
    charger.status("Available")


def link_works(link):
    get(link[link.index("/account/") :], port=9848)
    assert json.loads(get("/api/account", port=9848))["name"] == "Ann"


def first_run(code):
    assert "Set up your station" in get("/login", {"code": code, "password": PASSWORD})
    post("/start", name="Proof", timezone="Helsinki", price="0.5", cars="10", cost="0.2")
    try:
        dial()
    except InvalidStatus:
        soon("/chargers", "CP1 is knocking")
    password = re.search('id="password">(.*?)<', post("/chargers/adopt", id="CP1", connectors=1))[1]
    CHARGER_PASSWORD.write_text(password)
    with dial(password) as socket:
        (charger := Charger(socket)).call("Authorize", idTag=CARD)
        soon("/people", "A new card was shown", charger)
        post("/people/card", card_name="Ann", tag=CARD)
        soon("/", ">Free<", charger)
        charge(charger)
        visit = soon("/visits", r"id=(Ann-\w+)&arrived", charger)[1]
    assert 'id="total">0.00 EUR' in post("/visit/refund", id=visit, refund_reason="a test")
    assert re.search(r"Ann,total,,,0\.0*,,0\.00,", get(f"/statement.csv?month={now()[:7]}"))
    LINK.write_text(re.search('id="link">(.*?)<', post("/people/link", link_name="Ann"))[1])
    link_works(LINK.read_text())
    post("/money/compare")
    assert "in cash" in (verdict := soon("/money", 'id="verdict">(.*)')[1]) or "same cash" in verdict, verdict


def still_works(link, charger_password):
    link_works(link)
    with dial(charger_password) as socket:
        Charger(socket).status("Unavailable")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["first-run", code]:
            first_run(code)
        case ["old-site", link, password]:
            still_works(link, password)
        case ["return"]:
            assert "Log out" in get("/login", {"password": PASSWORD})
            still_works(LINK.read_text(), CHARGER_PASSWORD.read_text())
