"""The station as it is now, for /api/status and /healthz."""

from datetime import datetime
from decimal import Decimal

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from stationd.core.billing import Money
from stationd.core.learning.report import Lessons, lessons
from stationd.core.ports import Port
from stationd.daemon.engine import Engine
from stationd.health import Health
from stationd.messages import ChargerInfo, Plan, PlugOffer, Reason, ScheduledCar, Waiting
from stationd.web.power import PortPower, SitePower, port_power, shows_power, site_power
from stationd.web.problems import other_problems, stopping_problems


class PortView(Struct):
    port: int
    state: str  # This is the last reported state, or "unknown".
    id: str | None
    energy_kwh: Decimal | None
    requested_kwh: Decimal | None
    in_service: bool = True
    plugged_id: str | None = None  # This visit's car is known to stand at the port.
    no_shows: int = 0  # This counts the no-shows in a row.
    charger: ChargerInfo | None = None
    fault: str | None = None  # This is the charger's error code.
    # These are left out where the settings do not speak of them, as are the last three of Status.
    plugs: list[str] | UnsetType = UNSET
    power: PortPower | UnsetType = UNSET


class Earnings(Struct):
    visits: int
    energy_kwh: Decimal
    revenue: Decimal
    energy_cost: Decimal
    wait_penalty: Decimal
    margin: Decimal
    profit: Decimal


class NextCar(Struct):
    """What a car that arrived now, for the plan's energy, would be told."""

    admitted: bool
    reason: Reason
    wait_s: float | None
    retry_after_s: float | None


class Status(Struct):
    station: str
    time: datetime
    currency: str
    health: Health
    plan: Plan | None
    prices_known_ahead_s: float
    next_car: NextCar
    ports: list[PortView]
    queue: list[Waiting]
    today: Earnings
    total: Earnings
    learning: Lessons | None = None  # This is None while learning is off.
    plugs: list[PlugOffer] | UnsetType = UNSET
    power: SitePower | UnsetType = UNSET
    schedule: tuple[ScheduledCar, ...] | UnsetType = UNSET


def health(engine: Engine) -> Health:
    """Lists all problems. `ok` says only whether cars can be admitted, so it may be true beside problems."""
    stopping = {each.key: each for each in stopping_problems(engine)}
    found = [*stopping.values(), *other_problems(engine)]
    return Health(
        ok=not stopping,
        broker_connected="broker" not in stopping,
        storage_ok="storage" not in stopping,
        problems=[each.text for each in found],
        solver_ok="solver" not in stopping,
        details=found,
    )


def _earnings(money: Money) -> Earnings:
    net_cost = money.energy_cost - money.energy_credit
    return Earnings(
        money.visits,
        money.energy_kwh,
        money.revenue,
        net_cost,
        money.wait_penalty,
        money.margin,
        money.profit,
    )


def _port_view(engine: Engine, port: Port) -> PortView:
    station = engine.station
    visit = station.state.visits[port.visit_id] if port.visit_id else None
    return PortView(
        port=port.number,
        state=port.state or "unknown",
        id=port.visit_id,
        energy_kwh=visit.energy_kwh if visit else None,
        requested_kwh=visit.requested_kwh if visit else None,
        in_service=port.in_service,
        plugged_id=station.dispatcher.places.car_at(port.number),
        no_shows=port.no_shows,
        fault=engine.inbound.faults.get(port.number),
        charger=engine.inbound.chargers.get(port.number),
        plugs=sorted(station.state.rules.station.equipment_of(port.number).plug_names) or UNSET,
        power=port_power(station, port) if shows_power(station) else UNSET,
    )


def _is_unavailable(engine: Engine) -> bool:
    return bool(engine.storage_error) or engine.publisher.mqtt is None


def plug_offers(engine: Engine) -> list[PlugOffer]:
    """What the next car with each plug would be told."""
    if not engine.station.state.rules.station.plugs:
        return []
    offers = engine.station.offer(engine.now().steady_s).plugs
    if _is_unavailable(engine):
        return [replace(each, reason="unavailable", wait_s=None) for each in offers]
    return list(offers)


def next_car(engine: Engine) -> NextCar:
    if _is_unavailable(engine):
        return NextCar(False, "unavailable", None, None)
    verdict, wait_s = engine.station.judge(engine.station.planned_kwh, None, engine.now().steady_s)
    return NextCar(verdict.reason == "admitted", verdict.reason, wait_s, verdict.retry_after_s)


def earnings_today(engine: Engine) -> Earnings:
    state, today = engine.station.state, Money()
    booked = engine.station.calendar.local(state.dates.booking_s(engine.now(), state.rules.station.timezone))
    midnight_s = booked.replace(hour=0, minute=0, second=0, fold=0).timestamp()
    for receipt in engine.store.receipts(midnight_s):
        today.add(receipt)
    for adjustment in engine.store.adjustments(midnight_s):
        today.adjust(adjustment)
    return _earnings(today)


def status(engine: Engine) -> Status:
    station, now = engine.station, engine.now()
    state, local = station.state, station.calendar.local(now.wall_s)
    return Status(
        station=state.rules.station.id,
        time=local,
        currency=state.rules.station.currency,
        health=health(engine),
        plan=station.plan,
        prices_known_ahead_s=station.tariff.known_ahead_s(now),
        next_car=next_car(engine),
        ports=[_port_view(engine, port) for port in station.dispatcher.ports.shown],
        queue=station.dispatcher.waiting(now.steady_s),
        today=earnings_today(engine),
        total=_earnings(state.totals.money),
        learning=lessons(station),
        plugs=plug_offers(engine) or UNSET,
        power=site_power(station) if shows_power(station) else UNSET,
        schedule=station.scheduler.timetable().cars if station.scheduler else UNSET,
    )
