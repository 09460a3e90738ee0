"""Fitting raw SVI slices, one to each expiry, with no butterfly or calendar arbitrage.

A slice is searched in five coordinates that have no bounds, each in units of its standard deviation at the money: the
logs of its least variance and of its two wings' slopes, its centre `m`, and the log of its width `sigma`. The loss adds
to the quotes' squared residuals:

- A penalty wherever Durrleman's `g`, which has the sign of the density, nears 0 on a grid of strikes.
- A penalty wherever a slice nears the next one from below.
- A weak pull towards the neighbouring slices' shapes, which settles the wings that no quote reaches.

One compiled loop takes Levenberg-Marquardt steps. At first each slice moves alone. Then all move together, by a block
tridiagonal solve, since only neighbours are coupled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.calibration.objective import softened
from jaxprice.calibration.surfaces import SurfaceTask
from jaxprice.calibration.svi_slices import butterfly, coordinates_of, flattened_until_sound, raw, start_of, variance
from jaxprice.contracts.european import European
from jaxprice.engines.black.host import outer_right
from jaxprice.market.market import without_idle_dividends
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.svi import SVI
from jaxprice.numerics.precision import Numeric
from jaxprice.numerics.rounding import round_up
from jaxprice.pricing.price import price
from jaxprice.quotes.implied import vol_of
from jaxprice.quotes.quotes import Quotes
from jaxprice.runtime.programs import compiled

_WIDTH = 16
# Where the penalties look: in widths from a slice's centre, and in standard deviations from the money.
_ABOUT_CENTRE, _ABOUT_MONEY = np.sinh(np.linspace(-5.0, 5.0, 24)), np.sinh(np.linspace(-4.2, 4.2, 40))
# What each penalty is multiplied by to make a residual in volatility, and the margins that the first two keep.
_BUTTERFLY, _CALENDAR, _SHAPE, _ANCHOR = 0.5, 1.0, 1e-3, 1e-4
_LEAST_G, _LEAST_GROWTH = 0.02, 0.1
_STEPS_ALONE, _STEPS_TO_STIFFEN, _MOST_STEPS = 25, 30, 400
# The search ends after this many steps in a row have gained less than this share of the loss.
_PATIENCE, _GAIN = 6, 3e-4


class Slices(NamedTuple):
    """By slice, and then the quotes in rows of one slice. Spare slices and places have a weight of 0."""

    time: Numeric
    unit: Numeric  # The standard deviation at the money.
    start: Numeric
    is_real: Numeric
    owner: Numeric  # Each row's slice.
    k: Numeric
    vol: Numeric
    root_weight: Numeric
    sharpness: Numeric


class _Point(NamedTuple):
    """By slice: the coordinates, the loss, its gradient, and the blocks of its Gauss-Newton matrix."""

    x: Array
    loss: Array
    gradient: Array
    diagonal: Array
    upper: Array  # Between this slice and the next.


def _quote_residuals(
    x: Array, unit: Array, time: Array, k: Array, vol: Array, root_weight: Array, sharp: Array
) -> Array:
    return root_weight * softened(jnp.sqrt(variance(x, unit, k) / time) - vol, sharp)


def _own_penalties(x: Array, unit: Array, start: Array, stiffness: Array) -> Array:
    *_, m, sigma = raw(x, unit)
    k = jnp.concatenate([m + sigma * _ABOUT_CENTRE, unit * _ABOUT_MONEY])
    return jnp.concatenate(
        [stiffness * _BUTTERFLY * jnp.maximum(_LEAST_G - butterfly(x, unit, k), 0.0), _ANCHOR * (x - start)]
    )


def _joint_penalties(both: Array, units: Array, times: Array, stiffness: Array) -> Array:
    k = units[0] * _ABOUT_MONEY
    growth = jnp.log(variance(both[5:], units[1], k) / variance(both[:5], units[0], k))
    margin = _LEAST_GROWTH * jnp.log(times[1] / times[0])
    return jnp.concatenate([stiffness * _CALENDAR * jnp.maximum(margin - growth, 0.0), _SHAPE * (both[5:] - both[:5])])


def _terms(x: Array, slices: Slices, stiffness: Array, apply: Callable[..., Any]) -> list[Any]:
    """`apply(residuals, at, *arguments)` over the rows of quotes, over the slices, and over neighbouring slices."""

    def over(function: Callable[..., Array], last: Array, *arrays: Array) -> Any:
        return jax.vmap(lambda at, *rest: apply(function, at, *rest, last))(*arrays)

    def pairs(values: Array) -> Array:
        return jnp.stack([values[:-1], values[1:]], axis=1)

    by_row = [values[slices.owner] for values in (x, slices.unit, slices.time)]
    return [
        over(_quote_residuals, slices.sharpness, *by_row, slices.k, slices.vol, slices.root_weight),
        over(_own_penalties, stiffness, x, slices.unit, slices.start),
        over(_joint_penalties, stiffness, pairs(x).reshape(-1, 10), pairs(slices.unit), pairs(slices.time)),
    ]


def _products(function: Callable[..., Array], at: Array, *rest: Array) -> Array:
    """The products of the residuals and the columns of their Jacobian with each other."""
    residuals, slope = jax.linearize(lambda x: function(x, *rest), at)
    columns = jnp.concatenate([residuals[None], jax.vmap(slope)(jnp.eye(len(at)))])
    return jnp.matmul(columns, columns.T, precision="highest")


def _assembled(x: Array, slices: Slices, coupling: Numeric, rows: Array, own: Array, joint: Array) -> _Point:
    """From matrices whose first row holds twice the loss and then its gradient, and whose rest is its curvature."""
    own = jax.ops.segment_sum(rows, slices.owner, len(x)) + own * slices.is_real[:, None, None]
    joint = joint * (coupling * slices.is_real[1:])[:, None, None]

    def spread(first: Array, second: Array) -> Array:
        zero = jnp.zeros_like(first[:1])
        return jnp.concatenate([first, zero]) + jnp.concatenate([zero, second])

    return _Point(
        x,
        (own[:, 0, 0] + jnp.append(joint[:, 0, 0], 0.0)) / 2,
        own[:, 0, 1:] + spread(joint[:, 0, 1:6], joint[:, 0, 6:]),
        own[:, 1:, 1:] + spread(joint[:, 1:6, 1:6], joint[:, 6:, 6:]),
        jnp.concatenate([joint[:, 1:6, 6:], jnp.zeros((1, 5, 5))]),
    )


def _solve(diagonal: Array, upper: Array, target: Array) -> Array:
    """A symmetric block tridiagonal system, by Thomas's algorithm with Gauss-Jordan elimination in each block."""

    def down(carry: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, beside, right = blocks
        rows = jnp.concatenate([own - carry[:, :5], beside, right[:, None] - carry[:, 5:]], axis=1)
        for at in range(5):
            pivot = rows[at] / rows[at, at]
            rows = jnp.where(np.arange(5)[:, None] == at, pivot, rows - rows[:, at, None] * pivot)
        return (beside[:, :, None] * rows[:, None, 5:]).sum(0), rows[:, 5:]

    def up(later: Array, solved: Array) -> tuple[Array, Array]:
        own = solved[:, 5] - (solved[:, :5] * later).sum(1)
        return own, own

    solved = lax.scan(down, jnp.zeros((5, 6)), (diagonal, upper, target))[1]
    return lax.scan(up, jnp.zeros(5), solved, reverse=True)[1]


@compiled
def _minimise(slices: Slices, most_steps: Array) -> tuple[Array, Array, Array]:
    def advance(state: tuple[Array, Array, _Point, Array, Array]) -> tuple[Array, Array, _Point, Array, Array]:
        step, trial, best, damping, idle = state
        together = step >= _STEPS_ALONE
        # The penalties stiffen threefold every few steps. The best point is then judged afresh.
        stage = jnp.clip((step - _STEPS_ALONE) // (_STEPS_TO_STIFFEN // 5), 0, 5)
        is_new = (step == 0) | (
            together
            & (step <= _STEPS_ALONE + _STEPS_TO_STIFFEN)
            & ((step - _STEPS_ALONE) % (_STEPS_TO_STIFFEN // 5) == 0)
        )
        trial = jnp.where(is_new, best.x, trial)
        point = _assembled(trial, slices, together, *_terms(trial, slices, 3.0 ** (stage - 5), _products))
        gain = best.loss - point.loss
        better = is_new | (jnp.where(together, gain.sum(), gain) > 0)
        idle = jnp.where(
            is_new | ~together | (gain.sum() > _GAIN * best.loss.sum() + 1e-14),
            0,
            idle + better.all() + 0.5 * ~better.all(),
        )
        # Together, a failed step is put down to the slices whose own loss rose.
        blamed = ~better & ~(gain > 0)
        damping = jnp.clip(
            damping * jnp.where(is_new, 1.0, jnp.where(better, 0.4, jnp.where(blamed, 5.0, 1.5))), 1e-10, 1e6
        )
        best = jax.tree.map(
            lambda new, old: jnp.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old), point, best
        )
        move = _solve(best.diagonal + damping[:, None, None] * jnp.eye(5), best.upper, -best.gradient)
        move = move / jnp.maximum(jnp.abs(move).max(1, keepdims=True), 1.0)
        return step + 1, best.x + move, best, damping, idle

    count = len(slices.time)
    blank = _Point(slices.start, jnp.zeros(count), jnp.zeros((count, 5)), *[jnp.zeros((count, 5, 5))] * 2)
    first = jnp.zeros((), int), slices.start, blank, jnp.full(count, 1e-2, float), jnp.zeros(())
    steps, _, best, _, idle = lax.while_loop(lambda s: (s[0] < most_steps) & (s[4] < _PATIENCE), advance, first)
    return best.x, steps, idle >= _PATIENCE


def _black_vols(quotes: Quotes) -> np.ndarray:
    """With cash dividends a quote's volatility is that of the spot, and a slice's is that of the forward."""
    if without_idle_dividends(quotes.market, quotes.expiry).cash_dividends is None:
        return quotes.implied_vol
    moneyness = quotes.strike / quotes.forward
    right = outer_right(moneyness)
    value = np.asarray(
        price(European(quotes.strike, quotes.expiry, right=right), BlackScholes(quotes.implied_vol), quotes.market)
    )
    vol = vol_of(value / (quotes.forward * quotes.discount), moneyness, quotes.expiry, right)
    return np.where(vol > 0, vol, quotes.implied_vol)


def _arranged(task: SurfaceTask, vol: np.ndarray) -> Slices:
    """In one of a few shapes, so that tomorrow's chain runs today's compiled code."""
    quotes = task.quotes
    times, group, counts = np.unique(quotes.expiry, return_inverse=True, return_counts=True)
    k, order, rows = np.log(quotes.strike / quotes.forward), np.argsort(group, kind="stable"), -(-counts // _WIDTH)
    places = np.arange(len(k)) + np.repeat((np.cumsum(rows) - rows) * _WIDTH - (np.cumsum(counts) - counts), counts)
    table = np.zeros((3, round_up(max(rows.sum(), 16)) * _WIDTH))
    table[:, places] = k[order], vol[order], np.sqrt(task.weights[order])
    owner = np.zeros(table.shape[1] // _WIDTH, np.int32)
    owner[: rows.sum()] = np.repeat(np.arange(len(times)), rows)
    starts = [
        start_of(k[own], vol[own] ** 2 * time, task.weights[own])
        for own, time in zip(np.split(order, np.cumsum(counts)[:-1]), times, strict=True)
    ]
    slots = np.arange(round_up(max(len(times), 16)))
    units, start = (np.array(x)[np.minimum(slots, len(times) - 1)] for x in zip(*starts, strict=True))
    padded = np.append(times, times[-1] + 1 + slots[: len(slots) - len(times)])
    return Slices(
        padded, units, start, (slots < len(times)) * 1.0, owner, *table.reshape(3, -1, _WIDTH), task.sharpness
    )  # type: ignore[call-arg]


def fit(task: SurfaceTask) -> tuple[SVI, np.ndarray, bool, int]:
    quotes, vol = task.quotes, _black_vols(task.quotes)
    slices = _arranged(task, vol)
    x, steps, converged = map(np.asarray, _minimise(slices, float(task.max_steps or _MOST_STEPS), serial=True))
    times, group = np.unique(quotes.expiry, return_inverse=True)
    units = slices.unit[: len(times)]
    x = flattened_until_sound(x[: len(times)].T, units)
    k = np.log(quotes.strike / quotes.forward)
    fitted = np.zeros(len(quotes))
    for at in range(len(times)):  # As in the model, a slice never counts as lower than an earlier one.
        later = group >= at
        fitted[later] = np.maximum(fitted[later], variance(x[:, at], units[at], k[later], np))
    return (
        SVI(times, *raw(x, units, np)),
        np.sqrt(fitted / quotes.expiry) - vol + quotes.implied_vol,
        bool(converged),
        int(steps),
    )


def _with_hessian(function: Callable[..., Array], at: Array, *rest: Array) -> Array:
    curvature = jax.hessian(lambda x: (function(x, *rest) ** 2).sum() / 2)(at)
    return jnp.pad(curvature, ((1, 0), (1, 0)))


@compiled
def _response(slices: Slices, x: Array, slope: Array) -> Array:
    """The move of the coordinates, `H⁻¹ g`, from the value's `slope` by the raw parameters."""
    point = _assembled(x, slices, 1.0, *_terms(x, slices, jnp.ones(()), _with_hessian))
    gradient = jax.grad(lambda x: (jnp.stack(raw(x.T, slices.unit)) * slope).sum())(x)
    return _solve(point.diagonal + (1 - slices.is_real)[:, None, None] * jnp.eye(5), point.upper, gradient)


def response(task: SurfaceTask, model: SVI, gradient: SVI) -> np.ndarray:
    quotes, slices = task.quotes, _arranged(task, _black_vols(task.quotes))
    count, group = len(model.times), np.searchsorted(model.times, quotes.expiry)
    x, slope = slices.start.copy(), np.zeros((5, len(slices.time)))
    x[:count] = coordinates_of(model, slices.unit[:count]).T
    slope[:, :count] = gradient.a, gradient.b, gradient.rho, gradient.m, gradient.sigma
    move = np.asarray(_response(slices, x, slope, serial=True))
    size, k = 1e-6 / (np.abs(move).max() + 1e-300), np.log(quotes.strike / quotes.forward)
    up, down = (
        np.sqrt(variance((x + h * move)[group].T, slices.unit[group], k, np) / quotes.expiry) for h in (size, -size)
    )
    return (up - down) / (2 * size)
