"""What a charger says of its smart charging, and so the forms in which a limit may be put to it."""

import re
from itertools import product

from stationd.ocpp.news import Command, Form, Unit
from stationd.ocpp.power.outlet import Outlet
from stationd.ocpp.wire.fields import bare
from stationd.ocpp.wire.samples import CURRENT, POWER, REGISTER
from stationd.settings.ocpp import Charger

MOST_LIST_CHARACTERS = 500
_UNITS: dict[str, Unit] = {"a": "A", "current": "A", "w": "W", "power": "W"}


class Abilities:
    """One charger's answers about its settings, which all its connectors share."""

    def __init__(self, settings: Charger) -> None:
        self.settings, self.wants_current = settings, False
        self._said: dict[str, str | None] = {}
        self._lists: list[str] = []  # These lists of measurands are tried in turn.

    def on_boot(self) -> None:
        self._said = {key: value for key, value in self._said.items() if value and key != "measurands"}

    def question(self) -> Command | None:
        """Returns the next setting to ask for before the first profile is sent, if any."""
        wanted = ["top_level"] if self.settings.rate_unit else ["units", "top_level"]
        return next((Command("ask_setting", value=key) for key in wanted if key not in self._said), None)

    def measurands_command(self) -> Command | None:
        """Returns the next step in having power sampled. An unreadable list is not overwritten."""
        if "measurands" not in self._said:
            return Command("ask_setting", value="measurands")
        return Command("set_measurands", value=self._lists[0]) if self._lists else None

    def on_answer(self, command: Command, accepted: bool | None, text: str | None) -> None:
        if command.kind == "ask_setting":
            self._said[str(command.value)] = text
            if command.value == "measurands":
                self._lists = [] if text is None else _with_power(text, wants_current=self.wants_current)
        elif self._lists[:1] == [command.value]:
            self._lists = [] if accepted else self._lists[1:]

    @property
    def top_level(self) -> int:
        """The highest stack level that the charger allows a profile, or 0 if it has not said."""
        top = self._said.get("top_level") or ""
        return int(top) if re.fullmatch("[0-9]{1,6}", top) else 0

    def forms(self, outlet: Outlet) -> list[Form]:
        """Returns the forms of profile to try, the likeliest first.

        AC chargers disagree on how many phases a limit in watts is for, so they get amperes. A high level
        outranks what an earlier operator has left, but some chargers lose the very top one in a power cut.
        """
        said = {_UNITS.get(bare(word)) for word in re.split(r"[,; ]", self._said.get("units") or "")} - {None}
        prefers_amperes = said == {"A"} or (outlet.is_ac and said != {"W"})
        units: list[Unit] = ["A", "W"] if prefers_amperes else ["W", "A"]
        if self.settings.rate_unit:
            units = ["W" if self.settings.rate_unit == "watts" else "A"]
        levels = dict.fromkeys((max(self.top_level - 1, 0), 0))
        return [
            Form(unit, level, is_absolute, outlet.named_phases)
            for unit, level, is_absolute in product(units, levels, (False, True))
        ]


def _with_power(listed: str, *, wants_current: bool) -> list[str]:
    """Returns lists of measurands to try in turn: the charger's own, plus power or current if lacking."""
    names = [name for each in listed.split(",") if (name := each.strip())]
    known = set(map(bare, names))
    names += [REGISTER] * (bare(REGISTER) not in known)
    lacking = [each for each in (POWER, CURRENT) if bare(each) not in known]
    if not wants_current and POWER not in lacking:
        return []
    additions = [lacking] * (wants_current and len(lacking) > 1) + [[each] for each in lacking]
    lists = [",".join([*names, *each]) for each in additions]
    return [each for each in lists if len(each) <= MOST_LIST_CHARACTERS]
