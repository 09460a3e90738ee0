"""A table with one option per row and ordinary names for its columns, or those of NSE's daily file or of brokers."""

from jaxprice.files.layouts.columns import has, read_rows
from jaxprice.files.layouts.file_names import names_expiry
from jaxprice.files.layouts.symbols import fill_from_roots, fill_settlement_days
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.settlement import NSE
from jaxprice.quotes.chain import Chain

NAME = "a table of options"


def read(sheet: Sheet) -> Chain | None:
    needs_expiry = "expiry" not in sheet.dialect.given and not names_expiry(sheet)

    def is_header(keys: list[str]) -> bool:
        has_expiry = has(keys, "expiry", "years", "days") or not needs_expiry
        return has(keys, "strike") and has_expiry and has(keys, "bid", "price", "vol")

    table = Table.under(sheet, is_header)
    if table is None:
        return None
    chain = read_rows(table)
    if table.find("sttlmpric settlepr") is not None:
        chain.venue, chain.american = NSE, 0.0
    elif table.find("lasttradedateorcontractmonth") is not None:  # Interactive Brokers.
        fill_settlement_days(chain)
    elif table.find("nonstandard") is not None and chain.root is None and chain.underlying is not None:  # Schwab.
        fill_from_roots(chain, [label.lstrip("$").removesuffix(".X") for label in chain.underlying.tolist()])
    return chain
