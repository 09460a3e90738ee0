"""The grid's kernel for a European, early exercise or a continuous barrier. It prices one tile.

With `A` the generator of `generator.py` and `u` the value discounted to today, it solves

    du/dt + A u = 0

back from the payoff at expiry. On a barrier `u` is the discounted rebate, and wherever exercise is allowed `u` is at
least the discounted payoff. One solution serves all the elements of the tile, since they differ only in where it is
read and in what it is multiplied by. The strikes of a knock-out share one solution for the density instead.

A grid has nothing to resolve where the spot can hardly move, as at zero volatility or at expiry. So the contract is
also valued along the path of the forward, and an element takes that value if its error is within half of that allowed.

Prices and errors have the one axis (element), and values on the grid have the axes (spot, variance).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.european import European
from jaxprice.contracts.exercise import Bermudan
from jaxprice.contracts.schedule import date_times
from jaxprice.engines.barriers.certain import better_of, certain_value
from jaxprice.engines.ex_dates import ex_dates_of
from jaxprice.engines.grid.claim import Claim, claim_of, is_homogeneous
from jaxprice.engines.grid.extent import GridExtent, extent_of, under_local_vol
from jaxprice.engines.grid.falls import Falls
from jaxprice.engines.grid.passes import run_passes
from jaxprice.engines.grid.scheme import Pass
from jaxprice.engines.grid.space import Nodes, Resolution
from jaxprice.engines.grid.steps import GridSteps, TimeGrid
from jaxprice.engines.methods import Grid
from jaxprice.engines.problem import Problem
from jaxprice.market.market import log_growth, today_of, without_cash_dividends
from jaxprice.models.capabilities import has_local_vol
from jaxprice.models.diffusion import Diffusion
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.pytree import replaced

# The forward's path is sampled at this many even times, and on the knots.
_SAMPLES = 512
# This share of the allowed error is added to every estimate, for errors that no difference between passes reveals.
UNSEEN = 0.1
# The forward's path is of use only if cash dividends leave at least this share of the spot.
_LEAST_LEFT = 0.01
# As the correlation nears -1 or 1, the density gains a sharp edge, and the error in space falls slowly and unevenly. It
# can then be five times what the coarser passes show. So between these correlations its weight rises to that.
_CORRELATIONS, _SPACE_WEIGHTS = np.array([0.96, 0.99, 0.999]), np.array([1.0, 3.0, 5.0])


class Fixings(NamedTuple):
    """Dates on which the value jumps, as an Asian's does at its fixings. `terms` has one number for each date.

    `before(space, values, term)` gives the values just before a date, from the `values` just after it.
    """

    times: Array
    terms: Array
    before: Callable[[Nodes, Array, Array], Array]

    def on_steps(self, space: Nodes, steps: GridSteps) -> Callable[[Array, Array], Array]:
        """`before` as a function of a step's index and the values, which is what `Pass.backward` takes."""
        terms = self.terms[jnp.minimum(jnp.searchsorted(self.times, steps.times[1:]), len(self.times) - 1)]
        return lambda index, values: self.before(space, values, terms[index])


def states_and_extent(
    timeline: TimeGrid, method: Grid, tol: Array, points: tuple[int, ...]
) -> tuple[Array | None, GridExtent]:
    """Today's variances in the shape `points`, or None if the model has none, and how far the nodes must extend."""
    model = timeline.problem.model
    if (timeline.coefficients.factor is None) != (method.variances == 1):
        raise ValueError(
            f"the Diffusion of {type(model).__name__} must have a factor if, and only if, it has a field v0"
        )
    states = None if timeline.coefficients.factor is None else jnp.broadcast_to(as_float(model.initial_state), points)
    extent = extent_of(timeline, as_float(model.initial_state).max(), 2 - jnp.log(jnp.clip(tol, 1e-12, 1e-4)))
    return states, under_local_vol(extent, timeline, model) if has_local_vol(model) else extent


def price_tile(
    problem: Problem, tol: Array, method: Grid, *, skips_error: bool, reversible: bool, fixings: Fixings | None = None
) -> tuple[Array, ...]:
    """Per element: the price, its error, and its errors in space and in time as shares of the allowed error.

    `skips_error` leaves out the passes that measure the error in space, and `reversible` asks for loops that can be
    differentiated in reverse mode.
    """
    assert method.nodes
    assert method.variances
    market, model = problem.market, problem.model
    # These are the exercise dates. A European is a Bermudan with only one, and an American or a barrier has None.
    # So has a European under cash dividends or a local volatility, which is priced as a knock-out with no barrier.
    dates = date_times(problem.contract, today_of(market)) if isinstance(problem.contract, Bermudan) else None
    european = isinstance(problem.contract, European) and is_homogeneous(problem)
    dates = jnp.stack([as_float(problem.contract.expiry)]) if european else dates
    claim = claim_of(problem)
    problem = replaced(problem, contract=claim)
    # The grid is read at `points` pairs of spot and variance. Rebates or strikes can make the tile wider than that.
    points = jnp.broadcast_shapes((1,), *map(jnp.shape, (market.spot, claim.units, model.initial_state)))
    width = jnp.broadcast_shapes(points, jnp.shape(claim.rebate), jnp.shape(claim.strike))
    spots = jnp.broadcast_to(market.spot / claim.units, points)
    amount = claim.units * jnp.where(claim.is_rebate > 0, claim.rebate, 1.0)
    allowed = lax.stop_gradient(jnp.broadcast_to(tol * market.spot, width))

    ex_dates = ex_dates_of(market, claim.expiry, dates)
    events = fixings.times if fixings else ex_dates.among(dates) if ex_dates else dates
    exercisable = (claim.early > 0) & (not fixings and not european)
    exercisable = claim.american > 0 if dates is None and not is_homogeneous(problem) else exercisable
    ripples = exercisable if method.variances > 1 else None
    timeline = TimeGrid(problem, events, method.steps, tol, kinks=not fixings, ripples=ripples)
    states, extent = states_and_extent(timeline, method, tol, points)
    certain, certain_error = _along_forward(problem, timeline, extent, dates)
    # An element whose value is certain must not ask for more passes.
    needed = jnp.where(certain_error <= allowed / 2, jnp.inf, allowed * (1 - UNSEEN))

    def solve(resolution: Resolution, counts: Array) -> Array:
        """One pass, with these nodes and these numbers of time steps."""
        space = Nodes(claim, spots, states, extent, resolution)
        steps = timeline.steps(counts)
        local_vol = model.local_vol if has_local_vol(model) else None
        falls = ex_dates and Falls(ex_dates, space, steps, claim.early)
        one_pass = Pass(claim, space, steps, counts.sum(dtype=jnp.int32), local_vol, falls, reversible=reversible)
        if jnp.ndim(claim.strike):  # Several strikes share one spot, so the density is carried forward from it.
            return amount * one_pass.forward()
        if falls:
            return amount * one_pass.backward(functools.partial(one_pass.across_ex_date, dates))
        on_date = fixings.on_steps(space, steps) if fixings else None if dates is None else one_pass.exercised
        return amount * one_pass.backward(on_date)

    sizes = {"nodes": method.nodes, "variances": method.variances}
    values, in_space, in_time = run_passes(solve, timeline, needed, exercisable, **sizes, checks_space=not skips_error)
    in_space *= _weight_of_space(timeline.coefficients)
    # Interpolation and extrapolation can leave a value below that of exercising today.
    intrinsic = claim.right * (market.spot - claim.units * claim.strike)
    exercisable_today = (claim.american > 0) if dates is None else (dates <= today_of(market)).any()
    values = jnp.where(exercisable_today & (intrinsic > values), intrinsic, values)
    rounding = 64 * epsilon() * (market.spot + jnp.abs(values))
    error = in_space + in_time + UNSEEN * allowed + rounding
    price, error = better_of(
        (with_value(values, jnp.maximum(values, 0.0)), error), (certain, certain_error + rounding), allowed
    )
    return price, error, jnp.stack([in_space, in_time], axis=1) / allowed[:, None]


def _weight_of_space(coefficients: Diffusion) -> Array | float:
    if (factor := coefficients.factor) is None:
        return 1.0
    correlation = jnp.abs(factor.covariance).sum() / (jnp.sqrt(factor.noise * coefficients.variance).sum() + 1e-30)
    return jnp.interp(correlation, as_float(_CORRELATIONS), as_float(_SPACE_WEIGHTS))


def _samples(edges: Array, dates: Array | None) -> Array:
    """The times at which the forward's path matters: the `dates` and the expiry, or with none, many in no order."""
    if dates is not None:
        return jnp.append(dates, edges[0])
    return jnp.append(edges[-1] + (edges[0] - edges[-1]) * as_float(np.arange(1, _SAMPLES) / _SAMPLES), edges)


def _along_forward(
    problem: Problem, timeline: TimeGrid, extent: GridExtent, dates: Array | None
) -> tuple[Array, Array]:
    """The value if the spot keeps to its forward, and its error, which is large unless the spot can hardly move."""
    if problem.market.cash_dividends is not None:
        return _along_falling_forward(problem, timeline, extent, dates)
    claim: Claim = problem.contract
    market, edges = problem.market, timeline.edges
    times = _samples(edges, dates)
    times = times[jnp.argsort(lax.stop_gradient(times))] if dates is None else times
    carry, discount = log_growth(market, edges[-1], times)[:, None], market.discount(times)[:, None]
    gains = discount * claim.right * (market.spot * jnp.exp(carry) - claim.units * claim.strike)
    best = jnp.take_along_axis(gains, jnp.argmax(gains, axis=0)[None], axis=0)[0]
    best = jnp.where(best > 0, best, 0.0)
    # The payoff moves by no more than the spot does, and the spot stays within its tail bounds.
    best_error = market.spot * jnp.expm1(extent.spot.either) * lax.stop_gradient(discount * jnp.exp(carry)).max()
    if dates is not None:
        return best, lax.stop_gradient(best_error)
    # The best time may lie between two samples.
    interest = jnp.log(discount[-1])
    best_error += market.spot * jnp.abs(carry[-1] * (interest + carry[-1])) / _SAMPLES**2
    # A claim with no early exercise is a knock-out or its rebate.
    value, error = certain_value(problem, times, carry, extent.spot)
    return jnp.where(claim.early > 0, best, value), lax.stop_gradient(jnp.where(claim.early > 0, best_error, error))


def _along_falling_forward(
    problem: Problem, timeline: TimeGrid, extent: GridExtent, dates: Array | None
) -> tuple[Array, Array]:
    """The same under cash dividends. The path is also sampled just before each fall, unless there are `dates`."""
    claim, market, edges = problem.contract, problem.market, timeline.edges
    ex_dates = ex_dates_of(market, claim.expiry, dates)
    assert ex_dates
    worth = ex_dates.amounts * jnp.exp(-log_growth(market, edges[-1], ex_dates.times))
    left = lax.stop_gradient(1 - worth.sum() / jnp.min(market.spot))
    # A spot that may fall to 0 is left to the grid, and its path here must only stay finite.
    worth, times = jnp.where(left > _LEAST_LEFT, worth, 0.0), _samples(edges, dates)
    paid = ex_dates.times <= times[:, None]
    if dates is None:
        times, paid = jnp.append(ex_dates.times, times), jnp.append(ex_dates.times < ex_dates.times[:, None], paid, 0)
        order = jnp.argsort(lax.stop_gradient(times), stable=True)
        times, paid = times[order], paid[order]
    carry, discount = log_growth(market, edges[-1], times)[:, None], market.discount(times)[:, None]
    path = carry + jnp.log1p(-jnp.where(paid, worth, 0.0).sum(1, keepdims=True) / market.spot)
    gains = discount * claim.right * (market.spot * jnp.exp(path) - claim.strike)
    best = jnp.take_along_axis(gains, jnp.argmax(gains, axis=0)[None], axis=0)[0]
    # Dividends magnify the moves of the log-spot, and the best time to exercise may lie between two samples.
    error = (
        market.spot * jnp.expm1(extent.spot.either / jnp.maximum(left, _LEAST_LEFT)) * (discount * jnp.exp(carry)).max()
    )
    error += market.spot * jnp.abs(carry[-1] * (jnp.log(discount[-1]) + carry[-1])) / _SAMPLES**2
    value = jnp.where(best > 0, best, 0.0)
    if dates is None:
        # With its spot less the dividends' worth, a market without them has the same forward at expiry.
        ex_cash = replaced(without_cash_dividends(market), spot=market.spot - worth.sum())
        moves = path - jnp.log(ex_cash.spot / market.spot)
        held, doubt = certain_value(replaced(problem, market=ex_cash), times, moves, extent.spot)
        value, error = jnp.where(claim.american > 0, value, held), error + jnp.where(claim.american > 0, 0.0, doubt)
    return value, lax.stop_gradient(jnp.where(left > _LEAST_LEFT, error, jnp.inf))
