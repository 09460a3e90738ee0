"""The loop with its own adjoint, against a loop that is written out in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprice.numerics.adjoint import loop_with_adjoint

MOST, START = 20, np.array([0.3, -0.2])


def final(loop, weights, fixed):
    def turn(index, state):
        return jnp.sin(state[::-1] * weights[index] + fixed) + weights[0] * state / 2

    return (loop(turn, START * weights[1]) ** 2).sum()


def written_out(count, weights):
    def loop(turn, state):
        for index in range(count):
            state = turn(index, state)
        return state

    return final(loop, weights, 0.1)


@jax.jit
def slopes(count, weights, fixed):
    """The gradient, and its derivative along all the weights at once."""
    gradient = jax.grad(lambda x: final(lambda *both: loop_with_adjoint(count, MOST, *both), x, fixed))
    return jax.jvp(gradient, (weights,), (jnp.ones(MOST),))


@pytest.mark.parametrize("count", [0, 1, 5, 6, 13, MOST])
def test_derivatives_to_second_order_for_whole_and_broken_blocks(count):
    weights = jnp.linspace(0.5, 1.5, MOST)
    expected = jax.jvp(jax.grad(lambda x: written_out(count, x)), (weights,), (jnp.ones(MOST),))
    np.testing.assert_allclose(slopes(np.int32(count), weights, 0.1), expected, rtol=1e-11, atol=1e-14)
