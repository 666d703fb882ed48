"""Each port's state as the public is told it.

Maps, Home Assistant and the record of uptime all go by this.
"""

from stationd.core.ports import Port
from stationd.core.station import Station
from stationd.messages import PublicState


def _state_of(station: Station, port: Port) -> PublicState:
    if port.number > station.state.rules.station.ports:
        return "removed"
    if not port.in_service:
        return "out_of_service"
    if port.state is None or not station.state.connected:
        return "unknown"
    if port.state == "available":
        has_car = station.dispatcher.places.car_at(port.number) is not None
        return "reserved" if port.visit_id else "occupied" if has_car else "available"
    return "occupied" if port.state == "finished" else port.state


def public_states(station: Station) -> tuple[PublicState, ...]:
    """The state of each port, from port 1 to the highest that the station has ever had."""
    ports = station.state.ports
    return tuple(_state_of(station, ports[number]) for number in range(1, len(ports) + 1))


def unheard(states: tuple[PublicState, ...]) -> tuple[PublicState, ...]:
    """What can still be said of ports with those states while their chargers cannot be heard."""
    return tuple(state if state in ("removed", "out_of_service") else "unknown" for state in states)
