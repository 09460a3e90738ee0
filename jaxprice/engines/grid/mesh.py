"""Nodes that cluster where the value bends most, and differences and interpolation on them.

Nodes are even in a coordinate `sum_k weight_k asinh((x - centre_k) / width_k)`. Differences are taken in that
coordinate, to fourth order, and the chain rule uses the same differences of the nodes themselves. They are therefore
exact for a value that is linear in the spot or the variance, however far apart the nodes are.

A coarser mesh has arrays of the same `size` as a fine one, and uses only the first `count` nodes, so that one compiled
program runs both.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.numerics.precision import Numeric, as_float

OFFSETS = (-2, -1, 0, 1, 2)
VARIANCE_OFFSETS = (-3, -2, -1, 0, 1, 2, 3)
_READ_POINTS = 6
_BISECTIONS = 48


class Clusters(NamedTuple):
    centres: Array
    widths: Array
    weights: Array


def cluster(low: Array, high: Array, clusters: Clusters, size: int, count: Array) -> Array:
    """`size` nodes as shares of the way from `low` to `high`. Those after the first `count` lie beyond `high`."""
    low, high, clusters = lax.stop_gradient((low, high, clusters))
    centres, widths, weights = (x[:, None] for x in clusters)

    def coordinate(share: Array) -> Array:
        y = (low - centres + share * (high - low)) / widths
        return (weights * jnp.sign(y) * jnp.log(jnp.abs(y) + jnp.sqrt(1 + y * y))).sum(axis=0)

    even = as_float(np.arange(size)) / as_float(count - 1)
    first, last = coordinate(as_float(np.array([0.0, 1.0])))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, step = state
        return jnp.where(coordinate(share + step) < first + even * (last - first), share + step, share), step / 2

    shares = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(even), as_float(0.5)))[0]
    return jnp.where(np.arange(size) < count - 1, shares.at[0].set(0.0), 1 + 0.01 * (even - 1))


def _weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """The weights on these offsets of the derivative of this order."""
    return math.factorial(order) * np.linalg.inv(np.vander(offsets, increasing=True))[order]


@functools.cache
def spot_stencils(size: int, count: int) -> np.ndarray:
    """First and second differences, with axes (derivative, offset, node). Each end has only a one-sided slope."""
    stencils = np.zeros((2, len(OFFSETS), size))
    for node in range(count):
        half = min(2, node, count - 1 - node)
        offsets = np.arange(-half, half + 1) if half else np.array([0, 1 if node == 0 else -1])
        for order in (1, 2) if half else (1,):
            stencils[order - 1, offsets + 2, node] = _weights(offsets, order)
    return stencils


@functools.cache
def variance_stencils(size: int, count: int) -> np.ndarray:
    """A central slope, a second difference, and a slope from above and from below, with axes (kind, offset, node).

    Neither end takes a boundary condition. At 0 only the drift is left, and at the top the value is taken as linear.
    """
    stencils = np.zeros((4, len(VARIANCE_OFFSETS), size))
    for node in range(count):
        below, above = node, count - 1 - node
        half = min(3, below, above)
        central = np.arange(-half, min(3, above) + 1)
        rising = np.arange(-min(2, below, max(above - 1, 0)), min(3, above) + 1)
        falling = np.arange(-min(3, below), min(2, above, max(below - 1, 0)) + 1)
        rising, falling = (rising, np.array([-1, 0]) if not above else falling) if below else (rising, rising)
        if half:
            stencils[0, central + 3, node] = _weights(central, 1)
            stencils[1, central + 3, node] = _weights(central, 2)
        for kind, offsets in ((2, rising if above else falling), (3, falling)):
            stencils[kind, offsets + 3, node] = _weights(offsets, 1)
    return stencils


def shifts(values: Array, offsets: tuple[int, ...] = OFFSETS, axis: int = 0) -> list[Array]:
    """`values` at each of the `offsets` along an axis, with 0 beyond the ends."""
    most, size = max(offsets), values.shape[axis]
    padded = lax.pad(values, as_float(0.0), [(most * (n == axis),) * 2 + (0,) for n in range(values.ndim)])
    return [lax.slice_in_dim(padded, most + offset, most + offset + size, axis=axis) for offset in offsets]


def spot_derivatives(logs: Array, stencils: Array) -> tuple[Array, Array]:
    """The weights of `S d/dS` and of `S² d²/dS²`, with axes (offset, node), on nodes with these log-spots."""
    growth = jnp.where(stencils[0] != 0, jnp.expm1(jnp.stack(shifts(logs)) - logs), 0.0)
    slope, bend = (stencils * growth).sum(axis=1)
    slope = jnp.where(slope == 0, 1.0, slope)
    return stencils[0] / slope, (stencils[1] - bend / slope * stencils[0]) / slope**2


def variance_derivatives(variances: Array, stencils: Array) -> Array:
    """The weights of `variance_stencils` as derivatives by the variance."""
    moments = (stencils * (jnp.stack(shifts(variances, VARIANCE_OFFSETS)) - variances)).sum(axis=1, keepdims=True)
    slopes = jnp.where(moments == 0, 1.0, moments)
    first = stencils / slopes
    return first.at[1].set((stencils[1] - moments[1] * first[0]) / slopes[0] ** 2)


def interpolation(nodes: Array, count: Array, points: Array) -> tuple[Array, Array]:
    """The indices and the weights, with axes (point, neighbour), of Lagrange's polynomial through the nearest nodes."""
    cell = (nodes <= points[:, None]).sum(axis=1)
    indices = jnp.clip(cell - _READ_POINTS // 2, 0, count - _READ_POINTS)[:, None] + np.arange(_READ_POINTS)
    near, same = nodes[indices], np.eye(_READ_POINTS, dtype=bool)
    gaps = jnp.where(same, 1.0, near[:, :, None] - near[:, None, :])
    factors = jnp.where(same, 1.0, (points[:, None] - near)[:, None, :] / gaps)
    return indices, functools.reduce(jnp.multiply, jnp.moveaxis(factors, 2, 0))


def smooth_maximum(gaps: Array) -> Array:
    """`max(gaps, 0)`, averaged along the first axis with the kernel of cubic interpolation.

    A kink that is merely sampled leaves an error of second order, which jumps about as the kink moves between nodes.
    This average restores the order of the differences (Kreiss, Thomée and Widlund, 1970), and is smooth in the kink.
    """
    slope = jnp.abs(gaps[2:] - gaps[:-2]) / 2
    slope = jnp.concatenate([slope[:1], slope, slope[-1:]])
    near = jnp.abs(gaps) < 2 * slope - 1e-15
    side = jnp.where(gaps > 0, 1.0, -1.0)
    cells = jnp.where(near, side * gaps / jnp.where(near, slope, 1.0), 2.0)

    def tail(t: Array) -> Array:
        """The second integral of the kernel's outer piece, at `t` cells from its end."""
        t = jnp.where(t > 0, t, 0.0)
        return t**3 * (t * t / 120 - 1 / 36)

    return jnp.where(gaps > 0, gaps, 0.0) + slope * (tail(2 - cells) - 4 * tail(1 - cells))


def smooth_step(cells: Array) -> Array:
    """The unit step at this many cells above its jump, averaged with the kernel of `smooth_maximum`."""

    def tail(t: Array) -> Array:
        """The integral of the kernel's outer piece, at `t` cells from its end."""
        t = jnp.where(t > 0, t, 0.0)
        return t * t * (t * t / 24 - 1 / 12)

    side = jnp.where(cells > 0, 1.0, -1.0)
    distance = side * cells
    return (cells > 0) - side * (tail(2 - distance) - 4 * tail(1 - distance))


def fallen(spots: Array, amount: Array, floor: Numeric = 0.0) -> Array:
    """`max(spots - amount, floor)`, with the kink averaged. Wide cells far above it are not taken for a kink."""
    gaps = spots - amount - floor
    return floor + jnp.where(gaps < amount + floor, smooth_maximum(gaps), gaps)
