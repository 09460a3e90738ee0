import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxprice as jp
from experiments import oracles
from tests.cases import BLACK, FAST_REVERTING, FLAT, MARKET, MERTON
from tests.checks import assert_greeks_match_differences, assert_priced

BOTH = ["call", "put"]
SLOPING = jp.BlackScholes(jp.PiecewiseLinear([0, 2], [0.35, 0.2]))
CURVES = jp.Market(100.0, jp.PiecewiseLinear([0, 2], [0.02, 0.06]), jp.PiecewiseLinear([0, 2], [0.01, 0.025]))
# For a window's start: calls and puts with a fixed strike, a floating one, and by Vorst. From Gaussian moments.
WINDOWS = {
    0.0: [(9.6961864765, 9.1832060975), (9.3857283812, 5.6498017730), (10.2589330698, 8.5428347341)],
    0.5: [(12.1458493299, 10.7366439550), (7.6672664167, 4.8275648045), (12.5100063796, 10.3150240896)],
    -0.75: [(6.2010280330, 7.4493670428), (11.9290384392, 6.4317924424), (6.8730040256, 6.6319685230)],
}


@pytest.mark.parametrize("start", WINDOWS)
def test_the_second_papers_formulas_and_the_honesty_of_its_approximation(start):
    def option(strike, average):
        return jp.Asian(strike, 2.0, average=average, right=BOTH, start=start, past_average=96.0)

    fixed, floating, vorst = WINDOWS[start]
    assert_priced(option(100.0, "geometric"), SLOPING, CURVES, fixed, slack=1e-9)
    assert_priced(option(None, "geometric"), SLOPING, CURVES, floating, slack=1e-9)
    approximate = jp.valuation(option(100.0, "arithmetic"), SLOPING, CURVES, method="vorst")
    np.testing.assert_allclose(approximate.price, vorst, atol=1e-9)
    exact = jp.price(option(100.0, "arithmetic"), SLOPING, CURVES)
    assert (abs(exact - approximate.price) > 0.01).all() and (abs(exact - approximate.price) < approximate.error).all()
    assert exact[0] - exact[1] == pytest.approx(vorst[0] - vorst[1], abs=1e-8)


def test_functions_of_time_and_bucketed_vega():
    option = jp.Asian(100.0, 2.0, average="geometric")
    assert_priced(option, jp.BlackScholes(lambda t: 0.35 - 0.075 * t), CURVES, WINDOWS[0.0][0][0], slack=1e-9)

    def price(values):
        return jp.price(option, jp.BlackScholes(jp.PiecewiseLinear([0, 2], values)), CURVES)

    greeks, values = jp.greeks(option, SLOPING, CURVES, which=("vega", "model")), np.array([0.35, 0.2])
    expected = [(price(values + step) - price(values - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose([greeks.model.vol.values, jax.grad(price)(jnp.array(values))], [expected] * 2, rtol=1e-7)
    assert greeks.vega == pytest.approx(float(sum(expected)), rel=1e-7)


def test_flat_curves_give_kemna_and_vorsts_formula():
    expected = np.exp(-0.05) * oracles.black(100 * np.exp(0.05 / 2 - 0.04 / 12), 100.0, 0.04 / 3, 1)
    assert_priced(jp.Asian(100.0, 1.0, average="geometric"), BLACK, FLAT, expected, slack=1e-13)


def test_discrete_geometric_under_heston_against_quantlib():
    times = np.arange(1, 6) * 73 / 365
    trade = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric,
        1.0,
        0,
        [oracles.date_after(time) for time in times],
        ql.PlainVanillaPayoff(ql.Option.Call, 105.0),
        ql.EuropeanExercise(oracles.date_after(1.0)),
    )
    # QuantLib's error is in proportion to its cut-off, so two cut-offs remove it.
    process, values = oracles.heston_process(FAST_REVERTING, MARKET), []
    for cut_off in 50.0, 100.0:
        trade.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process, cut_off))
        values.append(trade.NPV())
    option = jp.Asian(105.0, 1.0, average="geometric", dates=times)
    assert_priced(option, FAST_REVERTING, MARKET, 2 * values[0] - values[1], slack=1e-9)


def test_continuous_geometric_under_heston():
    """Kim and Wee (2014), Table 4, as quoted in QuantLib's test suite. Then a floating strike in progress."""
    assert_priced(jp.Asian(105.0, 0.2, average="geometric"), jp.Heston(0.09, 2, 0.09, 1, -0.3), FLAT, 1.1936, 1e-4)
    option = jp.Asian(None, 1.0, average="geometric", start=-0.5, past_average=96.0)
    assert_priced(option, jp.Heston(0.04, 1.0, 0.04, 0.0, 0.0), FLAT, jp.price(option, BLACK, FLAT), slack=1e-11)


@pytest.mark.parametrize("model", [BLACK, MERTON])
@pytest.mark.parametrize("strike", [105.0, None])
def test_arithmetic_fixed_and_floating_against_quadrature(model, strike):
    def option(right):
        return jp.Asian(strike, 1.0, average="arithmetic", right=right, dates=[0.4, 1.0])

    expected = [oracles.two_date_asian(option(right), model, FLAT)[0] for right in BOTH]
    assert_priced(option(BOTH), model, FLAT, expected, slack=1e-9)


def test_continuous_arithmetic_published_calm_and_with_no_carry():
    """The first is Linetsky's (2004), as quoted in the R package fAsianOptions."""

    def option(strike, expiry, average="arithmetic"):
        return jp.Asian(strike, expiry, average=average)

    assert_priced(option(2.0, 1.0), jp.BlackScholes(0.5), jp.Market(2.0, 0.05), 0.2464156905, slack=1e-10)
    assert_priced(option(100.0, 0.5), jp.BlackScholes(0.0), FLAT, 1.229360684, slack=1e-9)
    assert_priced(option(100.0, 0.5, "geometric"), jp.BlackScholes(0.0), FLAT, 1.226788847, slack=1e-9)
    assert_priced(option(90.0, 0.0), BLACK, FLAT, 10.0, slack=1e-12)
    low, middle, high = (
        jp.price(option(100.0, 1.0), BLACK, jp.Market(100.0, 0.05, q)) for q in (0.04999, 0.05, 0.05001)
    )
    assert middle == pytest.approx(float(low + high) / 2, abs=1e-7)


@pytest.mark.parametrize("wait", [0.013, 0.37])
def test_continuous_arithmetic_with_a_knot_between_the_periods(wait):
    """Nothing moves until the knot, and what follows is Linetsky's case."""
    model, rate = (jp.PiecewiseConstant([0.0, wait], [0.0, x]) for x in (0.5, 0.05))
    option = jp.Asian(2.0, 1 + wait, average="arithmetic")
    assert_priced(option, jp.BlackScholes(model), jp.Market(2.0, rate), 0.2464156905 / (1 + wait), slack=1e-10)


@pytest.mark.slow
def test_continuous_geometric_by_the_integral_with_knots_against_its_formula():
    model = jp.BlackScholes(jp.PiecewiseConstant([0.0, 0.013, 0.37, 0.8], [0.6, 0.2, 0.45, 0.1]))
    option = jp.Asian(None, 1.0, average="geometric")
    exact = jp.greeks(option, model, FLAT, which="delta")
    assert_priced(option, model, FLAT, exact.price, slack=1e-12, method="fourier")
    by_market = jax.jit(jax.grad(lambda market: jp.price(option, model, market, method="fourier")))(FLAT)
    assert by_market.spot == pytest.approx(float(exact.delta), abs=1e-9)


@pytest.mark.slow
def test_the_estimate_covers_a_continuous_average_over_many_times_the_variances_memory():
    option, model = jp.Asian(None, 8.5, average="geometric"), jp.Heston(0.39, 2.83, 0.01, 1.44, 0.38)
    finest = jp.price(option, model, FLAT, method=jp.Fourier(steps=2048))
    for tol in 1e-6, 1e-8, 1e-10:
        assert_priced(option, model, FLAT, finest, slack=1e-12, tol=tol)


@pytest.mark.parametrize("average", ["geometric", "arithmetic"])
def test_every_fixing_is_past(average):
    option = jp.Asian(100.0, 0.25, average=average, dates=(), past_fixings=[105.0, 105.0])
    assert_priced(option, BLACK, FLAT, 4.937889002, slack=1e-9)


def test_past_fixings_decide_the_outcome():
    option = jp.Asian(100.0, 0.25, average="arithmetic", right=BOTH, dates=3, past_fixings=[140.0] * 9)
    for vol in 0.0, 0.2, 1.5:
        assert_priced(option, jp.BlackScholes(vol), FLAT, [29.834083123, 0.0], slack=1e-9)


@pytest.mark.parametrize("average", ["geometric", pytest.param("arithmetic", marks=pytest.mark.slow)])
def test_every_greek_agrees_with_differences(average):
    def option(time):
        dates = np.array([0.2, 0.5, 0.9]) - time
        return jp.Asian(None, 1.0 - time, average=average, dates=dates, include_spot=True, past_fixings=[90.0])

    assert_greeks_match_differences(option, BLACK, FLAT, rtol=2e-5)


def test_theta_of_an_average_in_progress_adds_todays_spot_to_it():
    def option(time):
        past = np.exp((0.5 * np.log(96.0) + time * np.log(100.0)) / (0.5 + time))
        return jp.Asian(100.0, 1.0 - time, average="geometric", start=-0.5 - time, past_average=past)

    assert_greeks_match_differences(option, BLACK, FLAT, rtol=1e-6, which=("theta",))
