"""Lookbacks under independent increments, from the law of the extreme.

Let `T(x)` be the probability that some fixing to come is at or beyond a level, where `x` is the log of the spot over
that level. The mean excess of `barriers/record.py` over a threshold `H` is the integral of that probability over the
levels beyond `H`:

    excess = S integral of exp(-x) T(x) dx,    over side x < side log(S / H).

On dates, Lindley's recursion `W = max(0, dx + W')` for the extreme of a random walk reads

    T_k(x) = E[1 if x + dx is beyond 0, and otherwise T_{k+1}(x + dx)].

That is a one-touch. It is a Legendre series on an interval that ends at 0 (`legendre.py`), with the far field 1 beyond
that end. Under continuous monitoring it solves `dT/ds = L T` instead (`time_steps.py`). `T` depends on neither the spot
nor the threshold, so one recursion serves a whole ladder. A highest fixing has a tilt of 1, so its series is that of
`exp(-x) T` itself, and no error is magnified in the integral.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.schedule import date_slots, date_times, listed_dates
from jaxprice.engines.barriers.certain import better_of
from jaxprice.engines.barriers.record import with_record
from jaxprice.engines.base import EXTRAPOLATED
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import ONE_TERM, RecursionEngine, SizeChoices, TileResult, chosen
from jaxprice.engines.recursion.generator import DenseGenerator, Symbol
from jaxprice.engines.recursion.legendre import Condensed, LegendreBasis, longest_move
from jaxprice.engines.recursion.periods import Periods, RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import LEAST_ROOM, LogSpotRange
from jaxprice.engines.recursion.runs import truncation_errors
from jaxprice.engines.recursion.time_steps import TimeResolution, evolve, first_steps, resolutions, sample_times
from jaxprice.market.market import log_growth, today_of
from jaxprice.numerics import interval
from jaxprice.numerics.loops import map_independent
from jaxprice.numerics.precision import as_float, epsilon

# The paths that are ignored add up over the levels of the interval. This allows for one that is this long.
_USUAL_LENGTH = 8.0
# Each element has its own matrix for the first period. A GPU builds this many of a tile's entries at once.
_MOST_ENTRIES = 1 << 18


class _Levels:
    """The interval of `x` for one tile whose fixings are at `times`, with its basis. It has this `length`."""

    def __init__(self, problem: Problem, times: Array, tol: Array, method: Recursion, runs: int) -> None:
        option, market = problem.contract, problem.market
        self.problem, self.side, self.method, self.runs = problem, option.right, method, runs
        self.thresholds = jnp.atleast_1d(option.threshold(market.spot))
        self.starts = -jnp.log(jnp.maximum(self.thresholds / market.spot, 1e-30))
        self.discount = market.discount(option.expiry)
        self.bound = self.discount * jnp.maximum(market.forward(option.expiry), market.spot)
        self.span = span = LogSpotRange(problem, times, _USUAL_LENGTH * self.bound, tol, 1, runs, "steps")
        # The spot must not get from the far end to the level, and no period's move may wrap around.
        travel = jnp.where(self.side > 0, span.life.up, span.life.down) + 1.25 * jnp.ptp(span.drifts)
        moves = jnp.stack([span.widest_move, span.first_period.either, span.after_last_date.either]).max()
        moves += jnp.abs(jnp.diff(span.drift, prepend=0.0, append=span.drifts[-1])).max()
        self.length = lax.stop_gradient(jnp.maximum(travel, 2 * moves / longest_move(method)) + LEAST_ROOM)
        self.basis, self.far = self.up_to(jnp.zeros_like(self.length))

    def up_to(self, end: Array) -> tuple[LegendreBasis, Array]:
        """The basis from the far end to `end`, and the amounts of the two shapes that make `T` 1 beyond that."""
        ends = jnp.where(self.side > 0, jnp.stack([-self.length, end]), jnp.stack([end, self.length]))
        basis = LegendreBasis(self.span.variance, ends[0], ends[1], self.span.tilt, self.method, self.runs)
        basis.open_end(self.side)
        tilt = self.span.tilt
        return basis, jnp.stack([1 - tilt, tilt * jnp.exp(-tilt * end)])

    def weights(self, basis: LegendreBasis, starts: Array) -> Array:
        """The series whose inner products with that of `T` are the integrals from the far end up to these `x`."""
        stop, one = jnp.clip(basis.position(starts), -1.0, 1.0), jnp.ones_like(starts)
        # `clip` would halve the derivative at the end of the interval, where a spot on its record lies.
        stop = jnp.where(self.side * basis.position(starts) > -1, basis.position(starts), stop)
        first, last = jnp.where(self.side > 0, -one, stop), jnp.where(self.side > 0, stop, one)
        return basis.half_length * basis.project(lambda x: jnp.exp((self.span.tilt - 1) * x), first, last)

    def result(self, times: Array, integrals: Array, errors: Array) -> TileResult:
        """From the integrals and their errors, or from the forward's path if there is next to no volatility."""
        option, market, span = self.problem.contract, self.problem.market, self.span
        errors = errors * jnp.atleast_1d(self.discount * market.spot)[:, None]
        floor = span.tail_error * (1 + self.length) / _USUAL_LENGTH + 256 * epsilon() * self.bound
        if self.basis.wrap_period < interval.NOMINAL * interval.LEAST_PERIOD:  # Too few frequencies were asked for.
            errors = errors + jnp.atleast_1d(self.bound)[:, None]
        on_forward = (self.side * (market.forward(times[:, None]) - self.thresholds)).max(axis=0)
        certain_error = self.bound * jnp.exp(jnp.ptp(span.drifts)) * jnp.expm1(span.life.either) + floor
        certain = jnp.maximum(on_forward, 0.0), lax.stop_gradient(certain_error)
        excess, error = better_of((market.spot * integrals, errors.sum(-1) + floor), certain, span.allowed)
        # The second error is that of the quadrature over frequencies, which is also finer with more modes.
        errors = errors.at[:, 0].add(errors[:, 1])
        return TileResult(option.price(market, excess), error, errors, jnp.zeros_like(error))


class _LookbackRecursion(RecursionEngine):
    def free(self, problem: Problem) -> tuple[str, ...]:
        return ("market.spot", "contract.strike", "contract.extreme", "contract.seasoned")

    def padded(self, problem: Problem) -> Problem:
        return with_record(problem).padded()

    def _usual_wrap_period(self, problem: Problem) -> float:
        return 7.0  # The interval is lengthened until this is enough, so no trade needs another.


def _step_back(
    basis: LegendreBasis, far: Array, series: Array, matrix: Array | Condensed, carry: Array | None
) -> Array:
    """One period of Lindley's recursion. The far field is a constant probability, and so is its own expectation."""
    remainder = einsum("s,spn->pn", far, basis.far_field.remainder_series())[..., None, None]
    by_run = jnp.broadcast_to(far[:, None], (2, series.shape[2]))
    return (basis.step_back(series, matrix, carry, by_run) + remainder) * basis.kept


class DiscreteLookback(_LookbackRecursion):
    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        return {"modes": SizeChoices((128, 256, 512, 1024), first=128, traced=256), "terms": ONE_TERM}

    def price_tile(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        problem = with_record(problem)
        option, market, now = problem.contract, problem.market, as_float(today_of(problem.market))
        times = date_times(option, now) if date_slots(option) else option.expiry[None]
        levels = _Levels(problem, times, tol, method, plan.runs)
        basis, series = levels.basis, jnp.zeros_like(levels.basis.kept)

        def step(series: Array, matrix: Array | Condensed, carry: Array | None, _: None) -> Array:
            return _step_back(basis, levels.far, series, matrix, carry)

        if listed_dates(option) is not None:
            # A floating lookback pays nothing if the final spot is beyond the extreme, as if that were a fixing too.
            matrix = basis.matrix(times[-1], option.expiry, log_growth(market, times[-1], option.expiry))
            series = jnp.where((option.floats > 0) & (times[-1] < option.expiry), step(series, matrix, None, None), 0.0)
        periods = Periods[Array | Condensed](problem, plan, times[:-1], times[1:], basis.matrix, basis.condensed)
        series = periods.fold(step, series, None, backwards=True)
        nodes, table = map(as_float, interval.projection(basis.modes))
        masses = einsum("pqn,pnl->ql", table, series[..., 0]) * basis.half_length

        def integral(start: Array) -> Array:
            """Today need not be a fixing, so the spot may be beyond the threshold. The interval then grows to it."""
            beyond = levels.side * start >= 0
            wider, far = levels.up_to(jnp.where(beyond, start, 0.0))
            polynomials = interval.legendre(basis.modes, wider.position(basis.centre + basis.half_length * nodes))
            inside = einsum("pqn,ql->pnl", interval.by_parity(polynomials.T), masses) / wider.half_length
            zero = wider.position(jnp.zeros(1))
            first, last = jnp.where(levels.side > 0, zero, -1.0), jnp.where(levels.side > 0, 1.0, zero)
            added = wider.project(lambda x: jnp.exp(-levels.span.tilt * x), first, last)
            matrix = wider.matrix(now, times[0], log_growth(market, now, times[0]))
            today = _step_back(wider, far, (inside + added)[..., None] * wider.kept, matrix, None)
            return einsum("pnl,pn->l", today[..., 0], levels.weights(wider, start[None])[..., 0])

        integrals = map_independent(integral, levels.starts, most=_MOST_ENTRIES // basis.modes**2).T
        fixings = jnp.append(times, jnp.where(option.floats > 0, option.expiry, times[-1]))
        result = levels.result(fixings, integrals[0], truncation_errors(integrals))
        if date_slots(option):
            return result
        known = option.floats == 0  # With no fixing to come, a fixed strike's payoff is known.
        price, error = option.price(market, jnp.zeros_like(result.price)), 4 * epsilon() * levels.bound
        return result._replace(price=jnp.where(known, price, result.price), error=jnp.where(known, error, result.error))


class ContinuousLookback(_LookbackRecursion):
    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        first = first_steps(problem)
        modes, steps = SizeChoices((96, 256, 512), 96, traced=192), SizeChoices((8, 32, 128, 512), first, 2 * first)
        return {"modes": modes, "terms": ONE_TERM, "steps": steps}

    def price_tile(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        problem = with_record(problem)
        now = as_float(today_of(problem.market))
        life = problem.contract.expiry - now
        times = sample_times(now, life)
        levels = _Levels(problem, times, tol, method, plan.runs)
        basis = levels.basis
        generator = DenseGenerator(basis, now, now + jnp.maximum(life, 1e-12))
        # `T` is 1 at the level, where the generator's functions vanish. So it is their sum plus a straight line from 0
        # at the far end to 1 at the level, and the generator applied to that line forces their equation.
        line = jnp.stack([np.sqrt(1 / 2), levels.side * np.sqrt(1 / 6)])[:, None] * (np.arange(basis.modes // 2) == 0)

        def inner_products(series: Array) -> Array:
            return einsum("pkn,pnw->pkw", generator.functions, series).reshape(basis.modes, -1)

        weights = levels.weights(basis, levels.starts)

        def one_run(run: TimeResolution) -> Array:
            def forcing(symbol: Symbol) -> Array:
                factors = symbol(basis.z(basis.steps.frequencies))[0, 0]
                return inner_products(basis.multiplied(line, levels.far, factors, run.row_weights)[..., None])

            initial = -inner_products(line[..., None])
            today = evolve(problem, generator, run, chosen(method.steps), initial, forcing=forcing)
            return (inner_products(weights) * today).sum(axis=0) + einsum("pnw,pn->w", weights, line)

        integrals = lax.map(one_run, resolutions(basis, plan.runs))
        errors = jnp.column_stack([truncation_errors(integrals[: plan.runs]), jnp.abs(integrals[-1] - integrals[0])])
        return levels.result(times, integrals[0], errors)
