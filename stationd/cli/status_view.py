"""A station's status, for a terminal."""

from datetime import tzinfo
from itertools import zip_longest

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stationd.cli.base import printable
from stationd.core.learning.report import Lessons
from stationd.messages import ChargerInfo, Plan, PlugOffer, ScheduledCar, Waiting
from stationd.web.power import SitePower
from stationd.web.status import Earnings, PortView, Status

_COLOURS = {"available": "green", "charging": "cyan", "faulted": "red", "offline": "red", "unknown": "red"}
_MOST_WAITING = 8
_PACES = {
    "waiting": "waits for cheap hours",
    "planned": "charges as planned",
    "sunshine": "takes the site's surplus",
    "trial": "has a short test charge",
    "at_once": "charges at once",
}


def minutes(duration_s: float | None) -> str:
    if duration_s is None:
        return "unknown"
    return f"{duration_s:.0f} s" if duration_s < 90 else f"{duration_s / 60:.0f} min"


def _plan_rows(plan: Plan, currency: str) -> list[tuple[str, str]]:
    cost = f"energy costs {plan.energy_cost_per_kwh:.3f} ({plan.cost_source})"
    if plan.peak_cost_per_kwh:
        cost += f", and {plan.peak_cost_per_kwh:g} for the peak"
    if not plan.open:
        return [("Price", f"closed; {cost}")]
    rule = plan.policy
    if plan.sub_processes:
        rule += f", at most {plan.sub_processes} cars in any {minutes(plan.spacing_s)}"
    if plan.wait_limit_s is not None:
        rule += f", waits up to {minutes(plan.wait_limit_s)}"
    traffic = f"{plan.arrivals_per_hour:.1f} cars an hour, {plan.admit_probability:.0%} admitted"
    return [
        ("Price", f"{plan.price_per_kwh:g} {currency}/kWh; {cost}"),
        ("Admission", rule),
        (
            "Expected",
            f"{traffic}, wait {minutes(plan.mean_wait_s)}, profit {plan.profit_per_hour:.2f} an hour",
        ),
    ]


def _learning(learning: Lessons) -> Table:
    table = Table("", "configured", "learned", "cars", "", box=None, padding=(0, 2, 0, 0), header_style="dim")
    for name, each in learning.estimates.items():
        table.add_row(
            name, f"{each.configured:.4g}", f"{each.learned:.4g}", f"{each.cars:.0f}", Text(each.note)
        )
    return table


def _earnings(earnings: Earnings, currency: str) -> str:
    sales = f"{earnings.visits} visits, {earnings.energy_kwh:.1f} kWh"
    return f"profit {earnings.profit:.2f} {currency}, cash margin {earnings.margin:.2f}; {sales}"


def _kw(power_kw: float) -> str:
    return f"{round(power_kw, 1):g} kW"


def _power_rows(power: SitePower, currency: str) -> list[tuple[str, str]]:
    text = f"{_kw(power.in_use_kw)} in use"
    if power.limit_kw is not None and power.max_kw:
        text += f" of {_kw(power.limit_kw)}"
        text += f", lowered from {_kw(power.max_kw)}" * (power.limit_kw < round(power.max_kw, 3))
    if ports := ", ".join(map(str, power.unmeasured_ports)):
        counted = "not counted" if power.limit_kw is None else "counted as what is kept"
        text += f"; not measured at port {ports}, and {counted}"
    rows = [("Power", text)]
    if power.circuits:
        rows.append(("Circuits", ", ".join(f"{each.name} at {each.used:.0%}" for each in power.circuits)))
    if isinstance(power.building_kw, float):
        rows.append(("Building", f"{_kw(power.building_kw)} beside the ports"))
    if power.month_peak_kw is None:
        return rows
    cost = "" if power.month_peak_cost is None else f", which costs {power.month_peak_cost:.2f} {currency}"
    return [*rows, ("Peak", f"{_kw(power.month_peak_kw)} this month{cost}")]


def _plug_offer(offer: PlugOffer) -> str:
    if offer.reason == "admitted":
        return f"{offer.plug}: {f'wait {minutes(offer.wait_s)}' if offer.wait_s else 'no wait'}"
    return f"{offer.plug}: {'no port works' if offer.reason == 'no_ports' else f'refused ({offer.reason})'}"


def _waiting(car: Waiting) -> str:
    plug = f"{printable(car.plug)}, " if car.plug else ""
    return f"{printable(car.id)} ({plug}{minutes(car.wait_s)})"


def _equipment(port: PortView) -> Text:
    """Returns the line with a port's plugs and power, which is empty if there is nothing to say."""
    facts = ["/".join(port.plugs or ())]
    if power := port.power:
        facts.append(f"rated {_kw(power.max_kw)}" if power.max_kw else "")
        if port.id is not None and power.granted_kw is not None:
            facts.append(f"granted {_kw(power.granted_kw)}" if power.granted_kw else "granted no power")
        if power.kept_kw and power.kept_kw != power.granted_kw:
            facts.append(f"{_kw(power.kept_kw)} kept")
        facts.append("" if power.drawn_kw is None else f"draws {_kw(power.drawn_kw)}")
    line = Text(", ".join(filter(None, facts)))
    if power and power.limit_overdue:
        line.append("; limit not confirmed, or not kept to", "red")
    return line


def _port(port: PortView) -> Text:
    """Returns a port's line: its state, a bar for the charge, and anything that needs attention."""
    line = Text().append(f"{port.state:<10}", _COLOURS.get(port.state, "yellow"))
    if port.id is not None and port.energy_kwh is not None and port.requested_kwh:
        done = min(int(10 * port.energy_kwh / port.requested_kwh), 10)
        line.append(f"{'█' * done:░<10} {port.energy_kwh:.1f} of {port.requested_kwh:.1f} kWh  ")
        line.append(f"{printable(port.id)}  ")
    if port.plugged_id not in (None, port.id):
        line.append(f"{printable(port.plugged_id)} is plugged in  ")
    if not port.in_service:
        line.append("out of service  ", "red")
    if port.no_shows > 1:
        line.append(f"{port.no_shows} no-shows in a row", "yellow")
    line.rstrip()
    return line


def _deadline(car: ScheduledCar, zone: tzinfo | None) -> Text:
    line = Text(f"{car.ready_kwh:.1f} kWh by {car.ready_by.astimezone(zone):%H:%M}; {_PACES[car.state]}")
    if car.state == "waiting" and car.runs:
        line.append(f", from {car.runs[0].start.astimezone(zone):%H:%M}")
    return line.append("; at risk", "red") if car.at_risk else line


def _charger(charger: ChargerInfo, ports: list[PortView]) -> Text:
    numbers = [str(port.port) for port in ports if port.charger and port.charger.id == charger.id]
    facts = [
        " ".join(filter(None, (charger.vendor, charger.model))),
        charger.firmware and f"firmware {charger.firmware}",
        charger.version and f"OCPP {charger.version}",
    ]
    about = ", ".join(filter(None, facts)) or "has not connected yet"
    text = Text(printable(f"{charger.id} at port {', '.join(numbers)}: {about}"))
    for oddity in charger.oddities:
        text.append(f"\n  tolerated: {printable(oddity)}", "dim")
    return text


def render(status: Status) -> RenderableType:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for problem, detail in zip_longest(status.health.problems, status.health.details):
        table.add_row("Problem", Text(printable(problem), "bold red"))
        if detail:  # A daemon of an earlier release names no cures.
            table.add_row("", Text(detail.cure))
    rows = _plan_rows(status.plan, status.currency) if status.plan else [("Price", "still being solved")]
    rows += [
        ("Today", _earnings(status.today, status.currency)),
        ("In all", _earnings(status.total, status.currency)),
    ]
    rows += _power_rows(status.power, status.currency) if status.power else []
    rows += [("Plugs", "; ".join(map(_plug_offer, status.plugs)))] if status.plugs else []
    for name, text in rows:
        table.add_row(name, Text(text))
    for port in status.ports:
        table.add_row(f"Port {port.port}", _port(port))
        if equipment := _equipment(port):
            table.add_row("", equipment)
        for car in status.schedule or ():
            if car.port == port.port:
                table.add_row("", _deadline(car, status.time.tzinfo))
    for charger in {port.charger.id: port.charger for port in status.ports if port.charger}.values():
        table.add_row("Charger", _charger(charger, status.ports))
    cars = [_waiting(car) for car in status.queue[:_MOST_WAITING]]
    cars += [f"and {more} more"] if (more := len(status.queue) - len(cars)) else []
    table.add_row("Queue", Text(", ".join(cars) or "empty"))
    if status.learning:
        table.add_row("Learning", _learning(status.learning))
        if change := status.learning.trial_price_ratio - 1:
            table.add_row("Trial", f"the price is {change:+.1%} from the best one, to see what drivers do")
        if status.learning.advice:
            table.add_row("Advice", Text(status.learning.advice, "yellow"))
    return Group(Text(f"{status.station}  {status.time:%a %Y-%m-%d %H:%M}", "bold"), table)
