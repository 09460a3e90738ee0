"""Barriers that are watched all the time, under a Lévy model with cash dividends.

Between ex-dates this is the Galerkin method of `continuous.py`. On an ex-date with the dividend `D`, the value `U` just
before is the projection on the same polynomials of

    U(S) = U'(S - D),

where `U'` is the value just after. `U'` is 0 below a lower barrier. With no such barrier, a spot that falls below the
interval counts as 0, where a put is worth its strike and no barrier is ever hit. The quadrature is split at that point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.ex_dates import ExDates, ex_dates_of
from jaxprice.engines.methods import Recursion
from jaxprice.engines.recursion.barrier_interval import BarrierInterval, BarrierProblem
from jaxprice.engines.recursion.continuous import ContinuousBarrier
from jaxprice.engines.recursion.generator import BandedGenerator, DenseGenerator
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.time_steps import TimeResolution, evolve
from jaxprice.market.market import MovedMarket, today_of, without_cash_dividends
from jaxprice.numerics import interval
from jaxprice.numerics.loops import fold_first
from jaxprice.numerics.precision import as_float
from jaxprice.runtime.pytree import replaced, unchecked


class _FallingInterval(BarrierInterval):
    """The interval, with room below for the dividends. Its `problem` is the one without them."""

    def __init__(self, problem: BarrierProblem, times: Array, tol: Array, method: Recursion, runs: int) -> None:
        ex_dates = ex_dates_of(problem.market, problem.contract.expiry)
        assert ex_dates
        self.ex_dates: ExDates = ex_dates
        self._tol = tol
        super().__init__(replaced(problem, market=without_cash_dividends(problem.market)), times, tol, method, runs)

    @property
    def has_falls(self) -> Array:
        return (self.ex_dates.amounts > 0).any()

    def _ends(self, low: Array, high: Array, method: Recursion) -> tuple[Array, Array]:
        lowest, cash = jnp.exp(self.low), lax.stop_gradient(self.ex_dates.amounts.sum()) / self.origin
        # Paths that wander out of the interval near 0 are lost. They are the chance that the spot falls to the sum of
        # the dividends, times about the interval's end over that sum. The chance is judged as if the tail were normal.
        reached = jnp.minimum(jnp.log(jnp.clip(cash / jnp.exp(self.spots.min()), 1e-30, 1.0)) / -self.room[0], 1.0)
        near_zero = jnp.maximum(cash * jnp.exp(-self.depth * (1 - reached**2)), self._tol)
        fallen = lax.stop_gradient(jnp.log(jnp.maximum(lowest - cash, jnp.minimum(lowest / 2, near_zero))))
        lower = self.problem.contract.log_levels(self.origin)[0]
        return jnp.where(lower >= low, low, jnp.maximum(jnp.minimum(fallen, low), lower)), high

    def before_fall(self, series: Array, amount: Array) -> Array:
        """The series just before a dividend, from that just after. The axes are (parity, degree // 2, element)."""
        basis, option, fall = self.basis, self.problem.contract, amount / self.origin
        bottom = jnp.exp(basis.centre - basis.half_length)

        def fallen(x: Array) -> Array:
            # The maximum only guards against rounding, and against a fall that leaves nothing of the interval.
            after = jnp.log(jnp.maximum(jnp.exp(x[0]) - fall, bottom))
            polynomials = interval.by_parity(interval.legendre(basis.modes, basis.position(after)).T)
            return einsum("pqn,pnw->wq", polynomials, series) * jnp.exp(self.tilt * (after - x[0]))

        split, one = jnp.minimum(basis.position(jnp.log(bottom + fall)), 1.0)[None], jnp.ones(1)
        at_zero = jnp.where(option.is_rebate > 0, -1.0, (1 - self.tilt) * jnp.atleast_1d(option.strike))
        below = jnp.where(option.lower > 0, 0.0, at_zero) * basis.project(jnp.ones_like, -one, split)
        return basis.project(fallen, split, one) + below


class ContinuousBarrierWithDividends(ContinuousBarrier):
    """Prices a `Survival` that has no dates. Each period between ex-dates takes the method's `steps`."""

    interval_type = _FallingInterval

    def evolved(
        self,
        span: BarrierInterval,
        generator: DenseGenerator | BandedGenerator,
        run: TimeResolution,
        steps: int,
        payoffs: Array,
        one: Array,
    ) -> Array:
        assert isinstance(span, _FallingInterval)
        problem, (times, amounts) = span.problem, span.ex_dates
        option, market, expiry = problem.contract, problem.market, as_float(problem.contract.expiry)

        def period(after: Array, row: Array) -> Array:
            start, end, amount = row
            before = einsum("pkn,pnw->pkw", generator.functions, span.before_fall(after, amount)).reshape(payoffs.shape)
            seen_from_start = unchecked(MovedMarket, market.spot, market.rate, market.dividend, None, start)
            own = replaced(problem, contract=replaced(option, expiry=end), market=seen_from_start)
            earlier = evolve(own, generator, run, steps, before, discounts=option.at_hit, one=one)
            return einsum("pkn,pkw->pnw", generator.functions, earlier.reshape(after.shape))

        # The first of the times that are the expiry ends the last period, and any dividends on it come with it.
        ends = jnp.append(times, expiry)
        falls = jnp.where(ends < expiry, jnp.append(amounts, 0.0), span.ex_dates.on(expiry))
        table = jnp.stack([jnp.append(today_of(market), times), ends, falls], axis=1)
        # A fall on the expiry moves the payoff's jump at the barrier inwards, so that must not be projected away first.
        last = jnp.where(option.is_rebate > 0, -span.one(), span.at_expiry())[..., 0]
        modes = span.basis.modes
        last *= interval.by_parity(as_float(np.arange(modes)) < run.share_of_modes * modes)[..., None]
        today = fold_first((times < expiry).sum() + 1, period, last, table, reverse=True)
        return einsum("pkn,pnw->pkw", generator.functions, today).reshape(payoffs.shape)
