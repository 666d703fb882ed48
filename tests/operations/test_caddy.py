"""The shipped Caddy file gets its certificate from Pebble, which is Let's Encrypt's own server for tests."""

import http.client
import json
import os
import socket
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack, suppress

import trustme

from sim_harness.hosts.mosquitto import free_port, is_listening
from tests.kiosk.site import Kiosk
from tests.support import ROOT, need, until

NAME = "charge.example.org"


def start(stack, log, *argv, **variables):
    output = stack.enter_context(log.open("ab"))
    process = stack.enter_context(
        subprocess.Popen(argv, stdout=output, stderr=output, env=os.environ | variables)
    )
    stack.callback(process.kill)


def start_authority(stack, directory, ports):
    """Its name server sends every name to this machine, so it really calls Caddy back."""
    authority, settings = trustme.CA(), directory / "pebble.json"
    authority.cert_pem.write_to_path(directory / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := str(directory / "own.pem")
    )
    at = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    pebble = {"listenAddress": at["acme"], "managementListenAddress": at["roots"], "certificate": own}
    pebble |= {"privateKey": own, "httpPort": ports["http"], "tlsPort": ports["https"]}
    settings.write_text(json.dumps({"pebble": pebble}))
    off = [f"-{name}=" for name in ("http01", "https01", "tlsalpn01", "defaultIPv6")]
    names = [need("pebble-challtestsrv", "pebble"), "-dns01", at["dns"], "-management", at["names"], *off]
    start(stack, directory / "pebble.log", *names)
    argv = [need("pebble", "pebble"), "-config", settings, "-dnsserver", at["dns"]]
    start(stack, directory / "pebble.log", *argv, PEBBLE_VA_NOSLEEP="1", PEBBLE_WFE_NONCEREJECT="0")
    until(lambda: is_listening(ports["roots"]) and is_listening(ports["names"]))
    trust = ssl.create_default_context(cafile=directory / "ca.pem")
    with urllib.request.urlopen(f"https://{at['roots']}/roots/0", context=trust) as response:
        return ssl.create_default_context(cadata=response.read().decode())


def test_caddy_gets_its_certificate_and_logs_no_token(daemon, tmp_path):
    ports = {name: free_port() for name in ("acme", "roots", "dns", "names", "http", "https")}
    kiosk, log = Kiosk(tmp_path, daemon), tmp_path / "caddy.log"
    site = (ROOT / "config/caddy/stationd.caddy").read_text().replace(":9848", f":{kiosk.port}")
    options = [
        "admin off",
        "default_bind 127.0.0.1",
        f"http_port {ports['http']}",
        f"https_port {ports['https']}",
    ]
    options += [f"acme_ca https://127.0.0.1:{ports['acme']}/dir", f"acme_ca_root {tmp_path / 'ca.pem'}"]
    (tmp_path / "Caddyfile").write_text("\n".join(["{", *options, "}", site]))

    def ask(method, path, body=None):
        connection = http.client.HTTPConnection(NAME)
        with suppress(OSError), socket.create_connection(("127.0.0.1", ports["https"])) as plain:
            connection.sock = trust.wrap_socket(plain, server_hostname=NAME)
            connection.request(method, path, body, {"Origin": f"https://{NAME}"})
            return connection.getresponse().status

    with ExitStack() as stack:
        stack.callback(kiosk.kill)
        trust = start_authority(stack, tmp_path, ports)
        homes = dict.fromkeys(("XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(tmp_path))
        start(stack, log, need("caddy", "caddy"), "run", "--config", tmp_path / "Caddyfile", **homes)
        kiosk.open({"public_url": f"https://{NAME}"})
        assert until(lambda: ask("GET", "/")) == 200
        assert ask("POST", "/api/visits", '{"max_price_per_kwh": 0.5}') == 201
        kiosk.kill()
        assert ask("GET", "/api/visits/a-secret-token") == 502
    assert "a-secret-token" not in log.read_text()
