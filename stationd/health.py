"""What /healthz answers. The daemon writes it, and the console reads it."""

from msgspec import Struct


class Problem(Struct, frozen=True):
    key: str  # The key stays the same for as long as the problem lasts, even if its words change.
    text: str
    cure: str
    is_past: bool = False  # A past problem stays listed for a while, so that the owner sees it.


class Health(Struct):
    ok: bool
    broker_connected: bool
    storage_ok: bool
    problems: list[str]
    solver_ok: bool = True
    details: list[Problem] = []
