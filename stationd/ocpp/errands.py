"""*Errands* are the owner's commands to a charger. Each is sent once, and ends with the charger's answer."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from stationd.messages import ChargerCommand, ChargerResult, ChargerSetting
from stationd.ocpp.news import Clock, Command

ANSWER_WITHIN_S = 30  # A lock's motor, or a report of all settings, can take long.
MOST_WAITING, MOST_SETTINGS = 8, 2000
MASK = "********"
_SECRET = re.compile(
    r"(?<!by)pass|pwd|secret|psk|credential|(pin|puk)(?!g)|key(?!board|pad)|token|(id|rfid)tag\W*\d*$|tagid|rfid(uid|id)",
    re.IGNORECASE,
)
_SECRET_IN_URL = re.compile(r"(?<=://)\S+(?=@)|(?<=\?)\S+=\S+")
_GOOD_ANSWERS = ("Accepted", "RebootRequired", "Scheduled", "Unlocked")


def masked_value(key: str, value: str | None) -> str | None:
    """Hides a secret setting. Vendors' names vary, so any name that hints at a secret counts as one."""
    if not value or value.lower() in ("true", "false"):
        return value
    return MASK if _SECRET.search(key) else _SECRET_IN_URL.sub(MASK, value)


def action_of(command: ChargerCommand) -> str:
    """Describes the command in words for the log, with secrets masked."""
    details = {
        "reset": "hard" * command.hard,
        "unlock": f"connector {command.connector}",
        "get": command.key or "all settings",
        "set": f"{command.key} to {masked_value(command.key or '', command.value)}",
    }
    return f"charger {command.charger}: {command.command} {details.get(command.command, '')}".rstrip()


@dataclass(eq=False)
class Errand:
    command: ChargerCommand
    number: int  # It names the report with which a 2.0.1 charger lists its settings.
    due_s: float
    tell: Callable[[ChargerResult], object]
    is_sent: bool = False
    settings: list[ChargerSetting] = field(default_factory=list)

    def add_settings(self, settings: Iterable[ChargerSetting]) -> None:
        for each in settings:
            if len(self.settings) < MOST_SETTINGS:
                self.settings.append(
                    ChargerSetting(each.key, masked_value(each.key, each.value), each.readonly)
                )


class Errands:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._count = clock, 0
        self._open: dict[int, Errand] = {}

    def add(self, command: ChargerCommand, tell: Callable[[ChargerResult], object]) -> None:
        self._count += 1
        errand = self._open[self._count] = Errand(
            command, self._count, self._clock.monotonic() + ANSWER_WITHIN_S, tell
        )
        if len(self._open) > MOST_WAITING:
            self.fail(errand, "too many commands wait for this charger")

    def find(self, number: object) -> Errand | None:
        return self._open.get(number) if isinstance(number, int) else None

    def __getitem__(self, command: Command) -> Errand:
        return self._open[int(command.value)]

    def take(self) -> Command | None:
        """Returns the next unsent errand as a command, and fails the overdue errands ahead of it."""
        for errand in list(self._open.values()):
            if self._clock.monotonic() > errand.due_s:
                self.fail(errand, f"the charger gave no answer within {ANSWER_WITHIN_S} s")
            elif not errand.is_sent:
                errand.is_sent = True
                return Command("errand", value=errand.number)
        return None

    def on_connection(self) -> None:
        """Fails all open errands. None is retried: a late reset could cut off the next car's charge."""
        for errand in list(self._open.values()):
            self.fail(errand, "the charger's connection ended before it answered")

    def finish(self, errand: Errand, answer: str) -> None:
        result = ChargerResult(errand.command.command_id, "done", f"the charger answered {answer}", answer)
        self._end(errand, result if answer in _GOOD_ANSWERS else replace(result, result="refused"))

    def fail(self, errand: Errand, cause: str) -> None:
        self._end(errand, ChargerResult(errand.command.command_id, "failed", cause))

    def _end(self, errand: Errand, result: ChargerResult) -> None:
        del self._open[errand.number]
        errand.tell(replace(result, settings=tuple(errand.settings)))
