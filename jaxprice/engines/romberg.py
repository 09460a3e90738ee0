"""A continuous average as the limit of trapezoid rules, by Romberg's extrapolation of their prices.

If the average is taken by a trapezoid rule of `n` periods, the price is

    P(n) = P + c_1 / n² + c_2 / n⁴ + c_3 / n⁶ + ...,

where `P` is that of the continuous average. Four *levels*, with `n` an eighth, a quarter, a half and all of `steps`,
remove those three terms. They lie on a new first axis of the batch. The error is the difference from the extrapolation
of the finest three levels, plus the levels' own errors.

That series holds only if no period straddles a knot of a curve. So with curves the coarsest level has more periods,
which end on the knots, and each finer level halves those of the one before.
"""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.asian import Asian
from jaxprice.engines.base import Engine, Estimate, Plan, estimate_of
from jaxprice.engines.knots import cut_at_knots, equal_steps, knots_of, share_out
from jaxprice.engines.methods import Fourier, Recursion, filled
from jaxprice.engines.problem import Problem
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.extrapolation import limit_weights
from jaxprice.numerics.loops import largest_in_batch
from jaxprice.numerics.platform import heavy_tiles_at_once
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.pytree import ALL_AXES, number, replaced, static
from jaxprice.runtime.tiles import Tiling

# The finest level has this many periods for each of the coarsest's.
_FINEST = 8
_SHARES = np.array([1, 2, 4, _FINEST]) / _FINEST
_BEST = limit_weights(_SHARES, (2, 4, 6))
_NEXT_BEST = np.append(0.0, limit_weights(_SHARES[1:], (2, 4)))
_THIRD_BEST = np.append([0.0, 0.0], limit_weights(_SHARES[2:], (2,)))
# A plain call stops adding steps once it has this many times as many as it began with.
_MOST_GROWTH = 16
# A variance responds to a load in far less time than a coarse period, and the series then holds only for the finest
# levels. The true error can be twenty times the last change of the extrapolation, or more if that change vanishes by
# chance. So the last two changes have these weights, and there are this many times the usual steps.
_STIFF_WEIGHTS, _STIFF_STEPS = (32.0, 2.0), 4


class Sampled(Asian):
    """A continuous Asian whose window is cut into about `share * steps` periods. Any further ones have no length."""

    share: Numeric = number(default=1.0, kw_only=True)
    steps: int = static(default=_FINEST, kw_only=True)
    knots: Numeric = number(default=None, kw_only=True, axes=ALL_AXES, optional=True)  # Periods must end on these.

    def progress(self, begin: Array, *, graded: bool = False) -> tuple[Array, int | Array]:
        """The ends of the periods as shares of the window from `begin`, and how many periods need to be taken.

        They are even in that share, or if `graded` in its square root.
        """
        if self.knots is None:
            clock = jnp.minimum(np.arange(self.steps + 1) / (self.share * self.steps), 1.0)
            return clock**2 if graded else clock, self.steps
        length, coarsest = self.expiry - begin, self.steps // _FINEST
        knots = cut_at_knots(self.knots, begin, as_float(self.expiry))[1:-1]
        shares = jnp.where(length > 0, (knots - begin) / jnp.where(length > 0, length, 1.0), 1.0)
        edges = jnp.concatenate([jnp.zeros(1), jnp.sqrt(shares) if graded else shares, jnp.ones(1)])
        counts = share_out(coarsest, jnp.diff(lax.stop_gradient(edges))) * as_float(self.share * _FINEST).astype(
            "int32"
        )
        clock = equal_steps(edges, counts, _FINEST * (coarsest + len(counts)))
        return clock**2 if graded else clock, largest_in_batch(counts.sum(dtype=jnp.int32))


def _steps(method: Fourier | Recursion) -> int:
    assert method.steps
    return method.steps


def _is_stiff(problem: Problem) -> bool:
    return not problem.model.traits.independent_increments


S = TypeVar("S", Fourier, Recursion)


class Romberg(Engine[Plan, S]):
    """Prices a continuous Asian with an engine for sampled ones."""

    def __init__(self, inner: Engine[Plan, S], steps: int) -> None:
        self.inner: Engine[Plan, S] = inner
        self.steps, self.name, self.prefers_reverse = steps, inner.name, inner.prefers_reverse

    def _sampled(self, problem: Problem, steps: int = _FINEST) -> Problem:
        """The problem at all four levels. The contract has been checked already, so its constructor is bypassed."""
        contract = object.__new__(Sampled)
        shares = _SHARES.reshape(-1, *[1] * len(problem.shape))
        # A geometric average takes the market's curves in closed form.
        knots = knots_of(problem.model if problem.contract.average == "geometric" else problem)
        steps = _FINEST * -(-steps // _FINEST)
        contract.__dict__.update(problem.contract.__dict__, share=shares, steps=steps, knots=knots)
        return replaced(problem, contract=contract)

    def tol(self, problem: Problem) -> float:
        return self.inner.tol(problem)

    def plan(self, problem: Problem) -> Plan:
        return self.inner.plan(self._sampled(problem))

    def compile_options(self, problem: Problem, plan: Plan) -> dict[str, bool]:
        return self.inner.compile_options(problem, plan)

    def tiling_of(self, problem: Problem) -> Tiling:
        alone = self.inner.tiling_of(problem)._replace(overhead=2048, pieces=((1, 1), (1, 64)), call=0)
        return alone.at_once(heavy_tiles_at_once())

    def for_derivatives(self, plan: Plan) -> Plan:
        return self.inner.for_derivatives(plan)

    def _first_steps(self, problem: Problem) -> int:
        return self.steps * (_STIFF_STEPS if _is_stiff(problem) else 1)

    def traced_sizes(self, problem: Problem, requested: S) -> S:
        steps = 2 * self._first_steps(problem)
        return self.inner.traced_sizes(self._sampled(problem), filled(requested, steps=steps))

    def first_sizes(self, problem: Problem, tol: float, requested: S) -> S:
        steps = self._first_steps(problem)
        return self.inner.first_sizes(self._sampled(problem), tol, filled(requested, steps=steps))

    def larger_sizes(self, problem: Problem, tol: float, requested: S, method: S, estimate: Estimate) -> S | None:
        if not np.all(estimate.detail.converged):
            larger = self.inner.larger_sizes(
                self._sampled(problem, _steps(method)), tol / 4, requested, method, estimate.detail
            )
            if larger not in (None, method):
                return larger
        # More steps are no help where the levels' own errors fill the tolerance.
        own = np.tensordot(np.abs(_BEST), np.asarray(estimate.detail.error), 1)
        helped = ~np.asarray(estimate.converged) & (2 * own < np.asarray(estimate.error))
        if requested.steps is None and _steps(method) < _MOST_GROWTH * self._first_steps(problem) and helped.any():
            return dataclasses.replace(method, steps=_steps(method) * 4)
        return None

    def evaluate(self, problem: Problem, plan: Plan, tol: Array, method: S) -> Estimate:
        levels = self.inner.evaluate(self._sampled(problem, _steps(method)), plan, tol / 4, method)

        def combine(weights: Numeric, values: Array) -> Array:
            return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")

        changes = jnp.abs(combine(np.stack([_BEST - _NEXT_BEST, _NEXT_BEST - _THIRD_BEST]), levels.price))
        error = combine(np.array(_STIFF_WEIGHTS), changes) if _is_stiff(problem) else changes[0]
        error += combine(np.abs(_BEST), levels.error)
        return estimate_of(problem, tol, not_negative(combine(_BEST, levels.price)), error, levels)
