"""All that has been learned."""

from msgspec import Struct, field

from stationd.core.events import Now
from stationd.core.learning.arrival_rate import ArrivalRate
from stationd.core.learning.demand import Buying
from stationd.core.learning.own_price import OwnPrice
from stationd.core.learning.rise import Rise
from stationd.core.learning.service_time import ServiceTime
from stationd.core.learning.speeds import Speeds
from stationd.core.learning.traffic_answer import TrafficAnswer
from stationd.core.learning.trials import Trials


class Quarter(Struct):
    """Arrivals are counted by the clock's quarter-hours, while the station can hear."""

    start: Now
    end_s: float
    cars: int = 0


class Learned(Struct):
    heard_s: float = 0.0
    hearing_since_s: float = 0.0
    heard_until_s: float = 0.0
    quarter: Quarter | None = None  # None while the station is disconnected, or learning is off
    turnout: float = 1.0  # the share of the latest called cars that came
    arrival_rate: ArrivalRate = field(default_factory=ArrivalRate)
    buying: Buying = field(default_factory=Buying)
    service_time: ServiceTime = field(default_factory=ServiceTime)
    trials: Trials = field(default_factory=Trials)
    traffic_answer: TrafficAnswer = field(default_factory=TrafficAnswer)
    rise: Rise = field(default_factory=Rise)
    fills: tuple[float, float] = (0.0, 0.0)  # the visits that had no target, and their kWh, as faded
    speeds: Speeds = field(default_factory=Speeds)
    own_price: OwnPrice = field(default_factory=OwnPrice)
