"""The rows of a book that are no trades: units under its header, and totals."""

import re

import numpy as np

from jaxprice.contracts.base import Contract
from jaxprice.files.catalogue import class_named
from jaxprice.files.table import Table

_TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand|sub|book|net)\W?)?(?:totals?|totale|sum|summe|gesamt\w*|somme|合计|总计)\b.{0,40}"
)
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[$€£¥%#]|usd|eur|gbp|jpy|chf|ccy|currency|years?|yrs?|days?|date|y{2,4}\W?mm\W?dd|units?|lots|"
    r"contracts|shares|points|pts|text|string|number"
)
# Any more rows with no known contract are faults of the book, and looking at each would be slow.
_MOST_LOOKED_AT = 10_000


def _is_no_contract(cell: str) -> bool:
    try:
        class_named(cell, Contract, "it")
    except ValueError:
        return True
    return False


def skip_units_and_totals(table: Table, columns: dict[str, int]) -> None:
    """Leave them out of the table, with a note. A row that names a contract is always a trade."""
    skipped = np.zeros(len(table), bool)
    for index in np.flatnonzero(table.cells(columns["contract"]).holds(_is_no_contract))[-_MOST_LOOKED_AT:].tolist():
        row = [cell.strip() for cell in table.row(index)]
        has_terms = any(row[at] for name, at in columns.items() if name in ("expiry", "right", "kind"))
        if not has_terms and (any(map(_TOTAL.fullmatch, row)) or _is_bare_sum(table, index, row, columns)):
            kind = "totals"
        elif (
            index == 0
            and (any(map(_UNIT.fullmatch, row)) or not row[columns["contract"]])
            and not re.search(r"\d", "".join(row))
        ):
            kind = "units"
        else:
            continue
        skipped[index] = True
        if skipped.sum() <= 3:
            table.sheet.notes.append(f"Row {table.row_numbers[index]} holds {kind}, and is skipped.")
    if skipped.sum() > 3:
        table.sheet.notes.append(f"In all, {skipped.sum():,} such rows are skipped.")
    table.keep(~skipped)


def _is_bare_sum(table: Table, index: int, row: list[str], columns: dict[str, int]) -> bool:
    """A last row with no label, in which the only field that is filled is the quantity."""
    filled = {name for name, at in columns.items() if row[at]}
    return index == len(table) - 1 and filled <= {"quantity"}
