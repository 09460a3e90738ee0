"""The one compiled loop that drives any optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprice.calibration.coordinates import Coordinates
from jaxprice.calibration.levenberg import held_step, normal_equations
from jaxprice.calibration.objective import Surface, feller_excess, model_vols, softened
from jaxprice.calibration.starts import admissible
from jaxprice.engines.fourier import filon
from jaxprice.models.base import Model
from jaxprice.models.capabilities import has_solved_transform
from jaxprice.numerics.precision import ArrayTuple, Numeric, PyTree
from jaxprice.runtime.programs import compiled

# A point is judged by the decrease that a Gauss-Newton step still promises. It is small beside a share of the loss,
# plus the loss of a given error in every volatility. The loop aims at the first pair, and the second has converged.
_AIM, _ENOUGH = (1e-9, 1e-10), (1e-6, 1e-7)
# That step is damped by this share of the loss, so that a flat valley promises only what lies near.
_NEARBY = 1e-2
# A coordinate beyond this has left the range in which its parameter responds well.
_FAR_OUT = 5.0
# Steps without progress after which a converged point is left as it is.
_POLISH = 3
# Where a model has no price, every residual is this: worse than any real fit, and finite.
_PENALTY = 1e3


class Settings(NamedTuple):
    """Numbers that may change with no recompilation."""

    sharpness: Numeric  # The inverse of the robust loss's scale, or 0.
    feller: Numeric  # What the excess over the Feller condition is multiplied by, to make a residual.
    max_steps: Numeric
    patience: Numeric  # The most steps without progress.


class Point(NamedTuple):
    x: Array
    loss: Array  # Half the sum of squares.
    gradient: Array
    curvature: Array
    priced: tuple[Array, Array, Array]  # What `model_vols` gave.
    valid: Array


class LoopResult(NamedTuple):
    best: Point
    steps: Array
    converged: Array


class _State(NamedTuple):
    outcome: LoopResult
    x: Array
    optimizer: optax.GradientTransformation
    idle: Array
    finished: Array


def _evaluate(
    x: Array, coordinates: Coordinates, surface: Surface, settings: Settings, matrix: Array, feller: bool
) -> tuple[Point, Array, Array]:
    def residuals_at(x: Array) -> tuple[Array, Any]:
        model = coordinates.filled(coordinates.parameters(x, jnp))
        priced = model_vols(model, surface, matrix)
        residuals = (surface.root_weight * softened(priced[0] - surface.vol, settings.sharpness)).ravel()
        if feller:
            residuals = jnp.concatenate([residuals, settings.feller * feller_excess(model)])
        return residuals, (residuals, priced, jnp.asarray(admissible(model)))

    jacobian, (residuals, priced, valid) = jax.jacfwd(residuals_at, has_aux=True)(x)
    valid &= jnp.isfinite(residuals.sum() + jacobian.sum())
    residuals, jacobian = jnp.where(valid, residuals, _PENALTY), jnp.where(valid, jacobian, 0.0)
    loss, gradient, curvature = normal_equations(residuals, jacobian)
    return Point(x, loss, gradient, curvature, priced, valid), residuals, jacobian


def _pressed(point: Point, coordinates: Coordinates) -> Array:
    """The coordinates that lie on a bound and would gain by crossing it."""
    return jnp.where(point.gradient > 0, point.x <= coordinates.lower + 1e-12, point.x >= coordinates.upper - 1e-12)


def _descend(
    start: Array,
    coordinates: Coordinates,
    surface: Surface,
    settings: Settings,
    optimizer: optax.GradientTransformation,
    feller: bool,
) -> LoopResult:
    optimizer, count = optax.with_extra_args_support(optimizer), (surface.root_weight > 0).sum()
    box = {"lower": coordinates.lower, "upper": coordinates.upper}
    matrix = filon.matrix_of(surface.rule)

    @jax.jit  # Traced once, however often a line search calls it.
    def evaluate(x: Array) -> tuple[Point, Array, Array, Array]:
        point, residuals, jacobian = _evaluate(
            jnp.clip(x, *box.values()), coordinates, surface, settings, matrix, feller
        )
        return point, jnp.where(_pressed(point, coordinates), 0.0, point.gradient), residuals, jacobian

    # Line searches get the gradient that is already traced, which respects the bounds and is finite everywhere.
    @jax.custom_jvp
    def loss(x: Array) -> Array:
        return evaluate(x)[0].loss

    @loss.defjvp
    def loss_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[Array, Array]:
        point, slope, _, _ = evaluate(primals[0])
        return point.loss, (slope * tangents[0]).sum()

    def value_fn(
        x: Array, residuals: Numeric = None, jacobian: PyTree = None, lower: PyTree = None, upper: PyTree = None
    ) -> Array:
        """Line searches insist that their function takes every extra argument that they were given."""
        return loss(x)

    def advance(state: _State) -> _State:
        point, slope, residuals, jacobian = evaluate(state.x)
        before = state.outcome.best
        best = jax.tree.map(lambda new, old: jnp.where(point.loss < before.loss, new, old), point, before)
        idle = jnp.where(best.loss < before.loss * (1 - _AIM[0]), 0, state.idle + 1)

        damping = _NEARBY * best.loss + 1e-14 * jnp.trace(best.curvature) + 1e-300
        step = held_step(best.gradient, best.curvature, damping, _pressed(best, coordinates), jnp.zeros_like(start))
        promised = -(best.gradient * step).sum() / 2
        # Far out in a logarithm every slope is tiny, so the way back in is judged without damping.
        inward = (best.x * best.gradient > 0) & (jnp.abs(best.x) > _FAR_OUT) & ~_pressed(best, coordinates)
        undamped = best.gradient**2 / (2 * jnp.diagonal(best.curvature) + 1e-300)
        promised = jnp.maximum(promised, _NEARBY * jnp.where(inward, undamped, 0.0).max())
        done, converged = (best.valid & (promised <= a * best.loss + count * b * b) for a, b in (_AIM, _ENOUGH))
        finished = done | ~best.valid | (idle >= jnp.where(converged, _POLISH, settings.patience))

        extra = {"value": point.loss, "grad": slope, "residuals": residuals, "jacobian": jacobian, **box}
        updates, memory = optimizer.update(slope, state.optimizer, state.x, value_fn=value_fn, **extra)
        x = jnp.clip(state.x + updates, *box.values())
        # Where the model has no price there is no slope, so an optimiser that follows slopes is led back.
        stranded = ~point.valid & (jnp.abs(x - best.x).max() >= jnp.abs(state.x - best.x).max())
        x = jnp.where(stranded | jnp.isnan(x).any(), (state.x + best.x) / 2, x)
        return _State(LoopResult(best, state.outcome.steps + 1, converged), x, memory, idle, finished)

    zero, no, size = jnp.zeros((), int), jnp.zeros((), bool), len(start)
    priced = jnp.zeros_like(surface.vol), jnp.zeros_like(surface.vol), jnp.zeros(filon.series_shape(surface.rule))
    blank = Point(start, jnp.full((), jnp.inf, start.dtype), 0 * start, jnp.zeros((size, size)), priced, no)
    first = _State(LoopResult(blank, zero, no), start, optimizer.init(start), zero, no)
    return lax.while_loop(lambda s: ~s.finished & (s.outcome.steps < settings.max_steps), advance, first).outcome


def is_slow_to_compile(model: Model) -> bool:
    """Whether the loop takes far longer to compile under this model than to run, which calls for `quick_compile`."""
    return model.factors > 1 or has_solved_transform(model)


@compiled
def minimise(
    starts: Array,
    coordinates: Coordinates,
    surface: Surface,
    settings: Settings,
    *,
    optimizer: optax.GradientTransformation,
    feller: bool,
) -> LoopResult:
    """Descend from each row of `starts`, and return the best."""

    def descend(start: Array) -> LoopResult:
        return _descend(start, coordinates, surface, settings, optimizer, feller)

    if len(starts) == 1:
        return descend(starts[0])
    outcomes = jax.vmap(descend)(starts)
    # Among starts that reach the same minimum, one that converged wins.
    winner = jnp.argmin(outcomes.best.loss * jnp.where(outcomes.converged, 1.0, 1 + _ENOUGH[0]))
    return jax.tree.map(lambda x: x[winner], outcomes)
