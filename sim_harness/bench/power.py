"""Sites with a limit or unlike ports: profit over the best flat price, the power used, and promises."""

from collections import defaultdict
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from sim_harness import runs
from sim_harness.bench.drivers import START, WORLDS, lochee, prices
from sim_harness.bench.learning import changed
from sim_harness.replay.outcomes import FLAT, run_policy
from sim_harness.replay.pool import Report, run_all
from sim_harness.world import traffic
from sim_harness.world.load import site_load
from sim_harness.world.settings import Behaviour
from sim_harness.world.site import Record, Scenario
from sim_harness.world.traffic import DAY_S
from stationd import config
from stationd.paths import shipped_directory
from stationd.settings import Settings
from stationd.settings.wiring import Equipment

SEEDS, DAYS, SETTLING_DAYS = 2, 21, 7
MIXED: dict[str, Any] = {
    "ports": 3,
    "max_power_kw": 120,
    "equipment": {
        1: Equipment(150, plugs=("ccs",)),
        2: Equipment(50, plugs=("ccs", "chademo")),
        3: Equipment(22, 4.2, ("type2",)),
    },
}
PEAK: dict[str, Any] = {"peak_per_kw_month": 4}
TAPERING = Behaviour(cars="tapering")


def _hub(**station: Any) -> Settings:
    return changed(config.load(shipped_directory() / "config" / "hub.yaml"), "station", **station)


def _rated(power_kw: float) -> dict[int, Equipment]:
    return {port: Equipment(power_kw) for port in range(1, 5)}


def sites() -> dict[str, tuple[Settings, Behaviour]]:
    """Returns the sites by name. A "half" site's limit is half the sum of its ports' ratings."""
    mixed = changed(changed(lochee(), "station", port_power_kw=50, **MIXED), "tariff", **PEAK)
    field = changed(lochee(), "drivers", **WORLDS["field"].drivers)
    return {
        "lochee_half": (changed(lochee(), "station", max_power_kw=60, equipment=_rated(30)), Behaviour()),
        "hub_half": (_hub(max_power_kw=200, equipment=_rated(100)), Behaviour()),
        "hub_half_tapering": (_hub(port_power_kw=50, max_power_kw=200, equipment=_rated(100)), TAPERING),
        "lochee_mixed": (mixed, Behaviour()),
        "lochee_mixed_tapering": (changed(mixed, "learning", enabled=True), TAPERING),
        "field_half": (changed(field, "station", max_power_kw=60, equipment=_rated(30)), Behaviour()),
        "field_mixed": (
            changed(changed(field, "station", port_power_kw=50, **MIXED), "tariff", **PEAK),
            Behaviour(),
        ),
        "field_peak_only": (
            changed(changed(field, "station", ports=12), "tariff", peak_per_kw_month=12),
            Behaviour(),
        ),
    }


def scenario(settings: Settings, behaviour: Behaviour, seed: int, days: float = DAYS) -> Scenario:
    cars = traffic.poisson(settings, START.timestamp(), days, seed)
    return Scenario(settings, settings, cars, prices(), reading_every_s=120, behaviour=behaviour)


def used_share(record: Record, limit_kw: float) -> float:
    """Returns the mean share of the limit in use, while the cars could have taken more than the limit."""
    load = site_load(record)
    limited_s = np.diff(load.at_s) * (load.could_kw[:-1] > limit_kw)
    return float(np.average(load.power_kw[:-1], weights=limited_s)) / limit_kw


def promise_error(record: Record, skip_days: float) -> float:
    """The mean difference between promise and wait, over the mean wait."""
    served = [each for each in record.receipts if record.came_s[each] >= skip_days * DAY_S]
    waits_s = np.array([(record.decisions[each].wait_s, record.receipts[each].wait_s) for each in served])
    return float(np.abs(waits_s[:, 0] - waits_s[:, 1]).mean() / waits_s[:, 1].mean())


def busy_site(limit_kw: float | None, seed: int, _: Report, days: float = DAYS) -> dict[str, float]:
    """Measures promises and power at four fast ports that admit every car, and have a queue by day."""
    settings = _hub(port_power_kw=50, max_power_kw=limit_kw, equipment=_rated(150))
    settings = changed(changed(settings, "pricing", fixed_price_per_kwh=0.65), "admission", policy="qba")
    settings = traffic.busier(changed(settings, "pricing", when_unprofitable="sell"), 0.4)
    record = runs.run_directly(scenario(settings, TAPERING, seed, days))
    name = f"busy_{limit_kw or 'no'}_limit"
    found = {f"{name}_promise_error": promise_error(record, days / 3)}
    found[f"{name}_mean_wait_s"] = fmean(each.wait_s for each in record.receipts.values())
    return found | ({f"{name}_used": used_share(record, limit_kw)} if limit_kw else {})


def profits(name: str, seed: int, _: Report) -> dict[str, float]:
    run = scenario(*sites()[name], seed)
    flat, *ours = (
        float(run_policy(run, policy, SETTLING_DAYS, lambda _: None).result.profit)
        for policy in (FLAT, "joap", "wait_limit")
    )
    return {f"{name}_joap_over_flat": ours[0] / flat, f"{name}_wait_limit_over_flat": ours[1] / flat}


def measure() -> dict[str, float]:
    jobs = [partial(profits, name, seed) for name in sites() for seed in range(SEEDS)]
    jobs += [
        partial(busy_site, limit_kw, seed) for limit_kw in (None, 300, 200, 150) for seed in range(SEEDS)
    ]
    found = defaultdict[str, list[float]](list)
    for figures in run_all("Power", jobs):
        for key, value in figures.items():
            found[key].append(value)
    return {key: fmean(values) for key, values in found.items()}
