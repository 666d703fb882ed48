"""Chargers and drivers that misbehave in every way that the contract allows for."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from random import Random

from sim_harness.chaos.board import Board
from sim_harness.chaos.checks import Document, parse, require
from sim_harness.hosts.memory_broker import Connection, Packet
from stationd.daemon.transport import Message
from stationd.messages import encode

RECONNECT_S = 20
READING_S = 120


class Site:
    """What the actors share."""

    def __init__(self, board: Board, random: Random) -> None:
        self.board, self.random, self.checks, self.timeline = board, random, board.checks, board.timeline
        self.root = f"{board.settings.topic_root}/"
        self.calm = False
        self.gone: set[str] = set()  # drivers who will not come to a port
        self.plugged: set[str] = set()

    def chance(self, share: float) -> bool:
        return not self.calm and self.random.random() < share


class Client:
    """Keeps what it cannot send, and sends it late."""

    def __init__(self, site: Site, name: str, topic: str, will: Packet | None = None) -> None:
        self.site, self._name, self._topic, self._will = site, name, site.root + topic, will
        self._unsent: deque[Packet] = deque()
        self._mqtt: Connection | None = None
        self.away_until_s = 0.0

    @property
    def online(self) -> bool:
        return self._mqtt is not None and self._mqtt.is_open

    def connect(self) -> None:
        site = self.site
        if not site.board.broker_up or site.timeline.now_s < self.away_until_s:
            self._lost()
            return
        self._mqtt = site.board.broker.connect(self._name, self._receive, will=self._will, lost=self._lost)
        while self._unsent:
            self._mqtt.publish(*self._unsent.popleft())
        self.connected()
        self._mqtt.subscribe([self._topic])

    def cut(self, duration_s: float) -> None:
        if self._mqtt and self.online:
            self.away_until_s = self.site.timeline.now_s + duration_s
            self._mqtt.drop()

    def _lost(self) -> None:
        away_s = max(self.away_until_s - self.site.timeline.now_s, 0)
        self.site.timeline.after(away_s + self.site.random.uniform(0.1, RECONNECT_S), self.connect)

    def send(self, topic: str, document: object, retain: bool = False) -> None:
        for _ in range(2 if self.site.chance(0.05) else 1):
            packet = self.site.root + topic, encode(document), retain
            if self._mqtt and self.online:
                self._mqtt.publish(*packet)
            else:
                self._unsent.append(packet)

    def _receive(self, message: Message) -> None:
        message.acknowledge()
        self.hear(parse(message.payload))

    def connected(self) -> None:
        pass

    def hear(self, document: Document) -> None:
        raise NotImplementedError


class Kiosk(Client):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "kiosk", "decision")
        self.arrivals: list[str] = []
        self._answered: set[str] = set()

    def arrive(self, visit_id: str) -> None:
        site, random = self.site, self.site.random
        arrival: Document = {
            "id": visit_id,
            "energy_kwh": random.choice([None, random.randint(500, 15_000) / 1000]),
        }
        if site.chance(0.5):
            arrival["ts"] = datetime.fromtimestamp(site.timeline.start_wall_s + site.timeline.now_s, UTC)
        if site.chance(0.15):
            arrival["port"] = random.randint(1, site.board.settings.station.ports)
        self.arrivals.append(visit_id)
        self._ask(arrival)
        if site.chance(0.15):
            site.timeline.after(random.uniform(0, 3000), partial(self.send, "arrival", arrival))
        if site.chance(0.1):
            site.gone.add(visit_id)
        elif site.chance(0.15):
            site.timeline.after(random.uniform(0, 900), partial(self._leave, visit_id))

    def _ask(self, arrival: Document) -> None:
        if arrival["id"] not in self._answered:
            self.site.timeline.after(90, partial(self._ask, arrival))
            if not self.site.chance(0.05):
                self.send("arrival", arrival)

    def _leave(self, visit_id: str) -> None:
        self.site.gone.add(visit_id)
        self.send("departure", {"id": visit_id})

    def hear(self, document: Document) -> None:
        if document["reason"] != "unavailable":
            self._answered.add(document["id"])


@dataclass
class _Job:
    id: str
    leg: int
    energy_kwh: Decimal
    started_s: float


class UnrulyCharger(Client):
    def __init__(self, site: Site, number: int) -> None:
        self._number, self.status_topic = number, f"port/{number}/status"
        has_will = site.random.random() < 0.6
        will = site.root + self.status_topic, b'{"state":"offline"}', True
        super().__init__(site, f"charger-{number}", f"port/{number}/assignment", will if has_will else None)
        self._valid_for_s = None if has_will else 3 * READING_S
        self._power_kw = site.board.settings.station.port_power_kw * site.random.uniform(0.7, 1.2)
        self._status: Document = {"state": "available"}
        self._order: Document = {"id": None}
        self._done: set[tuple[str, int]] = set()
        self._last_final: Document | None = None
        self.job: _Job | None = None
        self._pulse()

    def connected(self) -> None:
        self._report(self._status)

    def untold(self) -> list[str]:
        """The visits whose end it has yet to report."""
        unsent = [parse(payload).get("id", "") for _, payload, _ in self._unsent]
        return [*unsent, self.job.id] if self.job else unsent

    def _report(self, status: Document) -> None:
        self._status = status
        self.send(self.status_topic, status | {"valid_for_s": self._valid_for_s}, retain=True)

    def _pulse(self) -> None:
        site = self.site
        site.timeline.after(READING_S, self._pulse)
        if self.job and self.online and not site.chance(0.1):
            self._report(self._reading("charging", Decimal(0) if site.chance(0.1) else self._meter_kwh()))
            if self._last_final and self._last_final["id"] in site.checks.receipts and site.chance(0.1):
                self.send(self.status_topic, self._last_final | {"energy_kwh": 99})
        elif self._valid_for_s and self.online:
            self._report(self._status)

    def _meter_kwh(self) -> Decimal:
        assert self.job
        flowed_wh = int((self.site.timeline.now_s - self.job.started_s) * self._power_kw / 3.6)
        return min(Decimal(flowed_wh) / 1000, self.job.energy_kwh)

    def _reading(self, state: str, energy_kwh: Decimal) -> Document:
        assert self.job
        return {"state": state, "id": self.job.id, "leg": self.job.leg, "energy_kwh": energy_kwh}

    def hear(self, document: Document) -> None:
        site, job, self._order = self.site, self.job, document
        if job and (document["id"], document.get("leg")) != (job.id, job.leg):
            is_excused = job.id in site.checks.half_told | site.gone
            is_current = document == site.checks.assignments.get(self._number)  # not a broker's old memory
            require(is_excused or not is_current, "one car a port", f"{document} while {job.id} is charging")
            self._stop(job, "finished")
        self._await_driver()

    def _await_driver(self) -> None:
        if self._order["id"]:
            delay_s = self.site.random.uniform(0, 0.5) * self.site.board.settings.station.claim_timeout_s
            self.site.timeline.after(delay_s, partial(self._start, self._order))

    def _start(self, order: Document) -> None:
        site, key = self.site, (order["id"], order["leg"])
        is_ready = self.online and self._status["state"] == "available" and order is self._order
        if not is_ready or key in self._done or order["id"] in site.gone | site.plugged:
            return
        self.job = job = _Job(
            *key, Decimal(order["energy_kwh"]).quantize(Decimal("0.001")), site.timeline.now_s
        )
        self._done.add(key)
        site.plugged.add(job.id)
        if not site.board.online:
            site.checks.started(self._number, *key)
        self._report(self._reading("charging", Decimal(0)))
        ending = site.random.choice(["finished", "available"])
        site.timeline.after(
            float(job.energy_kwh) / self._power_kw * 3600 + 1, partial(self._stop, job, ending)
        )

    def _stop(self, job: _Job, state: str) -> None:
        site = self.site
        if job is not self.job:
            return
        final = self._reading(state, energy_kwh := self._meter_kwh())
        site.checks.metered_kwh[job.id] += energy_kwh
        site.plugged.discard(job.id)
        self.job = None
        if site.chance(0.06):
            site.checks.half_told.add(job.id)
            final = {"state": "faulted" if state == "faulted" else "available"}
        elif state == "finished":
            self._last_final = final
        self._report(final)
        if final["state"] != "available":
            self._recover_after(site.random.uniform(0, 900 if state == "faulted" or site.chance(0.1) else 60))

    def _recover_after(self, delay_s: float) -> None:
        def recover(status: Document) -> None:
            if self._status is status:
                self._report({"state": "available"})
                self._await_driver()

        self.site.timeline.after(delay_s, partial(recover, self._status))

    def break_down(self) -> None:
        if self.job:
            self._stop(self.job, "faulted")
        else:
            self._report({"state": "faulted"})
            self._recover_after(self.site.random.uniform(0, 900))

    def be_taken(self) -> None:
        """A car that was never called plugs in."""
        if self._status["state"] == "available":
            self._report(
                self.site.random.choice([{"state": "occupied"}, {"state": "charging", "id": "stranger"}])
            )
            self._recover_after(self.site.random.uniform(0, 600))
