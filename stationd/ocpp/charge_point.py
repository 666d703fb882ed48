"""One charger of either version: routes what it says to its connectors, and picks its next command."""

import json
import re
from collections import deque

from stationd.messages import ChargerInfo
from stationd.ocpp.errands import Errands
from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.memory import ChargerMemory, Transaction, TransactionId
from stationd.ocpp.news import OUT_OF_ORDER, SETTLE_S, Command, Start, tag_of
from stationd.ocpp.port import Port
from stationd.ocpp.power.abilities import Abilities
from stationd.ocpp.power.status import Power
from stationd.ocpp.transactions.connector import Connector, Shared
from stationd.ocpp.wire.fields import Fields, Refusal
from stationd.ocpp.wire.samples import Samples
from stationd.settings import Settings
from stationd.settings.supply import LEAST_AMPS

MOST_ODDITIES = 20
MOST_ID = 2**31 - 1


class ChargePoint:
    def __init__(self, shared: Shared, name: str) -> None:
        self.name, self.settings, self.clock = name, shared.settings.ocpp, shared.clock
        self._store, self.memory = shared.store, shared.store.load(ChargerMemory, name)
        self.cards, self._strangers = self.settings.names_by_tag(), shared.strangers
        self.errands = Errands(self.clock)
        self.faults: dict[int, str] = {}  # Each connector's error code. Connector 0 is the whole charger.
        own = self.settings.chargers[name]
        self._abilities = Abilities(own)
        self._connectors = [
            Connector(shared, name, numbers, self.memory.twins)
            for numbers in own.connectors_by_port().values()
        ]
        self.ports = [
            Port(each, Power(each, self._abilities, self.tolerate), self.info, self.faults)
            for each in self._connectors
        ]
        self.by_number = {number: port for port in self.ports for number in port.connector.numbers}
        self._version: str | None = None
        self._oddities: tuple[str, ...] = ()
        self._chores: deque[Command] = deque()
        self._unsaid: set[int] = set()  # These connectors have given no status since the connect.
        self._forget_own_status_s: float | None = None

    def configure(self, settings: Settings) -> None:
        """Applies new settings, in which the charger's connectors must have the same ports as before."""
        interval_s, self.settings = self.settings.meter_interval_s, settings.ocpp
        self.cards, self._abilities.settings = settings.ocpp.names_by_tag(), settings.ocpp.chargers[self.name]
        for port in self.ports:
            port.connector.configure(settings)
            port.power.profiles.follow_settings()
        if (new_s := self.settings.meter_interval_s) not in (None, interval_s):
            self._chores.append(Command("set_interval", value=new_s or 0))
        self.save()

    @property
    def is_connected(self) -> bool:
        return self._connectors[0].connected

    def info(self) -> ChargerInfo:
        memory = self.memory
        return ChargerInfo(
            self.name, memory.vendor, memory.model, memory.firmware, self._version, self._oddities
        )

    def tolerate(self, oddity: str) -> None:
        """Notes a breach of the standard, which is logged once and shown in the port's status."""
        if oddity not in self._oddities and len(self._oddities) < MOST_ODDITIES:
            self._oddities += (oddity,)
            log.warning("%r: tolerated: %s", self.name, oddity)

    def save(self) -> bool:
        """Stores the charger and its connectors, and returns whether the write succeeded."""
        self._store.put(self.name, self.memory)
        for connector in self._connectors:
            connector.wake()
            self._store.put(connector.name, connector.memory)
        return self._store.commit()

    def must_save(self) -> None:
        """Saves, or asks the charger to repeat its call. The news stays in memory, in case it never does."""
        if not self.save():
            raise Refusal("internal", "this could not be stored; send it again")

    # What the charger says

    def on_connection(self, version: str | None) -> None:
        """Notes that the charger has connected with this OCPP version. None means it is gone."""
        self._version, self._forget_own_status_s = version or self._version, None
        for connector in self._connectors:
            connector.on_connection(version is not None)
        self.errands.on_connection()
        self._set_up()

    def on_boot(self, vendor: str | None, model: str | None, firmware: str | None) -> None:
        log.info("%r booted: %r %r, firmware %r", self.name, vendor, model, firmware)
        self.memory.vendor, self.memory.model, self.memory.firmware = vendor, model, firmware
        for connector in self._connectors:
            connector.on_boot()
        self._abilities.on_boot()
        for port in self.ports:
            port.power.profiles.has_booted = True
        self._set_up()

    def _set_up(self) -> None:
        """Queues what follows a connect or a boot: setting the interval, and asking for statuses."""
        self._chores.clear()
        for port in self.ports:
            port.power.profiles.on_connection()
        self._unsaid = set(self.by_number)
        if interval_s := self.settings.meter_interval_s:
            self._chores.append(Command("set_interval", value=interval_s))
        self._chores += [Command("ask_status", number) for number in (0, *self.by_number)]
        self.save()

    def on_sign_of_life(self) -> None:
        for connector in self._connectors:
            connector.on_sign_of_life()

    def port(self, number: int) -> Port | None:
        """Returns the port of that connector, or warns that the settings lack it."""
        if number not in self.by_number and number:
            text = "%r: connector %d is not in the settings; add it under ocpp.chargers.<id>.connectors"
            warn_seldom(f"{self.name}/connector", text, self.name, min(abs(number), MOST_ID))
        return self.by_number.get(number)

    @property
    def only_number(self) -> int | None:
        """The connector that a message must mean if it names none, or None if there are several ports."""
        return self.ports[0].connector.number if len(self.ports) == 1 else None

    def on_status(self, number: int, status: str, *, is_inferred: bool = False) -> None:
        """Takes a connector's status. `is_inferred` says that it was deduced from a 2.0.1 event."""
        if not is_inferred:
            self._unsaid.discard(number)
        if number == 0:
            self._forget_own_status_s = None
            for connector in self._connectors:
                connector.on_charger_status(status)
        elif port := self.port(number):
            port.connector.on_plug_status(number, status)
        self.save()

    def on_fault(self, number: int, code: str | None) -> None:
        """Notes a connector's error code, or with None that its error is over."""
        if code and (number == 0 or number in self.by_number):
            self.faults[number] = code
            warn_seldom(f"{self.name}/error/{code}", "%r connector %d reports %r", self.name, number, code)
        else:
            self.faults.pop(number, None)

    def is_expected(self, tag: str) -> bool:
        """Whether the tag is a listed card's, a called visit's, or a running transaction's."""
        return tag in self.cards or any(
            port.payers.call_for(tag) or ((running := port.connector.running) and running.tag == tag)
            for port in self.ports
        )

    def authorize(self, tag: str) -> bool:
        """Whether the tag may charge. An unknown card is noted, so that the owner can add it."""
        if not (is_expected := self.is_expected(tag)) and tag and not re.fullmatch("[0-9A-F]{20}", tag):
            self._strangers.on_card(tag, self.name)
            walk_up = ", with  walk_up: card" * (self.settings.walk_up == "off")
            text = "%r: an unknown card was shown; to let it in, add under ocpp.cards%s:  NAME: %s"
            warn_seldom(f"{self.name}/{tag}", text, self.name, walk_up, json.dumps(tag[:36]))
        return is_expected

    def call_tags(self) -> dict[str, int]:
        """Maps the tag of each call that may still start to its connector's number."""
        return {tag_of(call.id): each.number for each in self._connectors for call in each.memory.calls}

    def find(self, wanted: TransactionId | None) -> tuple[Port, Transaction] | None:
        """Finds a transaction by its id. If several match, a running one wins, and then an exact match."""
        found = [(port, each) for port in self.ports if (each := port.connector.find(wanted))]
        return max(found, key=lambda pair: (pair[1].running, pair[1].id == wanted), default=None)

    def on_start(self, number: int, start: Start) -> Transaction:
        port = self.by_number[number]
        transaction = self._started(port, start)
        transaction.connector = number if len(port.connector.numbers) > 1 else None
        return transaction

    def _started(self, port: Port, start: Start) -> Transaction:
        """Returns the start's transaction. In 1.6 we choose the id, and must recognise a repeat."""
        card = self.cards.get(start.tag)
        self.authorize(start.tag)
        if start.id is not None:
            return port.payers.on_start(start.id, start, card)
        if repeated := port.payers.repeated(start, card):
            return repeated
        assert start.digest
        transaction_id = start.digest
        while self.find(transaction_id):
            transaction_id = transaction_id % MOST_ID + 1
        return port.payers.on_start(transaction_id, start, card)

    def decide(self, transaction: Transaction) -> bool | None:
        """Whether the transaction may go on, or None while the daemon is still being asked."""
        for port in self.ports if transaction.verdict == "pending" else ():
            port.review()
        is_pending = transaction.verdict == "pending" and transaction.running
        return None if is_pending else transaction.verdict != "refused"

    def on_samples(self, port: Port, transaction: Transaction, samples: Samples, *, has_id: bool) -> None:
        port.connector.on_samples(transaction, samples, has_id=has_id)
        if has_id:
            port.orders.on_named_samples(transaction)
        if (samples.others or samples.signed) and not samples.registers and transaction.running:
            port.orders.on_blank_samples(samples.others)

    def on_unnamed_samples(self, port: Port, samples: Samples, moments: list[Fields]) -> None:
        """Takes samples that name no transaction. Once the cable is out, they may be the next car's."""
        connector = port.connector
        last = connector.running or next(reversed(connector.memory.transactions), None)
        if last and last.running and not (last.seems_over and connector.memory.unplugged and last.energy_wh):
            self.on_samples(port, last, samples, has_id=False)
            if last.samples != "named" or not samples.registers:
                # Unnamed energy beside named samples may be another meter's.
                port.power.on_samples(last, samples, moments)
        elif last and connector.is_open(last):
            connector.on_samples(last, Samples(signed=samples.signed), has_id=False)

    # What the charger is told

    def take_command(self) -> Command | None:
        """Returns the most urgent command. The caller must pass its outcome to `on_answer`."""
        ports = self.ports
        for port in ports:
            port.power.review()
            port.orders.review()
            self._chores += port.orders.ask_for_energy()
        if self._forget_own_status_s and self.clock.monotonic() > self._forget_own_status_s:
            self.tolerate("it does not repeat the status of connector 0, so an old one is forgotten")
            self.on_status(0, "Available")
        for next_command in (
            *(port.orders.stop for port in ports),
            *(port.power.profiles.urgent_command for port in ports),
            *(port.orders.start for port in ports),
            *(port.power.profiles.other_command for port in ports),
        ):
            if command := next_command():
                return command
        if command := self.errands.take():
            return command
        while self._chores:
            if self._is_needed(chore := self._chores.popleft()):
                return chore
        return (
            self._abilities.measurands_command()
            if any(port.power.profiles.grant.is_shared for port in ports)
            else None
        )

    def _is_needed(self, chore: Command) -> bool:
        """Whether a queued command is still worth sending. A status is asked for only if none has come.

        Asking about an old fault on connector 0 also arms the timer that forgets the fault if it is not
        repeated.
        """
        if chore.kind != "ask_status":
            return True
        if chore.connector:
            return chore.connector in self._unsaid
        connector = self._connectors[0]
        is_old = connector.charger_status_s < connector.connected_s
        if is_needed := connector.memory.charger_status in OUT_OF_ORDER and is_old:
            self._forget_own_status_s = float("inf")
        return is_needed

    def on_answer(self, command: Command, accepted: bool | None, text: str | None = None) -> None:
        """Passes the charger's answer to whoever sent the command. `text` is a setting or limit asked for."""
        if command.kind in ("start", "stop"):
            self.by_number[command.connector].orders.on_answer(command, accepted)
        elif command.kind in ("set_profile", "clear_profile"):
            self.by_number[command.connector].power.profiles.on_answer(command, accepted)
        elif command.kind == "ask_limit":
            self.by_number[command.connector].power.allows_nothing = (
                float(text) < LEAST_AMPS if text else None
            )
        elif command.kind == "clear_others":
            for port in self.ports:
                port.power.profiles.on_others_cleared(command, accepted)
        elif command.kind in ("ask_setting", "set_measurands"):
            self._abilities.on_answer(command, accepted, text)
        elif command == Command("ask_status") and self._forget_own_status_s:
            self._forget_own_status_s = self.clock.monotonic() + SETTLE_S * (5 if accepted else 1)
        elif command.kind == "set_interval" and not accepted:
            log.info("%r keeps its own interval between samples", self.name)
