"""Tables of zero rates and of cash dividends, and the arguments that may be either a value or such a table."""

import csv
import io
import os
from typing import Any

import numpy as np

from jaxprice.files.dates import are_known, each_when, to_times
from jaxprice.files.formats import is_source, read_sheet
from jaxprice.files.layouts.units import rates
from jaxprice.files.numerals import to_numbers
from jaxprice.files.sheet import Dialect
from jaxprice.files.source import naming
from jaxprice.files.table import Table
from jaxprice.market.checking import check
from jaxprice.market.clock import Clock
from jaxprice.market.curves import Curve, NumberOrCurve, zero_curve
from jaxprice.market.dividends import Dividends
from jaxprice.market.market import Market
from jaxprice.market.moments import DAYS_A_YEAR
from jaxprice.market.units import TIME

_RATES = {
    "time": "expiry maturity maturitydate tenor term time times years t days dte date",
    "value": "zerorate zero rate rates zerorates spotrate yield interestrate riskfreerate r dividend borrow",
}
_DIVIDENDS = {
    "time": "exdate exdividenddate exdivdate exeffdate exdates exdt time times years t days date",
    "value": "amount amounts cashamount dividendamount dividend dividends cashdividend divamt cash value",
}
_DISCOUNT = "discountfactor discount df"


def as_rates(name: str, value: Any, clock: Clock | None, dialect: Dialect, notes: list[str]) -> NumberOrCurve:
    """A rate or a yield, from None, a number, a curve, or a table of zero rates or discount factors."""
    if value is None:
        return None
    if isinstance(value, str) and not os.path.isfile(os.path.expanduser(value)):
        raise ValueError(
            f"{name} must be a decimal such as 0.03, a curve, or a file of zero rates, but got {value!r:.80}"
        )
    if is_source(value):
        with naming(value):
            value = _zero_rates(value, clock, dialect, notes)
    checked = getattr(check(Market(1.0, **{name: value}), TIME.usual).value, name)
    if not isinstance(checked, float | Curve):
        raise ValueError(
            f"{name} must be one number, a curve such as zero_curve(times, rates), or a table of zero rates"
        )
    return checked


def as_cash_dividends(value: Any, clock: Clock | None, dialect: Dialect, notes: list[str]) -> Dividends | None:
    """The dividends still to come, from None, `Dividends`, or ex-dates and amounts as a table or in pairs."""
    if isinstance(value, list | tuple) or (hasattr(value, "items") and not is_source(value)):
        value = _as_table(value.items() if hasattr(value, "items") else value)
    if is_source(value):
        with naming(value):
            value = _cash_dividends(value, clock, dialect, notes)
    found: Dividends | None = check(Market(1.0, cash_dividends=value), 1.0).value.cash_dividends
    return found


def _as_table(pairs: Any) -> io.StringIO:
    text = io.StringIO()
    try:
        csv.writer(text).writerows([("ex_date", "amount"), *((time, amount) for time, amount in pairs)])
    except (TypeError, ValueError):
        raise ValueError(
            "cash_dividends must be Dividends(times, amounts), a table, or (ex-date, amount) pairs"
        ) from None
    return io.StringIO(text.getvalue())


def _table(source: Any, dialect: Dialect, times: str, values: str, header: str) -> tuple[Table, int, int]:
    table = Table.under(read_sheet(source, dialect), lambda keys: all({*x.split()} & {*keys} for x in (times, values)))
    if table is None:
        raise ValueError(f"this table needs a header such as {header}")
    if table.overlong.any():
        raise ValueError(f"row {table.row_numbers[table.overlong][0]} has more cells than the header")
    return table, next(table.find_all(times)), next(table.find_all(values))


def _years(table: Table, column: int, clock: Clock | None, are_ex_dates: bool) -> np.ndarray:
    years, dates = to_times(table.cells(column), table.sheet)
    years = years / (DAYS_A_YEAR if table.keys[column] in ("days", "dte") else 1)
    if dates is None:
        return years
    if clock is None:
        raise ValueError("its times are dates, with no date to count from: give --date (date=)")
    return np.where(are_known(dates), each_when(clock.years_to_ex_date if are_ex_dates else clock.years, dates), years)


def _require(table: Table, column: int, sound: np.ndarray, what: str) -> None:
    """A row that was left out would change every price, so each must be read."""
    if not sound.all():
        row = int(sound.argmin())
        place = f"row {table.row_numbers[row]}, column {table.names[column].strip()!r:.40}"
        raise ValueError(f"{place}: {table.cells(column)[row]!r:.40} is not {what}")


def _zero_rates(source: Any, clock: Clock | None, dialect: Dialect, notes: list[str]) -> NumberOrCurve:
    table, when, what = _table(source, dialect, _RATES["time"], f"{_RATES['value']} {_DISCOUNT}", "expiry,rate")
    times, values = _years(table, when, clock, False), to_numbers(table.cells(what), table.sheet)
    _require(table, when, np.abs(times) <= TIME.usual, "a date, a tenor such as 3M or a number of years")
    is_discount = table.keys[what] in _DISCOUNT.split()
    _require(
        table, what, values > 0 if is_discount else ~np.isnan(values), "a discount factor" if is_discount else "a rate"
    )
    zeros = -np.log(values) / times if is_discount else rates(table, what)
    assert zeros is not None
    ahead, first = np.unique(times[times > 0], return_index=True)
    if not len(ahead) or len(ahead) < np.count_nonzero(times > 0):
        raise ValueError("it needs one rate for each expiry, and at least one expiry after today")
    notes.extend([*table.sheet.notes, *["Zero rates are read as continuously compounded."] * (not is_discount)])
    return zero_curve(ahead, zeros[times > 0][first])


def _cash_dividends(source: Any, clock: Clock | None, dialect: Dialect, notes: list[str]) -> Dividends:
    table, when, what = _table(source, dialect, _DIVIDENDS["time"], _DIVIDENDS["value"], "ex_date,amount")
    if (names := table.texts(table.find("underlying symbol ticker"))) is not None and len(set(names)) > 1:
        raise ValueError("it lists the dividends of several stocks: keep the rows of one")
    times, amounts = _years(table, when, clock, True), to_numbers(table.cells(what), table.sheet)
    _require(table, when, np.abs(times) <= TIME.usual, "a date, a tenor such as 3M or a number of years")
    in_cash = ~table.cells(what).holds(lambda cell: "%" in cell)
    _require(table, what, ((amounts >= 0) & in_cash) | (times <= 0), "an amount of cash")
    order = np.flatnonzero(times > 0)[np.argsort(times[times > 0], kind="stable")]
    notes.extend(table.sheet.notes)
    if not len(order):
        notes.append("The table of dividends has none to come.")
    elif len(order) < len(times):
        notes.append(f"Of the {len(times)} dividends listed, {len(times) - len(order)} are past, and are left out.")
    return Dividends(times[order], amounts[order])
