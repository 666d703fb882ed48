"""The fee for staying plugged in: from the end of the charge, until the port is free.

The end of the charge is the meter's last rise, so a full car with an open transaction is idle too. Only time
in which the port is known to be occupied counts.
"""

from decimal import Decimal

from msgspec import Struct

from stationd.messages import IdleFee

TRICKLE_KW = 0.5  # A full car still draws a little.
STEP_KWH = 0.11  # One step of a coarse meter is no sign of charging, once the car has stood for STOOD_S.
STOOD_S = 300
SWAP_S = 60  # One car can take another's place in this time.


class Idle(Struct):
    """A car that may be idle, at one port."""

    id: str
    arrived_wall_s: float
    price_per_kwh: Decimal
    vat_percent: Decimal
    fee: IdleFee
    since_s: float
    reading_kwh: float  # This is the meter's reading at `since_s`.
    has_receipt: bool = False
    idle_s: float = 0
    owed_s: float = 0
    heard: tuple[float, float] = (0, 0)  # These are `idle_s` and `owed_s` as the port last confirmed them.
    unseen_s: float = 0
    may_be_gone: bool = False  # If so, only time in which the port names the visit counts.
    lag_s: float = 0  # This is the age of the last status that named the visit, by a clock that may be slow.
    free_until_s: float = 0  # This is the visit's deadline, as a Unix time.
    is_guest: bool = False  # A guest's deadline spares no fee while another car queues for the port.
    receipt_number: int | None = None
    most_fee: Decimal | None = None  # This is what the visit's max_amount leaves.
