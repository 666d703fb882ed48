"""Reads a log's energies, in the unit that their cells, their heading or their size shows."""

from decimal import Decimal
from statistics import median

from sim_harness.sessions.options import LogOptions
from stationd.errors import InputError
from stationd.prices.units import find_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.table import Column, Table, quote

_KWH = {"wh": Decimal("0.001"), "kwh": Decimal(1), "mwh": Decimal(1000)}


def read_energies(
    table: Table, columns: list[Column], options: LogOptions, notes: list[str]
) -> list[Decimal | None]:
    """Reads each row's energy in kWh, from one column or from a meter's first and last reading."""
    stated = (
        _KWH[options.energy_unit.lower()] if options.energy_unit else find_unit(columns[-1].name).energy_kwh
    )
    units = _row_units(table, columns[-1], stated, forced=bool(options.energy_unit))
    read = [
        read_numbers(c, options.decimal, "thousands" if stated == _KWH["wh"] else "fraction") for c in columns
    ]
    values = read[0]
    if len(read) == 2:
        values = [
            None if first is None or last is None else last - first for first, last in zip(*read, strict=True)
        ]
    name = " to ".join(quote(column.name) for column in columns)
    bare = [value for value, unit in zip(values, units, strict=True) if value and value > 0 and unit is None]
    guess = _unit_by_size(name, median(bare)) if bare else Decimal(1)
    energies = [
        None if v is None or unit == 0 else v * (unit or guess) for v, unit in zip(values, units, strict=True)
    ]
    typical = median([energy for energy in energies if energy and energy > 0] or [Decimal(1)])
    if not options.energy_unit and not Decimal("0.05") < typical < 1000:
        raise InputError(
            f"{name} makes the typical visit {typical:.6g} kWh, which cannot be; "
            "correct it with --energy-unit, --decimal or --column energy=COLUMN"
        )
    used = {unit or guess for unit in units if unit != 0}
    spelt = " and ".join(word for word in ("Wh", "kWh", "MWh") if _KWH[word.lower()] in used)
    notes.append(f"Energy: {name}, in {spelt}{' by its size (--energy-unit overrides)' if bare else ''}.")
    return energies


def _row_units(table: Table, column: Column, stated: Decimal | None, forced: bool) -> list[Decimal | None]:
    """Each row's unit in kWh. It is None where nothing names a unit, and 0 where the cell is no energy."""
    beside = next((c.cells for c in table.columns if c.says(r"unit$|^einheit|^uom$") and not forced), None)
    worded = (cell for cell in set(column.cells) if cell.strip("0123456789.,"))
    in_cell = {cell: number.unit.lower() for cell in worded if (number := split_number(cell))}
    units = [stated or _KWH.get(unit.lower()) for unit in beside] if beside else [stated] * len(column.cells)
    return [
        (stated if forced else _KWH.get(in_cell[cell], Decimal(0))) if in_cell.get(cell) else unit
        for cell, unit in zip(column.cells, units, strict=True)
    ]


def _unit_by_size(name: str, typical: Decimal) -> Decimal:
    """No station's typical visit is under 1 kWh, or over 200."""
    if 1 <= typical <= 200:
        return _KWH["kwh"]
    if 1000 <= typical <= 200_000:
        return _KWH["wh"]
    raise InputError(f"{name} states no unit, and is typically {typical:.6g}; give --energy-unit Wh or kWh")
