"""Walking several assets together, of which some have a local volatility.

A step takes the log-spots `x` to `x + m + diag(s) L Z`, where `m` and `s` depend on each asset's own spot, `L` is a
lower triangular factor of the correlation, and `Z` are the shocks. Arrays have the axes (step, asset, path).
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxprice.engines.assets import forwards
from jaxprice.market.market import Market
from jaxprice.models import sampling
from jaxprice.models.base import JointModel, Model
from jaxprice.models.capabilities import components
from jaxprice.models.moves import JointMove, deviation, least_variance, mixed
from jaxprice.numerics.precision import Numeric


def walk_jointly_at_spots(
    model: JointModel, market: Market, shocks: Array, times: Array, slack: Numeric = None
) -> tuple[JointMove, Array]:
    """As `walk_at_spots`: the steps, with no variance left, and for each path the log of a likelihood ratio."""
    count, zeros = model.asset_count, jnp.zeros(shocks.shape[-1:], shocks.dtype)
    factor = model.correlation_factor()
    inverse = solve_triangular(factor, jnp.eye(count, dtype=shocks.dtype), lower=True)

    def advance(carry: tuple[Array, Array], step: tuple[Numeric, ...]) -> tuple[tuple[Array, Array], Array]:
        (level, log_ratio), (own, start, end, growth, slack) = carry, step
        moves = [
            sampling.step_at(cast(Model, part), spot, own[:0], zeros, start, end)
            for part, spot in zip(components(model), jnp.exp(level), strict=True)
        ]
        size = jnp.where(end > start, deviation(jnp.stack([move.variance for move in moves])), 0.0)
        drawn = jnp.stack([move.mean for move in moves]) + size * mixed(factor, own)
        level = level + growth[:, None] + drawn
        if slack is not None:
            held = (1 - slack) * (level - lax.stop_gradient(level))
            # With no normal part to move, there is no likelihood ratio.
            size = jnp.where(slack < 1, size * jnp.where(size**2 > 2 * least_variance(), 1.0, jnp.nan), 1.0)
            shift, pivots = mixed(inverse, held / size), size * jnp.diag(factor)[:, None]
            stretch = slack + (1 - slack) * lax.stop_gradient(pivots) / pivots
            level, log_ratio = level - held, log_ratio + (shift * (own - shift / 2) + jnp.log(stretch)).sum(0)
        return (level, log_ratio), drawn

    growths = jnp.diff(jnp.log(jax.vmap(lambda time: forwards(market, time))(times)), axis=0)
    today = jnp.log(market.spot)[:, None] + zeros, zeros
    (_, log_ratio), drawn = lax.scan(advance, today, (shocks, times[:-1], times[1:], growths, slack))
    none = jnp.zeros_like(drawn)
    return JointMove(drawn, none, factor[None], none, None, jnp.ones_like(drawn[:, 0])), log_ratio
