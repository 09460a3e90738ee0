"""`simulate`: paths of the spot, for uses of your own."""

import math
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.base import Contract
from jaxprice.engines.assets import check_market, forwards
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.dividends import DividendPath, dividend_slots
from jaxprice.engines.simulation.paths import shock_count, walk
from jaxprice.engines.simulation.timeline import by_period, count_knots, lay_steps
from jaxprice.market.checking import check
from jaxprice.market.market import Market, without_cash_dividends, without_idle_dividends
from jaxprice.market.units import TIME
from jaxprice.models.base import Model, is_joint
from jaxprice.models.moves import JointMove, deviation, mixed
from jaxprice.models.sampling import can_be_sampled, has_exact_steps, why_no_sampler
from jaxprice.numerics import sobol
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric, as_float, peek
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.numerics.rounding import round_up
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import Rule, as_list, number, replaced
from jaxprice.runtime.tiles import pick

# Steps over all the paths of a chunk, which bounds the memory that the steps between `times` take.
_CHUNK = 1 << 17
_STEPS_A_YEAR, _FEWEST_STEPS, _MOST_STEPS, _TRACED_STEPS = 48, 48, 4096, 256


class Paths(NamedTuple):
    """Simulated `spots` and `variances`, with axes (..., path, time), and then asset under a model of several.

    `variances` is None for a model with no stochastic variance, and has a last axis of factors where there are several.
    `weights` has axes (..., path) and is 1. Multiply by it before differentiating a mean: its derivatives are those
    of the chances of jumps.
    """

    spots: Array
    variances: Array | None
    weights: Array


class _Times(Contract):
    """Stands where a contract would, so that the arguments are checked and broadcast in the same way."""

    times: Numeric = number(TIME, axes=1, convert=as_list)

    def _rules(self) -> Iterator[Rule]:
        yield Rule((self.times[..., 1:] >= self.times[..., :-1]).all(-1), "times", self.times, "in increasing order")


@with_usual_promotion
def simulate(
    model: Model, market: Market, times: Numeric, *, key: Array, paths: int, steps: int | None = None
) -> Paths:
    """`paths` paths under the pricing measure, seen at `times`. One `key` gives one result.

    Each path has the model's law. They are scrambled Sobol points, so their means converge faster than those of
    independent paths, and best for a power of two. A stochastic variance or a local volatility takes at least `steps`
    steps in all, by default 48 a year or more. Other models are stepped exactly. A time on the ex-date of a cash
    dividend sees the spot after its fall.
    """
    check_type("model", model, Model, "Heston(...)")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    if why := not can_be_sampled(model) and why_no_sampler(model):
        raise ValueError(why)
    for name, size in (("paths", paths), ("steps", 1 if steps is None else steps)):
        if not isinstance(size, numbers.Integral) or isinstance(size, bool) or not 1 <= size < 2**31:
            raise ValueError(f"{name} must be a whole number of at least 1, but got {size!r:.80}")
    observed = _Times(times)
    count = observed.times.shape[-1]
    if not count:
        raise ValueError("times must hold at least one time, but is empty")
    checked = check(Problem(observed, model, market), observed.times)
    problem = checked.value
    check_market(problem.model, problem.market)
    if without_idle_dividends(market, observed.times).cash_dividends is None:
        problem = replaced(problem, market=without_cash_dividends(problem.market))
    elif is_joint(model):
        raise ValueError(
            "a model of several assets takes no cash dividends. Give them as Market(dividend=...), a yield"
        )
    count += dividend_slots(problem.market)
    if not has_exact_steps(model):
        count += count_knots(model) - 1 + int(steps or _default_steps(peek(observed.times)))
    result = _simulate(problem, _seed(key), paths=int(paths), steps=count)
    if checked.valid is True:
        return result
    valid = jnp.broadcast_to(checked.valid, checked.shape)
    return Paths(*jax.tree.map(lambda x: nan_unless(jnp.expand_dims(valid, range(valid.ndim, x.ndim)), x), result))


def _default_steps(times: Numeric) -> int:
    if times is None:
        return _TRACED_STEPS
    return round_up(min(max(_STEPS_A_YEAR * np.max(times), _FEWEST_STEPS), _MOST_STEPS))


def _seed(key: Array) -> Array:
    try:
        return jax.random.bits(key, (), jnp.uint32).astype(jnp.int32)
    except (TypeError, ValueError):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), but got {key!r:.80}") from None


@compiled
def _simulate(problem: Problem, seed: Array, *, paths: int, steps: int) -> Paths:
    points = min(1 << max(_CHUNK // steps, 32).bit_length() - 1, 1 << (paths - 1).bit_length(), 1 << 14)
    firsts = jnp.arange(-(-paths // points), dtype=jnp.uint32) * np.uint32(points)

    def one(element: Problem) -> Paths:
        chunk = jax.checkpoint(lambda first: _chunk(element, seed.astype(jnp.uint32), first, points, steps))
        return Paths(*jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], lax.map(chunk, firsts)))

    results = pick(problem, jnp.arange(math.prod(problem.shape))).map(one)
    return Paths(*jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[1:]), results))


def _chunk(problem: Problem, seed: Array, first: Array, points: int, steps: int) -> Paths:
    model, market, times = problem.model, problem.market, problem.contract.times
    path = None if market.cash_dividends is None else DividendPath(problem.contract, market, times)
    times = path.times if path else times
    timeline = lay_steps(model, as_float(0.0), times, steps)
    own = (steps, model.asset_count) if is_joint(model) else (len(times), 1)
    draws, shocks = sobol.normals([own, (steps, shock_count(model))], seed, first, points)
    move = walk(model, market, shocks, timeline.times)

    def gathered(values: Array) -> Array:
        return by_period(values, timeline.period, len(times))

    if isinstance(move, JointMove):
        returns = gathered(move.mean + move.jump + move.deviation * mixed(move.factor, draws))
        levels = jax.vmap(lambda time: forwards(market, time))(times)
    else:
        returns = (
            gathered(move.mean + move.jump) + deviation(gathered(move.variance + move.jump_variance)) * draws[:, 0]
        )
        levels = without_cash_dividends(market).forward(times)
    spots, variances = levels[..., None] * jnp.exp(jnp.cumsum(returns, axis=0)), None
    # A local volatility has no state unless its sampler takes shocks to move one.
    if not has_exact_steps(model) and model.shocks and move.state is not None:
        last = jnp.searchsorted(timeline.period, jnp.arange(len(times)), side="right", method="compare_all") - 1
        variances = jnp.moveaxis(model.variance_of(move.state)[last[path.fixing_periods] if path else last], -1, 0)
    if path:
        spots = path.spots(spots, path.ex_dates.amounts, least=0.0)
    return Paths(jnp.moveaxis(spots, -1, 0), variances, move.weight.prod(axis=0))
