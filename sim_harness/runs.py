"""Runs a scenario in the controller alone, and sums up what happened."""

from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from sim_harness.hosts.direct import DirectHost
from sim_harness.world.load import site_load
from sim_harness.world.peak import PeakTariff
from sim_harness.world.site import Record, Scenario, World
from sim_harness.world.timeline import Timeline
from sim_harness.world.traffic import DAY_S
from stationd.core.billing import Money
from stationd.core.money import ZERO, exact, minor_unit, rounded
from stationd.errors import StationError
from stationd.messages import Receipt

Progress = Callable[[float], object]  # A run calls this with the number of days done so far.
Audit = dict[str, dict[str, Decimal]]  # Each source, such as "ledger", has its "energy_kwh" and "amount".


class Result(Struct):
    policy: str
    arrivals: int
    admitted: int
    energy_kwh: Decimal
    revenue: Decimal
    energy_cost: Decimal
    wait_penalty: Decimal
    profit: Decimal
    margin: Decimal
    mean_wait_s: float
    p95_wait_s: float
    stayed_away: int = 0
    gave_up: int = 0
    peak_kw: float | None = None  # The peak is given only where it has a cost.
    peak_cost: Decimal = ZERO
    unmet_kwh: Decimal = ZERO  # Admitted cars left without this much of what they asked for and could take.


def stages(scenario: Scenario, world: World, progress: Progress | None) -> Iterator[float]:
    """Yields the times to which the caller should run, a day apart, and raises if the run went wrong.

    After the last day it goes on in short steps, until every car on site is served and billed.
    """
    until_s, end_s = 0.0, scenario.traffic.days * DAY_S
    while until_s < end_s or not world.done:
        until_s = min(until_s + DAY_S, end_s) if until_s < end_s else until_s + 600
        yield until_s
        for error in world.record.errors:
            raise StationError(f"the daemon refused a simulated message on {error.topic}: {error.error}")
        for wrong in world.record.wrong_ports:
            raise StationError(
                f"{wrong} plug. Unless --world lists other plugs than the settings do, this is a fault in "
                "stationd; please report it"
            )
        if progress:
            progress(min(until_s, end_s) / DAY_S)


def run_directly(scenario: Scenario, progress: Progress | None = None) -> Record:
    """Runs the controller without a broker or database: the same outcome, several times as fast."""
    world = World(scenario, timeline := Timeline(scenario.traffic.start_wall_s))
    client = DirectHost(world, timeline)
    world.start(client)
    for until_s in stages(scenario, world, progress):
        client.run_until(until_s)
    return world.record


def result(policy: str, record: Record, skip_days: float = 0, scenario: Scenario | None = None) -> Result:
    """Sums up the visits that arrived after `skip_days`. The peak's cost is counted only with `scenario`."""
    ids = [each for each, at_s in record.came_s.items() if at_s >= skip_days * DAY_S]
    receipts, money = [record.receipts[each] for each in ids if each in record.receipts], Money()
    for receipt in receipts:
        money.add(receipt)
    waits_s = [receipt.wait_s for receipt in receipts if receipt.id not in record.gave_up] or [0]
    totals = Result(
        policy=policy,
        arrivals=len(ids),
        admitted=len(receipts),
        energy_kwh=money.energy_kwh,
        revenue=money.revenue,
        energy_cost=money.energy_cost - money.energy_credit,
        wait_penalty=money.wait_penalty,
        profit=money.profit,
        margin=money.margin,
        mean_wait_s=float(np.mean(waits_s)),
        p95_wait_s=float(np.percentile(waits_s, 95)),
        stayed_away=sum(at_s >= skip_days * DAY_S for at_s in record.stayed_away_s),
        gave_up=len(record.gave_up.intersection(ids)),
        unmet_kwh=sum((max(record.wanted_kwh.get(r.id, ZERO) - r.energy_kwh, ZERO) for r in receipts), ZERO),
    )
    if not (scenario and scenario.settings.tariff.peak_per_kw_month):
        return totals
    bill = PeakTariff(scenario.settings, scenario.traffic, skip_days).bill(site_load(record))
    return with_peak(totals, *bill, scenario.settings.station.currency)


def with_peak(totals: Result, peak_kw: float, cost: float, currency: str) -> Result:
    """Returns the totals with the peak's cost taken from the profit and the margin."""
    peak_cost = rounded(exact(cost), minor_unit(currency))
    profit, margin = totals.profit - peak_cost, totals.margin - peak_cost
    return replace(totals, profit=profit, margin=margin, peak_kw=round(peak_kw, 3), peak_cost=peak_cost)


def audit(receipts: Iterable[Receipt], record: Record, currency: str) -> Audit:
    """Totals the energy and the revenue with VAT, by the receipts and by the meters. The two must agree."""
    coin = minor_unit(currency)
    ledger, meters = {"energy_kwh": ZERO, "amount": ZERO}, {"energy_kwh": ZERO, "amount": ZERO}
    for receipt in receipts:
        ledger["energy_kwh"] += receipt.energy_kwh
        ledger["amount"] += receipt.amount
    for job in record.deliveries:
        meters["energy_kwh"] += job.energy_kwh
        meters["amount"] += rounded(job.energy_kwh * job.price_per_kwh, coin)
    return {"ledger": ledger, "meters": meters}
