"""Who gets in, and what a bad charger or bad settings are told."""

import socket
import sqlite3
import ssl
from contextlib import closing, suppress
from functools import partial

import pytest
import trustme

from stationd.errors import SettingsError, StationError
from stationd.ocpp.memory import Memory
from stationd.ocpp.store import Store
from tests.ocpp.site import PASSWORD, Refused
from tests.support import command, make_settings, settings_text, until

CP1 = {"CP1": {"connectors": {1: 1}, "no_password": True}}


def test_only_listed_chargers_with_their_passwords_connect_over_tls(site, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    (tmp_path / "key").write_text(b"sixteen byte key".hex())
    chargers = {
        "CP 1:a": {"connectors": {1: 1}, "password_file": "password"},
        "open": {"connectors": {1: 2}, "no_password": True},
        "forgotten": {"connectors": {1: 3}},
        "keyed": {"connectors": {1: 4}, "password_file": "key"},
    }
    site.configure(chargers=chargers, tls={"cert_file": "tls.pem"})
    site.start()
    tls = {
        "endpoint": f"wss://127.0.0.1:{site.port}/ocpp",
        "wsOpts": {"ca": authority.cert_pem.bytes().decode()},
    }
    for name, password in [("CP 1:a", PASSWORD), ("open", None), ("keyed", "sixteen byte key")]:
        site.connect(name, password=password, **tls).boot()
    for name, password, status in [
        ("CP 1:a", "wrong", "401"),
        ("CP 1:a", None, "401"),
        ("keyed", PASSWORD, "401"),
        ("forgotten", "", "401"),
        ("forgotten", None, "401"),
        ("unlisted", PASSWORD, "404"),
    ]:
        with pytest.raises(Refused, match=status):
            site.connect(name, password=password, **tls)
    with pytest.raises(Refused):
        site.connect("open")
    assert PASSWORD not in site.log.read_text()
    assert '"unlisted": {connectors: {1: 5}, password_file: FILE}' in site.log.read_text()


@pytest.mark.parametrize(
    ("ocpp", "words"),
    [
        ({"chargers": CP1 | {"CP2": {"connectors": {1: 1}}}}, "CP2.connectors.1 is port 1, and so is"),
        ({"chargers": {"CP1": {"connectors": {}}}}, "connectors is empty"),
        ({"chargers": {"a/b": {"connectors": {1: 1}}}}, "without a /"),
        ({"chargers": {"CP1": CP1["CP1"] | {"password_file": "x"}}}, "contradict"),
        ({"chargers": {"CP1": CP1["CP1"] | {"version": "2.0"}}}, "2.0.1"),
        ({"walk_up": "card"}, "no cards are listed"),
        ({"cards": {"van": "AB"}}, "no effect"),
        ({"walk_up": "card", "cards": {"a": "AB", "b": "ab"}}, "same card as a"),
    ],
)
def test_conflicting_settings(ocpp, words):
    with pytest.raises(SettingsError, match=words):
        make_settings(ocpp=ocpp)


@pytest.mark.parametrize(
    ("ocpp", "words"),
    [
        ({"chargers": {"CP1": {"connectors": {1: 3}}}}, "is port 3, but station.ports is 2"),
        ({"chargers": {"CP1": {"connectors": {1: 1}, "password_file": "empty"}}}, "is empty"),
        ({"chargers": CP1, "tls": {"cert_file": "empty"}}, "ocpp.tls: cannot load"),
    ],
)
def test_the_bridge_does_not_start_on_unusable_settings(tmp_path, ocpp, words):
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "station.yaml").write_text(settings_text(ocpp=ocpp, storage={"directory": "state"}))
    result = command("stationd", "ocpp", "-c", tmp_path / "station.yaml", timeout=60)
    assert (result.returncode, words in result.stderr) == (2, True), result.stderr


def test_the_store_is_private_and_has_one_user(tmp_path):
    store = Store.open(tmp_path)
    store.put("CP1/1", Memory(status="Charging"))
    store.commit()
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    with pytest.raises(StationError, match="another `stationd ocpp`"):
        Store.open(tmp_path)
    store.close()
    assert Store.open(tmp_path).load(Memory, "CP1/1").status == "Charging"


def test_a_newer_store_is_refused_and_untouched(tmp_path):
    path = tmp_path / "ocpp.sqlite3"
    sqlite3.connect(path).execute("PRAGMA user_version = 99").connection.close()
    before = path.read_bytes()
    with pytest.raises(StationError, match="newer stationd"):
        Store.open(tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("edit", "cause"),
    [("UPDATE connectors SET memory = '{\"calls\": 7}'", "calls"), ("PRAGMA user_version = 9", "format 9")],
)
def test_a_sound_store_that_cannot_be_used_is_refused_and_left_untouched(tmp_path, edit, cause):
    with closing(Store.open(tmp_path)) as store:
        store.put("CP1/1", Memory(status="Charging"))
        store.commit()
        store.connection.execute(edit)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(StationError, match=cause):
        Store.open(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_corrupt_store_is_set_aside(tmp_path):
    (tmp_path / "ocpp.sqlite3").write_bytes(b"rubbish" * 1000)
    (store := Store.open(tmp_path)).put("CP1/1", Memory())
    assert store.commit()
    assert [path.read_bytes() for path in tmp_path.glob("*.corrupt-*")] == [b"rubbish" * 1000]


def handshake(connection, *headers, first="GET /CP1 HTTP/1.1"):
    usual = ["Host: x", "Upgrade: websocket", "Connection: Upgrade", "Sec-WebSocket-Version: 13"]
    usual += ["Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==", "Sec-WebSocket-Protocol: ocpp1.6"]
    request = "\r\n".join([first, *usual, *headers, "", ""]).encode()
    with connection, suppress(ConnectionError):
        connection.sendall(request[:-9])
        connection.sendall(request[-9:])
        return connection.recv(12)


def test_an_empty_body_is_let_in_and_every_refused_handshake_is_logged(site):
    site.configure(chargers=CP1)
    site.start()
    connect = partial(socket.create_connection, ("127.0.0.1", site.port), 20)
    assert handshake(connect(), "Content-Length: 0") == b"HTTP/1.1 101"
    assert handshake(connect(), "Transfer-Encoding: chunked") != b"HTTP/1.1 101"
    until(lambda: "transfer codings" in site.log.read_text())
    assert handshake(connect(), first="POST /CP1 HTTP/1.1") != b"HTTP/1.1 101"
    until(lambda: "POST" in site.log.read_text())


def test_the_ciphers_that_ocpp_demands_are_taken_and_a_failed_handshake_is_logged(site, tmp_path):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1", key_type=trustme.KeyType.RSA)
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    site.configure(chargers=CP1, tls={"cert_file": "tls.pem"})
    site.start()

    def connect(cipher):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(context)
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(cipher)
        return context.wrap_socket(
            socket.create_connection(("127.0.0.1", site.port), 20), server_hostname="127.0.0.1"
        )

    for cipher in ("AES128-GCM-SHA256", "AES256-GCM-SHA384"):
        assert handshake(connect(cipher)) == b"HTTP/1.1 101"
    with pytest.raises(OSError, match=r"SSL|EOF|reset"):
        connect("ECDHE-ECDSA-AES128-GCM-SHA256")
    until(lambda: "TLS handshake failed: no shared cipher" in site.log.read_text())
