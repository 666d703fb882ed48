"""Settings of the drivers' phone page."""

from ipaddress import ip_network
from typing import Annotated

from msgspec import Meta

from stationd.settings.base import Conflict, Count, FilePath, Host, Section, TcpPort, Text
from stationd.settings.hosts import check_address

Url = Annotated[
    str,
    Meta(
        pattern=r"^https?://[^\s/?#@]+(/[^\s?#;]*)?\Z",
        max_length=200,
        description="an address such as https://charge.example.org",
    ),
]


class Kiosk(Section, frozen=True):
    host: Host = "127.0.0.1"
    port: TcpPort = 9848
    public_url: Url | None = None
    guests: bool = False
    guests_per_address: Count | None = None
    proxies: tuple[Text, ...] = ("127.0.0.1", "::1")
    words_file: FilePath | None = None

    def __post_init__(self) -> None:
        check_address("public_url", self.public_url or "")
        for proxy in self.proxies:
            try:
                ip_network(proxy, strict=False)
            except ValueError:
                raise Conflict("proxies", f"has {proxy!r}, which is no IP address or network") from None

    @property
    def url(self) -> str:
        """The address that phones use, with a closing slash."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{(self.public_url or f'http://{host}:{self.port}').rstrip('/')}/"

    def most_guests(self, places: int) -> tuple[int, int]:
        """How many guests may be waiting to start: from one address, and in all."""
        from_one = self.guests_per_address or max(3, min(5, places // 2))
        return from_one, max(from_one, places * 3 // 4)
