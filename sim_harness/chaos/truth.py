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
    idle_s: float = 0  # for which it has wanted no energy, since it first had some
    idle_since_s: float | None = None

    def set_idle(self, is_idle: bool, now_s: float) -> None:
        if self.idle_since_s is not None:
            self.idle_s += now_s - self.idle_since_s
        self.idle_since_s = now_s if is_idle else None


@dataclass(eq=False)
class Charge:
    """One transaction, by the charger's true meter."""

    port: int
    id: str  # the visit, or the card, under which the charger runs it
    leg: int | None
    stay: Stay
    started_s: float
    names_leg: bool
    energy_kwh: Decimal = Decimal(0)
    offset_kwh: Decimal = Decimal(0)  # where its readings began
    flowed_s: float = 0  # since when, if it has been resumed
    halted_s: float | None = None  # None while energy flows
    told_kwh: Decimal = Decimal(0)  # the highest true reading that has reached the daemon or the bridge
    first_told_s: float | None = None
    last_told_s: float = 0
    is_bridged: bool = False  # by OCPP, where a missing end is always known
    is_refused: bool = False  # by the bridge

    @property
    def car(self) -> str:
        return self.stay.car


@dataclass(frozen=True)
class Press:
    """A driver has pressed Start for a port."""

    at_s: float
    car: str
    port: int
    standing: str | None  # the car that was at that port


class Truth:
    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self.stays: list[Stay] = []
        self.charges: list[Charge] = []
        self.presses: list[Press] = []
        self.cards: set[str] = set()  # the cars that have one
        self.blind_ports: set[int] = set()  # whose chargers never say that a car is plugged in
        self._plugs: dict[str, str | None] = {}
        self._spans: dict[tuple[Trouble, int | None], list[list[float]]] = defaultdict(list)
        self._readings: dict[tuple[int, bytes], tuple[Charge, Decimal]] = {}

    # Whose visit it is.

    def asked_by_plug(self, visit_id: str, port: int) -> None:
        """Such a visit is for the car that was last plugged in there."""
        cars = (each.car for each in reversed(self.stays) if each.port == port)
        self._plugs.setdefault(visit_id, next(cars, None))

    def is_by_plug(self, visit_id: str) -> bool:
        return visit_id in self._plugs

    def payer(self, visit_id: str) -> str:
        """All of a card's visits have the same."""
        name = visit_id.rpartition("-")[0]
        return name if name in self.cards else visit_id

    def own_car(self, payer: str) -> str | None:
        return self._plugs.get(payer, payer)

    def charges_of(self, visit_id: str) -> list[Charge]:
        return [each for each in self.charges if each.id == visit_id]

    def pressed_elsewhere(self, charge: Charge) -> bool:
        """Whether its visit's last Start before it flowed was for another bay than the car's."""
        presses = [each for each in self.presses if each.car == charge.id and each.at_s <= charge.flowed_s]
        return bool(presses) and presses[-1].standing != charge.id

    def may_have_lapsed(self, charge: Charge) -> bool:
        """Whether it began, or went on, where a Start need not hold any more."""
        return self.pressed_elsewhere(charge) or bool(
            self.trouble(charge.port, charge.stay.plugged_s, charge.flowed_s)
        )

    # What was out of order.

    def note(self, trouble: Trouble, port: int | None, is_on: bool) -> None:
        """A trouble with no port concerns them all."""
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
        """For how much of that time, if each counts for `after_s` longer."""
        spans = (*self._spans[trouble, port], *self._spans[trouble, None])
        return sum(max(min(end_s + after_s, to_s) - max(start_s, from_s), 0) for start_s, end_s in spans)

    def trouble(self, port: int, from_s: float, to_s: float) -> Trouble | None:
        """The gravest at that port in that time."""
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
        self._readings[charge.port, payload] = charge, charge.energy_kwh

    def delivered(self, port: int, payload: bytes) -> None:
        if found := self._readings.get((port, payload)):
            self.told(*found)

    def told(self, charge: Charge, energy_kwh: Decimal) -> None:
        charge.first_told_s = charge.first_told_s or self._now_s()
        if energy_kwh > charge.told_kwh:
            charge.told_kwh, charge.last_told_s = energy_kwh, self._now_s()
