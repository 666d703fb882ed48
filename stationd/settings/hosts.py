"""Where the processes connect, listen and store."""

from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from stationd.settings.base import Conflict, Duration, FilePath, Host, Section, TcpPort, Text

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
WebAddress = Annotated[
    str, Meta(pattern=r"^https?://[^\s/?#]+[^\s]*\Z", max_length=2000, description="an http or https address")
]


def check_address(key: str, url: str) -> None:
    try:
        _ = urlsplit(url).port
    except ValueError as error:
        raise Conflict(key, f"is no address: {error}") from None


def is_private(url: str) -> bool:
    """Whether a secret may be sent to the URL: it is encrypted on the way, or never leaves the board."""
    return url.startswith("https:") or urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1")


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
    home_assistant: bool = False

    def __post_init__(self) -> None:
        if self.password_file and not self.username:
            raise Conflict("password_file", "needs username beside it")


class Http(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 9847

    @property
    def local_host(self) -> str:
        """Where another process on the board reaches the daemon."""
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)

    @property
    def local_url(self) -> str:
        return (
            f"http://[{self.local_host}]:{self.port}"
            if ":" in self.host
            else f"http://{self.local_host}:{self.port}"
        )


class Storage(Section, frozen=True):
    directory: FilePath | None = None


class Console(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 9849


class Notify(Section, frozen=True):
    url: WebAddress
    after_s: Duration = 300

    def __post_init__(self) -> None:
        check_address("url", self.url)


class PriceSource(Section, frozen=True):
    """What `stationd prices publish` reads when it is given no source."""

    url: WebAddress
    area: Text | None = None

    def __post_init__(self) -> None:
        check_address("url", self.url)
