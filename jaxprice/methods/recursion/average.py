"""Barriers on the running geometric average: the density carried forward with a third axis.

The log-spot `x` is on an even periodic grid. Its running sum `y` is a Legendre series in a stretched variable, on
which a date's shift from `y` to `y + x` and its knock-out are one small matrix per `x`, the same on every date.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.barrier.fate import better_of
from jaxprice.methods.problem import Problem
from jaxprice.methods.recursion.circle import Circle
from jaxprice.methods.recursion.engine import Ladder, Recursive, Result
from jaxprice.methods.recursion.frame import LEAST_ROOM, lost_chance
from jaxprice.methods.recursion.periods import Plan, through_periods
from jaxprice.methods.recursion.space import contract
from jaxprice.methods.recursion.sums import Setting, Sums, set_up
from jaxprice.methods.recursion.variance import VarianceBasis
from jaxprice.models.base import LevyModel
from jaxprice.numerics import interval
from jaxprice.numerics.elementary import cis, cos_sin
from jaxprice.numerics.tracing import as_float, epsilon

# The knock-out has a kink at x = 0. At these two places in a cell, its leading error in the trapezoid rule is 0
# and the next has opposite signs, so dates take turns on two grids.
_KINK_OFFSETS = 0.5 + np.array([-1, 1]) * 12**-0.5
# Each lane's shares of the modes, levels and terms, and the weight of its gap from the first in the error.
_LANES = np.array([[1, 1, 1], [0.72, 0.8, 0.8], [0.5, 0.65, 0.55]])
_GAP_WEIGHTS = np.array([0.0, 1.25, 0.05])
# A payoff may be largest where the sum's range is cut off, and the series' errors there would swamp the rest. So the
# density is carried times an exponential of the sum, which grows by this exponent over the range.
_DAMPING = 11.0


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
    masses = (sums.at(y) * weights * jnp.exp(_DAMPING * y / at.top)).T[:, :, None] * density[:, None]
    return lax.complex(*contract("cuq,qnj->cunj", jnp.stack(cos_sin(-u[:, None] * x)), masses))


def _payoffs(problem: Problem, at: Setting, sums: Sums) -> Array:
    """Per strike, the series of the discounted payoff."""
    option, market = problem.contract, problem.market
    strikes = jnp.atleast_1d(option.strike)
    kink = jnp.clip(at.side * option._fixings * (jnp.log(jnp.maximum(strikes, 1e-30)) - at.level), 0.0, at.top)
    above = option.right * at.side > 0
    y, weights = sums.quadrature(jnp.where(above, kink, 0.0), jnp.where(above, at.top, kink))
    payoffs = option.right * (jnp.exp(at.level + at.side * y / option._fixings) - strikes[:, None])
    weights *= market.discount(option.expiry) * jnp.exp(-_DAMPING * y / at.top)
    return contract("nwq,wq->nw", sums.at(y), payoffs * weights)


@functools.partial(jax.checkpoint, prevent_cse=False)
def _shifted(density: Array, shifts: list[Array], grid: Array) -> Array:
    """A branch picks the table, since an index would copy it on every date."""
    return lax.switch(grid, [functools.partial(contract, "xmn,xnj->xmj", table) for table in shifts], density)


def _values(problem: Problem, plan: Plan, at: Setting, sizes: list[list[int]]) -> Array:
    """Per lane and strike. Each basis is nested, so a smaller lane takes the leading part of the first one's arrays."""
    modes, levels, terms = sizes[0]
    basis = VarianceBasis(problem.model, terms, problem.market._now, at.times[-1], 0.0)
    sums, length = Sums(levels, at.top, at.bend), at.high - at.low
    circle = Circle(basis, modes, length / modes, side=at.side, forward=True)

    grids = []
    for count, _, _ in sizes:
        cell = length / count
        grids.append(cell * (jnp.floor(at.low / cell) + as_float(_KINK_OFFSETS[:, None] + np.arange(count))))
    x = jnp.concatenate(grids, axis=1)
    shifts = sums.shifts(x.ravel()).reshape(2, -1, levels, levels) * jnp.exp(_DAMPING * x / at.top)[..., None, None]
    shifts_of = jnp.split(shifts, np.cumsum([count for count, _, _ in sizes[:-1]], dtype=int), axis=1)
    tables = [
        ([half[:, :n, :n].mT for half in own], cis(circle.u[: count // 2 + 1] * grid[:, :1])[..., None, None])
        for own, grid, (count, n, _) in zip(shifts_of, grids, sizes, strict=True)
    ]

    def turn(lanes: list[Array], matrix: Array, carry: Array | None, date: Any) -> list[Array]:
        skipped, grid = date

        def on_lane(waves: Array, shifts: list[Array], phases: Array) -> Array:
            moved = _shifted(circle.advance(waves * phases[grid], matrix, carry), shifts, grid)
            return jnp.where(skipped, waves, jnp.fft.rfft(moved, axis=0) * phases[grid].conj())

        return [on_lane(waves, *table) for waves, table in zip(lanes, tables, strict=True)]

    first = _first_date(problem, at, basis, sums, circle.u)
    loop = through_periods(problem, plan, at.times[:-1], at.times[1:], circle.matrix)
    periods = np.arange(len(at.times) - 1, dtype=np.int32)
    lanes = [first[: count // 2 + 1, :n, :j] for count, n, j in sizes]
    lanes = loop(turn, lanes, (at.skips & (periods == 0), periods % 2), False, large=True)
    finals = jnp.stack([jnp.pad(waves[0, :, 0].real, (0, levels - waves.shape[1])) for waves in lanes])
    return contract("ln,nw->lw", finals, _payoffs(problem, at, sums))


class AverageBarrier(Recursive):
    has_frequencies = False

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("contract.strike",)

    def ladders(self, problem: Problem) -> dict[str, Ladder]:
        # With few dates each one's kink is sharp, and a finer grid costs little.
        first = 512 if problem.contract._count <= 6 else 256
        count = problem.contract._count
        levels = Ladder((40, 48, 56, 64, 80), first=48 if count <= 6 else 40 if count <= 100 else 56, traced=64)
        terms = Ladder((1,), 1, 1) if isinstance(problem.model, LevyModel) else Ladder((10, 16, 20), 10, 16)
        return {"modes": Ladder((256, 512, 896), first, 512), "levels": levels, "terms": terms}

    def price_tile(self, problem: Problem, plan: Plan, tol: Array, method: Any) -> Result:
        size = problem.contract._size(problem.market)
        chance = lost_chance(problem, size, tol, plan.lanes)
        at, (sure, doubt) = set_up(problem, chance)
        sizes = np.maximum(_LANES[: plan.lanes] * [method.modes / 2, method.levels, method.terms], 1).astype(int)
        values = _values(problem, plan, at, (sizes * [2, 1, 1]).tolist())
        gap = (jnp.abs(values - values[0]) * as_float(_GAP_WEIGHTS[: len(values), None])).max(axis=0)
        floor = (2 * chance + 256 * epsilon()) * size
        price, error = better_of((values[0], gap + floor), (sure, doubt + floor), tol * problem.market.spot)
        return Result(price, error, jnp.stack([gap] * 3, axis=-1), jnp.zeros_like(gap))
