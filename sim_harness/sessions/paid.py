"""What drivers paid, where a log has a column of amounts."""

from collections import Counter
from decimal import Decimal

from stationd.prices.units import find_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.table import Column, Table, prefer, quote

_SURELY = r"paid|payment|billed|revenue|bezahlt|umsatz|betaald|\bpaye|pagad|pagat|betal"
_AMOUNT = (
    r"amount|cost|preis|betrag|kost|bedrag|montant|belopp|summa|hinta|kwota|price|prijs|precio|prezzo"
    r"|\b(fees?|pris|prix|preco|cout|import[eo])\b|" + _SURELY
)
_NOT_PAID = (
    r"sav(ing|ed)|park|idle|block|overstay|reserv|discount|refund|unit|\bper\b|\brate\b|tarif|wh\b|\bid\b|status"
    r"|method|type|time|date|balance|estimat|^(vat|tax|mwst)\b"
)


def paid_columns(table: Table) -> list[Column]:
    """The likeliest first."""
    found = [c for c in table.columns if c.says(_AMOUNT) and not c.says(_NOT_PAID) and c.mostly(split_number)]
    return prefer(
        found,
        lambda column: column.says(_SURELY),
        lambda column: column.says("total|amount|gesamt"),
        lambda column: not column.says(r"\b(net|netto|ht|excl?)\b"),  # posted prices include VAT
    )


def read_paid(
    table: Table, columns: list[Column], decimal: str | None, notes: list[str]
) -> tuple[list[Decimal | None], str | None]:
    """By row, in whole units of the currency; and that, if the log names it."""
    if not columns:
        return [None] * len(table.lines), None
    column, *others = columns
    beside = [cell for c in table.columns if c.says("currency|devise|wahrung|valuta") for cell in c.sample]
    in_cells = [number.unit for cell in column.sample if (number := split_number(cell))]
    unit = find_unit(column.name)
    for label, _ in Counter(filter(None, [*in_cells, *beside])).most_common(2):
        unit = unit.completed_by(find_unit(label))
    rivals = f", or perhaps {quote(*(other.name for other in others))}" if others else ""
    notes.append(f"Paid: {quote(column.name)}{rivals} (--column paid=COLUMN overrides).")
    scale = unit.money or Decimal(1)
    amounts = [amount and amount * scale for amount in read_numbers(column, decimal)]
    return amounts, unit.currencies[0] if len(unit.currencies) == 1 else None
