"""The Riccati equation of a square-root variance, `B' = sigma² B² / 2 - b B + quadratic / 2` from `B(0) = w`.

Its `discriminant` is `b² - sigma² quadratic`, which the caller supplies in a form that does not cancel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprice.numerics.elementary import angle, cexp, clog, csqrt, norm, polynomial, reciprocal, scale
from jaxprice.numerics.kernels import stored
from jaxprice.numerics.precision import ArrayTuple, Numeric, as_float, epsilon, in_float64

# Series of (1 - (1 - exp(-x)) / x) / x and (1 - log(1 + y) / y) / y, exact to rounding within their radii.
_EXP_SERIES = tuple((-1) ** n / math.factorial(n + 2) for n in range(7))
_LOG_SERIES = tuple((-1) ** n / (n + 2) for n in range(7))
_EXP_RADIUS, _LOG_RADIUS = 0.04, 0.01
# The same for ((1 + exp(-x)) / 2 - (1 - exp(-x)) / x) / x².
_SINH_SERIES, _SINH_RADIUS = tuple((-1) ** n * (n + 1) / (2 * math.factorial(n + 3)) for n in range(12)), 0.3


def off_zero(kappa: Numeric, tilt: Numeric) -> Array:
    """Nudge `kappa` off 0 and off `tilt`, where the square root below has no derivative, by too little to see."""
    nudge = 1e-13 if in_float64() else 1e-7
    return kappa + jnp.where((kappa < nudge) | (jnp.abs(kappa - tilt) < nudge), 3 * nudge, 0.0)


def solve_riccati(b: Array, quadratic: Array, discriminant: Array, sigma: Numeric, w: Array, tau: Array) -> ArrayTuple:
    """The integral of `B` up to `tau`, and `B(tau)`."""
    return _area_and_slope(b, quadratic, discriminant, as_float(sigma) ** 2, jnp.asarray(w, b.dtype), as_float(tau))


class _Solution(NamedTuple):
    """The results, and the pieces of `_solved` that their derivatives use again."""

    area: Array
    slope: Array
    d: Array
    root: Array
    decay: Array  # exp(-d tau)
    mean_decay: Array  # f / tau
    exp_defect: Array  # 1 - f / tau
    y: Array
    inverse: Array  # 1 / (1 + y)
    log_ratio: Array  # (1 - log(1 + y) / y) / y


def _solved(b: Array, quadratic: Array, discriminant: Array, variance: Array, w: Array, tau: Array) -> _Solution:
    """`variance` is `sigma²`.

    With `d² = discriminant`, `f = (1 - exp(-d tau)) / d` and `y = -sigma² (w - root) f / 2`, the integral is
    `root tau + (w - root) f log(1 + y) / y`. Each piece is written so that it does not cancel, in value or in
    derivative, as `sigma`, `d`, `y` or `b + d` goes to 0.
    """
    d = stored(csqrt(discriminant))
    # (b + d) (b - d) = sigma² quadratic, so take the larger of the two as it stands and derive the other.
    aligned = (b.real * d.real + b.imag * d.imag >= 0) | (variance == 0)
    large = jnp.where(aligned, b + d, b - d)
    ratio = quadratic * reciprocal(large)
    root = jnp.where(aligned, ratio, scale(large, 1 / jnp.where(variance > 1e-30, variance, 1e-30)))
    b_plus_d = jnp.where(aligned, large, scale(ratio, variance))

    x = scale(d, tau)
    decay = stored(cexp(-x))
    near = norm(x) < _EXP_RADIUS**2
    small_x = jnp.where(near, x, 0.0)
    series = small_x * polynomial(_EXP_SERIES, small_x)
    mean_decay = stored(jnp.where(near, 1 - series, (1 - decay) * reciprocal(jnp.where(near, 1.0, x))))
    exp_defect = jnp.where(near, series, 1 - mean_decay)
    half_f = scale(mean_decay, tau / 2)

    y = scale(root - w, variance) * half_f
    one_plus_y = stored(decay + (b_plus_d - scale(w, variance)) * half_f)
    near = norm(y) < _LOG_RADIUS**2
    over_y = reciprocal(jnp.where(near, 1.0, y))
    direct = (1 - stored(clog(one_plus_y)) * over_y) * over_y
    log_ratio = jnp.where(near, polynomial(_LOG_SERIES, jnp.where(near, y, 0.0)), direct)

    area = root * scale(exp_defect, tau) + scale(half_f, 2.0) * (w + (root - w) * (y * log_ratio))
    inverse = reciprocal(one_plus_y)
    slope = (w * (decay - scale(root, variance) * half_f) + quadratic * half_f) * inverse
    return _Solution(stored(area), stored(slope), d, root, decay, mean_decay, exp_defect, y, inverse, log_ratio)


@jax.custom_jvp
def _area_and_slope(*terms: Array) -> ArrayTuple:
    return _solved(*terms)[:2]


def _partials(terms: ArrayTuple, found: _Solution) -> list[Callable[[], ArrayTuple] | None]:
    """For each of the `terms`, a function that gives the derivatives of the area and the slope by it.

    With `C = cosh(d tau / 2)` and `S = sinh(d tau / 2) / d`, the slope is `N / D` and the area `(b tau - 2 log D) /
    sigma²`, where `N = w C + (quadratic - b w) S` and `D = C + (b - sigma² w) S`. `C` and `S` are analytic in `d²`, so
    their derivatives by it never divide by `d`. Here all of them are scaled by `exp(-d tau / 2)`, which makes `D` into
    `1 + y`. The area's derivative by `sigma²` would cancel in this form, so it follows the form of `_solved`.
    """
    b, quadratic, _, variance, w, tau = terms
    x, slope, inverse = scale(found.d, tau), found.slope, found.inverse
    near = norm(x) < _SINH_RADIUS**2
    direct = (scale(1 + found.decay, 0.5) - found.mean_decay) * reciprocal(jnp.where(near, 1.0, x * x))
    bend = stored(jnp.where(near, polynomial(_SINH_SERIES, jnp.where(near, x, 0.0)), direct))
    half_f = scale(found.mean_decay, tau / 2)
    # The derivatives of C, S, N and D by d², over D, and then that of the slope.
    of_c, of_s = scale(half_f, tau / 4) * inverse, scale(bend, tau**3 / 4) * inverse
    of_n, of_d = w * of_c + (quadratic - b * w) * of_s, of_c + (b - scale(w, variance)) * of_s
    of_slope, s, growth = of_n - slope * of_d, half_f * inverse, found.decay * inverse * inverse

    def by_variance() -> ArrayTuple:
        gap, f = w - found.root, scale(half_f, 2.0)
        of_root = found.root * found.root * (scale(found.exp_defect, tau) + f * found.y * inverse)
        of_f = quadratic * gap * scale(scale(found.mean_decay, 0.5) - x * bend, tau * tau) * inverse
        of_area = (of_root + of_f) * reciprocal(found.d) + (gap * f) * (gap * f) * (inverse - found.log_ratio)
        return scale(of_area, 0.5), slope * w * s - quadratic * of_slope

    return [
        lambda: (scale(of_n, -4.0), scale(b, 2.0) * of_slope - (w + slope) * s),
        lambda: (scale(of_d, 2.0), s - scale(of_slope, variance)),
        None,  # The discriminant moves only with the others, which count it already.
        by_variance,
        lambda: (scale(s, 2.0), growth),
        lambda: (slope, growth * (w * (scale(w, variance / 2) - b) + scale(quadratic, 0.5))),
    ]


def _area_and_slope_jvp(terms: ArrayTuple, moves: ArrayTuple) -> tuple[ArrayTuple, ArrayTuple]:
    """The partial derivatives are found once, however many of a model's parameters move."""
    found = _solved(*terms)
    changes = jnp.zeros_like(found.area), jnp.zeros_like(found.slope)
    for partials, move in zip(_partials(terms, found), moves, strict=True):
        if partials and type(move) is not SymbolicZero:
            area, slope = (x * move if jnp.iscomplexobj(move) else scale(x, move) for x in map(stored, partials()))
            changes = changes[0] + area, changes[1] + slope
    return found[:2], changes


_area_and_slope.defjvp(_area_and_slope_jvp, symbolic_zeros=True)


def riccati_explodes(b: Array, discriminant: Array, sigma: Numeric, w: Array, tau: Array) -> Array:
    """Whether the solution reaches infinity by `tau`, for real arguments."""
    pull = sigma**2 * w - b
    d = jnp.maximum(jnp.sqrt(jnp.abs(discriminant)), 1e-30)
    # B has the denominator cosh(d t / 2) - pull sinh(d t / 2) / d, or its circular twin.
    circular = d * tau / 2 >= angle(pull, d)
    return jnp.where(discriminant < 0, circular, pull * jnp.tanh(d * tau / 2) > d * (1 + 8 * epsilon()))
