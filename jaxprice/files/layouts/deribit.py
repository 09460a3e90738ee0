"""Deribit's book summaries. Prices are in coin, `underlying_price` is the forward, and expiry is at 08:00 UTC."""

import math
import re

import numpy as np

from jaxprice.files.dates import each_when, to_when, to_whens
from jaxprice.files.layouts.columns import NAMES, read_rows
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.moments import date_of
from jaxprice.market.settlement import DERIBIT
from jaxprice.quotes.chain import Chain

NAME = "Deribit's layout, with prices in coin"
_INSTRUMENT = re.compile(r"(\w+)-(\d{1,2}[A-Z]{3}\d\d)-(\d+(?:D\d+)?)-([CP])")
_NAMES = {
    **NAMES,
    "bid": "bidprice bestbidprice bid",
    "ask": "askprice bestaskprice ask",
    "price": "markprice midprice price",
    "vol": "markiv impliedvol",
    "spot": "estimateddeliveryprice indexprice spot",
    "forward": "underlyingprice forward",
    "years": "",
    "days": "",
    "date": f"{NAMES['date']} creationtimestamp",
}


def _are_listing_times(table: Table, column: int, names: list[str]) -> bool:
    """In a book summary `creation_timestamp` is the quote's moment. Elsewhere it is when the contract was listed."""
    if table.keys[column] != "creationtimestamp":
        return False
    if table.find("expirationtimestamp ticksize bestbidprice") is not None:
        return True
    days = set(each_when(date_of, to_whens(table.cells(column), table.sheet), None).tolist()) - {None}
    return len(set(names)) == len(names) and len(days) > 1 and (max(days) - min(days)).days > 1


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, lambda keys: "instrumentname" in keys)
    if table is None:
        return None
    names = table.cells(table.keys.index("instrumentname")).texts()
    found = [_INSTRUMENT.fullmatch(name.strip().upper()) for name in names]
    if not any(found):
        return None
    days = {text: to_when(text, sheet) for text in {x[2] for x in found if x}}
    terms = Chain(
        np.array([float(x[3].replace("D", ".")) if x else math.nan for x in found]),
        np.array([1.0 if x and x[4] == "C" else -1.0 for x in found]),
        expires=np.array([days[x[2]] if x else None for x in found], object),
        underlying=np.array([x[1] if x else "" for x in found]),
    )
    roles = _NAMES
    if (column := table.find("creationtimestamp")) is not None and _are_listing_times(table, column, names):
        roles = {**roles, "date": NAMES["date"]}
        sheet.notes.append("The column 'creation_timestamp' is not read, as it says when each contract was listed.")
    chain = read_rows(table, roles, terms)
    chain.venue, chain.american = DERIBIT, 0.0
    if chain.forward is None and chain.vol is None:
        raise ValueError("Deribit's prices are in coin, so they need the column 'underlying_price'")
    # Instruments such as SOL_USDC are quoted in dollars.
    unit = np.where(np.char.find(chain.underlying, "_") >= 0, chain.column("forward"), 1.0)
    chain.bid, chain.ask, chain.price = (None if x is None else x / unit for x in (chain.bid, chain.ask, chain.price))
    chain.in_forwards = True
    if chain.rate is None and "rate" not in sheet.dialect.given:
        chain.rate = 0.0
        chain.notes.append("The rate is taken as 0, as the exchange takes it. Set it with --rate (rate=).")
    return chain
