"""The two linear solves of a time step: a pentadiagonal one along the spot, and a small dense one along the variance.

Along the spot there is one system for each node of the variance, so arrays have the axes (spot, variance). Its row `i`,

    a_i x_{i-2} + b_i x_{i-1} + c_i x_i + d_i x_{i+1} + e_i x_{i+2} = y_i,

is reduced by Gaussian elimination to `x_i + p_i x_{i+1} + q_i x_{i+2} = z_i`, where

    n_i = b_i - a_i p_{i-2},          r_i = 1 / (c_i - a_i q_{i-2} - n_i p_{i-1}),
    p_i = r_i (d_i - n_i q_{i-1}),    q_i = r_i e_i,    z_i = r_i (y_i - n_i z_{i-1} - a_i z_{i-2}).

A sweep from the first row gives `z`, and a sweep from the last gives `x`. Along the variance all the spots share one
small matrix, so it is inverted, and a solve is then one matrix product.

Both are written out here, since on a CPU LAPACK takes three times as long for the first, and may wait on its threads
for the second. Neither exchanges rows, since the matrices of an implicit step do not need pivoting.

On a GPU each row of such a loop would be a kernel of its own. It takes the first solve from `reduction.py`, and the
inverse from its library.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.engines.grid.reduction import reduction_solver
from jaxprice.numerics.kernels import one_kernel
from jaxprice.numerics.platform import on_cpu
from jaxprice.numerics.precision import ArrayTuple


def pentadiagonal_solver(bands: Sequence[Array]) -> Callable[[Array], Array]:
    """The function from `y` to `x`. `bands` are the diagonals `a` to `e`, each with the axes (row, system).

    The matrices are factored once, for any number of solves.
    """
    if not on_cpu():
        return reduction_solver(bands)

    def eliminate(
        rows_above: tuple[ArrayTuple, ArrayTuple], row: Sequence[Array]
    ) -> tuple[tuple[ArrayTuple, ArrayTuple], tuple[Array, Array]]:
        """One row's `r` and `p`, from the `(p, q)` of each of the two `rows_above`."""
        second_last, last = rows_above
        n = row[1] - row[0] * second_last[0]
        r = 1 / (row[2] - row[0] * second_last[1] - n * last[0])
        p = (row[3] - n * last[1]) * r
        return (last, (p, row[4] * r)), (r, p)

    def substitute(last: ArrayTuple, row: ArrayTuple) -> tuple[ArrayTuple, Array]:
        """One unknown of either sweep. `row` has its right-hand side, and the coefficients of the `last` two found."""
        value = row[0] - row[1] * last[0] - row[2] * last[1]
        return (value, last[0]), value

    zeros: ArrayTuple = (jnp.zeros_like(bands[0][0]),) * 2
    # Unrolling by two rows saves the copies that would otherwise shift the last two results along at every row.
    r, p = one_kernel(lambda *bands: lax.scan(eliminate, (zeros, zeros), bands, unroll=2)[1])(*bands)
    n = bands[1] - bands[0] * jnp.pad(p[:-2], ((2, 0), (0, 0)))

    @one_kernel
    def solve(values: Array) -> Array:
        zeros: ArrayTuple = (jnp.zeros_like(values[0] * r[0]),) * 2  # One matrix may serve many systems.
        z = lax.scan(substitute, zeros, (values * r, n * r, bands[0] * r), unroll=2)[1]
        return lax.scan(substitute, zeros, (z, p, bands[4] * r), reverse=True, unroll=2)[1]

    return solve


def inverse(matrix: Array) -> Array:
    return _eliminated(matrix) if on_cpu() else jnp.linalg.inv(matrix)


@one_kernel
def _eliminated(matrix: Array) -> Array:
    """The inverse by Gauss-Jordan elimination.

    Each iteration eliminates the first column, and then moves the first row and column to the end. The pivot is thus
    always at `[0, 0]`, so that the loop needs no index, and the last iteration restores the order.
    """

    def eliminate(matrix: Array, _: None) -> tuple[Array, None]:
        row = jnp.append(matrix[0, 1:], 1.0) / matrix[0, 0]
        return jnp.concatenate([jnp.pad(matrix[1:, 1:], ((0, 0), (0, 1))) - matrix[1:, :1] * row, row[None]]), None

    return lax.scan(eliminate, matrix, length=len(matrix))[0]
