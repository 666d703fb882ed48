"""What a charger's report is about.

Reports come late, twice, from the wrong port or from a broker's old memory. So one may end a visit only if it
is surely about that visit.
"""

from typing import Literal

from stationd.core.events import Reported
from stationd.core.legs import Leg
from stationd.core.permits import Permits
from stationd.core.ports import Port
from stationd.core.state import State
from stationd.core.visits import Visit

Kind = Literal[
    "present_leg",  # The report is about the visit that holds the port.
    "move",  # An open visit is charging here, though it was thought to be elsewhere.
    "earlier_leg",
    "closed_visit",
    "port",  # The report names nobody, a stranger, or a visit whose Start has lapsed.
    "unconfirmed",  # The report would end another's charge, and is believed only if nothing else follows.
]


def classify(event: Reported, state: State, permits: Permits, *, confirmed: bool = False) -> Kind:
    """The report's kind. `confirmed` means that it was held back before, and nothing has contradicted it."""
    port, status = state.ports[event.port], event.status
    if event.billed_kwh is not None:
        return "closed_visit"
    holder = state.visits[port.visit_id] if port.visit_id else None
    named = state.visits.get(status.id) if status.id else None
    leg = named.leg_of(event) if named else None
    if named and named.permit and permits.refuses(named, leg, event):
        named = leg = None
    if holder and leg is holder.legs[-1]:
        return "present_leg"
    is_busy = holder is not None and holder.charging
    if named and leg and leg.started_s is not None:
        return "move" if not (is_busy or named.charging) and _goes_on(leg, event) else "earlier_leg"
    is_news = confirmed or leg is not None or status != port.status
    if named and is_news and _starts(named, leg, port, event, state):
        is_sure = confirmed or (port.state == "offline" and not event.maybe_old)
        return "move" if not is_busy or holder is named or is_sure else "unconfirmed"
    return "unconfirmed" if is_busy and not (confirmed or _is_trusted(port, event, state)) else "port"


def _goes_on(leg: Leg, event: Reported) -> bool:
    """Whether the report shows that an earlier leg is still charging.

    A redelivered status may be believed: if it is old, whatever ended the leg comes right behind it.
    """
    status, energy_kwh = event.status, event.status.energy_kwh or 0
    if status.state != "charging" or not event.maybe_old:
        return status.state == "charging"
    return energy_kwh > leg.shown_kwh if event.retained else energy_kwh >= leg.shown_kwh


def _starts(visit: Visit, leg: Leg | None, port: Port, event: Reported, state: State) -> bool:
    """Whether the report shows the visit beginning to charge at this port."""
    if not (event.status.state == "charging" or event.status.energy_kwh):
        return False
    is_ours = any(each.number == event.status.leg for each in visit.legs)
    if not (leg or is_ours) and visit.last_started_leg(port.number):
        return False  # The charger made up this leg number, and its meter may count the earlier leg again.
    held = state.ports[visit.legs[-1].port] if visit.charging else port
    return held is port or held.state == "offline"  # One car cannot charge in two places.


def _is_trusted(port: Port, event: Reported, state: State) -> bool:
    """Whether a report that would end the present charge is believed at once.

    A fault is, since believing one loses no money even if it is long past.
    """
    status = event.status
    if status.state == "offline" or (status.state == "faulted" and not event.redelivered):
        return True
    place = state.places.get(port.number)
    has_other_car = place is not None and place.visit_id != port.visit_id
    may_yet_name_its_car = status.state == "occupied" and port.state == "offline" and not has_other_car
    return not (event.maybe_old or status.id or may_yet_name_its_car)
