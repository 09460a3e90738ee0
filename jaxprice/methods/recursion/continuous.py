"""Barriers watched all the time: the limit of the recursion as its period goes to 0.

The step's derivative by its period is the model's generator. Projected onto polynomials that vanish at the barriers,
it is a matrix, whose exponential is applied by repeated solves with one factorisation. Nothing is extrapolated in the
number of dates, so a spot next to the barrier is no harder than any other, and jumps across it need no special care.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, lu_factor, lu_solve

from jaxprice.market.curves import integral
from jaxprice.methods.problem import Problem
from jaxprice.methods.recursion.barrier import with_fate
from jaxprice.methods.recursion.engine import Ladder, Recursive, Result, terms_ladder
from jaxprice.methods.recursion.frame import Frame
from jaxprice.methods.recursion.periods import Plan, has_curves
from jaxprice.methods.recursion.space import LANES, Space, contract, lane_errors
from jaxprice.methods.sizes import Recursion
from jaxprice.models.base import LevyModel
from jaxprice.numerics import interval, normal
from jaxprice.numerics.tracing import as_float

_SAMPLES = 64
# Paths have bounded variation, or nearly so, if the exponent's real part is below this times the highest frequency.
_SMOOTH = 0.05
# The filter on the degrees, as shares of their number, and the fewest radians from an end at which it is used.
_FILTER_CENTRE, _FILTER_WIDTH, _FILTERED_FROM = 0.6, 0.1, 50.0
# Each correction for a rate that is off its mean gains one order in the step.
_CORRECTIONS = 2
# exp(x) is a mixture of the first six powers of 1 / (1 - _POLE x), to fifth order. This pole makes that L-stable
# (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.6).
_POLE, _STAGES = 0.2, 6
_MIXTURE = np.linalg.solve(
    [[math.comb(k + n, n) * _POLE**n for k in range(_STAGES)] for n in range(_STAGES)],
    [1 / math.factorial(n) for n in range(_STAGES)],
)


@functools.lru_cache(maxsize=32)
def _vanishing(modes: int) -> np.ndarray:
    """Orthonormal polynomials that are 0 at both ends, as Legendre series. The last of each parity is blank."""
    at_one = interval.by_parity(np.sqrt(np.arange(modes) + 0.5))[:, None]
    raw = (np.eye(modes // 2 - 1, modes // 2) - np.eye(modes // 2 - 1, modes // 2, 1)) / at_one
    return np.pad(np.linalg.solve(np.linalg.cholesky(raw @ raw.mT), raw), ((0, 0), (0, 1), (0, 0)))


def _functions(space: Space, start: Array, end: Array) -> Array:
    """Those polynomials, or all of them where paths are too smooth for the value to be 0 at a barrier."""
    vanishing = as_float(_vanishing(space.modes))
    if not space.basis.constant:
        return vanishing
    z = space.z(space.steps.frequencies[-1:])
    roughness = -space.basis.rate_of_change(z, start, end).real.sum() / z.imag.sum()
    return jnp.where(roughness < _SMOOTH, jnp.eye(space.modes // 2), vanishing)


def _dense(space: Space, functions: Array, symbol: Array, row_weights: Array) -> Array:
    """The matrix, with axes (parity, degree, term) twice, of the operator with this symbol per pair of terms."""
    table = contract("pkn,pnr->pkr", functions, space.steps.table)
    symbol = interval.by_row(symbol, space.steps.even) * row_weights
    real, imag = symbol.real, symbol.imag
    blocks = jnp.stack([jnp.stack([real, imag]), jnp.stack([-imag, real])])
    size = space.modes * len(symbol)
    return contract("pnr,qmr,pqijr->pniqmj", table, table, blocks).reshape(size, size)


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves with `matrix`. Derivatives reuse its factors, and are never taken through them."""
    factors = lu_factor(lax.stop_gradient(matrix))
    return lambda values: lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        values,
        lambda _, x: lu_solve(factors, x),
        lambda _, x: lu_solve(factors, x, trans=1),
    )


class ContinuousBarrier(Recursive):
    def tol(self, problem: Problem) -> float:
        return 1e-5

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot", "contract.strike", "contract.rebate")

    def ladders(self, problem: Problem) -> dict[str, Ladder]:
        if isinstance(problem.model, LevyModel):
            modes = Ladder((64, 128, 256, 512, 1024), first=64 if problem.model._continuous else 128, traced=256)
        else:
            modes = Ladder((48, 64, 96), first=48, traced=80)
        steps = 32 if has_curves(problem) else 8
        terms = terms_ladder(problem, first=16, traced=20, most=20)
        return {"modes": modes, "terms": terms, "steps": Ladder((8, 32, 128, 512), first=steps, traced=2 * steps)}

    def _numbers(self, problem: Problem, method: Any) -> int:
        return int(4 * (method.modes * (1 if isinstance(problem.model, LevyModel) else method.terms)) ** 2)

    def price_tile(self, problem: Problem, plan: Plan, tol: Array, method: Recursion) -> Result:
        option, market = problem.contract, problem.market
        life = option.expiry - market._now
        times = market._now + life * as_float(np.arange(1, _SAMPLES + 1) / _SAMPLES)
        frame = Frame(problem, times, tol, method, plan.lanes)
        space, functions = frame.space, _functions(frame.space, market._now, market._now + jnp.maximum(life, 1e-12))

        def flat(series: Array) -> Array:
            return contract("pkn,pnwi->pkiw", functions, series).reshape(-1, series.shape[2])

        # A rebate is carried less 1, so that it too vanishes at the barrier.
        one = flat(frame.one())
        payoffs = jnp.where(option.is_rebate > 0, -one, flat(frame.at_expiry()))
        today = space.basis.at(as_float(problem.model._state)) if not space.basis.constant else jnp.ones(1)

        def on_lane(lane: Any) -> Array:
            reader = contract("pkn,pwn,i->pkiw", functions, _at_spots(frame, lane[0]), today).reshape(len(one), -1)
            return (reader * _evolve(frame, functions, payoffs, one, method.steps, *lane[1:])).sum(axis=0)

        # One more lane has every function and half the steps.
        lanes = np.append(np.arange(plan.lanes), 0)[: plan.lanes + (plan.lanes > 1)]
        kept = jnp.moveaxis(space.kept, 2, 0).reshape(plan.lanes, -1)[lanes]
        strides = np.where(np.arange(len(lanes)) == plan.lanes, 2, 1).astype(np.int32)
        values = lax.map(on_lane, (as_float(LANES[lanes, 0]), kept, as_float(space.row_weights.T[lanes]), strides))

        discount = market.discount(option.expiry)
        rebates = option.rebate * (1 + values) * jnp.where(option.at_hit > 0, 1.0, discount)
        values = jnp.where(option.is_rebate > 0, rebates, values * discount * jnp.exp(frame.tilt * frame.spots))
        errors = jnp.column_stack([lane_errors(values[: plan.lanes]), jnp.abs(values[-1] - values[0])])
        # Only jumps can wrap around in an instant.
        needed = 2 + frame.widest / space.half if not problem.model._continuous else 0.0
        path = jnp.append(market._now, times), jnp.append(0.0, frame.drift)
        return with_fate(frame, *path, values[0], errors, jnp.broadcast_to(needed, values[0].shape))


def _at_spots(frame: Frame, share: Array) -> Array:
    """The Legendre polynomials at the spots, for a lane with this share of them.

    Jumps make the value singular at the barrier, and its series then rings everywhere. Away from the ends, a smooth
    filter removes that.
    """
    space = frame.space
    positions, count = jnp.clip(space.position(frame.spots), -1, 1), share * space.modes
    values = interval.legendre(space.modes, positions).T
    if space.basis.constant and not frame.problem.model._continuous:
        inside = count * jnp.arccos(jnp.abs(lax.stop_gradient(positions))) > _FILTERED_FROM
        filters = normal.cdf((_FILTER_CENTRE - as_float(np.arange(space.modes)) / count) / _FILTER_WIDTH)
        values *= jnp.where(inside[:, None], filters, 1.0)
    return interval.by_parity(values)


def _evolve(
    frame: Frame,
    functions: Array,
    values: Array,
    one: Array,
    steps: Any,
    kept: Array,
    row_weights: Array,
    stride: Array,
) -> Array:
    """From expiry back to today in `steps / stride` equal steps, with the functions that are `kept`."""
    space, option, model, market = frame.space, frame.problem.contract, frame.problem.model, frame.problem.market
    steps += steps % 2
    life = jnp.maximum(option.expiry - market._now, 1e-12)
    length, z = life * stride / steps, space.z(space.steps.frequencies)
    identity, kept = jnp.eye(len(kept)), kept[:, None]
    shift = _dense(space, functions, z[None, None], row_weights)

    at_one = contract("pkn,pn->pk", functions, interval.by_parity(np.sqrt(np.arange(space.modes) + 0.5)))
    jumps = block_diag(*(jnp.outer(x, x) for x in at_one))

    def rates(start: Array, end: Array) -> tuple[Array, Array]:
        interest = option.at_hit * integral(market.rate, start, end)
        return market._carry(start, end) / (end - start), interest / (end - start)

    def prepare(start: Array, end: Array) -> tuple[Any, Array, Array]:
        drift, interest = rates(start, end)
        symbol = space.basis.rate_of_change(z, start, end) + jnp.eye(space.basis.terms)[..., None] * drift * z
        generator = _dense(space, functions, symbol, row_weights) - interest * identity
        if space.basis.constant:
            # The quadrature gives a pure drift the mean of a function's two sides at each end. This makes it one-sided.
            generator -= jnp.abs(symbol[0, 0, -1].imag / z[-1].imag) / space.half * jumps
        generator *= kept * kept.T
        return _solver(identity - _POLE * length * generator), drift, interest

    # A factorisation per step is dear with a variance axis, so there the mean rates get one, and the rest a correction.
    each_step = has_curves(model) or (space.basis.constant and has_curves(market))
    shared = None if each_step else prepare(as_float(market._now), market._now + life)

    def step(values: Array, index: Array) -> Array:
        end = market._now + life - index * length
        solve, mean_drift, mean_interest = shared or prepare(end - length, end)
        drift, interest = rates(end - length, end)

        def stage(power: Array, _: Any) -> tuple[Array, Array]:
            source = power - _POLE * length * interest * one * kept
            power = solve(source)
            for _ in range(_CORRECTIONS if shared and has_curves(market) else 0):
                moved = jnp.matmul(shift, power.reshape(len(shift), -1), precision="highest").reshape(power.shape)
                rest = (drift - mean_drift) * moved * kept - (interest - mean_interest) * power
                power = solve(source + _POLE * length * rest)
            return power, power

        return contract("s,saw->aw", _MIXTURE, lax.scan(stage, values, length=_STAGES)[1])

    def turn(values: Array, index: Array) -> tuple[Array, None]:
        return lax.cond(index * stride < steps, step, lambda same, _: same, values, index), None

    return lax.scan(jax.checkpoint(turn, prevent_cse=False), values * kept, as_float(np.arange(steps)))[0]
