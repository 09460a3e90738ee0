"""Early exercise, by dynamic programming on an even grid of log-spots.

A Bermudan's value on date `k`, with `D` the discount factor over the period that follows, is

    U_k(x, v) = max(payoff(x), D E[U_{k+1}(x + dx, V') | V = v]).

`periodic.py` has the expectation and `exercise_grid.py` the maximum. An American is the limit of Bermudans as their
periods `h` shrink. The gap falls as `a h + b h^(3/2)`, and Richardson's extrapolation removes both terms.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.schedule import date_slots, date_times, listed_dates
from jaxprice.engines.base import EXTRAPOLATED
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import RecursionEngine, SizeChoices, TileResult, chosen, term_choices
from jaxprice.engines.recursion.exercise_grid import ExerciseGrid
from jaxprice.engines.recursion.periods import Periods, RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.runs import truncation_errors
from jaxprice.engines.tails import tail_bounds
from jaxprice.market.curves import Curve, has_curves, integral
from jaxprice.market.market import log_growth, today_of
from jaxprice.models.base import AffineModel
from jaxprice.numerics.extrapolation import limit_weights
from jaxprice.numerics.precision import as_float
from jaxprice.runtime.pytree import nested

# The relative lengths of the periods of the coarsest Bermudan that stands for an American. Short ones come first,
# because a spot near the exercise boundary feels the first period's length.
_PERIOD_LENGTHS = np.array([1, 1, 2, 2, 2, 2, 2, 2])
# Four Bermudans split each of those periods into this many.
_SPLITS = np.array([1, 2, 4, 8])
# The price is extrapolated from the finest three. Its distance from that of the coarsest three is the error.
_BEST = np.append(0.0, limit_weights(_SPLITS[1:], (1, 1.5)))
_NEXT_BEST = np.append(limit_weights(_SPLITS[:-1], (1, 1.5)), 0.0)
# Next to the exercise boundary the extrapolation fails, and a Bermudan misses up to this share of what waiting for one
# period costs in interest and dividends. It is the square of the 0.5826 that corrects a barrier for discrete dates.
_MISSED_SHARE = 0.34
# The weights of the errors due to the modes and to the terms. The extrapolation magnifies the noise of the runs with
# fewer terms to three or four times the price's own error, so the second is discounted.
_ERROR_WEIGHTS = np.array([1.0, 0.7])


class _EarlyExercise(RecursionEngine):
    has_frequencies = False

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot",)

    def reads_off_state(self, problem: Problem) -> bool:
        return True

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        if problem.model.traits.independent_increments:
            modes = SizeChoices((1024, 4096, 16384), first=1024, traced=4096)
        else:
            modes = SizeChoices((512, 1024, 2048, 4096), first=512, traced=2048)
        return {"modes": modes, "terms": term_choices(problem, first=16, traced=20, most=20)}


class BermudanRecursion(_EarlyExercise):
    def price_tile(
        self, problem: Problem[Bermudan, AffineModel], plan: RecursionPlan, tol: Array, method: Recursion
    ) -> TileResult:
        option, market = problem.contract, problem.market
        times = date_times(option, today_of(market)) if date_slots(option) else option.expiry[None]
        grid = ExerciseGrid(problem, times, tol, method, plan.runs)
        # Exercise at expiry is the payoff, and exercise today is applied to the price itself, with no rounding.
        may_exercise = (times > today_of(market)) & (times < option.expiry)

        def step(spectrum: Array, matrix: Array, carry: Array | None, date: tuple[Array, Array]) -> Array:
            discount, allowed = date
            return grid.exercised(discount * grid.periodic.step_back(spectrum, matrix, carry), allowed)

        spectrum, discounts = grid.at_expiry(), market.discount(times)
        if listed_dates(option) is not None:  # The last date may be before expiry.
            matrix = grid.periodic.matrix(times[-1], option.expiry, log_growth(market, times[-1], option.expiry))
            spectrum = step(spectrum, matrix, None, (market.discount(option.expiry) / discounts[-1], may_exercise[-1]))
        periods = Periods(problem, plan, times[:-1], times[1:], grid.periodic.matrix)
        spectrum = periods.fold(step, spectrum, (discounts[1:] / discounts[:-1], may_exercise[:-1]), backwards=True)
        values = grid.held_until(spectrum, times[0])
        intrinsic = option.right * (market.spot - option.strike)
        values = jnp.where((times[0] <= today_of(market)) & (intrinsic > values), intrinsic, values)
        return grid.result(times, values[0], truncation_errors(values))


def _schedules(steps: int) -> list[np.ndarray]:
    """The dates of the four Bermudans, as shares of the life. The finest has at least `steps`."""
    unit = -(-steps // (len(_PERIOD_LENGTHS) * _SPLITS[-1]))
    return [np.cumsum(np.repeat(_PERIOD_LENGTHS, unit * n)) / (unit * n * _PERIOD_LENGTHS.sum()) for n in _SPLITS]


def _first_time_to_exercise(problem: Problem[American, AffineModel], tol: Array) -> Array:
    """The knot of the market's curves at which exercise starts to pay, if it cannot pay before. Otherwise today.

    A fitted dividend yield often starts with a few days far above the rate. A put deep in the money then waits those
    out and is exercised on the knot. Bermudans whose dates straddle the knot would each miss a different part of that
    gain, which no extrapolation can mend, so they all get it as their first date.
    """
    option, model, market = lax.stop_gradient((problem.contract, problem.model, problem.market))
    now = as_float(today_of(market))
    knots = jnp.concatenate([jnp.asarray(part.times) for part in nested(market) if isinstance(part, Curve)])
    edges = jnp.concatenate([now[None], jnp.sort(jnp.clip(knots, now, option.expiry)), option.expiry[None]])
    interest, dividends = (integral(curve, edges[:-1], edges[1:]) for curve in (market.rate, market.dividend))

    def pays(spots: Array) -> Array:
        """Per piece of the curves, whether waiting through it loses value at any of these spots."""
        return (option.right * (dividends[:, None] * jnp.ravel(spots) - interest[:, None] * option.strike) > 0).any(1)

    piece = jnp.argmax(pays(market.spot))
    knot = edges[piece]
    moves = tail_bounds(model, jnp.stack([now, knot]), np.ones(1), jnp.where(option.right > 0, 1.0, 0.0), -jnp.log(tol))
    ends = jnp.stack([jnp.min(market.spot) * jnp.exp(-moves.down), jnp.max(market.spot) * jnp.exp(moves.up)])
    return jnp.where((jnp.argmax(pays(ends)) == piece) & (knot < (now + option.expiry) / 2), knot, now)


class AmericanRecursion(_EarlyExercise):
    """The four Bermudans run one after another in a single loop, which compiles once."""

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        levy = problem.model.traits.independent_increments
        steps = (64, 128, 512, 2048) if levy else (64, 128, 384, 1536)
        return {**super().size_choices(problem), "steps": SizeChoices(steps, first=128 if levy else 64, traced=256)}

    def price_tile(
        self, problem: Problem[American, AffineModel], plan: RecursionPlan, tol: Array, method: Recursion
    ) -> TileResult:
        option, market = problem.contract, problem.market
        schedules = _schedules(chosen(method.steps))
        # The periods of all four in a row, as shares of the life, with the Bermudan that each belongs to.
        starts, ends = (np.concatenate([dates[part] for dates in schedules]) for part in (np.s_[:-1], np.s_[1:]))
        owners = np.repeat(np.arange(len(schedules), dtype=np.int32), [len(dates) - 1 for dates in schedules])
        first_shares = np.array([dates[0] for dates in schedules])
        knot = _first_time_to_exercise(problem, tol) if has_curves(market) else None

        def times(shares: np.ndarray, owner: np.ndarray | int = owners) -> Array:
            """From shares of the life to times. If there is a knot to wait for, each first date moves to it."""
            usual = today_of(market) + (option.expiry - today_of(market)) * as_float(shares)
            if knot is None:
                return usual
            later = as_float((shares - first_shares[owner]) / (1 - first_shares[owner]))
            return jnp.where(knot > today_of(market), knot + (option.expiry - knot) * later, usual)

        if not has_curves(problem.model):
            # Moving the first dates stretches each Bermudan differently, and then they cannot share matrices.
            lengths = np.round(ends - starts, 12) + owners * (knot is not None)
            _, examples, groups = np.unique(lengths, return_index=True, return_inverse=True)
            plan = dataclasses.replace(plan, groups=groups.astype(np.int32), examples=examples.astype(np.int32))
        grid = ExerciseGrid(problem, times(schedules[-1], -1), tol, method, plan.runs)
        payoff = grid.at_expiry()

        def step(
            state: tuple[Array, Array], matrix: Array, carry: Array | None, period: tuple[Array, ...]
        ) -> tuple[Array, Array]:
            """The state is the current spectrum, and the latest one of each Bermudan."""
            discount, is_last, owner = period
            held = grid.periodic.step_back(jnp.where(is_last, payoff, state[0]), matrix, carry)
            spectrum = grid.exercised(discount * held)
            return spectrum, state[1].at[owner].set(spectrum)

        extras = market.discount(times(ends)) / market.discount(times(starts)), ends == 1, owners
        periods = Periods(problem, plan, times(starts), times(ends), grid.periodic.matrix)
        state = payoff, jnp.zeros((len(schedules), *payoff.shape), payoff.dtype)
        spectra = periods.fold(step, state, extras, backwards=True)[1]
        first_dates = times(first_shares, np.arange(len(schedules)))
        held = lax.map(lambda pair: grid.held_until(*pair), (spectra, first_dates), batch_size=0)

        intrinsic = option.right * (market.spot - option.strike)
        bermudans = jnp.where(held > intrinsic, held, intrinsic)
        values = einsum("s,slw->lw", _BEST, bermudans)

        # The first chance of exercise that counts is today or the knot, and the finest Bermudan then waits a period.
        wait = jnp.stack([as_float(today_of(market)), first_dates[-1]])
        if knot is not None:
            wait = jnp.where(knot > today_of(market), times(schedules[-1][:2], -1), wait)
        at_once, later = option.right * (market.forward(wait[:, None]) - option.strike) * market.discount(wait[:, None])
        cost_of_waiting = at_once - later
        # A spot is next to the boundary if its time value is less than about that cost.
        missed = _MISSED_SHARE * cost_of_waiting * (jnp.abs(held[-1, 0] - at_once) < 0.7 * cost_of_waiting)
        if knot is not None:  # The spot moves before the knot, so with no time value it is far from the boundary.
            missed = jnp.where(
                knot > today_of(market), jnp.minimum(missed, 10 * jnp.abs(held[-1, 0] - at_once)), missed
            )
        by_steps = jnp.abs(einsum("s,sw->w", _BEST - _NEXT_BEST, bermudans[:, 0])) + missed
        errors = jnp.column_stack([truncation_errors(values, guard=1.0) * as_float(_ERROR_WEIGHTS), by_steps])
        return grid.result(jnp.append(today_of(market), times(schedules[-1], -1)), values[0], errors)
