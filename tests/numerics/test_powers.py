import jax
import numpy as np
import pytest

from jaxprice.numerics.powers import linear_recurrence

RANDOM = np.random.default_rng(0)
MATRIX, LAST = RANDOM.uniform(0, 0.4, (2, 5, 5)), RANDOM.normal(size=(2, 5))
SHAPES, AMOUNTS = RANDOM.normal(size=(2, 5, 3)), RANDOM.normal(size=(2, 47, 3))
TRACED = jax.jit(lambda count: linear_recurrence(MATRIX, LAST, SHAPES, AMOUNTS, count))


def step_by_step(count):
    state = LAST
    for step in reversed(range(count)):
        state = np.einsum("bij,bj->bi", MATRIX, state) + np.einsum("bis,bs->bi", SHAPES, AMOUNTS[:, step])
    return state


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 32, 47])
def test_any_count_of_steps_matches_a_loop(count):
    np.testing.assert_allclose(TRACED(count), step_by_step(count), rtol=1e-12)


def test_a_static_count_that_takes_every_step():
    np.testing.assert_allclose(
        linear_recurrence(MATRIX, LAST, SHAPES, AMOUNTS[:, :32], 32), step_by_step(32), rtol=1e-12
    )
