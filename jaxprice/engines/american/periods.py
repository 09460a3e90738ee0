"""The periods of a lattice, and the range of spots that each one needs.

A period ends on each ex-date and on each knot of a curve. It has even log-spots of its own, which cover the paths that
stay within `deviations` of the median up to its end. So the early periods have finer spots, and resolve what happens
soon. Nothing here is differentiated but the periods' ends and dividends.

Arrays have the axes (period, element), or one of them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.problem import Problem
from jaxprice.market.curves import Curve, integral
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics.precision import as_float, in_float64

# Periods also end at these times, so that the spots next to today's are close enough to place the exercise boundary.
_EARLY_ENDS = (2.0**-12, 2.0**-8, 2.0**-4)
_NEVER = 1e9
# Where a dividend may take nearly all of the spot, the range stops at this share of it, or of a smaller strike.
_LOWEST_SHARE = 0.25


class Periods(NamedTuple):
    """Their ends are shared by all elements, and are yet to be cut off at each one's expiry."""

    start: Array
    end: Array
    dividend: Array  # Paid at the end.
    centre: Array  # Of the log-spots at the start.
    width: Array  # Of the log-spots, with any that the period can spare.


def deviations(nodes: int) -> float:
    return 4.4 + 0.4 * math.log2(nodes / 128)


def _ends(problem: Problem) -> Array:
    """The distinct times after 0 at which anything changes, in order, and then `_NEVER`."""
    market = problem.market
    dated = [x for x in (problem.model.vol, market.rate, market.dividend) if isinstance(x, Curve)]
    cash = [] if market.cash_dividends is None else [market.cash_dividends.times]
    times = jnp.concatenate([as_float(x) for x in (*cash, *(x.times for x in dated), np.array([*_EARLY_ENDS, _NEVER]))])
    # Counting the earlier ones compiles in less time than a sort does.
    slots = np.arange(len(times))
    counts = (times > 0) & ~((times == times[:, None]) & (slots < slots[:, None])).any(1)
    rank = (counts & (times < times[:, None])).sum(1)
    return jnp.where(slots < counts.sum(), jnp.where(counts & (rank == slots[:, None]), times, 0.0).sum(1), _NEVER)


def cut_off(time: Array, expiry: Array) -> Array:
    """The earlier of the two. On a tie the expiry takes the whole derivative."""
    return jnp.where(time < expiry, time, expiry)


def periods_of(problem: Problem, nodes: int) -> tuple[Periods, Array]:
    """The periods of a problem in rows, and how many of them start before the last expiry."""
    ends, cash = _ends(problem), problem.market.cash_dividends
    starts = jnp.append(today_of(problem.market), ends[:-1])
    paid = jnp.zeros_like(ends) if cash is None else jnp.where(cash.times == ends[:, None], cash.amounts, 0.0).sum(1)
    count = (starts < problem.contract.expiry.max()).sum()
    return Periods(starts, ends, paid, *_ranges(*lax.stop_gradient((problem, starts, ends, paid)), count, nodes)), count


def _ranges(problem: Problem, starts: Array, ends: Array, paid: Array, count: Array, nodes: int) -> tuple[Array, Array]:
    option, market, vol = problem.contract, problem.market, problem.model.vol
    whole = integral(vol, starts[0], option.expiry, power=2)
    # Closer spots than this would have differences of mere rounding.
    narrowest = 2e-3 if in_float64() else 5e-4 * nodes

    def advance(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        edges, before, found = state
        start, end = cut_off(starts[index], option.expiry), cut_off(ends[index], option.expiry)
        variance = integral(vol, start, end, power=2)
        after = before + variance
        edges += jnp.array([[-1.0], [1.0]]) * deviations(nodes) * (jnp.sqrt(after) - jnp.sqrt(before))
        # Under a huge variance the median falls so far below the forward that the strike would leave the range.
        edges = edges.at[1].add((jnp.maximum(after, 9.0) - jnp.maximum(before, 9.0)) / 2)
        # Errors that arise early are smaller, so the spots need only close up as the cube root of time.
        spare = jnp.clip((whole / jnp.where(after > 0, after, 1.0)) ** (1 / 6), 1.0, 4.0)
        found = found.at[index].set(jnp.stack([edges.mean(0), jnp.maximum((edges[1] - edges[0]) * spare, narrowest)]))
        spots = jnp.exp(edges + log_growth(market, start, end) - variance / 2)
        lowest = _LOWEST_SHARE * jnp.clip(option.strike, 1e-3 * paid[index], paid[index])
        return jnp.log(jnp.maximum(spots - paid[index], jnp.minimum(spots, lowest))), after, found

    edges = jnp.stack([jnp.log(market.spot)] * 2)
    found = lax.fori_loop(0, count, advance, (edges, jnp.zeros_like(whole), jnp.ones((len(ends), *edges.shape))))[2]
    return found[:, 0], found[:, 1]
