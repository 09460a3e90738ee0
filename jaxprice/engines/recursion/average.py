"""Barriers on the running geometric average, by carrying the density of the surviving paths forward.

With `x` the log-distance of the spot from the barrier and `y` its running sum (`running_sum.py`), the density on one
date follows from that on the date before by

    p_{k+1}(x, v, y) = 1{y > 0} (K p_k)(x, v, y - x),

where `K` is one period's transition in `x` and the variance `v`. The price is the payoff's integral against the last
density, as the average at expiry is a function of `y` alone.

`x` is on a grid that is finest at the barrier (`sinh_grid.py`), and `v` and `y` are series. `K` is one small matrix per
frequency, and the shift in `y` with its knock-out is one small matrix per `x`. So a date is four matrix products: `K`,
the transform to the grid, the shift, and the transform back.

A density's spectrum has the axes (frequency, cosine or sine, variance term, function of `y`). In the einsums those are
`u`, `c` or `d`, `i` or `j`, and `n` or `m`. `x` and `q` are points, `l` is a run and `w` a strike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.schedule import date_count, fixing_count, listed_dates
from jaxprice.engines.barriers.certain import better_of
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.barrier_interval import BarrierProblem
from jaxprice.engines.recursion.engine import RecursionEngine, SizeChoices, TileResult, choices_from_rows, chosen
from jaxprice.engines.recursion.periods import Periods, RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import LEAST_ROOM, tail_probability
from jaxprice.engines.recursion.running_sum import AverageRanges, RunningSumBasis, average_ranges
from jaxprice.engines.recursion.sinh_grid import SinhGrid
from jaxprice.engines.recursion.variance import VarianceBasis
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics import interval
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.elementary import cexp, cos_sin, scale
from jaxprice.numerics.kernels import stored
from jaxprice.numerics.precision import as_float, epsilon, in_float64

# The knock-out has a kink at x = 0. At this place in a cell, a root of the second Bernoulli polynomial, the kink's
# leading error in the trapezoid rule is 0.
_KINK_OFFSET = 0.5 - 12**-0.5
# Each run's shares of the modes, levels and terms, and the weight in the error of its distance from the first run.
_RUN_SHARES = np.array([[1, 1, 1], [0.72, 0.8, 0.8], [0.5, 0.65, 0.55]])
_GAP_WEIGHTS = np.array([0.0, 1.25, 0.05])
# A payoff may be largest at the top of the sum's range, and the series' errors there would swamp the rest. So the
# density is carried times `exp(_DAMPING y / top)`, and the payoff is divided by that.
_DAMPING = 11.0
# Modes, levels and terms.
_SIZES = (128, 52, 10), (288, 72, 16), (304, 124, 18), (576, 152, 22)
# For a loose `tol`, a third of the work of the first row is as a rule enough.
_LOOSE_SIZES = 96, 40, 8


def _first_date(
    problem: BarrierProblem, ranges: AverageRanges, variance: VarianceBasis, sums: RunningSumBasis, modes: int
) -> tuple[Array, Array]:
    """The density after the first date, as points `x` and their masses with the axes (point, term, function of `y`).

    It lies on the line `y = ranges.y + x`, which the knock-out cuts at one point. So it gets a quadrature of its own.
    """
    now = today_of(problem.market)
    centre = ranges.x + ranges.side * log_growth(problem.market, now, ranges.times[0])
    down, up = ranges.first_move.down + LEAST_ROOM, ranges.first_move.up + LEAST_ROOM
    grid = SinhGrid(modes, down + up)
    last = jnp.arcsinh(jnp.clip(ranges.top - ranges.y - centre, -down, up) / grid.core)
    first = jnp.minimum(jnp.arcsinh(jnp.maximum(-ranges.y - centre, -down) / grid.core), last)
    nodes, weights = map(as_float, interval.gauss(modes * 3 // 2))
    stretched = first + (last - first) * nodes
    moves, weights = grid.core * jnp.sinh(stretched), weights * (last - first) * grid.core * jnp.cosh(stretched)

    u, spacing = grid.frequencies()
    transform = variance.from_today(lax.complex(jnp.zeros_like(u), ranges.side * u), now, ranges.times[0])
    density = einsum("ucq,cju->qj", grid.waves(u, moves), jnp.stack([transform.real, transform.imag]) * spacing)
    x = centre + moves
    y = jnp.clip(ranges.y + x, 0.0, ranges.top)
    return x, density[:, :, None] * (sums.at(y) * weights * jnp.exp(_DAMPING * y / ranges.top)).T[:, None]


def _payoffs(problem: BarrierProblem, ranges: AverageRanges, sums: RunningSumBasis) -> Array:
    """The series in `y` of the discounted payoff, with the axes (function, strike)."""
    option, market, side, top = problem.contract, problem.market, ranges.side, ranges.top
    strikes = jnp.atleast_1d(option.strike)
    kink = jnp.clip(side * fixing_count(option) * (jnp.log(jnp.maximum(strikes, 1e-30)) - ranges.log_average), 0.0, top)
    above = option.right * side > 0
    y, weights = sums.quadrature(jnp.where(above, kink, 0.0), jnp.where(above, top, kink))
    payoffs = option.right * (jnp.exp(ranges.log_average + side * y / fixing_count(option)) - strikes[:, None])
    weights *= market.discount(option.expiry) * jnp.exp(-_DAMPING * y / top)
    return einsum("nwq,wq->nw", sums.at(y), payoffs * weights)


class _Run(NamedTuple):
    """The tables of one run. Runs have grids of different sizes here, so they are a list and not an array axis."""

    z: Array
    waves: Array
    to_grid: Array  # The same with the points first, since XLA multiplies by a transposed matrix at half the speed.
    shifts: Array
    terms: int

    def step(self, density: Array, matrix: Array, carry: Array | None) -> Array:
        """The density's spectrum one period and one date later."""
        if carry is not None:
            cos, sin = (x[:, None, None, None] for x in cos_sin(self.z.imag * carry))
            matrix = jnp.stack([cos * matrix[:, 0] - sin * matrix[:, 1], sin * matrix[:, 0] + cos * matrix[:, 1]], 1)
        moved = einsum("udjci,ucin->udjn", matrix, density).reshape(-1, *density.shape[2:])
        on_grid = einsum("xr,rjn->xjn", self.to_grid, moved)
        return einsum("ucx,xjm->ucjm", self.waves, einsum("xjn,xnm->xjm", on_grid, self.shifts))


def _by_run(array: Array, like: Sequence[Array]) -> list[Array]:
    """Tables for all runs are made in one array, which compiles faster. This cuts it into pieces of these lengths."""
    return jnp.split(array, np.cumsum([len(x) for x in like])[:-1])


def _values(problem: BarrierProblem, plan: RecursionPlan, ranges: AverageRanges, sizes: list[list[int]]) -> Array:
    """The prices, per run and strike. The bases of `v` and `y` are nested, so a smaller run takes their first parts."""
    modes, levels, terms = sizes[0]
    variance = VarianceBasis(problem.model, terms, today_of(problem.market), ranges.times[-1], 0.0)
    sums, centre = RunningSumBasis(levels, ranges.top, ranges.core), jnp.clip(0.0, ranges.low, ranges.high)
    grids = [SinhGrid(count, ranges.high - ranges.low) for count, _, _ in sizes]
    frequencies, spacings = zip(*(grid.frequencies() for grid in grids), strict=True)
    points, weights = zip(*(grid.points(ranges.low - centre, _KINK_OFFSET) for grid in grids), strict=True)
    u, x = jnp.concatenate(frequencies), jnp.concatenate(points) + centre
    z = lax.complex(jnp.zeros_like(u), ranges.side * u)
    # The damping grows with each shift. A shift past the top leaves nothing, and must not overflow.
    growth = jnp.exp(_DAMPING * jnp.minimum(x / ranges.top, 1.0))
    shifts = sums.shifts(x) * (jnp.concatenate(weights) * growth)[:, None, None]
    first_x, masses = _first_date(problem, ranges, variance, sums, modes)

    runs, densities = [], []
    for index, (count, n, j) in enumerate(sizes):
        waves = grids[index].waves(frequencies[index], jnp.append(points[index], first_x - centre))
        own_z, own_shifts = _by_run(z, frequencies)[index], _by_run(shifts, points)[index]
        on_grid = lax.stop_gradient(waves[..., :count])
        runs.append(_Run(own_z, on_grid, stored(on_grid.reshape(-1, count).T), own_shifts[:, :n, :n], j))
        densities.append(einsum("ucq,qjn->ucjn", waves[..., count:], masses[:, :j, :n]))

    def build(start: Array, end: Array, carry: Array | None) -> list[Array]:
        """Each run's `K`, with the axes (frequency, cosine or sine, term) of the result, and the last two again."""
        matrix = scale(variance.matrix(z, start, end), jnp.concatenate(spacings))
        matrix = matrix if carry is None else matrix * cexp(scale(z, carry))
        parts = jnp.stack([jnp.stack([matrix.real, -matrix.imag]), jnp.stack([matrix.imag, matrix.real])])
        wholes = _by_run(parts.transpose(4, 0, 3, 1, 2), frequencies)
        if len(runs) > 1 and not variance.constant and not in_float64():
            # In float32 all runs lose their last terms in rounding alike. One drops them, so that the loss shows.
            wholes[1] *= variance.clear_of_rounding()[:, None, None]
        return [whole[:, :, : run.terms, :, : run.terms] for whole, run in zip(wholes, runs, strict=True)]

    def step(densities: list[Array], matrices: list[Array], carry: Array | None, skipped: Array) -> list[Array]:
        each = zip(runs, densities, matrices, strict=True)
        if listed_dates(problem.contract) is None:  # No date is today unless all are, and then the value is certain.
            return [run.step(density, matrix, carry) for run, density, matrix in each]
        return [jnp.where(skipped, density, run.step(density, matrix, carry)) for run, density, matrix in each]

    def step_back(values: list[Array], matrices: list[Array], carry: Array | None, skipped: Array) -> list[Array]:
        transposed = jax.linear_transpose(lambda densities: step(densities, matrices, carry, skipped), values)
        return list(transposed(values)[0])

    periods = Periods(problem, plan, ranges.times[:-1], ranges.times[1:], build)
    # If the first date is today, `_first_date` has gone on to the second, and the period between them is done.
    skipped, payoffs = ranges.fixes_today & (np.arange(len(ranges.times) - 1) == 0), _payoffs(problem, ranges, sums)
    if len(runs) == 1 == payoffs.shape[1]:
        # For the Greeks of one strike, a pass back from the payoff keeps the spot and today's variance out of the loop.
        last = jnp.zeros(densities[0].shape, payoffs.dtype).at[0, 0, 0].set(payoffs[:, 0])
        first = periods.fold(step_back, [last], skipped, backwards=True, large=True)[0]
        return (first * densities[0]).sum().reshape(1, 1)
    densities = periods.fold(step, densities, skipped, backwards=False, large=True)
    # The frequency 0 and the constant term are the integrals over `x` and `v`.
    finals = jnp.stack([jnp.pad(density[0, 0, 0], (0, levels - density.shape[3])) for density in densities])
    return einsum("ln,nw->lw", finals, payoffs)


class AverageBarrier(RecursionEngine):
    """Prices a `Survival` that watches the running average."""

    has_frequencies = False

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("contract.strike",)

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        # With few dates each one's kink is sharp, and a finer grid costs little.
        first = int(date_count(problem.contract) <= 6)
        return choices_from_rows(problem, ("modes", "levels", "terms"), _SIZES, first, (288, 72, 16), _LOOSE_SIZES)

    def _floats_needed(self, problem: Problem, method: Recursion) -> int:
        modes, levels, terms = map(chosen, (method.modes, method.levels, method.terms))
        return modes * (12 * modes + 8 * levels**2 + 40 * terms**2)

    def price_tile(self, problem: BarrierProblem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        bound = problem.contract.value_bound(problem.market)
        probability = tail_probability(problem, bound, tol, plan.runs)
        ranges, (certain, certain_error) = average_ranges(problem, probability)
        sizes = np.maximum(_RUN_SHARES[: plan.runs] * [method.modes, method.levels, method.terms], 1).astype(int)
        values = _values(problem, plan, ranges, sizes.tolist())
        gap = (jnp.abs(values - values[0]) * as_float(_GAP_WEIGHTS[: len(values), None])).max(axis=0)
        gap *= 1 if in_float64() else 2  # In float32, the run with fewer terms shows only a part of the rounding.
        floor = (2 * probability + 256 * epsilon()) * bound
        value = with_value(values[0], jnp.clip(values[0], 0.0, bound))
        price, error = better_of((value, gap + floor), (certain, certain_error + floor), tol * problem.market.spot)
        # The runs cannot tell which size is too small, so all rise together. Each row of `_SIZES` gains so much that
        # none should be skipped, which the cap on the reported error ensures.
        capped = jnp.minimum(jnp.nan_to_num(gap, nan=jnp.inf), tol * problem.market.spot)
        return TileResult(price, error, jnp.stack([capped] * 3, axis=-1), jnp.zeros_like(gap))
