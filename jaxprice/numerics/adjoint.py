"""A loop of traced length with its own reverse-mode derivative, and no forward-mode one.

JAX can only reverse a loop of known length. Skipping its idle turns is not free, since each still makes a zero for the
derivative by every array that the loop reads. This loop has no idle turns. On the way out it keeps the state at the
start of each block of turns. On the way back it recomputes the states of one block at a time, and reverses each turn.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

T = TypeVar("T")


def _room_for(state: T, count: int) -> T:
    return jax.tree.map(lambda x: jnp.zeros((count, *jnp.shape(x)), jnp.result_type(x)), state)


def _put(states: T, index: Array, state: T) -> T:
    return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), states, state)


def _get(states: T, index: Array) -> T:
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False), states)


def loop_with_adjoint(count: Array, most: int, body: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop(0, count, body, state)` for a state of floats, where `count` is at most `most`."""
    turn, read = jax.closure_convert(body, jnp.int32(0), state)
    room = math.isqrt(most - 1) + 1

    @jax.custom_vjp
    def loop(count: Array, state: T, read: list[Array]) -> T:
        return lax.fori_loop(jnp.int32(0), count, lambda index, state: turn(index, state, *read), state)

    def outwards(*arguments: Any) -> tuple[T, Any]:
        count, state, read = custom_vjp_primal_tree_values(arguments)
        length = jnp.maximum(-(-count // room), 1)

        def keeping(index: Array, both: tuple[T, T]) -> tuple[T, T]:
            # The last row takes the states that start no block.
            starts = _put(both[1], jnp.where(index % length == 0, index // length, room), both[0])
            return turn(index, both[0], *read), starts

        state, starts = lax.fori_loop(jnp.int32(0), count, keeping, (state, _room_for(state, room + 1)))
        moving = {place: x.value for place, x in enumerate(arguments[2]) if x.perturbed}
        return state, (count, length, starts, read, moving)

    def backwards(kept: Any, by_last: T) -> tuple[None, T, list[Array | None]]:
        count, length, starts, read, moving = kept
        blocks = -(-count // length)

        def moved(index: Array, state: T, moving: dict[int, Array]) -> T:
            return turn(index, state, *(moving.get(place, x) for place, x in enumerate(read)))

        def through_block(done: Array, carried: tuple[Any, T]) -> tuple[Any, T]:
            block = blocks - 1 - done
            first, turns = block * length, jnp.minimum(length, count - block * length)

            def recompute(step: Array, both: tuple[T, T]) -> tuple[T, T]:
                state = turn(first + step - 1, both[0], *read)
                return state, _put(both[1], step, state)

            start = _get(starts, block)
            states = lax.fori_loop(jnp.int32(1), turns, recompute, (start, _put(carried[1], jnp.int32(0), start)))[1]

            def reverse(undone: Array, slopes: tuple[T, Any]) -> tuple[T, Any]:
                step = turns - 1 - undone
                pull = jax.vjp(lambda *both: moved(first + step, *both), _get(states, step), moving)[1]
                by_state, by_moving = pull(slopes[0])
                return by_state, jax.tree.map(jnp.add, slopes[1], by_moving)

            return lax.fori_loop(jnp.int32(0), turns, reverse, carried[0]), states

        by_last = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if type(x) is SymbolicZero else x, by_last)
        blank = (by_last, jax.tree.map(jnp.zeros_like, moving)), _room_for(by_last, room)
        by_state, by_moving = lax.fori_loop(jnp.int32(0), blocks, through_block, blank)[0]
        return None, by_state, [by_moving.get(place) for place in range(len(read))]

    loop.defvjp(outwards, backwards, symbolic_zeros=True)
    return loop(count, state, list(read))
