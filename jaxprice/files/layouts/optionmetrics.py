"""OptionMetrics' IvyDB, whose strikes are in thousandths."""

from jaxprice.files.layouts.columns import NAMES, read_rows
from jaxprice.files.layouts.symbols import fill_from_roots
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.settlement import US
from jaxprice.quotes.chain import Chain

NAME = "OptionMetrics' layout, with strikes in thousandths"
# Its forwards differ by the time of settlement, and its roots before 2010 are codes and not the exchange's.
_NAMES = {**NAMES, "underlying": "ticker underlying secid", "forward": "", "root": "", "traded": ""}


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, lambda keys: {"exdate", "cpflag", "strikeprice"} <= set(keys))
    if table is None:
        return None
    chain = read_rows(table, _NAMES)
    chain.strike = chain.strike / 1000
    if chain.venue is None and (symbols := table.texts(table.find("symbol"))) is not None:
        roots = Chain(chain.strike)
        fill_from_roots(roots, [symbol.partition(" ")[0] if " " in symbol else "" for symbol in symbols.tolist()])
        chain.root = roots.root
    chain.venue = US if chain.venue is None else chain.venue
    return chain
