"""Every MQTT payload, declared once. Topics are under `<prefix>/<station id>/`."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType, field

VisitId = Annotated[str, Meta(min_length=1, max_length=64)]
PortState = Literal["available", "occupied", "charging", "finished", "faulted", "offline"]
Reason = Literal[
    "admitted", "gate", "wait", "full", "closed", "no_ports", "expired", "unavailable", "price", "no_plug"
]
Outcome = Literal["completed", "left", "no_show", "interrupted", "expired"]
Result = Literal["done", "unchanged", "refused"]
CostSource = Literal["feed", "schedule", "fallback"]

# Money goes out as JSON numbers, with the exact digits of the books.
encode = msgspec.json.Encoder(decimal_format="number").encode


Reading = Annotated[float, Meta(ge=0, lt=1_000_000)]
Power = Annotated[float, Meta(ge=0, le=1e9)]
Label = Annotated[str, Meta(max_length=200)]
MOST_DEFERS = 2
MOST_RESENT = 100
START_LAPSES_S = 28  # A start lapses at an empty port just within the 30 s that the manual promises.
MOST_REASONS, MOST_REASON_LENGTH = 8, 200  # These bound a charger's `estimated_because`.


class Taken(Struct, frozen=True, omit_defaults=True):
    """A charge that is over, and that nobody was asked about."""

    energy_kwh: Reading
    estimated: bool = False
    signed_readings: tuple[str, ...] = ()
    estimated_because: Any = ()  # This is read as leniently as in a PortStatus.


class Arrival(Struct, frozen=True, omit_defaults=True):
    id: VisitId
    energy_kwh: Annotated[float, Meta(gt=0)] | None = None
    port: Annotated[int, Meta(ge=1)] | None = None
    ts: str | None = None  # This is text, since msgspec does not read every form of ISO 8601.
    stays: bool = False
    replaces: VisitId | None = None
    taken: Taken | None = None
    fill: bool = False
    max_price_per_kwh: Annotated[float, Meta(ge=0)] | None = None
    confirm: bool = False
    account: Label | None = None
    plug: Label | None = None
    ready_by: Any = None  # This is ISO 8601 or a time of day, and is read only where deadlines are on.
    max_amount: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    unpaid: bool = False

    def __post_init__(self) -> None:
        if self.fill and self.energy_kwh:
            raise ValueError("an arrival has either fill or energy_kwh")
        if self.port is None and (self.stays or self.taken):
            raise ValueError("an arrival with stays or taken needs a port")
        if self.unpaid and not self.confirm:
            raise ValueError("an arrival with unpaid needs confirm")


class Departure(Struct, frozen=True):
    id: VisitId


class Start(Struct, frozen=True, omit_defaults=True):
    id: VisitId
    port: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None


class Defer(Struct, frozen=True, omit_defaults=True):
    id: VisitId
    # This says which deferral is meant, so that the message is safe to repeat.
    count: Annotated[int, Meta(ge=1, le=MOST_DEFERS)] | None = None


class Hurry(Struct, frozen=True):
    id: VisitId


class Resend(Struct, frozen=True, omit_defaults=True):
    id: VisitId | None = None
    after_number: Annotated[int, Meta(ge=0, le=2**53)] | None = None

    def __post_init__(self) -> None:
        if (self.id is None) == (self.after_number is None):
            raise ValueError("a resend has either id or after_number")


class Payment(Struct, frozen=True, omit_defaults=True):
    """A visit's card has been accepted, or its bill is too small to be charged to the card."""

    id: VisitId
    state: Literal["held", "waived"]
    amount: Annotated[float, Meta(gt=0, le=1e9)] | None = None

    def __post_init__(self) -> None:
        if self.state == "waived" and self.amount is None:
            raise ValueError("a payment that is waived needs the amount")


PaymentTrouble = Literal["no_provider", "delayed", "hold_lapsing", "capture_failed", "refund_failed"]
PAYMENT_TROUBLES: dict[PaymentTrouble, str] = {
    "no_provider": "the payment provider cannot be used, so guests cannot pay; see the kiosk's log",
    "delayed": "a charge or a refund is held up, and is still being tried; do not settle it by hand",
    "hold_lapsing": "a hold on a card lapses within a day, and is not captured yet",
    "capture_failed": "a bill could not be charged to its card; collect it, or correct it to 0",
    "refund_failed": "a refund has failed; pay the driver back in another way",
}
MOST_PAYMENT_PROBLEMS = 100


class PaymentProblem(Struct, frozen=True):
    trouble: PaymentTrouble
    id: VisitId | None = None

    def __str__(self) -> str:
        return PAYMENT_TROUBLES[self.trouble] + (f" (visit {self.id!r})" if self.id else "")


class PaymentProblems(Struct, frozen=True):
    problems: Annotated[tuple[PaymentProblem, ...], Meta(max_length=MOST_PAYMENT_PROBLEMS)]


class PowerLimit(Struct, frozen=True, omit_defaults=True):
    limit_kw: Power | None  # None lifts the limit.
    valid_for_s: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    source: Annotated[str, Meta(max_length=64)] = ""


class GridReading(Struct, frozen=True, omit_defaults=True):
    """The site's whole import, with the chargers in it. Export is negative."""

    power_kw: Annotated[float, Meta(ge=-1e6, le=1e6)]
    amps: Annotated[tuple[Annotated[float, Meta(ge=-1e6, le=1e6)], ...], Meta(max_length=3)] | None = None


class ChargerInfo(Struct, frozen=True):
    id: Label
    vendor: Label | None = None
    model: Label | None = None
    firmware: Label | None = None
    version: Label | None = None  # This is the version of its protocol.
    oddities: Annotated[tuple[Label, ...], Meta(max_length=50)] = ()


class PortStatus(Struct, frozen=True, omit_defaults=True):
    """A charger's report on one port.

    The fields typed Any are checked later, in daemon/inbound.py, so that a bad value in one of them is
    dropped and does not cost the meter reading.
    """

    state: PortState
    id: VisitId | None = None
    leg: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    energy_kwh: Reading | None = None
    valid_for_s: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    ts: Any = None  # This is an ISO 8601 time.
    estimated: bool = False
    unmetered: bool = False
    paused: bool = False
    unplugged: bool = False
    signed_readings: tuple[str, ...] = ()
    charger: Any = None  # This is a ChargerInfo.
    limit_kw: Any = None  # Once checked, this and `power_kw` are each a Power or None.
    power_kw: Any = None
    estimated_because: Any = ()  # Once checked, this is a short tuple of sentences.
    amps: Any = None  # Once checked, this is the current on each of the charger's phases, or None.
    ignores_stop: bool = False
    unattended: Any = None  # This numbers the Unattended order held, or is 0. None means no support.
    fault: Any = None  # The charger's error code is only for display.

    def __post_init__(self) -> None:
        if self.id is None and self.state in ("charging", "finished"):
            raise ValueError(f"the state {self.state} needs an id")


class Slot(Struct, frozen=True, array_like=True):
    """A market price between two Unix times, before any surcharge."""

    start_s: float
    end_s: float
    price_per_kwh: Decimal


class Prices(Struct, frozen=True):
    """What a `tariff` message says, in the station's currency: a price from now, or slots in time order."""

    price_per_kwh: Decimal | None = None
    slots: tuple[Slot, ...] = ()
    withdrawn_s: tuple[float, float] | None = None  # The slots in this span no longer hold.


MAX_REASON = 500
_NEEDS = {
    "adjust": ("id", "energy_kwh", "reason"),
    "close": ("id",),
    "port": ("port", "in_service"),
    "accept_clock": (),
}


def _require(command: "Command | ChargerCommand", needs: Iterable[str]) -> None:
    if missing := [name for name in needs if getattr(command, name) is None]:
        raise ValueError(f"the command {command.command} needs {' and '.join(missing)}")


class Command(Struct, frozen=True, omit_defaults=True):
    command_id: VisitId
    command: Literal["adjust", "close", "port", "accept_clock"]
    id: VisitId | None = None
    energy_kwh: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    reason: Annotated[str, Meta(pattern=r"\S", max_length=MAX_REASON)] | None = None
    port: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    in_service: bool | None = None
    idle_fee: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    by: Label | None = None

    def __post_init__(self) -> None:
        is_fee = self.command == "adjust" and self.idle_fee is not None
        if is_fee and self.energy_kwh is not None:
            raise ValueError("the command adjust takes either energy_kwh or idle_fee")
        _require(self, ("id", "reason") if is_fee else _NEEDS[self.command])


class CommandResult(Struct, frozen=True):
    command_id: str
    result: Result
    message: str
    repeat: bool = False


class ChargerCommand(Struct, frozen=True, omit_defaults=True):
    """The bridge answers `list` itself, and passes the other commands on to the charger."""

    command_id: VisitId
    command: Literal["reset", "unlock", "get", "set", "list"]
    charger: Label | None = None
    hard: bool = False
    with_cards: bool = False  # Only then does the answer to `list` hold the numbers of unknown cards.
    connector: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    key: Annotated[str, Meta(min_length=1, max_length=200)] | None = None
    value: Annotated[str, Meta(max_length=1000)] | None = None
    by: Label | None = None

    def __post_init__(self) -> None:
        needs = {"unlock": ["connector"], "set": ["key", "value"]}.get(self.command, [])
        if self.command != "list":
            _require(self, ["charger", *needs])


class ChargerSetting(Struct, frozen=True):
    key: str
    value: str | None  # A secret is masked.
    readonly: bool = False


class Knock(Struct, frozen=True):
    """A charger that the bridge has refused."""

    charger: str
    address: str
    at: datetime
    cause: Literal["unknown", "password"]
    sent_password: bool


class ShownCard(Struct, frozen=True):
    """A card that is not in the settings."""

    tag: str
    charger: str
    at: datetime


class ChargerResult(Struct, frozen=True, omit_defaults=True):
    command_id: str
    result: Literal["done", "refused", "failed"]  # A command has failed if the charger did not answer it.
    message: str
    answer: str | None = None  # This is the charger's own word, such as Accepted.
    action: str | None = None  # This says in words what was asked for, with secrets masked.
    by: str | None = None
    settings: tuple[ChargerSetting, ...] = ()
    # These three answer `list`.
    connected: tuple[str, ...] = ()
    knocks: tuple[Knock, ...] = ()
    cards: tuple[ShownCard, ...] = ()


class Decision(Struct, frozen=True):
    id: str
    admitted: bool
    reason: Reason
    price_per_kwh: Decimal | None = None
    energy_kwh: Decimal | None = None
    position: int | None = None
    wait_s: float | None = None
    retry_after_s: float | None = None
    repeat: bool = False
    # These are left out for a car with no deadline.
    ready_by: datetime | UnsetType = UNSET
    ready_kwh: Decimal | UnsetType = UNSET
    ready_by_cut: bool | UnsetType = UNSET


class Unattended(Struct, frozen=True):
    """What a charger may draw from a time on, if it has heard nothing newer by then."""

    number: int
    start: datetime = field(name="from")
    power_kw: float


class Assignment(Struct, frozen=True, omit_defaults=True):
    id: str | None
    leg: int | None = None
    energy_kwh: Decimal | None = None
    price_per_kwh: Decimal | None = None
    hold: bool = False
    power_kw: float | None = None
    max_amps: float | None = None
    unattended: Unattended | None = None
    unpaid: bool = False


class IdleFee(Struct, frozen=True):
    per_minute: float
    grace_s: float
    max: float | None
    only_while_waiting: bool


class PlugOffer(Struct, frozen=True, omit_defaults=True):
    plug: str
    reason: Reason
    wait_s: float | None
    ports: tuple[int, ...]  # These ports have the plug.
    offset_per_kwh: float = 0


class Offer(Struct, frozen=True, omit_defaults=True):
    """What the next driver would be told. It has no costs, so it is fit for the public."""

    open: bool
    reason: Reason
    price_per_kwh: float | None
    currency: str
    vat_percent: float
    idle_fee: IdleFee | None
    wait_s: float | None
    retry_after_s: float | None
    ports: int
    ready_ports: tuple[int, ...]  # A car that is plugged in at one of these has no wait.
    plugs: tuple[PlugOffer, ...] = ()
    closed_price_per_kwh: float | None = None  # Cars that are let in while closed pay this.
    down_ports: tuple[int, ...] = ()
    power_limit_kw: float | None = None  # It is there while the topic `power_limit` holds the ports back.
    opens_at: datetime | None = None  # It is there outside the opening hours.


class Plan(Struct, frozen=True, omit_defaults=True):
    policy: str
    open: bool
    sub_processes: int | None
    spacing_s: float | None
    tau: float | None
    wait_limit_s: float | None
    energy_kwh: float | None
    price_per_kwh: float | None
    energy_cost_per_kwh: float
    cost_source: CostSource
    arrivals_per_hour: float
    admit_probability: float
    mean_wait_s: float
    profit_per_hour: float
    margin_per_hour: float
    ports: int
    stay_cost_per_kwh: float | None = None
    peak_cost_per_kwh: float | None = None


class Waiting(Struct, frozen=True, omit_defaults=True):
    id: str
    position: int
    wait_s: float | None
    defers: int = 0
    plug: str | None = None
    port: int | None = None  # Its car stands at this port, which is otherwise free.


# A port is reserved while a driver is called to it, and occupied while a car stands there and takes nothing.
PublicState = Literal[
    "available",
    "reserved",
    "charging",
    "occupied",
    "faulted",
    "offline",
    "out_of_service",
    "unknown",
    "removed",
]


class Ports(Struct, frozen=True):
    """The topic `ports`: the state of each, from port 1 on. It says nothing of drivers."""

    states: tuple[PublicState, ...]


class Codes(Struct, frozen=True):
    """The short code under which the wall shows each open visit, by the visit's id."""

    codes: dict[str, str]


class Queue(Struct, frozen=True):
    waiting: list[Waiting]


# A car waits for its hour; charges as planned; takes the site's surplus; has a short charge that shows how
# fast it is; or is not put off at all.
Pace = Literal["waiting", "planned", "sunshine", "trial", "at_once"]


class PlannedRun(Struct, frozen=True):
    start: datetime = field(name="from")
    end: datetime = field(name="to")
    power_kw: float


class ScheduledCar(Struct, frozen=True):
    id: str
    port: int | None
    state: Pace
    ready_by: datetime
    ready_kwh: Decimal
    at_risk: bool
    hurried: bool
    runs: tuple[PlannedRun, ...]


class Timetable(Struct, frozen=True):
    """The topic `schedule`: every car that has a deadline."""

    cars: tuple[ScheduledCar, ...]


class Receipt(Struct, frozen=True, omit_defaults=True):
    id: str
    outcome: Outcome
    port: int | None
    energy_kwh: Decimal
    price_per_kwh: Decimal
    amount: Decimal
    vat: Decimal
    currency: str
    energy_cost: Decimal
    wait_s: float
    estimated: bool
    closed_at: datetime
    arrived_at: datetime
    wait_penalty: Decimal
    profit: Decimal
    energy_credit: Decimal
    signed_readings: tuple[str, ...] = ()
    account: str | None = None
    estimated_because: tuple[str, ...] = ()
    number: int | None = None  # A receipt that bills nothing has none.
    vat_percent: Decimal | None = None
    net: Decimal | None = None
    max_amount: Decimal | None = None


class Adjustment(Struct, frozen=True, omit_defaults=True):
    """A difference from a receipt, and from the adjustments before."""

    adjustment_id: str
    id: str
    kind: str
    energy_kwh: Decimal
    price_per_kwh: Decimal
    amount: Decimal
    vat: Decimal
    currency: str
    energy_cost: Decimal
    reason: str
    booked_at: datetime
    arrived_at: datetime
    number: int | None = None
    receipt_number: int | None = None
    vat_percent: Decimal | None = None
    net: Decimal | None = None
    after_settled: bool = False
    total: Decimal | None = None  # This is the whole bill afterwards, where it was settled before.


class Settled(Struct, frozen=True):
    id: str
    amount: Decimal
    currency: str


class IdleCar(Struct, frozen=True):
    id: str
    port: int
    amount: Decimal  # This is its fee so far.


class IdleCars(Struct, frozen=True):
    """The topic `idle_fees`."""

    cars: tuple[IdleCar, ...]


Answer = Decision | CommandResult | Receipt | Adjustment | Settled
NO_SUCH_VISIT = "no visit has this id"


class Error(Struct, frozen=True):
    topic: str
    id: str | None
    error: str
