"""What the state file holds, as JSON: the present format, and nothing else.

These types check shapes, never values, and they import nothing. So a stricter setting or payload, or a time
zone that has gone, cannot make a sound file unreadable. A change here is a new format: see database.py.
The controller's own types say what the fields mean.
"""

from datetime import datetime
from decimal import Decimal
from typing import Any

from msgspec import UNSET, Struct, UnsetType, field

Settings = dict[str, Any]  # as they were, whether or not they would be allowed now


class _Object(Struct, frozen=True, forbid_unknown_fields=True):
    """Strict, so that a field that has no place here fails when it is written, and is not lost."""


class _Row(_Object, frozen=True, array_like=True):
    pass


class Now(_Row, frozen=True):
    steady_s: float
    wall_s: float


class Presence(_Object, frozen=True):
    """The daemon's last sign of life, from which the next start tells how long it was gone."""

    now: Now
    boot_id: str
    uptime_s: float
    outage_since_s: float | None  # steady time; None while the broker holds nothing for us
    session: str | None = None  # the client id and broker of the last connection
    sessions_lost: int = 0
    session_lost_s: float | None = None


# What was published.


class Decision(_Object, frozen=True):
    id: str
    admitted: bool
    reason: str
    price_per_kwh: Decimal | None
    energy_kwh: Decimal | None
    position: int | None
    wait_s: float | None
    retry_after_s: float | None
    repeat: bool
    ready_by: datetime | UnsetType = UNSET
    ready_kwh: Decimal | UnsetType = UNSET
    ready_by_cut: bool | UnsetType = UNSET


class Receipt(_Object, frozen=True):
    id: str
    outcome: str
    port: int | None
    energy_kwh: Decimal
    price_per_kwh: Decimal
    amount: Decimal
    vat: Decimal
    currency: str
    energy_cost: Decimal
    wait_s: float
    estimated: bool
    closed_at: datetime
    arrived_at: datetime
    wait_penalty: Decimal
    profit: Decimal
    energy_credit: Decimal
    signed_readings: tuple[str, ...] = ()
    account: str | None = None
    estimated_because: tuple[str, ...] = ()
    number: int | None = None
    vat_percent: Decimal | None = None
    net: Decimal | None = None
    max_amount: Decimal | None = None


class Adjustment(_Object, frozen=True):
    adjustment_id: str
    id: str
    kind: str
    energy_kwh: Decimal
    price_per_kwh: Decimal
    amount: Decimal
    vat: Decimal
    currency: str
    energy_cost: Decimal
    reason: str
    booked_at: datetime
    arrived_at: datetime
    number: int | None = None
    receipt_number: int | None = None
    vat_percent: Decimal | None = None
    net: Decimal | None = None
    after_settled: bool = False
    total: Decimal | None = None


class CommandResult(_Object, frozen=True):
    command_id: str
    result: str
    message: str
    repeat: bool


# The journal.


class PortStatus(_Object, frozen=True):
    state: str
    id: str | None = None
    leg: int | None = None
    energy_kwh: float | None = None
    valid_for_s: float | None = None
    ts: None = None  # the event has its age instead
    estimated: bool = False
    unmetered: bool = False
    paused: bool = False
    unplugged: bool = False
    signed_readings: tuple[str, ...] = ()
    charger: None = None  # it is not stored
    limit_kw: float | None = None
    power_kw: float | None = None
    estimated_because: tuple[str, ...] = ()
    amps: list[float] | None = None
    ignores_stop: bool = False
    unattended: int | None = None
    fault: None = None  # It is not stored.


class Taken(_Object, frozen=True):
    energy_kwh: float
    estimated: bool = False
    signed_readings: tuple[str, ...] = ()
    estimated_because: tuple[str, ...] = ()


class Prices(_Object, frozen=True):
    price_per_kwh: Decimal | None
    slots: list[tuple[float, float, Decimal]]
    withdrawn_s: tuple[float, float] | None = None


class PowerLimit(_Object, frozen=True):
    limit_kw: float | None
    valid_for_s: float | None = None
    source: str = ""


class GridReading(_Object, frozen=True):
    power_kw: float
    amps: tuple[float, ...] | None = None


class Command(_Object, frozen=True):
    command_id: str
    command: str
    id: str | None = None
    energy_kwh: float | None = None
    reason: str | None = None
    port: int | None = None
    in_service: bool | None = None
    idle_fee: float | None = None
    by: str | None = None


class Bill(_Object, frozen=True):
    receipt: Receipt
    energy_kwh: Decimal
    amount: Decimal
    vat: Decimal
    energy_cost: Decimal
    idle_fee: Decimal = Decimal(0)
    idle_fee_vat: Decimal = Decimal(0)
    cap: Decimal = Decimal(0)
    cap_vat: Decimal = Decimal(0)
    waiver: Decimal = Decimal(0)
    waiver_vat: Decimal = Decimal(0)


class Demand(_Object, frozen=True):
    max_price_per_kwh: float
    elasticity_per_kwh: float
    battery_kwh: float
    traffic_elasticity: float = 0
    traffic_price_per_kwh: float = 1
    extra_elasticity: float = 0


class Caution(_Object, frozen=True):
    guess: Demand
    guess_cv: float
    guess_traffic: float
    rise: float
    most_rise: float
    discount: float
    trial: float


class Problem(_Object, frozen=True):
    ports: int
    parking_places: int
    port_power_kw: float
    changeover_s: float
    arrivals_per_hour: float
    energy_cv: float
    energy_cost_per_kwh: float
    demand: Demand
    pricing: Settings
    admission: Settings
    caution: Caution | None = None
    short_rush: bool = False
    crowding: float | None = None


class PlanRequest(_Object, frozen=True):
    problem: Problem
    cost_source: str
    cost_now_per_kwh: float | None = None
    peak_cost_per_kwh: float = 0


class Solution(_Object, frozen=True):
    open: bool
    price_per_kwh: float | None
    energy_kwh: float | None
    sub_processes: int | None
    spacing_s: float | None
    tau: float | None
    wait_limit_s: float | None
    admit_probability: float
    mean_wait_s: float
    profit_per_hour: float
    margin_per_hour: float
    usual_price_per_kwh: float | None = None
    guess_price_per_kwh: float | None = None
    held_down: bool = False


class _Event(_Row, frozen=True, tag=str.lower):
    pass


class Arrived(_Event, frozen=True):
    id: str
    energy_kwh: float | None
    port: int | None
    age_s: float
    stays: bool = False
    replaces: str | None = None
    taken: Taken | None = None
    fill: bool = False
    max_price_per_kwh: float | None = None
    confirm: bool = False
    account: str | None = None
    plug: str | None = None
    ready_s: float | None = None
    max_amount: float | None = None
    unpaid: bool = False


class Paid(_Event, frozen=True):
    id: str


class Waived(_Event, frozen=True):
    bill: Bill
    amount: Decimal


class Hurried(_Event, frozen=True):
    id: str


class Departed(_Event, frozen=True):
    id: str


class Confirmed(_Event, frozen=True):
    id: str
    port: int | None
    age_s: float = 0


class Deferred(_Event, frozen=True):
    id: str
    count: int | None


class Reported(_Event, frozen=True):
    port: int
    status: PortStatus
    retained: bool
    redelivered: bool
    billed_kwh: float | None
    age_s: float | None = None


class Commanded(_Event, frozen=True):
    command: Command
    bill: Bill | None


class Priced(_Event, frozen=True):
    prices: Prices


class Limited(_Event, frozen=True):
    limit: PowerLimit
    retained: bool


class Metered(_Event, frozen=True):
    reading: GridReading


class Planned(_Event, frozen=True):
    plan_request: PlanRequest
    solution: Solution
    failed: bool = False


Curve = list[tuple[float, float]]


class Schedule(_Object, frozen=True):
    from_s: float
    until_s: float
    cars: dict[str, tuple[float, list[tuple[float, float, float]], float, float]]
    past_curve: Curve | None


class Scheduled(_Event, frozen=True):
    schedule: Schedule | None


class Configured(_Event, frozen=True):
    rules: Settings


class Connected(_Event, frozen=True):
    may_have_missed: bool = False


class Rebooted(_Event, frozen=True):
    pass


class CaughtUp(_Event, frozen=True):
    pass


class Disconnected(_Event, frozen=True):
    pass


class Tick(_Event, frozen=True):
    pass


Event = (
    Arrived
    | Departed
    | Confirmed
    | Deferred
    | Hurried
    | Paid
    | Waived
    | Reported
    | Priced
    | Limited
    | Metered
    | Commanded
    | Planned
    | Scheduled
    | Configured
    | Connected
    | Rebooted
    | CaughtUp
    | Disconnected
    | Tick
)


class Entry(_Row, frozen=True):
    now: Now
    event: Event
    decision: Decision | None = None  # an arrival's; format 1 kept none here


# The state. A part of what was learned may be absent, and then starts afresh.

Slot = tuple[float, float, Decimal, int]  # start, end, price, and the number of its message
Span = tuple[float, Decimal, Decimal]  # start, cost, and the integral of the cost until then
Mark = tuple[float, Span]
Tally = tuple[float, float]
Period = tuple[float, float, float, float, float, float]
Moments = tuple[float, float, float, float, float, float]


class Gate(_Object, frozen=True):
    admitted_s: list[float]


class Tariff(_Object, frozen=True):
    slots: list[Slot]
    single: Slot | None
    messages: int
    span: Span
    source: str
    holds_from_s: float
    holds_until_s: float
    changes: list[Span]


class Appetite(_Object, frozen=True):
    since_s: float
    level_w: int | None
    margin: float
    uses: float
    last: tuple[int, int] | None
    changed_s: float | None
    dip: tuple[float, int] | None
    is_asleep: bool
    is_resting: bool
    reading_kwh: float
    turn_s: float | None


class Flow(_Object, frozen=True):
    draw_w: int | None = None
    reading: tuple[float, float] | None = None
    rose_s: float | None = None
    had_grant: bool = False
    cut_off_s: float | None = None
    starved_s: float | None = None
    is_borne_out: bool = False
    is_alerted: bool = False


class Share(_Object, frozen=True):
    granted_w: int
    grants: list[tuple[int, float]]
    leg: tuple[str, int] | None
    appetite: Appetite | None
    limit_w: int | None
    draw_w: int | None
    heard_s: float
    cut_s: float | None
    said_w: int | None
    ampere_w: int
    least_w: int
    has_drawn: bool
    over_since_s: float | None
    is_overdue: bool
    phases: tuple[int, ...] | None = None
    flow: Flow = Flow()
    standbys: list[tuple[int, float, int, float]] | None = None


class Order(_Object, frozen=True):
    limit_kw: float
    valid_for_s: float | None
    heard_s: float
    has_expired: bool


class Limit(_Object, frozen=True):
    orders: dict[str, Order] = {}
    in_force_w: int | None = None
    lost_w: int = 0
    rose_s: float | None = None
    rises_from_s: float = 0
    lowered_s: tuple[float, float | None] | None = None


class Estimate(_Object, frozen=True):
    building_w: int
    recent: list[tuple[float, int, int]]
    last_w: tuple[int, int] | None
    promptness: int


class Building(_Object, frozen=True):
    estimates: dict[str, Estimate] = {}
    heard_s: float = 0
    is_alerted: bool = False
    usual_left_w: dict[str, dict[int, int]] = {}


SunCount = tuple[float, float, float]


class Sunshine(_Object, frozen=True):
    spare_w: int | None = None
    ports_w: int = 0
    heard_s: float = 0
    recent: list[tuple[float, int, int]] = []
    count: SunCount = (0, 0, 0)


class History(_Object, frozen=True):
    stays: list[tuple[int, int, float, float, int, bool]] = []
    curves: list[Curve] = []
    judged_day: int = 0


class Peak(_Object, frozen=True):
    months_kw: dict[int, float] = {}
    periods_kwh: dict[int, float] = {}


class Port(_Object, frozen=True):
    number: int
    state: str | None
    since_s: float
    status: PortStatus | None
    visit_id: str | None
    free_at_s: float
    timers: dict[str, float]
    in_service: bool
    is_silent: bool
    no_shows: int
    unsettled: tuple[str, float] | None
    last_billed_leg: int | None = None
    share: Share | None = None
    back_s: float = 0
    unseen_since_s: float | None = None
    tells_of_cars: bool = False


Reading = tuple[float, float, float, bool, bool]
Count = tuple[float, float | None, list[tuple[float, int]], Reading, float, list[str], bool, bool]


class Meter(_Object, frozen=True):
    settled: Count
    readings: list[Reading]
    count: Count
    highest_kwh: float
    is_closed: bool
    may_be_spike: bool
    has_restarted: bool
    figures_kwh: list[float]
    repeated_kwh: float | None = None


class Leg(_Object, frozen=True):
    port: int
    number: int
    called_s: float
    mark: Mark
    started_s: float | None
    energy_kwh: Decimal
    energy_cost: Decimal
    energy_credit: Decimal
    meter: Meter | None
    before: tuple[Decimal, Decimal, Decimal, Mark] | None
    is_refused: bool
    needs_times: bool
    doubts: tuple[str, ...]
    signed_readings: tuple[str, ...] = ()
    flows_from_s: float | None = None
    counted: tuple[float, float] | None = None
    forecasts_s: dict[int, tuple[float, float]] = {}
    sun: SunCount | None = None
    sun_share: float = 0


class IdleFee(_Object, frozen=True):
    per_minute: float
    grace_s: float
    max: float | None
    only_while_waiting: bool


class Idle(_Object, frozen=True):
    id: str
    arrived_wall_s: float
    price_per_kwh: Decimal
    vat_percent: Decimal
    fee: IdleFee
    since_s: float
    reading_kwh: float
    has_receipt: bool
    idle_s: float
    owed_s: float
    heard: tuple[float, float]
    unseen_s: float
    may_be_gone: bool
    lag_s: float = 0
    free_until_s: float = 0
    is_guest: bool = False
    receipt_number: int | None = None
    most_fee: Decimal | None = None


class Permit(_Object, frozen=True):
    port: int | None
    seen_s: float
    car_may_differ: bool
    lapsed_at: list[int]


class Place(_Object, frozen=True):
    visit_id: str
    is_guess: bool


class Deadline(_Object, frozen=True):
    ready_s: float
    wanted_kwh: float
    promised_kwh: Decimal
    was_cut: bool
    is_hurried: bool
    is_at_risk: bool
    pace: str
    cap_w: int | None
    switched_s: float | None
    trial_s: float | None
    tried_leg: int
    top_w: int | None
    best_w: int


class Visit(_Object, frozen=True):
    id: str
    number: int
    price_per_kwh: Decimal
    vat_percent: Decimal
    requested_kwh: Decimal
    promised_wait_s: float | None
    arrived_wall_s: float
    since_s: float
    phase: str
    wait_s: float
    claimed_s: float
    legs: list[Leg]
    chose_energy: bool
    only_port: int | None = None
    fills: bool = False
    permit: Permit | None = None
    defers: int = 0
    account: str | None = None
    idle_fee: IdleFee | None = None
    plug: str | None = None
    admitted_s: float | None = None
    deadline: Deadline | None = None
    max_amount: Decimal | None = None
    unpaid_until_s: float | None = None


class Money(_Object, frozen=True):
    visits: int
    energy_kwh: Decimal
    revenue: Decimal
    vat: Decimal
    energy_cost: Decimal
    energy_credit: Decimal
    wait_penalty: Decimal


class Totals(_Object, frozen=True):
    money: Money
    arrivals: dict[str, int]
    outcomes: dict[str, int]
    troubles: dict[str, int]
    waits: list[int]
    wait_sum_s: float
    adjustments: int
    refunds: Money
    last_number: int = 0


class Quarter(_Object, frozen=True):
    start: Now
    end_s: float
    cars: int


class ArrivalRate(_Object, frozen=True):
    heard_s: float
    came: list[float]
    guessed: list[float]
    pattern: list[float]
    days: Tally
    trend: float
    hour: Tally
    rush: float
    factor: float


class Buying(_Object, frozen=True):
    visits: int
    latest_kwh: list[float]
    level: Moments
    this_week: list[Moments]
    past_weeks: Moments
    week_s: float
    unfitted_s: float
    fitted_visits: int
    curve: Demand | None
    energy_cv: float | None
    answer: tuple[float, float] | None
    unbent_kwh: float
    nearly_full: bool


class ServiceTime(_Object, frozen=True):
    charging: Moments
    changing: Moments
    clearing: dict[int, tuple[float, float]]
    power_kw: float | None
    changeover_s: float | None
    planned: tuple[float, float] | None


class Trials(_Object, frozen=True):
    side: float
    discounts: int
    cars: int
    silent_s: float
    missed_cars: float


class Slope(_Object, frozen=True):
    came_offset: float
    expected_offset: float
    expected_square: float
    information: float
    score: float
    squares: float
    days: float


class TrafficAnswer(_Object, frozen=True):
    today: Tally
    today_s: float
    below: Slope
    across: Slope
    above: Slope
    cars: float
    tried_cars: float
    prices: Moments
    first_price_per_kwh: float | None
    elasticity: float | None
    extra_elasticity: float


class Rise(_Object, frozen=True):
    allowed: float
    is_wanted: bool
    today: Period
    period: Period
    before: Tally
    lately: Tally
    low_periods: int
    hold_periods: int
    lost_level: float | None
    came_back: bool


class Speeds(_Object, frozen=True):
    ports: dict[int, tuple[float, float, float]]
    slowing_s: dict[int, Tally]


class OwnPrice(_Object, frozen=True):
    is_back: bool
    heard_s: float
    today: Tally
    lately: Tally
    level: float
    far_level: float
    failures: int


class Learned(_Object, frozen=True, omit_defaults=True):
    heard_s: float = 0
    hearing_since_s: float = 0
    heard_until_s: float = 0
    quarter: Quarter | None = None
    turnout: float = 1
    arrival_rate: ArrivalRate | None = None
    buying: Buying | None = None
    service_time: ServiceTime | None = None
    trials: Trials | None = None
    traffic_answer: TrafficAnswer | None = None
    rise: Rise | None = None
    fills: Tally = (0, 0)
    speeds: Speeds | None = None
    own_price: OwnPrice | None = None


class Dates(_Object, frozen=True):
    offset_s: float | None = None
    offset_before_jump_s: float | None = None
    woke: tuple[float, float] | None = None


class State(_Object, frozen=True):
    rules: Settings
    now: Now
    connected: bool
    plan: Planned | None
    gate: Gate
    tariff: Tariff
    ports: dict[int, Port]
    visits: dict[str, Visit]
    queue: list[str]
    totals: Totals
    learned: Learned
    link_since_s: float
    without_ports_since_s: float | None
    past_vat: list[tuple[float, Decimal]]
    last_offer: tuple[float, float] | None = None
    idle: dict[int, Idle] = {}
    limit: Limit = field(default_factory=Limit)
    sharing_due_s: float | None = None
    peak: Peak = field(default_factory=Peak)
    dates: Dates = field(default_factory=Dates)
    places: dict[int, Place] = {}
    missed_s: float = -1
    rebooted_s: float = -1
    building: Building = field(default_factory=Building)
    sunshine: Sunshine = field(default_factory=Sunshine)
    schedule: Schedule | None = None
    has_planner_failed: bool = False
    history: History = field(default_factory=History)
    standbys: int = 0
