"""`Sheet`: a table as its file or DataFrame holds it, before any header is found."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from jaxprice.files.column import Column

MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 2_000_000, 1000, 40_000_000
# Titles, notes and empty rows above a header.
MOST_TITLE_ROWS = 100


class Dialect(NamedTuple):
    """How the caller settles what a file leaves ambiguous. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    vol_unit: str | None = None
    labels: str | None = None
    given: Mapping[str, object] = MappingProxyType({})  # The arguments that can stand in for a column.


@dataclass
class Sheet:
    """Rows of cells, empty ones included, so that `rows[i]` is row `i + 1` in a spreadsheet.

    A source that stores its values by column has `columns`, which hold everything under the first row. `rows` then has
    only as many rows as a header is looked for in.
    """

    rows: list[list[str]]
    dialect: Dialect
    delimiter: str | None = None  # None where numbers were stored as numbers.
    name: str = ""  # Of the file.
    notes: list[str] = field(default_factory=list)
    columns: list[Column] | None = None
    # The keys that the caller's `columns=` gives to the cells of the header, by its row.
    renamed: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of_columns(cls, names: list[str], columns: list[Column], dialect: Dialect, name: str = "") -> "Sheet":
        count = min(len(columns[0]) if columns else 0, MOST_TITLE_ROWS)
        return cls([names, *([x[row] for x in columns] for row in range(count))], dialect, None, name, [], columns)

    @functools.cached_property
    def text(self) -> str:
        """Every cell on a line of its own, to search for evidence of how numbers and dates are written."""
        stored = [column.distinct[0] for column in self.columns or () if column.numbers is None]
        return "\n".join(map("\n".join, [*self.rows, *stored]))


def check_size(rows: int, columns: int, cells: int, most_cells: int = MOST_CELLS) -> None:
    limits = (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns"), (cells, most_cells, "cells")
    for count, most, what in limits:
        if count > most:
            raise ValueError(f"the table has more than the limit of {most:,} {what}: split it")
