"""Values on an even grid of log-spots, under a Lévy model whose spot falls by cash dividends.

A dividend can take the spot `S` to 0, where it stays, so the value `V(0)` there is carried beside the grid. The rest is
carried as `W = (V(S) - V(0)) / S`, which is bounded for calls and puts alike. With `X` the log-return of one step,

    E[V(S exp(X))] = V(0) + S E[exp(X) W(S exp(X))],

which is a convolution, and is taken by the fast Fourier transform as in `periodic.py`. Just before a dividend `D` the
value is `V(max(S - D, 0))`, for which `W` is interpolated.

Values are discounted to today, and have the axes (layer, node). Node 0 is the spot 0, and the others are the grid.
"""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.ex_dates import ExDates
from jaxprice.engines.grid.extent import FURTHEST
from jaxprice.engines.problem import Problem
from jaxprice.engines.tails import tail_bounds
from jaxprice.market.curves import has_curves
from jaxprice.market.market import log_growth, today_of
from jaxprice.models.base import AffineModel, LevyModel
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import cexp, log, once, scale
from jaxprice.numerics.precision import Numeric, as_float

# Each end of the grid has a margin of this many cells, in which `W` fades to 0 so that it is periodic. The fade is a
# normal distribution function with this deviation in cells.
_MARGIN, _FADE = 24, 2.0
# The grid leaves out paths whose probability is about `tol` times the exponential of minus this.
_EXTRA_DEPTH = 4.0
# Where dividends may take the spot to 0, the grid ends at this multiple of the root of `tol`, as a share of the spot.
# What that loses is of the order of the square of the share.
_NEAR_ZERO = 0.1
_LEAST_REACH = 1e-3
_OFFSETS = np.arange(-2, 4)


def log_range(problem: Problem, ex_dates: ExDates, tol: Array) -> tuple[Array, Array]:
    """The logs of the lowest and the highest spot that matter."""
    problem, ex_dates, tol = lax.stop_gradient((problem, ex_dates, tol))
    market, life = problem.market, jnp.stack([as_float(today_of(problem.market)), problem.contract.expiry])
    bounds = tail_bounds(problem.model, life, np.ones(1), 1.0, _EXTRA_DEPTH - jnp.log(tol))
    carry = log_growth(market, life[0], life[0] + (life[1] - life[0]) * as_float(np.linspace(0.0, 1.0, 17)))
    down, up = (jnp.clip(x, _LEAST_REACH, FURTHEST) for x in (bounds.down, bounds.up))
    spot = jnp.min(market.spot)
    lowest = spot * jnp.exp(carry.min() - down)
    near_zero = jnp.minimum(lowest / 2, _NEAR_ZERO * jnp.sqrt(tol) * spot)
    low = jnp.log(jnp.maximum(lowest - ex_dates.amounts.sum(), near_zero))
    return low, jnp.log(jnp.max(market.spot)) + carry.max() + up


class DividendGrid:
    """`count` nodes that cover the logs from `low` to `high`, or go on above that if their cells are `coarser`."""

    def __init__(self, problem: Problem, low: Array, high: Array, count: int, coarser: Numeric) -> None:
        self.model, self.market = cast(AffineModel, problem.model), problem.market
        self.count = count = max(count + count % 2, 4 * _MARGIN)
        self.cell = coarser * (high - low) / (count - 2 * _MARGIN)
        self.start, nodes = low - _MARGIN * self.cell, np.arange(count)
        self.spots = once(jnp.append(0.0, jnp.exp(self.start + self.cell * as_float(nodes))))
        self.window = once(normal.cdf(as_float((np.minimum(nodes, count - nodes) - _MARGIN / 2) / _FADE)))
        frequencies = as_float(np.arange(count // 2 + 1)) * (2 * math.pi / (count * self.cell))
        self.z = lax.complex(jnp.ones_like(frequencies), frequencies)
        homogeneous = isinstance(self.model, LevyModel) and not has_curves(self.model)
        self.yearly = self._cumulant(as_float(0.0), as_float(1.0)) if homogeneous else None

    def _cumulant(self, start: Array, end: Array) -> Array:
        return self.model.step(self.z, jnp.zeros_like(self.z), start, end)[0]

    def _bounded(self, values: Array) -> Array:
        """`W` on the grid."""
        return (values[:, 1:] - values[:, :1]) / self.spots[1:]

    def step_back(self, values: Array, start: Array, end: Array, carry: Array) -> Array:
        """The values at `start` from those at `end`. The log of the forward grows by `carry` in between."""
        cumulant = self._cumulant(start, end) if self.yearly is None else scale(self.yearly, end - start)
        spectrum = jnp.fft.rfft(self._bounded(values) * self.window) * cexp(cumulant + scale(self.z, carry))
        return values[:, :1] + self.spots * jnp.pad(jnp.fft.irfft(spectrum), ((0, 0), (1, 0)))

    def _position(self, spots: Array) -> Array:
        """Where these spots lie, in cells from the grid's first node. One beyond the grid lies at its end."""
        return (log(jnp.clip(spots, self.spots[1], self.spots[-1])) - self.start) / self.cell

    def at(self, values: Array, spots: Array) -> Array:
        """The values at other spots, by Lagrange's polynomial through six nodes."""
        position, bounded = once(self._position(spots)), self._bounded(values)
        node = jnp.clip(jnp.floor(position).astype(jnp.int32), -_OFFSETS[0], self.count - 1 - _OFFSETS[-1])
        part = position - as_float(node)
        total = jnp.zeros((len(values), len(spots)))
        for own in _OFFSETS.tolist():
            weight = math.prod((part - other) / (own - other) for other in _OFFSETS.tolist() if other != own)
            total += weight * bounded[:, node + own]
        return values[:, :1] + spots * total

    def fallen(self, amount: Array) -> Array:
        """The spots after a dividend."""
        return jnp.where(self.spots > amount, self.spots - amount, 0.0)

    def share_above(self, levels: Array) -> Array:
        """For each level, the share of each node's cell that is at or above it.

        Unlike a step of higher order this never exceeds 1, so that it is stable however little the spot moves.
        """
        shares = jnp.clip(as_float(np.arange(self.count)) + 0.5 - self._position(levels)[:, None], 0.0, 1.0)
        shares = jnp.where(levels[:, None] <= 0, 1.0, jnp.where(levels[:, None] < self.spots[-1], shares, 0.0))
        return jnp.concatenate([as_float(levels <= 0)[:, None], shares], axis=1)
