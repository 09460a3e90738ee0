"""Repeated solves with one matrix. Derivatives reuse its factors, and are never taken through them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxprice.numerics import platform

Solver = Callable[[Array], Array]


def _times(matrix: Array, values: Array) -> Array:
    return jnp.matmul(matrix, values, precision="highest")


def dense_solver(matrix: Array) -> Solver:
    factors = lu_factor(lax.stop_gradient(matrix))
    return lambda values: lax.custom_linear_solve(
        lambda x: _times(matrix, x),
        values,
        lambda _, x: lu_solve(factors, x),
        lambda _, x: lu_solve(factors, x, trans=1),
    )


def _sweep(couplings: Array, values: Array, *, reverse: bool) -> Array:
    def turn(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - _times(row[0], last),) * 2

    return lax.scan(turn, jnp.zeros_like(values[0]), (couplings, values), reverse=reverse)[1]


def tridiagonal_solver(bands: Array) -> Solver:
    """For a matrix of blocks whose symmetric part is positive, so that no block needs to trade places.

    `bands` has the axes (left, middle or right; row of blocks; the block's own two). The first row's left block and
    the last row's right one are 0. Values have the axes (row of blocks, row in it, column).
    """
    _, count, size, _ = bands.shape
    if count * size <= platform.largest_dense_solve():
        places = np.stack([np.eye(count, k=k, dtype=bands.dtype) for k in (-1, 0, 1)])
        whole = jnp.einsum("bkl,bkij->kilj", places, bands, precision="highest").reshape(count * size, -1)
        solve = dense_solver(whole)
        return lambda values: solve(values.reshape(count * size, -1)).reshape(values.shape)

    def eliminate(before: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        inverse = jnp.linalg.inv(row[1] - _times(row[0], before[1]))
        upper = _times(inverse, row[2])
        return (inverse, upper), (_times(row[0], before[0]), inverse, upper)

    blank = jnp.zeros_like(bands[0, 0])
    lower, inverses, upper = lax.scan(eliminate, (blank, blank), lax.stop_gradient(bands).swapaxes(0, 1))[1]

    def substitute(first: Array, middle: Array, last: Array, values: Array) -> Array:
        return _sweep(last, _times(middle, _sweep(first, values, reverse=False)), reverse=True)

    return lambda values: lax.custom_linear_solve(
        lambda x: _times(bands, jnp.stack([jnp.roll(x, 1, axis=0), x, jnp.roll(x, -1, axis=0)])).sum(axis=0),
        values,
        lambda _, x: substitute(lower, inverses, upper, x),
        lambda _, x: substitute(jnp.roll(upper, 1, axis=0).mT, inverses.mT, jnp.roll(lower, -1, axis=0).mT, x),
    )
