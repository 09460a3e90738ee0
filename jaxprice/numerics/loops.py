"""Loops that stop early and can still be differentiated."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.numerics.adjoint import loop_with_adjoint
from jaxprice.numerics.platform import on_cpu
from jaxprice.numerics.precision import PyTree

T = TypeVar("T")
# The modes in which a loop of traced length must be differentiable. "forward" also serves for no derivatives at all.
Mode = Literal["any", "forward", "reverse"]


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count`, or under `vmap` the largest of the batch, so that a branch on it stays a branch."""
    return count


@largest_in_batch.def_vmap
def _of_batch(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_in_batch(count.max(axis=0) if batched[0] else count), False


def repeat_while(more: Callable[[T], Array], body: Callable[[T], T], state: T, *, most: int, reversible: bool) -> T:
    """Apply `body` while `more` holds, which it must do at least once and at most `most` times.

    A `while` loop has no reverse-mode derivative. The `reversible` form always takes `most` turns and skips the work
    of the idle ones, and recomputes each turn on the way back, so that idle turns store nothing.
    """
    if most == 1:
        return body(state)
    if reversible:
        turn = jax.checkpoint(lambda s, _: (lax.cond(more(s), body, lambda same: same, s), None), prevent_cse=False)
        return lax.scan(turn, state, length=most)[0]
    return lax.while_loop(more, body, state)


def scan_in_blocks(step: Callable[..., Any], state: T, items: PyTree, most: int, *, reverse: bool) -> T:
    """The final state of a scan. Reverse mode stores one state per block of at `most` items, and one block's turns."""
    count = len(jax.tree.leaves(items)[0])
    blocks = -(-count // most)
    order = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1)

    def turn(state: T, pair: Any) -> tuple[T, None]:
        return jax.tree.map(functools.partial(jnp.where, pair[0]), step(state, pair[1])[0], state), None

    block = jax.checkpoint(lambda state, pairs: lax.scan(turn, state, pairs, reverse=reverse), prevent_cse=False)
    padded = jax.tree.map(lambda x: jnp.asarray(x)[np.minimum(order, count - 1)], items)
    return lax.scan(block, state, (order < count, padded), reverse=reverse)[0]


def fold_first(
    count: int | Array, step: Callable[[T, Any], T], state: T, items: PyTree, *, reverse: bool, mode: Mode = "any"
) -> T:
    """Fold `step` over the first `count` of the `items`, where `count` may be traced. The others cost next to nothing.

    A loop of traced length has forward-mode derivatives only, unless it has an adjoint of its own. The form for "any"
    mode skips idle blocks of items instead, and reverse mode stores one state per block.
    """
    if isinstance(count, int):
        first = jax.tree.map(lambda x: x[:count], items)
        return lax.scan(lambda s, item: (step(s, item), None), state, first, reverse=reverse)[0]
    items, count = jax.tree.map(jnp.asarray, items), lax.stop_gradient(count).astype(jnp.int32)

    def take(turn: Array, state: T) -> T:
        index = count - 1 - turn if reverse else turn
        return step(state, jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), items))

    slots = len(jax.tree.leaves(items)[0])
    if mode != "any":
        return (
            lax.fori_loop(0, count, take, state) if mode == "forward" else loop_with_adjoint(count, slots, take, state)
        )
    length = 1 << math.isqrt(slots // 2).bit_length() - 1

    def unless_done(work: Callable[[Array, T], T], state: T, turn: Array) -> tuple[T, None]:
        return lax.cond(turn < count, work, lambda _, same: same, turn, state), None

    def block(first: Array, state: T) -> T:
        return lax.scan(functools.partial(unless_done, take), state, first + np.arange(length, dtype=np.int32))[0]

    blocks = jax.checkpoint(functools.partial(unless_done, block), prevent_cse=False)
    return lax.scan(blocks, state, np.arange(0, slots, length, dtype=np.int32))[0]


def map_independent(function: Callable[[Array], Array], items: Array, *, most: int) -> Array:
    """`function` of each item, stacked. A CPU takes them in turn, and a GPU takes up to `most` side by side."""
    if on_cpu() or min(most, len(items)) <= 1:
        return jnp.asarray(lax.map(function, items))
    if len(items) <= most:
        return jax.vmap(function)(items)
    # A last batch of another size would compile `function` again, so it repeats the last item.
    order = np.minimum(np.arange(-(-len(items) // most) * most), len(items) - 1).reshape(-1, most)
    results = lax.map(jax.vmap(function), items[order])
    return jnp.reshape(results, (-1, *results.shape[2:]))[: len(items)]


def map_where(function: Callable[[Array], Any], wanted: Array, batch: int) -> Any:
    """`function` of the indices at which the flat array `wanted` holds, `batch` at a time. Other results are junk.

    Shapes are static, so the wanted indices go first, and the batches that hold none of them are skipped.
    """
    size = wanted.size
    batch = min(batch, size)
    batches = -(-size // batch)
    rank = jnp.where(wanted, jnp.cumsum(wanted) - 1, 0)
    indices = jnp.nonzero(wanted, size=batches * batch, fill_value=jnp.argmax(wanted))[0].reshape(batches, batch)
    function = jax.jit(function)  # Traced once, for its shapes and for its work.
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, indices[0]))
    turn = jax.checkpoint(lambda x: lax.cond(x[0], function, lambda _: blank, x[1]), prevent_cse=False)
    results = lax.map(turn, (jnp.arange(batches) * batch < wanted.sum(), indices))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rank], results)
