"""`Table`: the rows of a sheet under a header, with columns found by any of their usual names."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator

import numpy as np

from jaxprice.files.dates import to_days
from jaxprice.files.numerals import is_blank, to_numbers
from jaxprice.files.sheet import Sheet

# Titles, notes and empty rows above a header.
MOST_TITLE_ROWS = 100
_RIGHTS = {
    **dict.fromkeys(
        ["c", "call", "calls", "ce", "1", "1.0", "+1", "认购", "看涨", "看涨期权", "认购期权", "购", "co"], 1.0
    ),
    **dict.fromkeys(["p", "put", "puts", "pe", "-1", "-1.0", "认沽", "看跌", "看跌期权", "认沽期权", "沽", "po"], -1.0),
}


def key(name: str) -> str:
    """A name without its case, spaces, punctuation or unit: "[Strike Price] ($)" is "strikeprice"."""
    name = unicodedata.normalize("NFKC", name[:200]).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=.)\([^)]*\)|\.\d$", "", name.strip()))


def to_rights(cells: list[str]) -> np.ndarray:
    known = {
        cell: _RIGHTS.get(unicodedata.normalize("NFKC", cell).strip().rstrip(".").casefold(), np.nan)
        for cell in set(cells)
    }
    return np.array([known[cell] for cell in cells], float)


def headers(sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """Each row that may be the header: its index and its keys."""
    for index, row in enumerate(sheet.rows[:MOST_TITLE_ROWS]):
        if len(row) > 1:
            yield index, [key(cell) for cell in row]


class Table:
    """Empty rows, and repeats of the header where files were joined, are left out."""

    def __init__(self, sheet: Sheet, header: int) -> None:
        self.sheet, self.titles, self.names = sheet, sheet.rows[:header], sheet.rows[header]
        self.keys = [key(name) for name in self.names]
        rows, width = sheet.rows, len(self.names)
        body = [
            index
            for index in range(header + 1, len(rows))
            if (row := rows[index]) and (row[0].strip() or "".join(row).strip()) and row != self.names
        ]
        self.row_numbers = np.array(body, int) + 1
        self.rows = [row if len(row := rows[i]) >= width else row + [""] * (width - len(row)) for i in body]

    @classmethod
    def under(cls, sheet: Sheet, is_header: Callable[[list[str]], bool]) -> "Table | None":
        return next((cls(sheet, index) for index, keys in headers(sheet) if is_header(keys)), None)

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def overlong(self) -> np.ndarray:
        """The rows with more cells than the header, in which a stray delimiter has moved the columns."""
        width, found = len(self.names), np.zeros(len(self), bool)
        if self.sheet.delimiter is not None and len(self):
            lengths = np.array([len(row) for row in self.rows])
            usual = np.bincount(lengths).argmax()  # Some programs end every row with a delimiter.
            for index in np.flatnonzero(lengths > width):
                found[index] = lengths[index] > usual or any(map(str.strip, self.rows[index][width:]))
        return found

    def find(self, names: str, start: int = 0, stop: int | None = None) -> int | None:
        """The first column that has one of these keys, which are in order of preference."""
        keys = self.keys[start:stop]
        return next((start + keys.index(name) for name in names.split() if name in keys), None)

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def texts(self, column: int | None) -> np.ndarray | None:
        return None if column is None else np.array([row[column].strip()[:64] for row in self.rows], str)

    def numbers(self, column: int | None) -> np.ndarray | None:
        return None if column is None else self.checked(column, to_numbers(self.cells(column), self.sheet), "a number")

    def days(self, column: int | None) -> np.ndarray | None:
        return None if column is None else self.checked(column, to_days(self.cells(column), self.sheet), "a date")

    def checked(self, column: int, values: np.ndarray, what: str) -> np.ndarray:
        """Cells that cannot be read are gaps, and are reported. A column with more of them than values is an error."""
        gaps = np.flatnonzero(np.isnan(values))
        if unread := [index for index in gaps if not is_blank(self.rows[index][column])]:
            place = f"row {self.row_numbers[unread[0]]}, column {self.names[column].strip()!r:.40}"
            cell = f"{self.rows[unread[0]][column]!r:.60}"
            if len(unread) > len(values) - len(gaps):
                raise ValueError(f"{place}: {cell} is not {what}")
            self.sheet.notes.append(f"In {place}, {cell} is not {what}. Such cells ({len(unread)}) count as empty.")
        return values
