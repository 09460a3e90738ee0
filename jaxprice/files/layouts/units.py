"""Whether a column of volatilities or of rates is in percent."""

import numpy as np

from jaxprice.files.numerals import to_numbers
from jaxprice.files.table import Table

# The median of a file's volatilities is a decimal up to the first, and percent from the second.
_DECIMAL_VOL, _PERCENT_VOL = 3.0, 5.0
# A rate is a decimal up to the first, and percent beyond the second. In between, 0.25 may be either.
_HIGH_RATE, _PERCENT_RATE = 0.2, 0.5


def vol_scale(values: np.ndarray, said_percent: bool, unit: str | None, notes: list[str]) -> float:
    """What to divide these volatilities by, which come from cells with no percent sign: 1 or 100."""
    if not (values > 0).any():
        return 1.0
    middle = float(np.median(values[values > 0]))
    if unit is None and not said_percent and _DECIMAL_VOL < middle < _PERCENT_VOL:
        raise ValueError(
            f"volatilities near {middle:.3g} may be percent or decimals: give --vol-unit percent or --vol-unit decimal "
            "(vol_unit=)"
        )
    if unit == "percent" or (unit is None and middle > (1.0 if said_percent else _DECIMAL_VOL)):
        notes.append("Volatilities are read as percent.")
        return 100.0
    return 1.0


def without_sign(table: Table, column: int) -> np.ndarray:
    """The rows whose cell has no percent sign."""
    return ~table.cells(column).holds(lambda cell: "%" in cell)


def _in_decimals(values: np.ndarray, table: Table, column: int, notes: list[str]) -> np.ndarray:
    bare, said = without_sign(table, column), table.keys[column] == "markiv" or "%" in table.names[column]
    return np.where(bare, values / vol_scale(values[bare], said, table.sheet.dialect.vol_unit, notes), values)


def vols(table: Table, column: int | None) -> np.ndarray | None:
    values = table.numbers(column)
    return None if column is None or values is None else _in_decimals(values, table, column, table.sheet.notes)


def own_vols(table: Table, column: int | None) -> np.ndarray | None:
    """Volatilities that stand beside prices. They are only a check, so a column that is unclear is passed over."""
    if column is None or table.keys[column] == "vol":  # Beside prices, that is as often the volume.
        return None
    try:
        return _in_decimals(to_numbers(table.cells(column), table.sheet), table, column, [])
    except ValueError:
        return None


def rates(table: Table, column: int | None) -> np.ndarray | None:
    values = table.numbers(column)
    if column is None or values is None:
        return None
    bare = without_sign(table, column)
    if bare.any() and ("%" in table.names[column] or (np.abs(values[bare]) > _PERCENT_RATE).any()):
        table.sheet.notes.append(f"The column {table.names[column].strip()!r:.40} is read as percent.")
        values[bare] /= 100
    elif (np.abs(values[bare]) > _HIGH_RATE).any():
        raise ValueError(
            f"the column {table.names[column].strip()!r:.40} reaches {np.nanmax(np.abs(values[bare])):g}, which may be "
            "percent or a decimal: write its cells with a percent sign"
        )
    return values
