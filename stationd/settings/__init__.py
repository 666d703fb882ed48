"""Every setting, declared once. `stationd.config` reads them from YAML."""

from stationd.settings.hosts import Http, Mqtt, Storage
from stationd.settings.ocpp import Ocpp
from stationd.settings.rules import Rules


class Settings(Rules, frozen=True, kw_only=True):
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    storage: Storage = Storage()
    ocpp: Ocpp = Ocpp()

    @property
    def rules(self) -> Rules:
        return Rules(**{name: getattr(self, name) for name in Rules.__struct_fields__})

    @property
    def topic_root(self) -> str:
        return f"{self.mqtt.prefix}/{self.station.id}"
