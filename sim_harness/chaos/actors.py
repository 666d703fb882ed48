"""Chargers and drivers that misbehave in every way that the contract allows for."""

from collections import deque
from datetime import UTC, datetime
from functools import partial
from random import Random

from msgspec import convert, to_builtins
from msgspec.structs import replace

from sim_harness.chaos.board import Board
from sim_harness.chaos.checks import Document, parse, require
from sim_harness.hosts.memory_broker import Connection, Packet
from sim_harness.world.chargers import AVAILABLE, SimulatedCharger
from stationd.daemon.transport import Message
from stationd.messages import Assignment, PortStatus, encode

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


class UnrulyCharger(Client, SimulatedCharger):
    def __init__(self, site: Site, number: int) -> None:
        self._number, self.status_topic = number, f"port/{number}/status"
        has_will = site.random.random() < 0.6
        will = (site.root + self.status_topic, b'{"state":"offline"}', True) if has_will else None
        power_kw = site.board.settings.station.port_power_kw * site.random.uniform(0.7, 1.2)
        Client.__init__(self, site, f"charger-{number}", f"port/{number}/assignment", will)
        SimulatedCharger.__init__(self, site.timeline, self._change_status, [], power_kw)
        self._valid_for_s = None if has_will else 3 * READING_S
        self._status, self._order = AVAILABLE, Assignment(None)
        self._done: set[tuple[str, int]] = set()  # a broker's old memory can bring back any of them
        self._last_final: PortStatus | None = None
        self._pulse()

    def connected(self) -> None:
        self._send_status()

    def untold(self) -> list[str]:
        """The visits whose end it has yet to report."""
        unsent = [parse(payload).get("id", "") for _, payload, _ in self._unsent]
        return [*unsent, self.job.id] if self.job else unsent

    def _change_status(self, status: PortStatus) -> None:
        self._status = status
        self._send_status()
        if status is AVAILABLE:
            self._await_driver()

    def _send_status(self) -> None:
        document = to_builtins(self._status) | {"valid_for_s": self._valid_for_s}
        self.send(self.status_topic, document, retain=True)

    def _pulse(self) -> None:
        site = self.site
        site.timeline.after(READING_S, self._pulse)
        if self.job and self.online and not site.chance(0.1):
            self._read(self.job, 0 if site.chance(0.1) else None)
            if self._last_final and self._last_final.id in site.checks.receipts and site.chance(0.1):
                self.send(self.status_topic, replace(self._last_final, energy_kwh=99))
        elif self._valid_for_s and self.online:
            self._send_status()

    def hear(self, document: Document) -> None:
        site, job, self._order = self.site, self.job, convert(document, Assignment)
        if job:
            is_excused = job.id in site.checks.half_told | site.gone
            is_current = document == site.checks.assignments.get(self._number)  # not a broker's old memory
            self.obey(self._order)
            may_stop = is_excused or not is_current
            require(self.job or may_stop, "one car a port", f"{document} while {job.id} is charging")
        self._await_driver()

    def _await_driver(self) -> None:
        if self._order.id:
            delay_s = self.site.random.uniform(0, 0.5) * self.site.board.settings.station.claim_timeout_s
            self.site.timeline.after(delay_s, partial(self._plug_in, self._order))

    def _plug_in(self, order: Assignment) -> None:
        assert order.id and order.leg and order.energy_kwh is not None
        site, key = self.site, (order.id, order.leg)
        is_ready = self.online and self._status.state == "available" and order is self._order
        if is_ready and key not in self._done and order.id not in site.gone | site.plugged:
            self._done.add(key)
            site.plugged.add(order.id)
            if not site.board.online:
                site.checks.started(self._number, *key)
            self.obey(replace(order, energy_kwh=round(order.energy_kwh, 3)))  # its meter counts whole Wh

    def _close(self, final: PortStatus) -> None:
        site, delivery = self.site, self._deliveries.pop()
        site.checks.metered_kwh[delivery.id] += delivery.energy_kwh
        site.plugged.discard(delivery.id)
        is_fault = final.state == "faulted"
        if site.chance(0.06):
            site.checks.half_told.add(delivery.id)
            final = PortStatus("faulted" if is_fault else "available")
        if is_fault:
            self._block(final, site.random.uniform(0, 900))
        elif final.id and site.random.random() < 0.5:
            self._last_final = replace(final, state="finished")
            self._block(self._last_final, site.random.uniform(0, 900 if site.chance(0.1) else 60))
        else:
            self._report(final)

    def break_down(self) -> None:
        if self.job:
            self._finish(self.job, self._metered_kwh(self.job), "faulted")
        else:
            self._block(PortStatus("faulted"), self.site.random.uniform(0, 900))

    def be_taken(self) -> None:
        """A car that was never called plugs in."""
        if self._status.state == "available":
            status = self.site.random.choice([PortStatus("occupied"), PortStatus("charging", "stranger")])
            self._block(status, self.site.random.uniform(0, 600))
