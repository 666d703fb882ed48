"""Who sells, and how guests pay."""

import re
from typing import Annotated, Literal

from msgspec import Meta

from stationd.settings.base import Conflict, FilePath, Section
from stationd.settings.hosts import check_address, is_private
from stationd.settings.kiosk import Url

Line = Annotated[str, Meta(pattern=r"\S", max_length=200, description="up to 200 characters")]
Hold = Annotated[float, Meta(ge=1, le=999_999, description="an amount of money, 1 to 999999")]


class Seller(Section, frozen=True):
    name: Line
    address: Line | None = None
    vat_id: Line | None = None


class Payment(Section, frozen=True):
    provider: Literal["stripe"]
    key_file: FilePath
    hold: Hold = 40
    api_url: Url | None = None

    def __post_init__(self) -> None:
        if re.search(r"(^|/)[prs]k_(live|test)_\w+\Z", self.key_file):
            raise Conflict(
                "key_file", "seems to be the key itself; put that in a file, and give the file's path"
            )
        check_address("api_url", self.api_url or "")
        if self.api_url and not is_private(self.api_url):
            raise Conflict("api_url", "would send the key unencrypted; use https, or a server on 127.0.0.1")
        if round(self.hold, 2) != self.hold:
            raise Conflict("hold", "has more than two decimals; round it")
