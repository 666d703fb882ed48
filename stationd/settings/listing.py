"""What the station publishes about itself, for maps of chargers."""

from typing import Annotated

from msgspec import Meta

from stationd.settings.base import Conflict, FilePath, Section
from stationd.settings.hosts import WebAddress, check_address, is_private

# The lengths are OCPI's.
Name = Annotated[str, Meta(pattern=r"^[ -\U0010ffff]+\Z", max_length=100, description="up to 100 characters")]
Line = Annotated[str, Meta(pattern=r"^[ -\U0010ffff]+\Z", max_length=45, description="up to 45 characters")]
PostalCode = Annotated[str, Meta(min_length=1, max_length=10, description="up to 10 characters")]


class Push(Section, frozen=True):
    url: WebAddress
    token_file: FilePath

    def __post_init__(self) -> None:
        check_address("url", self.url)
        if not is_private(self.url):
            raise Conflict("url", "would send the token unencrypted; use https, or a server on 127.0.0.1")


class Listing(Section, frozen=True, kw_only=True):
    country_code: Annotated[str, Meta(pattern=r"^[A-Z]{2}\Z", description="two capital letters, such as FI")]
    party_id: Annotated[str, Meta(pattern=r"^[A-Z0-9]{3}\Z", description="three capital letters or digits")]
    name: Name
    address: Line
    city: Line
    postal_code: PostalCode | None = None
    country: Annotated[str, Meta(pattern=r"^[A-Z]{3}\Z", description="three capital letters, such as FIN")]
    latitude: Annotated[float, Meta(ge=-90, le=90, description="degrees, -90 to 90")]
    longitude: Annotated[float, Meta(ge=-180, le=180, description="degrees, -180 to 180")]
    push: Push | None = None
