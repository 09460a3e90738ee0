import numpy as np
import pytest

import jaxprice as jp
from experiments import oracles
from tests.cases import AMERICANS, BLACK, FLAT, MERTON
from tests.checks import assert_greeks_match_differences, assert_priced

PAYING = jp.Market(100.0, 0.05, 0.08)


@pytest.mark.parametrize(
    ("v0", "values", "slack"),
    [  # Fang and Oosterlee (2011) as quoted in jiefeiy/glsm-american, Ikonen and Toivanen (2009) in qosi-org/spxa.
        (0.0625, {8: 2.0, 10: 0.520030, 11: 0.213677}, 1e-4),
        (0.25, {8: 2.0784, 9: 1.3336, 11: 0.4483}, 2e-4),
    ],
)
@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_published_heston_puts(v0, values, slack, method):
    option, model = jp.American(10.0, 0.25, right="put"), jp.Heston(v0, 5.0, 0.16, 0.9, 0.1)
    assert_priced(option, model, jp.Market(list(values), 0.1), list(values.values()), slack, method=method)


@pytest.mark.parametrize(("right", "spot", "rate", "dividend"), AMERICANS)
@pytest.mark.parametrize("method", [None, pytest.param("recursion", marks=pytest.mark.slow)])
def test_americans_against_quantlib(right, spot, rate, dividend, method):
    option, market = jp.American(100.0, 1.0, right=right), jp.Market(spot, rate, dividend)
    assert_priced(option, BLACK, market, oracles.quantlib(option, BLACK, market), slack=1e-7, method=method)


@pytest.mark.parametrize("right", ["call", "put"])
def test_a_bermudan_under_jumps_against_quadrature(right):
    option = jp.Bermudan(105.0, 1.0, right=right, dates=[0.4])
    assert_priced(option, MERTON, PAYING, oracles.two_date_bermudan(option, MERTON, PAYING), slack=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [94.0, 97.0, 101.0, 104.0, 106.0])
def test_a_bermudan_at_a_correlation_of_minus_one(strike):
    """With no dividends, a call is never exercised early. The model is a fit to SPX in March 2026."""
    option, model = jp.Bermudan(strike, 0.06, dates=12), jp.Heston(0.0589, 4.2, 0.0561, 1.047, -0.99998)
    expected = oracles.heston_european(option, model, FLAT)
    assert jp.price(option, model, FLAT, tol=1e-5) == pytest.approx(expected, abs=1e-5 * FLAT.spot)
    by_recursion = jp.valuation(option, model, FLAT, method="recursion")
    assert abs(by_recursion.price - expected) <= by_recursion.error


@pytest.mark.parametrize("cash", [None, pytest.param(jp.Dividends([0.15], [1.6]), marks=pytest.mark.slow)])
def test_a_call_that_is_best_exercised_on_a_knot(cash):
    """The forward rises for a day, and then falls. With no jumps, Merton is Black-Scholes."""
    market = jp.Market(100.0, -0.02, jp.PiecewiseConstant([0.0, 0.0034], [-0.2, 0.036]), cash_dividends=cash)
    option = jp.American(99.35, 0.53)
    coarse, fine = (oracles.crank_nicolson(option, jp.BlackScholes(0.032), market, [100.0], [0.0], x) for x in (2, 4))
    assert_priced(option, jp.Merton(0.032, 0.0, 0.0, 0.1), market, (4 * fine - coarse).item() / 3, slack=1e-4)


def test_exercise_today_no_volatility_and_expiry_today():
    assert_priced(jp.Bermudan(200.0, 1.0, right="put", dates=[0.0]), MERTON, FLAT, 100.0, slack=1e-12)
    assert_priced(jp.American(110.0, 0.0, right="put"), BLACK, FLAT, 10.0, slack=1e-12)
    assert_priced(jp.American(110.0, 1.0, right="put"), jp.BlackScholes(0.0), FLAT, 10.0, slack=1e-12)
    assert_priced(jp.American(90.0, 1.0), jp.BlackScholes(0.0), FLAT, 100 - 90 * np.exp(-0.05), slack=1e-12)


@pytest.mark.slow
def test_every_greek_agrees_with_differences():
    def option(time):
        return jp.American(100.0, 1.0 - time, right="put")

    which = ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "model")
    assert_greeks_match_differences(option, BLACK, FLAT, rtol=3e-3, which=which)


@pytest.mark.slow
@pytest.mark.parametrize("vol", [0.2, 0.203, 0.21])
@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_volga_is_within_the_tenth_that_the_manual_states(vol, method):
    option = jp.American(100.0, 1.0, right="put")
    low, middle, high = (oracles.quantlib(option, jp.BlackScholes(vol + x), FLAT) for x in (-0.002, 0, 0.002))
    volga = jp.greeks(option, jp.BlackScholes(vol), FLAT, which="volga", method=method).volga
    assert volga == pytest.approx((low - 2 * middle + high) / 0.002**2, rel=0.1)
