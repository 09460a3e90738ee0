"""The exponential of a generator, applied by repeated solves with one factorisation.

This solves `dU/ds = (L - r) U + f` in the time to expiry `s`, where `L` is the generator of `generator.py` with the
forward's drift in it. Over a step of length `h`, the exponential is replaced by a rational function with one pole,

    exp(h L) = sum_{k = 1}^{6} a_k (1 - gamma h L)^-k + O(h^6),

so that all six stages solve with the same matrix. With `gamma = 0.2` this is L-stable (Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.6). It damps the high frequencies of a kinked payoff at once, and a few
steps serve a whole life. A step takes each curve at its mean, and ends on every knot, so stepped curves are exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.knots import curves_in, cut_at_knots, equal_steps, knots_of, share_out
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.generator import BandedGenerator, DenseGenerator, Symbol
from jaxprice.engines.recursion.legendre import LegendreBasis
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.runs import RUN_SHARES
from jaxprice.market.curves import PiecewiseConstant, has_curves, integral
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics.loops import fold_first, largest_in_batch
from jaxprice.numerics.precision import Numeric, as_float, epsilon
from jaxprice.numerics.solvers import Solver

# `gamma`, and the `a_k` that match the first six Taylor coefficients of the exponential.
_POLE, _STAGES = 0.2, 6
_MIXTURE = np.linalg.solve(
    [[math.comb(k + n, n) * _POLE**n for k in range(_STAGES)] for n in range(_STAGES)],
    [1 / math.factorial(n) for n in range(_STAGES)],
)
# The times at which the forward's path is sampled, to find the range of log-spots.
_SAMPLES = 64
# The most that the shares of `_step_times` add up to.
_SUM_OF_SHARES = 1.25

# The inner products of `U` with the generator's functions, and its coefficients.
State = tuple[Array, Array]


class TimeResolution(NamedTuple):
    """What tells one run from another. Runs go one after another here, since each has its own matrix to factorise."""

    share_of_modes: Array
    kept: Array  # 1 for the functions that the run has, and 0 for the others.
    row_weights: Array
    parts: Array  # The steps into which it cuts each of those of `_step_times`.


class _Stage(NamedTuple):
    """One stage of a step: it solves `(1 - gamma h (L - r)) U' = U + gamma h f`."""

    solve: Solver
    source: Array  # The inner products of `gamma h f`.


def resolutions(basis: LegendreBasis, runs: int) -> TimeResolution:
    """The runs on a first axis. If errors are wanted, one more run has every function and half the time steps."""
    indices = np.append(np.arange(runs), 0)[: runs + (runs > 1)]
    kept = jnp.moveaxis(basis.kept, 2, 0).reshape(runs, -1)[indices]
    parts = jnp.asarray(np.where(np.arange(len(indices)) == runs, 1, 2).astype(np.int32))
    return TimeResolution(as_float(RUN_SHARES[indices, 0]), kept, as_float(basis.row_weights.T[indices]), parts)


def sample_times(now: Numeric, life: Array) -> Array:
    """Evenly spaced times up to expiry, which stand in for the dates of a contract that has none."""
    return now + life * as_float(np.arange(1, _SAMPLES + 1) / _SAMPLES)


def _is_stepped(problem: Problem) -> bool:
    """Whether the model and the market stay the same between their knots."""
    return all(isinstance(curve, PiecewiseConstant) for curve in curves_in(problem))


def first_steps(problem: Problem) -> int:
    """The steps to try first. A mean over each step is only of second order for a curve that slopes."""
    return 8 if _is_stepped(problem) else 32


def _step_times(problem: Problem, now: Array, life: Array, steps: int) -> tuple[Array, int | Array]:
    """The times that part the steps, from `now` on, and how many of the steps are not padding.

    At each knot the value grows a thin layer next to the barrier, which the time up to today smooths away. That takes
    more steps near today, so an interval gets its share of the life or of its square root, whichever is larger.
    """
    if (knots := knots_of(problem)) is None:
        return now + life * as_float(np.linspace(0, 1, steps + 1)), steps
    edges = cut_at_knots(knots, now, now + life)
    elapsed = lax.stop_gradient((edges - now) / life)
    counts = share_out(steps, jnp.maximum(jnp.diff(elapsed), jnp.diff(jnp.sqrt(elapsed))))
    times = equal_steps(edges, counts, math.ceil(_SUM_OF_SHARES * steps) + len(counts))
    # Under `vmap`, an element with fewer steps than the most takes some of no length.
    return times, largest_in_batch(counts.sum(dtype=jnp.int32))


def evolve(
    problem: Problem,
    generator: DenseGenerator | BandedGenerator,
    run: TimeResolution,
    steps: int,
    initial: Array,
    *,
    discounts: Numeric = 0.0,
    one: Numeric = 0.0,
    forcing: Callable[[Symbol], Array] | None = None,
) -> Array:
    """The coefficients of `U` today, with the axes (function, element).

    `initial` has the inner products of `U` at expiry with the generator's functions, and `one` those of the constant.
    If `discounts` is 1, then `r` is the market's rate and `f` is `-r`, so that `1 + U` is discounted. If it is 0, then
    `r` is 0, and `forcing` may give the inner products of an `f` from the symbol of `L`.
    """
    basis, market = generator.basis, problem.market
    now, kept = as_float(today_of(market)), run.kept[:, None]
    life = jnp.maximum(problem.contract.expiry - now, 1e-12)
    times, count = _step_times(problem, now, life, -(-steps // 2))

    def stage_of(start: Array, span: Array, length: Array) -> _Stage:
        """For steps of this `length`, with the model and the market averaged over `span`."""
        drift = log_growth(market, start, start + span) / span
        interest = discounts * integral(market.rate, start, start + span) / span

        def symbol(z: Array) -> Array:
            own = basis.variance.rate_of_change(z, start, start + span)
            return own + jnp.eye(basis.variance.terms)[..., None] * (drift * z - interest)

        source = (forcing(symbol) if forcing else 0.0) - interest * one
        return _Stage(generator.solver(symbol, _POLE * length, kept, run.row_weights), _POLE * length * source)

    def step(state: State, stage: _Stage) -> State:
        def solved(products: Array, _: None) -> State:
            values = stage.solve((products + stage.source) * kept)
            return generator.products(values), values

        values = einsum("s,saw->aw", _MIXTURE, lax.scan(solved, state[0], length=_STAGES)[1])
        return generator.products(values), values

    shared = None if has_curves(problem) else stage_of(now, life, life / (count * run.parts))

    def in_parts(state: State, ends: tuple[Array, Array]) -> State:
        span = jnp.maximum(ends[1] - ends[0], 8 * epsilon() * (life + jnp.abs(ends[0])))
        length = span / run.parts
        common = shared or (stage_of(ends[0], span, length) if _is_stepped(problem) else None)

        def part(state: State, index: Array) -> tuple[State, None]:
            def taken() -> State:
                return step(state, common or stage_of(ends[0] + index * length, length, length))

            return lax.cond(index < run.parts, taken, lambda: state), None

        return lax.scan(part, state, jnp.arange(2, dtype=jnp.int32), reverse=True)[0]

    turn = jax.checkpoint(in_parts, prevent_cse=False)
    return fold_first(count, turn, (initial, initial), (times[:-1], times[1:]), reverse=True)[1]
