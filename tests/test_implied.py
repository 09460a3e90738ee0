import jax
import mpmath
import numpy as np
import pytest

import jaxprice as jp
from experiments import oracles
from tests.cases import FLAT
from tests.engines.american_references import BLACK_WITH_DIVIDENDS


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


def test_americans_recover_the_volatility_of_quantlibs_prices(compilations):
    terms = [(90.0, 1.0, "put", 0.2), (115.0, 1.0, "put", 0.2), (122.0, 1.0, "put", 0.2), (80.0, 2.0, "call", 0.6)]
    market = jp.Market(100.0, 0.05, [0.0, 0.0, 0.0, 0.07])
    prices = [
        oracles.quantlib(jp.American(k, t, right=right), jp.BlackScholes(vol), jp.Market(100.0, 0.05, dividend))
        for (k, t, right, vol), dividend in zip(terms, market.dividend, strict=True)
    ]
    strikes, expiries, rights, vols = map(np.array, zip(*terms, strict=True))
    option = jp.American(strikes, expiries, right=rights)
    np.testing.assert_allclose(jp.implied_vol(prices, option, market), vols, atol=2e-5)
    compilations.clear()
    assert jp.implied_vol(np.tile(prices, (300, 1)), option, market).shape == (300, 4) and not compilations


def test_each_american_with_no_volatility_has_its_reason():
    option = jp.American([110.0] * 4 + [90.0, 0.0, 110.0], 1.0, right=["put"] * 4 + ["call", "call", "put"])
    with pytest.warns(jp.AccuracyWarning, match="6 of 7") as caught:
        vols = jp.implied_vol([np.nan, 9.0, 10.0, 110.0, 12.0, 100.0, 12.0], option, FLAT)
    assert np.isnan(vols[:6]).all() and 0 < vols[6] < 1
    reasons = "is NaN", "exercise value of 10", "not determined", "cap", "no volatility", "strike is 0"
    sentences = str(caught[0].message).split("The price at index ")[1:]
    assert all(reasons[int(sentence[0])] in sentence for sentence in sentences) and len(sentences) == 6


def test_a_call_that_is_sure_to_be_exercised_before_a_dividend_has_no_volatility():
    market = jp.Market(100.0, 0.05, cash_dividends=jp.Dividends(0.01, 2.0))
    with pytest.warns(jp.AccuracyWarning, match="not determined"):
        assert np.isnan(jp.implied_vol(100 - 50 * np.exp(-0.0005), jp.American(50.0, 0.1), market))


@pytest.mark.parametrize("exercise", ["american", pytest.param("european", marks=pytest.mark.slow)])
def test_cash_dividends_recover_the_volatility_of_reference_prices(exercise):
    contract = {"american": jp.American, "european": jp.European}[exercise]
    for kind, right, strike, expiry, rate, dividend, vol, cash, value, _ in BLACK_WITH_DIVIDENDS:
        if kind == exercise and expiry == 1:
            market = jp.Market(100.0, rate, dividend, jp.Dividends(*cash))
            assert jp.implied_vol(value, contract(strike, expiry, right=right), market) == pytest.approx(vol, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cash", [None, jp.Dividends([0.3], [2.0])], ids=["flat", "cash dividends"])
def test_an_americans_inverts_its_price_to_second_order(cash):
    def round_trip(vol, strike):
        option, market = jp.American(strike, 0.7, right="put"), jp.Market(100.0, 0.05, 0.0, cash)
        return jp.implied_vol(jp.price(option, jp.BlackScholes(vol), market), option, market)

    def derivatives(*point):
        return *jax.value_and_grad(round_trip, (0, 1))(*point), jax.jacfwd(jax.jacfwd(round_trip))(*point)

    vol, (by_vol, by_strike), curvature = jax.jit(jax.vmap(derivatives, (None, 0)))(0.3, np.array([90.0, 115.0, 190.0]))
    found = np.array([vol, by_vol, by_strike, curvature])
    np.testing.assert_allclose(found[:, :2], np.outer([0.3, 1, 0, 0], [1, 1]), atol=1e-4)
    assert np.isnan(found[0, 2])  # It is exercised today, or has next to no vega.
    np.testing.assert_allclose(jax.grad(round_trip, (0, 1))(0.3, 110.0), [1, 0], atol=1e-4)
