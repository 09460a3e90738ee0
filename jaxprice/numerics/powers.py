"""A linear recurrence with one matrix, taken sixteen steps at a time.

If `x_k = A x_{k+1} + V c_k`, where the few columns of `V` are fixed *shapes* and `c_k` has their *amounts*, then

    x_0 = A^n x_n + sum_{k < n} A^k V c_k.

Four squarings give `A^16`, and with it the columns `V, A V, ..., A^15 V`. One product with those adds up the terms of
every block of sixteen steps, and Horner's rule in `A^16` joins the blocks. That is as much arithmetic as some hundreds
of single steps, but it comes in a few large products. So it pays for a small `A`, whose single step is mostly overhead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.numerics.loops import Mode, fold_first

_SQUARINGS = 4
_BLOCK = 1 << _SQUARINGS


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _applied(matrix: Array, state: Array) -> Array:
    return _product(matrix, state[..., None])[..., 0]


def linear_recurrence(
    matrix: Array, last: Array, shapes: Array, amounts: Array, count: int | Array, mode: Mode = "any"
) -> Array:
    """`x_0` for each of a batch of recurrences, from `x_n` in `last`. `count` is `n`, and may be traced.

    The axes are (batch, row, row) for `matrix`, (batch, row) for `last`, (batch, row, shape) for `shapes` and
    (batch, step, shape) for `amounts`, whose steps from `count` on are ignored. The result can be transposed in `last`
    and `amounts`, if `mode` is "any".
    """
    count = count if isinstance(count, int) else lax.stop_gradient(count).astype(jnp.int32)
    batch, steps, _ = amounts.shape
    blocks = steps // _BLOCK + 1
    amounts = jnp.where((np.arange(steps) < count)[:, None], amounts, 0.0)
    amounts = jnp.pad(amounts, ((0, 0), (0, blocks * _BLOCK - steps), (0, 0))).reshape(batch, blocks, -1)
    for bit in range(_SQUARINGS):
        # The steps that fill no whole block are taken here, by the binary digits of their count.
        last = jnp.where(count >> bit & 1, _applied(matrix, last), last)
        shapes = jnp.concatenate([shapes, _product(matrix, shapes)], axis=-1)
        matrix = _product(matrix, matrix)
    sums, whole = _product(amounts, shapes.mT).swapaxes(0, 1), count // _BLOCK
    state = last + lax.dynamic_index_in_dim(sums, whole, keepdims=False)
    return fold_first(whole, lambda x, own: _applied(matrix, x) + own, state, sums, reverse=True, mode=mode)
