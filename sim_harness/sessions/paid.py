"""What drivers paid, where a log has a column of amounts."""

import re
from collections import Counter
from decimal import Decimal

from sim_harness.sessions.compare import Values, as_floats, rise_together, share_equal
from sim_harness.sessions.options import LogOptions
from stationd.prices.units import find_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.table import Column, Table, prefer, quote

_SURELY = r"paid|payment|billed|revenue|bezahlt|umsatz|betaald|\bpaye|pagad|pagat|betal"
AMOUNT = (
    r"amount|cost|preis|betrag|kost|bedrag|montant|belopp|summa|hinta|kwota|price|prijs|precio|prezzo"
    r"|\b(fees?|pris|prix|preco|cout|import[eo])\b|" + _SURELY
)
_BARE = r"^(total|summe|gesamt|totaal|totale)( (eur|gbp|usd|chf|sek|nok|dkk|(in|ex)[ck]l? (vat|tax|mwst)))?$"
_NOT_PAID = (
    r"sav(ing|ed)|park|idle|block|overstay|reserv|discount|refund|unit|\bper\b|\brate\b|tarif|wh\b|\bid\b|status"
    r"|method|type|time|date|balance|estimat|auth|deposit|\bref|cent(er|re)|stelle|number"
    r"|^(total )?(vat|tax|mwst)\b"
)
_WITHOUT_VAT = r"\b(net|netto|ht|ex[ck]l?|excluding)\b"
_TAX_ITSELF = r"^(\w+ )?(vat|tax|mwst|ust|tva|btw|iva|moms|mva|alv)( amount)?$"
_LEAST_ROWS = 8


def _is_tax_itself(column: Column) -> bool:
    return column.says(_TAX_ITSELF) and not (column.says(r"\bin[ck]") or "+" in column.name)


def paid_columns(table: Table) -> list[Column]:
    named = [c for c in table.columns if c.says(f"{AMOUNT}|{_BARE}") and not c.says(_NOT_PAID)]
    return [column for column in named if column.mostly(split_number) and not _is_tax_itself(column)]


def _energy_times_rate(table: Table, energies_kwh: Values, decimal: str | None) -> list[Column]:
    """Under a heading in any language, an amount equals the energy times a column of prices per kWh."""
    numeric = [column for column in table.columns if column.mostly(split_number)]
    rates = [
        column for column in numeric if re.search("(?i)/ ?(kwh|квт)", column.name) and not column.says("co2")
    ]
    for rate in rates[:3]:
        prices = as_floats(read_numbers(rate, decimal))
        due = [kwh and price and kwh * price for kwh, price in zip(energies_kwh, prices, strict=True)]
        for column in numeric:
            amounts = as_floats(read_numbers(column, decimal))
            if share_equal(amounts, due) > 0.5 > share_equal(amounts, energies_kwh) and column is not rate:
                return [column]
    return []


def read_paid(
    table: Table,
    candidates: list[Column],
    energies_kwh: Values,
    options: LogOptions,
    notes: list[str],
) -> tuple[list[Decimal | None], str | None]:
    """Returns what was paid in each row, never in cents, and the currency if the log names one."""
    is_given = any(flag.partition("=")[0].strip() == "paid" for flag in options.column)
    if not candidates and not is_given:
        candidates = _energy_times_rate(table, energies_kwh, options.decimal)
    read = {column: read_numbers(column, options.decimal) for column in candidates}
    # A bill rises with the energy, and a price, a fixed fee or a code does not.
    columns = [
        column
        for column in candidates
        if is_given or rise_together(energies_kwh, as_floats(read[column]), _LEAST_ROWS) is not False
    ]
    if not columns:
        if candidates:
            names = quote(*(column.name for column in candidates))
            notes.append(f"Not taken for what was paid, as it does not rise with the energy: {names}.")
        return [None] * len(table.lines), None
    sums = {column: sum(filter(None, read[column])) for column in columns}
    column = prefer(
        columns,
        lambda column: column.says(_SURELY),
        lambda column: column.says(f"total|amount|gesamt|{_BARE}"),
        lambda column: not column.says("pri[cjsx]|preis|pre[cz]"),  # which may be that of a kWh
    )[0]
    if column.says(_WITHOUT_VAT):  # Posted prices include VAT, which is nowhere over a third.
        with_vat = [each for each in columns if sums[column] < sums[each] < sums[column] * 4 / 3]
        column = max(with_vat, key=sums.__getitem__, default=column)
    others = [other for other in columns if other is not column]
    beside = [cell for c in table.columns if c.says("currency|devise|wahrung|valuta") for cell in c.sample]
    in_cells = [number.unit for cell in column.sample if (number := split_number(cell))]
    unit = find_unit(f"{column.name} per kWh")  # so that a lone p or c counts
    for label, _ in Counter(filter(None, [*in_cells, *beside])).most_common(2):
        unit = unit.completed_by(find_unit(label))
    rivals = f", or perhaps {quote(*(other.name for other in others))}" if others else ""
    notes.append(f"Paid: {quote(column.name)}{rivals} (--column paid=COLUMN overrides).")
    if column.says(_WITHOUT_VAT):
        notes.append(f"Warning: {quote(column.name)} seems to lack VAT. Give the price with VAT as --price.")
    scale = unit.money or Decimal(1)
    amounts = [amount and amount * scale for amount in read[column]]
    return amounts, unit.currencies[0] if len(unit.currencies) == 1 else None
