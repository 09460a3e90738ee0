"""Dates as people write them, with any time of day, and tenors as years."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprice.files.column import Column
from jaxprice.files.numerals import to_numbers
from jaxprice.files.sheet import Sheet
from jaxprice.market.moments import DAYS_A_YEAR, When, in_zone, plain_at_midnight, time_in

# Excel's day numbers, from 1954 to 2119. No count of days or years to an expiry is that large.
_EXCEL_EPOCH, EXCEL_DAYS = datetime.datetime(1899, 12, 30), (20_000, 80_000)
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_TIME = re.compile(r"(?:t|\b)\d{1,2}:\d\d.*")
_YEAR_FIRST = re.compile(r"(?<!\d)(\d{4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,2})(?!\d)")
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)[ t-]+\d{1,2}:")
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d/-])")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|ks?|eeks?|os?|ths?|onths?|rs?|ears?)?", re.IGNORECASE)
_TENOR_YEARS = {"d": (1, DAYS_A_YEAR), "w": (7, DAYS_A_YEAR), "m": (1, 12), "y": (1, 1)}


def calendar_date(year: int, month: int, day: int) -> datetime.date | None:
    """None if there is no such date. Two-digit years run from 1970 to 2069."""
    year = year if year > 99 else year + (2000 if year < 70 else 1900)
    try:
        return datetime.date(year, month, day) if 1900 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


def _day_first(example: re.Match[str], sheet: Sheet) -> bool:
    """One order holds for a whole file, so any date in it that can be read only one way settles it."""
    if sheet.dialect.day_first is None:
        seen = {(int(x[0]), int(x[2])) for x in _YEAR_LAST.findall(sheet.text)}
        orders = {first > 12 for first, second in seen if min(first, second) <= 12 < max(first, second) <= 31}
        if len(orders) != 1 and not (example[2] == "." and not orders):  # Dots go with the day first everywhere.
            raise ValueError(
                f"the date {example[0]!r} may have the day or the month first: give --day-first or --month-first "
                "(day_first=True or False)"
            )
        sheet.dialect = sheet.dialect._replace(day_first=orders != {False})
    return bool(sheet.dialect.day_first)


def _counted(number: float) -> When | None:
    """A spreadsheet's count of days, digits such as 20260302 or 202603021430, or Unix time."""
    if EXCEL_DAYS[0] <= number < EXCEL_DAYS[1]:
        return plain_at_midnight(_EXCEL_EPOCH + datetime.timedelta(seconds=round(number * 86400)))
    for scale in (1, 10**4, 10**6):
        if 19e6 < number / scale < 22e6:
            digits = f"{int(number)}".ljust(14, "0")
            year, *rest = (int(digits[at : at + (2 if at else 4)]) for at in (0, 4, 6, 8, 10, 12))
            try:
                return plain_at_midnight(datetime.datetime(year, *rest))  # type: ignore[arg-type]
            except ValueError:
                return None
    for per_second in (1, 1e3, 1e6, 1e9):  # From 1990 to 2100.
        if 7305 <= number / per_second / 86400 < 47482:
            return datetime.datetime.fromtimestamp(round(number / per_second, 3), datetime.UTC)
    return None


def _date_in(text: str, sheet: Sheet) -> datetime.date | None:
    if found := _YEAR_FIRST.search(text) or _DIGITS.match(text):
        return calendar_date(*map(int, found.groups()))
    if found := _YEAR_LAST.search(text):
        first, second = int(found[1]), int(found[3])
        settled = sheet.dialect.day_first is None and (first == second or max(first, second) > 12)
        day_first = first > 12 if settled else _day_first(found, sheet)
        return calendar_date(int(found[4]), *((second, first) if day_first else (first, second)))
    text = _TIME.sub("", text.encode("ascii", "ignore").decode())
    months = [_MONTH_OF[word] for word in re.findall("[a-z]+", text) if word in _MONTH_OF]
    numbers = re.findall(r"\d+", text)
    if not months or len(numbers) != 2:
        return None
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return calendar_date(int(year), months[-1], int(day))  # The last, as "mar." is also a Tuesday.


def to_when(cell: str, sheet: Sheet) -> When | None:
    """The date in a cell or a title, as a moment if it has a time of day. None if there is none."""
    text = unicodedata.normalize("NFKD", cell[:200]).lower().strip()
    if re.fullmatch(r"[0-9]+(?:[.,][0-9]+)?(?:e\+?[0-9]{1,2})?", text):
        return _counted(float(text.replace(",", ".")))
    if found := re.fullmatch(r"([0-9]{8})[ t_-]([0-9]{4}|[0-9]{6})(z?)", text):
        moment = _counted(float(found[1] + found[2]))
        return in_zone(moment, datetime.UTC) if found[3] and isinstance(moment, datetime.datetime) else moment
    date = _date_in(text, sheet)
    try:
        time = time_in(cell[:200]) if date else None
    except ValueError as error:
        if not any(note.startswith("A time of day") for note in sheet.notes):
            sheet.notes.append(f"A time of day is left out, first in {cell.strip()!r:.60}: {error}.")
        return date
    if date is None or time is None:
        return date
    moment = datetime.datetime.combine(date, time)
    return moment if time.tzinfo else plain_at_midnight(moment)


def to_whens(cells: Column, sheet: Sheet) -> np.ndarray:
    """An array of dates, moments and None."""
    return cells.mapped(lambda cell: to_when(cell, sheet), object)


def are_known(whens: np.ndarray) -> np.ndarray:
    return whens.astype(bool)


def each_when(function: Callable[[When], Any], whens: np.ndarray, gap: Any = math.nan) -> np.ndarray:
    """`function` of an array of dates, which is called once for each different one, and `gap` for None."""
    cells = whens.tolist()
    known = {when: gap if when is None else function(when) for when in set(cells)}
    return np.array([known[when] for when in cells], object if gap is None else type(gap))


def tenor_years(cell: str) -> float:
    found = _TENOR.fullmatch(cell.strip())
    if not found:
        return math.nan
    count, per_year = _TENOR_YEARS[found[2].lower()]
    return float(found[1].replace(",", ".")) * count / per_year


def to_times(cells: Column, sheet: Sheet) -> tuple[np.ndarray, np.ndarray | None]:
    """Cells that hold years, tenors such as 3M, or dates: the years, and the dates unless there are none."""
    if cells.numbers is not None and not (cells.numbers >= EXCEL_DAYS[0]).any():
        return to_numbers(cells, sheet), None
    distinct, places = cells.distinct
    years, whens = to_numbers(distinct, sheet), np.full(len(distinct), None)
    for position in np.flatnonzero(~(years < EXCEL_DAYS[0])).tolist():
        cell = distinct[position]
        years[position] = tenor_years(cell)
        whens[position] = to_when(cell, sheet) if np.isnan(years[position]) else None
    return years[places], whens[places] if are_known(whens).any() else None
