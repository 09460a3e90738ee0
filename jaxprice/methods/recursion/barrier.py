"""Barriers on a list of dates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.barrier.fate import better_of, certain_fate
from jaxprice.methods.problem import Problem
from jaxprice.methods.recursion.engine import Ladder, Recursive, Result, terms_ladder
from jaxprice.methods.recursion.frame import Frame
from jaxprice.methods.recursion.periods import Plan, through_periods
from jaxprice.methods.recursion.space import contract, lane_errors
from jaxprice.methods.sizes import Recursion
from jaxprice.models.base import LevyModel
from jaxprice.numerics.tracing import epsilon


def spots_or_strikes(problem: Problem) -> tuple[str, ...]:
    """A pass back from the payoff serves every spot, and a pass forward from the spot serves every strike."""
    return ("market.spot" if math.prod(np.shape(problem.market.spot)) > 1 else "contract.strike", "contract.rebate")


def with_fate(frame: Frame, times: Array, drift: Array, values: Array, errors: Array, needed: Array) -> Result:
    """From the series' values per lane, or from the certain fate where that is better."""
    size = frame.size
    error = errors.sum(-1) + 2 * frame.lost + 64 * epsilon() * jnp.sqrt(1.0 + jnp.argmax(times)) * size
    error += jnp.where(needed > frame.space.period, size, 0.0)
    sure, doubt = certain_fate(frame.problem, times, drift[:, None], frame.whole)
    return Result(*better_of((values, error), (sure, doubt + 2 * frame.lost), frame.allowed), errors, needed)


class DiscreteBarrier(Recursive):
    def free(self, problem: Problem) -> tuple[str, ...]:
        return spots_or_strikes(problem)

    def ladders(self, problem: Problem) -> dict[str, Ladder]:
        count = problem.contract._count
        if isinstance(problem.model, LevyModel):
            modes = Ladder((128, 256, 512, 1024), first=128, traced=256)
        else:
            modes = Ladder(
                (48, 64, 96, 144, 224, 352), first=48 if count <= 64 else 64 if count <= 400 else 96, traced=144
            )
        return {"modes": modes, "terms": terms_ladder(problem, first=12, traced=20)}

    def price_tile(self, problem: Problem, plan: Plan, tol: Array, method: Recursion) -> Result:
        option, market = problem.contract, problem.market
        times = option._times(market._now)
        frame = Frame(problem, times, tol, method, plan.lanes)
        space = frame.space
        read, needed = frame.first_period(times[0])
        if option._listed_dates is None:
            payoffs = frame.at_expiry()
        else:
            payoffs, needed_by_tail = frame.before_expiry(times[-1])
            needed = jnp.maximum(needed, needed_by_tail)
        payoffs *= jnp.where(option.is_rebate > 0, 0.0, market.discount(option.expiry))
        # A rebate is paid on the first date, less what each date's survivors put off until the next.
        discounts = market.discount(option._paid_at(times)) * option.is_rebate
        deferrals = jnp.append(discounts[1:], 0.0) - discounts
        loop, one = through_periods(problem, plan, times[:-1], times[1:], space.matrix, space.condensed), frame.one()

        def sweep(payoff: Array, deferrals: Array) -> Array:
            def turn(values: Array, matrix: Array, carry: Array | None, deferral: Array) -> Array:
                return space.advance(values, matrix, carry) + deferral * one

            return read(loop(turn, payoff * space.kept + deferrals[-1] * one, deferrals[:-1], True))

        if payoffs.shape[2] == 1:
            values = sweep(payoffs, deferrals)
        else:  # Only an option has strikes, and the transposed sweep carries the density forward to all of them.
            backward = jax.linear_transpose(lambda x: sweep(x, jnp.zeros_like(deferrals)), space.kept)
            values = contract("pnli,pnwi->lw", backward(jnp.ones((plan.lanes, 1)))[0], payoffs)
        values = (values + discounts[0]) * jnp.where(option.is_rebate > 0, option.rebate, 1.0)
        return with_fate(frame, times, frame.drift, values[0], lane_errors(values), needed)
