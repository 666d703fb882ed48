"""What the report says, as plain text."""

from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from sim_harness.replay.answer import answer
from sim_harness.replay.inputs import covered_share
from sim_harness.replay.outcomes import Outcome
from sim_harness.replay.request import Request
from sim_harness.replay.table import gain, number, period, span
from sim_harness.report import deadlines
from sim_harness.report.study import Response, Study
from sim_harness.runs import Result
from sim_harness.world.cars import plug_shares
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S

FEW_VISITS = 100  # A log with fewer visits gets a warning.
SMALL_SHARE = 0.05  # A gain under this share of the flat price's profit is called small.


def _money(study: Study, amount: float) -> str:
    return f"{number(amount)} {study.currency} {period(study.days)[1]}"


def heading(study: Study) -> str:
    site, traffic = study.scenario.settings.station, study.scenario.traffic
    start = datetime.fromtimestamp(traffic.start_wall_s, ZoneInfo(site.timezone)).date()
    warm_up = f", after a warm-up of {span(study.skip_days)}" if study.skip_days else ""
    when = f"{span(study.days)} from {start.day} {start:%B %Y}{warm_up}"
    logged = [f"{traffic.logged:,} visits in the log"] * bool(traffic.logged)
    return " · ".join([site.id, *logged, f"{study.lead.result.arrivals:,} simulated arrivals", when])


def headline(study: Study) -> str:
    return answer(study.lead, study.current or study.flat, study.days, study.currency)


def caveats(study: Study, request: Request) -> Iterator[str]:
    """Yields the items of the short list that qualifies the headline."""
    scenario, result = study.scenario, study.lead.result
    if 0 < (visits := scenario.traffic.logged or 0) < FEW_VISITS:
        yield f"The log has only {visits} visits, which is too few to rely on any figure here."
    if not (request.prices or scenario.slots or scenario.settings.tariff.schedule):
        yield (
            f"Each kWh is taken to cost you {scenario.settings.tariff.fallback_per_kwh:g} {study.currency}, "
            f"and VAT to be {scenario.settings.pricing.vat_percent:g}%."
        )
    if request.prices and (covered := covered_share(scenario.slots, scenario.traffic)) < 0.99:
        yield f"The prices cover only {covered:.0%} of the time. A stand-in cost fills the rest."
    if not result.energy_kwh:
        yield (
            "A station closes while its price is below the cost of energy. Raise the price, set "
            "pricing.when_unprofitable to sell, or let cars wait for cheap hours with deadlines."
        )
        return
    if (served := result.admitted / result.arrivals) < 0.5:
        yield f"Only {served:.0%} of the cars that came would have charged."
    if study.savings:
        yield deadlines.headline(study.savings, study.days, study.currency)
    yield from _not_cash(study)
    yield " ".join(_against_flat(study))
    yield _worst_case(study)


def _against_flat(study: Study) -> Iterator[str]:
    """Yields the sentences on the gain over the best flat price, and on how sure that gain is."""
    flat, interval = study.profit(study.flat), study.interval(study.lead, study.flat)
    extra = study.profit(study.lead) - flat
    share = f" ({gain(flat + extra, flat).lstrip('-')})" if flat > 0 and flat + extra >= 0 else ""
    yield (
        f"With waits counted as a cost, it earns {number(abs(extra))} {study.currency}{share} "
        f"{'more' if extra >= 0 else 'less'} {period(study.days)[1]} than the best flat price."
    )
    if extra <= 0:
        yield "There is no gain here over one well-chosen price, which does as well or better."
    elif extra < SMALL_SHARE * abs(flat):
        yield "The gain is small: one well-chosen price earns nearly as much."
    if interval is None:
        yield "The replay is too short to tell a difference from chance."
    else:
        low, high = (number(extra + side * interval.margin_a_day, signed=True) for side in (-1, 1))
        unsure = ", so it cannot be told from none" if 0 < abs(extra) <= interval.margin_a_day else ""
        yield f"With 95% confidence the difference from it is {low} to {high} {study.currency} a day{unsure}."
    daily = study.daily_gains(study.lead, study.flat)
    if len(daily) >= 14 and extra > 0 and (part := daily.max() / (extra * study.days)) >= 0.25:
        yield f"One day alone brought {f'{part:.0%} of the' if part < 1 else 'the whole'} gain."
    if (best := max(study.policies, key=study.profit)) is not study.lead and study.profit(best) > flat:
        yield f"The policy {best.policy} did best: {_money(study, study.profit(best) - flat)} more than flat."


def _not_cash(study: Study) -> Iterator[str]:
    """Yields a caveat if most of the gain is shorter waits, which count as profit but are not cash."""
    lead, baseline = study.lead, study.current or study.flat
    extra = study.profit(lead) - study.profit(baseline)
    cash = float(lead.result.margin - baseline.result.margin) / period(study.days)[0]
    if extra > 0 and cash < extra / 2:
        name = "your own price" if study.current else "the flat price"
        yield (
            f"With waits counted as a cost, it earns {_money(study, extra)} more than {name}. "
            f"{'Most' if cash > 0 else 'All'} of that gain is shorter waits, and not cash."
        )


def _worst_case(study: Study) -> str:
    """Describes the other kind of driver among whom the policy does worst against its baseline."""

    def profits(response: Response) -> tuple[float, float]:
        return study.profit(response.lead), study.profit(study.current or response.flat)

    worst = min(study.responses[1:], key=lambda each: profits(each)[0] - profits(each)[1])
    ours, theirs = profits(worst)
    share = f" ({gain(ours, theirs)})" if theirs > 0 and ours >= 0 else ""
    baseline = "your own price" if study.current else "their best flat price"
    return (
        f"How drivers answer a price is an assumption. The worst case among {len(study.responses) - 1} other "
        f"kinds is drivers who are {worst.label}: {number(ours - theirs, signed=True)} {study.currency}"
        f"{share} {period(study.days)[1]} against {baseline}."
    )


def tiles(study: Study) -> list[tuple[str, str, str]]:
    """Returns the key figures, each as its label, the policy's value and the flat price's value."""
    divisor, per = period(study.days)

    def figures(result: Result) -> list[str]:
        return [
            number(float(result.margin) / divisor),
            number(float(result.profit) / divisor),
            f"{result.mean_wait_s / 60:,.1f} min",
            f"{1 - result.admitted / result.arrivals if result.arrivals else 0:.1%}",
        ]

    money = f"{study.currency} {per}"
    labels = [f"Cash margin, {money}", f"Profit after waits, {money}", "Mean wait", "Cars turned away"]
    return list(zip(labels, figures(study.lead.result), figures(study.flat.result), strict=True))


def sensitivity(study: Study) -> list[list[str]]:
    """Returns the table of the policy's gains among each kind of driver, headings first."""

    def cell(ours: Outcome, baseline: Outcome) -> str:
        interval = study.interval(ours, baseline)
        margin = f" ± {number(interval.margin_a_day)}" if interval else ""
        return number(study.profit(ours) - study.profit(baseline), signed=True) + margin

    rows = [
        [
            "drivers are",
            *["gain over current"] * bool(study.current),
            "gain over flat",
            "flat's profit and price",
        ]
    ]
    for label, lead, flat in study.responses:
        gains = (cell(lead, each) for each in (study.current, flat) if each)
        rows.append([label, *gains, f"{number(study.profit(flat))} at {flat.price_per_kwh:g}"])
    return rows


def uncertainty(study: Study) -> str:
    if (interval := study.interval(study.lead, study.flat)) is None:
        return "No interval is given, since that needs four whole days."
    return (
        f"Intervals are Student's, at 95%, on the differences between the two policies over the same "
        f"{interval.blocks} {interval.block}. They cover the luck of the traffic and the prices, and not the "
        "assumptions below or another season."
    )


def _who_comes(study: Study) -> str:
    """Says how many drivers a price 10% higher is assumed to keep away."""
    drivers, habit = study.scenario.drivers(), study.scenario.behaviour.habit
    if not drivers.answer_price:
        return (
            "Nobody stays away because of the price, though real drivers mostly do: see traffic_elasticity."
        )
    usual, dearer = (drivers.share(ratio * study.anchor.price_per_kwh) for ratio in (1, 1.1))
    slowly = f", {habit.share:.0%} of them only over some {span(habit.days)}" if habit else ""
    return f"The first 10% also keep {1 - dearer / (usual or 1):z.0%} of the drivers away{slowly}."


def _power(scenario: Scenario) -> Iterator[str]:
    """Yields the assumptions about the cars' power, the site's limits and the plugs."""
    site, behaviour = scenario.truth.station, scenario.behaviour
    cars = f"A car takes a steady {site.port_power_kw:g} kW where nothing holds it back."
    if tapering := behaviour.tapering:
        points = sorted(tapering.taper.items())
        taper = ", ".join(f"{share:.0%} of the peak at {full:g}%" for full, share in points)
        cars = f"Cars peak at up to {max(tapering.peak_kw):g} kW, and take less as they fill: {taper}."
    if most_kw := sorted({site.equipment_of(port).max_power_kw or 0 for port in scenario.ports} - {0}):
        between = f"{most_kw[0]:g} to {most_kw[-1]:g}" if len(most_kw) > 1 else f"{most_kw[0]:g}"
        cars += f" The ports' own limits are {between} kW."
    if limit_kw := scenario.settings.station.max_power_kw:
        cars += f" All ports share {limit_kw:g} kW, and obey the controller at once."
    station = scenario.settings.station
    if station.circuits:
        cars += f" The circuits ({', '.join(station.circuits)}) keep to their own limits."
    if station.grid:
        building_kw = max(map(behaviour.building_kw_at, range(1440)))
        cars += f" A building draws up to {building_kw:g} kW of the same connection."
    if behaviour.one_phase_share:
        cars += f" At AC ports, {behaviour.one_phase_share:.0%} of the cars charge on one phase."
    yield cars
    shares, recorded = plug_shares(site, behaviour), scenario.traffic.plugs
    if shares or recorded:
        total = sum(shares.values())
        drawn = ", ".join(f"{share / total:.0%} {plug}" for plug, share in shares.items())
        plugs = f"The cars' plugs are {drawn}."
        if recorded:
            plugs = "Cars have the plugs that the journal names." + f" The others are {drawn}." * bool(shares)
        for plug, power_kw in behaviour.plug_power_kw.items():
            if plug.lower() in shares or plug.lower() in recorded:
                plugs += f" A {plug} car takes at most {power_kw:g} kW."
        yield plugs


def assumptions(study: Study, request: Request) -> Iterator[str]:
    rules, truth, currency = study.scenario.settings, study.scenario.truth, study.currency
    site, pricing, point = truth.station, rules.pricing, study.anchor
    # The 0.0953 below is ln(1.1), for a price 10% higher.
    yield (
        f"The response to price is an assumption, not a measurement. The average driver buys "
        f"{point.energy_kwh:.3g} kWh at {point.price_per_kwh:.3g} {currency}, and "
        f"{0.0953 / truth.drivers.elasticity_per_kwh:.2g} kWh less for each 10% that the price rises. "
        + _who_comes(study)
    )
    if request.sessions:
        yield (
            "Each driver arrives as logged, and asks for the logged energy scaled to the posted price. A log "
            "holds only the drivers who were served, at the time they plugged in, so it hides any queue. The "
            "drivers that a lower price attracts are copies from the same time of other days."
        )
    elif request.journal:
        yield "Each driver arrives as in the journal, with the energy scaled from the price they were quoted."
    else:
        yield f"Arrivals are random (Poisson, seed {request.seed}) at the rates in the settings."
    if (request.overlay or 1) > 1:
        yield f"Spans of the log lie over each other, which gives {request.overlay} times its real traffic."
    if request.align_prices:
        yield "The market prices are moved to the start of the replay, so they are not those of its days."
    if request.world:
        yield f"Drivers and chargers follow {request.world.name}, which the controller does not know."
    yield (
        f"A minute of one driver's wait costs {pricing.wait_penalty_per_minute:g} {currency}. That stands "
        "for goodwill and is no cash; the cash margin leaves it out. Turning a car away costs only its sale."
    )
    leaves = "leaves at their own time, charged or not" if study.scenario.has_stays else "leaves when charged"
    if rules.deadlines.enabled:
        said = (
            "what the log says that they stated"
            if request.stays == "stated"
            else "their true time and energy"
        )
        yield (
            f"Drivers state {said}. The planner knows no car before it comes, and tomorrow's prices only "
            "from 14:00. The baselines charge every car at once."
        )
    steady = f"charge at a steady {site.port_power_kw:g} kW and " if study.scenario.is_uniform else ""
    yield (
        f"The ports, {len(study.scenario.ports)} in all, {steady}"
        f"never fail, with {site.changeover_s:g} s between cars and {rules.station.places} parking places. "
        + (
            f"A driver accepts a wait of {patience_s / 60:.3g} minutes on average, and {leaves}."
            if (patience_s := study.scenario.behaviour.patience_s)
            else f"Every admitted driver waits as long as it takes, and {leaves}."
        )
    )
    if not study.scenario.is_uniform:
        yield from _power(study.scenario)
    peak = "Fixed costs and charges on peak power are left out."
    if rules.tariff.peak_per_kw_month:
        peak = (
            f"Each calendar month's highest mean power over {span(rules.tariff.peak_period_s / DAY_S)} costs "
            f"{rules.tariff.peak_per_kw_month:g} {currency} a kW, and a part of a month pro rata. Profit and "
            "cash margin count that. Fixed costs are left out."
        )
    surcharge = " to ".join(f"{each:g}" for each in dict.fromkeys(rules.tariff.surcharge_range))
    yield (
        f"Market prices carry a surcharge of {surcharge} {currency} a kWh, and VAT is "
        f"{pricing.vat_percent:g}%. {peak}"
    )
    yield (
        f"The baseline flat admits everyone who finds a place, at {study.flat.price_per_kwh:g} "
        f"{currency} a kWh. That is the best single price in hindsight, which nobody could have known."
    )
    if study.current:
        yield "The baseline current does the same at the observed price: it is what you would be giving up."


def sources(request: Request, recorded: Result | None, study: Study) -> Iterator[str]:
    from stationd.prices.fetch import is_url, shown

    for label, path in (("Charging log", request.sessions), ("Journal", request.journal)):
        if path:
            yield f"{label}: {path.name}"
    if prices := request.prices:
        yield f"Price source: {shown(prices) if is_url(prices) else prices.rpartition('/')[2]}"
    if recorded:
        earned = _money(study, float(recorded.profit) / period(study.days)[0])
        earned += ", before the peak's cost" * bool(study.has_peak and recorded.peak_kw is None)
        yield f"The daemon itself booked a profit of {earned}. All other figures on this page are simulated."
