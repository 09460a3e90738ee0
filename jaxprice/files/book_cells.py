"""The cells of a book, read as the fields of contracts. What a cell may hold follows from the field's declaration."""

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxprice.contracts.base import SIGN
from jaxprice.contracts.schedule import MOST_DATES
from jaxprice.files.column import Column
from jaxprice.files.dates import are_known, each_when, to_times
from jaxprice.files.numerals import is_blank, to_numbers
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import to_rights
from jaxprice.market.clock import Clock
from jaxprice.market.moments import When, spelt
from jaxprice.market.schedules import FREQUENCIES, times_on
from jaxprice.market.units import TIME
from jaxprice.runtime.domains import REAL, Pair

_TRUTHS = {
    **dict.fromkeys(["true", "yes", "y", "t", "1", "1.0", "wahr", "vrai", "verdadero", "vero"], True),
    **dict.fromkeys(["false", "no", "n", "f", "0", "0.0", "falsch", "faux", "falso"], False),
}
_INFINITIES = frozenset({"inf", "+inf", "infinity", "∞"})
# Errors of a spreadsheet's formulas, which must not pass for a field left empty.
_FAILED = frozenset({"#n/a"})
# Spaces part entries, unless a time of day or its zone follows.
_BETWEEN_ENTRIES = re.compile(r",\s+|(?<!:\d\d)\s++(?!\d{1,2}:\d\d)|(?<=:\d\d)\s++(?=\d)")


class Cells(NamedTuple):
    """One field of many trades. Trades with one `form` share their structure, and can be priced together."""

    form: np.ndarray  # -1 where the cell is empty.
    value: Callable[[np.ndarray], Any]  # The field for trades of one form, by their positions.
    faults: dict[int, str]


class CellReader:
    """`dates_read` collects the plain dates and the moments that were counted on the clock."""

    def __init__(self, sheet: Sheet, clock: Clock | None) -> None:
        self.sheet, self.clock = sheet, clock
        self.dates_read: set[When] = set()

    def read(self, name: str, spec: Mapping[str, Any], default: Any, cells: Column) -> Cells:
        if spec.get("verbatim"):
            return self._each(cells, str.strip)
        if spec.get("static"):
            return self._each(cells, lambda cell: self._choice(cell, default))
        if spec.get("axes"):
            return self._each(cells, functools.partial(self._list, name, spec))
        values, faults = self._scalars(name, spec, cells)
        return Cells(np.where(np.isnan(values), -1, 0), values.__getitem__, faults)

    def read_dates(self, spec: Mapping[str, Any], cells: Column, expiry: np.ndarray, calendars: Column) -> Cells:
        """The field `dates`, in which a word such as "daily" makes a schedule from the trade's expiry and calendar."""
        is_word = cells.holds(lambda cell: cell.strip().lower() in FREQUENCIES)
        if not is_word.any():
            return self.read("dates", spec, None, cells)
        if self.clock is None:
            word = cells[int(is_word.argmax())].strip()
            raise ValueError(f"the dates {word!r} need a date to count from: give --date (date=)")
        clock, texts = self.clock, cells.texts()
        schedules: dict[str, tuple[str, float, str]] = {}
        for at in np.flatnonzero(is_word).tolist():
            terms = texts[at].strip().lower(), float(expiry[at]), calendars[at].strip()
            texts[at] = repr(terms)
            schedules[texts[at]] = terms

        def parse(cell: str) -> Any:
            if cell not in schedules:
                return self._list("dates", spec, cell)
            every, end, calendar = schedules[cell]
            self.dates_read.add(clock.now)
            try:
                return times_on(clock, end, every, calendar or None)
            except ValueError as error:
                raise _Fault(str(error)) from None

        return self._each(Column(texts), parse)

    def _times(self, name: str, cells: Column) -> tuple[np.ndarray, np.ndarray]:
        """The years, and where they were counted from a date."""
        years, whens = to_times(cells, self.sheet)
        if whens is None:
            return years, np.zeros(len(years), bool)
        dated = are_known(whens)
        if self.clock is None:
            cell = cells[int(dated.argmax())]
            raise ValueError(f"the {name} {cell!r:.40} is a date, with no date to count from: give --date (date=)")
        self.dates_read.update(filter(None, set(whens.tolist())))
        return np.where(dated, each_when(self.clock.years, whens), years), dated

    def _scalars(self, name: str, spec: Mapping[str, Any], cells: Column) -> tuple[np.ndarray, dict[int, str]]:
        domain, dated = spec.get("domain", REAL), None
        if domain is SIGN:
            values, allowed = to_rights(cells), "call or put"
        elif isinstance(domain, Pair):
            values, allowed = cells.mapped(lambda cell: _TRUTHS.get(cell.strip().lower(), np.nan)), "true or false"
        elif domain is TIME or name in ("start", "dates"):
            (values, dated), allowed = self._times(name, cells), "a number of years, a date or a tenor such as 3M"
        else:
            values, allowed = to_numbers(cells, self.sheet), "a number"
            if domain.contains(np.inf):
                is_infinite = cells.holds(lambda cell: cell.strip().lower() in _INFINITIES)
                values = np.where(is_infinite if cells.numbers is None else cells.numbers == np.inf, np.inf, values)
        faults, outside = {}, ~domain.contains(values)
        for index in np.flatnonzero(outside & ~cells.holds(_is_empty)).tolist() if outside.any() else ():
            is_past = self.clock is not None and dated is not None and dated[index]
            rule = f"on or after {spelt(self.clock.now)}" if self.clock and is_past else domain
            faults[index] = f"must be {allowed if np.isnan(values[index]) else rule}, but is {cells[index]!r:.40}"
        return values, faults

    def _choice(self, cell: str, default: Any) -> Any:
        if not isinstance(default, bool):
            return re.sub(r"[\s_-]+", "-", unicodedata.normalize("NFKC", cell).strip().rstrip(".").lower())
        if cell.strip().lower() not in _TRUTHS:
            raise _Fault(f"must be true or false, but is {cell!r:.40}")
        return _TRUTHS[cell.strip().lower()]

    def _each(self, cells: Column, parse: Callable[[str], Any]) -> Cells:
        """Parse each distinct cell. Arrays of one length share a form, and anything else is its own."""
        (distinct, places), forms = cells.distinct, dict[Any, int]()
        parsed: list[tuple[int, Any]] = []
        for cell in distinct:
            try:
                value = None if _is_empty(cell) else parse(cell)
            except _Fault as fault:
                parsed.append((-2, str(fault)))
            else:
                kind = value.shape if isinstance(value, np.ndarray) else value
                parsed.append((-1 if value is None else forms.setdefault(kind, len(forms)), value))

        def value_at(positions: np.ndarray) -> Any:
            first = parsed[places[positions[0]]][1]
            return np.array([parsed[at][1] for at in places[positions]]) if isinstance(first, np.ndarray) else first

        form = np.array([own for own, _ in parsed], int)[places]
        return Cells(form, value_at, {at: parsed[places[at]][1] for at in np.flatnonzero(form == -2).tolist()})

    def _list(self, name: str, spec: Mapping[str, Any], cell: str) -> Any:
        text = cell.strip()
        if name == "dates" and text.lower() == "continuous":
            return None
        if name == "dates" and (count := re.fullmatch(r"([0-9]{1,7})(?:[.,]0{1,2})?", text)):
            if not 1 <= int(count[1]) <= MOST_DATES:
                raise _Fault(f"must be a count from 1 to {MOST_DATES:,}, or a list, but is {cell!r:.40}")
            return int(count[1])
        parts = self._parts(text.strip("[]()").strip())
        if len(parts) > MOST_DATES:
            raise _Fault(f"lists more than the limit of {MOST_DATES:,} values")
        values, faults = self._scalars(name, spec, Column(parts))
        if faults or np.isnan(values).any():
            words = f", or the cell be one of {', '.join(FREQUENCIES)}" * (name == "dates" and len(parts) == 1)
            raise _Fault(f"each entry {next(iter(faults.values()), 'must be filled in')}{words}")
        return values

    def _parts(self, text: str) -> list[str]:
        """Entries are parted by semicolons, bars or spaces, or by commas that cannot be decimal marks."""
        if re.search("[;|]", text):
            return [part.strip() for part in re.split("[;|]", text) if part.strip()]
        parts = _BETWEEN_ENTRIES.split(text.rstrip(",")) if text else []
        if len(parts) == 1 and "," in text:
            decimal = self.sheet.dialect.decimal or ("," if self.sheet.delimiter == ";" else None)
            if re.fullmatch(r"-?\d+,\d+|\d{1,3},\d{3}\.\d+", text) and decimal is None:
                raise _Fault(f"{text!r} may be one number or two: part the entries of a list with spaces")
            return parts if decimal == "," and text.count(",") == 1 else text.split(",")
        return parts


class _Fault(Exception):
    """A cell that spoils its own trade only."""


def _is_empty(cell: str) -> bool:
    return is_blank(cell) and cell.strip().lower() not in _FAILED
