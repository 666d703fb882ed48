"""Messages that are wrong by construction, on every topic that the daemon hears."""

import json
from collections import Counter
from random import Random

import msgspec

from sim_harness.hosts.in_memory import InMemoryHost
from sim_harness.hosts.process import ROOT, Document, station_document
from stationd.settings import Settings

_SPAN: Document = {"start": "2026-01-01T00:00:00Z", "end": "2026-01-01T01:00:00Z"}
_SLOT = _SPAN | {"price": 40}
_NO_NUMBER = ["abc", [], {}, [1], True, float("nan"), float("inf"), 10**400]
_NO_ID: list[object] = [None, "", "x" * 65, 7, 1.5, [], {}, True, "\ud800"]
_NO_TIME = ["yesterday", "2026-13-01T00:00:00Z", "2026-01-01T00:00:00", "", 5, [], True]
_BAD_SLOTS = [[_SLOT | {key: bad}] for key in ("start", "end") for bad in _NO_TIME]
_BAD_SLOTS += [[_SLOT | {"price": bad}] for bad in _NO_NUMBER] + [[_SLOT, _SLOT | {"price": 41}]]

# By topic: a good message, and the wrong values of each field.
_FORMS: list[tuple[str, Document, dict[str, list[object]]]] = [
    (
        f"{ROOT}/arrival",
        {"id": "new", "energy_kwh": 5},
        {
            "id": [*_NO_ID],
            "energy_kwh": [*_NO_NUMBER, -1, 0, "5"],
            "port": [*_NO_NUMBER, 0, 99, 1.5],
            "ts": [*_NO_TIME],
            "fill": [True, 1, "yes", None],
            "max_price_per_kwh": [*_NO_NUMBER, -1],
            "account": [7, [], "x" * 201],
        },
    ),
    (f"{ROOT}/start", {"id": "car-0"}, {"id": [*_NO_ID, "nobody"], "port": [*_NO_NUMBER, 0]}),
    (f"{ROOT}/defer", {"id": "car-1"}, {"id": [*_NO_ID, "nobody"], "count": [*_NO_NUMBER, 0, 3]}),
    (f"{ROOT}/resend", {"id": "car-1"}, {"id": [*_NO_ID, "nobody"]}),
    (f"{ROOT}/departure", {"id": "car-1"}, {"id": [*_NO_ID, "nobody"]}),
    (
        f"{ROOT}/command",
        {"command_id": "c", "command": "adjust", "id": "car-0", "energy_kwh": 5, "reason": "a typo"},
        {
            "command_id": [*_NO_ID],
            "command": [*_NO_ID, "ADJUST", "port"],
            "id": [*_NO_ID],
            "energy_kwh": [*_NO_NUMBER, None, -1, "5"],
            "reason": [None, "", " ", 7, "x" * 501],
        },
    ),
    (
        f"{ROOT}/command",
        {"command_id": "c", "command": "port", "port": 1, "in_service": False},
        {"port": [*_NO_NUMBER, None, 0, 1.5], "in_service": [None, 0, "false", []]},
    ),
    (
        f"{ROOT}/port/1/status",
        {"state": "finished", "id": "car-0", "energy_kwh": 5},
        {
            "state": [*_NO_ID, "FINISHED"],
            "id": [*_NO_ID],
            "leg": [*_NO_NUMBER, 0],
            "energy_kwh": [*_NO_NUMBER, -0.1, 1e9],
            "valid_for_s": [*_NO_NUMBER, -1],
        },
    ),
    (
        f"{ROOT}/tariff",
        {"unit": "EUR/MWh", "price": 40},
        {"unit": [*_NO_ID, "SEK/MWh", "kWh"], "price": [*_NO_NUMBER, None, "40", 1e300]},
    ),
    (f"{ROOT}/tariff", {"unit": "EUR/MWh", "slots": [_SLOT]}, {"slots": [*_BAD_SLOTS, *_NO_ID[:5], [1]]}),
    (
        f"{ROOT}/tariff",
        {"withdraw": _SPAN},
        {"withdraw": [*_NO_ID, *(_SPAN | {"end": bad} for bad in [*_NO_TIME, _SLOT["start"]])]},
    ),
    (
        "feed/prices",
        {"unit": "EUR/MWh", "price": 40},
        {"unit": ["SEK/MWh", "parsec"], "price": ["abc", None, {}]},
    ),
]


def _generate(random: Random) -> tuple[str, bytes]:
    topic, good, wrong = random.choice(_FORMS)
    text = json.dumps(good).encode()
    cut = random.randrange(1, len(text))
    match random.randrange(12):
        case 0:
            return topic, text[:cut]
        case 1:
            return topic, text[:cut] + random.choice([b"\xff", b"\0", b"\xc3\x28", b"\x01"]) + text[cut:]
        case 2:
            return topic, b"\xfe" + random.randbytes(random.randrange(200))
        case 3:
            return topic, json.dumps(random.choice([None, True, "text", [], {}, [[]], 41.17])).encode()
        case 4:
            depth = random.choice([33, 1000, 20_000])
            return topic, text[:-1] + b', "x": ' + b"[" * depth + b"]" * depth + b"}"
        case 5:
            port = random.choice(["0", "5", "99", "-1", "01", "one", "", "1.0", "١", "9" * 5000])
            return f"{ROOT}/port/{port}/status", b'{"state": "faulted"}'
        case 6 if random.random() < 0.02:
            return topic, text + b" " * (3 << 20)
    key = random.choice(list(wrong))
    return topic, json.dumps(good | {key: random.choice(wrong[key])}).encode()


def run_malformed(messages: int, seed: int) -> tuple[list[str], Counter[str]]:
    document = station_document(
        station={"ports": 1}, admission={"policy": "qba"}, tariff={"topic": "feed/prices"}
    )
    host, random = InMemoryHost(msgspec.convert(document, Settings), 1767225600), Random(seed)

    def send(topic: str, payload: bytes) -> tuple[bytes, int]:
        host.broker.publish(topic, payload)
        host.settle()
        return msgspec.json.encode(host.engine.station.state), host.store.connection.total_changes

    send(f"{ROOT}/port/1/status", b'{"state": "available"}')
    send(f"{ROOT}/arrival", b'{"id": "car-0"}')
    before = send(f"{ROOT}/arrival", b'{"id": "car-1"}')
    for number in range(1, messages + 1):
        topic, payload = _generate(random)
        try:
            is_refused = send(topic, payload) == before and host.engine.publisher.refusals.total() == number
        except Exception as error:
            return [f"{payload[:200]!r} on {topic[:60]} raised {error!r}"], Counter(messages=number)
        if not is_refused:
            return [f"{payload[:200]!r} on {topic[:60]} was not refused"], Counter(messages=number)
    send(f"{ROOT}/arrival", b'{"id": "car-2"}')
    is_served = host.engine.station.state.queue == ["car-1", "car-2"]
    return [] if is_served else ["the next good message was not served"], Counter(messages=messages)
