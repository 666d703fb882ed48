"""The plugs that a driver can choose from. They come from the daemon's offer, which follows a reload."""

from stationd.kiosk.follower import Follower
from stationd.kiosk.visits import Visit
from stationd.messages import MOST_DEFERS, Offer, PlugOffer
from stationd.settings.rules import Site


def plugs_at(offer: Offer, port: int | None) -> list[PlugOffer]:
    return [each for each in offer.plugs if port is None or port in each.ports]


def implied_plug(offer: Offer, port: int | None) -> str | None:
    """The plug of a join that names none: the only one that its port has.

    This is None at a station with one kind of plug at the posted price, since every port fits there.
    """
    plugs = plugs_at(offer, port)
    return plugs[0].plug if len(plugs) == 1 and (len(offer.plugs) > 1 or plugs[0].offset_per_kwh) else None


def may_defer(follower: Follower, visit: Visit) -> bool:
    """Whether the driver may let the next car go first. A car that can use the same ports must be behind."""
    own, offer = follower.queue.get(visit.id) if visit.state == "waiting" else None, follower.offer
    if not (own and offer) or own.port or visit.defers >= MOST_DEFERS:
        return False
    ports, every = {each.plug: set(each.ports) for each in offer.plugs}, set(range(1, offer.ports + 1))
    behind = (each for each in follower.queue.values() if each.position > own.position)
    return any(ports.get(own.plug or "", every) & ports.get(each.plug or "", every) for each in behind)


def plug_label(site: Site, plug: str) -> str:
    """The plug's name as the settings spell it. Messages have it in lower case."""
    written = (name for each in site.equipment.values() for name in each.plugs or ())
    return next((name for name in written if name.lower() == plug), plug)
