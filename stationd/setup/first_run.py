"""The few questions that set a station up, and the settings that follow from their answers."""

from collections.abc import Mapping
from decimal import Decimal
from zoneinfo import available_timezones

from stationd.errors import WrongSetting
from stationd.setup.editing import Key
from stationd.setup.fields import Field, WrongAnswer, read_answer, read_number

ENERGY_ANSWER = 0.15  # A visit takes so many percent less energy at a price that is 1% higher.
MOST_TRAFFIC_ANSWER = 6.0
PRICE_RANGE = Decimal("0.15")  # The price may move by this share either way, until the owner says otherwise.
WAIT_SHARE = 0.35  # A minute of waiting counts as this share of what a minute of charging brings in.
DAY_PATTERN = {"00:00": 0.25, "07:00": 1.5, "19:00": 0.85}  # Its mean over a day is 1.
_MARKET_URL = "https://api.energy-charts.info/price?bzn={zone}&start={{today}}&end={{tomorrow}}"
_ZONES = (
    "AT BE CH CZ DE-LU DK1 DK2 EE ES FI FR HU IT-North LT LV NL NO1 NO2 NO3 NO4 NO5 PL PT SE1 SE2 SE3 SE4 SI"
)

# The installer and `stationd init` begin with this, and the answers are written into it.
FIRST_SETTINGS = """\
# The settings of this station. The console changes this file, and keeps your comments.
# `stationd check -c FILE` says what they imply, and docs/reference/settings.md lists every key.
station:
  id: hub
  ports: 1                       # The console adds ports as you adopt chargers.
  port_power_kw: 11
drivers:                         # These are first guesses. The station learns the real figures.
  arrivals_per_hour: 0.5
  observed: {price_per_kwh: 0.45, energy_kwh: 15}
  energy_cv: 0.5
admission:
  admit_if_free: true            # Nobody is turned away beside a free port.
tariff:
  fallback_per_kwh: 0.20         # This is what a kWh costs you while no market price is known.
ocpp:
  walk_up_energy: full           # A card charges until the battery is full.
"""


def questions() -> list[Field]:
    places = {each: each for each in sorted(available_timezones()) if "/" in each and each[:3] != "Etc"}
    markets = {"fixed": "At a fixed price"} | {
        each: f"At the day-ahead price of {each}" for each in _ZONES.split()
    }
    return [
        Field("name", "What is the station called?", "Drivers see this name."),
        Field("timezone", "Where is it?", "Give its time zone, as in Europe/Oslo.", choices=places),
        Field("currency", "Which currency do you use?", "This cannot change later.", default="EUR"),
        Field("vat", "What is your VAT, in percent?", "Enter 0 if there is none.", "number", default="0"),
        Field("price", "What do drivers pay for a kWh today?", "Include VAT.", "number"),
        Field("cars", "About how many cars charge on a usual day?", "A rough guess will do.", "number"),
        Field("energy", "About how many kWh does a car take?", "", "number", default="15"),
        Field("power", "How fast are your chargers, in kW?", "", "number", default="11"),
        Field("market", "How do you buy electricity?", "", "choice", markets, "fixed"),
        Field("cost", "What does a kWh cost you on average?", "Include grid fees, but not VAT.", "number"),
        Field(
            "fees", "How much of that is grid fees and taxes?", "It matters only with day-ahead prices.",
            "number", default="0",
        ),
    ]  # fmt: skip


_ANSWERS_BY_KEY = {
    "station.name": "name",
    "station.timezone": "timezone",
    "station.currency": "currency",
    "station.port_power_kw": "power",
    "pricing.vat_percent": "vat",
    "drivers.observed.energy_kwh": "energy",
    "drivers.arrivals_per_hour": "cars",
    "tariff.fallback_per_kwh": "cost",
    "tariff.surcharge_per_kwh": "fees",
}


def wrong_answer(error: WrongSetting) -> WrongAnswer:
    name = next((name for key, name in _ANSWERS_BY_KEY.items() if error.key.startswith(key)), "price")
    return WrongAnswer(name, f"That {error.problem}." if error.key in _ANSWERS_BY_KEY else str(error))


def _zone_named(place: str) -> str:
    wanted = place.replace(" ", "_").lower()
    zones = sorted(available_timezones())
    return next((each for each in zones if "/" in each and f"/{each.lower()}".endswith(f"/{wanted}")), place)


def least_traffic_answer(price_per_kwh: float, cost_per_kwh: float, vat_factor: float) -> float:
    """The traffic's elasticity under which that price is the best one, at a station with no queue."""
    return 1 / max(1 - cost_per_kwh * vat_factor / price_per_kwh, 1e-9) - ENERGY_ANSWER


def changes_from(answers: Mapping[str, str]) -> dict[Key, object]:
    """Raises WrongAnswer."""
    given: dict[str, str] = {}
    for field in questions():
        if not (answer := read_answer(field, answers.get(field.name) or field.default)):
            raise WrongAnswer(field.name, "This needs an answer.")
        given[field.name] = str(answer)
    for name in ("price", "cars", "energy", "power"):
        if read_number(name, given[name]) <= 0:
            raise WrongAnswer(name, "Enter a number above 0.")
    price, cost, vat, cars, energy, power = (
        float(given[name]) for name in ("price", "cost", "vat", "cars", "energy", "power")
    )
    is_on_market, currency = given["market"] != "fixed", given["currency"].upper()
    if is_on_market and currency != "EUR":
        raise WrongAnswer(
            "market", "These prices are in euros. Choose a fixed price, and add a source later."
        )
    traffic_answer = min(least_traffic_answer(price, cost, 1 + vat / 100), MOST_TRAFFIC_ANSWER)
    lowest, highest = (round(Decimal(given["price"]) * (1 + side * PRICE_RANGE), 2) for side in (-1, 1))
    return {
        ("station", "name"): given["name"],
        ("station", "timezone"): _zone_named(given["timezone"]),
        ("station", "currency"): currency,
        ("station", "port_power_kw"): given["power"],
        ("drivers", "arrivals_per_hour"): {
            time: round(cars / 24 * each, 3) for time, each in DAY_PATTERN.items()
        },
        ("drivers", "observed"): {"price_per_kwh": given["price"], "energy_kwh": given["energy"]},
        ("drivers", "full_battery_utility"): None,
        ("drivers", "battery_kwh"): round(3 * energy) if 3 * energy > 100 else None,
        ("drivers", "elasticity_per_kwh"): float(f"{1 / (ENERGY_ANSWER * energy):.3g}"),
        ("drivers", "traffic_elasticity"): round(max(traffic_answer, 0), 2),
        ("pricing", "vat_percent"): given["vat"],
        ("pricing", "fixed_price_per_kwh"): None,
        ("pricing", "min_price_per_kwh"): lowest,
        ("pricing", "max_price_per_kwh"): highest,
        ("pricing", "wait_penalty_per_minute"): float(f"{WAIT_SHARE * price * power / 60:.2g}"),
        # A small station that closed at each dear hour would lose its regulars.
        ("pricing", "when_unprofitable"): "sell",
        ("tariff", "fallback_per_kwh"): given["cost"],
        ("tariff", "surcharge_per_kwh"): given["fees"] if is_on_market else None,
        ("prices",): {"url": _MARKET_URL.format(zone=given["market"])} if is_on_market else None,
    }
