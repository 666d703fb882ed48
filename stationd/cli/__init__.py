"""The `stationd` command. Each subcommand is the function of its name in the module of its name."""

from stationd.cli.base import Commands


def main() -> None:
    names = ["run", "reload", "check", "solve", "status", "ledger", "adjust", "close", "port", "accept-clock"]
    names += ["statement", "payments", "backup", "prices", "ocpp", "kiosk", "accounts", "signs", "examples"]
    names += ["access-list", "charger", "console", "password", "init", "restore", "uptime"]
    Commands(__name__, names, "Run an EV charging station for profit.").run()
