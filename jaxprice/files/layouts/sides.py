"""Any table with calls to one side of the strike and puts to the other, such as NSE India's."""

import numpy as np

from jaxprice.files.layouts.columns import (
    NAMES,
    drop_footer,
    fill_expiry,
    fill_market,
    fill_prices,
    has,
    rights,
    without_overlong,
)
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.quotes.chain import Chain

NAME = "sides about the strike"


def is_header(keys: list[str]) -> bool:
    return has(keys, "strike") and any(keys.count(name) == 2 for name in f"{NAMES['bid']} ltp last mark".split())


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, is_header)
    if table is None:
        return None
    drop_footer(table)
    return read_sides(table)


def read_sides(table: Table) -> Chain:
    middle = table.find(NAMES["strike"]) or 0
    title = " ".join(map(" ".join, table.titles)).lower()
    left = -1.0 if 0 <= title.rfind("puts") < title.rfind("calls") else 1.0
    if table.find("type", 0, middle) is not None and (stated := rights(table, "type")) is not None:
        left = -1.0 if np.nanmean(stated) < 0 else 1.0
    sides = []
    for right, span in ((left, (0, middle)), (-left, (middle, None))):
        side = Chain(table.numbers(middle), np.full(len(table), right))
        if table.find(f"{NAMES['bid']} {NAMES['price']}", *span) is None:
            raise ValueError("the columns of calls and puts repeat, but do not lie on either side of the strike")
        fill_prices(side, table, NAMES, *span)
        fill_expiry(side, table, NAMES)
        fill_market(side, table, NAMES)
        sides.append(without_overlong(side, table))
    return sides[0].joined(sides[1])
