"""Finding which layout a sheet has, after the caller's own names for its columns."""

from collections.abc import Mapping
from typing import Any

from jaxprice.files.layouts import (
    cboe,
    contracts,
    deltas,
    deribit,
    matrix,
    optionmetrics,
    optionsdx,
    plain,
    shanghai,
    sides,
    thinkorswim,
)
from jaxprice.files.layouts.columns import NAMES, has
from jaxprice.files.layouts.file_names import fill_from_name
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import headers, key, rename
from jaxprice.quotes.chain import Chain

LABELS = ("strike", "percent", *matrix.DELTA_LABELS)
# From the most particular to the most general.
_LAYOUTS: tuple[Any, ...] = (
    cboe,
    deribit,
    optionmetrics,
    shanghai,
    thinkorswim,
    sides,
    optionsdx,
    contracts,
    plain,
    deltas,
)
_PAIRED = (cboe, thinkorswim, sides, optionsdx)
_OWN_NAMES = {"vol": "implied_vol", "style": "exercise", "traded": "last_trade_date"}
# The names that `columns=` takes, each with the keys that such a column may have.
_COLUMNS = {
    **{_OWN_NAMES.get(role, role): keys for role, keys in NAMES.items()},
    **{
        f"{right}_{_OWN_NAMES.get(role, role)}": optionsdx.SIDES[sign][role]
        for right, sign in (("call", 1.0), ("put", -1.0))
        for role in ("bid", "ask", "price", "vol")
    },
    "delta": "delta",
}
# Columns that would be read before the one that the caller has named.
_RIVALS = {
    "strike": ("symbol",),
    "expiry": ("symbol", "years", "days"),
    "years": ("symbol", "expiry", "days"),
    "days": ("symbol", "expiry", "years"),
    "price": ("bid", "ask"),
    "implied_vol": ("bid", "ask", "price"),
}


def name_columns(sheet: Sheet, columns: Mapping[str, str | None] | None) -> None:
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must be a mapping such as {{'strike': 'Basispreis'}}, but got {columns!r:.80}")
    known = {**{own: name for name, keys in _COLUMNS.items() for own in keys.split()}, **{key(x): x for x in _COLUMNS}}
    named = {}
    for name, header in (columns or {}).items():
        if key(str(name)) not in known:
            raise ValueError(
                f"--column (columns=) goes from a name to the file's header, and the names are {', '.join(_COLUMNS)}, "
                f"but got {name!r:.40}"
            )
        named[known[key(str(name))]] = header
    rivals = {rival for name, header in named.items() if header for rival in _RIVALS.get(name, ())}
    if named.get("bid") or named.get("price"):
        rivals -= {"bid", "ask"} if named.get("bid") else {"price"}
    hidden = {own for name in {*named, *rivals} for own in _COLUMNS[name].split()}
    if "symbol" not in named:
        hidden -= set(NAMES["underlying"].split()) - set(NAMES["underlying"].split() if "underlying" in named else ())
    rename(sheet, {_COLUMNS[name].split()[0]: header for name, header in named.items()}, hidden)


def recognise(sheet: Sheet, spot: float | None) -> Chain:
    """The sheet's options, with a first note that says how they were read."""
    for layout in (*_LAYOUTS, matrix):
        if (chain := matrix.read(sheet, spot) if layout is matrix else layout.read(sheet)) is not None:
            if not len(chain):
                raise ValueError("there are no rows under the header")
            fill_from_name(chain, sheet)
            paired = f", a call and a put in each of {len(chain) // 2:,} rows" * (layout in _PAIRED)
            first = f"Read {len(chain):,} options: {layout.NAME}{paired}."
            chain.notes = list(dict.fromkeys([first, *sheet.notes, *chain.notes]))
            return chain
    needs = {
        "strike": ("strike",),
        "expiry": ("expiry", "years", "days") if "expiry" not in sheet.dialect.given else tuple(NAMES),
        "bid and ask, price or implied_vol": ("bid", "price", "vol"),
    }
    lacks = [(index, [x for x, roles in needs.items() if not has(keys, *roles)]) for index, keys in headers(sheet)]
    if not lacks:
        raise ValueError("this is not a table: no row has cells parted by commas, semicolons or tabs")
    index, missing = min(lacks, key=lambda x: len(x[1]))
    raise ValueError(
        f"this is no layout of option chain that jaxprice knows. Row {index + 1}, {sheet.rows[index]!r:.200}, comes "
        f"nearest to a header, but has no column for: {'; '.join(missing)}. Name the file's own columns with "
        f"--column NAME=HEADER (columns=){', or give --expiry (expiry=)' * ('expiry' in missing)}"
    )
