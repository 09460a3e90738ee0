import jax
import mpmath
import numpy as np
import pytest

import jaxprice as jp
from tests.cases import FLAT


def test_accurate_to_rounding_from_tiny_to_huge_deviations():
    random = np.random.default_rng(0)
    vols = 10 ** random.uniform(-5, 0.69, 1500)
    strikes = np.exp(vols * random.choice([1, 0.01], 1500) * random.uniform(-30, 30, 1500))
    rights = np.where(strikes > 1, 1, -1)

    def exact(strike, vol, right):
        d = -mpmath.log(strike) / vol + mpmath.mpf(vol) / 2
        return float(right * (mpmath.ncdf(right * d) - strike * mpmath.ncdf(right * (d - vol))))

    with mpmath.workdps(60):
        prices = list(map(exact, strikes, vols, rights))
    implied = jp.implied_vol(prices, jp.European(strikes, 1.0, right=rights), jp.Market(1.0))
    np.testing.assert_allclose(implied, vols, rtol=1e-13, atol=3e-16)


def test_inverts_the_price_to_second_order():
    def round_trip(vol, strike, right):
        option = jp.European(strike, 0.7, right=right)
        return jp.implied_vol(jp.price(option, jp.BlackScholes(vol), FLAT), option, FLAT)

    def derivatives(*point):
        return round_trip(*point), jax.grad(round_trip, (0, 1))(*point), jax.grad(jax.grad(round_trip))(*point)

    strikes, rights = np.array([80.0, 80.0, 100 * np.exp(0.035), 130.0]), np.array([1.0, -1.0, 1.0, -1.0])
    vol, (by_vol, by_strike), curvature = jax.jit(jax.vmap(derivatives, (None, 0, 0)))(0.3, strikes, rights)
    np.testing.assert_allclose([vol, by_vol, by_strike, curvature], np.outer([0.3, 1, 0, 0], [1] * 4), atol=1e-10)


def test_a_price_below_its_floor_is_nan_alone_and_explained():
    option = jp.European(2600.0, 133 / 252)
    with pytest.warns(jp.AccuracyWarning, match="floor of 1541.5161.*dividend.*percent"):
        vols = jp.implied_vol(1529.75, option, jp.Market(4127.83, 0.01, [0.0, 0.015]))
    np.testing.assert_allclose(vols, [np.nan, 0.3923659169], atol=1e-10)


def test_the_floor_gives_zero_and_the_cap_nan():
    with pytest.warns(jp.AccuracyWarning, match="cap of 100"):
        vols = jp.implied_vol([10.0, 100.0], jp.European(90.0, 1.0), jp.Market(100.0))
    np.testing.assert_array_equal(vols, [0.0, np.nan])
