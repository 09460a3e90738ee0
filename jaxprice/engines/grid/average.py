"""An arithmetic Asian on the grid, with no axis for the average.

Let `F` be the sum of the forwards of the fixings to come, `K` what they must add up to for the average to equal the
strike, and `V` the variance. A put is worth `K q(m, V)` at `m = F / K`, since the model scales with the spot. Between
dates `m` moves as a spot with no drift, and takes the spot's axis of the grid. A fixing whose forward is the share `w`
of `F` takes `w F` from both sums, so that `q` just before it follows from `q` just after it as

    q(m) = (1 - w m) q(m (1 - w) / (1 - w m)),

or 0 if `w m >= 1`. The last fixing has `w = 1`, which gives the payoff of a put struck at 1. A call follows by parity.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.exercise import American
from jaxprice.contracts.schedule import date_count, date_times, fixing_count, past_of
from jaxprice.engines.grid.claim import claim_of
from jaxprice.engines.grid.space import Nodes
from jaxprice.engines.grid.tile import Fixings, price_tile
from jaxprice.engines.methods import Grid
from jaxprice.engines.problem import Problem
from jaxprice.market.market import MovedMarket, log_growth, today_of
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.precision import as_float
from jaxprice.runtime.pytree import replaced, unchecked


def _before_fixing(space: Nodes, values: Array, share: Array) -> Array:
    left = 1 - share * space.levels[:, 0]
    after = space.levels[:, 0] * (1 - share) / jnp.where(left > 0, left, 1.0)
    # Below the grid the put is sure to pay, and so falls one for one with `m`.
    below = jnp.maximum(space.levels[0] - after, 0.0)
    return jnp.where(left > 0, left, 0.0)[:, None] * (space.at(values, after) + below[:, None])


def price_average(
    problem: Problem, tol: Array, method: Grid, *, skips_error: bool, reversible: bool
) -> tuple[Array, ...]:
    """As `price_tile`, for a discrete arithmetic Asian with a fixed strike."""
    option, market = problem.contract, problem.market
    now, times = as_float(today_of(market)), date_times(option, today_of(market))
    counted = np.arange(len(times)) < date_count(option)
    ahead = counted & (times > now)
    growth = jnp.where(ahead, jnp.exp(log_growth(market, now, times)), 0.0)
    to_come = jnp.cumsum(growth[::-1])[::-1]
    known = past_of(option).total + (past_of(option).today + (counted & ~ahead).sum()) * market.spot
    expected, owed = market.spot * to_come[0] / fixing_count(option), option.strike - known / fixing_count(option)

    # Where the outcome is decided, the grid prices a put at the money, which is then left out.
    undecided = (owed > 0) & ahead.any()
    spot = jnp.where(ahead.any(), expected, market.spot)
    # The American only supplies a put's terms: its right to exercise is switched off two lines below.
    put = unchecked(American, jnp.where(undecided, owed, spot), times[-1], -1.0)
    driftless = replaced(problem, contract=put, market=unchecked(MovedMarket, spot, 0.0, 0.0, None, now))
    driftless = replaced(driftless, contract=replaced(claim_of(driftless), american=0.0))
    discount = market.discount(option.expiry)
    fixings = Fixings(times, growth / jnp.where(ahead, to_come, 1.0), _before_fixing)
    own_tol = lax.stop_gradient(tol * jnp.min(market.spot / (discount * spot)))
    value, error, shares = price_tile(
        driftless, own_tol, method, skips_error=skips_error, reversible=reversible, fixings=fixings
    )

    value = jnp.where(undecided, value, jnp.where(owed > expected, owed - expected, 0.0))
    value += jnp.where(option.right > 0, expected - owed, 0.0)
    return discount * not_negative(value), discount * jnp.where(undecided, error, 0.0), shares
