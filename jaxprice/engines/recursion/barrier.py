"""Barriers on a list of dates, by a backward recursion on a Legendre series.

With `U_k` the value on date `k`, discounted to today, and `I` the interval between the barriers,

    U_k(x, v) = 1{x in I} E[U_{k+1}(x + dx, V') | V = v].

`legendre.py` does the expectation and the cut-off in one step. The recursion starts from the payoff, and its last
expectation is taken at today's spots and variance.

A rebate goes through the same code, so that both parts of a barrier option share one program. With `D_k` the discount
factor for a hit on date `k`, and 0 after the last date, a rebate of 1 is worth

    D_1 + sum_k (D_{k+1} - D_k) P(no hit up to date k):

it is paid on the first date, and each path that survives a date defers it to the next.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.schedule import date_count, date_slots, date_times, listed_dates
from jaxprice.engines.barriers.certain import better_of, certain_value
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.barrier_interval import BarrierInterval, BarrierProblem, HalfOpenInterval
from jaxprice.engines.recursion.engine import ONE_TERM, RecursionEngine, SizeChoices, TileResult, choices_from_rows
from jaxprice.engines.recursion.legendre import Condensed
from jaxprice.engines.recursion.periods import Periods, RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.runs import truncation_errors
from jaxprice.market.market import today_of
from jaxprice.numerics import interval
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.tracing import is_traced

# Modes and terms.
_SIZES = (48, 12), (96, 24), (160, 32), (256, 36), (384, 40)
_LOOSE_SIZES = 32, 8
# Beyond this many dates, the layer next to the barrier is too thin for the first row. They compile apart in any case.
_MANY_DATES, _SIZES_FOR_MANY_DATES = 512, (64, 12)
# Beyond this, the powers of a period's matrix cost more than a year of daily steps does.
_MOST_MODES_TO_SQUARE = 128


def barrier_result(
    span: BarrierInterval, times: Array, drift: Array, values: Array, errors: Array, wrap_period: Array
) -> TileResult:
    """The recursion's values with their whole error, or the certain value where the outcome is in no doubt.

    `errors` are those of truncation, by size. The tails, rounding and any wrapping around add to them.
    """
    bound = span.value_bound
    error = errors.sum(-1) + 2 * span.tail_error + 64 * epsilon() * jnp.sqrt(1.0 + jnp.argmax(times)) * bound
    error += jnp.where(wrap_period > span.basis.wrap_period, bound, 0.0)
    certain, certain_error = certain_value(span.problem, times, drift[:, None], span.life)
    certain_error = jnp.where(span.has_falls, jnp.inf, certain_error)
    best = better_of((values, error), (certain, certain_error + 2 * span.tail_error), span.allowed)
    return TileResult(*best, errors, wrap_period)


class DiscreteBarrier(RecursionEngine):
    """Prices a `Survival` on dates."""

    def free(self, problem: BarrierProblem) -> tuple[str, ...]:
        """A pass back from the payoff serves every spot, and a pass forward from the spot serves every strike."""
        return "market.spot" if math.prod(np.shape(problem.market.spot)) > 1 else "contract.strike", "contract.rebate"

    def reads_off_state(self, problem: Problem) -> bool:
        return math.prod(np.shape(problem.contract.strike)) == 1

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        if problem.model.traits.independent_increments:
            return {"modes": SizeChoices((80, 256, 512, 1024), first=80, traced=256, tight=128), "terms": ONE_TERM}
        rows = _SIZES if date_slots(problem.contract) <= _MANY_DATES else (_SIZES_FOR_MANY_DATES, *_SIZES[1:])
        return choices_from_rows(problem, ("modes", "terms"), rows, first=0, traced=(144, 20), loose=_LOOSE_SIZES)

    def _usual_wrap_period(self, problem: BarrierProblem) -> float:
        """An interval with an open end is lengthened until one period's move fits, so the least period serves it."""
        option = problem.contract
        is_open = not is_traced(option) and np.all((option.lower <= 0) | (option.upper == np.inf))
        if is_open and problem.model.traits.continuous:
            return interval.LEAST_PERIOD
        return super()._usual_wrap_period(problem)

    def price_tile(self, problem: BarrierProblem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        option, market = problem.contract, problem.market
        times = date_times(option, today_of(market))
        span = HalfOpenInterval(problem, times, tol, method, plan.runs)
        basis = span.basis
        to_today, wrap_period = span.to_today(times[0])
        if listed_dates(option) is None:
            payoffs = span.at_expiry()
        else:
            payoffs, needed_after_last_date = span.before_expiry(times[-1])
            wrap_period = jnp.maximum(wrap_period, needed_after_last_date)

        # The contract is an option or a rebate, and the discount factors of the other are set to 0.
        discount = jnp.where(option.is_rebate > 0, 0.0, market.discount(option.expiry))
        held = discount * span.holds_forward()
        legs = held * jnp.stack([jnp.atleast_1d(option.strike), jnp.ones_like(held)])
        rebate_discounts = market.discount(option.paid_at(times)) * option.is_rebate
        # With several strikes the sweep is transposed, which only a loop of known length can be.
        plan = plan if payoffs.shape[2] == 1 else self.in_mode(plan, "any")
        periods = Periods[Array | Condensed](problem, plan, times[:-1], times[1:], basis.matrix, basis.condensed)
        one, remainder, far_values = span.one(), basis.far_field.remainder_series()[..., None], span.far_values(times)

        def sweep(payoff: Array, legs: Array, discounts: Array | np.ndarray) -> Array:
            """Today's values, per run and spot. `legs` has each run's units of cash and asset beyond the open end."""
            deferrals = jnp.append(discounts[1:], 0.0) - discounts
            option_far = far_values[:, 0, :, None] * legs[0] + far_values[:, 1, :, None] * legs[1]
            # Beyond the open end no hit is to come, so all the deferrals from this date on are earned.
            rebate_far = (span.is_open * discounts)[:, None, None] * as_float(np.array([[-1.0], [0.0]]))
            # The amounts on each date, and the expectations of the next date's as seen from it.
            far, expected = option_far + rebate_far, option_far[:-1] + rebate_far[1:]

            def step(series: Array, matrix: Array | Condensed, carry: Array | None, date: tuple[Array, ...]) -> Array:
                deferral, far, expected = date
                added = basis.constant_in_variance(expected[0] * remainder[0] + expected[1] * remainder[1])
                return (basis.step_back(series, matrix, carry, far) + added + deferral * one) * basis.kept

            last = payoff * basis.kept + deferrals[-1] * one
            if isinstance(matrix := periods.common_matrix, Condensed) and basis.modes <= _MOST_MODES_TO_SQUARE:
                shapes = jnp.stack([*matrix.inflow, *jnp.broadcast_arrays(*remainder[..., None], one, last)[:3]])
                each_run = jnp.broadcast_to(deferrals[:-1, None, None], (len(expected), 1, plan.runs))
                amounts = jnp.concatenate([far[1:], expected, each_run], axis=1)
                first = basis.steps_back(last, matrix, shapes, amounts, date_count(option) - 1, plan.mode)
            else:
                first = periods.fold(step, last, (deferrals[:-1], far[1:], expected), backwards=True)
            return to_today(first, far[0]) + (far[0][..., None] * span.far_remainder_today()[:, None]).sum(axis=0)

        payoffs, legs_by_run = discount * payoffs, jnp.broadcast_to(legs[:, :1], (2, plan.runs))
        if payoffs.shape[2] == 1:
            values = sweep(payoffs, legs_by_run, rebate_discounts)
        else:
            # Only an option has several strikes. The sweep is linear in the payoff, and its transpose carries the
            # density forward from the one spot, after which each strike is an inner product.
            linear = functools.partial(sweep, discounts=np.zeros(len(times), rebate_discounts.dtype))
            density, beyond = jax.linear_transpose(linear, basis.kept, legs_by_run)(jnp.ones((plan.runs, 1)))
            values = einsum("pnli,pnwi->lw", density, payoffs) + einsum("sl,sw->lw", beyond, legs)
        values = (values + rebate_discounts[0]) * jnp.where(option.is_rebate > 0, option.rebate, 1.0)
        result = barrier_result(span, times, span.drift, values[0], truncation_errors(values), wrap_period)
        # Both sizes rise together, so that a whole book needs only the few programs of `_SIZES`.
        errors = result.error_by_size
        return result._replace(error_by_size=jnp.broadcast_to(errors.max(-1, keepdims=True), errors.shape))
