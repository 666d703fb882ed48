"""The station as it is now, for /api/status and /healthz."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from stationd.core.billing import Money
from stationd.core.learning.report import Lessons, lessons
from stationd.core.ports import Port
from stationd.daemon.engine import Engine
from stationd.messages import ChargerInfo, Plan, PlugOffer, Reason, ScheduledCar, Waiting
from stationd.storage.database import DATABASE
from stationd.web.power import PortPower, SitePower, port_power, power_problems, shows_power, site_power

# For how long something that is over stays among the problems.
SET_ASIDE_SHOWS_S, LOST_SESSION_SHOWS_S = 86_400, 3600


class Health(Struct):
    ok: bool
    broker_connected: bool
    storage_ok: bool
    problems: list[str]
    solver_ok: bool = True


class PortView(Struct):
    port: int
    state: str  # as last reported, or "unknown"
    id: str | None
    energy_kwh: Decimal | None
    requested_kwh: Decimal | None
    in_service: bool = True
    plugged_id: str | None = None  # the visit whose car is known to stand there
    no_shows: int = 0  # in a row
    charger: ChargerInfo | None = None
    # Left out where the settings do not speak of them, as are the last three of Status.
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
    learning: Lessons | None = None  # None while it is off
    plugs: list[PlugOffer] | UnsetType = UNSET
    power: SitePower | UnsetType = UNSET
    schedule: tuple[ScheduledCar, ...] | UnsetType = UNSET


def damaged_files(engine: Engine) -> list[str]:
    return DATABASE.files_set_aside(engine.directory) if engine.directory else []


def _deadline_problems(engine: Engine) -> Iterator[str]:
    station = engine.station
    if station.state.has_planner_failed:
        yield "the planner is failing, so no car waits for cheap hours"
    for car in station.scheduler.timetable().cars if station.scheduler else ():
        if car.at_risk:
            where = f"at port {car.port}" if car.port else "in the queue"
            ready_by = station.calendar.local(car.ready_by.timestamp())
            yield f"a car {where} will not have its promised {car.ready_kwh:.1f} kWh by {ready_by:%H:%M}"


def health(engine: Engine) -> Health:
    """`ok` is whether the station can serve. A loss is a problem, but does not stop that."""
    connected, solver_error = engine.publisher.mqtt is not None, engine.solving.error(engine.station)
    problems = [] if connected else ["no connection to the broker"]
    problems += [f"the storage is failing: {engine.storage_error}"] if engine.storage_error else []
    problems += [f"the solver is failing: {solver_error}"] if solver_error else []
    is_ok, now_s = not problems, engine.now().steady_s
    problems += filter(
        None, [engine.clock_problem, *power_problems(engine.station), *_deadline_problems(engine)]
    )
    problems += map(str, engine.inbound.payment_problems)
    problems += [f"a corrupt database was set aside as {name}" for name in damaged_files(engine)]
    if (last := engine.store.last_set_aside()) and now_s - last.steady_s < SET_ASIDE_SHOWS_S:
        what = (
            f"a message on {last.topic!r} was set aside"
            if last.topic
            else "a time-out or a forecast of waits was put off"
        )
        problems.append(f"{what}, since stationd failed on it: {last.error}")
    if (lost_s := engine.session.lost_s) is not None and now_s - lost_s < LOST_SESSION_SHOWS_S:
        problems.append("the broker lost the daemon's session, and any messages that it held")
    return Health(is_ok, connected, not engine.storage_error, problems, not solver_error)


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


def status(engine: Engine) -> Status:
    station, now, today = engine.station, engine.now(), Money()
    state, local = station.state, station.calendar.local(now.wall_s)
    booked = station.calendar.local(state.dates.booking_s(now, state.rules.station.timezone))
    midnight_s = booked.replace(hour=0, minute=0, second=0, fold=0).timestamp()
    for receipt in engine.store.receipts(midnight_s):
        today.add(receipt)
    for adjustment in engine.store.adjustments(midnight_s):
        today.adjust(adjustment)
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
        today=_earnings(today),
        total=_earnings(state.totals.money),
        learning=lessons(station),
        plugs=plug_offers(engine) or UNSET,
        power=site_power(station) if shows_power(station) else UNSET,
        schedule=station.scheduler.timetable().cars if station.scheduler else UNSET,
    )
