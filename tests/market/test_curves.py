import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxprice as jp


def test_zero_curve_gives_back_its_rates_and_flat_forwards():
    market = jp.Market(100.0, jp.zero_curve([0.5, 2.0], [0.02, 0.035]))
    np.testing.assert_allclose(market.discount([0.5, 2.0, 3.0]), np.exp([-0.01, -0.07, -0.11]), rtol=1e-14)


def test_piecewise_linear_is_flat_beyond_its_ends():
    market = jp.Market(100.0, 0.0, jp.PiecewiseLinear([1.0, 2.0], [0.02, 0.04]))
    np.testing.assert_allclose(market.forward([0.5, 1.5, 3.0]), 100 * np.exp([-0.01, -0.0325, -0.09]), rtol=1e-14)


def test_a_function_with_a_jump_is_integrated_to_rounding_also_when_traced():
    def vol(t):
        return 0.2 + 0.1 * jnp.sin(3 * t) + jnp.where(t > 0.3141, 0.15, 0.0)

    variance = sum(quad(lambda t: float(vol(t)) ** 2, *ends)[0] for ends in [(0, 0.3141), (0.3141, 1)])
    expected = jp.price(jp.European(100.0, 1.0), jp.BlackScholes(variance**0.5), jp.Market(100.0))

    def price(expiry):
        return jp.price(jp.European(100.0, expiry), jp.BlackScholes(vol), jp.Market(100.0))

    assert price(1.0) == pytest.approx(float(expected), abs=1e-10)
    assert jax.jit(price)(1.0) == pytest.approx(float(expected), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.PiecewiseConstant([0.5, 1.0], [0.01, 0.02]), r"times\[0\]"),
        (lambda: jp.PiecewiseLinear([1.0, 1.0], [0.01, 0.02]), "increasing"),
        (lambda: jp.PiecewiseLinear([0.0, 1.0], [0.01]), "one length"),
        (lambda: jp.zero_curve([2.0, 1.0], [0.01, 0.02]), "increasing"),
    ],
)
def test_bad_curves(make, message):
    with pytest.raises(ValueError, match=message):
        jp.price(jp.European(100.0, 1.0), jp.BlackScholes(0.2), jp.Market(100.0, make()))
