"""All that the controller remembers.

It is stored, so a change to any part is a new format of the state file.
"""

from collections.abc import Iterator
from decimal import Decimal

from msgspec import Struct, field

from stationd.core.billing import Totals
from stationd.core.dates import Dates
from stationd.core.deadlines.history import History
from stationd.core.events import Now, Planned
from stationd.core.idle import Idle
from stationd.core.learning.memory import Learned
from stationd.core.places import Place
from stationd.core.policies import Gate
from stationd.core.ports import Port
from stationd.core.power.building import Building
from stationd.core.power.limit import Limit
from stationd.core.power.peak import Peak
from stationd.core.power.sunshine import Sunshine
from stationd.core.tariff import TariffState
from stationd.core.visits import Visit
from stationd.scheduling.problem import Schedule
from stationd.settings.rules import Rules


class State(Struct):
    rules: Rules
    now: Now  # This is the time of the last event.
    connected: bool = False
    plan: Planned | None = None
    gate: Gate = field(default_factory=Gate)
    tariff: TariffState = field(default_factory=TariffState)
    ports: dict[int, Port] = {}
    visits: dict[str, Visit] = {}  # Only open visits are kept.
    queue: list[str] = []
    totals: Totals = field(default_factory=Totals)
    learned: Learned = field(default_factory=Learned)
    # The price and the energy of the plan at the last review of the cost: they say how far plans look ahead.
    last_offer: tuple[float, float] | None = None
    link_since_s: float = 0  # This is when `connected` last changed.
    without_ports_since_s: float | None = None
    # Each pair is the Unix time at which a rate ended, and that rate.
    past_vat: list[tuple[float, Decimal]] = []
    idle: dict[int, Idle] = {}  # by port
    limit: Limit = field(default_factory=Limit)
    sharing_due_s: float | None = None
    peak: Peak = field(default_factory=Peak)
    dates: Dates = field(default_factory=Dates)
    places: dict[int, Place] = {}  # by port
    missed_s: float = -1  # This is the end of the last outage in which statuses may have been lost.
    rebooted_s: float = -1  # when the board last woke
    building: Building = field(default_factory=Building)
    sunshine: Sunshine = field(default_factory=Sunshine)
    schedule: Schedule | None = None
    has_planner_failed: bool = False
    history: History = field(default_factory=History)
    standbys: int = 0  # This many standbys have been given a number.

    def is_same_car(self, seen_s: float, at_s: float) -> bool:
        """Whether a car that was last seen at one time is taken to be there still at the other."""
        return self.rules.station.resumes_after(at_s - seen_s, has_rebooted=seen_s <= self.rebooted_s)

    @property
    def booking_s(self) -> float:
        """The Unix time for the books, which is the clock's unless that is wrong."""
        return self.dates.booking_s(self.now, self.rules.station.timezone)

    @property
    def queued(self) -> Iterator[Visit]:
        return map(self.visits.__getitem__, self.queue)

    def in_touch_since_s(self, port: Port) -> float:
        """Since when both the port and the daemon have been connected without a break."""
        return max(port.back_s, self.link_since_s)
