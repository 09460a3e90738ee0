"""OptionsDX, and any table with a call and a put per row whose columns say which they belong to."""

from jaxprice.files.layouts.columns import NAMES, has, read_rows
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.settlement import US
from jaxprice.quotes.chain import Chain

NAME = "columns for each right, as from OptionsDX"


def _names(word: str) -> dict[str, str]:
    def sided(role: str) -> str:
        return " ".join(
            f"{word[0]}{x} {word}{x} {word}s{x} {x}{word} {word[0]}e{x}" for x in NAMES[role].split() if x != "vol"
        )

    vol = f"{sided('vol')} {word}vol"
    own = {role: sided(role) for role in ("bid", "ask", "volume")}
    return {**NAMES, **own, "price": f"{sided('price')} {word}", "vol": vol}


SIDES = {1.0: _names("call"), -1.0: _names("put")}


def _is_header(keys: list[str]) -> bool:
    return has(keys, "strike") and all(has(keys, "bid", "price", "vol", names=names) for names in SIDES.values())


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, _is_header)
    if table is None:
        return None
    strike = table.numbers(table.find(NAMES["strike"]))
    assert strike is not None
    calls, puts = (read_rows(table, names, Chain(strike, right + 0 * strike)) for right, names in SIDES.items())
    chain = calls.joined(puts)
    if table.find("quotereadtime underlyinglast") is not None:
        chain.venue = US
    return chain
