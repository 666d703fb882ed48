"""The `stationd-sim` command. Each subcommand is the function of its name in the module of its name."""

import gc

from stationd.cli.base import Commands


def main() -> None:
    gc.set_threshold(20_000)  # a run keeps all its receipts, and looking through them often frees nothing
    names = ["demo", "replay", "calibrate", "paper", "chaos", "bench"]
    Commands(__name__, names, "Try stationd on simulated or recorded traffic.").run()
