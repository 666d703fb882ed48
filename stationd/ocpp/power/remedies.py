"""What to try, in turn, on a charger that gives a car nothing or too much whatever it has accepted."""

from typing import Literal

Remedy = Literal[
    "ask_limit",
    "repeat",  # Both profiles are sent again.
    "clear_others",  # An earlier operator's profiles for transactions are cleared.
    "default_alone",  # The transaction's profile is cleared, and the default steers.
    "clear_maximum",  # This comes last, since an installer may have set that profile on purpose.
]
Symptom = Literal[
    "never_fed",  # The charger has given this car nothing at all.
    "starved",  # It gives nothing any more.
    "unbegun",  # Nothing flows, but that may be the car's doing.
    "blocked",  # Nothing flows, and the charger says that its profiles allow nothing.
    "over",  # The charger draws more than its limit.
]
# Each remedy comes with the seconds for which the symptom must have lasted.
REMEDIES: dict[Symptom, tuple[tuple[float, Remedy], ...]] = {
    "never_fed": ((30, "repeat"), (60, "clear_others"), (100, "default_alone"), (200, "clear_maximum")),
    "starved": ((30, "repeat"), (60, "clear_others"), (100, "default_alone")),
    "unbegun": ((30, "ask_limit"), (60, "clear_others")),
    "blocked": ((0, "clear_others"), (20, "ask_limit"), (40, "clear_maximum"), (50, "ask_limit")),
    "over": ((0, "repeat"), (15, "repeat"), (45, "clear_others"), (90, "repeat")),
}
REPEAT_S = 300  # After those, the profiles are only sent again, this often.


class Remedies:
    def __init__(self) -> None:
        self._symptom: Symptom | None = None
        self._since_s, self._tried = 0.0, 0

    def due(self, symptom: Symptom | None, now_s: float) -> Remedy | None:
        """Returns the symptom's next remedy once its time has come. A new symptom starts its list afresh."""
        if symptom != self._symptom:
            self._symptom, self._since_s, self._tried = symptom, now_s, 0
        if symptom is None:
            return None
        steps = REMEDIES[symptom]
        later: tuple[float, Remedy] = REPEAT_S * (self._tried - len(steps) + 1), "repeat"
        after_s, remedy = steps[self._tried] if self._tried < len(steps) else later
        if now_s < self._since_s + after_s:
            return None
        self._tried += 1
        return remedy
