"""Pentadiagonal systems by parallel cyclic reduction, which takes `log2(rows / 2)` steps that each treat every row.

Taken in pairs, the rows make a tridiagonal system of 2 by 2 blocks. With a stride `s` of 1, its row `i` is

    L_i x_{i-s} + D_i x_i + U_i x_{i+s} = y_i.

Subtracting `F_i = L_i D_{i-s}⁻¹` times row `i - s`, and `G_i = U_i D_{i+s}⁻¹` times row `i + s`, leaves a system of the
same form with twice the stride:

    L_i <- -F_i L_{i-s},    U_i <- -G_i U_{i+s},    D_i <- D_i - F_i U_{i-s} - G_i L_{i+s},
    y_i <- y_i - F_i y_{i-s} - G_i y_{i+s}.

Once the stride spans the system, `x_i = D_i⁻¹ y_i`. A block that reaches beyond an end is 0, so shifts may wrap around.
Arrays have the axes (row in a block, column in it, block, system).
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.numerics.precision import ArrayTuple


def _times(left: Array, right: Array) -> Array:
    return left[:, :1] * right[:1] + left[:, 1:] * right[1:]


def _inverse(blocks: Array) -> Array:
    (a, b), (c, d) = blocks
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _neighbours(blocks: Array, stride: Array) -> tuple[Array, Array]:
    """For each `i`, the blocks at `i - stride` and at `i + stride`."""
    return jnp.roll(blocks, stride, axis=2), jnp.roll(blocks, -stride, axis=2)


def _in_pairs(rows: Array, fill: float = 0.0) -> Array:
    """From the axes (row, system) to (row in a block, block, system). An odd count gains a row of `fill`."""
    rows = jnp.pad(rows, ((0, len(rows) % 2), (0, 0)), constant_values=fill)
    return rows.reshape(-1, 2, rows.shape[1]).swapaxes(0, 1)


def reduction_solver(bands: Sequence[Array]) -> Callable[[Array], Array]:
    """As `pentadiagonal_solver`. Entries of the `bands` that lie outside the matrix are ignored."""
    count = len(bands[0])
    columns = np.arange(count)[:, None] + np.arange(-2, 3)[:, None, None]
    inside = jnp.where((columns >= 0) & (columns < count), jnp.stack(jnp.broadcast_arrays(*bands)), 0.0)
    a, b, c, d, e = (_in_pairs(band, float(n == 2)) for n, band in enumerate(inside))
    zero = jnp.zeros_like(a[0])
    system: ArrayTuple = (
        jnp.array([[a[0], b[0]], [zero, a[1]]]),
        jnp.array([[c[0], d[0]], [b[1], c[1]]]),
        jnp.array([[e[0], zero], [d[1], e[1]]]),
    )
    strides = jnp.asarray(1 << np.arange((len(zero) - 1).bit_length(), dtype=np.int32))

    def reduce(system: ArrayTuple, stride: Array) -> tuple[ArrayTuple, ArrayTuple]:
        lower, diagonal, upper = system
        lowers, inverses, uppers = (_neighbours(x, stride) for x in (lower, _inverse(diagonal), upper))
        f, g = _times(lower, inverses[0]), _times(upper, inverses[1])
        diagonal -= _times(f, uppers[0]) + _times(g, lowers[1])
        return (-_times(f, lowers[0]), diagonal, -_times(g, uppers[1])), (f, g)

    (_, diagonal, _), multipliers = lax.scan(reduce, system, strides)
    last = _inverse(diagonal)

    def substitute(y: Array, step: ArrayTuple) -> tuple[Array, None]:
        stride, f, g = step
        before, after = _neighbours(y, stride)
        return y - _times(f, before) - _times(g, after), None

    def solve(values: Array) -> Array:
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, inside.shape[1:]))
        y = lax.scan(substitute, _in_pairs(values)[:, None], (strides, *multipliers))[0]
        return _times(last, y)[:, 0].swapaxes(0, 1).reshape(-1, values.shape[1])[:count]

    return solve
