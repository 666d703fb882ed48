"""What really happened in the car park: who stood where, what each car took, and what was out of order.

The daemon's beliefs have no part in it.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, get_args

# Each is worded as the cause that the scorecard gives, and the gravest comes first.
Trouble = Literal[
    "the charger hung",
    "the site lost its power",
    "the broker forgot messages",
    "the charger was out of order",
    "the charger was out of reach",
    "the daemon was away",
    "the port was out of the settings",
]


@dataclass(eq=False)
class Stay:
    """One car in one bay."""

    car: str
    port: int
    plugged_s: float
    left_s: float = math.inf
    idle_s: float = 0  # The car has wanted no energy for this long, since it first had some.
    idle_since_s: float | None = None

    def set_idle(self, is_idle: bool, now_s: float) -> None:
        if self.idle_since_s is not None:
            self.idle_s += now_s - self.idle_since_s
        self.idle_since_s = now_s if is_idle else None


@dataclass(eq=False)
class Charge:
    """One transaction, by the charger's true meter."""

    port: int
    id: str  # The charger runs the charge under this visit or card.
    leg: int | None
    stay: Stay
    started_s: float
    names_leg: bool
    energy_kwh: Decimal = Decimal(0)
    offset_kwh: Decimal = Decimal(0)  # The charger's readings began at this value.
    flowed_s: float = 0  # Energy last began to flow at this time.
    halted_s: float | None = None  # This is None while energy flows.
    told_kwh: Decimal = Decimal(0)  # This is the highest true reading that reached the daemon or the bridge.
    first_told_s: float | None = None
    last_told_s: float = 0
    is_bridged: bool = False  # The charger speaks OCPP, where a missing end is always noticed.
    is_refused: bool = False  # The bridge refused the charge.

    @property
    def car(self) -> str:
        return self.stay.car


@dataclass(frozen=True)
class Press:
    """A driver has pressed Start for a port."""

    at_s: float
    car: str
    port: int
    standing: str | None  # This car was at that port.


class Truth:
    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self.stays: list[Stay] = []
        self.charges: list[Charge] = []
        self.presses: list[Press] = []
        self.cards: set[str] = set()  # These cars have a card.
        self.blind_ports: set[int] = set()  # These ports never report a car that is plugged in.
        self._plugs: dict[str, str | None] = {}
        self._spans: dict[tuple[Trouble, int | None], list[list[float]]] = defaultdict(list)
        self._readings: dict[tuple[int, bytes], tuple[Charge, Decimal]] = {}

    # Whose visit it is.

    def asked_by_plug(self, visit_id: str, port: int) -> None:
        """Notes a visit that a plug-in began. It belongs to the car that was last plugged in there."""
        cars = (each.car for each in reversed(self.stays) if each.port == port)
        self._plugs.setdefault(visit_id, next(cars, None))

    def is_by_plug(self, visit_id: str) -> bool:
        return visit_id in self._plugs

    def payer(self, visit_id: str) -> str:
        """Who pays for a visit: the card's holder if a card began it, and otherwise the visit itself."""
        name = visit_id.rpartition("-")[0]
        return name if name in self.cards else visit_id

    def own_car(self, payer: str) -> str | None:
        return self._plugs.get(payer, payer)

    def charges_of(self, visit_id: str) -> list[Charge]:
        return [each for each in self.charges if each.id == visit_id]

    def pressed_elsewhere(self, charge: Charge) -> bool:
        """Whether the visit's car stood in another bay when Start was last pressed before this charge."""
        presses = [each for each in self.presses if each.car == charge.id and each.at_s <= charge.flowed_s]
        return bool(presses) and presses[-1].standing != charge.id

    def may_have_lapsed(self, charge: Charge) -> bool:
        """Whether the charge began or resumed in a way for which its Start need not hold any more."""
        return self.pressed_elsewhere(charge) or bool(
            self.trouble(charge.port, charge.stay.plugged_s, charge.flowed_s)
        )

    # What was out of order.

    def note(self, trouble: Trouble, port: int | None, is_on: bool) -> None:
        """Records that a trouble is on or off. A trouble with no port concerns all ports."""
        spans = self._spans[trouble, port]
        was_on = bool(spans) and spans[-1][1] == math.inf
        if is_on and not was_on:
            spans.append([self._now_s(), math.inf])
        elif was_on and not is_on:
            spans[-1][1] = self._now_s()

    def happened(self, trouble: Trouble, port: int, from_s: float, to_s: float) -> bool:
        spans = (*self._spans[trouble, port], *self._spans[trouble, None])
        return any(start_s <= to_s and from_s <= end_s for start_s, end_s in spans)

    def lasted_s(self, trouble: Trouble, port: int, from_s: float, to_s: float, after_s: float) -> float:
        """How long the trouble lasted between the two times, if each spell counts for `after_s` longer."""
        spans = (*self._spans[trouble, port], *self._spans[trouble, None])
        return sum(max(min(end_s + after_s, to_s) - max(start_s, from_s), 0) for start_s, end_s in spans)

    def trouble(self, port: int, from_s: float, to_s: float) -> Trouble | None:
        """The gravest trouble at that port between the two times, if there was any."""
        return next((each for each in get_args(Trouble) if self.happened(each, port, from_s, to_s)), None)

    def in_order_s(self, port: int, from_s: float) -> float:
        """The first moment from then on with no trouble at that port."""
        for start_s, end_s in sorted(
            span for (_, at), spans in self._spans.items() if at in (port, None) for span in spans
        ):
            if start_s <= from_s:
                from_s = max(from_s, end_s)
        return from_s

    # What the daemon could have known of the meters.

    def read(self, charge: Charge, payload: bytes) -> None:
        """Remembers which true reading a status carries, for when the status is delivered."""
        self._readings[charge.port, payload] = charge, charge.energy_kwh

    def delivered(self, port: int, payload: bytes) -> None:
        if found := self._readings.get((port, payload)):
            self.told(*found)

    def told(self, charge: Charge, energy_kwh: Decimal) -> None:
        charge.first_told_s = charge.first_told_s or self._now_s()
        if energy_kwh > charge.told_kwh:
            charge.told_kwh, charge.last_told_s = energy_kwh, self._now_s()
