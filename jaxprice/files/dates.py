"""Dates as people write them, as days since 1970, and times as years."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxprice.files.numerals import to_numbers
from jaxprice.files.sheet import Sheet

DAYS_A_YEAR = 365
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Excel's day numbers, from 1954 to 2119. No count of days or years to an expiry is that large.
_EXCEL_EPOCH, _EXCEL_DAYS = 25569, (20_000, 80_000)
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
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d/-])")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|ks?|eeks?|os?|ths?|onths?|rs?|ears?)?", re.IGNORECASE)
_TENOR_YEARS = {"d": (1, DAYS_A_YEAR), "w": (7, DAYS_A_YEAR), "m": (1, 12), "y": (1, 1)}


def day_of(date: datetime.date) -> float:
    return float(date.toordinal() - _EPOCH)


def date_of(day: float) -> datetime.date:
    return datetime.date.fromordinal(math.floor(day) + _EPOCH)


def calendar_day(year: int, month: int, day: int) -> float:
    """NaN if there is no such date. Two-digit years run from 1970 to 2069."""
    year = year if year > 99 else year + (2000 if year < 70 else 1900)
    try:
        return day_of(datetime.date(year, month, day)) if 1900 <= year < 2200 else math.nan
    except (ValueError, OverflowError):
        return math.nan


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


def _counted_day(number: float) -> float:
    if _EXCEL_DAYS[0] <= number < _EXCEL_DAYS[1]:
        return float(math.floor(number) - _EXCEL_EPOCH)
    if 19e6 < number < 22e6:
        return calendar_day(int(number) // 10000, int(number) // 100 % 100, int(number) % 100)
    for per_day in (86400, 86400e3, 86400e6, 86400e9):  # Unix time, from 1990 to 2100.
        if 7305 <= number / per_day < 47482:
            return float(math.floor(number / per_day))
    return math.nan


def to_day(cell: str, sheet: Sheet) -> float:
    """The date in a cell or a title, without its time of day. NaN if there is none."""
    text = unicodedata.normalize("NFKD", cell[:200]).lower().strip()
    if re.fullmatch(r"[0-9]+(?:[.,][0-9]+)?(?:e\+?[0-9]{1,2})?", text):
        return _counted_day(float(text.replace(",", ".")))
    if found := _YEAR_FIRST.search(text):
        return calendar_day(*map(int, found.groups()))
    if found := _YEAR_LAST.search(text):
        first, second = int(found[1]), int(found[3])
        settled = sheet.dialect.day_first is None and (first == second or max(first, second) > 12)
        day_first = first > 12 if settled else _day_first(found, sheet)
        return calendar_day(int(found[4]), *((second, first) if day_first else (first, second)))
    text = _TIME.sub("", text.encode("ascii", "ignore").decode())
    months = [_MONTH_OF[word] for word in re.findall("[a-z]+", text) if word in _MONTH_OF]
    numbers = re.findall(r"\d+", text)
    if not months or len(numbers) != 2:
        return math.nan
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return calendar_day(int(year), months[-1], int(day))  # The last, as "mar." is also a Tuesday.


def to_days(cells: Sequence[str], sheet: Sheet) -> np.ndarray:
    known = {cell: to_day(cell, sheet) for cell in dict.fromkeys(cells)}
    return np.array([known[cell] for cell in cells], float)


def tenor_years(cell: str) -> float:
    found = _TENOR.fullmatch(cell.strip())
    if not found:
        return math.nan
    count, per_year = _TENOR_YEARS[found[2].lower()]
    return float(found[1].replace(",", ".")) * count / per_year


def to_times(cells: Sequence[str], sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Cells that hold years, tenors such as 3M, or dates: the years and the days, each NaN where the other applies."""
    index = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    distinct = list(index)
    years, days = to_numbers(distinct, sheet), np.full(len(index), np.nan)
    for position in np.flatnonzero(~(years < _EXCEL_DAYS[0])):
        cell = distinct[position]
        years[position] = tenor_years(cell)
        days[position] = to_day(cell, sheet) if np.isnan(years[position]) else math.nan
    places = np.array([index[cell] for cell in cells], int)
    return years[places], days[places]
