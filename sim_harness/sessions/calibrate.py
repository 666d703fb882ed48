"""Fits a station's settings to its log, and writes them with the source of each figure."""

import heapq
import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median, pstdev
from typing import NamedTuple
from unicodedata import normalize
from zoneinfo import ZoneInfo

from sim_harness.sessions import Log, Visit
from sim_harness.sessions.first_guess import field_drivers
from stationd import config
from stationd.core.money import exact

MAX_PORTS = 200  # the most that the settings allow
ASSUMED_POWER_KW = 22
ASSUMED_CHANGEOVER_S = 120
ASSUMED_PRICE_PER_KWH = 0.55
RECENT_DAYS = 91
# Cars can wait for cheap hours if most stay LONG_STAY_S and charge for at most BUSY_SHARE of that time.
LONG_STAY_S, BUSY_SHARE, FEWEST_STAYS = 3 * 3600, 0.5, 30
OVERNIGHT_S, ASSUMED_SOCKET_KW = 6 * 3600, 11
AC_RATINGS_KW = (2.3, 3.7, 4.6, 6.6, 7.4, 11, 22)
_GIVEN = "as given with --price"
_ASSUMED_CHANGEOVER = "ASSUMED: from one car's leaving to the next one's start"
_DEADLINES = """\
  # peak_per_kw_month: 8  # Add what your grid charges for the month's highest power, if it does.

deadlines:
  enabled: true  # Cars that state a time charge in the cheapest hours before it.
  # ready_by: "07:00"  # Add this if the cars that state no time all leave at about the same one.

admission:
  policy: qba  # Ports are held by parked cars and not by charging ones, so a gate would not shorten any wait.
"""


@dataclass(frozen=True)
class Fit:
    days: int
    days_without_data: int
    ports: int
    port_power_kw: float
    changeover_s: int
    arrivals_per_hour: dict[str, float]
    mean_energy_kwh: float
    energy_cv: float
    dispersion: float | None  # variance over mean of the hourly counts; 1 for Poisson
    price_per_kwh: float | None  # what drivers paid, if the log tells
    earlier_days: int  # Days that were left out because the traffic has changed since.
    has_long_stays: bool
    sources: dict[str, str]  # For each figure that logs give in different ways, how it was found.


class Terms(NamedTuple):
    """What the owner has said of things that no log shows."""

    cost_per_kwh: float | None = None
    vat_percent: float | None = None


NO_TERMS = Terms()


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _days_with_data(arrivals: Sequence[datetime]) -> list[date]:
    """The days that the log covers. A week or more without a car, in which ten were due, is left out."""
    active = sorted({arrival.date() for arrival in arrivals})
    usual_gap = median([(b - a).days for a, b in pairwise(active)] or [1])
    cars_a_day = len(arrivals) / len(active) / usual_gap
    days = [active[-1]]
    for day, following in pairwise(active):
        empty = (following - day).days - 1
        is_hole = empty >= 7 and empty * cars_a_day >= 10
        days += [day + timedelta(days=n) for n in range(1 if is_hole else empty + 1)]
    return sorted(days)


def _dispersion(arrivals: Sequence[datetime], days: int) -> float | None:
    """The variance of the hourly counts over their mean, which is 1 for Poisson arrivals.

    It is Pearson's statistic over its degrees of freedom, with a separate rate for each hour of the day.
    """
    if days < 7:
        return None
    totals = Counter(arrival.hour for arrival in arrivals)
    counts = Counter((arrival.date(), arrival.hour) for arrival in arrivals)
    statistic = sum(n * n * days / totals[hour] for (_, hour), n in counts.items()) - len(arrivals)
    return round(statistic / (len(totals) * (days - 1)), 2)


def _stays(visits: Sequence[Visit]) -> list[tuple[Visit, float]]:
    """Each visit with the length of its stay, except those so long that their end was never recorded."""
    stays = [
        (visit, visit.departure_s - visit.arrival_s) for visit in visits if visit.departure_s is not None
    ]
    limit_s = max(20 * median([stay_s for _, stay_s in stays] or [0]), 6 * 3600)
    return [(visit, stay_s) for visit, stay_s in stays if 0 < stay_s <= limit_s]


def _cars_on_site(stays: Sequence[tuple[Visit, float]]) -> Counter[int]:
    """Counts the arrivals by the number of cars on site once they had come."""
    leaving_s: list[float] = []
    found: Counter[int] = Counter()
    for visit, stay_s in stays:
        while leaving_s and leaving_s[0] <= visit.arrival_s:
            heapq.heappop(leaving_s)
        heapq.heappush(leaving_s, visit.arrival_s + stay_s)
        found[len(leaving_s)] += 1
    return found


def _most_at_once(visits: Sequence[Visit]) -> int:
    """The most cars on site at once, ignoring rare higher counts, which come from wrong clocks."""
    found = _cars_on_site(_stays(visits))
    beyond = total = found.total()
    for cars in sorted(found):
        beyond -= found[cars]
        if beyond <= total / 200 or beyond <= min(total / 50, found[cars] / 10):
            return cars
    return 0


def _ports(visits: Sequence[Visit], busy_ports: float) -> tuple[int, str]:
    at_once = _most_at_once(visits)
    # One name may be typed with other capitals or a full stop, or be encoded in another way.
    uses = Counter(normalize("NFKC", visit.port).casefold().rstrip(".") for visit in visits if visit.port)
    # A rare name is a test or a spare.
    named = sum(count >= 0.02 * len(visits) / len(uses) for count in uses.values())
    if not at_once and not named:
        source = "ASSUMED: twice the busiest hour's load; the log has no ends or ports"
        return math.ceil(2 * busy_ports), source
    if named >= at_once:
        return named, "the ports or chargers that the log names"
    return at_once, "the most cars on site at once, but for rare overlaps"


def _power_and_changeover(visits: Sequence[Visit]) -> tuple[float, int, dict[str, str]]:
    stays = _stays(visits)
    timed = [(visit, visit.charging_s) for visit in visits if visit.charging_s]
    idle_s = [max(stay_s - visit.charging_s, 0) for visit, stay_s in stays if visit.charging_s]
    changeover_s, changeover = ASSUMED_CHANGEOVER_S, _ASSUMED_CHANGEOVER
    if len(timed) >= len(visits) / 2:
        power = "energy over charging time; not the nameplate"
        if idle_s:
            changeover_s += round(fmean(idle_s))
            changeover = f"mean time plugged in but not charging, plus an ASSUMED {ASSUMED_CHANGEOVER_S} s"
    else:
        timed, power = stays, "energy over time plugged in, idle time included; not the nameplate"
    if timed:
        power_kw = 3600 * sum(visit.energy_kwh for visit, _ in timed) / sum(time_s for _, time_s in timed)
    else:
        power_kw, power = ASSUMED_POWER_KW, "ASSUMED: the log has no ends or durations"
    return _rounded(power_kw), changeover_s, {"port_power_kw": power, "changeover_s": changeover}


def _socket_power(visits: Sequence[Visit]) -> tuple[float, str] | None:
    """The sockets' power and how it was found, if cars stay far longer than they charge.

    Only the few cars that charged all through their stay show that power, so the fastest hundredth of the
    visits is taken.
    """
    stays = _stays(visits)
    if len(stays) < max(FEWEST_STAYS, len(visits) / 2) or median(s for _, s in stays) < LONG_STAY_S:
        return None
    spans = [(visit, visit.charging_s or stay_s) for visit, stay_s in stays]
    powers_kw = sorted(3600 * visit.energy_kwh / span_s for visit, span_s in spans if span_s >= 900)
    if not powers_kw:
        return None
    seen_kw = powers_kw[int(0.99 * (len(powers_kw) - 1))]
    power_kw = next((each for each in AC_RATINGS_KW if seen_kw <= 1.05 * each), _rounded(seen_kw))
    source = "what the sockets give, by the cars that charged all through their stay"
    is_shown = (
        sum(bool(visit.charging_s) or span_s < OVERNIGHT_S for visit, span_s in spans) >= len(spans) / 20
    )
    if not is_shown and power_kw < ASSUMED_SOCKET_KW:
        power_kw, source = (
            ASSUMED_SOCKET_KW,
            "ASSUMED: no car left early enough to show what the sockets give",
        )
    is_idle = median(3600 * visit.energy_kwh / power_kw / stay_s for visit, stay_s in stays) <= BUSY_SHARE
    return (power_kw, source) if is_idle else None


def _recent(arrivals: Sequence[datetime], days: list[date]) -> tuple[list[date], str]:
    """The days to fit to, and a note if those are only the recent ones.

    The last 91 days, or the last half of a shorter log, are taken alone if their traffic differs from the
    earlier days' by a fifth, and by more than chance. That needs 16 weeks of data.
    """
    recent = days[-min(RECENT_DAYS, len(days) // 2) :]
    cars = sum(arrival.date() >= recent[0] for arrival in arrivals)
    if len(recent) < 56 or cars < 50:
        return days, ""
    now, before = cars / len(recent), (len(arrivals) - cars) / (len(days) - len(recent))
    due = len(arrivals) * len(recent) / len(days)
    if 1 / 1.2 < now / before < 1.2 or abs(cars - due) < 3 * math.sqrt(due):
        return days, ""
    return recent, (
        f"Traffic has {'grown' if now > before else 'fallen'} from {before:,.1f} cars a day to {now:,.1f}, "
        f"so all is fitted to the days from {recent[0]} on. If that is only the season, scale the rates."
    )


def _price(visits: Sequence[Visit]) -> tuple[float | None, str]:
    known = [(visit.paid, visit.energy_kwh) for visit in visits if visit.paid is not None and visit.paid >= 0]
    paying = [paid / energy_kwh for paid, energy_kwh in known if paid]
    if 2 * len(paying) < len(known) or not paying:
        free = "; most of the log's visits were free" if known else ""
        return None, f"ASSUMED: run again with --price and what drivers paid while the log was kept{free}"
    # A tiny charge with a large fee is real, but one absurd amount must not set the price.
    limit = 100 * median(paid for paid, _ in known if paid)
    known = [(paid, energy_kwh) for paid, energy_kwh in known if paid <= limit]
    price_per_kwh = sum(paid for paid, _ in known) / sum(energy_kwh for _, energy_kwh in known)
    return _rounded(price_per_kwh), f"all that {len(known):,} visits paid, over their energy"


def fit(log: Log, paid_per_kwh: float | None = None) -> Fit:
    zone = ZoneInfo(log.timezone)
    arrivals = [datetime.fromtimestamp(visit.arrival_s, zone) for visit in log.visits]
    days, trend = _recent(arrivals, all_days := _days_with_data(arrivals))
    arrivals = [arrival for arrival in arrivals if arrival.date() >= days[0]]
    visits = log.visits[-len(arrivals) :]
    by_hour = Counter(arrival.hour for arrival in arrivals)
    rates = {f"{hour:02}:00": _rounded(by_hour[hour] / len(days)) for hour in range(24)}
    energies = [visit.energy_kwh for visit in visits]
    mean_kwh = fmean(energies)
    power_kw, changeover_s, sources = _power_and_changeover(visits)
    (price_per_kwh, sources["price_per_kwh"]), sources["trend"] = _price(visits), trend
    if paid_per_kwh:
        price_per_kwh, sources["price_per_kwh"] = paid_per_kwh, _GIVEN
    ports, sources["ports"] = _ports(visits, max(rates.values()) * mean_kwh / power_kw)
    if socket := _socket_power(visits):
        (power_kw, sources["port_power_kw"]), changeover_s = socket, ASSUMED_CHANGEOVER_S
        sources["changeover_s"] = _ASSUMED_CHANGEOVER
        # A car that finds no port would wait for hours, so rare overlaps count too.
        if (at_once := max(_cars_on_site(_stays(visits)))) > ports:
            ports, sources["ports"] = at_once, "the most cars on site at once"
    if ports > MAX_PORTS:
        sources["ports"] = f"CUT from {ports}: this is a network, so choose one site with --where"
    return Fit(
        days=len(days),
        days_without_data=(days[-1] - days[0]).days + 1 - len(days),
        ports=min(ports, MAX_PORTS),
        port_power_kw=power_kw,
        changeover_s=changeover_s,
        arrivals_per_hour=rates,
        mean_energy_kwh=_rounded(mean_kwh),
        energy_cv=min(round(pstdev(energies) / mean_kwh, 2), 3),
        dispersion=_dispersion(arrivals, len(days)),
        price_per_kwh=price_per_kwh,
        earlier_days=len(all_days) - len(days),
        has_long_stays=socket is not None,
        sources=sources,
    )


def _poisson_verdict(found: Fit) -> str:
    if found.dispersion is None:
        return "The log is too short to tell whether arrivals are Poisson, as the plan assumes."
    hours = sum(rate > 0 for rate in found.arrivals_per_hour.values())
    margin = max(3 * math.sqrt(2 / (hours * (found.days - 1))), 0.15)
    if found.dispersion > 1 + margin:
        verdict = "Cars come in bunches, or some days are busier, so expect longer waits than predicted."
    elif found.dispersion < 1 - margin:
        verdict = "That is more regular than chance, as when full ports hide the cars that drove on."
    else:
        verdict = "That is close."
    return (
        f"The plan assumes that cars come at random, so that hourly counts "
        f"have a variance of 1 times their mean. "
        f"More means bunches. "
        f"Here it is {found.dispersion:.2f} times. {verdict}"
    )


def _comment(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 108, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def all_notes(log: Log, found: Fit) -> list[str]:
    notes = [*log.notes, *filter(None, [found.sources["trend"]])]
    if found.has_long_stays:
        notes.append(
            "Cars stand here far longer than they charge, so the settings switch deadlines on. "
            "Replay this log with --stays exact."
        )
    is_logged = found.sources["price_per_kwh"] != _GIVEN
    is_like_euros = log.currency in (None, "EUR", "GBP", "USD", "CHF")
    if is_logged and found.price_per_kwh and is_like_euros and not 0.1 <= found.price_per_kwh <= 1.5:
        notes.append(
            f"Warning: drivers seem to have paid {found.price_per_kwh:g} a kWh, which is unlikely in euros. "
            "Check the currency, or name the column of amounts with --column paid=COLUMN."
        )
    return notes


def settings_text(name: str, log: Log, found: Fit, terms: Terms = NO_TERMS) -> str:
    """Writes the settings twice, since the elasticities are worked out from all the other settings."""
    drivers = field_drivers(config.parse(_text(name, log, found, terms, 1e-9, 0), Path(name))).drivers
    return _text(name, log, found, terms, drivers.elasticity_per_kwh, drivers.traffic_elasticity)


def _text(name: str, log: Log, found: Fit, terms: Terms, elasticity: float, traffic_elasticity: float) -> str:
    station_id = re.sub(r"[^a-z0-9]+", "-", name.partition(".")[0].lower())[:40].strip("-") or "station"
    rates = [f'"{hour}": {rate:g}' for hour, rate in found.arrivals_per_hour.items()]
    table = ",\n    ".join(", ".join(rates[at : at + 6]) for at in range(0, 24, 6))
    holes = (
        f", leaving out {found.days_without_data:,} in holes of the record" if found.days_without_data else ""
    )
    battery_kwh = min(max(100, 10 * math.ceil(max(visit.energy_kwh for visit in log.visits) / 10)), 10_000)
    answers = _comment(
        f"ASSUMED: a price 10% higher sells {math.log(1.1) / elasticity:.1f} kWh less a visit, as at other "
        f"sites, and keeps {-math.expm1(-0.1 * traffic_elasticity):.0%} of the drivers away, which makes "
        "your price about the best at the fallback cost below. With learning, the daemon finds out.",
        "  ",
    )
    notes = "\n".join(_comment(note) for note in all_notes(log, found))
    price_per_kwh, currency = (
        found.price_per_kwh or ASSUMED_PRICE_PER_KWH,
        found.price_per_kwh and log.currency,
    )
    # The other amounts are guesses for a price in euros. Far from it, they keep their share of the price.
    scale = 1 if 0.3 <= price_per_kwh <= 1 else price_per_kwh / ASSUMED_PRICE_PER_KWH
    penalty, fallback, surcharge = (f"{Decimal(f'{amount * scale:.2g}'):f}" for amount in (0.4, 0.2, 0.08))
    cost = f"{fallback}  # ASSUMED: the all-in cost of energy when no feed covers the moment"
    if terms.cost_per_kwh is not None:
        cost = (
            f"{exact(terms.cost_per_kwh):f}  # as given with --cost; it counts when no feed covers the moment"
        )
    vat = "0  # ASSUMED: the VAT that your price includes"
    if terms.vat_percent is not None:
        vat = f"{exact(terms.vat_percent):f}  # as given with --vat"
    limit, deadlines, fixed = "", "", ""
    if found.has_long_stays:
        all_kw = math.ceil(found.ports * found.port_power_kw)
        limit = f"\n  max_power_kw: {all_kw}  # ASSUMED: all ports at once; give what your connection allows"
        deadlines = _DEADLINES
        fixed = (
            f"\n  fixed_price_per_kwh: {price_per_kwh:g}  # A lower price would draw cars that find no port."
        )
    return f"""\
# Settings fitted to {name!a} by stationd-sim calibrate.
#
# A log holds only the cars that were served, at the prices of its day. It cannot tell how drivers respond
# to price, what a wait costs you (the wait penalty), or how many drove on. Check each line marked ASSUMED.
#
{notes}

station:
  id: {station_id}
  ports: {found.ports}  # {found.sources["ports"]}
  port_power_kw: {found.port_power_kw:g}  # {found.sources["port_power_kw"]}
  changeover_s: {found.changeover_s}  # {found.sources["changeover_s"]}{limit}
  timezone: {log.timezone}
  currency: {currency or "EUR"}  # {"as the log says" if currency else "ASSUMED"}

drivers:
  # By local hour, over {found.days:,} days{holes}.
{_comment(_poisson_verdict(found), "  ")}
  arrivals_per_hour: {{
    {table}}}
  observed:
    energy_kwh: {found.mean_energy_kwh:g}  # the mean visit
    price_per_kwh: {price_per_kwh:g}  # {found.sources["price_per_kwh"]}
  energy_cv: {found.energy_cv:g}  # standard deviation of the energy, over its mean
{answers}
  elasticity_per_kwh: {elasticity:g}
  traffic_elasticity: {traffic_elasticity:g}
  battery_kwh: {battery_kwh}  # ASSUMED: the most that one car takes

pricing:
  vat_percent: {vat}
  wait_penalty_per_minute: {penalty}  # ASSUMED: what a minute of one driver's waiting costs you{fixed}

tariff:
  fallback_per_kwh: {cost}
  surcharge_per_kwh: {surcharge}  # ASSUMED: grid fees and taxes, added to prices from a feed
{deadlines}"""
