"""The shipped Mosquitto files on a real Mosquitto, and the daemon's password and TLS."""

import json
import re
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack

import paho.mqtt.client as paho
import pytest
import trustme

from sim_harness.hosts.mosquitto import BrokerProcess, find_mosquitto, free_port
from stationd import asking, config
from stationd.cli import operator
from stationd.errors import StationError
from stationd.install.broker import with_our_logins, with_our_rules
from tests.support import ROOT, Daemon, Process, command, make_settings, need, until

SHIPPED = ROOT / "config" / "mosquitto"
PASSWORD = "tr0ub4dor-and-3"
PORTS = {f"port/{port}/{leaf}" for port in (1, 2, 3) for leaf in ("status", "assignment")}
STATUSES = {topic for topic in PORTS if topic.endswith("status")}
NEWS = {"decision", "receipt", "adjustment", "availability", *(PORTS - STATUSES)}
COMMANDS = {"command", "command_result"}
REQUESTS = {"arrival", "departure", "start", "defer", "resend"}
FEEDS = {"tariff", "power_limit"}
TOPICS = {*REQUESTS, *FEEDS, "plan", "queue", "offer", "error", "sync", *COMMANDS, *NEWS, *PORTS}
WRITES_AND_READS = {
    "kiosk": (REQUESTS, {"plan", "queue", "offer", "error", *NEWS, *STATUSES}),
    "charger-1": ({"port/1/status"}, {"port/1/assignment", "availability"}),
    "charger-2": ({"port/2/status"}, {"port/2/assignment", "availability"}),
    "prices": ({"tariff"}, {"tariff"}),
    "meter": ({"power_limit"}, set()),
    "ocpp": ({"arrival", "departure", *STATUSES}, NEWS),
    "operator": ({"command"}, {"command_result", "adjustment", "error", "availability"}),
    "stationd": (TOPICS - {"command", "power_limit"}, TOPICS),
}


class Client:
    def __init__(self, port, user, ca_file=None, client_id=""):
        self.heard, self.codes, self._answers = [], [], []
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id)
        client.username_pw_set(user, PASSWORD)
        if ca_file:
            client.tls_set_context(ssl.create_default_context(cafile=ca_file))
        client.on_connect = lambda *args: self.codes.append(args[3])
        client.on_subscribe = lambda *_: self._answers.append(True)
        client.on_message = lambda *args: self.heard.append((args[2].topic.split("/", 2)[2], args[2].payload))
        client.connect("127.0.0.1", port)
        self._pump(lambda: self.codes)

    def _pump(self, condition):
        until(lambda: [self.paho.loop(0.01), condition()][1])

    def listen(self, pattern="stationd/test/#"):
        """The broker answers in order, so this also fetches all that it has sent before."""
        self._answers.clear()
        self.paho.subscribe(pattern)
        self._pump(lambda: self._answers)

    def send(self, topic, payload):
        self._pump(self.paho.publish(f"stationd/test/{topic}", payload, 1).is_published)

    def expect(self, topic, text):
        self._pump(lambda: any(heard == topic and text.encode() in data for heard, data in self.heard))


class Broker(BrokerProcess):
    """The example with its TLS listener enabled. Only paths, ports and the station's id are changed."""

    def __init__(self, directory, stack):
        self._stack, self.tls_port, port = stack, free_port(), free_port()
        self.ca_file, authority = str(directory / "ca.crt"), trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("127.0.0.1")
        certificate.cert_chain_pems[0].write_to_path(directory / "station.crt")
        certificate.private_key_pem.write_to_path(directory / "station.key")
        acl = (SHIPPED / "stationd.acl").read_text()
        (directory / "stationd.acl").write_text(acl.replace("stationd/hub/", "stationd/test/"))
        passwords = directory / "stationd.passwords"
        passwords.write_text("".join(f"{user}:{PASSWORD}\n" for user in WRITES_AND_READS))
        subprocess.run([need("mosquitto_passwd", "mosquitto"), "-U", passwords], check=True)
        text = re.sub(r"^#(?=\w)", "", (SHIPPED / "mosquitto.conf").read_text(), flags=re.MULTILINE)
        text = text.replace("listener 8883\n", f"listener {self.tls_port} 127.0.0.1\n")
        text = text.replace("listener 1883 ", f"listener {port} ")
        text = re.sub("/etc/mosquitto(/certs)?", str(directory), text)
        (path := directory / "mosquitto.conf").write_text(
            f"user root\npersistence_location {directory}/\n{text}"
        )
        super().__init__(port, [find_mosquitto(), "-c", str(path)], directory / "mosquitto.log")

    def client(self, user, *, tls=False, **options):
        client = Client(self.tls_port if tls else self.port, user, tls and self.ca_file, **options)
        self._stack.callback(client.paho.disconnect)
        return client


@pytest.fixture
def broker(needs_mosquitto, tmp_path):
    with ExitStack() as stack:
        yield stack.enter_context(Broker(tmp_path, stack))


@pytest.fixture
def daemon(broker, tmp_path):
    daemon = Daemon(tmp_path, broker.port, free_port(), None)
    daemon.password_file = tmp_path / "password"
    daemon.password_file.write_text(PASSWORD + "\n")
    yield daemon
    daemon.kill()


def configure(daemon, sections=(), **mqtt):
    daemon.configure(mqtt={"username": "stationd", "password_file": "password"} | mqtt, **dict(sections))


def start(daemon, expected_in_log, **mqtt):
    configure(daemon, {"admission": {"policy": "qba"}}, **mqtt)
    Process.start(daemon)  # there is no probe to hear it
    until(lambda: re.search("online at|no broker", daemon.log.read_text()) or daemon.popen.poll() is not None)
    assert expected_in_log in daemon.log.read_text()


def all_it_shows(daemon):
    shown = daemon.log.read_text()
    for path in ("/", "/live.json", "/operator", "/operator.json", "/api/status", "/metrics", "/healthz"):
        try:
            response = urllib.request.urlopen(daemon.url + path)
        except urllib.error.HTTPError as error:
            assert (path, error.code) == ("/healthz", 503)
            response = error
        with response:
            shown += response.read().decode()
    return shown + "".join(path.read_text("latin-1") for path in daemon.state.iterdir())


def test_each_login_writes_and_reads_only_its_own_topics(broker):
    clients = {user: broker.client(user) for user in WRITES_AND_READS}
    for client in clients.values():
        client.listen()
    for user, client in clients.items():
        for topic in TOPICS:
            client.send(topic, user)
    for client in clients.values():
        client.listen()
    passed = clients["stationd"].heard
    assert {
        user: ({topic for topic, by in passed if by.decode() == user}, {topic for topic, _ in client.heard})
        for user, client in clients.items()
    } == WRITES_AND_READS


@pytest.mark.parametrize("user", [None, "stranger"])
def test_nobody_else_gets_in(broker, user):
    assert broker.client(user).codes == ["Not authorized"]


def test_a_visit_through_tls_and_the_access_list_shows_no_secret(broker, daemon):
    kiosk, charger = broker.client("kiosk", tls=True), broker.client("charger-1", tls=True)
    kiosk.listen()
    start(daemon, "online at", port=broker.tls_port, tls={"ca_file": broker.ca_file})
    kiosk.expect("availability", "online")
    charger.send("port/1/status", '{"state": "available"}')
    kiosk.send("arrival", '{"id": "a", "energy_kwh": 2}')
    kiosk.expect("port/1/assignment", '"a"')
    for state in ("charging", "finished"):
        charger.send("port/1/status", json.dumps({"state": state, "id": "a", "energy_kwh": 2}))
    kiosk.expect("receipt", "completed")
    adjust = ("adjust", "a", "--energy-kwh", 1, "--reason", "a wrong meter", "-c", daemon.path)
    done = command("stationd", *adjust, "--username", "operator", "--password-file", daemon.password_file)
    assert done.returncode == 0, done.stderr
    kiosk.expect("adjustment", "a wrong meter")
    assert PASSWORD not in all_it_shows(daemon) + str(kiosk.heard) + done.stdout + done.stderr


def test_a_command_under_the_daemons_login_is_dropped_and_the_cure_is_named(broker, daemon, monkeypatch):
    start(daemon, "online at")
    monkeypatch.setattr(asking, "ANSWER_WITHIN_S", 1)
    with pytest.raises(StationError, match=r"write stationd/test/command: try --username"):
        fields = {"command": "port", "port": 1, "in_service": False}
        operator.send(fields, config.load(daemon.path), None, None, False)
    status = json.loads(command("stationd", "status", "-c", daemon.path, "--json").stdout)
    assert status["ports"][0]["in_service"]


@pytest.mark.parametrize("logins", [("prices", "ocpp"), ("stationd", "stationd")])
def test_the_price_feed_and_the_bridge_work_under_either_login(broker, daemon, tmp_path, logins):
    watcher = broker.client("stationd")
    watcher.listen()
    (prices := tmp_path / "prices.csv").write_text(
        "start,end,price EUR/MWh\n2090-01-01T00:00Z,2090-01-01T01:00Z,41.17\n"
    )
    configure(daemon, username=logins[0])
    assert command("stationd", "prices", "publish", prices, "-c", daemon.path).returncode == 0
    watcher.expect("tariff", "0.04117")
    chargers = {"CP1": {"connectors": {1: 2}, "no_password": True}}
    configure(daemon, {"ocpp": {"port": free_port(), "chargers": chargers}}, username=logins[1])
    bridge = Process(tmp_path / "bridge.log", "stationd", "ocpp", "-c", daemon.path)
    bridge.start()
    try:
        until(lambda: "connected to the broker" in bridge.log.read_text())
        watcher.expect("port/2/status", "offline")
    finally:
        bridge.kill()
    assert PASSWORD not in bridge.log.read_text()


def test_a_device_on_the_network_that_uses_the_daemons_client_id_does_not_displace_it(broker):
    local = broker.client("stationd", client_id="stationd/test")
    local.listen()
    broker.client("kiosk", tls=True, client_id="stationd/test").send("arrival", "hello")
    local.expect("arrival", "hello")


def test_the_broker_passes_what_the_daemon_takes_and_no_more(broker):
    feed = broker.client("prices")
    feed.listen()
    for size in (3 << 20, (2 << 20) + 1):
        feed.send("tariff", b"x" * size)
    feed.expect("tariff", "x")
    assert [len(payload) for _, payload in feed.heard] == [(2 << 20) + 1]


def test_the_shipped_list_is_the_generated_one():
    printed = command("stationd", "access-list", "-c", ROOT / "config" / "hub.yaml").stdout
    assert printed == (SHIPPED / "stationd.acl").read_text()


def test_the_installer_keeps_the_owners_lines_and_logins(needs_mosquitto):
    mine, settings = "user kiosk\ntopic read mine/#", make_settings()
    first = with_our_rules(mine, settings)
    second = with_our_rules(first + "user later\n", make_settings(station={"ports": 3}))
    assert second.startswith(mine + "\n#") and second.endswith("\nuser later\n")
    assert (second.count("user stationd-kiosk"), second.count("user charger-3")) == (1, 1)
    logins = with_our_logins("kiosk:$7$old\nstationd-kiosk:$7$old\n", {"stationd-kiosk": "new"})
    assert logins.startswith("kiosk:$7$old\nstationd-kiosk:$7$") and logins.count("old") == 1


def test_a_wrong_password_is_refused_and_not_shown(daemon, tmp_path):
    (tmp_path / "password").write_text("another-secret")
    start(daemon, "Not authorized")
    assert "another-secret" not in all_it_shows(daemon)


@pytest.mark.parametrize("fault", ["other authority", "system authorities", "other name"])
def test_a_broker_that_cannot_prove_its_name_is_refused(broker, daemon, tmp_path, fault):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.crt")
    mqtt = {
        "other authority": {"tls": {"ca_file": "other.crt"}},
        "system authorities": {"tls": True},
        "other name": {"tls": {"ca_file": broker.ca_file}, "host": "localhost"},
    }[fault]
    cause = "Hostname mismatch" if fault == "other name" else "unable to get local issuer"
    start(daemon, cause, port=broker.tls_port, **mqtt)
    assert "u'stationd'" not in (tmp_path / "mosquitto.log").read_text()  # the login was never sent
