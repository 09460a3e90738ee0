"""The fractional Riccati equation, by spectral collocation.

With `I` the Riemann-Liouville integral of order `a` from 1/2 to 1, the equation on `0 <= t <= 1` is

    p = I f,    f = 1 - b p + c p²,    (I f)(t) = integral from 0 to t of (t - s)^(a - 1) f(s) ds / Γ(a),

for complex `b` and `c`. Its solution is an analytic function of `x = t^a`. Where the coefficients are large, it turns
within a thin layer at `x = 0`, and from there on is smooth in `log x`. So the variable is `y`, with

    x = (exp(L y) - 1) / (exp(L) - 1),

which makes the mesh even inside the layer and geometric beyond it. `f exp(L y / 2)` is one polynomial in `y`, and the
equation is made to hold at the Gauss points. The error falls geometrically with their number, however stiff the
equation is, and the last Legendre terms measure it. Brunner (2004) treats collocation for such kernels.

Arrays have the axes (equation, point).
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.polynomial import legendre

from jaxprice.numerics.elementary import csqrt, norm, once, reciprocal, scale
from jaxprice.numerics.precision import Numeric, as_float, epsilon, in_float64
from jaxprice.numerics.ratios import expm1_ratio, log1p_ratio

# Newton's method stops at a step of this relative size, or after this many.
_CLOSE, _MOST_NEWTON_STEPS = 3e-3, 12
# Steps with its last Jacobian follow. Each gains a factor of `_CLOSE`, and makes one more order of derivatives right.
_CHORD_STEPS = 3


class _Tables(NamedTuple):
    points: np.ndarray  # The Gauss points in y, and then 1.
    nodes: np.ndarray  # Of the tanh-sinh rule on (0, 1), which takes the kernel's singularities at both ends.
    complements: np.ndarray  # 1 less each node, without cancellation.
    weights: np.ndarray  # By node and Gauss point: the node's weight, times the point's Lagrange polynomial there.
    shrunk: np.ndarray  # At [i, k, j]: Lagrange polynomial j at the product of points i and k.
    last_terms: np.ndarray  # From values at the points to the last two Legendre coefficients.


@functools.cache
def _tables(count: int, double: bool) -> _Tables:
    roots, gauss = legendre.leggauss(count)
    to_series = (gauss[:, None] * legendre.legvander(roots, count - 1) * (np.arange(count) + 0.5)).T

    def lagrange(y: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * y - 1, count - 1) @ to_series

    points, step = np.append((roots + 1) / 2, 1.0), 1 / (2 + count / 4)
    # The ends leave out less than rounding, under a kernel as singular as an inverse square root.
    s = np.arange(-3.1, 3.8, step) if double else np.arange(-2.5, 3.2, step)
    nodes, complements = (1 / (1 + np.exp(sign * math.pi * np.sinh(s))) for sign in (-1, 1))
    weights = (step * math.pi * np.cosh(s) * nodes * complements)[:, None] * lagrange(nodes)
    return _Tables(points, nodes, complements, weights, lagrange(np.outer(points, points[:-1])), to_series[-2:].T)


def gamma(x: Numeric) -> Array:
    return jnp.exp(lax.lgamma(as_float(x)))


def _integrals(order: Numeric, stretch: Array, tables: _Tables) -> tuple[Array, Array]:
    """Matrices on the polynomial's values: for `I f` at the points, and for the integrals of `f` and of `I f` to 1."""
    reach = stretch * as_float(tables.points)[:, None]
    before, after = reach * as_float(tables.nodes), reach * as_float(tables.complements)
    grown = jnp.exp(before)
    # For an earlier time s and the point's time t, the odds are (t / s)^a - 1, and the lag is log(t / s).
    odds = once(grown * after * expm1_ratio(after) / (before * expm1_ratio(before)))
    lag = once(odds * log1p_ratio(odds) / order)
    gap = once(lag * expm1_ratio(-lag))  # 1 - s / t
    # This is t^(a - 1) ds, over the factor that parts f from the polynomial.
    measure = jnp.exp((order - 1) * lag + before / 2) * reach / (order * jnp.expm1(stretch))
    kernel = jnp.exp((order - 1) * jnp.log(gap)) * measure / gamma(order)
    rows = jnp.concatenate([kernel[:-1], measure[-1:], kernel[-1:] * gap[-1] / order])
    shrunk = as_float(np.concatenate([tables.shrunk, tables.shrunk[-1:]]))
    matrix = jnp.einsum("ik,ikj->ij", _product(rows, as_float(tables.weights)), shrunk, precision="highest")
    return matrix[:-2], matrix[-2:]


def _product(values: Array, matrix: Array) -> Array:
    """Real or complex values times a real matrix. A complex product would cost several times as much."""
    if jnp.iscomplexobj(values):
        return lax.complex(_product(values.real, matrix), _product(values.imag, matrix))
    return jnp.matmul(values, matrix, precision="highest")


def approximate(order: Numeric, b: Array, c: Array, time: Array) -> Array:
    """`p` to a few percent, where `time` is `t^a / Γ(1 + a)`.

    It mixes the solution of order 1 with one implicit Euler step, in the shares that get the second term of the series.
    """
    b, c = scale(b, time), scale(c, time * time)
    root = once(csqrt(b * b - 4 * c))
    decay = once(expm1_ratio(-root))
    ordinary = decay * reciprocal(1 + (b - root) * decay / 2)
    euler = 2 * reciprocal(1 + b + csqrt((1 + b) * (1 + b) - 4 * c))
    share = 2 - 2 * gamma(1 + order) ** 2 / gamma(1 + 2 * order)
    return scale(scale(ordinary, share) + scale(euler, 1 - share), time)


def riccati_integral(order: Numeric, b: Array, c: Array, loads: Array, layer: Array, count: int) -> tuple[Array, Array]:
    """The integral of `loads[0] f + loads[1] p` from 0 to 1 and an estimate of its error, for each `b` and `c`.

    The mesh has `count` points, and resolves a layer whose width in `x` is about `1 / layer`.
    """
    tables, stretch = _tables(count, in_float64()), lax.stop_gradient(jnp.log(1.5 + layer))
    matrix, totals = _integrals(order, stretch, tables)
    y, b, c = as_float(tables.points[:-1]), b[:, None], c[:, None]
    growth = jnp.exp(stretch * y / 2)

    def polynomial_at(p: Array, b: Array, c: Array) -> Array:
        return scale(1 + (c * p - b) * p, growth)

    x = jnp.expm1(stretch * y) / jnp.expm1(stretch)
    factors, values = _newton(*lax.stop_gradient((order, b, c, matrix)), growth, x)

    def chord(values: Array, _: None) -> tuple[Array, Array]:
        step = _solve(factors, polynomial_at(_product(values, matrix.T), b, c) - values)
        return values + step, lax.stop_gradient(step)

    values, steps = lax.scan(chord, values, length=_CHORD_STEPS)
    weights = loads[0] * totals[0] + loads[1] * totals[1]
    total = _product(values, weights)

    values, weights = lax.stop_gradient((values, weights))
    # The integral all but cancels the first term left out. Measured errors are as a rule a hundredth of this.
    truncation = jnp.abs(_product(values, as_float(tables.last_terms))).sum(-1) * jnp.abs(weights.sum()) / count
    rounding = 64 * epsilon() * _product(jnp.abs(values), jnp.abs(weights))
    return total, truncation + jnp.abs(_product(steps[-1], weights)) + rounding


def _solve(factors: tuple[Array, Array], right: Array) -> Array:
    return lu_solve(factors, right[..., None])[..., 0]


def _newton(
    order: Numeric, b: Array, c: Array, matrix: Array, growth: Array, x: Array
) -> tuple[tuple[Array, Array], Array]:
    """The factors of a Jacobian near the solution, and the polynomial's values. Nothing here is differentiated."""
    identity = jnp.eye(len(x), dtype=x.dtype)

    def advance(state: tuple) -> tuple:
        turn, _, p, _, _ = state
        jacobian = identity + scale(scale(b - 2 * c * p, growth)[..., None], matrix)
        factors = lu_factor(jacobian)
        values = _solve(factors, scale(1 - c * p * p, growth))
        new = _product(values, matrix.T)
        # Near a double root, the Jacobian is small and a step changes it by far more than it does `p`.
        change = norm(2 * c * (new - p) * x) / (1 + norm((b - 2 * c * new) * x))
        return turn + 1, change.max(), new, factors, values

    def unfinished(state: tuple) -> Array:
        return (state[1] > _CLOSE**2) & (state[0] < _MOST_NEWTON_STEPS)

    p = approximate(order, b, c, x / gamma(1 + order))
    blank = jnp.zeros((*p.shape, len(x)), p.dtype), jnp.zeros(p.shape, jnp.int32)
    return lax.while_loop(unfinished, advance, (0, jnp.full((), jnp.inf, x.dtype), p, blank, p))[3:]
