"""How far the spot and the variance can stray before expiry, which sets the size of the grid.

With `w` the mean of the total variance, the log of the spot over its forward passes

    sqrt(2 depth w) + w / 2 + depth b

with a probability of about `exp(-depth)`. The first two terms are those of a normal law, and `b` is the scale of the
exponential tail that a stochastic variance or jumps add on that side.

These are estimates from the model's coefficients, not bounds. The grid is stretched, so generous ones cost little,
and the coarser passes have narrower grids, so that the error estimate sees what is cut off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.ex_dates import ExDates
from jaxprice.engines.grid.steps import TimeGrid
from jaxprice.engines.tails import TailBounds
from jaxprice.market.market import log_growth
from jaxprice.models.capabilities import HasLocalVol
from jaxprice.models.diffusion import SquareRoot
from jaxprice.numerics.precision import as_float

# The top of the variance needs less depth than the ends of the spot, since the value is nearly linear there.
_VARIANCE_DEPTH = 0.5
# A local volatility is sampled at this many times, and this many places on the way to each end.
_LOCAL_TIMES, _LOCAL_STRIDES = 9, 32
# By Doob's inequality, the log of the spot over its forward rises this far with a probability below `exp(-FURTHEST)`,
# and a fall this far leaves only that share of the spot. So only a barrier is ever further, however heavy the tails.
FURTHEST = 18.0


class GridExtent(NamedTuple):
    spot: TailBounds  # Of the log of the spot over its forward.
    deviation: Array  # Of the same, without jumps.
    carry: Array  # The log of the forward over the spot: at expiry, at its least and at its most.
    typical_variance: Array
    top_variance: Array
    cash: Array | None  # The sum of the cash dividends, or None if the market has none.


def _mean_decay(x: Array) -> Array:
    """`(1 - exp(-x)) / x`."""
    x = jnp.maximum(x, 1e-6)
    return -jnp.expm1(-x) / x


def _advance(moments: Array, interval: SquareRoot) -> tuple[Array, Array]:
    """The mean of the variance and the scale of its exponential tail, one interval later.

    The tail is the longer of those with cash and with the asset as numeraire.
    """
    rates = jnp.stack([interval.reversion, interval.reversion - jnp.maximum(interval.covariance, 0.0)])
    moments = moments * jnp.exp(-rates) + jnp.stack([interval.inflow, interval.noise / 2]) * _mean_decay(rates)
    return moments, moments


def extent_of(timeline: TimeGrid, state: Array, depth: Array) -> GridExtent:
    """The levels that are passed with a probability of about `exp(-depth)`, from today's variance `state`."""
    market, edges, state, depth = lax.stop_gradient((timeline.problem.market, timeline.edges, state, depth))
    variance, factor, jumps = timeline.coefficients
    total, tails = variance.sum(), jnp.zeros(2)
    typical = top = as_float(1.0)

    if factor is not None:
        means, scales = lax.scan(_advance, jnp.stack([state, 0.0]), factor, reverse=True)[1].T
        # The mean over an interval is a mixture of the means at its two ends.
        weight = 1 / (2 + factor.reversion**2 / (3 + factor.reversion))
        length, total = total, (variance * (means + weight * (jnp.append(means[1:], state) - means))).sum()
        typical = jnp.maximum(total / jnp.maximum(length, 1e-30), 1e-8)
        top = (jnp.sqrt(jnp.maximum(means.max(), state)) + jnp.sqrt(_VARIANCE_DEPTH * depth * scales.max())) ** 2
        top = 1.5 * jnp.maximum(top, typical)
        # The log-spot has exponential tails too, of which correlation lengthens one and shortens the other.
        spread, skew = jnp.sqrt(factor.noise.sum() * length), factor.covariance.sum()
        tails = (spread + 0.9 * skew * np.array([-1.0, 1.0])) * _mean_decay(factor.reversion.sum() / 3) / 4

    deviation = jnp.sqrt(total)
    if jumps is not None:
        expected = jumps.intensity * (edges[0] - edges[-1])
        total += expected * (jumps.mean**2 + jumps.deviation**2)
        sizes = jnp.maximum(jumps.mean * np.array([-1.0, 1.0]) + 2 * jumps.deviation, 0.0)
        tails = jnp.hypot(tails, jnp.where(expected > 0, sizes / 4, 0.0))
    down, up = jnp.sqrt(2 * depth * total) + total / 2 + depth * tails * (total > 0)
    carry = log_growth(market, edges[-1], edges)
    carry, dividends = jnp.stack([carry[0], carry.min(), carry.max()]), market.cash_dividends
    cash = None if dividends is None else ExDates(dividends.times, dividends.amounts).between(edges[-1:], edges[:1])[0]
    return GridExtent(TailBounds(down, up, total), deviation, carry, typical, top, cash)


def under_local_vol(extent: GridExtent, timeline: TimeGrid, model: HasLocalVol) -> GridExtent:
    """The extent under a local volatility.

    The way to each end is cut into short strides, and each is scaled by the largest volatility there before expiry.
    """
    model, market, edges = lax.stop_gradient((model, timeline.problem.market, timeline.edges))
    times = edges[-1] + (edges[0] - edges[-1]) * as_float(np.linspace(0.0, 1.0, _LOCAL_TIMES))
    spots = jnp.stack([jnp.min(market.spot), jnp.max(market.spot)])
    strides = jnp.stack([-extent.spot.down, extent.spot.up]) / _LOCAL_STRIDES

    def vols(moves: Array) -> Array:
        def at(time: Array) -> Array:
            levels = spots * jnp.exp(log_growth(market, edges[-1], time) + moves)
            return jnp.abs(jnp.broadcast_to(model.local_vol(levels, time), (2,)))

        return jax.vmap(at)(times).max(axis=0)

    def stride(_: Array, moves: Array) -> Array:
        return jnp.clip(moves + strides * vols(moves), -FURTHEST, FURTHEST)

    down, up = jnp.abs(lax.fori_loop(0, _LOCAL_STRIDES, stride, jnp.zeros(2)))
    level = vols(jnp.zeros(2)).max()
    variance = extent.spot.variance * level**2
    return extent._replace(
        spot=TailBounds(down + variance / 2, up + variance / 2, variance), deviation=extent.deviation * level
    )
