"""Reading a book of trades into batches of like contracts. A bad trade is set aside with its row and column."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxprice.contracts.base import Contract
from jaxprice.files.book_cells import CellReader, Cells
from jaxprice.files.book_columns import ALIASES, find_columns, name_columns
from jaxprice.files.book_rows import skip_units_and_totals
from jaxprice.files.catalogue import class_named
from jaxprice.files.column import Column
from jaxprice.files.formats import read_sheet
from jaxprice.files.numerals import is_blank
from jaxprice.files.sheet import Dialect
from jaxprice.files.source import naming
from jaxprice.files.table import Table
from jaxprice.market.calendars import calendar_code
from jaxprice.market.clock import Clock, clock_at
from jaxprice.market.moments import as_when, is_moment, plain_at_midnight
from jaxprice.market.schedules import FREQUENCIES
from jaxprice.market.settlement import Settlement
from jaxprice.runtime.pytree import replaced

_NOTHING = re.compile(r"(?i)0([.,]0*)?|false")
# The columns that belong to the trade, and not to its contract.
_OF_THE_TRADE = frozenset({"id", "contract", "quantity", "underlying", "calendar"})
# By the underlying's name in lower case, or by this for all of them.
Clocks: TypeAlias = Mapping[str, Clock]
ANY_UNDERLYING = ""


class Batch(NamedTuple):
    """Trades of one structure, as one contract with an axis of trades."""

    contract: Any
    trades: np.ndarray  # Their positions in the book.
    underlying: str


@dataclass(frozen=True, eq=False, repr=False)
class Book:
    """Trades in the file's order, as `read_book` found them.

    `faults` maps the position of each trade that cannot be priced to the reason. `notes` names what was left unread.
    """

    id: list[str]
    quantity: np.ndarray
    row: np.ndarray
    faults: dict[int, str]
    notes: tuple[str, ...]
    _batches: list[Batch] = field(default_factory=list)
    _clocks: Clocks = field(default_factory=dict)
    _counted_on: "Callable[[Clocks], Book] | None" = None  # Reads the trades again, if any has dates to count.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_counted_on": None}

    def __len__(self) -> int:
        return len(self.id)

    def __repr__(self) -> str:
        return f"Book({len(self)} trades, {len(self.faults)} with faults)"


def read_book(
    source: Any,
    *,
    date: datetime.date | str | None = None,
    calendar: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book:
    """Read trades from a CSV, xlsx, Parquet or JSON file, or from a DataFrame.

    The columns are `id`, `contract` (a class's name, which may be one of your own), `quantity` (1 if empty), and the
    contracts' own fields. Times are years, tenors, or dates that count from `date`, which may have a time of day.
    `calendar` is the exchange for schedules such as "daily" in trades that name none. `columns` goes from those names
    to the file's own headers. The other options are those of `read_quotes`.
    """
    now = as_when("date", date)
    dialect = Dialect(encoding, decimal, day_first, sheet)
    return read_on_clocks(source, {} if now is None else {ANY_UNDERLYING: clock_at(now)}, dialect, calendar, columns)


def read_on_clocks(
    source: Any, clocks: Clocks, dialect: Dialect, calendar: str | None, columns: Mapping[str, str | None] | None
) -> Book:
    """`read_book`, with each underlying's dates counted on its own clock."""
    calendar = None if calendar is None else calendar_code(str(calendar))
    with naming(source), np.errstate(all="ignore"):
        page = read_sheet(source, dialect)
        name_columns(page, columns)
        names = {"contract", *ALIASES["contract"].split()}
        table = Table.under(page, lambda keys: not names.isdisjoint(keys) and len(set(keys) - {""}) > 2)
        if table is None:
            raise ValueError(
                "this is not a book: it needs a header such as id,contract,quantity,strike,expiry,right. Name the "
                "file's own columns with --column NAME=HEADER (columns=)"
            )
        places, unread = find_columns(table)
        skip_units_and_totals(table, places)
        if not len(table):
            raise ValueError("there are no trades under the header")
        if unread:
            page.notes.append(f"These columns are not read: {', '.join(unread):.200}.")

    def counted_on(clocks: Clocks) -> Book:
        with naming(source), np.errstate(all="ignore"):
            return _Reader(table, places, clocks, calendar).book(counted_on)

    return counted_on(clocks)


def _default(declared: dataclasses.Field[Any]) -> Any:
    missing = declared.default is dataclasses.MISSING
    return None if missing and declared.metadata.get("optional") else declared.default


def _groups(forms: list[np.ndarray]) -> list[np.ndarray]:
    """The positions that agree in every one of `forms`."""
    size, forms = len(forms[0]), [form for form in forms if form.min() != form.max()]
    if not forms:
        return [np.arange(size)]
    order = np.lexsort(forms)
    changes = np.any([np.diff(form[order]) != 0 for form in forms], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


class _Reader:
    def __init__(self, table: Table, columns: dict[str, int], clocks: Clocks, calendar: str | None) -> None:
        self.table, self.columns, self.clocks, self.calendar = table, columns, clocks, calendar
        self.readers: dict[Clock | None, CellReader] = {}
        self.notes = list(table.sheet.notes)
        self.faults: dict[int, str] = {}
        self.sound = np.ones(len(table), bool)

    def _fault(self, trades: Any, column: str | None, message: str) -> None:
        for trade in np.atleast_1d(trades).tolist():
            place = f"row {self.table.row_numbers[trade]}" + (f", column {column}" if column else "")
            self.faults.setdefault(trade, f"{place}: {message}")
        self.sound[trades] = False

    def _cells(self, name: str, trades: np.ndarray) -> Column:
        at = self.columns.get(name)
        return Column.blank(len(trades)) if at is None else self.table.cells(at).taken(trades)

    def _reader(self, underlying: str) -> CellReader:
        """An underlying with no clock of its own has no model either, or has the one that serves them all."""
        clock = (
            self.clocks.get(underlying.casefold())
            or self.clocks.get(ANY_UNDERLYING)
            or next(iter(self.clocks.values()), None)
        )
        return self.readers.setdefault(clock, CellReader(self.table.sheet, clock))

    def book(self, counted_on: Callable[[Clocks], Book]) -> Book:
        table, everyone = self.table, np.arange(len(self.table))
        self._fault(np.flatnonzero(table.overlong), None, "more cells than the header has. Is a comma left unquoted?")
        has_quantity = "quantity" in self.columns
        quantity = self._quantities(self._cells("quantity", everyone)) if has_quantity else np.ones(len(table))
        (spellings, kind), (labels, underlying) = (
            self._cells(x, everyone).distinct for x in ("contract", "underlying")
        )
        alike: dict[tuple[type, str], list[np.ndarray]] = {}
        for trades in _groups([kind, underlying]):
            try:
                cls = class_named(spellings[kind[trades[0]]], Contract, "it")
                alike.setdefault((cls, labels[underlying[trades[0]]].strip()), []).append(trades)
            except ValueError as error:
                self._fault(trades, "contract", str(error).removeprefix("it "))
        batches = [x for both, parts in alike.items() for x in self._batches(*both, np.sort(np.concatenate(parts)))]

        has_id = "id" in self.columns
        ids = list(
            map(str.strip, self._cells("id", everyone).texts()) if has_id else map(str, table.row_numbers.tolist())
        )
        dated = [reader for reader in self.readers.values() if reader.dates_read]
        notes = dict.fromkeys([*self.notes, *table.sheet.notes, *(x for reader in dated for x in _clock_notes(reader))])
        faults = dict(sorted(self.faults.items()))
        return Book(
            ids, quantity, table.row_numbers, faults, tuple(notes), batches, self.clocks, counted_on if dated else None
        )

    def _quantities(self, column: Column) -> np.ndarray:
        cells = self._reader("").read("quantity", {}, 1.0, column)
        empty = np.flatnonzero(cells.form < 0).tolist()
        # "n/a" is a quantity that is unknown, which is not the same as one left at 1.
        cells.faults.update({x: f"must be a number, but is {column[x]!r:.40}" for x in empty if column[x].strip()})
        if empty := [trade for trade in empty if trade not in cells.faults]:
            self.notes.append(f"An empty quantity is taken as 1, first in row {self.table.row_numbers[empty[0]]}.")
        for trade, message in cells.faults.items():
            self._fault(trade, "quantity", message)
        quantity = np.where(cells.form < 0, 1.0, cells.value(np.arange(len(column))))
        quantity[list(cells.faults)] = np.nan
        return quantity

    def _calendars(self, trades: np.ndarray, dates: Column) -> Column:
        named, places = self._cells("calendar", trades).distinct
        calendars = Column([(self.calendar or "") if is_blank(name) else name for name in named], places)
        if (dates.holds(lambda cell: cell.strip().lower() in FREQUENCIES) & calendars.holds(is_blank)).any():
            self.notes.append("Schedules with no calendar count every weekday. Set one with --calendar (calendar=).")
        return calendars

    def _batches(self, cls: Any, underlying: str, trades: np.ndarray) -> list[Batch]:
        if clash := _OF_THE_TRADE & cls._specs.keys():
            self._fault(trades, "contract", f"{cls.__name__} has a field {min(clash)}, as every trade does: rename it")
            return []
        for name in sorted(self.columns.keys() - cls._specs.keys() - _OF_THE_TRADE):
            # Zeros and "false" are how many systems fill a field that does not apply.
            unused = self._cells(name, trades).mapped(
                lambda x: is_blank(x) or bool(_NOTHING.fullmatch(x.strip())), bool
            )
            self._fault(trades[~unused], name, f"{cls.__name__} has no {name}: leave it empty")
        fields: dict[str, Cells] = {}
        reader = self._reader(underlying)
        defaults = {declared.name: _default(declared) for declared in dataclasses.fields(cls)}
        for name, spec in cls._specs.items():
            if name not in self.columns and defaults[name] is not dataclasses.MISSING:
                continue
            column = self._cells(name, trades)
            if name == "dates" and "expiry" in fields:
                expiry = fields["expiry"].value(np.arange(len(trades)))
                fields[name] = cells = reader.read_dates(spec, column, expiry, self._calendars(trades, column))
            else:
                fields[name] = cells = reader.read(name, spec, defaults[name], column)
            for position, message in cells.faults.items():
                self._fault(trades[position], name, message)
            if defaults[name] is dataclasses.MISSING:
                self._fault(trades[cells.form == -1], name, f"{cls.__name__} needs a value here")

        batches = []
        for positions in _groups([self.sound[trades] * 1, *(cells.form for cells in fields.values())]):
            if self.sound[trades[positions[0]]]:
                values = {name: x.value(positions) for name, x in fields.items() if x.form[positions[0]] >= 0}
                contract = self._contract(cls, {**defaults, **values}, trades[positions])
                if contract is not None:
                    batches.append(Batch(contract, trades[positions], underlying))
        if not self.faults:
            return batches
        return [part for batch in batches if len((part := taken(batch, self.sound[batch.trades])).trades)]

    def _contract(self, cls: Any, values: dict[str, Any], trades: np.ndarray) -> Any:
        def column(message: str) -> str | None:
            return next((word for word in re.findall(r"\w+", message) if word in cls._specs), None)

        try:
            contract = cls(**values)
        except ValueError as error:
            self._fault(trades, column(str(error)), str(error))
            return None
        for rule in contract._rules():
            broken = ~np.broadcast_to(rule.holds, len(trades))
            self._fault(trades[broken], column(rule.name), f"{rule.name} must be {rule.allowed}")
        return contract


def taken(batch: Batch, where: np.ndarray) -> Batch:
    """Some of a batch's trades. A field that was left at its default has no axis of trades."""
    contract = batch.contract
    fields = {name: getattr(contract, name) for name in contract._dynamic}
    changes = {name: x[where] for name, x in fields.items() if np.ndim(x) > contract._axes(name)}
    return Batch(replaced(contract, **changes), batch.trades[where], batch.underlying)


def _clock_notes(reader: CellReader) -> Iterator[str]:
    """What was assumed where a plain date met a time of day."""
    clock = reader.clock
    assert clock is not None
    plain = {when for when in map(plain_at_midnight, reader.dates_read) if not is_moment(when)}
    time = dataclasses.replace(clock.settlement, calendar=None)
    if is_moment(clock.now) and plain and clock.settlement == Settlement().in_zone(clock.settlement.zone):
        yield f"Dates with no time of day are taken at {time}. A cell may give its own, as in '{min(plain)} 09:30'."
    if both := sorted(plain & set(clock.settlement.twice)):
        yield (
            f"The fit's chain had options that settle at two times on {both[0]}, and the later is taken. For the "
            f"other, write its time, as in '{both[0]} 09:30'."
        )
    if not is_moment(clock.now) and len(plain) < len(reader.dates_read):
        yield f"Times of day count from {time} on {clock.now}. Give that date a time with --date (date=)."
