"""The larger of a value and the payoff of exercise, on an even grid of log-spots.

A value is a sum over variance terms, so it is first taken to nodes of the variance, where it can be compared with the
payoff. With `gap` the payoff less the value there, exercise adds `max(gap, 0)`.

On a grid, the price would move in small steps as the exercise boundary crosses the points, and its derivatives would
be noise. So the kink of that maximum is rounded over a cell or two, by a kernel whose second moment is 0, which leaves
no bias of second order in the cell.

Values have the axes (point, run, variance term).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.barriers.certain import better_of
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import TileResult, chosen
from jaxprice.engines.recursion.periodic import PeriodicGrid
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import LogSpotRange
from jaxprice.engines.recursion.runs import kept_terms
from jaxprice.market.curves import all_values
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics import normal
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.elementary import polynomial
from jaxprice.numerics.precision import Numeric, as_float, epsilon

# The rounded `max(t, 0) - t / 2` on `|t| < 1`, in powers of t².
_ROUNDED_KINK = (35 / 512, 105 / 128, -175 / 256, 49 / 128, -45 / 512)
# Per run, the cells over which the kink is rounded, and the share of the frequencies that is kept. More of the first
# and less of the second act as a coarser grid.
_CELLS, _BANDS = np.array([1.25, 1.7, 1.25, 1.5]), np.array([1.0, 0.75, 1.0, 0.87])
# Second derivatives magnify what is left of the steps, so derivatives are those of a rounder kink.
_CELLS_FOR_DERIVATIVES = 3.5
# Each end of the grid has a margin of this many cells, in which values fade to 0 so that they are periodic. The fade is
# a normal distribution function with this deviation in cells.
_MARGIN, _FADE = 16, 1.7
# As the correlation nears -1 or 1, the exercise boundary grows sharp in the variance. The error of the terms is then
# erratic, and can be twelve times what the runs show. So between these correlations its weight rises to that.
_CORRELATIONS, _TERM_WEIGHTS = np.array([0.92, 0.99]), np.array([1.0, 12.0])


class ExerciseGrid:
    """The grid for one tile of options that may be exercised at `times`."""

    def __init__(self, problem: Problem, times: Array, tol: Array, method: Recursion, runs: int) -> None:
        option, market = problem.contract, problem.market
        received = jnp.where(option.right > 0, market.forward(option.expiry), option.strike)
        at_expiry = received * market.discount(option.expiry)
        self.value_bound = jnp.maximum(at_expiry, jnp.where(option.right > 0, market.spot, option.strike))
        self.span = span = LogSpotRange(problem, times, self.value_bound, tol, chosen(method.terms), runs, "nodes")
        count = max(chosen(method.modes) + chosen(method.modes) % 2, 3 * _MARGIN)
        cell = (span.high - span.low) / (count - 2 * _MARGIN)
        self.periodic = PeriodicGrid(span.variance, count, span.low - _MARGIN * cell, cell, span.tilt)

        from_end = np.minimum(np.arange(count), count - np.arange(count))
        kept = kept_terms(span.variance, runs)
        self.to_nodes = span.variance.nodes(kept)
        self.window = normal.cdf(as_float((from_end - _MARGIN / 2 - 1) / _FADE))[:, None, None] * kept
        self.bands = as_float(np.arange(count // 2 + 1)[:, None] < _BANDS[:runs] * (count // 2))[:, :, None]
        self.cells = as_float(_CELLS[:runs])[:, None]
        self.payoff = span.payoff(self.periodic.points(), option.strike)[:, None, None] * self.to_nodes[:, 0]

    def exercised(self, values: Array, may_exercise: Numeric = 1.0) -> Array:
        """The spectrum of the larger of `values` and the payoff."""
        constant = self.span.variance.constant
        gap = self.payoff - (values if constant else einsum("xli,lij->xlj", values, self.to_nodes))
        padded = jnp.pad(gap, ((1, 1), (0, 0), (0, 0)))
        gap_per_cell = jnp.abs(padded[2:] - padded[:-2]) / 2

        def rounded(width: Array) -> Array:
            """`max(gap, 0)`, rounded where the gap is within `width` of 0."""
            near = jnp.abs(gap) < width - epsilon() * self.value_bound.max()
            ratio = jnp.where(near, gap, 0.0) / jnp.where(near, width, 1.0)
            return jnp.where(near, gap / 2 + width * polynomial(_ROUNDED_KINK, ratio * ratio), jnp.maximum(gap, 0.0))

        gain = with_value(rounded(_CELLS_FOR_DERIVATIVES * gap_per_cell), rounded(self.cells * gap_per_cell))
        gain = gain if constant else einsum("xlj,lij->xli", gain, self.to_nodes)
        return jnp.fft.rfft((values + may_exercise * gain) * self.window, axis=0) * self.bands

    def at_expiry(self) -> Array:
        return self.exercised(jnp.zeros_like(self.payoff))

    def held_until(self, spectrum: Array, end: Array) -> Array:
        """Per run and spot, today's value of holding on until `end`, where the value has this spectrum."""
        span, market = self.span, self.span.problem.market
        moved = span.spots + log_growth(market, today_of(market), end)
        values = self.periodic.expectation_at(spectrum, moved, today_of(market), end)
        return values * market.discount(end) * jnp.exp(span.tilt * moved)

    def result(self, times: Array, values: Array, errors: Array) -> TileResult:
        """The grid's values with their whole error, or those of exercise at the best of `times` on the forward's path.

        The latter are a lower bound, and are the price itself if there is next to no volatility.
        """
        span, option, market = self.span, self.span.problem.contract, self.span.problem.market
        if (variance := span.problem.model.traits.variance) is not None:
            correlation = jnp.abs(as_float(all_values(variance.rho))).max()
            errors = errors.at[..., 1].multiply(
                jnp.interp(correlation, as_float(_CORRELATIONS), as_float(_TERM_WEIGHTS))
            )
        times = jnp.append(times, option.expiry)[:, None]
        gains = market.discount(times) * option.right * (market.forward(times) - option.strike)
        floor = span.tail_error + 64 * epsilon() * self.value_bound
        certain = jnp.maximum(gains.max(axis=0), 0.0), market.spot * span.life.either + floor
        values = with_value(values, jnp.maximum(values, lax.stop_gradient(certain[0])))
        on_grid = values, jnp.linalg.norm(lax.stop_gradient(errors), axis=-1) + floor
        price, error = better_of(on_grid, certain, span.allowed)
        return TileResult(price, error, errors, jnp.zeros_like(error))
