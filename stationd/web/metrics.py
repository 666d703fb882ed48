"""Prometheus metrics, read from the engine's state at each scrape. docs/reference/metrics.md lists them."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import accumulate
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.metrics_core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from stationd.core.billing import WAIT_BUCKETS_S
from stationd.core.events import Trouble
from stationd.core.learning.report import lessons
from stationd.daemon.engine import Engine
from stationd.daemon.host import Timings
from stationd.daemon.inbound import KINDS
from stationd.messages import CostSource, Outcome, Pace, PaymentTrouble, PortState, Reason
from stationd.web.power import building_kw, circuit_uses, port_power, shows_power, site_power
from stationd.web.problems import damaged_files

Number = float | Decimal | None


def _family(name: str, text: str, samples: list[tuple[dict[str, str], Number]]) -> Metric:
    """A name that ends in _total is a counter's. A value that does not apply gives no sample."""
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(f"stationd_{name.removesuffix('_total')}", text, kind)
    for labels, value in samples:
        if value is not None:
            family.add_sample(f"stationd_{name}", labels, float(value))
    return family


def _one(name: str, text: str, value: Number, **labels: str) -> Metric:
    return _family(name, text, [(labels, value)])


def _by_label(name: str, text: str, label: str, keys: tuple[str, ...], values: Mapping[str, float]) -> Metric:
    """A metric with one sample for each of `keys`, which is 0 where `values` lacks the key."""
    return _family(name, text, [({label: key}, values.get(key, 0)) for key in keys])


def _traffic(engine: Engine) -> Iterator[Metric]:
    state = engine.station.state
    totals, now_s = state.totals, engine.now().steady_s
    arrivals = {**totals.arrivals, "unavailable": engine.handler.unavailable}
    yield _by_label(
        "arrivals_total", "Arrivals by the decision's reason.", "outcome", get_args(Reason), arrivals
    )
    yield _by_label("receipts_total", "Closed visits.", "outcome", get_args(Outcome), totals.outcomes)
    yield _one("queue_vehicles", "Cars waiting for a port.", len(state.queue))
    edges = [*map(str, map(float, WAIT_BUCKETS_S)), "+Inf"]
    buckets = list(zip(edges, accumulate(totals.waits), strict=True))
    text = "Waits of admitted cars for their first port."
    yield HistogramMetricFamily("stationd_wait_seconds", text, buckets, totals.wait_sum_s)
    ports = [(port.shown_state, port) for port in engine.station.dispatcher.ports.shown]
    states = (*get_args(PortState), "unknown", "out_of_service")
    yield _by_label(
        "ports", "Ports by their last state.", "state", states, Counter(name for name, _ in ports)
    )
    yield _family(
        "port_state_seconds",
        "How long each port has been in its state.",
        [({"port": str(port.number), "state": name}, now_s - port.since_s) for name, port in ports],
    )
    no_shows: list[tuple[dict[str, str], Number]] = [
        ({"port": str(port.number)}, port.no_shows) for _, port in ports
    ]
    yield _family("port_no_shows", "No-shows in a row at each port.", no_shows)
    text = "What has gone wrong at ports."
    yield _by_label("port_troubles_total", text, "trouble", get_args(Trouble), totals.troubles)


def _money(engine: Engine) -> Iterator[Metric]:
    state = engine.station.state
    money, currency = state.totals.money, state.rules.station.currency
    # Refunds are negative. They are counted apart, since a counter must not fall.
    refunds = state.totals.refunds
    yield _one(
        "energy_delivered_joules_total", "Energy billed.", (money.energy_kwh - refunds.energy_kwh) * 3_600_000
    )
    yield _one("energy_refunded_joules_total", "Energy taken off bills.", -refunds.energy_kwh * 3_600_000)
    for name, text, value in (
        ("revenue_total", "Amounts billed, less VAT.", money.revenue - refunds.revenue),
        ("vat_total", "VAT billed.", money.vat - refunds.vat),
        ("revenue_refunded_total", "Amounts taken off bills, less VAT.", -refunds.revenue),
        ("vat_refunded_total", "VAT taken off bills.", -refunds.vat),
        ("energy_cost_total", "Paid for energy.", money.energy_cost),
        ("energy_credit_total", "Earned at negative prices, or adjusted off the cost.", money.energy_credit),
        ("wait_penalty_total", "The penalty for waits; no cash.", money.wait_penalty),
        ("margin", "Revenue less refunds and the net cost of energy.", money.margin),
        ("profit", "The margin less the wait penalty.", money.profit),
    ):
        yield _one(name, text, value, currency=currency)


def _plan(engine: Engine) -> Iterator[Metric]:
    station = engine.station
    ahead_s, currency = station.tariff.known_ahead_s(engine.now()), station.state.rules.station.currency
    yield _one("prices_known_ahead_seconds", "How far ahead the price feed reaches.", ahead_s)
    yield _one("price_messages_total", "Price messages taken in.", station.state.tariff.messages)
    source = {station.state.tariff.source: 1}
    yield _by_label("cost_source", "1 for where the cost comes from.", "source", get_args(CostSource), source)  # type: ignore[arg-type]
    if (plan := station.plan) is None:
        return
    peak_cost_per_kwh = plan.peak_cost_per_kwh or 0 if station.state.rules.tariff.peak_per_kw_month else None
    yield _one("plan_open", "1 while the plan sells.", plan.open, policy=plan.policy)
    for name, text, value in (
        ("plan_ports", "The ports that the plan counts on.", plan.ports),
        ("plan_sub_processes", "The gate's n.", plan.sub_processes),
        ("plan_spacing_seconds", "The gate's T_v.", plan.spacing_s),
        ("plan_wait_limit_seconds", "The longest wait that is admitted.", plan.wait_limit_s),
        ("plan_energy_joules", "What the average driver buys.", plan.energy_kwh and plan.energy_kwh * 3.6e6),
        ("plan_arrivals_per_second", "The arrival rate planned for.", plan.arrivals_per_hour / 3600),
        ("plan_admit_ratio", "The predicted share admitted.", plan.admit_probability),
        ("plan_mean_wait_seconds", "The predicted mean wait.", plan.mean_wait_s),
    ):
        yield _one(name, text, value)
    for name, text, value in (
        ("plan_price_per_kwh", "The posted price, VAT included.", plan.price_per_kwh),
        ("plan_energy_cost_per_kwh", "The all-in cost of energy.", plan.energy_cost_per_kwh),
        ("plan_peak_cost_per_kwh", "What a kWh adds to the cost of the peak.", peak_cost_per_kwh),
        ("plan_margin_per_second", "The predicted cash margin.", plan.margin_per_hour / 3600),
        ("plan_profit_per_second", "The predicted profit.", plan.profit_per_hour / 3600),
    ):
        yield _one(name, text, value, currency=currency)


def _watts(power_kw: float | None) -> float | None:
    return None if power_kw is None else round(power_kw * 1000)


def _power(engine: Engine) -> Iterator[Metric]:
    station = engine.station
    site, is_shown = site_power(station), shows_power(station)
    for name, text, power_kw in (
        ("power_limit_watts", "The limit in force.", site.limit_kw),
        ("power_configured_limit_watts", "The limit of the settings.", site.max_kw),
        ("power_in_use_watts", "What the ports draw together.", site.in_use_kw if is_shown else None),
        ("power_month_peak_watts", "The month's highest mean power over a period.", site.month_peak_kw),
        ("building_power_watts", "What the building draws beside the ports.", building_kw(station)),
    ):
        yield _one(name, text, _watts(power_kw))
    currency = station.state.rules.station.currency
    yield _one("power_month_peak_cost", "What that peak costs.", site.month_peak_cost, currency=currency)
    is_meter_ok = not station.state.building.is_alerted if station.state.rules.station.grid else None
    yield _one("grid_meter_ok", "0 while the site's meter is silent.", is_meter_ok)
    uses: list[tuple[dict[str, str], Number]] = [
        ({"circuit": each.name}, each.used) for each in circuit_uses(station)
    ]
    yield _family("circuit_use_ratio", "The share of each circuit's limit that is in use.", uses)
    shown = station.dispatcher.ports.shown if is_shown else []
    ports = [({"port": str(port.number)}, port_power(station, port)) for port in shown]
    for name, text in (
        ("granted", "The power in each port's assignment."),
        ("kept", "What each port might be drawing, and no other can have."),
        ("drawn", "What each port's charger says that it draws."),
    ):
        samples: list[tuple[dict[str, str], Number]] = [
            (labels, _watts(getattr(power, f"{name}_kw"))) for labels, power in ports
        ]
        yield _family(f"port_power_{name}_watts", text, samples)
    yield _family(
        "port_limit_overdue",
        "1 while a charger is late to confirm its limit, or does not keep to it.",
        [(labels, power.limit_overdue) for labels, power in ports if station.sharing],
    )


def _deadlines(engine: Engine) -> Iterator[Metric]:
    scheduler = engine.station.scheduler
    cars = scheduler.timetable().cars if scheduler else ()
    states, paces = Counter[str](car.state for car in cars), get_args(Pace) if scheduler else ()
    yield _by_label("deadline_vehicles", "Cars with a deadline, by what they do now.", "state", paces, states)
    planned_w = _watts(scheduler.planned_kw) if scheduler else None
    for name, text, value in (
        ("deadline_at_risk_vehicles", "Cars that will miss their promise.", sum(car.at_risk for car in cars)),
        ("power_planned_watts", "What the ports should draw now.", planned_w),
        ("planner_ok", "0 while the planner fails.", not engine.station.state.has_planner_failed),
    ):
        yield _one(name, text, value if scheduler else None)


def _learning(engine: Engine) -> Iterator[Metric]:
    if (learning := lessons(engine.station)) is None:
        return
    for name, text, estimate, scale in (
        ("arrivals_per_second", "The arrival rate for this hour.", learning.arrivals_per_hour, 1 / 3600),
        ("energy_joules", "What the average driver buys at the usual price.", learning.energy_kwh, 3.6e6),
        ("elasticity_per_kwh", "The demand curve's elasticity.", learning.elasticity_per_kwh, 1),
        ("energy_spread_ratio", "How much drivers differ: energy_cv.", learning.energy_cv, 1),
        ("port_power_watts", "The mean power while charging.", learning.port_power_kw, 1000),
        ("changeover_seconds", "The time a visit holds its port without charging.", learning.changeover_s, 1),
        ("traffic_elasticity", "How many drivers a price keeps away.", learning.traffic_elasticity, 1),
    ):
        assert estimate
        values = {"configured": estimate.configured * scale, "learned": estimate.learned * scale}
        yield _by_label(f"learning_{name}", text, "source", tuple(values), values)
    cars = {name: estimate.cars for name, estimate in learning.estimates.items()}
    yield _by_label(
        "learning_evidence_cars", "Cars behind each value, as faded.", "quantity", tuple(cars), cars
    )
    text = "The posted price over the best one: 1 unless a price is being tried."
    yield _one("learning_trial_price_ratio", text, learning.trial_price_ratio)
    text = "1 while drivers seem to accept more than learning.max_rise_percent allows."
    yield _one("learning_at_max_rise", text, learning.at_max_rise)


def _health(engine: Engine) -> Iterator[Metric]:
    yield _one("broker_connected", "1 while connected to the broker.", engine.publisher.mqtt is not None)
    yield _one("storage_ok", "1 while the state can be stored.", not engine.storage_error)
    yield _one("storage_corrupt_files", "Databases set aside as corrupt.", len(damaged_files(engine)))
    yield _one("clock_ok", "0 while the clock shows a past month, or is not set.", not engine.clock_problem)
    yield _one("solver_ok", "0 while solving fails.", not engine.solving.error(engine.station))
    set_aside = last.count if (last := engine.store.last_set_aside()) else 0
    yield _one("set_aside_total", "Messages and timers that the daemon failed on.", set_aside)
    yield _one("broker_sessions_lost_total", "Times the broker had lost the session.", engine.session.lost)
    troubles = Counter[str](each.trouble for each in engine.inbound.payment_problems)
    yield _by_label(
        "payment_problems", "What is wrong with payments.", "trouble", get_args(PaymentTrouble), troubles
    )
    text = "Messages refused with an error."
    yield _by_label("refused_messages_total", text, "topic", KINDS, engine.publisher.refusals)


class Metrics(Collector):
    def __init__(self, engine: Engine) -> None:
        self._engine, self._process = engine, ProcessCollector(registry=None)
        edges_s = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, math.inf)
        self.solve_seconds, self.decision_seconds = (
            Histogram(f"stationd_{name}_seconds", text, buckets=edges_s, registry=None)
            for name, text in (("solve", "Time to solve a plan."), ("decision", "Time to decide and store."))
        )
        self.timings = Timings(self.solve_seconds.observe, self.decision_seconds.observe)
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)

    def collect(self) -> Iterator[Metric]:
        families = [
            family
            for part in (_traffic, _money, _plan, _power, _deadlines, _learning, _health)
            for family in part(self._engine)
        ]
        for collector in (self.solve_seconds, self.decision_seconds, self._process):
            families += collector.collect()
        station = {"station": self._engine.station.state.rules.station.id}
        for family in families:
            family.samples = [
                sample._replace(labels=station | sample.labels)
                for sample in family.samples
                if not sample.name.endswith("_created")
            ]
            yield family

    def text(self) -> bytes:
        return generate_latest(self._registry)
