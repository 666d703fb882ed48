"""What the bridge knows and must not forget.

These types, with `Meter`, `Plugs` and `Samples`, are the stored format, and check no values. A change needs
a step in database.py.
"""

from typing import Literal

from msgspec import Struct

from stationd.metering import reasons
from stationd.metering.meter import Meter
from stationd.ocpp.transactions.phases import (
    BILLINGS,
    NEXT_BILLING,
    NEXT_PHASE,
    PHASES,
    Billing,
    BillingSignal,
    Phase,
    Signal,
)
from stationd.ocpp.transactions.plugs import Plugs
from stationd.ocpp.wire.samples import Samples

TransactionId = int | str  # ours in 1.6, and the charger's in 2.0.1


class Call(Struct, frozen=True):
    """One leg of a visit, as its assignment gave it."""

    id: str
    leg: int
    energy_wh: float | None
    is_held: bool = False  # until its driver asks for the start
    was_held: bool = False

    @property
    def key(self) -> tuple[str, int]:
        return self.id, self.leg


class Transaction(Struct, omit_defaults=True):
    """A charger's transaction, for as long as one tag pays for it."""

    id: TransactionId
    tag: str
    meter: Meter
    begun_s: float
    verdict: Literal["pending", "accepted", "refused"]
    call: Call | None = None
    card: str | None = None  # the name of the listed card that began it
    awaits: str | None = None  # the visit whose call it will take
    start_digest: int | None = None  # by which a repeat of its start is known
    other_id: int | None = None  # that the charger has come to use instead
    samples: Literal["none", "unnamed", "named"] = "none"  # whether any have carried its id
    own_doubts: tuple[str, ...] = ()  # besides the meter's
    dated_s: float | None = None  # the last sample that was believed, by the charger's clock
    signed: list[str] = []
    sampled_s: float | None = None  # when its energy was read, if that is known
    phase: Phase = "running"
    billing: Billing = "new"
    is_cut_off: bool = False  # by a fault or a restart, so its visit is owed the rest
    is_unplugged: bool = False  # Its car has gone, or may be another.
    taken_id: str | None = None  # the visit that bills a card's energy afterwards
    connector: int | None = None  # at a port that has several
    has_profile: bool = False  # The charger has accepted a limit for it.

    def apply_signal(self, signal: Signal) -> None:
        self.phase = NEXT_PHASE[signal][PHASES.index(self.phase)]

    def account(self, signal: BillingSignal) -> None:
        self.billing = NEXT_BILLING[signal][BILLINGS.index(self.billing)]

    @property
    def running(self) -> bool:
        return self.phase in ("running", "halted", "seems_over")

    @property
    def seems_over(self) -> bool:
        return self.phase == "seems_over"

    @property
    def metered(self) -> bool:
        """Its last reading has come."""
        return self.phase in ("released", "stopped")

    @property
    def billed(self) -> bool:
        """No visit can pay for more of it."""
        return self.billing in ("unpaid", "settled")

    @property
    def is_needed(self) -> bool:
        """However old it seems, since the clock may have been wrong when it began."""
        return self.running or bool(self.card and self.energy_wh and not (self.call or self.billed))

    @property
    def energy_wh(self) -> int:
        return round(1000 * self.meter.energy_kwh)

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why its energy is a guess. While it runs, its stop may yet settle all but a fall of the count."""
        if self.running:
            return (reasons.UNSOUND,) * self.meter.has_fallen
        return self.meter.doubts + self.own_doubts + (reasons.NO_CLOSING,) * (not self.meter.is_closed)


class Memory(Struct, omit_defaults=True):
    """Of one connector."""

    status: str | None = None  # a charger that reconnects need not repeat it
    charger_status: str | None = None  # that of connector 0, which speaks for the whole charger
    assigned: tuple[str, int] | None = None
    calls: list[Call] = []  # those that may still start
    resume: bool = False  # the last call was withdrawn only because the port was out of reach
    transactions: list[Transaction] = []
    unplugged: bool = False  # since the last sign of charging
    newcomer: bool = False  # a car was plugged in, and no visit accounts for it yet
    seen_s: float | None = None  # the last time at which an unplugging would have been noticed
    changed_s: float | None = None  # the last new status or energy, which a charger that hangs cannot fake
    gap: Literal["short", "long"] | None = None  # in which the car may have changed unseen
    boot_id: str | None = None  # of the board, at the bridge's last start
    asked_s: float | None = None  # when a start was last sent
    awaits_cable: bool = False  # It says Preparing only because it was asked to start.
    has_profiles: bool = False  # the charger may hold a charging profile of ours


class WalkUp(Struct, omit_defaults=True):
    """A visit that the bridge asked for, until its receipt. It belongs to one car."""

    id: str
    connector: str  # as in CP1/2
    card: str | None = None
    place: Literal["here", "moving", "gone"] = "here"
    admitted: bool = False
    replaces: str | None = None
    called_to: int | None = None


class Event(Struct, omit_defaults=True):
    """As much of a 2.0.1 TransactionEvent as is needed."""

    kind: str
    number: int
    trigger: str | None
    samples: Samples
    at_s: float | None = None
    tag: str | None = None
    reason: str | None = None
    is_offline: bool = False


class Series(Struct, omit_defaults=True):
    """The events of one 2.0.1 transaction."""

    evse: int | None = None
    held: list[Event] = []  # until it is known where it is, and who pays
    has_started: bool = False
    is_open: bool = False  # its start has been passed on
    opened_number: int = -1
    has_ended: bool = False
    may_be_reused: bool = False  # its id, since the charger has restarted after its end
    first_wh: int | None = None
    first_at_s: float | None = None
    latest_wh: int | None = None
    latest_number: int = -1


class ChargerMemory(Struct, omit_defaults=True):
    vendor: str | None = None
    model: str | None = None
    firmware: str | None = None
    series: dict[str, Series] = {}
    evses: dict[int, Plugs] = {}  # in 2.0.1
    twins: dict[int, Plugs] = {}  # by the first connector of a port that has several
