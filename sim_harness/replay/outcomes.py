"""One policy's run through the real controller: its totals, its audit and what the report plots."""

import dataclasses
import math
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
import numpy as np
import yaml
from msgspec.structs import replace

from sim_harness import runs
from sim_harness.replay import flat
from sim_harness.replay.pool import Report, part_of
from sim_harness.runs import Audit
from sim_harness.world.load import Load, site_load
from sim_harness.world.site import Record, Scenario
from stationd.errors import SettingsError, StationError
from stationd.model.erlang import Floats
from stationd.settings.rules import Rules
from stationd.storage.database import DATABASE

FLAT, CURRENT = BASELINES = "flat", "current"
DROVE_ON = "price"  # This is the reason for a car that saw the posted price and never asked.
GAVE_UP = "gave up"
STATE_SETTINGS = "station.yaml"

# A run uses the controller alone ("direct"), the daemon's engine with its database and metrics ("engine"), or
# the whole daemon behind a real broker ("broker").
Route = Literal["direct", "engine", "broker"]


class Trace(NamedTuple):
    """What the report plots of a run.

    Times count from 0. The first five fields have an entry for each car that came, and a car that was not
    served has a wait of NaN.
    """

    at_s: Floats
    reasons: Sequence[str]
    profit: Floats
    energy_kwh: Floats
    wait_s: Floats
    plans: Floats  # Each row has a plan's time, its price (NaN while closed) and its cost.
    load: Load


class Outcome(NamedTuple):
    result: runs.Result
    audit: Audit
    trace: Trace
    price_per_kwh: float | None  # Only a baseline has a single price.

    @property
    def policy(self) -> str:
        return self.result.policy

    def named(self, policy: str) -> "Outcome":
        return self._replace(result=replace(self.result, policy=policy))


def own_price(scenario: Scenario) -> float | None:
    observed = scenario.settings.drivers.observed or scenario.truth.drivers.observed
    return observed.price_per_kwh if observed else None


def run_policy(
    scenario: Scenario,
    policy: str,
    skip_days: float,
    report: Report,
    *,
    route: Route = "direct",
    keep_in: Path | None = None,
    traced: bool = True,
    flat_price_per_kwh: float | None = None,
) -> Outcome:
    """Runs one policy or baseline, audits its books, and returns its outcome.

    The trace is empty unless the run is `traced`. The best flat price is searched for unless it is given.
    With `keep_in`, a run that has a database saves it there.
    """
    price_per_kwh = None
    if policy == FLAT and flat_price_per_kwh is None:
        flat_price_per_kwh = flat.best_price(scenario, skip_days, part_of(report, 0, 0.5))
        report = part_of(report, 0.5, 1)
    if policy in BASELINES:
        price_per_kwh = flat_price_per_kwh if policy == FLAT else own_price(scenario)
        if price_per_kwh is None:
            raise SettingsError("--policy current needs drivers.observed, with the price that you ask today")
        scenario = flat.flat_scenario(scenario, price_per_kwh)
    else:
        settings = replace(scenario.settings, admission=replace(scenario.settings.admission, policy=policy))
        scenario = dataclasses.replace(scenario, settings=settings)

    def progress(days: float) -> None:
        report(days / scenario.traffic.days)

    if route == "direct":
        record = runs.run_directly(scenario, progress)
        audit = runs.audit(record.receipts.values(), record, scenario.settings.station.currency)
    else:
        from sim_harness import engine_runs  # Its imports would slow every plain replay's start.

        with closing(DATABASE.in_memory()) as connection:
            if route == "broker":
                import asyncio

                from sim_harness.hosts.real_broker import run_through_broker

                run = asyncio.run(run_through_broker(scenario, progress, connection))
            else:
                run = engine_runs.run_in_memory(scenario, progress, connection)
            record, audit = run.record, engine_runs.audit(run, scenario.settings.station.currency)
            if keep_in:
                _keep(connection, scenario.settings.rules, keep_in)
    _check_audit(policy, audit)
    result = runs.result(policy, record, skip_days, scenario)
    return Outcome(result, audit, _trace(record if traced else Record()), price_per_kwh)


def _check_audit(policy: str, audit: Audit) -> None:
    """Raises StationError unless the meters and the metrics agree with the ledger."""
    for witness, figures in audit.items():
        for name, value in figures.items():
            booked = audit["ledger"][name]
            # Prometheus speaks in binary floats; the meters must agree to the last digit.
            if not (math.isclose(value, booked, rel_tol=1e-12) if witness == "metrics" else value == booked):
                raise StationError(
                    f"the audit of {policy} failed: {name} is {booked} in the ledger, but {value} by the "
                    f"{witness}. This is a fault in stationd; please report it"
                )


def _keep(connection: sqlite3.Connection, rules: Rules, directory: Path) -> None:
    """Saves the run's database, and its settings, which a policy or an overlay may have changed."""
    try:
        with DATABASE.lock(directory), closing(DATABASE.open_to_write(directory)) as target:
            connection.backup(target)
    except sqlite3.Error as error:
        raise StationError(f"cannot write the state in {directory}: {error}") from None
    document = msgspec.json.decode(msgspec.json.encode(rules)) | {"storage": {"directory": "."}}
    (directory / STATE_SETTINGS).write_text(yaml.safe_dump(document, sort_keys=False), encoding="utf-8")


def _trace(record: Record) -> Trace:
    ids = list(record.came_s)
    receipts = [None if each in record.gave_up else record.receipts.get(each) for each in ids]
    reasons = {name: each.reason for name, each in record.decisions.items()} | dict.fromkeys(
        record.gave_up, GAVE_UP
    )
    plans = [(at_s, plan.price_per_kwh, plan.energy_cost_per_kwh) for at_s, plan in record.plans]
    return Trace(
        at_s=np.array(list(record.came_s.values())),
        reasons=[reasons.get(each, DROVE_ON) for each in ids],
        profit=np.array([float(each.profit) if each else 0.0 for each in receipts]),
        energy_kwh=np.array([float(each.energy_kwh) if each else 0.0 for each in receipts]),
        wait_s=np.array([each.wait_s if each else math.nan for each in receipts]),
        plans=np.array(plans, float),
        load=site_load(record),
    )


def busy_ports(charging: Floats, edges_s: Floats) -> Floats:
    """Returns the mean number of cars charging between each two edges, from rows of start and end."""

    def time_since(moments_s: Floats) -> Floats:
        """Returns, for each edge, the summed seconds since all the moments that lie before it."""
        ordered = np.sort(moments_s)
        passed = ordered.searchsorted(edges_s)
        return np.asarray(passed * edges_s - np.append(0, ordered.cumsum())[passed])

    return np.diff(time_since(charging[:, 0]) - time_since(charging[:, 1])) / np.diff(edges_s)
