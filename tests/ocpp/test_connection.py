"""The WebSocket: its handshake, large frames, signs of life, and frames that are damaged."""

import base64
import json
import socket
import time

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from sim_harness.chaos.damaged import run_damaged
from tests.ocpp.site import PASSWORD, now
from tests.support import until


def login(name):
    return "Basic " + base64.b64encode(f"{name}:{PASSWORD}".encode()).decode()


def open_socket(site, name, subprotocols):
    url, headers = f"ws://127.0.0.1:{site.port}/{name}", {"Authorization": login(name)}
    return connect(url, subprotocols=subprotocols, additional_headers=headers, proxy=None)


def shake_hands(site, *headers):
    """Gives a bare socket, which answers no ping, and the head of the response."""
    link = socket.create_connection(("127.0.0.1", site.port), 30)
    lines = ["GET /CP1 HTTP/1.1", "Host: x", f"Authorization: {login('CP1')}", "Upgrade: websocket", *headers]
    lines += ["Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: " + "A" * 22 + "==", "", ""]
    link.sendall("\r\n".join(lines).encode())
    return link, link.recv(4096).partition(b"\r\n\r\n")[0].decode()


def test_the_version_is_chosen_by_subprotocol_and_a_bad_handshake_is_explained(site):
    chargers = {
        name: {"connectors": {1: n}, "password_file": "password"} for n, name in enumerate(["CP1", "CP2"], 1)
    }
    chargers["CP2"]["version"] = "2.0.1"
    site.configure(chargers=chargers)
    site.start()
    for name, offered, chosen in [
        ("CP1", ["ocpp2.0.1", "ocpp1.6"], "ocpp1.6"),
        ("CP1", ["ocpp2.1", "ocpp2.0.1"], "ocpp2.0.1"),
        ("CP1", ["OCPP1.6J"], "OCPP1.6J"),
        ("CP2", ["ocpp1.6", "ocpp2.0.1"], "ocpp2.0.1"),
        ("CP2", ["ocpp1.6"], "ocpp1.6"),
        ("CP2", None, None),
    ]:
        with open_socket(site, name, offered) as link:
            link.send('[2,"1","Heartbeat",{}]')
            assert (link.subprotocol, json.loads(link.recv(30))[0]) == (chosen, 3)
    with open_socket(site, "CP1", ["ocpp1.5"]) as link, pytest.raises(ConnectionClosed):
        assert link.subprotocol is None
        link.recv(30)
    link, head = shake_hands(site, "Sec-WebSocket-Protocol: ocpp1.6")
    link.close()
    assert "426" in head
    for cure in ("offers no subprotocol", "'ocpp1.5'; set it to OCPP 1.6J or 2.0.1", "'Connection: Upgrade'"):
        assert cure in site.log.read_text()


def test_a_stop_of_several_mib_is_billed(site):
    charger = site.open().call_car()
    transaction = charger.charge()
    history = [{"timestamp": now(), "sampledValue": [{"value": "1500", "measurand": "Voltage"}] * 5}] * 15_000
    stop = json.dumps(
        [
            2,
            "1",
            "StopTransaction",
            {"transactionId": transaction, "meterStop": 8000, "transactionData": history},
        ]
    )
    assert len(stop) > 3 << 20
    with open_socket(site, "CP1", ["ocpp1.6"]) as link:
        link.send(stop)
        assert site.billed() == (7, 3.5)
        with pytest.raises(ConnectionClosed):
            link.send(" " * (9 << 20))
            while True:
                link.recv(30)


def test_any_frame_is_a_sign_of_life(site):
    site.configure(heartbeat_s=1)
    site.start()
    link, head = shake_hands(site, "Connection: Upgrade", "Sec-WebSocket-Protocol: ocpp1.6")
    assert "101" in head
    frame = b'[2,"1","StatusNotification",{"connectorId":1,"status":"Available","errorCode":"NoError"}]'

    def beat():
        link.sendall(bytes([0x81, 0x80 | len(frame), 0, 0, 0, 0]) + frame)
        time.sleep(0.2)
        return "does not answer WebSocket pings" in site.log.read_text()

    with link:
        until(beat)
        assert "disconnected" not in site.log.read_text() and site.states(1)[-1] == "available"


def test_damaged_frames_stop_nothing_and_disturb_nobody(needs_mosquitto):
    problems, counts = run_damaged(3000, seed=1)
    assert (problems, counts["frames"]) == ([], 3000)
    assert counts["exact_receipts_meanwhile"] >= 2
