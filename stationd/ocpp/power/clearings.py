"""The calls that clear an earlier operator's profiles. OCPP 1.6 cannot list those, so they go by purpose."""

from collections import deque
from typing import Literal

from stationd.ocpp.news import Command

Purpose = Literal["TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"]


class Clearings:
    """A queue of such calls. Connector 0 stands for the profiles that were set for the whole charger."""

    def __init__(self) -> None:
        self._due: deque[Command] = deque()
        self._tried: set[Command] = set()

    def on_connection(self) -> None:
        self._due.clear()
        self._tried.clear()

    def clear(self, connectors: list[int], purpose: Purpose) -> None:
        self._due += (Command("clear_others", number, purpose) for number in connectors)

    def clear_once(self, connectors: list[int], purpose: Purpose, level: int | None = None) -> None:
        """Queues a clearing, unless it has been tried on this connection already."""
        commands = [Command("clear_others", number, purpose, level=level) for number in connectors]
        self._due += [each for each in commands if each not in self._tried]
        self._tried.update(commands)

    def ask_limit(self, connector: int) -> None:
        """Queues a question whose answer shows whether somebody else's profile allows no power."""
        self._due.append(Command("ask_limit", connector))

    def take(self) -> Command | None:
        return self._due.popleft() if self._due else None
