"""The exercise boundaries of an American put of strike 1, under a flat rate `r`, yield `q` and volatility.

With `t` the time left, the put's delta is -1 on its boundary `B(t)`. By Kim's integral for the price, that is

    0 = exp(-q t) N(d(B(t), t))
        + integral from 0 to t of  exp(-q s) [q N(d) - (r / B(t - s) - q) n(d) / (vol sqrt(s))]  ds,

where `d(x, s) = (log(x) + (r - q + vol² / 2) s) / (vol sqrt(s))`, and in the integral `x = B(t) / B(t - s)`.

As in Andersen, Lake and Offengenden, "High-performance American option pricing" (2016), the square of the boundary's
*depth*, which is its log-distance from where it starts, is a polynomial in a root of `t`, and the equation holds on
Chebyshev's nodes. We solve it by Newton's method in the place of their iteration, which is slow or unstable where the
volatility is small. The Jacobian also gives the boundary's derivatives.

If `q < r < 0`, the put is exercised only above a second boundary, which rises from `r / q` until it meets the first:
see Andersen and Lake, "Fast American option pricing: the double-boundary case" (2021). Until then neither affects the
other. The lower one solves the same equation without its first term, and with `-N(-d)` for `N(d)`.

Arrays have the axes (node, quadrature point, side, element), or some of them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.numerics import normal
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.precision import Numeric, epsilon, float_type

# After this many times (vol / drift)², the boundary is that of the perpetual put.
_SETTLED = 36.0
_MOST_ITERATIONS = 48


class Put(NamedTuple):
    """The flat parameters of puts that may be exercised early: `rate > 0`, or `dividend < rate`."""

    expiry: Array
    rate: Array
    dividend: Array
    vol: Array

    @property
    def drift(self) -> Array:
        """Of the log-spot."""
        return self.rate - self.dividend - self.vol**2 / 2


class Boundaries(NamedTuple):
    """The depths on the nodes, which span the last `horizon` years of the put's life."""

    depths: Array
    horizon: Array
    meet: Array  # Whether the horizon is where the two boundaries meet. If not, they are flat beyond it.


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def quarter_circle(w: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """The roots of `s / t` and `1 - s / t`, and the slope of `s / t`, for `w` from 0 to 1.

    Integrands have a root at each end, and are smooth in `w`.
    """
    scale = 1 / (1 + w * w)
    sine, cosine = 2 * w * scale, (1 - w * w) * scale
    return sine, cosine, 4 * sine * cosine * scale


def node_roots(nodes: int, shift: float = 0.0) -> np.ndarray:
    """The root of each node's time over the horizon. The node at 0 is left out, as the depth is 0 there."""
    return (1 - np.cos(np.pi * (np.arange(1, nodes + 1) - shift) / nodes)) / 2


@functools.cache
def to_chebyshev(nodes: int) -> np.ndarray:
    """The matrix from values on the nodes to Chebyshev's coefficients."""
    points = 2 * np.append(0.0, node_roots(nodes)) - 1
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(points, nodes))[:, 1:]


def interpolation(nodes: int, roots: np.ndarray) -> np.ndarray:
    """The weights of the nodes, on a last axis, at these roots of time over the horizon."""
    return np.polynomial.chebyshev.chebvander(2 * roots - 1, nodes) @ to_chebyshev(nodes)


def combined(weights: np.ndarray, values: Array) -> Array:
    """The sum over the last axis of `weights` and the first of `values`."""
    return jnp.tensordot(weights.astype(values.dtype), values, 1, precision="highest")


def root_of(square: Array) -> Array:
    """A depth from its interpolated square, which may dip below 0 next to expiry."""
    return jnp.sqrt(jnp.maximum(square, jnp.finfo(square.dtype).tiny ** 0.4))


def signs(sides: int) -> np.ndarray:
    """1 for the upper boundary and -1 for the lower."""
    return np.array([[1.0], [-1.0]], float_type())[:sides]


def starts(put: Put, sides: int) -> Array:
    """The log of each boundary at expiry. A lower boundary that does not exist repeats the upper."""
    below = jnp.stack([put.dividend > put.rate, (put.dividend > put.rate) | (put.rate < 0)][:sides])
    return jnp.log(jnp.where(below, put.rate, 1.0) / jnp.where(below, put.dividend, 1.0))


def sides_of(put: Put, sides: int) -> Array:
    """The sign of each side for each element."""
    return jnp.where(put.rate < 0, signs(sides), 1.0).astype(put.rate.dtype)


def column(values: np.ndarray) -> np.ndarray:
    """Constants with room for the axes (side, element)."""
    return values[..., None, None].astype(float_type())


class _Equation:
    """The equation on every node, as the log of the ratio of its positive terms to its negative ones."""

    def __init__(self, put: Put, horizon: Array, nodes: int, sides: int) -> None:
        points, weights = gauss(nodes if nodes > 8 else 6)
        sine, cosine, slope = quarter_circle(points)
        roots = node_roots(nodes)[:, None]
        self.weights = interpolation(nodes, cosine * roots)
        self.sign, self.start = sides_of(put, sides), starts(put, sides)
        self.dividend = put.dividend
        # The interest on the strike, over the boundary's start, and its excess over the yield.
        self.interest = jnp.where(self.start == 0, put.rate, put.dividend)
        self.excess = self.interest - put.dividend

        unit, carry = put.vol * jnp.sqrt(horizon), (put.drift + put.vol**2) * horizon
        self.unit, self.carry = unit, carry / unit
        self.root, self.lag = column(roots[:, 0]), column(sine * roots)
        self.inverse_lag = column(1 / (sine * roots))
        self.last = jnp.where(self.sign > 0, jnp.exp(-put.dividend * horizon * self.root**2), 0.0)
        self.measure = column(weights * slope * roots**2) * horizon
        self.measure *= jnp.exp(-put.dividend * horizon * self.lag**2)

    def past(self, depths: Array) -> Array:
        return root_of(combined(self.weights, depths**2))

    def terms(self, depths: Array, past: Array) -> tuple[Array, Array, Array]:
        """The residual, and its slopes by the node's own depth and by the depth at each quadrature point."""
        d = once((past - depths[:, None]) * self.inverse_lag + self.sign * self.carry * self.lag)
        bell = normal.density(d)
        density, growth = self.measure * bell, self.interest * _expm1(self.sign * self.unit * past)
        flux = once(density * self.inverse_lag * (self.excess + growth) / self.unit)
        chance = summed(self.measure * normal.cdf_from_density(d, bell))
        final = (self.start / self.unit - depths) / self.root + self.carry * self.root
        paid = self.sign * self.dividend
        tiny = jnp.finfo(d.dtype).tiny ** 0.5
        up = self.last * normal.cdf(final) + jnp.maximum(paid, 0.0) * chance + tiny
        down = jnp.maximum(summed(flux) - jnp.minimum(paid, 0.0) * chance, tiny)
        share = jnp.where(paid > 0, paid / up, paid / down)[:, None]
        by_d = (share * density + flux * d / down[:, None]) * self.inverse_lag
        by_own = -summed(by_d) - self.last * normal.density(final) / (self.root * up)
        by_past = by_d - density * self.inverse_lag * self.sign * (self.interest + growth) / down[:, None]
        return log(up / down), by_own, by_past

    def residual(self, depths: Array) -> Array:
        return self.terms(depths, self.past(depths))[0]

    def linearised(self, depths: Array) -> tuple[Array, Array]:
        """The residual, and its Jacobian with the axes (equation, unknown, side, element)."""
        past = self.past(depths)
        residual, by_own, by_past = self.terms(depths, past)
        by_square = jnp.where(past > 1e-6, by_past / past, 0.0)
        weights = self.weights.astype(depths.dtype)
        jacobian = jnp.einsum("ikj,ikse->ijse", weights, by_square, precision="highest") * depths
        return residual, jacobian + column(np.eye(len(depths))) * by_own[:, None]


def _expm1(x: Array) -> Array:
    """`exp(x) - 1` to two thirds of the digits or more, in half the time of the library's."""
    return once(jnp.where(jnp.abs(x) < epsilon() ** (1 / 3), x + x * x / 2, jnp.exp(x) - 1))


def summed(values: Array) -> Array:
    """The sum over the quadrature points. As a product for each node, it leaves XLA's loops their vectors."""
    return jnp.einsum("ik,ikse->ise", jnp.ones(values.shape[:2], values.dtype), values, precision="highest")


def _solved(matrix: Array, columns: Array) -> Array:
    """Gauss and Jordan's elimination for each element. The matrix is nearly triangular, and needs no pivoting."""
    size = len(matrix)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = rows[index] / rows[index, index]
        return jnp.where(column(np.arange(size)[:, None]) == index, pivot, rows - rows[:, index, None] * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, columns], axis=1))[:, size:]


def _guess(put: Put, horizon: Array, nodes: int, sides: int) -> Array:
    """Depths that join the boundary's forms near expiry to the perpetual boundary."""
    start, unit = starts(put, sides), put.vol * jnp.sqrt(horizon)
    deviation = unit * column(node_roots(nodes))
    gain = jnp.maximum(put.rate - put.dividend, 0.0) + jnp.maximum(jnp.minimum(put.rate, put.dividend), 0.0) * deviation
    from_strike = deviation * jnp.sqrt(log(2.0 + jnp.minimum(put.vol**2 / (5 * gain * deviation), 1e15) ** 2))
    from_strike *= 1 + jnp.minimum(deviation, 1.0) / 2
    early = jnp.maximum(0.64 * deviation, jnp.where(sides_of(put, sides) > 0, from_strike + start, 0.0))
    root = jnp.sqrt(jnp.maximum(put.drift**2 + 2 * put.rate * put.vol**2, 0.0))
    power = jnp.where(put.drift > 0, (put.drift + root) / put.vol**2, 2 * put.rate / (root - put.drift))
    perpetual = jnp.where(power > 0, jnp.log1p(1 / power) + start[0], jnp.inf)
    perpetual = jnp.maximum(perpetual, put.vol**2 / (2 * (jnp.abs(put.drift) + root)))
    return early / (1 + (early / perpetual) ** 2) ** 0.5 / unit


def slope_at_horizon(depths: Array) -> Array:
    """Of each depth, by the root of time over the horizon."""
    nodes = len(depths)
    return combined(np.arange(nodes + 1) ** 2 @ to_chebyshev(nodes), depths**2) / depths[-1]


def _newton(put: Put, nodes: int, sides: int, precision: float) -> Boundaries:
    """Each element stops by itself, so that its neighbours do not affect it."""
    pace = (put.drift / put.vol) ** 2 + 2 * jnp.maximum(put.rate, 0.0)
    longest = jnp.minimum(put.expiry, _SETTLED / pace)
    two = (put.rate < 0) & (sides == 2)
    gap = -starts(put, sides)[-1]
    horizon = jnp.where(two, jnp.minimum(longest, (gap / (5 * put.vol)) ** 2), longest)
    fixed = _Equation(put, horizon, nodes, sides)

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        depths, horizon, busy, count = state
        residual, jacobian = (fixed if sides == 1 else _Equation(put, horizon, nodes, sides)).linearised(depths)
        step = jnp.nan_to_num(_solved(jacobian, residual[:, None])[:, 0])
        depths = jnp.where(busy, jnp.clip(depths - step, depths / 2, 2 * depths), depths)
        change = jnp.abs(step * column(node_roots(nodes))).max((0, 1)) / depths[-1].min(0)
        if sides == 2:
            unit = put.vol * jnp.sqrt(horizon)
            slope = jnp.maximum(slope_at_horizon(depths).sum(0), 1e-3)
            stretch = jnp.clip(1 + (gap / unit - depths[-1].sum(0)) / slope, 0.7, 1.4)
            moved = jnp.where(two & busy, jnp.minimum(horizon * stretch**2, longest), horizon)
            change, horizon = jnp.maximum(change, 30 * jnp.abs(moved / horizon - 1)), moved
        return depths, horizon, busy & (change > precision), count + 1

    state = _guess(put, horizon, nodes, sides), horizon, jnp.ones(horizon.shape, bool), jnp.int32(0)
    depths, horizon, _, _ = lax.while_loop(lambda x: x[2].any() & (x[3] < _MOST_ITERATIONS), improve, state)
    return Boundaries(depths, horizon, two & (horizon < longest))


def solve_boundaries(put: Put, nodes: int, sides: int, order: int) -> Boundaries:
    """The boundaries, with depths in units of `vol * sqrt(horizon)`, and derivatives that are right up to `order`.

    The iteration is not differentiated. From the solution, each further step with its Jacobian makes one more order of
    derivatives exact.
    """
    frozen = lax.stop_gradient(put)
    found = _newton(frozen, nodes, sides, max(0.2 / nodes**2 * 0.5 ** (nodes / 8), 1000 * epsilon()))
    if not order:
        return found
    horizon = jnp.where(found.horizon < frozen.expiry, found.horizon, put.expiry)
    jacobian = _Equation(frozen, found.horizon, nodes, sides).linearised(found.depths)[1]
    inverse = _solved(jacobian, jnp.broadcast_to(column(np.eye(nodes)), jacobian.shape))
    equation = _Equation(put, horizon, nodes, sides)

    def step(depths: Array, _: None) -> tuple[Array, None]:
        return depths - (inverse * equation.residual(depths)).sum(1), None

    return found._replace(depths=lax.scan(step, found.depths, length=order)[0], horizon=horizon)
