"""What the solver is asked, and what it answers. Both are stored in the journal."""

from msgspec import Struct

from stationd.model.demand import Demand
from stationd.settings.rules import Admission, Pricing


class Caution(Struct, frozen=True, kw_only=True):
    """How far learning may move the price. Rises are shares of the price that the first guess would set."""

    guess: Demand
    guess_cv: float
    guess_traffic: float  # the first guess is solved for this multiple of the arrival rate
    rise: float  # the most that the best price may rise
    most_rise: float  # the most that any price may rise, even in a trial
    discount: float = 0  # the share that is taken off the best price
    trial: float = 0  # the share that is then added, or taken off if negative


class Problem(Struct, frozen=True, kw_only=True):
    ports: int  # those that work now
    parking_places: int
    port_power_kw: float
    changeover_s: float
    arrivals_per_hour: float  # at the demand's `traffic_price_per_kwh`
    energy_cv: float
    energy_cost_per_kwh: float
    demand: Demand
    pricing: Pricing
    admission: Admission
    caution: Caution | None = None
    short_rush: bool = False  # cars now come much faster than that rate, for less than a visit's length
    crowding: float | None = None  # around such a rush, ports fill as at this multiple of the rate


class Solution(Struct, frozen=True, kw_only=True):
    """A closed station has no price. Fields that the policy does not use are None."""

    open: bool
    price_per_kwh: float | None = None  # as posted: VAT included, the float nearest to its decimal
    energy_kwh: float | None = None
    sub_processes: int | None = None
    spacing_s: float | None = None
    tau: float | None = None
    wait_limit_s: float | None = None
    admit_probability: float = 0
    mean_wait_s: float = 0
    profit_per_hour: float = 0
    margin_per_hour: float = 0  # the cash margin: profit before the wait penalty
    # Only with a `caution`:
    usual_price_per_kwh: float | None = None  # the price without the trial
    guess_price_per_kwh: float | None = None
    held_down: bool = False  # what was learned speaks for more than the rise allowed
