"""Where the daemon connects, listens and stores."""

from typing import Annotated

from msgspec import Meta

from stationd.settings.base import Conflict, FilePath, Host, Section, TcpPort, Text

Prefix = Annotated[
    str,
    Meta(
        pattern=r"^[^$/+#\x00-\x1f][^/+#\x00-\x1f]*(/[^/+#\x00-\x1f]+)*\Z",
        max_length=128,
        description="a topic without + or #, and with no / at either end",
    ),
]
ClientId = Annotated[
    str, Meta(pattern=r"^[!-~]{1,128}\Z", description="up to 128 ASCII characters, with no space")
]


class Tls(Section, frozen=True):
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise Conflict("key_file", "needs cert_file beside it")


class Mqtt(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 1883
    prefix: Prefix = "stationd"
    username: Text | None = None
    password_file: FilePath | None = None
    tls: bool | Tls | None = None
    client_id: ClientId | None = None

    def __post_init__(self) -> None:
        if self.password_file and not self.username:
            raise Conflict("password_file", "needs username beside it")


class Http(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 9847


class Storage(Section, frozen=True):
    directory: FilePath | None = None
