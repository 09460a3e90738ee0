"""Quotes that cannot belong with the rest of their chain: stale ones, leftovers from before a split, and wild ones.

`group` numbers each option's expiry, and `rows` lists the options that are still in use.
"""

import bisect
import datetime

import numpy as np

from jaxprice.market.moments import date_of
from jaxprice.quotes.chain import Chain
from jaxprice.quotes.parity import Pairs

# A quote is stale if it could be arbitraged against most of this many neighbours on one side.
_NEIGHBOURS = 3
# Or if it is bid at this multiple of the asks of that many options that lie nearer the money.
_DEARER = 2.0
# No smile changes by this factor between one strike and the next.
_JUMP = 3.0
# The smallest split is three for two. Pairs whose forwards differ by this much, in logarithm, lie on two sides of one.
_SPLIT = 0.3
# An option that has not traded for this many days says little about today.
_OLD = 7


def ages(chain: Chain) -> np.ndarray:
    """The days from each option's last trade to the chain's latest. NaN where the file does not say."""
    cells = chain.whens("traded").tolist()
    days = {when: date_of(when).toordinal() if isinstance(when, datetime.date) else np.nan for when in set(cells)}
    ordinals = np.array([days[when] for when in cells], float)
    return np.nanmax(ordinals, initial=0.0) - ordinals


def untraded(chain: Chain) -> np.ndarray:
    """Where a last price is not of the day: the volume is 0, or the trade is old. All of a chain never is."""
    old = (chain.column("volume") == 0) | (ages(chain) > _OLD)
    return old & bool(chain.are_trades and not old[chain.column("price") > 0].all())


def leftovers(chain: Chain, pairs: list[Pairs | None], spot: float) -> np.ndarray:
    """Contracts from before a split. Their calls and puts agree on a forward that is a multiple of today's."""
    found, age = np.zeros(len(chain), bool), np.nan_to_num(ages(chain))
    sets = [pair for pair in pairs if pair]
    levels = [np.log(np.maximum(pair.strike + pair.difference, 1e-3 * pair.strike)) for pair in sets]
    recent = [np.minimum(age[pair.call], age[pair.put]) <= _OLD for pair in sets]
    today = np.concatenate([np.empty(0), *(level[fresh] for level, fresh in zip(levels, recent, strict=True))])
    if np.isnan(spot) and not len(today):
        return found
    reference = np.log(spot) if spot > 0 else np.sort(today)[len(today) // 2]
    for pair, level, fresh in zip(sets, levels, recent, strict=True):
        order = np.argsort(level)
        clusters = np.split(order, np.flatnonzero(np.diff(level[order]) > _SPLIT) + 1)
        distances = [abs(np.median(level[cluster]) - reference) for cluster in clusters]
        current = clusters[int(np.argmin(distances))]
        for cluster, distance in zip(clusters, distances, strict=True):
            # One stale leg also moves a forward, but not to where the pair's own strikes are.
            is_apart = not pair.strike[current].min() < np.median(pair.strike[cluster]) < pair.strike[current].max()
            is_old = distance > _SPLIT and not fresh[cluster].any()
            if (cluster is not current and is_apart and len(cluster) > 1) or is_old:
                found[pair.call[cluster]] = found[pair.put[cluster]] = True
    return found


def _outwards(rows: np.ndarray, chain: Chain, right: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of falling value within each side of each expiry, and a number for that side."""
    side = (chain.family() * (group.max() + 1) + group) * 2 + (right > 0)
    rows = rows[np.lexsort((chain.strike[rows] * right[rows], side[rows]))]
    return rows, side[rows]


def stale(rows: np.ndarray, chain: Chain, mid: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Quotes out of order with their neighbours: calls must fall with the strike, and puts rise."""
    rows, side = _outwards(rows, chain, chain.right, group)
    bid, ask = (np.where(np.isnan(chain.column(name)), mid, chain.column(name))[rows] for name in ("bid", "ask"))
    dear, cheap = np.zeros(len(rows)), np.zeros(len(rows))
    for step in range(1, _NEIGHBOURS + 1):
        broken = (side[step:] == side[:-step]) & (bid[step:] > ask[:-step])
        dear[step:] += broken
        cheap[:-step] += broken
    # A whole run of stale quotes is in order within itself, so each is also compared with all nearer the money.
    in_run = np.zeros(len(rows), bool)
    lowest: list[float] = []
    for at, (is_first, own_bid, own_ask) in enumerate(
        zip(np.diff(side, prepend=-1) != 0, bid.tolist(), ask.tolist(), strict=True)
    ):
        lowest = [] if is_first else lowest[:_NEIGHBOURS]
        in_run[at] = len(lowest) == _NEIGHBOURS and own_bid > _DEARER * lowest[-1]
        bisect.insort(lowest, own_ask)
    for step in range(1, _NEIGHBOURS + 1):  # Such a run is no evidence against the quotes before it.
        cheap[:-step] -= (side[step:] == side[:-step]) & (bid[step:] > ask[:-step]) & in_run[step:]
    found = np.zeros(len(chain), bool)
    found[rows] = in_run | (np.maximum(dear, cheap) > _NEIGHBOURS / 2)
    return found


def wild(rows: np.ndarray, vol: np.ndarray, moneyness: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Volatilities that leap from the last sound one, going outwards from the money."""
    found, distance = np.zeros(len(vol), bool), np.abs(np.log(moneyness))
    rows = rows[np.lexsort((distance[rows], group[rows]))]
    for own in np.split(rows, np.flatnonzero(np.diff(group[rows])) + 1):
        if len(own) >= _NEIGHBOURS:
            last = dict.fromkeys((False, True), float(np.median(vol[own[:_NEIGHBOURS]])))
            for row, above, value in zip(own.tolist(), (moneyness[own] > 1).tolist(), vol[own].tolist(), strict=True):
                if last[above] / _JUMP < value < last[above] * _JUMP:
                    last[above] = value
                else:
                    found[row] = True
    return found
