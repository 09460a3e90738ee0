import jax
import numpy as np
import pytest

from jaxprice.numerics import platform
from jaxprice.numerics.solvers import tridiagonal_solver

COUNT, SIZE = 5, 3


def whole(bands):
    return np.einsum("bkl,bkij->kilj", [np.eye(COUNT, k=k) for k in (-1, 0, 1)], bands).reshape(COUNT * SIZE, -1)


@pytest.mark.parametrize("largest", [0, 4096], ids=["for a CPU", "for a GPU"])
def test_both_forms_solve_and_differentiate_as_numpy_does(largest, monkeypatch):
    monkeypatch.setattr(platform, "largest_dense_solve", lambda: largest)
    random = np.random.default_rng(0)
    bands, change = random.normal(size=(2, 3, COUNT, SIZE, SIZE))
    for x in bands, change:
        x[0, 0] = x[2, -1] = 0
    bands[1] += 8 * np.eye(SIZE)
    values, weights = random.normal(size=(2, COUNT, SIZE, 2))

    def total(step):
        return (weights * tridiagonal_solver(bands + step * change)(values)).sum()

    solution = np.linalg.solve(whole(bands), values.reshape(-1, 2))
    slope = -np.linalg.solve(whole(bands), whole(change) @ solution)
    expected = [weights.ravel() @ x.ravel() for x in (solution, slope)]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(0.0), expected, rtol=1e-12)
