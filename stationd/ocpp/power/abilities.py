"""What a charger says of its smart charging, and so the forms in which a limit may be put to it."""

import math
import re
from itertools import product

from stationd.ocpp.news import Command, Form, Rate, Unit
from stationd.ocpp.wire.fields import bare
from stationd.ocpp.wire.samples import CURRENT, POWER, REGISTER
from stationd.settings.ocpp import Charger

LEAST_AMPS = 6  # an AC car may not draw under a lower limit
MOST_AC_KW, MOST_AC_VOLTS = 44, 300
MOST_KW = 1e6
MOST_LIST_CHARACTERS = 500
_UNITS: dict[str, Unit] = {"a": "A", "current": "A", "w": "W", "power": "W"}


class Abilities:
    """Shared by its connectors."""

    def __init__(self, settings: Charger) -> None:
        self.settings, self._amp_w = settings, settings.volts * settings.phases
        self.least_kw = LEAST_AMPS * self._amp_w / 1000
        self._said: dict[str, str | None] = {}
        self._lists: list[str] = []  # of measurands, to try in turn

    def on_boot(self) -> None:
        self._said = {key: value for key, value in self._said.items() if value and key != "measurands"}

    def question(self) -> Command | None:
        """One that should be answered before the first profile."""
        wanted = ["top_level"] if self.settings.rate_unit else ["units", "top_level"]
        return next((Command("ask_setting", value=key) for key in wanted if key not in self._said), None)

    def chore(self) -> Command | None:
        """A list of measurands that cannot be read is left alone, since a new one would replace it."""
        if "measurands" not in self._said:
            return Command("ask_setting", value="measurands")
        return Command("set_measurands", value=self._lists[0]) if self._lists else None

    def on_answer(self, command: Command, accepted: bool | None, text: str | None) -> None:
        if command.kind == "ask_setting":
            self._said[str(command.value)] = text
            if command.value == "measurands":
                self._lists = [] if text is None else _with_power(text)
        elif self._lists[:1] == [command.value]:
            self._lists = [] if accepted else self._lists[1:]

    def forms(self, port_kw: float) -> list[Form]:
        """The likeliest first. The top level outranks what an earlier operator has left on the charger."""
        said = [_UNITS.get(bare(word)) for word in re.split(r"[,; ]", self._said.get("units") or "")]
        prefers_watts = "W" in said or ("A" not in said and port_kw > MOST_AC_KW)
        units: list[Unit] = ["W", "A"] if prefers_watts else ["A", "W"]
        if self.settings.rate_unit:
            units = ["W" if self.settings.rate_unit == "watts" else "A"]
        top = self._said.get("top_level") or ""
        levels = dict.fromkeys((int(top) if re.fullmatch("[0-9]{1,6}", top) else 0, 0))
        # Without a number, OCPP means three.
        is_fewer = self.settings.phases < 3 and self.settings.volts <= MOST_AC_VOLTS
        return [
            Form(unit, level, is_absolute, self.settings.phases if is_fewer else None)
            for level, unit, is_absolute in product(levels, units, (False, True))
        ]

    def rate(self, power_kw: float, unit: Unit) -> Rate:
        """Rounded down, but never to 0, at which some chargers end the transaction."""
        step_w = self._amp_w if unit == "A" else 1
        steps = math.floor(round(1000 * min(power_kw, MOST_KW) / step_w, 6))
        return Rate(steps, round(steps * step_w / 1000, 3)) if steps > 1 else Rate(1, 0)

    def least_rate(self, min_power_kw: float, unit: Unit) -> Rate:
        """For a charger that rejects a lower one."""
        return self.rate(
            max(min_power_kw, self.least_kw) if unit == "A" else min_power_kw or self.least_kw, unit
        )


def _with_power(listed: str) -> list[str]:
    names = [name for each in listed.split(",") if (name := each.strip())]
    known = set(map(bare, names))
    if bare(POWER) in known:
        return []
    names += [REGISTER] * (bare(REGISTER) not in known)
    lists = [",".join([*names, each]) for each in (POWER, CURRENT) if bare(each) not in known]
    return [each for each in lists if len(each) <= MOST_LIST_CHARACTERS]
