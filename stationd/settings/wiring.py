"""The settings that describe the wiring: each port's equipment, the circuits, and the grid connection."""

from itertools import combinations
from typing import Annotated, Literal, get_args

from msgspec import Meta

from stationd.settings.base import Conflict, Count, Section, Timeout, Topic

Power = Annotated[float, Meta(ge=0.1, le=1e6, description="kW, 0.1 to 1000000")]
PowerOrZero = Annotated[float, Meta(ge=0, le=1e6, description="kW, 0 to 1000000")]
Amps = Annotated[float, Meta(ge=6, le=1e5, description="amperes on each phase, 6 to 100000")]
Plug = Annotated[
    str, Meta(pattern=r"^\w([\w .+/-]{0,30}[\w+])?\Z", description="a plug's name, such as ccs or type2")
]
CircuitName = Annotated[
    str, Meta(pattern=r"^\w[\w .-]{0,39}\Z", description="up to 40 letters, digits, spaces, '-', '_' or '.'")
]
FieldPath = Annotated[
    str, Meta(min_length=1, max_length=200, description="a field of the meter's JSON, such as ENERGY.Power")
]
Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = get_args(Phase)


class Equipment(Section, frozen=True):
    """One port's ratings, plugs and phases."""

    max_power_kw: Power | None = None
    min_power_kw: PowerOrZero = 0
    plugs: tuple[Plug, ...] | None = None  # None means that any car can use the port.
    # These are the site's phases, in the order in which the charger is wired to them.
    phases: tuple[Phase, ...] | None = None

    def __post_init__(self) -> None:
        if self.max_power_kw is not None and self.min_power_kw > self.max_power_kw:
            raise Conflict("min_power_kw", f"is above its max_power_kw ({self.max_power_kw:g}); change one")
        if self.plugs == ():
            raise Conflict("plugs", "is empty, so no car could use the port; list one, or leave the key out")
        if self.phases is not None and not 0 < len(set(self.phases)) == len(self.phases):
            raise Conflict("phases", "must name each of the port's phases once, as in [L2, L3, L1] or [L1]")

    @property
    def plug_names(self) -> frozenset[str]:
        return frozenset(plug.lower() for plug in self.plugs or ())


class Circuit(Section, frozen=True):
    """Ports behind one fuse, or in one cabinet."""

    ports: tuple[Count, ...]
    max_power_kw: Power | None = None
    max_amps: Amps | None = None

    def __post_init__(self) -> None:
        if not self.ports:
            raise Conflict("ports", "is empty; list the circuit's ports, as in [1, 2]")
        if twice := [port for port in self.ports if self.ports.count(port) > 1]:
            raise Conflict("ports", f"names port {twice[0]} twice; remove one")
        if not (self.max_power_kw or self.max_amps):
            raise Conflict("max_amps", "is missing, and so is max_power_kw; a circuit needs one of them")


class Grid(Section, frozen=True):
    """The connection that the ports share with a building, and the meter on it."""

    max_power_kw: Power | None = None
    max_amps: Amps | None = None
    fallback_kw: PowerOrZero = 0
    stale_after_s: Timeout = 30
    # These describe a meter that publishes in its own way.
    topic: Topic | None = None
    field: FieldPath | None = None
    unit: Literal["kW", "W"] | None = None
    export_field: FieldPath | None = None
    amps_fields: tuple[FieldPath, ...] = ()

    def __post_init__(self) -> None:
        if not (self.max_power_kw or self.max_amps):
            raise Conflict("max_power_kw", "is missing, and so is max_amps; the connection needs one of them")
        for key in ("field", "unit", "export_field", "amps_fields"):
            if getattr(self, key) and not self.topic:
                raise Conflict(key, "has no effect without topic; name the meter's own topic there")
        if self.topic and not self.unit:
            raise Conflict("unit", "is missing; say whether the meter on that topic gives W or kW")
        if len(self.amps_fields) > len(PHASES):
            raise Conflict("amps_fields", "names more than three fields; give those of L1, L2 and L3")


def check_circuits(circuits: dict[str, Circuit], ports: int) -> None:
    """Raises Conflict for a port that does not exist, or for circuits that overlap without nesting."""
    for name, circuit in circuits.items():
        if max(circuit.ports) > ports:
            raise Conflict(
                f"circuits.{name}.ports", f"names port {max(circuit.ports)}, but station.ports is {ports}"
            )
    members = {name: set(circuit.ports) for name, circuit in circuits.items()}
    for (first, theirs), (second, ours) in combinations(members.items(), 2):
        if theirs & ours and not (theirs <= ours or ours <= theirs):
            raise Conflict(
                f"circuits.{second}.ports",
                f"shares port {min(theirs & ours)} with the circuit {first}, but neither lies inside the "
                "other; one must have all of the other's ports, or none",
            )
