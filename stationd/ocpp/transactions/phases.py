"""Two state tables: how each signal changes a transaction's phase, and the state of its bill."""

from typing import Literal

Phase = Literal[
    "running",
    "halted",  # No energy flows any more, but the charger keeps the transaction open until the cable is out.
    "seems_over",  # The charger has restarted or says that it is idle, but has sent no stop.
    "given_up",  # The stop seems lost, and still counts if it comes.
    "released",  # It was halted and is billed, so that another can start. The charger still has it open.
    "stopped",
]
Signal = Literal["charging", "idle", "energy", "halt", "release", "stop", "time_out"]
PHASES: tuple[Phase, ...] = ("running", "halted", "seems_over", "given_up", "released", "stopped")
# fmt: off
NEXT_PHASE: dict[Signal, tuple[Phase, ...]] = {
    #            running       halted        seems_over    given_up    released    stopped
    "charging": ("running",    "halted",     "running",    "given_up", "released", "stopped"),
    "idle":     ("seems_over", "seems_over", "seems_over", "given_up", "released", "stopped"),
    "energy":   ("running",    "running",    "seems_over", "given_up", "released", "stopped"),
    "halt":     ("halted",     "halted",     "seems_over", "given_up", "released", "stopped"),
    "release":  ("released",   "released",   "released",   "released", "released", "stopped"),
    "stop":     ("stopped",    "stopped",    "stopped",    "stopped",  "stopped",  "stopped"),
    "time_out": ("given_up",   "given_up",   "given_up",   "given_up", "released", "stopped"),
}
# fmt: on

Billing = Literal[
    "new",
    "announced",  # The daemon has been told that it charges.
    "unpaid",  # No open visit pays for its energy, and the daemon has yet to be told.
    "settled",
]
BillingSignal = Literal["announce", "receipt", "no_payer", "alert"]
BILLINGS: tuple[Billing, ...] = ("new", "announced", "unpaid", "settled")
# fmt: off
NEXT_BILLING: dict[BillingSignal, tuple[Billing, ...]] = {
    #            new          announced    unpaid     settled
    "announce": ("announced", "announced", "unpaid",  "settled"),
    "receipt":  ("settled",   "settled",   "unpaid",  "settled"),
    "no_payer": ("unpaid",    "unpaid",    "unpaid",  "unpaid"),
    "alert":    ("new",       "announced", "settled", "settled"),
}
# fmt: on
