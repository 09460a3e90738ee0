"""Lookbacks and variance swaps that watch the spot all the time.

Between steps the log-spot `x` is a Brownian bridge, whose chance `p_j(b)` of staying below a level `b` is known. With
`a` the highest of the log-spots at the steps and of the record so far, the highest spot has the conditional mean

    E[exp(max x)] = exp(a) + integral from a to infinity of exp(b) (1 - prod_j p_j(b)) db.

One more draw picks `b`. The kinks that `a` has in the two terms cancel, so second derivatives are unbiased too. The
lowest spot is the mirror image. Arrays have the axes (step, path).
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.dividends import log_shares
from jaxprice.engines.simulation.likelihood import levels_of
from jaxprice.engines.simulation.payoff import PathValues, Returns, SmoothedPayoff, log_of
from jaxprice.engines.simulation.survival import stays_inside
from jaxprice.market.market import log_growth, without_cash_dividends
from jaxprice.models.moves import deviation
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import once

# `b - a` is exponential, with this mean in deviations of one step. That is about what a bridge adds to the extreme.
_MEAN_EXCESS = 0.7


class BridgedLookback(SmoothedPayoff[Lookback, Returns]):
    continuous = bridged = True
    # The extreme depends on the finest detail of a path, where Sobol points gain little. 1e-4 would take minutes.
    tol: ClassVar[float] = 3e-4
    most_work: ClassVar[int] = 1 << 29

    def periods(self, contract: Lookback) -> int:
        return 1 + self.dividends

    def draw_shapes(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        return [(periods, 1), (1, 1)]

    def value(self, problem: Problem, path: Returns, draws: list[Array], rebated: bool) -> PathValues:
        contract, market, times = problem.contract, problem.market, path.timeline.times
        side, growth = contract.side, log_growth(market, times[:-1], times[1:])[:, None]
        steps = once(side * (growth + path.mean + deviation(path.variance) * draws[0][:, 0]))
        after_jumps = levels_of(steps + side * path.jump)[1:]
        ends = after_jumps - side * path.jump
        final = market.spot * jnp.exp(side * after_jumps[-1])
        surprise = final - without_cash_dividends(market).forward(contract.expiry)
        if self.dividends:  # A step ends with its jump, and then with any fall.
            shares = side * log_shares(contract, market, times, side * after_jumps)
            ends, final = ends + shares[:-1], final * jnp.exp(side * shares[-1])
            after_jumps += jnp.maximum(shares[:-1], shares[1:])

        known = (side * log_of(x / market.spot) for x in (contract.extreme, contract.strike) if x is not None)
        seen = jnp.maximum(jnp.maximum(ends, after_jumps).max(0), jnp.stack([0.0, *known]).max())
        mean_excess = _MEAN_EXCESS * deviation(lax.stop_gradient(path.diffusion).mean(0))
        uniform = normal.cdf(draws[1][0, 0])
        level = once(seen - mean_excess * jnp.log(uniform))
        skew = None if path.skew is None else side * path.skew[:, None]
        stays_below = stays_inside(ends - steps, ends, path.diffusion, skew, None, level).prod(0)
        record = jnp.exp(side * seen) + side * jnp.exp(side * level) * (1 - stays_below) * mean_excess / uniform

        discount = market.discount(contract.expiry)
        payoff = side * (market.spot * record - (final if contract.strike is None else contract.strike))
        has_bridges = (path.diffusion.sum(0) > 0) | (contract.expiry == 0)
        return PathValues(discount * payoff, discount * surprise, smoothed=has_bridges)


class QuadraticVariation(SmoothedPayoff[VarianceSwap, Returns]):
    """The limit of the squared log-returns of the steps. The first period is the wait for a window that opens later."""

    continuous = True

    def periods(self, contract: VarianceSwap) -> int:
        return 2 + self.dividends

    def draw_shapes(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        return [(periods, 1)] if self.dividends else []

    def fixings(self, contract: VarianceSwap, now: Array) -> Array:
        return jnp.stack([jnp.where(contract.start > 0, contract.start, now), contract.expiry])

    def value(self, problem: Problem, path: Returns, draws: list[Array], rebated: bool) -> PathValues:
        contract, market, times = problem.contract, problem.market, path.timeline.times
        squares, counts = path.mean**2 + path.variance, path.timeline.period == 1
        if self.dividends:  # The log-return of a fall depends on the spot, which must then be drawn.
            growth = log_growth(market, times[:-1], times[1:])[:, None]
            levels = levels_of(growth + path.mean + deviation(path.variance) * draws[0][:, 0])[1:]
            squares += jnp.diff(log_shares(contract, market, times, levels), axis=0) ** 2
            counts = times[1:] > contract.start
        total = jnp.where(counts[:, None], squares, 0.0).sum(0)
        return PathValues(market.discount(contract.expiry) * contract.amount(total))
