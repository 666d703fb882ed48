"""The plugs that a driver can choose from. They come from the daemon's offer, which follows a reload."""

from stationd.messages import Offer, PlugOffer
from stationd.settings.rules import Site


def plugs_at(offer: Offer, port: int | None) -> list[PlugOffer]:
    return [each for each in offer.plugs if port is None or port in each.ports]


def implied_plug(offer: Offer, port: int | None) -> str | None:
    """Where the station has one kind, every port fits, and there is nothing to name."""
    plugs = plugs_at(offer, port)
    return plugs[0].plug if len(plugs) == 1 < len(offer.plugs) else None


def plug_label(site: Site, plug: str) -> str:
    """As the operator wrote it; messages have it in lower case."""
    written = (name for each in site.equipment.values() for name in each.plugs or ())
    return next((name for name in written if name.lower() == plug), plug)
