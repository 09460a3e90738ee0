"""CBOE's delayed quotes, in all three of their forms: titles, then a call and a put per row."""

import math
import re

import numpy as np

from jaxprice.files.dates import calendar_date, to_when
from jaxprice.files.layouts.columns import NAMES, unless_given, without_overlong
from jaxprice.files.layouts.symbols import fill_from_roots, from_symbols
from jaxprice.files.layouts.units import own_vols
from jaxprice.files.numerals import to_numbers
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.moments import When, date_of
from jaxprice.market.settlement import US
from jaxprice.quotes.chain import Chain

NAME = "CBOE's layout"
# As in "11 Jan 1075.00 (SPXW1128A1075-E)": root, year, day, a letter for month and right, and the strike.
_OLD_SYMBOL = re.compile(r"\(([A-Z]+\d??)(\d\d)(\d\d)([A-X])(\d+(?:[.,]\d+)?)(?:-\w+)?\)")


def _from_old_symbols(cells: list[str]) -> Chain | None:
    found = [_OLD_SYMBOL.search(cell.upper()) for cell in cells]
    if 2 * sum(map(bool, found)) <= len(cells):
        return None
    chain = Chain(np.array([float(x[5].replace(",", ".")) if x else math.nan for x in found]))
    days = [calendar_date(int(x[2]), (ord(x[4]) - ord("A")) % 12 + 1, int(x[3])) if x else None for x in found]
    chain.expires = np.array(days, object)
    fill_from_roots(chain, [x[1] if x else "" for x in found])
    return chain


def _side(table: Table, start: int, stop: int | None, right: float) -> Chain:
    cells = table.cells(start)
    chain = from_symbols(*cells.distinct) or _from_old_symbols(cells.texts())
    if chain is None:
        strike, expiry = table.find(NAMES["strike"]), table.find(NAMES["expiry"])
        if strike is None or expiry is None:
            raise ValueError(f"row {table.row_numbers[0]}: {cells[0]!r:.60} is not a contract symbol in CBOE's form")
        chain = Chain(table.numbers(strike), expires=table.whens(expiry), venue=US)
    chain.right = np.full(len(chain), right)
    chain.bid, chain.ask = (table.numbers(table.find(name, start, stop)) for name in ("bid", "ask"))
    chain.own_vol = own_vols(table, table.find("iv", start, stop))
    return without_overlong(chain, table)


def _titles(table: Table) -> tuple[float | None, When | None]:
    """The spot and the moment. The spot follows the underlying's name, on the row above the date."""
    titles = [cells for row in table.titles if (cells := [cell.strip() for cell in row if cell.strip()])]
    # A date with a comma in it, as in "March 14, 2026", is cut in two unless it is quoted.
    texts = [" ".join(row) for row in titles]
    days = {}
    with unless_given("date", table.sheet):
        read = (to_when(re.split(r"(?i)\bbid\b", text)[0], table.sheet) for text in texts)
        days = {at: day for at, day in enumerate(read) if day}
    # Users add titles with dates of their own, so one in the exchange's form comes first.
    days = {at: day for at, day in days.items() if re.search(r"(?i)@ *\d|\bbid\b", texts[at])} or days
    if len(set(map(date_of, days.values()))) != 1:
        days = {}
    spot, above = math.nan, titles[: min(days, default=len(titles))][-1:]
    if above and len(above[0]) > 2:
        labelled = [cell for cell in above[0] if cell.lower().startswith("last")]
        with unless_given("spot", table.sheet):
            spot = to_numbers([(labelled or above[0][-2:])[0].rpartition(":")[2]], table.sheet)[0]
    return (spot if spot > 0 else None), next(iter(days.values()), None)


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(
        sheet, lambda keys: {"calls", "puts"} <= set(keys) and keys.count("bid") == keys.count("ask") == 2
    )
    if table is None or not len(table):
        return None
    calls, puts = table.keys.index("calls"), table.keys.index("puts")
    if table.find("bid", calls, puts) is None or table.find("bid", puts) is None:
        raise ValueError("CBOE's columns are out of order: each of 'Calls' and 'Puts' must come before its bid and ask")
    sides = _side(table, calls, puts, 1.0), _side(table, puts, None, -1.0)
    if (sides[0].root is None) != (sides[1].root is None):
        raise ValueError("only one of the columns 'Calls' and 'Puts' holds contract symbols")
    chain = sides[0].joined(sides[1])
    chain.spot, chain.quoted = _titles(table)
    if re.search(r"(?i)\bindex\b(?!.*\b(?:fund|etf|trust)\b)", " ".join(map(" ".join, table.titles))):
        chain.is_share = False
    return chain
