"""thinkorswim's export: a title with the moment, the underlying's quote, and then a section for each expiry."""

import itertools
import re

import numpy as np

from jaxprice.files.dates import to_when
from jaxprice.files.layouts import sides
from jaxprice.files.layouts.columns import NAMES, unless_given
from jaxprice.files.layouts.symbols import WEEKLY_ROOTS, fill_from_roots, fill_settlement_days
from jaxprice.files.numerals import to_numbers
from jaxprice.files.sheet import MOST_TITLE_ROWS, Sheet
from jaxprice.files.table import Table, key
from jaxprice.market.moments import When, date_of
from jaxprice.quotes.chain import Chain

NAME = "thinkorswim's layout"
_TITLE = re.compile(r"(?i)option quote for \$?([\w./]+)(?: on (.+))?")
# As in "1 JUN 26  (91)  100 (Weeklys)": the expiry, its days, and what a contract delivers.
_SECTION = re.compile(r"(?i)(\d{1,2} [a-z]{3} \d\d) +\((-?\d+)\) +(.*)")
# A contract that delivers anything but 100 shares says so in figures.
_USUAL_DELIVERY = re.compile(r"100(?: \D*)?")
_NOT_MONTHLY = re.compile(r"(?i)weekly|quarterly|eom|\bpm\b")


def _line(row: list[str]) -> str:
    return " ".join(" ".join(row).split())


def read(sheet: Sheet) -> Chain | None:
    title = next(filter(None, (_TITLE.search(_line(row)) for row in sheet.rows[:MOST_TITLE_ROWS])), None)
    table = Table.under(sheet, sides.is_header) if title else None
    if title is None or table is None:
        return None
    rows = [*table.titles, *map(table.row, range(len(table)))]
    sections, section = [], None
    for row in rows:
        section = _SECTION.fullmatch(next((_line([cell]) for cell in row if cell.strip()), "")) or section
        sections.append(section)
    strikes = table.cells(table.find(NAMES["strike"]) or 0)
    is_option = ~strikes.holds(lambda cell: not cell.strip() or key(cell) == "strike")
    sections = [x for x, kept in zip(sections[len(table.titles) :], is_option, strict=True) if kept] * 2
    table.keep(is_option)
    chain = sides.read_sides(table)

    symbol = title[1].upper().removesuffix(".X")
    if not symbol.startswith("/"):  # That would be a future.
        weekly = WEEKLY_ROOTS.get(symbol, symbol)
        fill_from_roots(chain, [weekly if x and _NOT_MONTHLY.search(x[3]) else symbol for x in sections])
        chain.adjusted = np.array([bool(x and not _USUAL_DELIVERY.fullmatch(x[3])) for x in sections], bool)
    if sections and all(sections):
        days = {x[1]: to_when(x[1], sheet) for x in set(sections) if x}
        titled = np.array([days[x[1]] for x in sections if x], object)
        chain.expires = titled if chain.expires is None else chain.expires
        chain.days = np.where(titled == chain.expires, [float(x[2]) for x in sections if x], np.nan)
    chain.quoted = _moment(title[2] or "", chain, sheet)
    fill_settlement_days(chain)
    with unless_given("spot", sheet):
        chain.spot = _spot(table)
    return chain


def _moment(text: str, chain: Chain, sheet: Sheet) -> When | None:
    """The title's date is in the user's own order, which the days to expiry settle."""
    orders = [False, True] if sheet.dialect.day_first is None else [sheet.dialect.day_first]
    read = [to_when(text, Sheet([], sheet.dialect._replace(day_first=order), notes=sheet.notes)) for order in orders]
    moments = [moment for moment in read if moment]
    if not moments or chain.days is None or not chain.expires[0]:
        return next(iter(moments), None)
    return min(moments, key=lambda x: abs((date_of(chain.expires[0]) - date_of(x)).days - chain.days[0]))


def _spot(table: Table) -> float | None:
    rows = [row for row in table.titles if _line(row)]
    for names, values in itertools.pairwise(rows):
        if (keys := list(map(key, names)))[:1] == ["last"] or keys[:2] == ["", "last"]:
            spot = to_numbers(values[keys.index("last") :][:1] or [""], table.sheet)[0]
            return float(spot) if spot > 0 else None
    return None
