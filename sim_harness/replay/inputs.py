"""Builds a replay's scenario from the operator's files, and notes what was taken from them."""

import dataclasses
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from sim_harness.replay.journal import History
from sim_harness.replay.misfit import misfit_notes
from sim_harness.replay.request import Request
from sim_harness.replay.stays import stays_of
from sim_harness.sessions import read_log
from sim_harness.world import traffic
from sim_harness.world.peak import PeakTariff
from sim_harness.world.settings import Behaviour, WorldSettings
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S, TrafficTrace
from stationd import config
from stationd.errors import InputError, SettingsError
from stationd.messages import Slot
from stationd.prices.read import read_prices
from stationd.settings import Settings
from stationd.settings.rules import Rules


def build(settings: Settings, request: Request, history: History | None, notes: list[str]) -> Scenario:
    """Returns the scenario: the settings, the true world, the cars and the prices. It adds to `notes`."""
    if request.broker:
        host, port = request.broker_address()
        settings = replace(settings, mqtt=replace(settings.mqtt, host=host, port=port))
    world = config.load_as(WorldSettings, request.world) if request.world else None
    truth = world or settings
    if truth.station.currency != settings.station.currency:
        raise SettingsError(f"--world must use the station's currency, {settings.station.currency}")
    if request.overlay:
        settings, truth = (traffic.busier(each, request.overlay) for each in (settings, truth))
    price_where = [] if request.sessions else list(request.log_options.where)
    logged = _logged_traffic(settings, request, price_where, notes) if request.sessions else None
    slots = _prices(settings, request, price_where, notes)
    if history:
        cars = history.traffic(truth, notes)
    elif logged:
        cars = logged
    else:
        assert request.days
        days = min(request.days, request.max_days or request.days)
        cars = traffic.poisson(truth, _poisson_start_s(settings, slots), days, request.seed)
    cars = traffic.first_days(cars, request.max_days or cars.days)._replace(seed=request.seed)
    check_warm_up(request.skip_days, cars.days)
    if logged:
        notes += misfit_notes(settings, logged, request.skip_days, cars.days)
    if request.align_prices:
        midnight = traffic.midnight_before(cars.start_wall_s, ZoneInfo(settings.station.timezone))
        slots = moved(slots, midnight.timestamp() - slots[0].start_s)
    if slots:
        notes.append(_coverage_note(settings, slots, cars))
    elif history:
        slots = history.slots()
    else:
        notes.append(f"No --prices were given, so energy costs {_default_cost(settings)}.")
    if settings.tariff.peak_per_kw_month and not PeakTariff(settings, cars, request.skip_days).sees_a_month:
        notes.append("The replay has no whole calendar month, so a real month's peak would likely be higher.")
    if world and settings.station.equipment and not world.station.equipment:
        notes.append("Warning: --world has no station.equipment, so its ports have no limits and any plug.")
    behaviour = world.world if world else Behaviour()
    top_per_kwh, share = max((behaviour.traffic_by_price or {0: 0}).items())
    if share and (settings.pricing.max_price_per_kwh or math.inf) > top_per_kwh:
        notes.append(
            f"Warning: by traffic_by_price, {share:g} of the cars come at any price over {top_per_kwh:g}, so "
            "the best flat price may be absurd. End it with a price at which none come."
        )
    return Scenario(settings, truth, cars, slots, behaviour=behaviour)


def check_warm_up(skip_days: float, days: float) -> None:
    if skip_days and skip_days >= days:
        raise SettingsError(f"--skip-days {skip_days:g} leaves nothing of a replay of {days:.4g} days")


def _prices(settings: Settings, request: Request, where: list[str], notes: list[str]) -> Sequence[Slot]:
    """Reads the file of --prices, if there is one.

    With a log, the flags for the timezone, dates and decimals are applied to the prices only if they cannot
    be read without them.
    """
    if not request.prices:
        return ()
    shared = request.log_options
    own: dict[str, object] = {
        "unit": request.unit,
        "area": request.area,
        "currency": settings.station.currency,
    }
    own |= {"default_unit": settings.tariff.unit, "times": request.times, "where": tuple(where)}
    own |= {"default_timezone": shared.timezone or settings.station.timezone}
    spelling = {"timezone": shared.timezone, "date_order": shared.date_order, "decimal": shared.decimal}
    try:
        alone = {**spelling, "swap_day_month": shared.swap_day_month}
        series = read_prices(request.prices, **own, **({} if request.sessions else alone))
    except (InputError, SettingsError):
        # These flags describe the log first, so they must not overrule a price file that is clear by itself.
        if not (request.sessions and any(spelling.values())):
            raise
        series = read_prices(request.prices, **own, **spelling)
    notes += series.notes
    return series.slots


def _logged_traffic(
    settings: Settings, request: Request, price_where: list[str], notes: list[str]
) -> TrafficTrace:
    """Reads the cars of --sessions. A `--where` for a column that the log lacks goes to `price_where`."""
    assert request.sessions
    options, zone = request.log_options, settings.station.timezone
    options = dataclasses.replace(options, timezone=options.timezone or zone)
    log = read_log(request.sessions, options, price_where if request.prices else None)
    stay_notes: list[str] = []
    visits = [(visit.arrival_s, visit.energy_kwh) for visit in log.visits]
    cars = traffic.from_log(
        visits, ZoneInfo(zone), request.overlay, stays_of(log, request.stays, settings, stay_notes)
    )
    mean_kwh = sum(kwh for _, kwh in visits) / len(visits)
    notes += [
        *log.notes,
        f"The log has {len(visits):,} visits, of {mean_kwh:.1f} kWh on average.",
        *stay_notes,
    ]
    if request.overlay:
        notes.append(
            f"--overlay {request.overlay} takes {request.overlay} × {cars.days:g} days, and leaves out "
            f"the {len(visits) - len(cars.cars):,} visits after them."
        )
    return cars


def _poisson_start_s(settings: Settings, slots: Sequence[Slot]) -> float:
    """Returns the midnight at which random traffic starts: the first whole day of the prices.

    Without prices it is a fixed Monday, so that a seed always gives the same cars.
    """
    zone = ZoneInfo(settings.station.timezone)
    if not slots:
        return datetime(2024, 1, 1, tzinfo=zone).timestamp()
    whole_day_s = traffic.midnight_before(slots[0].start_s + DAY_S - 1, zone).timestamp()
    if whole_day_s + DAY_S <= slots[-1].end_s:
        return whole_day_s
    return traffic.midnight_before((slots[0].start_s + slots[-1].end_s) / 2, zone).timestamp()


def moved(slots: Sequence[Slot], by_s: float) -> list[Slot]:
    return [Slot(slot.start_s + by_s, slot.end_s + by_s, slot.price_per_kwh) for slot in slots]


def _default_cost(rules: Rules) -> str:
    """Says in words what energy costs when no market price covers the time."""
    fallback = f"the fallback of {rules.tariff.fallback_per_kwh:g} {rules.station.currency}/kWh"
    return f"what the schedule says, or else {fallback}" if rules.tariff.schedule else fallback


def covered_share(slots: Sequence[Slot], cars: TrafficTrace) -> float:
    """Returns the share of the replay's time for which there is a market price."""
    start_s, end_s = cars.start_wall_s, cars.start_wall_s + cars.days * DAY_S
    covered_s = sum(max(min(slot.end_s, end_s) - max(slot.start_s, start_s), 0) for slot in slots)
    return covered_s / (end_s - start_s)


def _coverage_note(rules: Rules, slots: Sequence[Slot], cars: TrafficTrace) -> str:
    """Says how much of the replay the prices cover. Raises SettingsError if they cover none of it."""
    start_s, end_s = cars.start_wall_s, cars.start_wall_s + cars.days * DAY_S
    covered_s = covered_share(slots, cars) * (end_s - start_s)
    if not covered_s:
        first, last, start = (
            datetime.fromtimestamp(s, UTC).date() for s in (slots[0].start_s, slots[-1].end_s, start_s)
        )
        raise SettingsError(
            f"the prices run from {first} to {last}, but the replay starts on {start}; "
            "add --align-prices to move them there"
        )
    if (missing_s := end_s - start_s - covered_s) < 1e-3:
        return "The prices cover the whole replay."
    return (
        f"No price covers {missing_s / (end_s - start_s):.1%} of the time ({missing_s / 3600:,.1f} hours); "
        f"energy then costs {_default_cost(rules)}."
    )
