"""Units of price, as feeds and people spell them."""

import re
from decimal import Decimal

from msgspec import Struct

from stationd.errors import InputError

MAX_PRICE_PER_KWH = 100_000  # above any real price in any currency

_CODES = "EUR GBP SEK NOK DKK ISK CHF PLN CZK HUF RON BGN RSD UAH USD CAD AUD NZD JPY KRW CNY INR BRL MXN ZAR"
_WHOLE = {code.lower(): code for code in _CODES.split()} | {
    "€": "EUR", "¤": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "zł": "PLN", "kč": "CZK", "ft": "HUF",
    "lei": "RON", "kr": "SEK NOK DKK ISK", "$": "USD CAD AUD NZD MXN SGD",
}  # fmt: skip
_HUNDREDTHS = dict.fromkeys(["c", "ct", "cts", "cent", "cents", "¢", "snt", "senti", "centimes"], "") | {
    "c€": "EUR", "€c": "EUR", "ct€": "EUR", "€ct": "EUR", "eurocent": "EUR", "eurct": "EUR", "p": "GBP",
    "pence": "GBP", "gbx": "GBP", "öre": "SEK", "øre": "NOK DKK", "ore": "SEK NOK DKK",
    "rp": "CHF", "rappen": "CHF", "gr": "PLN",
}  # fmt: skip
_KWH = {"wh": Decimal("0.001"), "kwh": Decimal(1), "mwh": Decimal(1000)}
CENT = Decimal("0.01")


class Unit(Struct, frozen=True):
    """As much of a unit as is known. No `currencies` means whichever the station uses."""

    currencies: tuple[str, ...] = ()
    money: Decimal | None = None  # 1, or 0.01 for cents
    energy_kwh: Decimal | None = None

    def completed_by(self, other: "Unit") -> "Unit":
        shared = tuple(code for code in self.currencies if code in other.currencies)
        return Unit(
            shared or self.currencies or other.currencies,
            self.money or other.money,
            self.energy_kwh or other.energy_kwh,
        )

    def agrees_with(self, whole: "Unit") -> bool:
        same_money = (
            not self.currencies or not whole.currencies or set(self.currencies) & set(whole.currencies)
        )
        return (
            bool(same_money)
            and self.money in (None, whole.money)
            and self.energy_kwh in (None, whole.energy_kwh)
        )

    def spelt(self, currency: str) -> str:
        energy = "MWh" if self.energy_kwh == 1000 else "kWh" if self.energy_kwh == 1 else "Wh"
        cents = "p" if currency == "GBP" else f"{currency} cent"
        return f"{cents if self.money == CENT else currency}/{energy}"

    def check_currency(self, currency: str) -> None:
        if self.currencies and currency not in self.currencies:
            raise InputError(
                f"the prices are in {' or '.join(self.currencies)} but the station's currency is {currency}; "
                f"use a source in {currency}"
            )

    def per_kwh(self, price: Decimal) -> Decimal:
        assert self.money and self.energy_kwh
        converted = price * self.money / self.energy_kwh
        if abs(converted) > MAX_PRICE_PER_KWH:
            raise InputError(f"{converted:.6g} a kWh is too large to be a price")
        return converted + 0  # no negative zero


def _money(word: str) -> Unit | None:
    if word == "GBp" or word.lower() in _HUNDREDTHS:  # GBp is the markets' sign for pence
        return Unit(tuple(_HUNDREDTHS.get(word.lower(), "GBP").split()), CENT)
    return Unit(tuple(_WHOLE[word.lower()].split()), Decimal(1)) if word.lower() in _WHOLE else None


def _word(match: re.Match[str]) -> str:
    return f" {re.sub('[^a-z]|r$', '', match[0].lower())} "


def find_unit(text: str) -> Unit:
    """Finds whatever a heading or a key, such as `Price [ct/kWh]` or `SpotPriceDKK`, says of its unit."""
    text = re.sub(r"(?i)(k|m)(?:ilo|ega)[ _-]?watt[ _-]?(?:hours?|stunden?)", r"\1wh", text[:300])
    text = re.sub(r"(?i)([km]|(?<![a-z])[km][ _.·]?)w[ ·]?h(?:r\b)?|price", _word, text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z])", " ", text)
    words = re.findall(r"(?i)ct?€|€ct?\b|[€¤£$¢]|[^\W\d_]+", text)
    energy = next((_KWH[word.lower()] for word in words if word.lower() in _KWH), None)
    # A lone letter is money only in a rate, such as p/kWh.
    moneys = [_money(word) for word in words if energy or len(word) > 1 or not word.isalpha()]
    unit = Unit(energy_kwh=energy)
    if not any(moneys) and (code := re.search(r"\b([A-Z]{3}) ?/ [km]wh", text)):
        moneys = [Unit((code[1],), Decimal(1))]
    for money in sorted(filter(None, moneys), key=lambda found: found.money != CENT):
        unit = unit.completed_by(money)
    return unit


def parse_unit(text: str) -> Unit:
    """Parses a complete unit, such as `EUR/MWh`, and refuses any other text."""
    match = re.fullmatch(r"(?i)([^/]{1,12}?)\.?(?: ?/ ?| per )([km]?wh)", text.strip())
    if match and match[2].lower() in _KWH:
        money = _money(match[1])
        if money is None and (code := re.fullmatch("(?i)([a-z]{3})( cents?)?", match[1])):
            money = Unit((code[1].upper(),), CENT if code[2] else Decimal(1))
        if money:
            return Unit(money.currencies, money.money, _KWH[match[2].lower()])
    raise InputError(f"{text[:40]!r} is no unit of price; use one such as EUR/MWh, EUR/kWh or c/kWh")


def check_unit(unit: str, currency: str) -> Unit:
    parsed = parse_unit(unit)
    parsed.check_currency(currency)
    return parsed
