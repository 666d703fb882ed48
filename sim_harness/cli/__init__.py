"""The `stationd-sim` command. Each subcommand is the function of its name in the module of its name."""

from stationd.cli.base import Commands


def main() -> None:
    names = ["demo", "replay", "calibrate", "paper", "chaos", "bench"]
    Commands(__name__, names, "Try stationd on simulated or recorded traffic.").run()
