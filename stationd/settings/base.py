"""What the sections share. A `description` tells the operator which values are allowed."""

from typing import Annotated

from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0, description="a number above 0")]
NotNegative = Annotated[float, Meta(ge=0, description="a number, 0 or more")]
Duration = Annotated[float, Meta(ge=0, le=1e15, description="seconds, 0 or more")]
Timeout = Annotated[float, Meta(gt=0, le=1e15, description="seconds, above 0")]
Price = Annotated[float, Meta(ge=0, le=1e6, description="a price per kWh, 0 or more")]
Percent = Annotated[float, Meta(ge=0, le=100, description="a number from 0 to 100")]
Count = Annotated[int, Meta(ge=1, description="a whole number, 1 or more")]
TcpPort = Annotated[int, Meta(ge=1, le=65535, description="a TCP port, 1 to 65535")]
Host = Annotated[
    str, Meta(pattern=r"^([^\s./]{1,63}\.)*[^\s./]{1,63}\.?\Z", description="a host name or an IP address")
]
Text = Annotated[str, Meta(min_length=1, description="some text")]
Topic = Annotated[str, Meta(pattern=r"^[^+#\x00-\x1f]+\Z", description="one topic, without + or #")]
TimeOfDay = Annotated[
    str, Meta(pattern=r"^(([01]?\d|2[0-3]):[0-5]\d|24:00)\Z", description='a time such as "07:30"')
]
# The reader resolves these against the settings file's folder.
FilePath = Annotated[str, Meta(min_length=1, description="a path", extra={"path": True})]


class Section(Struct, frozen=True, kw_only=True):
    pass


class Conflict(ValueError):
    """A section's settings contradict each other. `key`, dotted from that section, finds the line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key
