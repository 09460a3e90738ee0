"""Autocallables, and any other contract with a rule for each date, by a backward recursion on an even grid.

Let `x` be the log of the spot over its forward, so that a level `L` lies at `log(L / forward)` on each date. The levels
cut the line into regions. With the rule of `contracts/date_rules.py`, the layers `U` of value, discounted to today, are

    U_k(x, v) = sum over regions of 1{x in region} (D_k (cash + shares S) + carried E[U_{k+1}(x + dx, V') | V = v]),

where `D_k` is the discount factor. `periodic.py` has the expectation.

A region's indicator is not sampled, which would leave an error of the order of a cell. It is replaced by its Fourier
series up to the grid's highest frequency. A sum over the grid is then the exact integral over the region of any
function that the grid resolves, wherever the levels fall. This is the sinc quadrature of Feng and Linetsky (2008). Its
error falls as fast as one period's characteristic function does. A smooth filter ends the spectrum, which keeps the
Gibbs oscillations close to the levels if that function falls slowly.

Values have the axes (point, layer, run, variance term).
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.date_rules import DateRule, HasDateRule
from jaxprice.contracts.schedule import Scheduled, date_count, date_slots, date_times, listed_dates
from jaxprice.engines.barriers.certain import better_of
from jaxprice.engines.base import DETERMINISTIC, EXTRAPOLATED
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import (
    ONE_TERM,
    RecursionEngine,
    SizeChoices,
    TileResult,
    choices_from_rows,
    chosen,
)
from jaxprice.engines.recursion.periodic import PeriodicGrid
from jaxprice.engines.recursion.periods import RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import LEAST_ROOM, tail_probability
from jaxprice.engines.recursion.runs import RUN_SHARES, kept_terms, truncation_errors
from jaxprice.engines.recursion.variance import VarianceBasis
from jaxprice.engines.tails import tail_bounds
from jaxprice.market.curves import has_curves
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import cis, scale
from jaxprice.numerics.loops import Mode, fold_first
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tiles import lay_out

# Points and variance terms.
_SIZES = (1024, 18), (4096, 26), (16384, 34)
_LEAST_POINTS = 256
# The filter is a normal distribution function, with this centre and deviation as shares of a run's frequencies.
_FILTER_CENTRE, _FILTER_WIDTH = 0.84, 0.035
# An indicator's series fades into the indicator itself at this many cells from its level, with this deviation.
_FADE_CELLS, _FADE_WIDTH = 32.0, 5.0
# The least room on each side of the spots, as a share of the grid, for laws that have a tail on one side only.
_LEAST_SIDE = 0.125
_LARGEST_EXPONENT = 60.0


class _Schedule:
    """One contract's dates, followed by its expiry if that is later, with the rule on each.

    `last` is the index of expiry. `levels` has the axes (date, level), in rising order. The arrays of `rules` have the
    leading axes (date, region), where region `r` is at or above the lowest `r` levels, and hold discounted amounts.
    """

    def __init__(self, problem: Problem) -> None:
        contract, market = cast(Scheduled, problem.contract), problem.market
        self.now, count = as_float(today_of(market)), date_count(contract)
        self.is_even = listed_dates(contract) is None
        times = date_times(contract, self.now) if date_slots(contract) else jnp.zeros(0)
        self.times, self.periods, self.last = times, count - 1, count - 1
        if not self.is_even:
            self.times = jnp.where(np.arange(len(times) + 1) < count, jnp.append(times, 0.0), contract.expiry)
            self.periods, self.last = count, count - 1 + (times[-1] < contract.expiry) if len(times) else 0
        self.last = jnp.asarray(lax.stop_gradient(self.last)).astype(jnp.int32)
        self.growth = jnp.exp(log_growth(market, self.now, self.times)) + jnp.zeros_like(self.times)
        ruled = cast(HasDateRule, contract)

        def on_date(index: Array, discount: Array) -> tuple[Array, DateRule]:
            levels = as_float(ruled.rule_levels(index))
            order = np.arange(len(levels))
            ranks = ((levels < levels[:, None]) | ((levels == levels[:, None]) & (order < order[:, None]))).sum(axis=1)
            above = ranks < np.arange(len(levels) + 1)[:, None]
            rules = jax.vmap(lambda own: ruled.date_rule(index, index == self.last, own))(above)
            rising = jnp.where(ranks == order[:, None], levels, 0.0).sum(axis=1)
            return rising, DateRule(discount * rules.cash, discount * rules.shares, as_float(rules.carried))

        indices = jnp.minimum(np.arange(len(self.times), dtype=np.int32), self.last)
        self.levels, self.rules = jax.vmap(on_date)(indices, market.discount(self.times) + jnp.zeros_like(self.times))

    def at_spots(self, index: Array | int, spots: Array, later: Array) -> Array:
        """One date's rule at exactly these spots. `later` and the result have the axes (layer, run, spot)."""
        # A spot that is on a level but for rounding counts as on it.
        region = (spots[:, None] * (1 + 4 * epsilon()) >= self.levels[index]).sum(axis=1)
        cash, shares, carried = (x[index][region] for x in self.rules)
        return (cash + shares * spots[:, None]).T[:, None] + einsum("wij,jlw->ilw", carried, later)

    def on_forward(self, spots: Array, mode: Mode) -> tuple[Array, Array]:
        """The layers today if each spot keeps to its forward, and per layer a bound on the value whatever it does."""
        layers = self.rules.cash.shape[-1]

        def step(state: tuple[Array, Array], index: Array) -> tuple[Array, Array]:
            forwards = spots * self.growth[index]
            cash, shares, carried = (jnp.abs(lax.stop_gradient(x[index])) for x in self.rules)
            # Shares are worth at most the top of their region, and on average no more than the forward.
            tops = jnp.append(self.levels[index], jnp.inf)
            tops = lax.stop_gradient(jnp.where(tops < jnp.inf, tops, forwards.max()))
            bound = (cash + shares * tops[:, None] + (carried * state[1]).sum(axis=-1)).max(axis=0)
            return self.at_spots(index, forwards, state[0]), bound

        start = jnp.zeros((layers, 1, len(spots))), jnp.zeros(layers)
        count = self.last + 1 if len(self.times) > 1 else 1
        return fold_first(count, step, start, np.arange(len(self.times), dtype=np.int32), reverse=True, mode=mode)

    def in_doubt(self, spots: Array, down: Array, up: Array) -> Array:
        """Per spot, whether any later date has a level within these log-distances of the forward."""
        forwards, levels = (self.growth[:, None] * spots)[:, None], self.levels[..., None]
        near = (levels > forwards * jnp.exp(-down)) & (levels <= forwards * jnp.exp(up))
        return (near & (self.times > self.now)[:, None, None]).any(axis=(0, 1))


def _steps_at(grid: PeriodicGrid, levels: Array) -> Array:
    """The grid's weights for an integral from each of these `x` upwards, with the axes (point, level).

    A unit step is a sawtooth plus a straight line, and the sawtooth's Fourier coefficients are `1 / (2 pi i k)`.
    """
    cells = (levels - grid.start) / grid.cell
    cells = jnp.clip(cells, -3 * _FADE_CELLS, grid.count + 3 * _FADE_CELLS)
    k = as_float(np.arange(1, grid.count // 2 + 1))[:, None]
    waves = scale(cis(-2 * math.pi * (k * cells / grid.count + 0.25)), grid.count / (2 * math.pi * k))
    sawtooth = jnp.fft.irfft(jnp.pad(waves, ((1, 0), (0, 0))), axis=0)
    distance = as_float(np.arange(grid.count))[:, None] - cells
    step = as_float(distance > 0)
    fade = normal.cdf((_FADE_CELLS - jnp.abs(distance)) / _FADE_WIDTH)
    return step + fade * (sawtooth + 0.5 + distance / grid.count - step)


def _layers_today(
    problem: Problem, schedule: _Schedule, grid: PeriodicGrid, origin: Array, plan: RecursionPlan
) -> Array:
    """The recursion, which gives the axes (layer, run, spot). The grid's `x` is 0 on the forward of `origin`."""
    times, spots, terms = schedule.times, jnp.atleast_1d(problem.market.spot), grid.variance.terms
    runs, indices = plan.runs, np.arange(len(times) - 1, dtype=np.int32)
    layers, relative_spots = schedule.rules.cash.shape[-1], jnp.exp(jnp.minimum(grid.points(), _LARGEST_EXPONENT))
    band = np.arange(grid.count // 2 + 1)[:, None] / (grid.count // 2 * RUN_SHARES[:runs, 0])
    filters = normal.cdf(as_float((_FILTER_CENTRE - band) / _FILTER_WIDTH))[:, None, :, None]
    filters, is_constant = filters * kept_terms(grid.variance, runs), as_float(np.arange(terms) == 0)

    def before_date(index: Array, later: Array | None) -> Array:
        """The spectrum just before a date, from the values just after it."""
        forward, levels = origin * schedule.growth[index], schedule.levels[index]
        finite = (levels > 0) & (levels < jnp.inf)
        logs = jnp.log(jnp.where(finite, levels, forward) / forward)
        steps = _steps_at(grid, jnp.where(finite, logs, jnp.where(levels > 0, 1e4, -1e4)))
        # The rule of the lowest region, plus its change at each level.
        cash, shares, carried = (
            x[index][0] + einsum("xl,l...->x...", steps, jnp.diff(x[index], axis=0)) for x in schedule.rules
        )
        values = (cash + shares * (forward * relative_spots)[:, None])[:, :, None, None] * is_constant
        for layer in range(layers if later is not None else 0):
            values += carried[:, :, layer, None, None] * cast(Array, later)[:, None, layer]
        return scale(jnp.fft.rfft(values, axis=0), filters).reshape(-1, layers * runs, terms)

    # Dates that are today are applied to the spots themselves. Only the first can be, unless the value is certain.
    first = ((times[0] <= schedule.now) & (schedule.last > 0)).astype(jnp.int32)
    shares_matrix = schedule.is_even and not has_curves(problem.model)
    period = problem.contract.expiry / date_count(problem.contract) if shares_matrix else None
    shared = None if period is None else grid.matrix(jnp.zeros_like(period), period, None)

    def step(spectrum: Array, index: Array) -> Array:
        matrix = grid.matrix(times[index], times[index + 1], None) if shared is None else shared
        return before_date(index, grid.step_back(spectrum, matrix, None).reshape(grid.count, layers, runs, terms))

    def step_if_due(spectrum: Array, index: Array) -> Array:
        return lax.cond((index >= first) & (index < schedule.last), step, lambda same, _: same, spectrum, index)

    spectrum = before_date(schedule.last, None)
    if len(times) > 1:
        turn = step if schedule.is_even else step_if_due
        if shared is None:  # Reverse mode builds each period's matrices again, since they are too large to store.
            turn = jax.checkpoint(turn, prevent_cse=False)
        spectrum = fold_first(schedule.periods, turn, spectrum, indices, reverse=True, mode=plan.mode)
    values = grid.expectation_at(spectrum, jnp.log(spots / origin), schedule.now, times[first])
    values = values.reshape(layers, runs, -1)
    return jnp.where(first > 0, schedule.at_spots(0, spots, values), values)


class DateRuleRecursion(RecursionEngine):
    """Prices a `HasDateRule`. Its `modes` are the points of the grid."""

    has_frequencies = False

    def tol(self, problem: Problem) -> float:
        return DETERMINISTIC if problem.model.traits.independent_increments else EXTRAPOLATED

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot",)

    def padded(self, problem: Problem) -> Problem:
        """Terms that have one number for each date are padded as the dates are."""
        padded = problem.padded()
        if not hasattr(type(padded.contract), "with_padded_terms") or not date_slots(padded.contract):
            return padded
        return replaced(padded, contract=padded.contract.with_padded_terms(date_slots(padded.contract)))

    def plan(self, problem: Problem) -> RecursionPlan:
        return RecursionPlan(lay_out(problem, self.tiling_of(problem)))

    def reads_off_state(self, problem: Problem) -> bool:
        return True

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        if problem.model.traits.independent_increments:
            return {"modes": SizeChoices((2048, 16384), first=2048, traced=8192), "terms": ONE_TERM}
        choices = choices_from_rows(problem, ("modes", "terms"), _SIZES, first=0, traced=(4096, 18))
        return {**choices, "terms": choices["terms"]._replace(first=_SIZES[0][1])}  # More terms are seldom needed.

    def _floats_needed(self, problem: Problem, method: Recursion) -> int:
        terms = 1 if problem.model.traits.independent_increments else chosen(method.terms)
        return 8 * chosen(method.modes) * terms**2

    def price_tile(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        contract, model, spots = problem.contract, problem.model, jnp.atleast_1d(problem.market.spot)
        schedule, held = _Schedule(problem), as_float(contract.layers_held())
        certain, bounds = schedule.on_forward(spots, plan.mode)
        bound = lax.stop_gradient((jnp.abs(held) * bounds).sum())
        probability = tail_probability(problem, jnp.maximum(bound, 1e-30), tol, plan.runs)

        # A contract that pays shares however high the spot is needs the upper tail with the asset as numeraire.
        tilts, life = jnp.stack([0.0, as_float(schedule.rules.shares[:, -1].any())]), (schedule.now, contract.expiry)
        tails = jax.vmap(lambda tilt: tail_bounds(model, jnp.stack(life), np.ones(1), tilt, -jnp.log(probability)))(
            tilts
        )
        down, up = tails.down.max(), tails.up.max()
        origin = lax.stop_gradient(spots[0])
        x, least = lax.stop_gradient(jnp.log(spots / origin)), _LEAST_SIDE * (down + up) + LEAST_ROOM
        low, high = x.min() - jnp.maximum(down, least), x.max() + jnp.maximum(up, least)
        count = max(chosen(method.modes) + chosen(method.modes) % 2, _LEAST_POINTS)
        variance = VarianceBasis(model, chosen(method.terms), *life, 0.0)
        grid = PeriodicGrid(variance, count, low, (high - low) / count, 0.0)

        values = einsum("i,ilw->lw", held, _layers_today(problem, schedule, grid, origin, plan))
        errors, floor = truncation_errors(values), (2 * probability + 64 * epsilon()) * bound
        certain_error = jnp.where(lax.stop_gradient(schedule.in_doubt(spots, down, up)), jnp.inf, floor)
        price, error = better_of(
            (values[0], errors.sum(-1) + floor),
            (einsum("i,iw->w", held, certain[:, 0]), certain_error),
            tol * problem.scale,
        )
        return TileResult(price, error, errors, jnp.zeros_like(error))
