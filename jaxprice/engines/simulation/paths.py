"""Walking any model through a timeline, finely and then coarsely on the same Brownian motions.

The coarse walk has half as many steps. The mean difference between the two measures the bias that the steps leave.
Arrays have the axes (step, path), with an axis of shocks or of assets between them where there are several.
"""

import math
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.engines.ex_dates import ex_dates_of
from jaxprice.engines.simulation.joint_spots import walk_jointly_at_spots
from jaxprice.engines.simulation.timeline import by_period
from jaxprice.market.market import Market, log_growth
from jaxprice.models import sampling
from jaxprice.models.base import Model, is_joint
from jaxprice.models.capabilities import HasSampler
from jaxprice.models.moves import JointMove, Move, deviation, least_variance
from jaxprice.models.sampling import has_exact_steps, looks_at_spot, oversampled
from jaxprice.numerics.precision import Numeric

# At least this share of paths has a jump, however low the intensity, which also gives a derivative at 0.
_LEAST_JUMPS = 0.05


@dataclass(frozen=True)
class Scheme:
    """The static sizes of a chunk of paths."""

    steps: int
    biased: bool  # Whether the steps leave an error, which the coarse walk then measures.
    points: int  # The number of paths, a power of two.
    differentiable: bool = True  # If not, work that only serves derivatives is left out.


def with_visible_jumps(model: Model, horizon: Array) -> Model:
    """The model with importance sampling of jumps that are rare within `horizon`."""
    return oversampled(model, lax.stop_gradient(_LEAST_JUMPS / jnp.maximum(horizon, 1e-6)))


def shock_count(model: Model) -> int:
    """The normal draws that `walk` takes per step. A step that looks at the spot must draw its normal part too."""
    if is_joint(model) and looks_at_spot(model):
        return model.asset_count
    return model.shocks + looks_at_spot(model)


def walk(model: Model, market: Market, shocks: Array, times: Array) -> Move | JointMove:
    """The steps between `times`, from `shocks` with the axes (step, shock, path)."""
    if looks_at_spot(model):
        return walk_at_spots(model, market, shocks, times)[0]
    if is_joint(model):
        return model.sample_jointly(shocks, times)
    return sampling.walk(cast(HasSampler, model), shocks, times)


def walk_at_spots(
    model: Model, market: Market, shocks: Array, times: Array, slack: Numeric = None
) -> tuple[Move | JointMove, Array]:
    """The steps of a model that looks at the spot, and for each path the log of a likelihood ratio, whose value is 0.

    The last shock `Z` draws each step's normal part, `x' = x + m + s Z` for the log-spot `x`, so the result has no
    variance left. When the inputs move, `x'` follows them by only the share `slack` of that step: at 0 it is held
    fixed. `Z` has to move to make up for the rest, and the likelihood ratio is that of this change of variables.

    Under cash dividends `x` is the log of the path without them, of which the spot is the share `left`.
    """
    if is_joint(model):
        return walk_jointly_at_spots(model, market, shocks, times, slack)
    paths, moves_freely = shocks.shape[-1:], slack is None
    slack = jnp.ones(len(shocks), shocks.dtype) if moves_freely else slack

    ex_dates = ex_dates_of(market, times[-1])
    falls = ex_dates.between(times[:-1], times[1:]) if ex_dates else None

    def advance(carry: tuple[Numeric, ...], step: tuple[Numeric, ...]) -> tuple[tuple[Numeric, ...], Move]:
        (level, state, log_ratio, left), (own, start, end, growth, slack, fall) = carry, step
        # A spot that has fallen to 0 stays there whatever its returns, so it takes those of the path without dividends.
        spot = jnp.exp(level) if left is None else jnp.exp(level) * jnp.where(left > 0, left, 1.0)
        move = sampling.step_at(model, spot, own[:-1], state, start, end)
        size = jnp.where(end > start, deviation(move.variance + move.jump_variance), 0.0)
        drawn = move.mean + size * own[-1]
        level = level + growth + drawn + move.jump
        if not moves_freely:
            held = (1 - slack) * (level - lax.stop_gradient(level))
            # With no normal part to move, there is no likelihood ratio.
            size = jnp.where(slack < 1, size * jnp.where(size**2 > 2 * least_variance(), 1.0, jnp.nan), 1.0)
            shift, stretch = held / size, slack + (1 - slack) * lax.stop_gradient(size) / size
            level, log_ratio = level - held, log_ratio + shift * (own[-1] - shift / 2) + jnp.log(stretch)
        none = jnp.zeros_like(drawn)
        left = None if left is None else left - fall * jnp.exp(-level)
        return (level, move.state, log_ratio, left), move._replace(mean=drawn, variance=none, jump_variance=none)

    zeros = jnp.zeros(paths, shocks.dtype)
    today = jnp.log(market.spot) + zeros, sampling.first_state(model, zeros), zeros, zeros + 1 if ex_dates else None
    growths = log_growth(market, times[:-1], times[1:])
    (_, _, log_ratio, _), moves = lax.scan(advance, today, (shocks, times[:-1], times[1:], growths, slack, falls))
    return moves, log_ratio


def paired(values: Array) -> Array:
    """Sums over each two steps."""
    return values[::2] + values[1::2]


def coarse_draws(draws: Array) -> Array:
    """The same Brownian motions, seen at every other step."""
    return paired(draws) / math.sqrt(2)


def coarse_walk(model: Model, market: Market, fine: Move | JointMove, shocks: Array, times: Array) -> Move | JointMove:
    """The paths of `fine` in half as many steps. Jumps are kept, since drawing them again would only add noise."""
    weight = fine.weight[::2] * fine.weight[1::2]
    if has_exact_steps(model):
        return Move(*jax.tree.map(paired, fine))._replace(weight=weight)
    move = walk(sampling.coarsened(model), market, coarse_draws(shocks), times)
    if looks_at_spot(model) or (not is_joint(model) and model.traits.variance is None):
        return move  # Its jumps may depend on its state.
    jumps = {name: paired(getattr(fine, name)) for name in ("jump", "jump_variance") if name in fine._fields}
    return move._replace(weight=weight, **jumps)


def pooled(draws: Array, period: Array, count: int) -> Array:
    """One draw per period, from those of its steps. A Brownian bridge over the steps is then one over the periods."""
    steps = by_period(jnp.ones(len(period), draws.dtype), period, count)
    return by_period(draws, period, count) * lax.rsqrt(jnp.maximum(steps, 1.0))[:, None, None]
