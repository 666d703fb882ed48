"""Settings of the charger bridge."""

from stationd.settings.base import Count, FilePath, Section, TcpPort, Text


class Charger(Section, frozen=True):
    connectors: dict[Count, Count]
    password_file: FilePath | None = None
    no_password: bool = False


class Ocpp(Section, frozen=True):
    host: Text = "127.0.0.1"
    port: TcpPort = 9000
    chargers: dict[Text, Charger] = {}
