"""The one compiled loop that fits all the slices of an SVI surface.

It minimises the quotes' squared residuals, with a weak pull of each slice towards its neighbours' shapes, which settles
the wings that no quote reaches. There are three kinds of constraint `c >= 0`:

- Butterflies: on a grid of strikes, Durrleman's `g`, which has the sign of the density, keeps a margin above 0.
- Calendars: so does the log of the next slice's variance over this one's, wherever the next is quoted. Beyond that the
  model's own join keeps the order, so one expiry's far quotes need not bend a neighbour that has none there.
- A box for the coordinates, outside which they all but stand in for each other.

They enter as penalties `min(c, 0)²`, which stiffen in stages. A step minimises the damped Gauss-Newton model of the
whole, with the constraints linearised. Only neighbouring slices are coupled, so that takes a few block tridiagonal
solves. In the first stage there are no calendars, and each slice moves alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.calibration.objective import softened
from jaxprice.calibration.svi_slices import butterfly, raw, variance
from jaxprice.numerics.platform import largest_dense_solve
from jaxprice.numerics.precision import Numeric
from jaxprice.numerics.solvers import tridiagonal_solver
from jaxprice.runtime.programs import compiled

# Where butterflies are imposed, as the `sinh` of these: in widths from a slice's centre, and in standard deviations
# from the money. They are also imposed where `g` is least in each wing, or the search would slip between two points.
_ABOUT_CENTRE, _ABOUT_MONEY = np.linspace(-3.5, 3.5, 16), np.linspace(-5.0, 5.0, 48)
SPAN_POINTS = 24
_LOWER, _UPPER = np.array([-2.0, -4.0, -4.0, -4.0, -2.5]), np.array([0.5, 1.5, 1.5, 4.0, 2.1])
# What each term is multiplied by to make a residual in volatility.
_BUTTERFLY, _CALENDAR, _BOX, _SHAPE, _ANCHOR = 20.0, 1.0, 1.0, 3e-4, 3e-5
# The margins: of `g`, and of the growth of the variance as a share of the growth of the time.
_LEAST_G, _LEAST_GROWTH = 0.003, 0.02
# The share of their weight that the squared penalties have in each stage, and the most steps of each but the last.
_STIFFNESS, _STEPS_A_STAGE = np.array([0.02, 0.02, 0.1, 1.0]), 20
_PASSES = 3
# A stage ends after this many successful steps in a row have gained less than this share of the loss.
_PATIENCE, _GAIN = 3, 3e-4


class Slices(NamedTuple):
    """By slice, and then the quotes in rows of one slice. Spare slices and places have a weight of 0."""

    time: Numeric
    unit: Numeric  # The standard deviation at the money.
    start: Numeric
    is_real: Numeric
    span: Numeric  # A grid of `k` over its quotes.
    owner: Numeric  # Each row's slice.
    k: Numeric
    vol: Numeric
    root_weight: Numeric
    sharpness: Numeric


class _Point(NamedTuple):
    """By slice. Its constraints' `slopes` are by its own five coordinates, and then by those of the next slice."""

    x: Array
    products: Array  # Of its residuals and the columns of their Jacobian, with each other.
    constraints: Array
    slopes: Array


class _State(NamedTuple):
    step: Array
    best: _Point
    stage: Array
    damping: Array
    idle: Array


def _residuals(x: Array, slices: Slices) -> Array:
    own, unit, time = x[slices.owner].T[..., None], slices.unit[slices.owner, None], slices.time[slices.owner, None]
    return slices.root_weight * softened(jnp.sqrt(variance(own, unit, slices.k) / time) - slices.vol, slices.sharpness)


def _next(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def _least_places(own: Array, unit: Array) -> Array:
    """The `k` of the least `g` in each wing, from a finer grid about the least on the coarse one."""
    wings = _ABOUT_MONEY.reshape(2, -1)

    def least(places: Numeric) -> Array:
        g = butterfly(own[..., None], unit[..., None], unit[..., None] * jnp.sinh(places))
        return jnp.take_along_axis(jnp.broadcast_to(places, g.shape), g.argmin(-1)[..., None], -1)

    return unit * jnp.sinh(least(least(wings) + np.linspace(-1, 1, 15) * (wings[0, 1] - wings[0, 0]))[..., 0])


def _parts(x: Array, slices: Slices) -> tuple[Array, Array, Array]:
    """Each slice's own constraints, and its log-variance on the next slice's span and on its own."""
    own, unit = x.T[..., None], slices.unit[:, None]
    *_, m, sigma = raw(own, unit)
    k = [m + sigma * np.sinh(_ABOUT_CENTRE), unit * np.sinh(_ABOUT_MONEY), _least_places(lax.stop_gradient(own), unit)]
    g = butterfly(own, unit, jnp.concatenate(k, axis=1))
    here, before = (_CALENDAR * jnp.log(variance(own, unit, grid)) for grid in (_next(slices.span), slices.span))
    return jnp.concatenate([_BUTTERFLY * (g - _LEAST_G), _BOX * (x - _LOWER), _BOX * (_UPPER - x)], 1), here, before


def _constraints(parts: tuple[Array, Array, Array], slices: Slices) -> Array:
    """A constraint that does not apply is 1, and so is always met."""
    margin = _CALENDAR * _LEAST_GROWTH * _next(jnp.log(slices.time / jnp.roll(slices.time, 1)))
    calendars = jnp.where(_next(slices.is_real)[:, None] > 0, _next(parts[2]) - parts[1] - margin[:, None], 1.0)
    return jnp.concatenate([jnp.where(slices.is_real[:, None] > 0, parts[0], 1.0), calendars], axis=1)


def _by_coordinate(linear: Callable[[Array], Array], x: Array) -> Array:
    """Each value depends on one slice, so moving a coordinate of all slices at once gives every derivative by it."""
    return jax.vmap(lambda move: linear(jnp.broadcast_to(move, x.shape)), out_axes=1)(jnp.eye(5))


def _gram(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).sum(-1)


def _point(x: Array, slices: Slices) -> _Point:
    (residuals, parts), linear = jax.linearize(lambda x: (_residuals(x, slices), _parts(x, slices)), x)
    jacobian, (g, here, before) = _by_coordinate(linear, x)  # type: ignore[arg-type]
    columns = jnp.concatenate([residuals[:, None], jacobian], axis=1)
    slopes = jnp.concatenate([jnp.concatenate([g, -here], 2), jnp.concatenate([0 * g, _next(before)], 2)], axis=1)
    return _Point(
        x, jax.ops.segment_sum(_gram(columns, columns), slices.owner, len(x)), _constraints(parts, slices), slopes
    )


def _pulls(x: Array, slices: Slices, together: Numeric) -> tuple[Array, Array, Array, Array]:
    """The pulls towards the start and towards the next slice: their loss, gradient, curvature and coupling."""
    weight = (together * _SHAPE**2 * _next(slices.is_real))[:, None]
    apart, away = _next(x) - x, x - slices.start
    loss = (_ANCHOR**2 * away**2 + weight * apart**2).sum(1) / 2
    gradient = _ANCHOR**2 * away - weight * apart + jnp.roll(weight * apart, 1, axis=0)
    return loss, gradient, (_ANCHOR**2 + weight + jnp.roll(weight, 1, axis=0))[..., None], -weight[..., None]


def _weights(stage: Numeric, count: int) -> Array:
    """Of the squares of a slice's `count` constraints."""
    return jnp.asarray(_STIFFNESS)[stage] * ((np.arange(count) < count - SPAN_POINTS) | (stage > 0))


def _loss(point: _Point, slices: Slices, stage: Array) -> Array:
    penalties = _weights(stage, point.constraints.shape[1]) * jnp.minimum(point.constraints, 0.0) ** 2
    return (point.products[:, 0, 0] + penalties.sum(1)) / 2 + _pulls(point.x, slices, stage > 0)[0]


def _solve(diagonal: Array, upper: Array, target: Array) -> Array:
    """A symmetric block tridiagonal system, by Thomas's algorithm with Gauss-Jordan elimination in each block.

    That is a long chain of tiny steps, so a GPU solves the whole matrix as a dense one.
    """
    if target.size <= largest_dense_solve():
        upper = upper.at[-1].set(0.0)
        bands = jnp.stack([jnp.roll(upper, 1, axis=0).mT, diagonal, upper])
        return tridiagonal_solver(bands)(target[..., None])[..., 0]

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


def _linearised(point: _Point, move: Array) -> Array:
    return point.constraints + (point.slopes * jnp.concatenate([move, _next(move)], axis=1)[..., None]).sum(1)


def _move(state: _State, slices: Slices) -> Array:
    point, weights = state.best, _weights(state.stage, state.best.constraints.shape[1])
    _, gradient, curvature, coupling = _pulls(point.x, slices, state.stage > 0)
    gradient += point.products[:, 0, 1:]
    curvature = point.products[:, 1:, 1:] + (curvature + state.damping[:, None, None]) * jnp.eye(5)
    columns = jnp.concatenate([point.slopes, -point.constraints[:, None]], axis=1)

    def improve(_: Array, move: Array) -> Array:
        """With the constraints that the last pass's move would break."""
        active = weights * (_linearised(point, move) < 0)
        terms = jnp.einsum("sic,sjc->sij", point.slopes * active[:, None], columns, precision="highest")
        behind = jnp.roll(terms[:, 5:], 1, axis=0)
        diagonal, target = (
            curvature + terms[:, :5, :5] + behind[..., 5:10],
            terms[:, :5, 10] + behind[..., 10] - gradient,
        )
        return _solve(diagonal, terms[:, :5, 5:10] + coupling * jnp.eye(5), target)

    return lax.fori_loop(0, _PASSES, improve, 0 * point.x)


@compiled
def minimise(slices: Slices, most_steps: Array) -> tuple[Array, Array, Array]:
    """The coordinates, the steps taken, and whether the search has converged."""

    def advance(state: _State) -> _State:
        alone, is_first = state.stage == 0, state.step == 0
        move = jnp.where(is_first, 0.0, _move(state, slices))
        size = jnp.abs(move).max(1)
        move /= jnp.maximum(jnp.where(alone, size, size.max()), 1.0)[:, None]
        trial = _point(state.best.x + move, slices)
        before, after = (_loss(point, slices, state.stage) for point in (state.best, trial))
        gain = before - after
        better = is_first | (jnp.where(alone, gain, gain.sum()) > 0)
        best = jax.tree.map(
            lambda new, old: jnp.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old), trial, state.best
        )

        # A failed step of them all is put down to the slices whose loss came out furthest above its model.
        steps = jnp.concatenate([jnp.ones((len(move), 1)), move], axis=1)
        squares = jnp.einsum("si,sij,sj->s", steps, state.best.products, steps, precision="highest")[:, None, None]
        expected = _loss(_Point(trial.x, squares, _linearised(state.best, move), trial.slopes), slices, state.stage)
        excess = jnp.nan_to_num(after - expected, nan=jnp.inf)
        blamed = (
            alone
            | ~(jnp.maximum(excess, jnp.roll(excess, 1)) < 0.1 * excess.max())
            | (excess.max() < -0.5 * gain.sum())
        )
        damping = state.damping * jnp.where(size > 1, 4.0, jnp.where(better, 0.4, jnp.where(blamed, 4.0, 1.0)))

        is_small = jnp.abs(gain).sum() < 1e-7 * before.sum() + 1e-15
        idle = jnp.where(
            better.any() | is_small,
            (state.idle + 1) * ((gain * better).sum() < _GAIN * before.sum() + 1e-15),
            state.idle,
        )
        is_due = (state.step >= (state.stage + 1) * _STEPS_A_STAGE) & (state.stage < len(_STIFFNESS) - 1)
        ends = (idle >= _PATIENCE) | is_due
        return _State(state.step + 1, best, state.stage + ends, jnp.clip(damping, 1e-10, 1e6), idle * ~ends)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_point, slices.start, slices))._replace(x=slices.start)
    zero = jnp.zeros((), int)
    first = _State(zero, blank, zero, jnp.full(len(slices.time), 1e-2, float), zero)
    last = lax.while_loop(lambda state: (state.step < most_steps) & (state.stage < len(_STIFFNESS)), advance, first)
    return last.best.x, last.step, last.stage == len(_STIFFNESS)


@compiled
def newton_move(slices: Slices, x: Array, slope: Array) -> Array:
    """`H⁻¹ g`, with the full Hessian of the loss, from the `slope` of a value by each slice's raw parameters."""

    def loss(at: Array) -> Array:
        penalties = jnp.minimum(_constraints(_parts(at, slices), slices), 0.0)
        return ((_residuals(at, slices) ** 2).sum() + (penalties**2).sum()) / 2 + _pulls(at, slices, 1.0)[0].sum()

    def along(pattern: Array) -> Array:
        return jax.jvp(jax.grad(loss), (x,), (pattern,))[1]

    # Moving every third slice at once gives all the blocks of a tridiagonal matrix.
    third = np.arange(len(x)) % 3
    patterns = (third == np.arange(3)[:, None])[:, None, :, None] * np.eye(5)[:, None]
    columns = jax.vmap(jax.vmap(along))(patterns).transpose(2, 0, 3, 1)
    diagonal, upper = (columns[np.arange(len(x)), (third + shift) % 3] for shift in (0, 1))
    gradient = jax.grad(lambda at: (jnp.stack(raw(at.T, slices.unit)) * slope).sum())(x)
    return _solve(diagonal, upper * _next(slices.is_real)[:, None, None], gradient)
