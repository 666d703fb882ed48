"""The daemon's last sign of life, from which the next start tells how long it was gone."""

from typing import NamedTuple

from msgspec import Struct


class SeenAt(NamedTuple):
    """The controller's `Now`, which a reader of the books cannot import without loading the controller."""

    steady_s: float
    wall_s: float


class Presence(Struct, frozen=True, forbid_unknown_fields=True):
    now: SeenAt
    boot_id: str
    uptime_s: float
    # This is a steady time. It is None while the broker holds no messages for us.
    outage_since_s: float | None
    session: str | None = None  # This is the client id and the broker of the last connection.
    sessions_lost: int = 0
    session_lost_s: float | None = None
