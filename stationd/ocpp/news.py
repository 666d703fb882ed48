"""What passes between a dialect and the connectors, in words that both versions share."""

import hashlib
from typing import Literal, NamedTuple, Protocol

from stationd.ocpp.memory import TransactionId

SETTLE_S = 2  # for a charger to say what else has happened

# 1.6's statuses, and Occupied, which says only that a cable is in.
IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
OUT_OF_ORDER = ("Faulted", "Unavailable")
IDLE_WITH_CAR = ("Preparing", "Finishing")
STATUSES = ("Available", "Reserved", "Occupied", *IDLE_WITH_CAR, *IN_TRANSACTION, *OUT_OF_ORDER)
RESTART_REASONS = ("PowerLoss", "Reboot", "HardReset", "SoftReset", "ImmediateReset")
FAULT_REASONS = ("Other", "PowerQuality", "GroundFault", "OvercurrentFault", *RESTART_REASONS)
REASONS = ("Remote", "EVDisconnected", *FAULT_REASONS)


class Clock(Protocol):
    """The board's, or a simulation's."""

    @property
    def boot_id(self) -> str: ...

    def monotonic(self) -> float: ...

    def time(self) -> float: ...


class Start(NamedTuple):
    tag: str
    start_wh: int | None
    at_s: float | None
    id: TransactionId | None = None  # if the charger chooses it
    digest: int | None = None
    is_offline: bool = False  # the charger says that it began with no connection
    is_over: bool = False  # its stop has come with it


class Stop(NamedTuple):
    stop_wh: int | None
    at_s: float | None = None
    reason: str | None = None


Unit = Literal["W", "A"]


class Form(NamedTuple):
    """Those things about a profile on which chargers differ."""

    unit: Unit
    level: int
    is_absolute: bool
    phases: int | None


class Rate(NamedTuple):
    limit: int  # in the form's unit; whole, since validators disagree on which floats are multiples of 0.1
    power_kw: float


class Profile(NamedTuple):
    id: int
    form: Form
    rate: Rate
    transaction: TransactionId | None  # None: it is the default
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
    value: str | int = ""  # the tag, the transaction's or the profile's id, a purpose or the setting
    profile: Profile | None = None
    level: int | None = None  # of the profiles to clear, if not all


def tag_of(visit_id: str) -> str:
    """Hexadecimal, as some chargers take nothing else."""
    return hashlib.sha256(visit_id.encode()).hexdigest()[:20].upper()
