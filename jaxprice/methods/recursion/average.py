"""Barriers on the running geometric average: the density carried forward with a third axis.

With `x` the log-distance of the spot from the barrier, the contract lives while the running sum `y` of `x` is
positive. `x` is on an even periodic grid. `y` is a Legendre series in a stretched variable, on which a date's shift
from `y` to `y + x` and its knock-out are one small matrix per `x`, the same on every date.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.barrier.fate import better_of, certain_fate
from jaxprice.methods.problem import Problem
from jaxprice.methods.reach import Reach, reach, reach_of_periods
from jaxprice.methods.recursion.circle import Circle
from jaxprice.methods.recursion.engine import Ladder, Recursive, Result
from jaxprice.methods.recursion.frame import LEAST_ROOM, lost_chance
from jaxprice.methods.recursion.periods import Plan, through_periods
from jaxprice.methods.recursion.space import contract
from jaxprice.methods.recursion.variance import VarianceBasis
from jaxprice.models.base import LevyModel
from jaxprice.numerics import interval
from jaxprice.numerics.elementary import cis, cos_sin
from jaxprice.numerics.tracing import as_float, epsilon

# The knock-out has a kink at x = 0. At these two places in a cell, its leading error in the trapezoid rule is 0
# and the next has opposite signs, so dates take turns on two grids.
_KINK_OFFSETS = 0.5 + np.array([-1, 1]) * 12**-0.5
# Two coarser runs estimate the error: their shares of the modes, levels and terms, and the weight of their gap.
_CHECKS = (((0.7, 0.84, 0.75), 1.25), ((0.5, 0.67, 0.55), 0.05))
# A payoff may be largest where the sum's range is cut off, and the series' errors there would swamp the rest. So the
# density is carried times an exponential of the sum, which grows by this exponent over the range.
_DAMPING = 11.0


class Sums:
    """Functions of the running sum on [0, top], orthonormal, so that no shift can amplify them."""

    def __init__(self, count: int, top: Array, bend: Array) -> None:
        self.count, self.top, self.bend, self.stretch = count, top, bend, jnp.arcsinh(top / bend)

    def _position(self, y: Array) -> Array:
        return 2 * jnp.arcsinh(y / self.bend) / self.stretch - 1

    def _slope(self, y: Array) -> Array:
        return self.stretch / 2 * jnp.sqrt(self.bend**2 + y * y)

    def at(self, y: Array) -> Array:
        return interval.legendre(self.count, self._position(y)) * lax.rsqrt(self._slope(y))

    def quadrature(self, first: Array, last: Array) -> tuple[Array, Array]:
        nodes, weights = map(as_float, interval.gauss(self.count * 5 // 4))
        first, last = self._position(first)[..., None], self._position(last)[..., None]
        y = self.bend * jnp.sinh(self.stretch / 2 * (first + (last - first) * nodes + 1))
        return y, weights * (last - first) * self._slope(y)

    def shifts(self, x: Array) -> Array:
        """Per `x`, the overlaps of function `n` at `y` with function `m` at `y + x`."""
        size = jnp.minimum(jnp.abs(x), self.top)
        y, weights = self.quadrature(jnp.zeros_like(x), self.top - size)
        values = self.at(jnp.stack([y, y + size[:, None]]))
        rising = contract("nxq,mxq->xnm", values[:, 0] * weights, values[:, 1])
        return jnp.where((x >= 0)[:, None, None], rising, rising.mT)


class Setting(NamedTuple):
    """One tile, oriented so that the barrier is below, and free of the sizes."""

    side: Array
    times: Array
    x: Array  # Today's distance, and the sum of the fixings so far.
    y: Array
    level: Array  # The log of the average at expiry if the final sum is 0.
    low: Array
    high: Array
    top: Array
    bend: Array
    damping: Array
    first: Reach
    skips: Array  # Whether the first date is today, and is in `y` already.


def _oriented(side: Array, bounds: Reach) -> Reach:
    """The wider of the bounds under two measures, seen from this side."""
    down, up = bounds.down.max(axis=0), bounds.up.max(axis=0)
    return Reach(jnp.where(side > 0, down, up), jnp.where(side > 0, up, down), bounds.variance[0])


def _set_up(problem: Problem, chance: Array) -> tuple[Setting, tuple[Array, Array]]:
    option, model, market = problem.contract, problem.model, problem.market
    now, times, count = as_float(market._now), option._times(market._now), option._count
    side = jnp.where(option.lower > 0, 1.0, -1.0)
    barrier = jnp.where(side > 0, option.lower, option.upper)
    skips = (times[0] <= now) & (count > 1)
    first_end = jnp.where(skips, times[min(1, count - 1)], times[0])

    tilts, depth = jnp.stack([0.0, jnp.where(option.right > 0, 1.0, 0.0)]), -jnp.log(chance)
    ends = jnp.stack([times[-1], first_end])
    spans = jax.vmap(lambda tilt: reach_of_periods(model, now, jnp.full(2, now), ends, tilt, depth))(tilts)
    whole, first = (_oriented(side, Reach(*(x[:, n] for x in spans))) for n in range(2))
    exposures = as_float(count - np.arange(count)) / count
    means = jax.vmap(lambda tilt: reach(model, jnp.append(now, times), exposures, tilt, depth + 1))(tilts)
    mean = _oriented(side, means)

    drift = market._carry(now, times) + jnp.zeros_like(times)
    past = jnp.log(option.past_fixings / market.spot).sum()
    known = option._fixings - count
    paths = (past + jnp.cumsum(drift)) / (known + np.arange(1, count + 1))
    share = count / option._fixings
    sure = certain_fate(problem, times, paths[:, None], Reach(*(share * x.max() for x in means[:2]), mean.variance))

    x = side * jnp.log(market.spot / barrier)
    y, drift = side * past + known * x, side * drift
    final = y + count * x
    # A barrier out of reach moves in to the edge of reach, which changes nothing and keeps the grids fine.
    ordinals = as_float(np.arange(1, count + 1))
    safe = (y + ordinals * (x - mean.down) + jnp.cumsum(drift) > 0).all()
    x = jnp.where(safe, lax.stop_gradient(mean.down - jnp.minimum(drift.min(), 0.0)) + LEAST_ROOM, x)
    y = jnp.where(safe, 0.0, y)
    level = jnp.log(barrier) + side * (final - y - count * x) / option._fixings

    low = x + jnp.minimum(drift.min(), 0.0) - whole.down - LEAST_ROOM
    high = x + jnp.maximum(drift.max(), 0.0) + whole.up + LEAST_ROOM
    highest = (y + ordinals * (x + mean.up) + jnp.cumsum(drift)).max()
    top = jnp.maximum(highest, whole.up + LEAST_ROOM)
    # The sum is resolved evenly up to what it gathers on the way to the barrier, and in proportion beyond that.
    deviation = jnp.sqrt(whole.variance) + LEAST_ROOM
    bend = deviation * count * jnp.maximum(2 * count**-1.5, 0.02 + 0.1 * (x / deviation) ** 2)
    fixed = lax.stop_gradient((low, high, top, bend, _DAMPING / top))
    times = jnp.where(skips & (np.arange(count) == 0), first_end, times)
    return Setting(side, times, x, y + jnp.where(skips, x, 0.0), level, *fixed, first, skips), sure


def _first_date(problem: Problem, at: Setting, basis: VarianceBasis, sums: Sums, u: Array) -> Array:
    """The density after the first date, by quadrature: it lies on a line, and the knock-out cuts it at a point."""
    centre = at.x + at.side * problem.market._carry(problem.market._now, at.times[0])
    down, up = at.first.down + LEAST_ROOM, at.first.up + LEAST_ROOM
    width = jnp.sqrt(at.first.variance) / 2 + LEAST_ROOM
    last = jnp.arcsinh(jnp.clip(at.top - at.y - centre, -down, up) / width)
    first = jnp.minimum(jnp.arcsinh(jnp.maximum(-at.y - centre, -down) / width), last)
    nodes, weights = map(as_float, interval.gauss(len(u)))
    stretched = first + (last - first) * nodes
    moves, weights = width * jnp.sinh(stretched), weights * (last - first) * width * jnp.cosh(stretched)

    own = as_float(np.arange(2 * len(u)) + 0.5) * (2 * math.pi / (down + up))
    transform = basis.from_today(lax.complex(jnp.zeros_like(own), at.side * own), problem.market._now, at.times[0])
    waves = jnp.stack(cos_sin(moves[:, None] * own))
    density = contract("cqf,cjf->qj", waves, jnp.stack([transform.real, transform.imag])) * (2 / (down + up))
    x = centre + moves
    y = jnp.clip(at.y + x, 0.0, at.top)
    masses = (sums.at(y) * weights * jnp.exp(at.damping * y)).T[:, :, None] * density[:, None]
    return lax.complex(*contract("cuq,qnj->cunj", jnp.stack(cos_sin(-u[:, None] * x)), masses))


def _value(problem: Problem, plan: Plan, at: Setting, modes: int, levels: int, terms: int) -> Array:
    option, market = problem.contract, problem.market
    basis = VarianceBasis(problem.model, terms, market._now, at.times[-1], 0.0)
    sums = Sums(levels, at.top, at.bend)
    cell = (at.high - at.low) / (modes - 1)
    origins = (jnp.floor(at.low / cell - 0.5) + as_float(_KINK_OFFSETS)) * cell
    x = (origins[:, None] + cell * as_float(np.arange(modes))).ravel()
    shifts = (sums.shifts(x) * jnp.exp(at.damping * x)[:, None, None]).reshape(2, modes, levels, levels)
    circle = Circle(basis, modes, cell, side=at.side, forward=True)
    phases = cis(circle.u * origins[:, None])[:, :, None, None]

    def turn(waves: Array, matrix: Array, carry: Array | None, date: Any) -> Array:
        skipped, grid = date
        moved = contract("xnm,xnj->xmj", shifts[grid], circle.advance(waves * phases[grid], matrix, carry))
        return jnp.where(skipped, waves, jnp.fft.rfft(moved, axis=0) * phases[grid].conj())

    loop = through_periods(problem, plan, at.times[:-1], at.times[1:], circle.matrix)
    periods = np.arange(option._count - 1, dtype=np.int32)
    waves = _first_date(problem, at, basis, sums, circle.u)
    final = loop(turn, waves, (at.skips & (periods == 0), periods % 2), False)[0, :, 0].real

    strikes, rights = jnp.broadcast_arrays(jnp.atleast_1d(option.strike), option.right)
    kink = jnp.clip(at.side * option._fixings * (jnp.log(jnp.maximum(strikes, 1e-30)) - at.level), 0.0, at.top)
    above = rights * at.side > 0
    y, weights = sums.quadrature(jnp.where(above, kink, 0.0), jnp.where(above, at.top, kink))
    payoffs = rights[:, None] * (jnp.exp(at.level + at.side * y / option._fixings) - strikes[:, None])
    payoffs *= jnp.exp(-at.damping * y)
    return market.discount(option.expiry) * (contract("n,nwq->wq", final, sums.at(y)) * payoffs * weights).sum(axis=1)


class AverageBarrier(Recursive):
    has_frequencies = False

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("contract.strike",)

    def ladders(self, problem: Problem) -> dict[str, Ladder]:
        terms = Ladder((1,), 1, 1) if isinstance(problem.model, LevyModel) else Ladder((11, 16, 20), 11, 16)
        return {"modes": Ladder((256, 512, 896), 256, 512), "levels": Ladder((36, 48, 64), 36, 48), "terms": terms}

    def price_tile(self, problem: Problem, plan: Plan, tol: Array, method: Any) -> Result:
        size = problem.contract._size(problem.market)
        chance = lost_chance(problem, size, tol)
        at, (sure, doubt) = _set_up(problem, chance)

        def value(shares: tuple[float, float, float], problem: Problem, at: Setting) -> Array:
            sizes = method.modes / 2, method.levels, method.terms
            half, levels, terms = (max(int(size * share), 1) for size, share in zip(sizes, shares, strict=True))
            return _value(problem, plan, at, 2 * half, levels, terms)

        price = value((1, 1, 1), problem, at)
        gap, frozen = jnp.zeros_like(price), lax.stop_gradient((problem, at))
        for shares, factor in _CHECKS if plan.lanes > 1 else ():
            gap = jnp.maximum(gap, factor * jnp.abs(value(shares, *frozen) - price))
        floor = (3 * chance + 256 * epsilon()) * size
        price, error = better_of((price, gap + floor), (sure, doubt + floor), tol * problem.market.spot)
        return Result(price, error, jnp.stack([gap] * 3, axis=-1), jnp.zeros_like(gap))
