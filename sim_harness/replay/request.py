"""The flags of a replay, and which of them go together."""

import math
from dataclasses import dataclass
from pathlib import Path

from sim_harness.sessions.options import LogOptions
from stationd.errors import SettingsError


@dataclass(frozen=True)
class Request:
    sessions: Path | None
    journal: Path | None
    days: float | None
    prices: str | None
    align_prices: bool
    unit: str | None
    area: str | None
    times: str | None
    overlay: int | None
    policies: tuple[str, ...]
    world: Path | None
    skip_days: float
    max_days: float | None
    seed: int
    broker: str | None
    state: Path | None
    report: Path | None
    log_options: LogOptions
    stays: str | None = None

    def __post_init__(self) -> None:
        if [self.sessions, self.journal, self.days].count(None) != 2:
            raise SettingsError("give exactly one of --sessions LOG, --journal DIR and --days N")
        self._check_needed_flags()
        numbers = {"--days": self.days, "--skip-days": self.skip_days, "--max-days": self.max_days}
        for flag, value in numbers.items():
            if value is not None and not math.isfinite(value):
                raise SettingsError(f"{flag} must be a number of days")
        if self.broker is not None:
            self.broker_address()
        self._check_outputs()

    def _check_needed_flags(self) -> None:
        """Refuses a flag that has no meaning without --sessions or --prices."""
        log = self.log_options
        log_only = {"--column": log.column, "--energy-unit": log.energy_unit}
        prices_only = {"--align-prices": self.align_prices, "--unit": self.unit, "--area": self.area}
        prices_only |= {"--times": self.times}
        either: dict[str, object] = {
            "--timezone": log.timezone,
            "--date-order": log.date_order,
            "--decimal": log.decimal,
        }
        either |= {"--where": log.where, "--swap-day-month": log.swap_day_month}
        for partner, present, flags in (
            ("--sessions", self.sessions, {"--overlay": self.overlay, "--stays": self.stays, **log_only}),
            ("--prices", self.prices, prices_only),
            ("--sessions or --prices", self.sessions or self.prices, either),
        ):
            for flag, value in flags.items():
                if value and not present:
                    raise SettingsError(f"{flag} needs {partner}")

    def _check_outputs(self) -> None:
        """Checks --state and --report now, since the runs before they are written can take minutes."""
        if self.state and self.state.exists() and (not self.state.is_dir() or any(self.state.iterdir())):
            raise SettingsError(f"--state {self.state} must be a new or empty directory")
        if self.report is None:
            return
        if self.report.is_dir() or not self.report.parent.is_dir():
            raise SettingsError(f"--report {self.report} must name a file in a folder that exists")
        if self.report.exists() and self.report.suffix.lower() not in (".html", ".htm"):
            raise SettingsError(f"--report would overwrite {self.report}, which is no .html file")

    def broker_address(self) -> tuple[str, int]:
        host, _, port = (self.broker or "").rpartition(":")
        if not (host.strip("[]") and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
            raise SettingsError(f"--broker {self.broker!r} must be HOST:PORT, such as 127.0.0.1:1883")
        return host.strip("[]"), int(port)

    @property
    def changes_history(self) -> bool:
        """Whether a flag asks for a simulation, which a journal alone does not need."""
        return any((self.policies, self.prices, self.world, self.max_days, self.broker, self.state))
