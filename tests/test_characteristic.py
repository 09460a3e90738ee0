import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxprice as jp
from tests.cases import FELLER_FAILS, MARKET

TIMES = [0.3, 1.0, 4.0]


def by_riccati_equations(u, model):
    state = np.zeros(2, complex)
    for load, length in zip(1j * np.cumsum(u[::-1]), np.diff(TIMES, prepend=0)[::-1], strict=True):

        def slopes(_, y, z=load):
            pull = (model.rho * model.sigma * z - model.kappa) * y[1] + (model.sigma * y[1]) ** 2 / 2
            return [model.kappa * model.theta * y[1] + 0.03 * z, pull + z * (z - 1) / 2]

        state = solve_ivp(slopes, (0, length), state, method="DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return np.exp(state[0] + state[1] * model.v0 + 1j * u.sum() * np.log(100))


def test_several_dates_agree_with_the_differential_equations():
    u = np.random.default_rng(0).normal(size=(4, 3)) * 3 - [0.2j, 0.1j, 0.5j]
    expected = [by_riccati_equations(row, FELLER_FAILS) for row in u]
    np.testing.assert_allclose(jp.characteristic_function(u, TIMES, FELLER_FAILS, MARKET), expected, rtol=1e-9)


def test_forwards_and_an_exploded_moment():
    values = jp.characteristic_function([*(-1j * np.eye(3)), [0, 0, 30j]], TIMES, FELLER_FAILS, MARKET)
    np.testing.assert_allclose(values[:3], 100 * np.exp(0.03 * np.array(TIMES)), rtol=1e-13)
    assert np.isnan(values[3])


def test_u_must_match_times():
    with pytest.raises(ValueError, match="must end in"):
        jp.characteristic_function([1.0, 2.0], TIMES, FELLER_FAILS, MARKET)
