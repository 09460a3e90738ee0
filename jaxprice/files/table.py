"""`Table`: the rows of a sheet under a header, with columns found by any of their usual names."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxprice.files.column import Column
from jaxprice.files.dates import are_known, to_whens
from jaxprice.files.numerals import is_blank, to_numbers
from jaxprice.files.sheet import MOST_TITLE_ROWS, Sheet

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


def to_rights(cells: Column) -> np.ndarray:
    return cells.mapped(lambda x: _RIGHTS.get(unicodedata.normalize("NFKC", x).strip().rstrip(".").casefold(), np.nan))


def headers(sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """Each row that may be the header: its index and its keys."""
    if sheet.renamed:
        yield from sheet.renamed.items()
        return
    for index, row in enumerate(sheet.rows[:MOST_TITLE_ROWS]):
        if len(row) > 1:
            yield index, [key(cell) for cell in row]


def rename(sheet: Sheet, columns: Mapping[str, str | None], hidden: set[str]) -> None:
    """Follow the caller's `columns=`, from the key that a column is to have to its header, or to None for no column.

    Any other column that has one of those keys, or a `hidden` one, is no longer found.
    """
    wanted = {name: str(header) for name, header in columns.items() if header not in (None, "")}
    nearest: tuple[list[str], int] = list(wanted.values()), 0
    for index, keys in list(headers(sheet)):
        cells = [cell.strip().casefold() for cell in sheet.rows[index]]
        places = {
            name: cells.index(own) if (own := header.strip().casefold()) in cells else keys.index(key(header))
            for name, header in wanted.items()
            if header.strip().casefold() in cells or (key(header) and keys.count(key(header)) == 1)
        }
        if len(places) < len(wanted):
            missing = [header for name, header in wanted.items() if name not in places]
            nearest = min(nearest, (missing, index), key=lambda x: len(x[0]))
            continue
        if len(set(places.values())) < len(places):
            raise ValueError("--column (columns=) gives one header to two names")
        names = {at: name for name, at in places.items()}
        sheet.renamed[index] = [names.get(at, "" if x in hidden or x in columns else x) for at, x in enumerate(keys)]
    if columns and not sheet.renamed:
        raise ValueError(
            f"--column (columns=) names {', '.join(map(repr, nearest[0])):.200}, which no header has. Row "
            f"{nearest[1] + 1} is {(sheet.rows or [[]])[nearest[1]]!r:.300}"
        )


class Table:
    """Empty rows, and repeats of the header where files were joined, are left out."""

    def __init__(self, sheet: Sheet, header: int) -> None:
        self.sheet, self.titles, self.names = sheet, sheet.rows[:header], sheet.rows[header]
        self.keys = sheet.renamed.get(header) or [key(name) for name in self.names]
        self._columns: dict[int, Column] = {}
        if sheet.columns is None:
            rows = sheet.rows
            body = [
                index
                for index in range(header + 1, len(rows))
                if (row := rows[index]) and (row[0].strip() or "".join(row).strip()) and row != self.names
            ]
            self.row_numbers = np.array(body, int) + 1
        else:
            self.row_numbers = np.arange(header, len(sheet.columns[0])) + 2
            self.keep(~self._all(lambda at, cell: not cell.strip()) & ~self._all(lambda at, x: x == self.names[at]))

    @classmethod
    def under(cls, sheet: Sheet, is_header: Callable[[list[str]], bool]) -> "Table | None":
        return next((cls(sheet, index) for index, keys in headers(sheet) if is_header(keys)), None)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def _all(self, test: Callable[[int, str], bool]) -> np.ndarray:
        """The rows of stored columns in which every cell passes a test. Numbers are asked first, as they are quick."""
        found = np.ones(len(self), bool)
        for at in sorted(range(len(self.names)), key=lambda at: self.cells(at).numbers is None):
            if found.any():
                found &= self.cells(at).holds(functools.partial(test, at))
        return found

    def keep(self, rows: np.ndarray) -> None:
        """Leave out the rows where `rows` is false."""
        if not rows.all():
            self.row_numbers, self._columns = self.row_numbers[rows], {}
            for cached in ("_rows", "overlong"):
                vars(self).pop(cached, None)

    @functools.cached_property
    def _rows(self) -> list[list[str]]:
        rows, width = self.sheet.rows, len(self.names)
        return [
            x if len(x := rows[at - 1]) >= width else x + [""] * (width - len(x)) for at in self.row_numbers.tolist()
        ]

    def row(self, index: int) -> list[str]:
        return (
            self._rows[index] if self.sheet.columns is None else [self.cells(x)[index] for x in range(len(self.names))]
        )

    @functools.cached_property
    def overlong(self) -> np.ndarray:
        """The rows with more cells than the header, in which a stray delimiter has moved the columns."""
        width, found = len(self.names), np.zeros(len(self), bool)
        if self.sheet.delimiter is not None and len(self):
            lengths = np.array([len(row) for row in self._rows])
            usual = np.bincount(lengths).argmax()  # Some programs end every row with a delimiter.
            for index in np.flatnonzero(lengths > width):
                found[index] = lengths[index] > usual or any(map(str.strip, self._rows[index][width:]))
        return found

    def find(self, names: str, start: int = 0, stop: int | None = None) -> int | None:
        """The first column that has one of these keys, which are in order of preference."""
        return next(self.find_all(names, start, stop), None)

    def find_all(self, names: str, start: int = 0, stop: int | None = None) -> Iterator[int]:
        keys = self.keys[start:stop]
        return (start + keys.index(name) for name in names.split() if name in keys)

    def cells(self, column: int) -> Column:
        if column not in self._columns:
            stored = self.sheet.columns
            self._columns[column] = (
                Column([row[column] for row in self._rows])
                if stored is None
                else stored[column].taken(self.row_numbers - 2)
            )
        return self._columns[column]

    def texts(self, column: int | None) -> np.ndarray | None:
        return None if column is None else self.cells(column).mapped(lambda cell: cell.strip()[:64], str)

    def numbers(self, column: int | None) -> np.ndarray | None:
        if column is None:
            return None
        values = to_numbers(self.cells(column), self.sheet)
        self.check(column, ~np.isnan(values), "a number")
        return values

    def whens(self, column: int | None) -> np.ndarray | None:
        if column is None:
            return None
        values = to_whens(self.cells(column), self.sheet)
        self.check(column, are_known(values), "a date")
        return values

    def check(self, column: int, read: np.ndarray, what: str) -> None:
        """Cells that cannot be read are gaps, and are reported. A column with more of them than values is an error."""
        cells = self.cells(column)
        if not read.all() and len(unread := np.flatnonzero(~read & ~cells.holds(is_blank))):
            place = f"row {self.row_numbers[unread[0]]}, column {self.names[column].strip()!r:.40}"
            cell = f"{cells[unread[0]]!r:.60}"
            if len(unread) > read.sum():
                raise ValueError(f"{place}: {cell} is not {what}")
            self.sheet.notes.append(f"In {place}, {cell} is not {what}. Such cells ({len(unread)}) count as empty.")
