"""From the options of one underlying at one moment to the quotes worth fitting. Each of the rest is counted once."""

import dataclasses
from typing import Any

import numpy as np

from jaxprice.engines.black.host import outer_right, value_of
from jaxprice.market.clock import Clock
from jaxprice.market.units import TIME
from jaxprice.quotes import outliers
from jaxprice.quotes.american import american_terms, spot_model_vols
from jaxprice.quotes.chain import Chain, Given
from jaxprice.quotes.contradictions import check_dividends, check_spot, check_vols
from jaxprice.quotes.exercise import exercise_of
from jaxprice.quotes.forwards import Terms, has_own_futures, market_of, separate_futures, terms_of
from jaxprice.quotes.implied import vol_of
from jaxprice.quotes.parity import Pairs
from jaxprice.quotes.quotes import LEAST_VALUE, Quotes, Sieve, clock_fields

MOST_EXPIRIES = 1000
# A price below this share of the forward is smaller than any exchange's tick.
_LEAST_PRICE = 1e-8
# No market has quoted a volatility of 1,000%.
_MOST_VOL = 10.0
# An option within a minute of its expiry has expired.
_MINUTES_A_YEAR = 365 * 24 * 60


def screen(chain: Chain, given: Given, clock: Clock | None, dropped: dict[str, int]) -> Quotes:
    """`chain.expiry` is in years. `dropped` counts the options that were left out before."""
    sieve, expiry, strike = Sieve(len(chain), dropped), chain.column("expiry"), chain.strike
    sieve.drop("no strike or expiry", ~((strike > 0) & np.isfinite(strike + expiry)))
    sieve.drop("expired", ~(expiry * _MINUTES_A_YEAR >= 1))
    mid = _prices(chain, sieve)
    times, group, groups, pairs = _by_expiry(chain, mid, sieve)
    separate_futures(chain, groups, given)
    spots = chain.column("spot")[chain.column("spot") > 0]
    if (old := outliers.leftovers(chain, pairs, given.spot or (np.median(spots) if len(spots) else np.nan))).any():
        sieve.drop("stale", old)
        times, group, groups, pairs = _by_expiry(chain, mid, sieve)

    as_european = dataclasses.replace(chain, notes=[])
    terms = terms_of(as_european, times, groups, pairs, given)
    exercise = given.exercise or exercise_of(chain, np.concatenate(groups), mid, group, pairs, terms)
    if exercise == "american" and mid is not None:
        terms = american_terms(chain, mid, times, groups, pairs, given)
    else:
        chain.notes += as_european.notes
    known = ~np.isnan(terms.forward)
    market = market_of(times[known], Terms(terms.spot, terms.forward[known], terms.discount[known]), given)
    forward, discount = terms.forward[group], terms.discount[group]

    sieve.drop("no forward", np.isnan(forward))
    moneyness, unit, bid, ask = strike / forward, forward * discount, chain.column("bid"), chain.column("ask")
    right = outer_right(moneyness)
    inner = chain.column("right") == -right
    if mid is None:
        vol, half = chain.column("vol"), chain.column("vol_spread") / 2
        sieve.drop("in the money", inner & _repeats(np.flatnonzero(sieve.kept), chain, group, inner))
        sieve.drop("worthless", ~(value_of(vol, moneyness, expiry, right) >= LEAST_VALUE))
        if chain.vol_spread is not None:
            bid, ask = (
                value_of(np.maximum(x, 1e-9), moneyness, expiry, right) * unit for x in (vol - half, vol + half)
            )
    else:
        if chain.in_forwards:
            mid, bid, ask = mid * unit, bid * unit, ask * unit
        # A list of calls alone, or of puts alone, has its other wing only in the money.
        one_sided = np.ptp(chain.right[sieve.kept]) == 0 if sieve.kept.any() else False
        sieve.drop("in the money", inner & (not one_sided))
        right = chain.right
        sieve.drop("worthless", np.abs(mid / unit - np.maximum(right * (1 - moneyness), 0.0)) < _LEAST_PRICE)
        sieve.drop(
            "stale", outliers.stale(np.flatnonzero(sieve.kept), chain, mid / (unit if chain.in_forwards else 1), group)
        )
        vol, left = np.full(len(chain), np.nan), sieve.kept
        if exercise == "american" or market.cash_dividends is not None:
            vol[left] = spot_model_vols(
                mid[left], strike[left], expiry[left], right[left], market, exercise == "american"
            )
        else:
            vol[left] = vol_of((mid / unit)[left], moneyness[left], expiry[left], right[left])
    sieve.drop("outside arbitrage bounds", ~((vol > 0) & (vol < _MOST_VOL)))
    sieve.drop("outlier", outliers.wild(np.flatnonzero(sieve.kept), vol, moneyness, group))
    sieve.drop("duplicate", _repeats(np.flatnonzero(sieve.kept), chain, group, np.nan_to_num(ask - bid)))

    rows = np.flatnonzero(sieve.kept)
    rows = rows[np.lexsort((strike[rows], group[rows]))]
    own_futures = has_own_futures(chain, times, terms, given)
    check_vols(chain, rows, vol, moneyness)
    check_dividends(chain, market, times[known])
    if not own_futures:
        check_spot(chain, times, terms, given)
    columns: list[Any] = [x[rows] for x in (expiry, strike, right, vol, forward, discount, bid, ask)]
    notes = tuple(dict.fromkeys(chain.notes))
    return Quotes(
        *columns, market, sieve.dropped, notes=notes, exercise=exercise, own_futures=own_futures, **clock_fields(clock)
    )  # type: ignore[call-arg,misc,arg-type]


def _prices(chain: Chain, sieve: Sieve) -> np.ndarray | None:
    """Mid prices, or else the file's single prices, or None where its volatilities are to be used."""
    bid, ask, price = (chain.column(name) for name in ("bid", "ask", "price"))
    has_right = not np.isnan(chain.column("right")).all()
    if has_right and ((bid > 0) & (ask > 0)).any():
        mid = (bid + ask) / 2
        sieve.drop("no bid", ~(bid > 0))
        sieve.drop("no ask", ~(ask > 0))
        sieve.drop("crossed", bid > ask)
    elif has_right and (price > 0).any():
        if chain.bid is not None:
            chain.notes.append("No option has both a bid and an ask, so single prices are used. They may be stale.")
        mid, chain.bid, chain.ask = price, None, None
        sieve.drop("no price", ~(price > 0))
        sieve.drop("stale", outliers.untraded(chain))
    elif (chain.column("vol") > 0).any():
        chain.bid = chain.ask = None
        sieve.drop("no volatility", ~(chain.column("vol") > 0))
        return None
    elif has_right:
        raise ValueError("no option has a price or a volatility above 0")
    else:
        raise ValueError(
            "nothing says which prices are calls and which are puts: add a column 'right', or name it with "
            "--column right=HEADER (columns=)"
        )
    sieve.drop("neither call nor put", np.isnan(chain.right))
    return mid


def _by_expiry(
    chain: Chain, mid: np.ndarray | None, sieve: Sieve
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[Pairs | None]]:
    """The different expiries, which of them each option has, and the rows and the pairs of each."""
    rows, expiry = np.flatnonzero(sieve.kept), chain.column("expiry")
    if not len(rows):
        reasons = ", ".join(f"{count} {reason}" for reason, count in sieve.dropped.items())
        hint = ". Check the quote date: --date (date=)" * ("expired" in sieve.dropped)
        raise ValueError(f"no usable quote is left (dropped: {reasons}){hint}")
    times, group = np.unique(expiry[rows]), np.zeros(len(chain), int)
    if times[-1] > TIME.usual:
        raise ValueError(f"an expiry is {times[-1]:g} years away. If expiries are in days, name their column 'days'")
    if len(times) > MOST_EXPIRIES:
        raise ValueError(f"there are {len(times):,} different expiries, and the limit is {MOST_EXPIRIES:,}")
    group[rows] = np.searchsorted(times, expiry[rows])
    rows = rows[np.argsort(group[rows], kind="stable")]
    groups = [rows[at] for at in _split(rows, group, len(times))]
    if mid is None or chain.in_forwards:
        return times, group, groups, [None] * len(times)
    return times, group, groups, _pairs(chain, mid, rows, group, len(times))


def _split(rows: np.ndarray, group: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions in `rows`, which is sorted by group, of each group."""
    return np.split(np.arange(len(rows)), np.searchsorted(group[rows], np.arange(1, count)))


def _pairs(chain: Chain, mid: np.ndarray, rows: np.ndarray, group: np.ndarray, count: int) -> list[Pairs | None]:
    family = chain.family()
    rows = rows[np.lexsort((chain.right[rows], family[rows], chain.strike[rows], group[rows]))]
    put, call = rows[:-1], rows[1:]
    paired = (chain.right[put] < chain.right[call]) & (chain.strike[put] == chain.strike[call])
    paired &= (group[put] == group[call]) & (family[put] == family[call])
    put, call = put[paired], call[paired]
    spread = np.nan_to_num(chain.column("ask") - chain.column("bid"))
    # Without spreads, the dearer option is the less liquid and the more likely to be stale.
    noise = np.hypot(spread[put], spread[call]) + 1e-3 * (mid[put] + mid[call])
    columns = chain.strike[put], mid[call] - mid[put], noise, (spread[put] + spread[call]) / 2, call, put
    return [Pairs(*(x[at] for x in columns)) if len(at) else None for at in _split(put, group, count)]


def _repeats(rows: np.ndarray, chain: Chain, group: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """All but the lowest in `rank` of the options at each expiry and strike."""
    rows = rows[np.lexsort((rank[rows], chain.strike[rows], group[rows]))]
    repeated = np.zeros(len(chain), bool)
    repeated[rows[1:]] = (np.diff(group[rows]) == 0) & (np.diff(chain.strike[rows]) == 0)
    return repeated
