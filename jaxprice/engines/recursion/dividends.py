"""Cash dividends under a Lévy model: Europeans, early exercise, and contracts with a rule for each date.

The value is stepped back through the contract's dates and the ex-dates on the grid of `dividend_grid.py`. At a time
with the dividend `D`, the value just before follows from the value `V` just after as

    rule(max(S - D, 0), V(max(S - D, 0))),

where the rule is an exercise, a payment or a knock, or on an ex-date alone nothing. An American is the limit of
Bermudans whose dates cut each period between ex-dates, or knots of curves, into equal steps `h`. The gap falls as
`a h + b h^(3/2)`, and Richardson's extrapolation removes both terms. The error in space comes from two runs with wider
cells.

An American under curves comes here even with no dividends, since the Bermudans of `exercise.py` straddle the knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.european import Digital, European
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.schedule import Scheduled, date_count, date_slots, date_times
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.base import EXTRAPOLATED, SIMULATED
from jaxprice.engines.ex_dates import ExDates, ex_dates_of
from jaxprice.engines.grid.dated import in_regions, on_a_date_today
from jaxprice.engines.grid.mesh import smooth_maximum
from jaxprice.engines.grid.rules import padded_with_terms, with_date_rule
from jaxprice.engines.knots import knots_that_matter
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.dividend_grid import DividendGrid, log_range
from jaxprice.engines.recursion.engine import RecursionEngine, SizeChoices, TileResult, chosen
from jaxprice.engines.recursion.periods import RecursionPlan
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.extrapolation import limit_weights
from jaxprice.numerics.loops import fold_first
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tiles import lay_out

# The width of each run's cells, and the weights of the others' distances from the first. Those add up to the first's
# error if it is of the first order in the cell, as under a model with no Brownian part.
_CELLS, _CELL_WEIGHTS = np.array([1.0, 1.5, 2.0]), np.array([1.0, 0.5])
# The four Bermudans that stand for an American split each step of the coarsest into this many.
_SPLITS = np.array([1, 2, 4, 8], np.int32)
# Next to the exercise boundary, a Bermudan misses a share of what waiting for one step costs, as in `exercise.py`.
# Each of these shares counts where the time value is within its multiple of that cost.
_MISSED_SHARES, _NEAR_BOUNDARY = np.array([0.29, 0.05]), np.array([0.7, 6.0])
# This share of the allowed error is added to every estimate, for the ends of the grid.
_UNSEEN = 0.1

# Gives the values just before a time, from the grid, the values just after it, the time, its dividend and its discount.
Rule = Callable[[DividendGrid, Array, Array, Array, Array], Array]


class Steps(NamedTuple):
    """The first `used` of the `ends` are distinct times after today, in order."""

    ends: Array
    used: Array


def _is_exercised(problem: Problem) -> bool:
    """A European counts as a Bermudan with no dates."""
    return isinstance(problem.contract, European | Bermudan | American)


def _dates(problem: Problem, now: Array) -> Array:
    """The contract's dates, with its expiry in the place of their padding, and once more at the end."""
    contract, expiry = problem.contract, as_float(problem.contract.expiry)
    if not isinstance(contract, Scheduled) or not date_slots(contract):
        return expiry[None]
    is_date = np.arange(date_slots(contract)) < date_count(contract)
    return jnp.append(jnp.where(is_date, date_times(contract, now), expiry), expiry)


def _through(times: Array, now: Array) -> Steps:
    """One step to each of these times, which are in order."""
    distinct = times > jnp.append(now, times[:-1])
    return Steps(times[jnp.argsort(~distinct, stable=True)], distinct.sum())


def _with_knots(problem: Problem, times: Array, now: Array, tol: Array) -> Array:
    """These times and the knots among them, in order. Deep in the money, the best time to exercise is often a knot."""
    knots = knots_that_matter(problem, now, times[-1], tol)
    return jnp.sort(jnp.concatenate([times, *(jnp.where((x > now) & (x < times[-1]), x, times[-1]) for x in knots)]))


def _even(times: Array, now: Array, least: int, split: Array) -> Steps:
    """Equal steps from each of these times to the next: `split` times as many as make at least `least` in all."""
    lengths = jnp.diff(jnp.append(now, times))
    shares = lax.stop_gradient(lengths / jnp.maximum(times[-1] - now, epsilon()))
    # The offset keeps even ex-dates off the ties of rounding, where the least change would add a step.
    counts = split * jnp.where(lengths > 0, jnp.floor(shares * least + 1.0287), 0).astype(jnp.int32)
    lasts, index = jnp.cumsum(counts), np.arange(_SPLITS[-1] * (least + 2 * len(times)), dtype=np.int32)
    period = jnp.minimum((lasts <= index[:, None]).sum(1), len(times) - 1)
    to_come = jnp.maximum(lasts[period] - 1 - index, 0)
    return Steps(times[period] - lengths[period] * as_float(to_come) / jnp.maximum(counts[period], 1), lasts[-1])


def _exercise(problem: Problem, dates: Array) -> Rule:
    """An American call is exercised before a fall, and anything else after it."""
    option, american = problem.contract, isinstance(problem.contract, American)

    def rule(grid: DividendGrid, after: Array, time: Array, amount: Array, discount: Array) -> Array:
        spots = grid.fallen(jnp.where(american & (option.right > 0), 0.0, amount))
        gaps = discount * option.right * (spots - option.strike) - after[0]
        gains = jnp.append(jnp.maximum(gaps[0], 0.0), smooth_maximum(gaps[1:]))
        return jnp.where(american | (dates == time).any(), after + gains, after)

    return rule


def _date_rule(problem: Problem, dates: Array) -> Rule:
    """The rule of a date sees the spot after any fall."""
    contract = problem.contract

    def rule(grid: DividendGrid, after: Array, time: Array, amount: Array, discount: Array) -> Array:
        index = (dates < time).sum(dtype=jnp.int32)
        levels = as_float(contract.rule_levels(index))
        levels += jnp.where(levels > 0, amount, 0.0)
        order = jnp.argsort(lax.stop_gradient(levels))
        regions = in_regions(contract, index, time == dates[-1], order, grid.fallen(amount), after[..., None], discount)
        changes = grid.share_above(levels[order])[:, None] * jnp.diff(regions[..., 0], axis=0)
        return jnp.where(dates[index] == time, regions[0, ..., 0] + changes.sum(0), after)

    return rule


def _held(problem: Problem, grid: DividendGrid, steps: Steps, ex_dates: ExDates, rule: Rule, layers: int) -> Array:
    """Today's values, with the axes (layer, element), if nothing happens today."""
    market, ends = problem.market, steps.ends
    starts = jnp.append(today_of(market), ends[:-1])

    def step(values: Array, row: Array) -> Array:
        start, end, carry, discount = row
        amount, is_ex_date = ex_dates.on(end), (ex_dates.times == end).any()
        values = lax.cond(is_ex_date, lambda after: grid.at(after, grid.fallen(amount)), lambda same: same, values)
        return grid.step_back(rule(grid, values, end, amount, discount), start, end, carry)

    table = jnp.stack([starts, ends, log_growth(market, starts, ends), market.discount(ends)], axis=1)
    values = fold_first(steps.used, step, jnp.zeros((layers, len(grid.spots))), table, reverse=True)
    return grid.at(values, jnp.atleast_1d(market.spot))


def _limit(values: Array) -> tuple[Array, Array]:
    """From four Bermudans on a first axis: the limit of the finest three, and its distance from the coarsest's."""
    finest, coarsest = (
        (as_float(limit_weights(_SPLITS[part], (1, 1.5)))[:, None, None] * values[part]).sum(0)
        for part in (np.s_[1:], np.s_[:-1])
    )
    return finest, jnp.abs(finest - coarsest)[0]


def _missed(problem: Problem, held: Array, wait: Array) -> Array:
    """What extrapolation may miss of an American next to its boundary. It is worth `held` if it waits until `wait`."""
    option, market = problem.contract, problem.market
    at_once = option.right * (market.spot - option.strike)
    forward = market.spot * jnp.exp(log_growth(market, today_of(market), wait))
    cost = at_once - option.right * (forward - option.strike) * market.discount(wait)
    multiples = as_float(_NEAR_BOUNDARY)[:, None]
    near = (held - at_once > -multiples[0] * cost) & (held - at_once < multiples * cost)
    return jnp.where(near, as_float(_MISSED_SHARES)[:, None] * cost, 0.0).sum(0)


class DividendRecursion(RecursionEngine):
    """Prices a European, a digital, early exercise, a discrete `Survival` or a contract with date rules."""

    has_frequencies = False

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED if _is_exercised(problem) else SIMULATED

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot",)

    def padded(self, problem: Problem) -> Problem:
        return padded_with_terms(problem)

    def plan(self, problem: Problem) -> RecursionPlan:
        return RecursionPlan(lay_out(problem, self.tiling_of(problem)))

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        first, traced = (1024, 4096) if problem.market.cash_dividends is None else (4096, 8192)
        modes = {"modes": SizeChoices((1024, 4096, 16384), first, traced)}
        steps = {"steps": SizeChoices((128, 512, 2048), first=128, traced=256)}
        return modes | steps if isinstance(problem.contract, American) else modes

    def price_tile(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        contract, market, now = problem.contract, problem.market, as_float(today_of(problem.market))
        exercised, american, dates = _is_exercised(problem), isinstance(contract, American), _dates(problem, now)
        ex_dates = ex_dates_of(market, contract.expiry, dates) or ExDates(dates[-1:], jnp.zeros(1))
        times, (low, high) = ex_dates.among(dates), log_range(problem, ex_dates, tol)
        if exercised:
            rule, units = _exercise(problem, dates), jnp.ones(1)
        else:
            ruled = replaced(problem, contract=with_date_rule(contract))
            rule, units = _date_rule(ruled, dates), as_float(ruled.contract.layers_held())

        def held(steps: Steps) -> Array:
            """With the axes (run, element)."""

            def run(coarser: Array) -> Array:
                grid = DividendGrid(problem, low, high, chosen(method.modes), coarser)
                layers = _held(problem, grid, steps, ex_dates, rule, len(units))
                if not exercised:
                    today = on_a_date_today(ruled, jnp.atleast_1d(market.spot), layers)
                    layers = jnp.where(dates[0] <= now, today, layers)
                return (units[:, None] * layers).sum(0)

            return lax.map(run, as_float(_CELLS[: plan.runs]))

        def with_exercise_today(values: Array) -> Array:
            if not exercised:
                return values
            intrinsic = contract.right * (market.spot - contract.strike)
            return jnp.where((american | (dates[0] <= now)) & (intrinsic > values), intrinsic, values)

        by_steps = []
        if american:
            times = _with_knots(problem, times, now, tol)
            least = -(-chosen(method.steps) // _SPLITS[-1].item())
            waiting = lax.map(lambda split: held(_even(times, now, least, split)), _SPLITS)
            values, gap = _limit(with_exercise_today(waiting))
            by_steps = [gap + _missed(problem, waiting[-1, 0], _even(times, now, least, _SPLITS[-1]).ends[0])]
        else:
            values = held(_through(times, now))
        values = with_exercise_today(values)
        by_modes = (as_float(_CELL_WEIGHTS[: len(values) - 1, None]) * jnp.abs(values[1:] - values[0])).sum(0)
        errors = lax.stop_gradient(jnp.stack([by_modes, *by_steps], axis=-1))
        error = errors.sum(-1) + _UNSEEN * tol * problem.scale + 64 * epsilon() * (problem.scale + jnp.abs(values[0]))
        if not exercised:  # Only one rule is applied today, however many dates fall on it.
            error = jnp.where((contract.expiry <= now) & (date_count(ruled.contract) > 1), jnp.inf, error)
        is_option = exercised or isinstance(contract, Survival | Digital)
        return TileResult(not_negative(values[0]) if is_option else values[0], error, errors, jnp.zeros_like(error))
