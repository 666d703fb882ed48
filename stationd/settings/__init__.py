"""Every setting, declared once. `stationd.config` reads them from YAML."""

from stationd import topics
from stationd.settings.base import Conflict
from stationd.settings.groups import check_groups
from stationd.settings.hosts import Console, Http, Mqtt, Notify, PriceSource, Storage
from stationd.settings.kiosk import Kiosk
from stationd.settings.listing import Listing
from stationd.settings.ocpp import Ocpp
from stationd.settings.payment import Payment, Seller
from stationd.settings.rules import Rules


class Settings(Rules, frozen=True, kw_only=True):
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    storage: Storage = Storage()
    ocpp: Ocpp = Ocpp()
    kiosk: Kiosk = Kiosk()
    console: Console = Console()
    notify: Notify | None = None
    prices: PriceSource | None = None
    listing: Listing | None = None
    seller: Seller | None = None
    payment: Payment | None = None

    def __post_init__(self) -> None:
        _, root, name = (self.tariff.topic or "").partition(f"{self.topic_root}/")
        if self.tariff.topic == root + name and name != "tariff" and topics.is_own(name):
            raise Conflict("tariff.topic", "is one of the station's own topics; name the price feed's")
        if (grid := self.station.grid) and grid.topic:
            is_own = grid.topic.startswith(f"{self.topic_root}/")
            if is_own or grid.topic == self.tariff.topic:
                whose = "under the station's own topics" if is_own else "also tariff.topic"
                raise Conflict("station.grid.topic", f"is {whose}; name the meter's own")
        if self.deadlines.enabled and not self.station.shares_power:
            raise Conflict(
                "deadlines.enabled",
                "needs ports whose power can be set; add station.max_power_kw, with your connection's",
            )
        check_groups(self.groups)
        self._check_money()
        for key, port in self.ocpp.ports().items():
            if port > self.station.ports:
                raise Conflict(f"ocpp.{key}", f"is port {port}, but station.ports is {self.station.ports}")

    def _check_money(self) -> None:
        priced: set[str] = set()
        for name in self.pricing.plugs or ():
            if name.lower() not in self.station.plugs:
                known = ", ".join(self.station.plugs) or "none"
                raise Conflict(f"pricing.plugs.{name}", f"is no plug of station.equipment, which has {known}")
            if name.lower() in priced:
                raise Conflict(f"pricing.plugs.{name}", "is given twice, in two spellings; remove one")
            priced.add(name.lower())
        if self.payment and self.ocpp.walk_up == "plug":
            raise Conflict(
                "ocpp.walk_up", "is plug, so strangers would charge without payment; use card or off"
            )

    @property
    def rules(self) -> Rules:
        """The sections that the controller obeys. They hold no secrets, so they can be journalled."""
        return Rules(**{name: getattr(self, name) for name in Rules.__struct_fields__})

    @property
    def topic_root(self) -> str:
        return f"{self.mqtt.prefix}/{self.station.id}"

    def client_id(self, *parts: object) -> str:
        """The daemon's MQTT client id, or with `parts` that of another process.

        Parts are added to `mqtt.client_id` with no separator, since a broker need accept only letters and
        digits.
        """
        own, separator = (self.mqtt.client_id, "") if self.mqtt.client_id else (self.topic_root, "/")
        return separator.join([own, *map(str, parts)])
