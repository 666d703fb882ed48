"""What the report says, as plain text."""

from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from sim_harness.replay.request import Request
from sim_harness.replay.table import gain, number, period, span
from sim_harness.report.study import Response, Study
from sim_harness.runs import Result

SMALL_SHARE = 0.05  # of the flat price's profit


def _money(study: Study, amount: float) -> str:
    return f"{number(amount)} {study.currency} {period(study.days)[1]}"


def heading(study: Study) -> str:
    site = study.scenario.settings.station
    start = datetime.fromtimestamp(study.scenario.traffic.start_wall_s, ZoneInfo(site.timezone)).date()
    warm_up = f", after a warm-up of {span(study.skip_days)}" if study.skip_days else ""
    when = f"{span(study.days)} from {start.day} {start:%B %Y}{warm_up}"
    return f"{site.id} · {study.lead.result.arrivals:,} arrivals · {when}"


def answer(study: Study) -> str:
    profit, flat = study.profit(study.lead), study.profit(study.flat)
    if not float(number(profit - flat).replace(",", "")):
        return f"{study.lead.policy} would have earned the same as the best flat price"
    share = f" ({gain(profit, flat)})" if flat > 0 and profit >= 0 else ""
    more = "more" if profit > flat else "less"
    return (
        f"{study.lead.policy} would have earned {number(abs(profit - flat))} {study.currency}{share} {more} "
        f"{period(study.days)[1]} than the best flat price"
    )


def verdict(study: Study) -> Iterator[str]:
    flat, interval = study.profit(study.flat), study.interval(study.lead, study.flat)
    extra = study.profit(study.lead) - flat
    if extra <= 0:
        yield "There is no gain here: one well-chosen price does as well or better."
    elif extra < SMALL_SHARE * abs(flat):
        yield "The gain is small: one well-chosen price earns nearly as much."
    if interval is None:
        yield "The replay is too short to tell a difference from chance."
    else:
        low, high = (number(extra + side * interval.margin_a_day, signed=True) for side in (-1, 1))
        unsure = ", so it cannot be told from none" if 0 < abs(extra) <= interval.margin_a_day else ""
        yield f"With 95% confidence the difference is {low} to {high} {study.currency} a day{unsure}."
    daily = study.daily_gains(study.lead, study.flat)
    if len(daily) >= 14 and extra > 0 and (share := daily.max() / (extra * study.days)) >= 0.25:
        yield f"One day alone brought {f'{share:.0%} of the' if share < 1 else 'the whole'} gain."
    extras = [study.profit(each.informed) - study.profit(each.flat) for each in study.responses]
    yield (
        "The response to price is an assumption: with drivers half as sensitive the difference is "
        f"{number(extras[0], signed=True)}, and twice as sensitive {number(extras[2], signed=True)}."
    )
    worst = min(study.profit(each.misinformed) - study.profit(each.flat) for each in study.responses)
    if worst < min(0, *extras):
        yield f"If the settings misjudge them that much, it can be {number(worst, signed=True)}."
    if (best := max(study.outcomes[:-1], key=study.profit)) is not study.lead and study.profit(best) > flat:
        yield f"{best.policy} did best, with {_money(study, study.profit(best) - flat)} more than flat."


def tiles(study: Study) -> list[tuple[str, str, str]]:
    """What is measured, the policy's figure, and the baseline's."""
    divisor, per = period(study.days)

    def figures(result: Result) -> list[str]:
        return [
            number(float(result.profit) / divisor),
            number(float(result.margin) / divisor),
            f"{result.mean_wait_s / 60:,.1f} min",
            f"{1 - result.admitted / result.arrivals if result.arrivals else 0:.1%}",
        ]

    money = f"{study.currency} {per}"
    labels = [f"Profit, {money}", f"Cash margin, {money}", "Mean wait", "Cars turned away"]
    return list(zip(labels, figures(study.lead.result), figures(study.flat.result), strict=True))


def sensitivity(study: Study) -> list[list[str]]:
    def row(label: str, response: Response) -> list[str]:
        flat, cells = study.profit(response.flat), []
        for outcome in (response.informed, response.misinformed):
            interval = study.interval(outcome, response.flat)
            margin = f" ± {number(interval.margin_a_day)}" if interval else ""
            cells.append(number(study.profit(outcome) - flat, signed=True) + margin)
        return [label, *cells, f"{number(flat)} at {response.flat.price_per_kwh:g}"]

    labels = ("half as sensitive", "as assumed", "twice as sensitive")
    headings = [
        "drivers are",
        "gain if the settings say so",
        "gain if they do not",
        "flat's profit and price",
    ]
    return [headings, *map(row, labels, study.responses)]


def uncertainty(study: Study) -> str:
    if (interval := study.interval(study.lead, study.flat)) is None:
        return "No interval is given, since that needs four whole days."
    return (
        f"Intervals are Student's, at 95%, on the differences between the two policies over the same "
        f"{interval.blocks} {interval.block}. They cover the luck of the traffic and the prices, and not the "
        "assumptions below or another season."
    )


def assumptions(study: Study, request: Request) -> Iterator[str]:
    rules, truth, currency = study.scenario.settings, study.scenario.truth, study.currency
    site, pricing, point = truth.station, rules.pricing, study.anchor
    yield (
        f"The response to price is an assumption, not a measurement. The average driver buys "
        f"{point.energy_kwh:.3g} kWh at {point.price_per_kwh:.3g} {currency}, and "
        f"{0.0953 / truth.drivers.elasticity_per_kwh:.2g} kWh less for each 10% that the price rises. "
        "The price changes what drivers buy, never when or whether they come."
    )
    if request.sessions:
        yield (
            "Each driver arrives as logged, and asks for the logged energy scaled to the posted price. A log "
            "holds only the drivers who were served, at the time they plugged in, so it hides any queue."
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
    yield (
        f"{min(site.ports, rules.station.ports)} ports charge at a steady {site.port_power_kw:g} kW and "
        f"never fail, with {site.changeover_s:g} s between cars and {rules.station.places} parking places. "
        "Every admitted driver waits as long as it takes, and leaves when charged."
    )
    yield (
        f"Market prices carry a surcharge of {rules.tariff.surcharge_per_kwh:g} {currency} a kWh, and VAT is "
        f"{pricing.vat_percent:g}%. Fixed costs and charges on peak power are left out."
    )
    yield (
        f"The baseline, flat, admits everyone who finds a place, at {study.flat.price_per_kwh:g} "
        f"{currency} a kWh. That is the best single price in hindsight, which nobody could have known."
    )


def sources(request: Request, recorded: Result | None, study: Study) -> Iterator[str]:
    from stationd.prices.fetch import is_url, shown

    for label, path in (("Charging log", request.sessions), ("Journal", request.journal)):
        if path:
            yield f"{label}: {path.name}"
    if prices := request.prices:
        yield f"Price source: {shown(prices) if is_url(prices) else prices.rpartition('/')[2]}"
    if recorded:
        earned = _money(study, float(recorded.profit) / period(study.days)[0])
        yield f"The daemon itself booked a profit of {earned}. All other figures on this page are simulated."
