"""Volatilities by delta, as currencies are quoted: calls and puts, or at the money, risk reversals and butterflies."""

import re
from typing import NamedTuple

import numpy as np

from jaxprice.files.column import Column
from jaxprice.files.dates import are_known, to_times
from jaxprice.files.layouts.columns import NAMES, fill_expiry, fill_market, has, rights
from jaxprice.files.layouts.matrix import body_of, plain_deltas, stated_spot
from jaxprice.files.layouts.units import vol_scale, vols
from jaxprice.files.sheet import MOST_TITLE_ROWS, Sheet
from jaxprice.files.table import Table, key
from jaxprice.quotes.chain import Chain

NAME = "volatilities by delta"
# Here "rf" is the foreign rate, which acts as a dividend yield.
_NAMES = {**NAMES, "rate": "rate domesticrate domestic rd", "dividend": "dividend foreignrate foreign rf"}
_MARKET = ("spot", "forward", "discount", "rate", "dividend")
_KINDS = {
    **dict.fromkeys(["c", "call"], "call"),
    **dict.fromkeys(["p", "put"], "put"),
    **dict.fromkeys(["rr", "riskreversal", "riskrev"], "risk reversal"),
    **dict.fromkeys(["bf", "fly", "butterfly", "str", "strangle", "sm"], "butterfly"),
}
_KIND = "|".join(sorted(_KINDS, key=len, reverse=True))
_DELTA = r"(?P<delta>\d\d?)(?:delta|d|δ)?"
_FORMS = (
    re.compile(rf"(?:vol|iv)?{_DELTA}(?P<kind>{_KIND})(?P<rest>[a-z]*)"),
    re.compile(rf"(?P<kind>{_KIND})d?{_DELTA}(?P<rest>[a-z]*)"),
)
_SIDE = re.compile("bid|ask|offer|spread|mid")


class _Label(NamedTuple):
    kind: str  # "atm", or one of `_KINDS`.
    delta: float


def _label(cell: str, second_currency: str = "") -> _Label | None:
    name = key(cell)
    if re.fullmatch(r"(?:atm|dns)[a-z]*", name):
        return _Label("atm", 0.0)
    found = next(filter(None, (form.fullmatch(name) for form in _FORMS)), None)
    if found is None:
        return None
    kind = _KINDS[found["kind"]]
    if second_currency and found["rest"].startswith(second_currency):  # A call on one is a put on the other.
        kind = {"call": "put", "put": "call"}.get(kind, kind)
    return _Label(kind, int(found["delta"]) / 100)


def _are_labels(cells: list[str]) -> bool:
    labels = set(map(_label, cells)) - {None}
    return len(labels) > 1


def read(sheet: Sheet) -> Chain | None:
    for index, row in enumerate(sheet.rows[:MOST_TITLE_ROWS]):
        if _are_labels(row):
            return _across(Table(sheet, index))
    for index, row in enumerate(sheet.rows[:MOST_TITLE_ROWS]):
        if len(row) > 1 and _label(row[0]):
            header = max((at for at in range(index) if sum(map(bool, sheet.rows[at][1:]))), default=None)
            if header is not None and _are_labels((table := Table(sheet, header)).cells(0).texts()):
                return _down(table)
            break
    listing = Table.under(
        sheet, lambda keys: "delta" in keys and has(keys, "vol") and not has(keys, "strike", "symbol")
    )
    return None if listing is None else _one_a_row(listing)


def _one_a_row(table: Table) -> Chain:
    deltas, right = table.numbers(table.find("delta")), rights(table, NAMES["right"])
    assert deltas is not None
    chain = Chain(deltas * np.nan, vol=vols(table, table.find(NAMES["vol"])))
    chain.delta = plain_deltas(deltas, "call" * (right is not None), table.sheet)
    if right is not None:
        chain.delta = np.abs(chain.delta) * right
    fill_expiry(chain, table, _NAMES)
    fill_market(chain, table, _NAMES)
    return chain


def _across(table: Table) -> Chain:
    """Expiries down. A label may head several columns, which the row under it names: bid and ask, or mid and spread."""
    pair = next((re.findall("[a-z]{3}", x) for row in table.titles if len(x := key("".join(row))) == 6), [])
    labels = [_label(name, "".join(pair[1:2])) for name in table.names]
    sides = list(table.keys)
    if len(table) and sum(bool(_SIDE.fullmatch(key(cell))) for cell in table.row(0)) > 1:
        sides = list(map(key, table.row(0)))[: len(labels)]
        table.keep(np.arange(len(table)) > 0)
        for at in range(1, len(labels)):
            if _SIDE.fullmatch(sides[at]) and (not table.keys[at] or table.keys[at].startswith("unnamed")):
                labels[at] = labels[at - 1]
    columns = [at for at, label in enumerate(labels) if label]
    terms = Chain(np.full(len(table), np.nan))
    if not has(table.keys, "expiry", "years", "days"):
        unnamed = [
            at
            for at in range(columns[0])
            if not _SIDE.fullmatch(sides[at]) and not has([table.keys[at]], *_MARKET, names=_NAMES)
        ]
        if not unnamed:
            raise ValueError("a grid by delta needs its expiries in a first column, or in one that is headed 'expiry'")
        table.keys[unnamed[-1]] = "expiry"
    fill_expiry(terms, table, _NAMES)
    fill_market(terms, table, _NAMES)
    terms.spot = stated_spot(table) if terms.spot is None else terms.spot
    named = [(labels[at], found[0] if (found := _SIDE.search(sides[at])) else "mid") for at in columns]
    return _smiles(terms, named, *body_of(table, columns), table.sheet)


def _down(table: Table) -> Chain:
    columns = [at for at, name in enumerate(table.names) if at and name.strip()]
    years, dates = to_times(Column([table.names[at] for at in columns]), table.sheet)
    if (unread := np.isnan(years) & (dates is None or ~are_known(dates))).any():
        raise ValueError(f"the column {table.names[columns[unread.argmax()]]!r:.40} is not an expiry")
    table.keep(table.cells(0).holds(_label))
    values, bare = body_of(table, columns)
    terms = Chain(years * np.nan, expiry=years, expires=dates, spot=stated_spot(table))
    cells = table.cells(0).texts()
    named = [(_label(cell), found[0] if (found := _SIDE.search(key(cell))) else "mid") for cell in cells]
    return _smiles(terms, named, values.T, bare.T, table.sheet)


def _smiles(
    terms: Chain, named: list[tuple[_Label | None, str]], values: np.ndarray, bare: np.ndarray, sheet: Sheet
) -> Chain:
    """`values` has a row for each expiry of `terms`, and a column for each label and side in `named`."""
    if len(set(named)) < len(named):
        raise ValueError("two columns have the same delta: remove one")
    is_level = np.array([x is not None and x.kind in ("atm", "call", "put") and side != "spread" for x, side in named])
    scale = vol_scale(values[bare & is_level], False, sheet.dialect.vol_unit, sheet.notes)
    column = dict(zip(named, np.where(bare, values / scale, values).T, strict=True))
    mid, spread, gap = {}, {}, np.full(len(terms), np.nan)
    for label in dict.fromkeys(label for label, _ in named if label):
        bid, ask = column.get((label, "bid"), gap), column.get((label, "ask"), column.get((label, "offer"), gap))
        mid[label] = column.get((label, "mid"), (bid + ask) / 2)
        spread[label] = column.get((label, "spread"), ask - bid)
    atm, signs = _Label("atm", 0.0), {"atm": 0, "call": 1, "put": -1}
    smile = {signs[x.kind] * x.delta: (mid[x], spread[x]) for x in mid if x.kind in signs}
    for delta in sorted({x.delta for x in mid if x.kind not in signs} - smile.keys()):
        needed = atm, _Label("risk reversal", delta), _Label("butterfly", delta)
        if missing := [label.kind for label in needed if label not in mid]:
            raise ValueError(f"the {100 * delta:g}-delta quotes need a column for the {missing[0]}: add it")
        level, skew, wings = (mid[label] for label in needed)
        smile.update({sign * delta: (level + wings + sign * skew / 2, gap) for sign in (1, -1)})
        sheet.notes.append(
            "A call's volatility is taken as at the money, plus the butterfly, plus half the risk reversal. For a "
            "broker's one-volatility strangle, convert it and give the calls and puts themselves."
        )
    chain = terms.taken(np.tile(np.arange(len(terms)), len(smile)))
    chain.delta = np.repeat(list(smile), len(terms)).astype(float)
    chain.vol, chain.vol_spread = (np.concatenate(x) for x in zip(*smile.values(), strict=True))
    return chain
