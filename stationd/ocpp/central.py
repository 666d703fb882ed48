"""The central system: all chargers and ports, and what the daemon's messages mean to them. It does no I/O."""

import secrets
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from stationd.errors import BAD_JSON, SettingsError
from stationd.messages import Assignment, ChargerCommand, ChargerResult, Decision, Receipt
from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.errands import action_of
from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.news import Clock
from stationd.ocpp.port import Port
from stationd.ocpp.store import Store
from stationd.ocpp.strangers import Strangers
from stationd.ocpp.transactions.connector import Shared
from stationd.ocpp.transactions.walk_ups import WalkUps
from stationd.settings import Settings
from stationd.topics import Role, subscriptions

SHARED_TOPICS = subscriptions(Role.BRIDGE, but=("availability", "charger_command"))
Message = TypeVar("Message")
_RANDOM_HEX = partial(secrets.token_hex, 5)


def own_topics(port: Port) -> tuple[str, str]:
    return f"port/{port.number}/assignment", "availability"


class Central:
    def __init__(
        self, settings: Settings, store: Store, clock: Clock, random_hex: Callable[[], str] = _RANDOM_HEX
    ) -> None:
        self.store, self._walk_ups = store, WalkUps(store, random_hex, settings.ocpp.cards)
        self.strangers = Strangers(clock)
        self._shared = Shared(settings, store, self._walk_ups, clock, self.strangers)
        self.chargers: dict[str, ChargePoint] = {}
        self.configure(settings)

    def check_change(self, settings: Settings) -> None:
        """Raises SettingsError if a running charge would change its port, since both ports would bill it."""
        for name, charger in self.chargers.items():
            new = settings.ocpp.chargers.get(name)
            for port in (each for each in charger.ports if each.connector.running):
                if not new or new.connectors_by_port().get(port.number) != port.connector.numbers:
                    raise SettingsError(
                        f"a car is charging at port {port.number}, which the new settings move "
                        f"or remove; reload again when that charge has ended"
                    )

    def configure(self, settings: Settings) -> None:
        """Applies the settings. A charger whose ports have changed is rebuilt from storage."""
        self._shared, before = self._shared._replace(settings=settings), self.chargers
        self._walk_ups.set_cards(settings.ocpp.cards)
        self.chargers = {}
        for name, own in settings.ocpp.chargers.items():
            if (old := before.get(name)) and old.settings.chargers[name].connectors == own.connectors:
                old.configure(settings)
                self.chargers[name] = old
            else:
                self.chargers[name] = ChargePoint(self._shared, name)
        self.ports = [port for charger in self.chargers.values() for port in charger.ports]
        self._by_connector = {port.connector.name: port for port in self.ports}

    def obey(self, payload: bytes, tell: Callable[[ChargerResult], object]) -> None:
        """Carries out a message on `charger_command`, and calls `tell` with the result, perhaps later."""
        if not (command := _decode("charger_command", payload, ChargerCommand)):
            return
        if command.command == "list":
            tell(self._listing(command))
            return

        def tell_with_action(result: ChargerResult) -> None:
            log.info("%r, asked by %r: %r", action := action_of(command), command.by, result.message)
            tell(replace(result, action=action, by=command.by))

        charger = self.chargers.get(command.charger or "")
        if not charger:
            cause = f"the settings have no such charger; they have {', '.join(self.chargers) or 'none'}"
        elif command.connector and command.connector not in charger.by_number:
            cause = f"it has no such connector; the settings give it {', '.join(map(str, charger.by_number))}"
        elif not charger.is_connected:
            cause = "the charger is not connected, so nothing was sent"
        else:
            charger.errands.add(command, tell_with_action)
            charger.ports[0].connector.wake()
            return
        tell_with_action(ChargerResult(command.command_id, "failed", cause))

    def _listing(self, command: ChargerCommand) -> ChargerResult:
        listed = self._shared.settings.ocpp.names_by_tag()
        return ChargerResult(
            command.command_id,
            "done",
            "these chargers are connected",
            connected=tuple(name for name, each in self.chargers.items() if each.is_connected),
            knocks=self.strangers.knocks,
            cards=tuple(
                each for each in self.strangers.cards if command.with_cards and each.tag not in listed
            ),
        )

    def hear_own(self, port: Port, topic: str, payload: bytes, *, retained: bool, again: bool) -> None:
        """Takes a message on the port's own connection. `again` says that the port has reconnected."""
        if topic == "availability":
            port.on_availability(payload)
        elif assignment := _decode(topic, payload, Assignment):
            port.on_assignment(assignment, retained=retained, again=again)

    def hear_shared(self, topic: str, payload: bytes) -> None:
        """Takes a message on a topic that concerns all ports: any assignment, a decision or a receipt."""
        if topic.startswith("port/") and (level := topic.split("/")[1]).isascii() and level.isdigit():
            if assignment := _decode(topic, payload, Assignment):
                self._on_assignment(int(level[:9]), assignment.id)
        elif topic == "decision" and (decision := _decode(topic, payload, Decision)):
            self._on_decision(decision)
        elif topic == "receipt" and (receipt := _decode(topic, payload, Receipt)):
            self._on_receipt(receipt.id, float(receipt.energy_kwh))
        self.store.commit()

    def _on_assignment(self, number: int, visit_id: str | None) -> None:
        self._walk_ups.on_assignment(number, visit_id)
        for port in self.ports:
            if visit_id and port.number != number:
                port.connector.on_called_elsewhere(visit_id)

    def _on_decision(self, decision: Decision) -> None:
        walk_up = self._walk_ups.by_id.get(visit_id := decision.id)
        if walk_up and (port := self._by_connector.get(walk_up.connector)):
            energy_wh = None if decision.energy_kwh is None else 1000 * float(decision.energy_kwh)
            port.payers.on_decision(
                walk_up, decision.admitted, decision.reason, decision.position or 0, energy_wh
            )
        elif decision.admitted:
            for port in self.ports:  # A charge reported as `taken` is billed as soon as it is admitted.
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
