"""One chunk of paths: draw it, walk it finely and coarsely, and add up what each element of a batch is worth on it."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import Knock
from jaxprice.contracts.base import Contract
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.ex_dates import ex_dates_of
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.averages import Average
from jaxprice.engines.simulation.barriers import RunningAverageBarrier, SpotBarrier, StandardBarrier
from jaxprice.engines.simulation.baskets import GeometricBasket, WeightedSum
from jaxprice.engines.simulation.cashflows import CashflowPayoff, cashflow_sums, timeline_through
from jaxprice.engines.simulation.continuous import BridgedLookback, QuadraticVariation
from jaxprice.engines.simulation.dividends import dividend_slots
from jaxprice.engines.simulation.paths import (
    Scheme,
    coarse_draws,
    coarse_walk,
    paired,
    pooled,
    shock_count,
    walk,
    with_visible_jumps,
)
from jaxprice.engines.simulation.payoff import Payoff, Returns, SmoothedPayoff
from jaxprice.engines.simulation.statistics import path_sums
from jaxprice.engines.simulation.timeline import Timeline, by_period, lay_steps
from jaxprice.engines.simulation.vanilla import AtExpiry, StartsLater
from jaxprice.market.market import today_of
from jaxprice.models.base import Model, is_joint
from jaxprice.models.moves import JointMove, Move, deviation
from jaxprice.models.sampling import has_exact_steps, looks_at_spot, step_leverage, step_vol_of_variance
from jaxprice.numerics import sobol
from jaxprice.numerics.precision import as_float
from jaxprice.runtime.tiles import pick

# These payoffs need the law of a return not to depend on the spot.
_SMOOTHED: dict[type[Contract], type[Payoff]] = {
    European: AtExpiry,
    Digital: AtExpiry,
    ForwardStart: StartsLater,
    Asian: Average,
}
SINGLE_ASSET_CONTRACTS = (*_SMOOTHED, Knock)


def payoff_of(problem: Problem) -> Payoff:
    """How a contract is simulated: smoothed where that is known, and otherwise from its cash flows."""
    contract, dividends = problem.contract, dividend_slots(problem.market)
    if isinstance(contract, Basket) and not looks_at_spot(problem.model):
        return (GeometricBasket if contract.average == "geometric" else WeightedSum)(contract)
    if isinstance(contract, StandardBarrier):
        return (SpotBarrier if contract.past_fixings is None else RunningAverageBarrier)(contract)
    if isinstance(contract, Lookback) and contract.dates is None:
        return BridgedLookback(contract, dividends)
    if isinstance(contract, VarianceSwap) and contract.dates is None:
        return QuadraticVariation(contract, dividends)
    if dividends:
        return CashflowPayoff(contract, dividends)
    smoothed = (payoff for kind, payoff in _SMOOTHED.items() if isinstance(contract, kind))
    return (CashflowPayoff if looks_at_spot(problem.model) else next(smoothed, CashflowPayoff))(contract)


def _skews(model: Model, times: Array) -> Array:
    """How each step's quadratic variation rises with the log of the spot."""
    return step_leverage(model, times[:-1], times[1:]) * step_vol_of_variance(model, times[:-1], times[1:])


def _returns(
    payoff: Payoff, model: Model, move: Move, timeline: Timeline, fixings: Array, ordinals: Array | None
) -> Returns:
    """One asset's steps, gathered into the payoff's periods."""
    if payoff.bridged:
        # The jumps of two steps happen between them, which is the midpoint rule for their times.
        jump = jnp.stack([paired(move.jump), jnp.zeros_like(move.jump[::2])], axis=1).reshape(move.jump.shape)
        skew = None if has_exact_steps(model) else _skews(model, timeline.times)
        return Returns(timeline, move.mean, move.variance + move.jump_variance, move.diffusion, jump, skew)
    mean, variance = move.mean + move.jump, move.variance + move.jump_variance
    if payoff.continuous:
        return Returns(timeline, mean, variance)
    mean, variance = (by_period(x, timeline.period, len(fixings)) for x in (mean, variance))
    periods = Timeline(jnp.append(timeline.times[0], fixings), jnp.arange(len(fixings)))
    return Returns(periods, mean, variance, ordinals=ordinals)


def _dated_steps(problem: Problem, payoff: Payoff, steps: int) -> tuple[Timeline, Array, Array]:
    """The steps for a contract with dates, and as many periods: their ends and their ordinals.

    The periods to spare go first, with no length, so that the last period is the contract's last.
    """
    contract, now = problem.contract, as_float(today_of(problem.market))
    fixings, count = payoff.fixings(contract, now), jnp.asarray(payoff.count(contract, now)).astype(jnp.int32)
    fixings = fixings[np.minimum(np.arange(steps), len(fixings) - 1)]
    timeline, ordinals = lay_steps(problem.model, now, fixings, steps, count), count + np.arange(1 - steps, 1)
    ends = jnp.where(ordinals > 0, fixings[jnp.maximum(ordinals - 1, 0)], now)
    return timeline._replace(period=timeline.period + steps - count), ends, ordinals


def chunk_sums(tile: Problem, scheme: Scheme, rebated: bool, seed: Array, first: Array) -> Array:
    """The `path_sums` of the points from `first` on, with the axes (element, fine or coarse, kind)."""
    payoff, now = payoff_of(tile), as_float(today_of(tile.market))
    if not isinstance(payoff, SmoothedPayoff):
        return cashflow_sums(tile, scheme, seed, first)
    fixings, ordinals = payoff.fixings(tile.contract, now), None
    model = with_visible_jumps(tile.model, fixings[-1] - now)
    steps = scheme.steps // 2 if scheme.biased else scheme.steps
    if payoff.dated:
        coarse, fixings, ordinals = _dated_steps(tile, payoff, steps)
    elif ex_dates := ex_dates_of(tile.market, fixings[-1]):
        coarse = timeline_through(model, now, ex_dates.among(fixings), steps)
    else:
        coarse = lay_steps(model, now, fixings, steps)
    fine = coarse.halved() if scheme.biased else coarse

    stepwise = payoff.continuous or is_joint(model)
    own = payoff.draw_shapes(tile, scheme.steps if stepwise else len(fixings))
    # A bridge spans only the continuous part of a step, so the sizes of any jumps have to be drawn.
    draws_jumps = payoff.bridged and model.shocks > (not has_exact_steps(model)) and not looks_at_spot(model)
    shapes = [*own, (scheme.steps, shock_count(model)), (scheme.steps, int(draws_jumps))]
    *draws, shocks, jump_sizes = sobol.normals(shapes, seed, first, scheme.points)
    if payoff.dated and draws:
        draws[-1] = pooled(draws[-1], coarse.period, steps)
    move = walk(model, tile.market, shocks, fine.times)
    if draws_jumps and isinstance(move, Move):
        jump = move.jump + deviation(move.jump_variance) * jump_sizes[:, 0]
        move = move._replace(jump=jump, jump_variance=jnp.zeros_like(jump))

    def sums(problem: Problem, move: Move | JointMove, timeline: Timeline, fixings: Array, draws: list[Array]) -> Array:
        path = _returns(payoff, problem.model, move, timeline, fixings, ordinals) if isinstance(move, Move) else move
        weight = move.weight.prod(axis=0)

        def on_element(element: Problem) -> Array:
            return path_sums(cast(SmoothedPayoff, payoff).value(element, path, draws, rebated), weight)

        return jnp.asarray(pick(problem, jnp.arange(math.prod(problem.shape))).map(on_element))

    results = [sums(tile, move, fine, fixings, draws)]
    if scheme.biased:
        tile, move, coarse, fixings = lax.stop_gradient((tile, move, coarse, fixings))
        draws = [coarse_draws(x) if stepwise and len(x) > 1 else x for x in draws]
        move = coarse_walk(tile.model, tile.market, move, shocks, coarse.times)
        results.append(sums(tile, move, coarse, fixings, draws))
    return jnp.stack(results, axis=1)
