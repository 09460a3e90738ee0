"""Any table with contract symbols, such as Yahoo Finance's. The symbol overrules columns that users have added."""

from jaxprice.files.layouts.columns import NAMES, has, read_rows
from jaxprice.files.layouts.symbols import from_symbols
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.quotes.chain import Chain

NAME = "a table with contract symbols"


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, lambda keys: has(keys, "symbol") and has(keys, "bid", "price", "vol"))
    if table is None:
        return None
    for column in table.find_all(NAMES["symbol"]):
        if table.cells(column).numbers is None and (terms := from_symbols(*table.cells(column).distinct)) is not None:
            return read_rows(table, terms=terms)
    return None
