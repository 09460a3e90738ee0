"""The search for the volatility at which an engine gives a price, where no formula does.

It starts from Black's volatility for that price, and takes secant steps on the root of the time value, which is nearly
straight even where an option is about to be exercised. A step that leaves the bracket is replaced by bisection. The
same rule runs on the host, where finished elements drop out, and inside a traced loop.
"""

import enum
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.exercise import American
from jaxprice.engines.american.certain import certain_value
from jaxprice.engines.black.inverse import black_vol
from jaxprice.engines.methods import AnyMethod, Method, covering
from jaxprice.engines.problem import Problem
from jaxprice.engines.staged import PRICES, Needs, StagedEngine
from jaxprice.market.market import accrued_dividends
from jaxprice.numerics import normal
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric, epsilon
from jaxprice.runtime.lanes import in_lanes, in_rows
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import replaced

LEAST_VOL, MOST_VOL = 1e-4, 10.0
_USUAL_VOL = 0.3
_MOST_STEPS = 48
_LANES = 512
# A volatility is not determined by a time value that is less than this many times the engine's error.
_CLEAR = 10.0
# To make a small time value clear, the error is brought down to this share of `tol`. One that is itself smaller gets
# this many steps.
_FINEST, _PATIENCE = 1 / 64, 12


class Status(enum.IntEnum):
    SEARCHING = 0
    FOUND = 1
    INEXACT = 2  # Found, from prices that miss `tol`.
    NOT_A_NUMBER = 3
    CONSTANT = 4  # The expiry or the strike is 0.
    BELOW_EXERCISE = 5
    NO_TIME_VALUE = 6
    TOO_LOW = 7
    TOO_HIGH = 8
    STUCK = 9


class Search(NamedTuple):
    """Per element. A *gap* is the root of a price's time value, less that of the target."""

    status: Numeric
    target: Numeric
    floor: Numeric  # The value with no volatility, which time value is counted from.
    vol: Numeric
    slope: Numeric  # Of the gap.
    doubt: Numeric  # The relative error that the slope may have.
    low: Numeric
    high: Numeric
    last_vol: Numeric  # The latest that gave any time value, or 0.
    last_gap: Numeric


def _at(problem: Problem, vol: Numeric) -> Problem:
    return replaced(problem, model=replaced(problem.model, vol=vol))


@compiled
def _start(problem: Problem, price: Numeric) -> Search:
    option, market = problem.contract, problem.market
    discount, forward = market.discount(option.expiry), market.forward(option.expiry)
    exercise = jnp.maximum(option.right * (market.spot - option.strike), 0.0) * isinstance(option, American)
    floor, rounding = certain_value(problem), 64 * epsilon() * jnp.maximum(market.spot, option.strike)

    vol = black_vol(price / discount, forward, option.strike, option.expiry, option.right)
    vol = jnp.where(vol > 0, jnp.clip(vol, 2 * LEAST_VOL, MOST_VOL / 2), _USUAL_VOL)
    root = jnp.sqrt(option.expiry)
    vega = discount * forward * root * normal.density(jnp.log(forward / option.strike) / (vol * root) + vol * root / 2)
    # No call is worth more than the asset, and no put more than the strike, whenever they are delivered.
    kept = jnp.where(option.right > 0, jnp.exp(-accrued_dividends(market, option.expiry)), discount)
    cap = jnp.where(option.right > 0, market.spot, option.strike) * jnp.maximum(
        kept, 1.0 * isinstance(option, American)
    )
    faults = {
        Status.NOT_A_NUMBER: jnp.isnan(price),
        Status.CONSTANT: (option.expiry == 0) | (option.strike == 0),
        Status.BELOW_EXERCISE: price < exercise - rounding,
        Status.TOO_LOW: price < floor - rounding,
        Status.NO_TIME_VALUE: price <= floor + rounding,
        Status.TOO_HIGH: price >= cap,
    }
    status = jnp.zeros(vol.shape, jnp.int32)
    for fault, holds in reversed(faults.items()):
        status = jnp.where(holds, int(fault), status)
    zero = jnp.zeros_like(vol)
    slope = vega / (2 * jnp.sqrt(price - floor))
    floor = jnp.where(status == Status.BELOW_EXERCISE, exercise, floor)
    return Search(status, price + zero, floor + zero, vol, slope, zero + 1, zero, zero + jnp.inf, zero, zero)


def _advanced(search: Search, value: Numeric, tol: Numeric, xp: ModuleType) -> Search:
    """The search after its `vol` has given this `value`. `xp` is NumPy or JAX's NumPy."""
    vol, wanted = search.vol, xp.sqrt(search.target - search.floor)
    gap = xp.sqrt(xp.maximum(value - search.floor, 0.0)) - wanted
    flat, secant = value <= search.floor, search.last_vol > 0
    slope = xp.where(secant & ~flat, (gap - search.last_gap) / (vol - search.last_vol), search.slope)
    low, high = xp.where(gap < 0, vol, search.low), xp.where(gap > 0, vol, search.high)

    step = -gap / slope
    sound = ~flat & (slope > 0) & (vol + step >= low) & (vol + step <= high)
    halved = xp.where(high == xp.inf, 2 * vol, xp.where(low > 0, (low + high) / 2, 0.7 * vol))
    moved = xp.clip(xp.where(sound, vol + step, halved), xp.maximum(vol / 3, LEAST_VOL), xp.minimum(3 * vol, MOST_VOL))

    # The last step is taken on trust. The share of it that may be wrong is about the latest change in the slope.
    small = xp.maximum(tol / 20, 16 * epsilon()) * xp.minimum(4 * vol, 1.0)
    doubt = xp.where(secant, xp.minimum(abs(1 - search.slope / slope) + 4 * abs(step) / vol, 1.0), search.doubt)
    found = (sound & (doubt * abs(step) <= small) & (abs(gap) <= 0.01 * wanted)) | (high - low <= small)
    status = xp.where(found, int(Status.FOUND), int(Status.SEARCHING))
    status = xp.where((gap > 0) & (vol <= LEAST_VOL), int(Status.TOO_LOW), status)
    status = xp.where((gap < 0) & (vol >= MOST_VOL), int(Status.TOO_HIGH), status)
    status = xp.where(xp.isnan(value), int(Status.STUCK), status).astype(np.int32)
    last = xp.where(flat, search.last_vol, vol), xp.where(flat, search.last_gap, gap)
    slope, doubt = xp.where(sound, slope, search.slope), xp.where(sound, xp.maximum(doubt, 0.02), 1.0)
    return Search(status, search.target, search.floor, moved, slope, doubt, low, high, *last)


def _is_blurred(search: Search, error: Numeric) -> Numeric:
    """Whether this error in the price is too large beside the time value, or beside the vega times the volatility."""
    wanted = (search.target - search.floor) ** 0.5
    flat = (search.status == Status.FOUND) & (_CLEAR * error > 2 * wanted * search.slope * search.vol)
    return flat | (_CLEAR * error > wanted**2)


def search_on_host(
    problem: Problem, price: Numeric, shape: tuple[int, ...], engine: StagedEngine, tol: float, requested: AnyMethod
) -> tuple[Search, Method]:
    """The finished search of a concrete batch, in rows, and sizes that are enough for all of it.

    An element stays at a stage for as long as its price meets `tol` there, so it ends where `price` would put it.
    """
    rows, price = in_rows(engine.padded(problem), shape), np.broadcast_to(price, shape).ravel()
    pieces = in_lanes(rows, np.arange(len(price)), _LANES)
    starts = [_start(piece, np.resize(price[place.indices], _LANES), serial=True) for piece, place in pieces]  # type: ignore[call-arg]
    search = Search(*(np.concatenate(parts)[: len(price)] for parts in zip(*starts, strict=True)))
    order, stages = np.argsort(rows.contract.expiry, kind="stable"), engine.stages(tol, requested)
    used = stages[0]
    for method in stages:
        final = method is stages[-1]
        busy = order[((search.status == Status.SEARCHING) & (engine.suits(rows, method) | final))[order]]
        search.low[:], search.high[:], search.last_vol[:] = 0.0, np.inf, 0.0
        for step in range(_MOST_STEPS):
            if not busy.size:
                break
            used, before = covering(method, used), Search(*(x[busy] for x in search))
            value, error, converged, _ = engine.estimate_rows(_at(rows, search.vol), busy, tol, method)
            with np.errstate(all="ignore"):
                after = _advanced(before, value, tol, np)
            blurred, finest = _is_blurred(after, error), _FINEST * tol * rows.market.spot[busy]
            after.status[blurred & (abs(value - before.target) <= error)] = Status.FOUND
            # An element moves on once the stage's error is all that it has left to gain.
            coarse = (~converged | (blurred & (error > finest))) & (not final)
            leaves = coarse & ((abs(value - before.target) < 8 * error) | (after.status == Status.FOUND))
            found = after.status == Status.FOUND
            after.status[found & ~converged] = Status.INEXACT
            after.status[found & blurred] = Status.NO_TIME_VALUE
            after.status[leaves] = Status.SEARCHING
            if step >= _PATIENCE:
                slight = (before.target - before.floor < finest) & (after.status == Status.SEARCHING)
                after.status[slight] = Status.NO_TIME_VALUE
            for whole, part in zip(search, after, strict=True):
                whole[busy] = part
            busy = busy[(after.status == Status.SEARCHING) & ~leaves]
        search.status[busy] = Status.STUCK
    return search, used


@compiled
def search_traced(problem: Problem, price: Numeric, tol: Numeric, *, engine: StagedEngine, method: Method) -> Array:
    """The volatilities, without derivatives. They are NaN where there is none, or where the price misses `tol`."""
    problem, price = lax.stop_gradient((problem, price))

    def improve(state: tuple[Search, int]) -> tuple[Search, int]:
        before, count = state
        value, error, converged, _ = engine.evaluate(_at(problem, before.vol), PRICES, tol, method)
        after = _advanced(before, value, tol, jnp)
        clear = converged & ~_is_blurred(after, error)
        doubtful = (after.status == Status.FOUND) & ~clear
        after = after._replace(status=jnp.where(doubtful, int(Status.STUCK), after.status))
        return jax.tree.map(lambda x, y: jnp.where(before.status == Status.SEARCHING, x, y), after, before), count + 1

    def unfinished(state: tuple[Search, int]) -> Array:
        return (state[0].status == Status.SEARCHING).any() & (state[1] < _MOST_STEPS)

    search, _ = lax.while_loop(unfinished, improve, (_start(problem, price), 0))
    return jnp.where(search.status == Status.FOUND, search.vol, jnp.nan)


@compiled
def with_derivatives(problem: Problem, price: Numeric, vol: Numeric, *, engine: StagedEngine, method: Method) -> Array:
    """`vol` with its first and second derivatives, by the implicit function theorem.

    Newton's step from the root changes nothing, and each one makes one more order of derivatives exact.
    """
    exists = ~jnp.isnan(vol)
    vol, price = jnp.where(exists, vol, _USUAL_VOL), jnp.where(exists, price, 0.0)

    def value(problem: Problem, vol: Array, needs: Needs) -> Array:
        return engine.evaluate(_at(problem, vol), needs, jnp.ones(()), method).price

    frozen, forward_only = lax.stop_gradient(problem), Needs(error=False, order=1, reverse=False)
    vega = jax.jvp(lambda x: value(frozen, x, forward_only), (vol,), (jnp.ones_like(vol),))[1]
    # A missing volatility stays tied to every input, so that its derivatives are NaN too.
    vega = jnp.where(exists, vega, 1.0)

    def step(vol: Array, _: None) -> tuple[Array, None]:
        gap = value(problem, vol, Needs(error=False, order=2)) - price
        return vol - (gap - lax.stop_gradient(gap)) / vega, None

    return nan_unless(exists, lax.scan(step, vol, length=2)[0])
