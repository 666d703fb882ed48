"""Settings of the charger bridge."""

from typing import Annotated, Literal

from msgspec import Meta

from stationd.settings.base import Conflict, Count, FilePath, Host, Positive, Section, TcpPort

ChargerId = Annotated[
    str, Meta(pattern=r"^[^/\x00-\x1f]{1,128}\Z", description="the charger's id, without a /")
]
CardName = Annotated[
    str, Meta(pattern=r"^\w[\w.-]{0,39}\Z", description="up to 40 letters, digits, '-', '_' or '.'")
]
CardTag = Annotated[
    str, Meta(pattern=r"^[ -~]{1,36}\Z", description="the card's number, up to 36 ASCII characters")
]
Seconds = Annotated[int, Meta(ge=1, le=86_400, description="whole seconds, 1 to 86400")]


class Charger(Section, frozen=True):
    connectors: dict[Count, Count]
    password_file: FilePath | None = None
    no_password: bool = False
    version: Literal["1.6", "2.0.1"] = "1.6"
    rate_unit: Literal["watts", "amperes"] | None = None
    volts: Annotated[float, Meta(ge=100, le=1000, description="volts, 100 to 1000")] = 230
    phases: Annotated[int, Meta(ge=1, le=3, description="1, 2 or 3")] = 3
    default_power_kw: Annotated[float, Meta(ge=0, le=1e6, description="kW, 0 to 1000000")] | None = None

    def __post_init__(self) -> None:
        if not self.connectors:
            raise Conflict("connectors", "is empty; give each connector its station port, as in {1: 1, 2: 2}")
        if self.password_file and self.no_password:
            raise Conflict("no_password", "and password_file contradict each other; remove one")
        if self.volts * self.phases > 1000:  # The daemon allows for rounding down by 1 kW at most.
            raise Conflict(
                "volts", "times phases is over 1000; give it from phase to neutral, or for DC add  phases: 1"
            )

    def connectors_by_port(self) -> dict[int, list[int]]:
        """Each port's connectors. A port has several where a unit's plugs charge one at a time."""
        found: dict[int, list[int]] = {}
        for connector, port in self.connectors.items():
            found[port] = sorted([*found.get(port, []), connector])
        return found


class ServerTls(Section, frozen=True):
    cert_file: FilePath
    key_file: FilePath | None = None


class Ocpp(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 9000
    tls: ServerTls | None = None
    chargers: dict[ChargerId, Charger] = {}
    walk_up: Literal["off", "plug", "card"] = "off"
    cards: dict[CardName, CardTag] = {}
    heartbeat_s: Seconds = 30
    meter_interval_s: Seconds | None = 10
    stop_timeout_s: Positive = 120
    card_wait_s: Annotated[float, Meta(ge=0, le=120, description="seconds, 0 to 120")] = 0
    walk_up_energy: Literal["plan", "full"] = "plan"

    def __post_init__(self) -> None:
        taken: dict[int, str] = {}
        for key, port in self.ports().items():
            if taken.setdefault(port, key).rpartition(".")[0] != key.rpartition(".")[0]:
                raise Conflict(key, f"is port {port}, and so is {taken[port]}; give each charger its own")
        owners: dict[str, str] = {}
        for name, tag in self.cards.items():
            if owners.setdefault(tag.upper(), name) != name:
                raise Conflict(f"cards.{name}", f"is the same card as {owners[tag.upper()]}; remove one")
        if self.walk_up == "card" and not self.cards:
            raise Conflict("walk_up", "is card, but no cards are listed; add  cards: {van-1: 04A1B2C3}")
        if self.walk_up == "off" and self.cards:
            raise Conflict("cards", "have no effect while walk_up is off; add  walk_up: card")

    def names_by_tag(self) -> dict[str, str]:
        return {tag.upper(): name for name, tag in self.cards.items()}

    def ports(self) -> dict[str, int]:
        """Gives the station's port for each connector, by the connector's dotted key in the settings."""
        return {
            f"chargers.{name}.connectors.{connector}": port
            for name, charger in self.chargers.items()
            for connector, port in charger.connectors.items()
        }
