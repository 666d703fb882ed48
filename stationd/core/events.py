"""What goes into the controller and what comes out.

Events go into the journal, so a change to one is a new format of the state file: see storage/database.py.
"""

from decimal import Decimal
from typing import Literal

from msgspec import Struct

from stationd.messages import (
    Adjustment,
    Assignment,
    Command,
    CommandResult,
    CostSource,
    Decision,
    GridReading,
    PortStatus,
    PowerLimit,
    Prices,
    Receipt,
    Taken,
)
from stationd.model.problem import Problem, Solution
from stationd.scheduling.problem import Schedule
from stationd.settings.rules import Rules


class Now(Struct, frozen=True, array_like=True):
    steady_s: float  # Steady time never jumps, also across restarts. The gate, waits and time-outs use it.
    wall_s: float  # Unix time, which may jump: for prices, the time of day and receipts


class _Event(Struct, frozen=True, array_like=True, tag=str.lower):
    pass


class Arrived(_Event, frozen=True):
    id: str
    energy_kwh: float | None = None
    port: int | None = None
    age_s: float = 0
    stays: bool = False
    replaces: str | None = None
    taken: Taken | None = None
    fill: bool = False
    max_price_per_kwh: float | None = None
    confirm: bool = False
    account: str | None = None
    plug: str | None = None
    ready_s: float | None = None  # Unix time
    max_amount: float | None = None
    unpaid: bool = False


class Paid(_Event, frozen=True):
    """The driver's card holds the money for the visit."""

    id: str


class Hurried(_Event, frozen=True):
    id: str


class Departed(_Event, frozen=True):
    id: str


class Confirmed(_Event, frozen=True):
    """The driver has pressed Start."""

    id: str
    port: int | None = None
    age_s: float = 0  # The driver pressed Start at most this long ago.


class Deferred(_Event, frozen=True):
    id: str
    count: int | None = None


class Reported(_Event, frozen=True):
    port: int
    status: PortStatus
    retained: bool = False
    redelivered: bool = False
    billed_kwh: float | None = None  # This is set if the status names a visit that has its receipt.
    age_s: float | None = None  # The age is judged by the status's `ts`.

    @property
    def maybe_old(self) -> bool:
        return self.retained or self.redelivered


class Priced(_Event, frozen=True):
    prices: Prices


class Limited(_Event, frozen=True):
    limit: PowerLimit
    retained: bool = False


class Metered(_Event, frozen=True):
    """A reading of the site's meter has come."""

    reading: GridReading


class Bill(Struct, frozen=True):
    """A receipt with its adjustments. The first four amounts include corrections of the energy."""

    receipt: Receipt
    energy_kwh: Decimal
    amount: Decimal
    vat: Decimal
    energy_cost: Decimal
    idle_fee: Decimal = Decimal(0)
    idle_fee_vat: Decimal = Decimal(0)
    cap: Decimal = Decimal(0)
    cap_vat: Decimal = Decimal(0)
    waiver: Decimal = Decimal(0)
    waiver_vat: Decimal = Decimal(0)

    @property
    def total(self) -> Decimal:
        return self.amount + self.idle_fee + self.cap + self.waiver


class Waived(_Event, frozen=True):
    bill: Bill
    amount: Decimal


class Commanded(_Event, frozen=True):
    command: Command
    bill: Bill | None = None  # This is the latest bill under the id that the command names.


class PlanRequest(Struct, frozen=True):
    problem: Problem
    cost_source: CostSource
    # This is None if it equals the problem's cost, the mean over a stay.
    cost_now_per_kwh: float | None = None
    peak_cost_per_kwh: float = 0  # The problem's cost includes this.


class Planned(_Event, frozen=True):
    plan_request: PlanRequest
    solution: Solution
    failed: bool = False  # The solver gave no answer, and this solution stands in for one.


class Scheduled(_Event, frozen=True):
    schedule: Schedule | None  # None: the planner has failed.


class Configured(_Event, frozen=True):
    rules: Rules


class Connected(_Event, frozen=True):
    """The station can hear and be heard again."""

    may_have_missed: bool = False  # The broker was away, or has not kept what came meanwhile.


class Rebooted(_Event, frozen=True):
    """The board has started anew. Its clock may not show how long it was off."""


class CaughtUp(_Event, frozen=True):
    """The broker's backlog has been handled, so calls to ports are sent from now on."""


class Disconnected(_Event, frozen=True):
    """The broker, the daemon or its storage is gone: silence proves nothing from here on."""


class Tick(_Event, frozen=True):
    """Time has passed."""


Event = (
    Arrived
    | Departed
    | Confirmed
    | Deferred
    | Hurried
    | Paid
    | Waived
    | Reported
    | Priced
    | Limited
    | Metered
    | Commanded
    | Planned
    | Scheduled
    | Configured
    | Connected
    | Rebooted
    | CaughtUp
    | Disconnected
    | Tick
)

Trouble = Literal[
    "fault",
    "silence",
    "unassigned_charging",
    "unsound_reading",
    "late_energy",
    "no_shows",
    "unmetered",
    "limit_unconfirmed",
    "limit_ignored",
    "no_power",
    "stop_ignored",
    "grid_silent",
    "deadline_at_risk",
    "planner_failed",
]


class Assigned(Struct, frozen=True):
    port: int
    assignment: Assignment


class Alert(Struct, frozen=True):
    trouble: Trouble
    port: int | None  # None: it concerns the whole site.
    status: PortStatus | None = None  # The status has the energy that may need an adjustment.
    visit_id: str | None = None


class Final(Struct, frozen=True):
    """No idle fee will follow the visit's receipt any more."""

    id: str


Effect = Decision | Receipt | Adjustment | Final | CommandResult | Assigned | Alert
