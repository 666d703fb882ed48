"""SIGKILL at random instants under traffic, through a real Mosquitto. No sender ever repeats itself."""

import time
from collections import Counter, defaultdict
from decimal import Decimal
from random import Random
from typing import Any

from sim_harness.hosts.process import Client, Document, Process, stage, station_document
from sim_harness.world.chargers import reports_of
from stationd.storage.reading import read_store

CARS_PER_S = 40


class _Traffic:
    def __init__(self, client: Client, random: Random) -> None:
        self._client, self._random = client, random
        self.cars = 0
        self.answers: dict[str, dict[str, list[Document]]] = {
            kind: defaultdict(list) for kind in ("decision", "receipt")
        }
        self.metered_kwh: dict[str, Decimal] = {}
        self.calls: dict[str, set[str]] = defaultdict(set)
        self._charging: list[tuple[str, list[Document]]] = []
        client.on_message = self._hear

    def _hear(self, topic: str, payload: Any) -> None:
        if topic in self.answers:
            self.answers[topic][payload["id"]].append(payload | {"repeat": False})
        elif topic.endswith("/assignment") and payload["id"]:
            self.calls[payload["id"]].add(topic)
            if payload["id"] not in self.metered_kwh:
                self.metered_kwh[payload["id"]] = energy_kwh = Decimal(self._random.randint(1, 30_000)) / 1000
                start, *end = reports_of(payload | {"energy_kwh": energy_kwh}, changeover_s=1)
                self._client.send(status_topic := topic.replace("assignment", "status"), start)
                self._charging.append((status_topic, end))

    def go_on(self, duration_s: float, *, cars: bool = True) -> None:
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            self._client.listen(min(self._random.expovariate(CARS_PER_S), left_s))
            if self._charging:
                topic, reports = self._charging.pop(0)
                for status in reports:
                    self._client.send(topic, status)
            if cars:
                self.cars += 1
                self._client.send("arrival", {"id": str(self.cars), "energy_kwh": 10})
                if self._random.random() < 0.05:
                    self._client.send("tariff", {"unit": "EUR/MWh", "price": self._random.randint(100, 200)})

    @property
    def admitted(self) -> set[str]:
        return {car for car, (first, *_) in self.answers["decision"].items() if first["admitted"]}

    @property
    def done(self) -> bool:
        return len(self.answers["decision"]) == self.cars and self.admitted <= self.answers["receipt"].keys()


def _kill_and_start(daemon: Process, client: Client, traffic: _Traffic, random: Random) -> None:
    daemon.check_alive()
    daemon.kill()
    client.until(lambda: client.latest["availability"] == "offline")
    daemon.start()
    if random.random() < 0.15:  # The next kill then comes while the daemon starts.
        traffic.go_on(random.uniform(0.1, 1.5))
        return
    traffic.go_on(0.2)
    client.until(lambda: daemon.check_alive() or client.latest["availability"] == "online")  # type: ignore[func-returns-value]
    traffic.go_on(random.uniform(0, 0.5))


def run_kills(kills: int, seed: int) -> tuple[list[str], Counter[str]]:
    document = station_document(
        station={"port_power_kw": 1e6, "changeover_s": 0}, admission={"policy": "qba"}
    )
    random = Random(seed)
    with stage(document) as site, site.online() as (daemon, client):
        traffic = _Traffic(client, random)
        traffic.go_on(0.3)
        for _ in range(kills):
            _kill_and_start(daemon, client, traffic, random)
        end_s = time.monotonic() + 60
        while not traffic.done and time.monotonic() < end_s:
            traffic.go_on(0.1, cars=False)
        with read_store(site.state) as store:
            ledger = list(store.receipts())
    decisions, receipts = traffic.answers.values()
    checks = {
        "every arrival is answered": len(decisions) == traffic.cars,
        "repeats are the same": all(
            each == all_[0] for all_ in [*decisions.values(), *receipts.values()] for each in all_
        ),
        "one receipt for each admission": sorted(each.id for each in ledger)
        == sorted(traffic.admitted)
        == sorted(receipts),
        "one port for each car": all(len(ports) == 1 for ports in traffic.calls.values()),
        "the books equal the meters": {each.id: each.energy_kwh for each in ledger} == traffic.metered_kwh,
        "the quote is the bill": all(
            float(each.price_per_kwh) == answer["price_per_kwh"]
            for each in ledger
            for answer in decisions[each.id]
        ),
    }
    counts = Counter(kills=kills, arrivals=traffic.cars, visits=len(ledger))
    return [name for name, holds in checks.items() if not holds], counts
