"""Decimal arithmetic for the books."""

from decimal import ROUND_HALF_UP, Decimal

ZERO = Decimal(0)
# Costs and penalties are never invoiced, so they keep more digits than a coin has.
FINE = Decimal("0.000001")

_CENT = Decimal("0.01")
# ISO 4217; every other currency has two decimals.
_MINOR_UNITS = {
    **dict.fromkeys(["BIF", "CLP", "DJF", "GNF", "ISK", "JPY", "KMF", "KRW", "PYG"], Decimal(1)),
    **dict.fromkeys(["RWF", "UGX", "VND", "VUV", "XAF", "XOF", "XPF"], Decimal(1)),
    **dict.fromkeys(["BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"], Decimal("0.001")),
}


def exact(number: float) -> Decimal:
    """The decimal that was written, not the binary float nearest to it."""
    return Decimal(repr(number))


def rounded(amount: Decimal, unit: Decimal) -> Decimal:
    return amount.quantize(unit, ROUND_HALF_UP) + ZERO  # Adding zero turns -0 into 0.


def vat_in(amount: Decimal, percent: Decimal) -> Decimal:
    return amount * percent / (100 + percent)


def minor_unit(currency: str) -> Decimal:
    return _MINOR_UNITS.get(currency, _CENT)
