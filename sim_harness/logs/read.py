"""Reads a log into visits."""

import csv
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from sim_harness.logs.options import LogOptions


@dataclass(frozen=True, slots=True)
class Visit:
    arrival_s: float
    energy_kwh: float
    departure_s: float | None = None


@dataclass(frozen=True)
class Log:
    visits: tuple[Visit, ...]
    notes: tuple[str, ...]


def read_log(path: Path | str, options: LogOptions = LogOptions()) -> Log:  # noqa: B008
    _, *rows = csv.reader(Path(path).read_text().splitlines())
    when = datetime.fromisoformat
    visits = [Visit(when(a).timestamp(), float(kwh), when(b).timestamp()) for a, b, kwh in rows]
    return Log(tuple(sorted(visits, key=lambda visit: visit.arrival_s)), ())
