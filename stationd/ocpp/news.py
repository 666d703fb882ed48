"""What passes between a dialect and the connectors, in words that both versions share."""

import hashlib
from typing import Literal, NamedTuple, Protocol

from stationd.ocpp.memory import TransactionId

SETTLE_S = 2  # A charger gets this long to say what else has happened.

# These are 1.6's statuses, and 2.0.1's Occupied, which says only that a cable is in.
IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
OUT_OF_ORDER = ("Faulted", "Unavailable")
IDLE_WITH_CAR = ("Preparing", "Finishing")
STATUSES = ("Available", "Reserved", "Occupied", *IDLE_WITH_CAR, *IN_TRANSACTION, *OUT_OF_ORDER)
RESTART_REASONS = ("PowerLoss", "Reboot", "HardReset", "SoftReset", "ImmediateReset")
FAULT_REASONS = ("Other", "PowerQuality", "GroundFault", "OvercurrentFault", *RESTART_REASONS)
REASONS = ("Remote", "EVDisconnected", *FAULT_REASONS)


class Clock(Protocol):
    """The board's clock, or a simulation's."""

    @property
    def boot_id(self) -> str: ...

    def monotonic(self) -> float: ...

    def time(self) -> float: ...


class Start(NamedTuple):
    tag: str
    start_wh: int | None
    at_s: float | None
    id: TransactionId | None = None  # Only a 2.0.1 charger chooses the id.
    digest: int | None = None
    is_offline: bool = False  # The charger says that the charge began with no connection.
    is_over: bool = False  # The stop has come together with the start.


class Stop(NamedTuple):
    stop_wh: int | None
    at_s: float | None = None
    reason: str | None = None


Unit = Literal["W", "A"]


class Form(NamedTuple):
    """The way in which a profile is put. Chargers differ in which forms they accept."""

    unit: Unit
    level: int
    is_absolute: bool
    phases: int | None


class Rate(NamedTuple):
    limit: int  # This is in the form's unit, and whole, as validators disagree on multiples of 0.1.
    power_kw: float


class Profile(NamedTuple):
    id: int
    form: Form
    rate: Rate
    transaction: TransactionId | None  # None makes this the default profile.
    later: tuple[int, Rate] | None = None  # From this Unix time on, that rate holds instead.


class Command(NamedTuple):
    kind: Literal[
        "start",
        "stop",
        "set_interval",
        "set_measurands",
        "ask_status",
        "ask_samples",
        "ask_heartbeat",
        "ask_setting",
        "ask_limit",
        "set_profile",
        "clear_profile",
        "clear_others",
        "errand",
    ]
    connector: int = 0
    value: str | int = ""  # The kind decides whether this is a tag, an id, a purpose or a setting.
    profile: Profile | None = None
    level: int | None = None  # Only profiles at this stack level are cleared, if it is given.


def tag_of(visit_id: str) -> str:
    """Returns the tag under which a visit starts. It is hexadecimal, as some chargers take nothing else."""
    return hashlib.sha256(visit_id.encode()).hexdigest()[:20].upper()
