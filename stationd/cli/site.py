"""The equipment, the limits and the peak's cost in words, for `check`; and what is probably a mistake."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

from stationd.cli.explain import Row, duration, number
from stationd.settings.rules import Rules, Site
from stationd.settings.supply import LEAST_THREE_PHASE_W, NO_LIMIT_W
from stationd.settings.wiring import PHASES, Circuit, Equipment, Grid

_WATTS_MISTAKE_RATIO = 20  # A limit of this many times the ports' total power was probably given in watts.


def _ports(numbers: list[int]) -> str:
    """Writes rising port numbers as ranges, such as "ports 1-3, 5"."""
    runs: list[list[int]] = []
    for each in numbers:
        if runs and runs[-1][-1] == each - 1:
            runs[-1].append(each)
        else:
            runs.append([each])
    spans = (f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"port{'s' * (len(numbers) > 1)} {', '.join(spans)}"


def _all_equipment(site: Site) -> dict[int, Equipment]:
    return {port: site.equipment_of(port) for port in range(1, site.ports + 1)}


def _equipment_rows(site: Site) -> Iterator[Row]:
    """Yields one row for each set of ports that have the same equipment."""
    alike = defaultdict[str, list[int]](list)
    for port, each in _all_equipment(site).items():
        facts = [
            " or ".join(each.plugs or ["any plug"]),
            f"up to {each.max_power_kw:g} kW" if each.max_power_kw else "no rating",
            f"at least {each.min_power_kw:g} kW" if each.min_power_kw else "",
            f"on {' '.join(each.phases)}" if each.phases else "",
        ]
        alike[", ".join(filter(None, facts))].append(port)
    for index, (facts_text, ports) in enumerate(alike.items()):
        yield "" if index else "Equipment", f"{_ports(ports)}: {facts_text}"


def _limit_row(site: Site) -> Row:
    after = site.after_power_limit
    then = {"lift": "it is lifted", "hold": "it holds until the next"}.get(str(after))
    return "Limit", (
        f"the ports share {site.max_power_kw:g} kW. The topic power_limit can lower that; when such a limit "
        f"expires, {then or f'{after:g} kW holds'}. This is no protective device."
    )


def _limit_text(limit: Circuit | Grid) -> str:
    amps = f"{limit.max_amps:g} A on each phase" if limit.max_amps else ""
    return " and ".join(filter(None, [f"{limit.max_power_kw:g} kW" if limit.max_power_kw else "", amps]))


def _circuit_rows(site: Site) -> Iterator[Row]:
    for index, (name, circuit) in enumerate(site.circuits.items()):
        volts = f" at {site.volts} V" if circuit.max_amps else ""
        yield (
            "" if index else "Circuits",
            f"{name}: {_limit_text(circuit)}{volts} for {_ports(sorted(circuit.ports))}",
        )


def _grid_row(grid: Grid) -> Row:
    return "Grid", (
        f"the ports get what the building leaves of {_limit_text(grid)}, by the meter on the topic "
        f"{grid.topic or 'grid'}. After {duration(grid.stale_after_s)} of silence they share "
        f"{grid.fallback_kw:g} kW."
    )


def _peak_row(rules: Rules) -> Row:
    tariff, currency, limit_kw = rules.tariff, rules.station.currency, rules.station.whole_kw
    text = (
        f"each kW of the month's highest mean over {duration(tariff.peak_period_s)} costs "
        f"{tariff.peak_per_kw_month:g} {currency}"
    )
    if limit_kw:
        text += f": {limit_kw * tariff.peak_per_kw_month:,.2f} {currency} a month at the limit"
    return "Peak", (
        f"{text}. The profits below count only what one more car adds to that, with a whole month ahead; "
        "`stationd-sim replay` counts all of it."
    )


def site_rows(rules: Rules) -> list[Row]:
    site = rules.station
    rows = [*_equipment_rows(site)] if site.equipment else []
    rows += [_limit_row(site)] if site.max_power_kw else []
    rows += [*_circuit_rows(site), *([_grid_row(site.grid)] if site.grid else [])]
    if site.shares_power and not site.max_power_kw:
        rows.append(("", "These limits are no protective device."))
    return rows + ([_peak_row(rules)] if rules.tariff.peak_per_kw_month else [])


def _power_warnings(site: Site) -> Iterator[str]:
    """Warns where the site's limit, the ports' ratings and their minimums do not fit together."""
    equipment, limit_kw, after = _all_equipment(site).values(), site.max_power_kw, site.after_power_limit
    ratings_kw = [each.max_power_kw for each in equipment if each.max_power_kw]
    minimums_kw, are_all_rated = [each.min_power_kw for each in equipment], len(ratings_kw) == site.ports
    if are_all_rated and site.port_power_kw > max(ratings_kw):
        yield (
            f"station.port_power_kw ({site.port_power_kw:g}) is above every port's max_power_kw, so plans "
            "take each car to charge at its port's full rating. Give the average while charging"
        )
    if limit_kw is None:
        if any(minimums_kw) and not site.shares_power:
            yield "min_power_kw has no effect without station.max_power_kw"
        return
    if round(sum(minimums_kw), 6) > limit_kw:
        yield (
            f"the ports' min_power_kw add up to {sum(minimums_kw):g} kW, above station.max_power_kw "
            f"({limit_kw:g}). When all are taken, later cars wait at their ports for power"
        )
    if are_all_rated and limit_kw > round(sum(ratings_kw), 6):
        yield (
            f"station.max_power_kw ({limit_kw:g}) is above all ratings together ({sum(ratings_kw):g} kW), "
            "so it holds no car back unless the topic power_limit lowers it"
        )
    elif not are_all_rated and limit_kw > _WATTS_MISTAKE_RATIO * site.ports * site.port_power_kw:
        yield (
            f"station.max_power_kw ({limit_kw:g}) is far above the {number(site.ports * site.port_power_kw)} "
            "kW that the ports usually draw together. It is in kW, not W"
        )
    if not isinstance(after, str) and 0 < after < min(minimums_kw):
        yield (
            f"station.after_power_limit ({after:g}) is below every port's min_power_kw, so nobody charges "
            "once a limit has expired"
        )


def _wiring_warnings(site: Site) -> Iterator[str]:
    """Warns of circuits that are too weak, unnamed phases, unlimited ports and a low fallback."""
    supplies = {port: site.supply_of(port) for port in range(1, site.ports + 1)}
    for name, circuit in site.circuits.items():
        members = [supplies[port] for port in circuit.ports]
        is_short = sum(each.least_w for each in members) > 1000 * (circuit.max_power_kw or math.inf)
        for phase in PHASES:
            amps = sum(each.least_w / each.ampere_w for each in members if phase in (each.phases or PHASES))
            is_short |= amps > (circuit.max_amps or math.inf)
        if is_short:
            yield f"the circuit {name} cannot give every port its minimum, so later cars wait for power"
    in_amps = [port for port, each in supplies.items() if each.holds_amps and not each.phases]
    if small := [
        port
        for port in in_amps
        if 0 < 1000 * (site.equipment_of(port).max_power_kw or 0) < LEAST_THREE_PHASE_W
    ]:
        yield (
            f"station.equipment names no phases for {_ports(small)}, so each is taken to have three, and a "
            "one-phase charger gets a third of its rating. Name its phase, as in  phases: [L1]"
        )
    if site.shares_power and (free := [port for port, each in supplies.items() if each.most_w == NO_LIMIT_W]):
        yield (
            f"no limit or rating covers {_ports(free)}, so each is granted {NO_LIMIT_W // 1000} kW, which "
            "some chargers reject. Give each its max_power_kw under station.equipment"
        )
    if site.grid and 1000 * site.grid.fallback_kw < max(min(each.least_w for each in supplies.values()), 1):
        yield "station.grid.fallback_kw is too low for any port, so nobody charges while the meter is silent"


def _plug_warnings(site: Site) -> Iterator[str]:
    unnamed = [port for port, each in _all_equipment(site).items() if not each.plugs]
    if site.plugs and unnamed:
        yield f"station.equipment names no plugs for {_ports(unnamed)}, so cars with any plug are sent there"
    spellings = defaultdict[str, list[str]](list)
    for plug in site.plugs:
        spellings[re.sub(r"[ _./-]", "", plug)].append(plug)
    for names in spellings.values():
        if len(names) > 1:
            yield f"{' and '.join(map(repr, names))} count as different plugs; spell one plug alike"


def site_warnings(site: Site) -> list[str]:
    return [*_power_warnings(site), *_wiring_warnings(site), *_plug_warnings(site)]
