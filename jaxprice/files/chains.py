"""`read_quotes`: recognise a layout, pick one underlying and one date, and screen what is left."""

import datetime
import math
from typing import Any

import numpy as np

from jaxprice.files.dates import DAYS_A_YEAR, date_of, day_of
from jaxprice.files.layouts import cboe, deribit, matrix, nse, optionmetrics, optionsdx, plain, shanghai, yahoo
from jaxprice.files.layouts.columns import has
from jaxprice.files.sheet import Dialect, Sheet, read_sheet
from jaxprice.files.source import naming
from jaxprice.files.table import headers
from jaxprice.market.checking import check
from jaxprice.market.market import Market
from jaxprice.quotes.chain import Chain, Given
from jaxprice.quotes.implied import require_float64
from jaxprice.quotes.quotes import Quotes, Sieve, as_date
from jaxprice.quotes.screening import screen

# From the most particular to the most general.
_LAYOUTS: tuple[Any, ...] = (cboe, deribit, optionmetrics, shanghai, nse, optionsdx, yahoo, plain)
_MOST_LISTED = 8


def read_quotes(
    source: Any,
    *,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    underlying: str | None = None,
    expiry: datetime.date | str | None = None,
    vol_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """Read an option chain from a CSV or xlsx file, or from a DataFrame. The layout is recognised by its content.

    Forwards and discounts come from put-call parity unless they are given. Quotes out of the money are kept, and
    `dropped` counts the others by reason. `notes` says what was inferred.

    Args:
        spot, rate, dividend: These override the file. Rates are flat, continuously compounded decimals.
        date: The quote date. It selects from a file of several dates, and otherwise overrides the file's.
        underlying: A symbol, or the start of a name, to select from a file of several underlyings.
        expiry: The expiry date, for a file that has none.
        vol_unit, day_first, decimal, encoding, sheet: These settle what a file leaves ambiguous: "percent" or
            "decimal", the order in 01/02/2026, "." or ",", a code page, and the name of a workbook's sheet.
    """
    require_float64()
    if vol_unit not in (None, "percent", "decimal"):
        raise ValueError(f"vol_unit must be 'percent' or 'decimal', but got {vol_unit!r:.80}")
    given, date, expiry = _given(spot, rate, dividend), as_date(date), as_date(expiry)
    # Gaps are NaN, and each is dropped under its own reason.
    with naming(source), np.errstate(all="ignore"):
        page = read_sheet(source, Dialect(encoding, decimal, day_first, sheet, vol_unit))
        chain, layout = _recognise(page, given)
        if not len(chain):
            raise ValueError("there are no rows under the header")
        chain.notes = list(dict.fromkeys([f"Read {len(chain):,} options: {layout}.", *page.notes, *chain.notes]))
        sieve = Sieve(len(chain))
        _select_underlying(chain, underlying, sieve)
        today = _select_day(chain, date, sieve)
        chain = chain.taken(sieve.kept)
        _count_years(chain, today, expiry)
        return screen(chain, given, None if today is None else date_of(today), sieve.dropped)


def _given(spot: Any, rate: Any, dividend: Any) -> Given:
    market = Market(1.0 if spot is None else spot, 0.0 if rate is None else rate, 0.0 if dividend is None else dividend)
    values = vars(check(market, 1.0).value)
    for name, value in values.items():
        if not isinstance(value, float):
            raise ValueError(f"{name} must be one number. For values by expiry, give the table a column {name!r}")
    return Given(*(None if x is None else y for x, y in zip((spot, rate, dividend), values.values(), strict=True)))


def _recognise(sheet: Sheet, given: Given) -> tuple[Chain, str]:
    for layout in _LAYOUTS:
        if (chain := layout.read(sheet)) is not None:
            paired = f", a call and a put in each of {len(chain) // 2:,} rows" * (layout in (cboe, nse, optionsdx))
            return chain, layout.NAME + paired
    if (chain := matrix.read(sheet, given.spot)) is not None:
        return chain, matrix.NAME
    needs = {
        "strike": ("strike",),
        "expiry": ("expiry", "years", "days"),
        "bid and ask, price or implied_vol": ("bid", "price", "vol"),
    }
    lacks = [(index, [x for x, roles in needs.items() if not has(keys, *roles)]) for index, keys in headers(sheet)]
    if not lacks:
        raise ValueError("this is not a table: no row has cells parted by commas, semicolons or tabs")
    index, missing = min(lacks, key=lambda x: len(x[1]))
    raise ValueError(
        f"this is no layout of option chain that jaxprice knows. Row {index + 1}, {sheet.rows[index]!r:.200}, comes "
        f"nearest to a header, but has no column for: {'; '.join(missing)}"
    )


def _listed(items: list[str]) -> str:
    shown = items if len(items) <= _MOST_LISTED else [*items[: _MOST_LISTED - 2], "...", items[-1]]
    return ", ".join(shown)


def _select_underlying(chain: Chain, wanted: str | None, sieve: Sieve) -> None:
    if chain.underlying is None:
        if wanted is not None:
            chain.notes.append(f"The file does not name its underlying, so all of it is taken to be {wanted!r:.40}.")
        return
    labels, places = np.unique(chain.underlying, return_inverse=True)
    folded = np.char.upper(np.char.lstrip(labels, "^$"))
    names = sorted(set(folded[np.unique(places[chain.strike > 0])].tolist()) - {""})
    matches = names
    if wanted is not None:
        start = str(wanted).strip().upper().lstrip("^$")
        matches = [start] if start in names else [name for name in names if name.startswith(start)]
        matches = matches or [name for name in names if start.startswith(name)]
        if not matches:
            raise ValueError(f"no underlying starts with {wanted!r:.40}. The file has {_listed(names)}")
    if len(matches) > 1:
        raise ValueError(
            f"the file mixes {len(matches)} underlyings ({_listed(matches)}): choose with --underlying (underlying=)"
        )
    if len(names) > 1:
        sieve.drop("other underlying", (folded != matches[0])[places])


def _select_day(chain: Chain, date: datetime.date | None, sieve: Sieve) -> float | None:
    """The moment that times are counted from."""
    stamps = chain.column("quote_day")
    stamps = np.where(np.abs(stamps) < 1e5, stamps, np.nan)
    days = np.unique(np.floor(stamps[sieve.kept & ~np.isnan(stamps)]))
    listed = _listed([str(date_of(day)) for day in days])
    if len(days) > 1:
        if date is None:
            raise ValueError(f"the file mixes {len(days)} quote dates ({listed}): choose one with --date (date=)")
        if day_of(date) not in days:
            raise ValueError(f"the file has no quotes of {date}. Its dates are {listed}")
        sieve.drop("other date", np.floor(stamps) != day_of(date))
    if len(days) and (date is None or day_of(date) in days):
        today = float(np.nanmax(stamps[sieve.kept]))
        if date is None and date_of(today).weekday() >= 5 and not chain.in_forwards:
            friday = date_of(today - date_of(today).weekday() + 4)
            chain.notes.append(
                f"Times count from the file's date, a {date_of(today):%A}. For Friday's prices, give --date {friday}."
            )
        return today
    if date is not None:
        if len(days):
            chain.notes.append(f"Times count from {date}, and not from the file's own date, {listed}.")
        return day_of(date)
    trades = chain.column("trade_day")[sieve.kept]
    if np.isnan(trades).all():
        return None
    today = float(np.nanmax(trades))
    chain.notes.append(f"The date, {date_of(today)}, is that of the latest trade. Set it with --date (date=).")
    return today


def _count_years(chain: Chain, today: float | None, expiry: datetime.date | None) -> None:
    if chain.expiry is None and chain.expiry_day is None and expiry is None:
        raise ValueError("neither the file nor its name gives the expiry: give --expiry (expiry=)")
    if expiry is not None:
        if isinstance(chain.expiry_day, np.ndarray) or chain.expiry is not None:
            raise ValueError("the file has its own expiries: leave out --expiry (expiry=), or filter by a range")
        chain.expiry_day = day_of(expiry)
    years, days = chain.column("expiry"), chain.column("expiry_day")
    if today is None and (np.isnan(years) & ~np.isnan(days)).any():
        raise ValueError("the expiries are dates, but the file has no quote date to count from: give --date (date=)")
    counted = (days - (math.nan if today is None else today)) / DAYS_A_YEAR
    chain.expiry = np.where(np.isnan(counted), years, counted)
