"""Greeks of cash flows that may jump, by likelihood ratios.

Given the model's own shocks, the log-returns of period `k` are `r_k = m_k + A_k Z_k`, for independent standard normal
`Z_k` and a lower triangular `A_k`. When the inputs move, hold the `r_k` fixed, and weigh each path by the ratio `L` of
their new density to their old one. Then `E[f L]` is the new price, and its derivatives need none of the payoff `f`.
This and the pathwise method are those of Broadie and Glasserman, "Estimating security price derivatives using
simulation" (1996).

The functions here return *surrogates*: numbers whose first and second derivatives have the means that the price's do.
Their own values are of no use. Arrays have the axes (period, asset, path), and matrices (period, asset, asset, path).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.models.moves import deviation
from jaxprice.numerics.elementary import once
from jaxprice.numerics.platform import on_cpu
from jaxprice.numerics.precision import Numeric, as_float, epsilon

# A period whose normal part all but vanishes would give a ratio of infinite variance. For Greeks alone, such a period
# is topped up with independent noise to this share of its usual variance.
_LEAST_SHARE = 0.005
# Each block of periods costs two more evaluations of the payoff, so a long path has fewer blocks.
_BLOCKS, _FEW_BLOCKS, _LONG = 12, 4, 32


class NormalReturns(NamedTuple):
    """The law of the periods' log-returns, given the model's own shocks."""

    mean: Array
    covariance: Array
    lasts: Array  # Per period: whether it has any length.

    def usual_variance(self) -> Array:
        """Per period and asset, over all the paths."""
        return lax.stop_gradient(_diagonal(self.covariance).mean(-1) + self.mean.var(-1))

    def factor(self, least: Numeric = 0.0) -> Array:
        """Cholesky's factor `A`, with the square of each pivot topped up to `least`, whose axes are (period, asset)."""
        rest, columns, assets = self.covariance, [], self.mean.shape[1]
        least = jnp.maximum(jnp.asarray(least)[..., None], 1e3 * epsilon() * lax.stop_gradient(_diagonal(rest)))
        for i in range(assets):
            square = rest[:, i, i]
            pivot = deviation(square + lax.stop_gradient(jnp.maximum(least[:, i] - square, 0.0)))[:, None]
            place = np.arange(assets)[:, None] - i
            columns.append(jnp.where(place > 0, rest[:, :, i] / pivot, jnp.where(place == 0, pivot, 0.0)))
            rest = rest - columns[-1][:, :, None] * columns[-1][:, None]
        return jnp.stack(columns, axis=2)

    def noise(self, factor: Array, draws: Array) -> Array:
        """`A Z`, which is exactly 0 in a period of no length."""
        product = sum(factor[:, :, i] * draws[:, i, None] for i in range(draws.shape[1]))
        return jnp.where(self.lasts[:, None, None], product, 0.0)


def _diagonal(matrices: Array) -> Array:
    return jnp.stack([matrices[:, i, i] for i in range(matrices.shape[1])], axis=1)


def _solved(factor: Array, vectors: Array) -> Array:
    """Forward substitution."""
    rows: list[Array] = []
    for i in range(vectors.shape[1]):
        rows.append((vectors[:, i] - sum(factor[:, i, j] * row for j, row in enumerate(rows))) / factor[:, i, i])
    return jnp.stack(rows, axis=1)


def change_in(x: Array) -> Array:
    """0, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def levels_of(returns: Array) -> Array:
    """The logs of the spots over today's, with today's first."""
    if not on_cpu():
        return jnp.concatenate([jnp.zeros_like(returns[:1]), jnp.cumsum(returns, axis=0)])
    # On CPU this loop is much faster than `cumsum`.
    last, earlier = lax.scan(lambda level, step: (level + step, level), jnp.zeros_like(returns[0]), returns)
    return jnp.concatenate([earlier, last[None]])


def _expm1(x: Array) -> Array:
    """For an `x` whose value is 0. Only two derivatives matter."""
    return x * (1 + x / 2)


class HeldReturns:
    """Drawn returns that stay as they are while the inputs, and so their law, move. `ratio` is `L` for each path."""

    def __init__(self, law: NormalReturns, draws: Array) -> None:
        self._law, self._draws = law, draws
        # With no volatility at all, the noise must still be large enough to move the payoff past its rounding.
        least = jnp.maximum(_LEAST_SHARE * law.usual_variance(), epsilon() ** 0.75)
        self._factor = factor = once(law.factor(least))
        noise = once(law.noise(factor, draws))
        self._noise, self.levels = lax.stop_gradient((noise, levels_of(law.mean + noise)))
        # To leave the returns as they are, the draws must fall by `u + v`: one part for the mean, and one for `A`.
        lasts = law.lasts[:, None, None]
        u, v = (once(_solved(factor, jnp.where(lasts, change_in(x), 0.0))) for x in (law.mean, noise))
        self._fall, pivots = u + v, _diagonal(factor)
        growth = jnp.where(lasts, change_in(pivots) / lax.stop_gradient(pivots), 0.0)
        # Each period's `log L`, in the parts that are even and odd in `Z`. The last term is the log of the determinant.
        self._even = once((v * draws - (u * u + v * v) / 2 - growth * (1 - growth / 2)).sum(1))
        self._odd = once((u * (draws - v)).sum(1))
        self.ratio = 1 + _expm1((self._even + self._odd).sum(0))

    def along_the_path(self, value: Callable[[Array], Array]) -> Array:
        """The surrogate of the change in a payoff that has no jumps, which is far less noisy than `f L`.

        Its first derivative is the pathwise one. Its second must not differentiate across kinks, so it takes the
        pathwise slope halfway along the move, reached by a likelihood ratio. That midpoint rule is of second order.
        """
        shift = change_in(self._law.mean) + self._law.noise(change_in(self._factor), self._draws - self._fall / 2)
        slope = jax.jvp(value, (self.levels,), (levels_of(shift),))[1]
        return jnp.asarray(slope * (1 + self.ratio) / 2)

    def by_falls(self, value: Callable[[Array], Array], drawn: Array, periods: Array, shares: Array) -> Array:
        """The surrogate of the change in any payoff on one asset, as its falls at the ends of these `periods` grow.

        `shares` has those changes over the spots before the falls, with the axes (fall, path). The spots after them
        are held, so each spot before must rise by its share. The baseline is the payoff without those periods' noise.
        """
        scores = lax.stop_gradient(-1 - (self._draws[:, 0] / self._factor[:, 0, 0])[periods])
        members = (np.arange(len(self._draws)) == periods[:, None]).any(0)
        baseline = value(self.levels - levels_of(members[:, None, None] * self._noise))
        return (drawn - baseline) * (scores * shares).sum(0) * self.ratio

    def _blocks(self) -> Array:
        """Which periods are in each block. The first period carries delta and theta, so it is a block by itself."""
        periods = len(self._draws)
        count = min(periods, _BLOCKS if periods <= _LONG else _FEW_BLOCKS)
        rank = jnp.cumsum(self._law.lasts) - 1
        block = jnp.where(rank > 0, 1 + (rank - 1) * (count - 1) // jnp.maximum(rank[-1], 1), 0)
        return as_float(block == np.arange(count)[:, None])

    def by_ratios(self, value: Callable[[Array], Array], drawn: Array) -> Array:
        """The surrogate of the change in any payoff, whose `value` on the paths as they were `drawn` is given.

        `L - 1` is the sum over the blocks `j` of `(L_j - 1)` times the ratios of the blocks before. Each term has mean
        0 given the other blocks' draws, so the payoff without that block's noise may be subtracted from `f` as a
        baseline. Each is also averaged with its antithetic, whose block has the draws `-Z`. Where `f` is smooth,
        little noise is then left.
        """

        def add_block(sums: tuple[Array, Array], members: Array) -> tuple[tuple[Array, Array], None]:
            total, earlier = sums
            even, odd = ((members[:, None] * part).sum(0) for part in (self._even, self._odd))
            noise = levels_of(members[:, None, None] * self._noise)
            baseline, antithetic = lax.map(lambda times: value(self.levels - times * noise), as_float(np.array([1, 2])))
            term = (drawn - baseline) * _expm1(even + odd) + (antithetic - baseline) * _expm1(even - odd)
            return (total + term * (1 + earlier) / 2, earlier + even + odd), None

        zeros = jnp.zeros_like(drawn)
        return lax.scan(add_block, (zeros, zeros), self._blocks())[0][0]


@jax.custom_jvp
def derivatives_of(surrogate: Array) -> Array:
    """0, with the derivatives of `surrogate`. Unless they are taken, the surrogate is never computed."""
    # Under `vmap` the result must have the batch axis that its derivative has, which `zeros_like` would drop.
    return jnp.where(False, surrogate, 0.0)


@derivatives_of.defjvp
def _derivatives_of_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return change_in(jnp.where(jnp.isfinite(primals[0]), primals[0], 0.0)), tangents[0]
