"""Writes Mosquitto's access list from the table of topics."""

from collections.abc import Iterator

from stationd.settings import Settings
from stationd.topics import TOPICS, Role, discovery_root

# The installer gives each process one of these logins. The owner's commands use the last.
OWN_LOGINS = {
    "stationd-daemon": (Role.DAEMON,),
    "stationd-ocpp": (Role.BRIDGE,),
    "stationd-kiosk": (Role.KIOSK,),
    "stationd-prices": (Role.PRICES,),
    "stationd-console": (Role.OPERATOR,),
    "stationd-owner": (Role.OPERATOR, Role.PRICES),
}
# These logins are for processes that are run by hand, and for other programs and devices.
USUAL_LOGINS = {
    "stationd": (Role.DAEMON, Role.PRICES, Role.BRIDGE, Role.KIOSK),
    "operator": (Role.OPERATOR,),
    "kiosk": (Role.KIOSK,),
    "prices": (Role.PRICES,),
    "meter": (Role.METER,),
    "ocpp": (Role.BRIDGE,),
    "homeassistant": (Role.HOME_ASSISTANT,),
}


def _rights(settings: Settings, roles: tuple[Role, ...], port: str = "+") -> Iterator[str]:
    """Yields the `topic` lines for a login with these roles. `port` narrows them to one port's topics."""
    root, grid = settings.topic_root, settings.station.grid
    if Role.DAEMON in roles:
        followed = filter(None, [settings.tariff.topic, grid and grid.topic])
        yield from (f"topic read {name}" for name in (f"{root}/#", *followed))
        yield f"topic write {discovery_root(root)}/#"
    if Role.HOME_ASSISTANT in roles:
        yield "topic readwrite homeassistant/#"
    for topic in TOPICS:
        writes = any(role in topic.writers for role in roles)
        reads = Role.DAEMON not in roles and any(role in topic.listeners + topic.readers for role in roles)
        if reads or writes:
            yield f"topic {'read' * reads}{'write' * writes} {root}/{topic.name.replace('+', port)}"


def access_list(settings: Settings, logins: dict[str, tuple[Role, ...]]) -> str:
    """Returns the list's text, with a section for each of `logins` and for each port's `charger-K`."""
    sections = {name: _rights(settings, roles) for name, roles in logins.items()}
    for port in range(1, settings.station.ports + 1):
        sections[f"charger-{port}"] = _rights(settings, (Role.CHARGER,), str(port))
    return "\n".join("\n".join([f"user {name}", *lines, ""]) for name, lines in sections.items())
