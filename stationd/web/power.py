"""The power of the ports and of the site, as the status, the pages and the metrics all show it."""

from collections import defaultdict

from msgspec import UNSET, Struct, UnsetType

from stationd.core.ports import Port
from stationd.core.power.room import SITE, WHOLE, Room
from stationd.core.station import Station


class PortPower(Struct):
    max_kw: float | None  # This is the port's rating.
    min_kw: float
    granted_kw: float | None  # This and `kept_kw` are None at a site with no limit.
    kept_kw: float | None  # This stays above the grant until the charger has confirmed a cut.
    drawn_kw: float | None  # This is None unless the port is charging and reports its power.
    limit_overdue: bool  # The charger has not confirmed its limit in time, or does not keep to it.


class CircuitUse(Struct):
    name: str
    used: float  # This is the share of the limit in use on the fullest phase.


class SitePower(Struct):
    in_use_kw: float
    unmeasured_ports: list[int]  # These count with the power kept for them, if any is.
    limit_kw: float | None  # This is the limit in force.
    max_kw: float | None  # This is the limit in the settings.
    month_peak_kw: float | None
    month_peak_cost: float | None
    # These are left out where the settings do not speak of them.
    circuits: list[CircuitUse] | UnsetType = UNSET
    building_kw: float | UnsetType | None = UNSET  # This is None while the site's meter is silent.


def shows_power(station: Station) -> bool:
    return bool(station.dispatcher.peak_meter or station.state.rules.station.equipment)


def port_power(station: Station, port: Port) -> PortPower:
    equipment, sharing = station.state.rules.station.equipment_of(port.number), station.sharing
    return PortPower(
        max_kw=equipment.max_power_kw,
        min_kw=equipment.min_power_kw,
        granted_kw=station.dispatcher.granted_kw(port),
        kept_kw=sharing.held_w(port) / 1000 if sharing else None,
        drawn_kw=port.draw_kw,
        limit_overdue=bool(port.share and port.share.is_overdue),
    )


def _is_unmeasured(port: Port) -> bool:
    """Whether a port may be drawing power without reporting it, as after falling silent in mid-charge."""
    is_cut_off = port.state == "offline" and port.share and port.share.has_drawn
    return port.draw_kw is None and bool(port.state == "charging" or is_cut_off)


def circuit_uses(station: Station) -> list[CircuitUse]:
    """How full each circuit is. A port that reports no draw counts with all the power kept for it."""
    site, sharing = station.state.rules.station, station.sharing
    if not (sharing and site.circuits):
        return []
    room, used = Room(defaultdict(int)), dict.fromkeys(site.circuits, 0.0)
    for port in station.state.ports.values():
        if share := port.share:
            kept_w = sharing.held_w(port) if _is_unmeasured(port) else 0
            draw_w = kept_w or share.draw_w or 0
            room.take(sharing.wiring.load(site.supply_of(port.number), share.phases), draw_w)
    for limit, limit_w in sharing.wiring.limits_w.items():
        name = limit.partition("/")[0]
        used[name] = max(used[name], round(-room.left[limit] / WHOLE / limit_w, 3))
    return [CircuitUse(*each) for each in used.items()]


def building_kw(station: Station) -> float | None:
    estimate = station.state.building.estimates.get(SITE)
    return estimate.building_w / 1000 if estimate else None


def site_power(station: Station) -> SitePower:
    rules, sharing, meter = station.state.rules, station.sharing, station.dispatcher.peak_meter
    ports = station.dispatcher.ports.shown
    unmeasured = [*filter(_is_unmeasured, ports)]
    kept_kw = sum(map(sharing.held_w, unmeasured)) / 1000 if sharing else 0
    peak_kw, per_kw = round(meter.month_kw, 3) if meter else None, rules.tariff.peak_per_kw_month
    return SitePower(
        in_use_kw=round(kept_kw + sum(port.draw_kw or 0 for port in ports), 3),
        unmeasured_ports=[port.number for port in unmeasured],
        limit_kw=sharing.limit_kw if sharing else None,
        max_kw=rules.station.max_power_kw or (rules.station.whole_kw if rules.station.grid else None),
        month_peak_kw=peak_kw,
        month_peak_cost=round(peak_kw * per_kw, 4) if per_kw and peak_kw is not None else None,
        circuits=circuit_uses(station) or UNSET,
        building_kw=building_kw(station) if rules.station.grid else UNSET,
    )
