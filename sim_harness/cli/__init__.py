"""The `stationd-sim` command. Each subcommand is the function of its name in the module of its name."""

import atexit
import gc

from stationd.cli.base import Commands


def main() -> None:
    gc.set_threshold(20_000)  # A run keeps all its receipts, so frequent collections would free nothing.
    atexit.register(gc.freeze)  # This saves collecting the receipts one by one at exit.
    names = ["demo", "replay", "calibrate", "paper", "chaos", "bench"]
    Commands(__name__, names, "Try stationd on simulated or recorded traffic.").run()
