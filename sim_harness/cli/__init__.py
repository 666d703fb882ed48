"""The `stationd-sim` command. Each subcommand is the function of its name in the module of its name."""

import atexit
import gc

from stationd.cli.base import Commands


def main() -> None:
    gc.set_threshold(20_000)  # a run keeps all its receipts, and looking through them often frees nothing
    atexit.register(gc.freeze)  # nor need they be freed one by one at the end
    names = ["demo", "replay", "calibrate", "paper", "chaos", "bench"]
    Commands(__name__, names, "Try stationd on simulated or recorded traffic.").run()
