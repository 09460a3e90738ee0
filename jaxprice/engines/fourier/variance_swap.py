"""Variance swaps, from the first two cumulants of each period's log-return.

Let `X` be the change in the log of spot over forward during a period, and `g` the growth of the log of the forward. The
period adds `E[(X + g)**2] = c2 + (c1 + g)**2` to the realised variance, where

    log E[exp(i u X)] = i c1 u - c2 u**2 / 2 + O(u**3).

The transform is finite at every real `u`, whatever the model's moments. It is taken at a geometric series of `u`, and
Richardson's extrapolation to `u = 0` gives `c1` and `c2`. That asks for no derivative of the model's formulas, which
often cancel at 0.

With continuous sampling the sum is the quadratic variation, whose mean is `-2 c1` for the whole window if paths are
continuous. Jumps add the integral over time of `(c2 + 2 c1) / h`, for a period of vanishing length `h`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.base import Engine, Estimate, estimate_of
from jaxprice.engines.methods import Fourier
from jaxprice.engines.problem import Problem
from jaxprice.engines.transform import log_transform
from jaxprice.market.market import log_growth, today_of
from jaxprice.models.base import Model
from jaxprice.numerics.platform import on_cpu
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles

# The frequencies halve from 2. The large ones serve short periods, and the small ones laws with heavy tails.
_FREQUENCIES = 2.0 ** np.arange(1, -11, -1)
_EXTRAPOLATIONS = 3
# Two Gauss-Legendre rules for the integral over time. Their difference is the error of the smaller.
_RULES = [np.polynomial.legendre.leggauss(nodes) for nodes in (32, 16)]
# A swap with ten years of daily dates has arrays of half a megabyte.
_TILES_ON_A_GPU = 256


def _at_zero(values: Array) -> tuple[Array, Array]:
    """The limit of an even function of `u` from its values at the frequencies, and the error of that."""
    for order in range(1, _EXTRAPOLATIONS + 1):
        values = values[1:] + (values[1:] - values[:-1]) / (4**order - 1)
    # Truncation falls with `u` and rounding rises, so take the estimate that agrees best with both its neighbours.
    gaps = jnp.abs(jnp.diff(lax.stop_gradient(values)))
    errors = jnp.nan_to_num(jnp.maximum(gaps[:-1], gaps[1:]), nan=jnp.inf)
    # Where all agree, as for a period of no length, a small frequency still has the better derivatives.
    best = jnp.argmin(jnp.where(errors.max() > 0, errors, np.arange(len(errors)) != len(errors) // 2))
    return values[1:-1][best], errors[best]


def _cumulants(model: Model, now: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """`c1` and `c2` of each period, as (period, 2), and their errors."""
    u = as_float(_FREQUENCIES)
    loads = jnp.stack([jnp.zeros_like(u) * 1j, u * 1j])

    def of_period(start: Array, end: Array) -> tuple[Array, Array]:
        transform = log_transform(model, jnp.stack([now, start, end]), loads)
        return jax.vmap(_at_zero)(jnp.stack([transform.imag / u, -2 * transform.real / u**2]))

    return jax.vmap(of_period)(starts, ends)


def _on_dates(problem: Problem[VarianceSwap, Model], now: Array) -> tuple[Array, Array]:
    """The mean of the sum of squared returns, and its error."""
    times = problem.contract.sampling_times(now)
    starts, ends = times[:-1], times[1:]
    cumulants, errors = _cumulants(problem.model, now, starts, ends)
    mean = cumulants[:, 0] + log_growth(problem.market, starts, ends)
    squares, errors = cumulants[:, 1] + mean**2, errors[:, 1] + 2 * jnp.abs(mean) * errors[:, 0]
    return jnp.where(ends > starts, squares, 0.0).sum(), jnp.where(ends > starts, errors, 0.0).sum()


def _continuous(problem: Problem[VarianceSwap, Model], now: Array) -> tuple[Array, Array]:
    """The mean of the quadratic variation, and its error."""
    contract = problem.contract
    begin = jnp.where(contract.start > 0, contract.start, now)
    starts, ends = jnp.stack([begin]), jnp.stack([as_float(contract.expiry)])
    if problem.model.traits.continuous:
        cumulants, errors = _cumulants(problem.model, now, starts, ends)
        return -2 * cumulants[0, 0], 2 * errors[0, 0]

    half = (contract.expiry - begin) / 2
    nodes = jnp.tile(begin + half * as_float(1 + np.concatenate([rule[0] for rule in _RULES])), 2)
    # Periods of two lengths at each node let the term that is proportional to the length be taken out.
    lengths = epsilon() ** (1 / 3) * as_float(np.repeat([1.0, 2.0], len(nodes) // 2))
    cumulants, errors = _cumulants(problem.model, now, jnp.append(starts, nodes), jnp.append(ends, nodes + lengths))
    short, long = ((cumulants[1:, 1] + 2 * cumulants[1:, 0]) / lengths).reshape(2, -1)
    terms = half * as_float(np.concatenate([rule[1] for rule in _RULES])) * (2 * short - long)
    fine, coarse = (part.sum() for part in jnp.split(terms, [len(_RULES[0][0])]))
    rounding = 6 * half * ((errors[1:, 1] + 2 * errors[1:, 0]) / lengths).mean()
    return fine - 2 * cumulants[0, 0], 2 * errors[0, 0] + jnp.abs(fine - coarse) + rounding


class Cumulants(Engine[Layout, Fourier]):
    """It has no sizes to choose, and always gives all the digits that it can."""

    name = "fourier"
    tiling = Tiling(("contract.strike", "contract.past_variance"), overhead=64, widest=64, chunk=256)

    def tiling_of(self, problem: Problem) -> Tiling:
        return self.tiling.at_once(1 if on_cpu() else _TILES_ON_A_GPU)

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: Fourier) -> Estimate:
        def on_tile(tile: Problem[VarianceSwap, Model]) -> tuple[Array, Array]:
            contract, now = tile.contract, as_float(today_of(tile.market))
            squares, error = (_continuous if contract.dates is None else _on_dates)(tile, now)
            discount = tile.market.discount(contract.expiry)
            error = discount * (error + 16 * epsilon() * squares) / (contract.expiry - contract.start)
            return jnp.atleast_1d(discount * contract.amount(squares)), jnp.atleast_1d(error)

        return estimate_of(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan))
