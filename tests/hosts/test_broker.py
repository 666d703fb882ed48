"""One set of tests for Mosquitto and for its imitation."""

import socket

import paho.mqtt.client as paho
import pytest

from sim_harness.hosts.memory_broker import MAX_IN_FLIGHT, Broker
from stationd.daemon.transport import Message
from tests.support import until


class Client:
    def __init__(self, acknowledging):
        self.messages, self.acknowledging = [], acknowledging

    def receive(self, message):
        self.messages.append(message)
        if self.acknowledging:
            message.acknowledge()

    def heard(self):
        self.settle()
        return [(m.topic, m.payload, m.retained, m.redelivered) for m in self.messages]


class Imitated(Client):
    def __init__(self, broker, name, persistent=False, will=None, acknowledging=True):
        super().__init__(acknowledging)
        self.mqtt, self.settle = (
            broker.connect(name, self.receive, persistent=persistent, will=will),
            broker.settle,
        )
        self.publish, self.subscribe = self.mqtt.publish, self.mqtt.subscribe

    def close(self, clean):
        self.mqtt.close(clean=clean)


class Real(Client):
    def __init__(self, port, name, persistent=False, will=None, acknowledging=True):
        super().__init__(acknowledging)
        self.answers = []
        self.client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            name,
            not persistent,
            manual_ack=True,
            reconnect_on_failure=False,
        )
        client.on_message = lambda _c, _d, m: self.receive(
            Message(m.topic, m.payload, bool(m.retain), bool(m.dup), lambda: client.ack(m.mid, m.qos))
        )
        client.on_subscribe = client.on_unsubscribe = lambda _c, _d, mid, *_: self.answers.append(mid)
        if will:
            client.will_set(will[0], will[1], 1, will[2])
        client.connect("127.0.0.1", port)
        self.settle()

    def answered(self, mid):
        until(lambda: (self.client.loop(0.01), mid in self.answers)[1])

    def settle(self):
        """Mosquitto answers in order, so round trips flush what it has for us, and our answers."""
        for _ in range(3):
            self.answered(self.client.unsubscribe("nothing")[1])

    def subscribe(self, patterns, qos=1):
        self.answered(self.client.subscribe([(pattern, qos) for pattern in patterns])[1])

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, 1, retain)
        self.settle()

    def close(self, clean):
        with self.client.socket().dup() as sock:
            if clean:
                self.client.disconnect()
            sock.shutdown(socket.SHUT_WR)
            sock.setblocking(True)
            while sock.recv(1000):  # until the broker has noticed
                pass


@pytest.fixture(params=["memory", "mosquitto"])
def connect(request):
    kind, broker = (
        (Imitated, Broker())
        if request.param == "memory"
        else (Real, request.getfixturevalue("mosquitto").port)
    )
    return lambda name, **options: kind(broker, name, **options)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("a/b", ["a/b"]),
        ("a/+", ["a/b", "a/"]),
        ("a/#", ["a", "a/b", "a/b/c", "a/"]),
        ("+/b/#", ["a/b", "a/b/c", "x/b"]),
        ("#", ["a", "a/b", "a/b/c", "a/", "x/b"]),
    ],
)
def test_wildcards(connect, pattern, expected):
    listener, speaker = connect("listener"), connect("speaker")
    listener.subscribe([pattern])
    for topic in ("a", "a/b", "a/b/c", "a/", "x/b", "$x/b"):
        speaker.publish(topic, b"1")
    assert [topic for topic, *_ in listener.heard()] == expected


def test_retained_messages_come_on_each_subscription_until_cleared(connect):
    listener, speaker = connect("listener"), connect("speaker")
    speaker.publish("t", b"1", True)
    listener.subscribe(["t"])
    speaker.publish("t", b"2", True)
    speaker.publish("t", b"3")
    listener.subscribe(["t"])
    speaker.publish("t", b"", True)
    listener.subscribe(["t"])
    expected = [(b"1", True), (b"2", False), (b"3", False), (b"2", True), (b"", False)]
    assert [(payload, retained) for _, payload, retained, _ in listener.heard()] == expected


@pytest.mark.parametrize("persistent", [True, False])
def test_a_session_gets_what_it_did_not_acknowledge_and_what_it_missed(connect, persistent):
    first, speaker = connect("listener", persistent=persistent, acknowledging=False), connect("speaker")
    first.subscribe(["t"])
    speaker.publish("t", b"1")
    speaker.publish("t", b"2")
    first.settle()
    first.messages[0].acknowledge()
    first.settle()
    first.close(clean=False)
    speaker.publish("t", b"3")
    expected = [("t", b"2", False, True), ("t", b"3", False, False)]
    assert connect("listener", persistent=persistent).heard() == (expected if persistent else [])


def test_unacknowledged_messages_stall_the_rest(connect):
    listener, speaker = connect("listener", acknowledging=False), connect("speaker")
    listener.subscribe(["t"])
    for _ in range(MAX_IN_FLIGHT + 5):
        speaker.publish("t", b"1")
    assert len(listener.heard()) == MAX_IN_FLIGHT
    listener.messages[3].acknowledge()
    assert len(listener.heard()) > MAX_IN_FLIGHT


def test_a_subscription_lowered_to_qos_0_passes_the_stall(connect):
    listener, speaker = connect("listener", acknowledging=False), connect("speaker")
    listener.subscribe(["t", "urgent"])
    for _ in range(MAX_IN_FLIGHT + 5):
        speaker.publish("t", b"1")
    listener.subscribe(["urgent"], 0)
    speaker.publish("urgent", b"2")
    assert listener.heard()[MAX_IN_FLIGHT:] == [("urgent", b"2", False, False)]


@pytest.mark.parametrize("clean", [True, False])
def test_the_last_will_is_published_only_after_an_unclean_end(connect, clean):
    connect("mortal", will=("t", b"gone", True)).close(clean=clean)
    listener = connect("listener")
    listener.subscribe(["t"])
    assert listener.heard() == ([] if clean else [("t", b"gone", True, False)])
