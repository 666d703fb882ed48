"""All that has been learned. It is stored as JSON, so a change of any field needs a new format."""

from msgspec import Struct, field

from stationd.core.events import Now
from stationd.core.learning.arrival_rate import ArrivalRate
from stationd.core.learning.energy_demand import EnergyDemand
from stationd.core.learning.price_guard import PriceGuard
from stationd.core.learning.service_time import ServiceTime
from stationd.core.learning.speeds import Speeds
from stationd.core.learning.traffic_response import TrafficResponse


class Quarter(Struct):
    """The quarter-hour of the clock in which arrivals are now being counted."""

    start: Now
    end_s: float
    cars: int = 0


class Learned(Struct):
    """The station *hears* while it is connected to the broker, and so would notice an arrival."""

    heard_s: float = 0.0
    hearing_since_s: float = 0.0
    heard_until_s: float = 0.0
    quarter: Quarter | None = None  # None while the station is disconnected, or learning is off
    turnout: float = 1.0  # the share of the latest called cars that came
    arrival_rate: ArrivalRate = field(default_factory=ArrivalRate)
    buying: EnergyDemand = field(default_factory=EnergyDemand)
    service_time: ServiceTime = field(default_factory=ServiceTime)
    traffic_response: TrafficResponse = field(default_factory=TrafficResponse)
    trial: float = 0.0  # the share by which the price is now above the usual one; negative if below
    guard: PriceGuard = field(default_factory=PriceGuard)
    fills: tuple[float, float] = (0.0, 0.0)  # faded sums of the visits without a target, and of their kWh
    speeds: Speeds = field(default_factory=Speeds)
