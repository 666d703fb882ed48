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

TransactionId = int | str  # The bridge chooses the id in 1.6, and the charger in 2.0.1.


class Call(Struct, frozen=True):
    """One leg of a visit, as its assignment gave it."""

    id: str
    leg: int
    energy_wh: float | None
    is_held: bool = False  # The call must not start until its driver asks.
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
    card: str | None = None  # This names the listed card that began the transaction.
    awaits: str | None = None  # The transaction will be billed to this visit, once that is called.
    start_digest: int | None = None  # A repeat of the start has the same digest.
    other_id: int | None = None  # Some chargers use another id than the one they were given.
    samples: Literal["none", "unnamed", "named"] = "none"  # Samples that carry its id are "named".
    own_doubts: tuple[str, ...] = ()  # These reasons for an estimate add to the meter's.
    dated_s: float | None = None  # The charger's clock gave the last believed sample this time.
    signed: list[str] = []
    sampled_s: float | None = None  # The energy was read at this time, if that is known.
    phase: Phase = "running"
    billing: Billing = "new"
    is_cut_off: bool = False  # A fault or restart cut the charge short, so its visit is owed the rest.
    is_unplugged: bool = False  # Its car has gone, or may be another.
    taken_id: str | None = None  # This visit bills a card's energy afterwards.
    connector: int | None = None  # This is the plug in use, at a port that has several.
    has_profile: bool = False  # The charger has accepted a limit for it.

    def apply_signal(self, signal: Signal) -> None:
        self.phase = NEXT_PHASE[signal][PHASES.index(self.phase)]

    def apply_billing_signal(self, signal: BillingSignal) -> None:
        self.billing = NEXT_BILLING[signal][BILLINGS.index(self.billing)]

    @property
    def running(self) -> bool:
        return self.phase in ("running", "halted", "seems_over")

    @property
    def seems_over(self) -> bool:
        return self.phase == "seems_over"

    @property
    def metered(self) -> bool:
        """Whether the transaction's closing reading has come."""
        return self.phase in ("released", "stopped")

    @property
    def billed(self) -> bool:
        """Whether the bill is closed, so that no visit can pay for more energy."""
        return self.billing in ("unpaid", "settled")

    @property
    def is_needed(self) -> bool:
        """Whether this transaction is kept at any age, since it runs or has a card's unbilled energy."""
        return self.running or bool(self.card and self.energy_wh and not (self.call or self.billed))

    @property
    def energy_wh(self) -> int:
        return round(1000 * self.meter.energy_kwh)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The reasons why the energy is a guess. Until the stop, only a fall of the count is sure."""
        if self.running:
            return (reasons.UNSOUND,) * self.meter.has_fallen
        return self.meter.doubts + self.own_doubts + (reasons.NO_CLOSING,) * (not self.meter.is_closed)


class Memory(Struct, omit_defaults=True):
    """What the bridge remembers of one connector."""

    status: str | None = None  # This is kept, since a charger that reconnects need not repeat it.
    charger_status: str | None = None  # Connector 0's status speaks for the whole charger.
    assigned: tuple[str, int] | None = None  # This is the visit and leg of the daemon's assignment.
    calls: list[Call] = []  # These calls may still start, even if they were withdrawn in an outage.
    resume: bool = False  # The last call was withdrawn only because the port was out of reach.
    transactions: list[Transaction] = []
    unplugged: bool = False  # The cable has been out since the last sign of charging.
    newcomer: bool = False  # A car was plugged in, and no visit accounts for it yet.
    seen_s: float | None = None  # Until this time, an unplugging would have been noticed.
    changed_s: float | None = None  # The status or energy last changed then; a hung charger cannot fake that.
    gap: Literal["short", "long"] | None = None  # The car may have changed unseen; see sight.py.
    boot_id: str | None = None  # This is the board's boot at the bridge's last start.
    asked_s: float | None = None  # A remote start was last sent at this time.
    awaits_cable: bool = False  # The charger says Preparing only because it was asked to start.
    has_profiles: bool = False  # The charger may hold a charging profile of ours.


class WalkUp(Struct, omit_defaults=True):
    """A visit that the bridge asked for on behalf of one car. It is kept until its receipt."""

    id: str
    connector: str  # A connector's name is like CP1/2.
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
    held: list[Event] = []  # Events wait here until the EVSE and the payer are known.
    has_started: bool = False
    is_open: bool = False  # The start has been passed on to the connector.
    opened_number: int = -1
    has_ended: bool = False
    may_be_reused: bool = False  # The charger has restarted since the end, and may use this id again.
    first_wh: int | None = None
    first_at_s: float | None = None
    latest_wh: int | None = None
    latest_number: int = -1


class ChargerMemory(Struct, omit_defaults=True):
    vendor: str | None = None
    model: str | None = None
    firmware: str | None = None
    series: dict[str, Series] = {}
    evses: dict[int, Plugs] = {}  # In 2.0.1, each EVSE has its own plugs.
    twins: dict[int, Plugs] = {}  # A port with several plugs is listed under its first connector.
