"""Barriers that are watched all the time, by a spectral Galerkin method for the pricing equation.

With `s` the time to expiry and `L` the model's generator, the undiscounted knock-out solves

    dU/ds = L U between the barriers,    U = 0 beyond them,    U = the payoff at s = 0.

This is the limit of the recursion on dates as its period goes to 0. `generator.py` has `L` on polynomials that vanish
at the barriers, and `time_steps.py` its exponential. Nothing is extrapolated in the number of dates, so a spot next to
the barrier is no harder than any other, and jumps across the barrier need no care.

A rebate is worth 1 at the barrier, so its value less 1 is carried, which vanishes there too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.base import EXTRAPOLATED
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.barrier import barrier_result
from jaxprice.engines.recursion.barrier_interval import BarrierInterval, BarrierProblem
from jaxprice.engines.recursion.engine import ONE_TERM, RecursionEngine, SizeChoices, TileResult, chosen, term_choices
from jaxprice.engines.recursion.generator import BandedGenerator, DenseGenerator, is_banded
from jaxprice.engines.recursion.periods import RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.runs import truncation_errors
from jaxprice.engines.recursion.time_steps import TimeResolution, evolve, first_steps, resolutions, sample_times
from jaxprice.market.market import today_of
from jaxprice.numerics import interval, normal
from jaxprice.numerics.precision import as_float

# The centre and the width of the filter on the degrees, as shares of their number.
_FILTER_CENTRE, _FILTER_WIDTH = 0.6, 0.1
# The filter is used where the highest polynomial has turned through this many radians since the nearer end.
_FILTERED_FROM = 50.0
# With a correlation near -1 or 1 the terms converge so slowly that a run with fewer shows only a third of their error.
_SLOW_CONVERGENCE = 4.0
# So do the modes if `2 kappa theta / sigma²` is below this, as the variance then rests near 0 and smooths nothing.
_LEAST_SMOOTHING_SHAPE = 0.05


class ContinuousBarrier(RecursionEngine):
    """Prices a `Survival` that has no dates."""

    interval_type: type[BarrierInterval] = BarrierInterval

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot", "contract.strike", "contract.rebate")

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        model = problem.model
        if model.traits.independent_increments:
            modes = SizeChoices((64, 128, 256, 512, 1024), first=64 if model.traits.continuous else 128, traced=256)
            terms = ONE_TERM
        elif is_banded(model):
            modes = SizeChoices((128, 384, 768), first=128, traced=256)
            terms = SizeChoices((24, 36), first=24, traced=32)
        else:
            modes = SizeChoices((48, 64, 96, 128), first=48, traced=80)
            terms = term_choices(problem, first=16, traced=20)
        steps = first_steps(problem)
        return {"modes": modes, "terms": terms, "steps": SizeChoices((8, 32, 128, 512), first=steps, traced=2 * steps)}

    def _floats_needed(self, problem: Problem, method: Recursion) -> int:
        modes, terms = chosen(method.modes), 1 if problem.model.traits.independent_increments else chosen(method.terms)
        return 24 * modes * terms**2 if is_banded(problem.model) else 4 * (modes * terms) ** 2

    def evolved(
        self,
        span: BarrierInterval,
        generator: DenseGenerator | BandedGenerator,
        run: TimeResolution,
        steps: int,
        payoffs: Array,
        one: Array,
    ) -> Array:
        """Today's coefficients, from the inner products of the `payoffs` and of the constant `one`."""
        return evolve(span.problem, generator, run, steps, payoffs, discounts=span.problem.contract.at_hit, one=one)

    def price_tile(self, problem: BarrierProblem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        option, model, market = problem.contract, problem.model, problem.market
        now = today_of(market)
        life = option.expiry - now
        times = sample_times(now, life)
        span = self.interval_type(problem, times, tol, method, plan.runs)
        basis, life = span.basis, jnp.maximum(life, 1e-12)
        generator = BandedGenerator(basis) if is_banded(model) else DenseGenerator(basis, now, now + life)

        def inner_products(series: Array) -> Array:
            return einsum("pkn,pnwi->pkiw", generator.functions, series).reshape(-1, series.shape[2])

        one = inner_products(span.one())
        payoffs = jnp.where(option.is_rebate > 0, -one, inner_products(span.at_expiry()))
        at_variance = jnp.ones(1) if span.variance.constant else span.variance.at(as_float(model.initial_state))

        def one_run(run: TimeResolution) -> Array:
            at_spots = _polynomials_at_spots(span, run.share_of_modes)
            functions = einsum("pkn,pwn,i->pkiw", generator.functions, at_spots, at_variance).reshape(len(one), -1)
            today = self.evolved(span, generator, run, chosen(method.steps), payoffs, one)
            return (functions * today).sum(axis=0)

        values = lax.map(one_run, resolutions(basis, plan.runs))
        discount = market.discount(option.expiry)
        rebates = option.rebate * (1 + values) * jnp.where(option.at_hit > 0, 1.0, discount)
        values = jnp.where(option.is_rebate > 0, rebates, values * discount * jnp.exp(span.tilt * span.spots))
        by_modes, by_terms = truncation_errors(values[: plan.runs]).T
        if not span.variance.constant:
            by_terms *= _SLOW_CONVERGENCE
            by_modes *= jnp.where(span.variance.shape < _LEAST_SMOOTHING_SHAPE, _SLOW_CONVERGENCE, 1.0)
        errors = jnp.column_stack([by_modes, by_terms, jnp.abs(values[-1] - values[0])])
        # A generator moves mass over a distance only by jumps, so a diffusion cannot wrap around.
        wrap_period = 0.0 if model.traits.continuous else 2 + span.widest_move / basis.half_length
        path = jnp.append(now, times), jnp.append(0.0, span.drift)
        return barrier_result(span, *path, values[0], errors, jnp.broadcast_to(wrap_period, values[0].shape))


def _polynomials_at_spots(span: BarrierInterval, share_of_modes: Array) -> Array:
    """The Legendre polynomials at the spots, with the axes (parity, spot, degree // 2).

    Jumps make the value singular at the barrier, and its series then has Gibbs oscillations everywhere. Away from the
    ends, a smooth filter on the degrees removes them.
    """
    basis = span.basis
    positions, count = jnp.clip(basis.position(span.spots), -1, 1), share_of_modes * basis.modes
    values = interval.legendre(basis.modes, positions).T
    if span.variance.constant and not span.problem.model.traits.continuous:
        inside = count * jnp.arccos(jnp.abs(lax.stop_gradient(positions))) > _FILTERED_FROM
        filters = normal.cdf((_FILTER_CENTRE - as_float(np.arange(basis.modes)) / count) / _FILTER_WIDTH)
        values *= jnp.where(inside[:, None], filters, 1.0)
    return interval.by_parity(values)
