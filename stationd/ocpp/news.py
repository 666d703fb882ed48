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
    """The `time` module, or a simulation's."""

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


class Command(NamedTuple):
    kind: Literal[
        "start", "stop", "set_interval", "set_measurands", "ask_status", "ask_samples", "ask_heartbeat"
    ]
    connector: int = 0
    value: str | int = ""  # the tag, the transaction's id, or the setting


def tag_of(visit_id: str) -> str:
    """Hexadecimal, as some chargers take nothing else."""
    return hashlib.sha256(visit_id.encode()).hexdigest()[:20].upper()
