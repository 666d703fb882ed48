"""What the people and machines of a fault run share: a clock, random draws, and a way to the broker."""

from collections import Counter, deque
from datetime import UTC, datetime
from random import Random

from sim_harness.chaos.board import Board
from sim_harness.chaos.judging import Document, parse
from sim_harness.hosts.memory_broker import Connection, Packet
from stationd.daemon.transport import Message
from stationd.messages import encode

RECONNECT_S = 20


class Site:
    def __init__(self, board: Board, random: Random) -> None:
        self.board, self.random, self.checks, self.timeline = board, random, board.checks, board.timeline
        self.root = f"{board.settings.topic_root}/"
        self.truth, self.calm = board.checks.truth, False
        self.quirks: Counter[str] = Counter()
        self._has_quirk: dict[str, bool] = {}

    def chance(self, share: float) -> bool:
        """True with that probability while faults last, and never afterwards."""
        return not self.calm and self.random.random() < share

    def quirk(self, name: str, share: float) -> bool:
        """Like `chance`, but each seed has only half of the quirks, since rare bugs hide among many."""
        if name not in self._has_quirk:
            self._has_quirk[name] = self.random.random() < 0.5
        if happens := self._has_quirk[name] and self.chance(share):
            self.quirks[name] += 1
        return happens

    @property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.timeline.start_wall_s + self.timeline.now_s, UTC)


class Client:
    """An MQTT client that keeps what it cannot send, and sends it late."""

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
        self.away_until_s = max(self.away_until_s, self.site.timeline.now_s + duration_s)
        if self._mqtt:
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
