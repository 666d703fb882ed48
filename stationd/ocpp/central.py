"""The central system: all chargers and ports, and what the daemon's messages mean to them. It does no I/O."""

import secrets
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import msgspec

from stationd.errors import BAD_JSON
from stationd.messages import Assignment
from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.news import Clock
from stationd.ocpp.port import Port
from stationd.ocpp.store import Store
from stationd.ocpp.transactions.connector import Shared
from stationd.ocpp.transactions.walk_ups import WalkUps
from stationd.settings import Settings

SHARED_TOPICS = ("decision", "receipt", "port/+/assignment")
Message = TypeVar("Message")
_RANDOM_HEX = partial(secrets.token_hex, 5)


class _News(msgspec.Struct):
    """As much of a decision, receipt or assignment as concerns the bridge."""

    id: str | None
    admitted: bool = False
    reason: str = ""
    position: int | None = None
    energy_kwh: float | None = None


def own_topics(port: Port) -> tuple[str, str]:
    return f"port/{port.number}/assignment", "availability"


class Central:
    def __init__(
        self, settings: Settings, store: Store, clock: Clock, random_hex: Callable[[], str] = _RANDOM_HEX
    ) -> None:
        self.store, self._walk_ups = store, WalkUps(store, random_hex, settings.ocpp.cards)
        shared = Shared(settings, store, self._walk_ups, clock)
        self.chargers = {name: ChargePoint(shared, name) for name in settings.ocpp.chargers}
        self.ports = [port for charger in self.chargers.values() for port in charger.ports]
        self._by_connector = {port.connector.name: port for port in self.ports}

    def hear_own(self, port: Port, topic: str, payload: bytes, *, retained: bool, again: bool) -> None:
        """One of `own_topics`, on that port's connection. `again`: that is not its first."""
        if topic == "availability":
            port.on_availability(payload)
        elif assignment := _decode(topic, payload, Assignment):
            port.on_assignment(assignment, retained=retained, again=again)

    def hear_shared(self, topic: str, payload: bytes) -> None:
        if not (news := _decode(topic, payload, _News)):
            return
        if topic.startswith("port/") and (level := topic.split("/")[1]).isascii() and level.isdigit():
            self._on_assignment(int(level[:9]), news.id)
        elif news.id and topic == "decision":
            self._on_decision(news.id, news)
        elif news.id and topic == "receipt":
            self._on_receipt(news.id, news.energy_kwh)
        self.store.commit()

    def _on_assignment(self, number: int, visit_id: str | None) -> None:
        self._walk_ups.on_assignment(number, visit_id)
        for port in self.ports:
            if visit_id and port.number != number:
                port.connector.on_called_elsewhere(visit_id)

    def _on_decision(self, visit_id: str, news: _News) -> None:
        walk_up = self._walk_ups.by_id.get(visit_id)
        if walk_up and (port := self._by_connector.get(walk_up.connector)):
            energy_wh = None if news.energy_kwh is None else 1000 * news.energy_kwh
            port.payers.on_decision(walk_up, news.admitted, news.reason, news.position or 0, energy_wh)
        elif news.admitted:
            for port in self.ports:  # what was taken is billed with its decision
                if any(each.taken_id == visit_id for each in port.connector.memory.transactions):
                    port.connector.on_receipt(visit_id, None)

    def _on_receipt(self, visit_id: str, energy_kwh: float | None) -> None:
        for port in self.ports:
            port.connector.on_receipt(visit_id, energy_kwh)
        if walk_up := self._walk_ups.by_id.get(visit_id):
            self._walk_ups.forget(walk_up)


def _decode(topic: str, payload: bytes, kind: type[Message]) -> Message | None:
    try:
        return msgspec.json.decode(payload, type=kind) if payload else None
    except BAD_JSON as error:
        warn_seldom("/message", "ignored a message on %r: %r", topic, str(error))
        return None
