import dataclasses

import jax
import numpy as np
import pytest

import jaxprice as jp
from experiments import oracles
from tests import references
from tests.cases import BLACK, FLAT
from tests.checks import assert_greeks_match_differences, assert_priced

KINDS = ["down-and-out", "down-and-in", "up-and-out", "up-and-in"]


@pytest.mark.parametrize("method", ["closed-form", "recursion"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("right", "strike"), [("call", 85.0), ("call", 120.0), ("put", 85.0), ("put", 120.0)])
def test_every_kind_with_a_rebate_against_quantlib(method, kind, right, strike):
    option = jp.Barrier(strike, 2.0, barrier=90.0 if "down" in kind else 115.0, kind=kind, right=right, rebate=3.0)
    market = jp.Market(100.0, 0.08, 0.04)
    assert_priced(option, BLACK, market, oracles.quantlib(option, BLACK, market), slack=1e-12, method=method)


@pytest.mark.parametrize(
    ("right", "expiry", "vol", "lower", "upper", "kind", "value"),
    [  # Haug (2007), as quoted in QuantLib's test suite.
        ("call", 0.25, 0.25, 50.0, 150.0, "knock-out", 6.1644),
        ("call", 0.5, 0.25, 90.0, 110.0, "knock-out", 0.0441),
        ("put", 0.25, 0.25, 90.0, 110.0, "knock-out", 0.3449),
        ("call", 0.5, 0.25, 80.0, 120.0, "knock-in", 8.0724),
    ],
)
def test_published_double_barriers(right, expiry, vol, lower, upper, kind, value):
    option = jp.DoubleBarrier(100.0, expiry, lower=lower, upper=upper, kind=kind, right=right)
    assert_priced(option, jp.BlackScholes(vol), jp.Market(100.0, 0.1), value, slack=1e-4)


@pytest.mark.parametrize(("rate", "dividend"), [(0.05, 0.0), (-0.03, -0.05), (0.0, -0.02)])
@pytest.mark.parametrize(("lower", "upper"), [(85.0, 130.0), (99.0, 102.0)])
def test_images_and_generator_agree_on_double_rebates_at_any_sign_of_the_rate(rate, dividend, lower, upper):
    option, market = jp.DoubleBarrier(100.0, 1.0, lower=lower, upper=upper, rebate=5.0), jp.Market(100, rate, dividend)
    assert_priced(option, BLACK, market, jp.price(option, BLACK, market), slack=1e-10, method="recursion")


@pytest.mark.parametrize("method", ["closed-form", "recursion"])
def test_tiny_volatility_crossed_barriers_and_rebate_timing(method):
    def check(value, model=BLACK, market=FLAT, **changes):
        assert_priced(dataclasses.replace(option, **changes), model, market, value, slack=1e-9, method=method)

    option = jp.Barrier(105.0, 1.0, barrier=107.0, kind="up-and-out", right="put", rebate=4.0)
    calm = jp.BlackScholes(1e-7), jp.Market(100.0, 0.03, 0.01)
    check(2.891797648, *calm)
    check(3.940741347, *calm, barrier=101.0)
    check(3.881782134, *calm, barrier=101.0, rebate_at="expiry")
    check(5.0, expiry=0.0)

    option = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", rebate=3.0)
    check(3.0, market=jp.Market(85.0, 0.05))
    check(3.213598553, market=jp.Market(85.0, 0.05), kind="down-and-in")
    check(1.625214400, strike=1e6)
    check(1.571808772, strike=1e6, rebate_at="expiry")


@pytest.mark.parametrize(("method", "accuracy"), [("closed-form", 1e-6), ("recursion", 1e-4)])
def test_next_to_the_barrier_delta_and_gamma_are_one_sided(method, accuracy):
    option = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out")
    greeks = jp.greeks(option, BLACK, jp.Market(90.00001, 0.05), which=("delta", "gamma"), method=method)
    steps = np.linspace(0, 1, 8)
    values = [oracles.quantlib(option, BLACK, jp.Market(90.00001 + step, 0.05)) for step in steps]
    _, delta, half_gamma = np.polynomial.polynomial.polyfit(steps, values, 5)[:3]
    assert [greeks.delta, greeks.gamma] == pytest.approx([delta, 2 * half_gamma], abs=accuracy)


@pytest.mark.parametrize("row", references.JUMP_BARRIERS)
def test_jumps_of_either_sign_and_across_the_barrier(row):
    right, kind, level, intensity, jump, value = row
    option = jp.Barrier(100.0, 1.0, barrier=level, kind=kind, right=right)
    assert_priced(option, jp.FixedJump(0.2, intensity, jump), FLAT, value, 1e-6)


@pytest.mark.slow
def test_no_intensity_is_black_scholes_and_greeks_agree_with_differences():
    def option(time):
        return jp.Barrier(100.0, 1.0 - time, barrier=120.0, kind="up-and-out", right="put")

    method = jp.Recursion(modes=384)
    assert_priced(option(0), jp.FixedJump(0.2, 0.0, 0.1), FLAT, oracles.quantlib(option(0), BLACK, FLAT), method=method)
    assert_greeks_match_differences(option, jp.FixedJump(0.2, 1.0, 0.1), FLAT, rtol=5e-4, method=method)


def test_curves_against_a_change_of_clock():
    speeds = np.array([0.5, 2.0])
    model = jp.BlackScholes(jp.PiecewiseConstant([0.0, 0.4], 0.2 * speeds**0.5))
    market = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.4], 0.05 * speeds))
    option = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", rebate=2.0)
    assert_priced(option, model, market, oracles.quantlib(dataclasses.replace(option, expiry=1.4), BLACK, FLAT))


# As a fit's do, these curves change within days of today.
JAGGED = jp.Market(
    100.0, *(jp.PiecewiseConstant([0.0, 0.004, 0.02, 0.6], x) for x in ([0.03] * 4, [0.3, 0, -0.1, 0.02]))
)
STEPPED = jp.BlackScholes(jp.PiecewiseConstant([0.0, 0.003, 0.05, 0.11], [0.1, 0.28, 0.56, 0.2]))


def by_crank_nicolson(option, spots):
    coarse, fine = (oracles.crank_nicolson(option, STEPPED, JAGGED, spots, [0.0], x)[0] for x in (2, 4))
    return fine + (fine - coarse) / 3


@pytest.mark.parametrize(("barrier", "kind"), [(99.9, "down-and-out"), (97.0, "down-and-out"), (100.3, "up-and-out")])
def test_knots_near_today_with_the_spot_near_the_barrier(barrier, kind):
    option = jp.Barrier(70.0, 1.7, barrier=barrier, kind=kind, rebate=2.0)
    assert_priced(option, STEPPED, JAGGED, by_crank_nicolson(option, [100.0])[0], slack=2e-5)


@pytest.mark.slow
def test_delta_and_gamma_there_in_both_modes():
    option = jp.Barrier(70.0, 1.7, barrier=99.9, kind="down-and-out")
    below, middle, above = by_crank_nicolson(option, [99.97, 100.0, 100.03])
    greeks = jp.greeks(option, STEPPED, JAGGED, which=("delta", "gamma"))
    assert greeks.delta == pytest.approx((above - below) / 0.06, rel=1e-3)
    assert greeks.gamma == pytest.approx((above - 2 * middle + below) / 0.03**2, rel=1e-2)
    traced = jax.jit(jax.grad(jp.price, argnums=2))(option, STEPPED, JAGGED)
    assert traced.spot == pytest.approx((above - below) / 0.06, rel=1e-3)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_heston_double_knock_out_where_feller_fails(method):
    """The value is from tukl-msd/finance.zynqpricer.hls."""
    option, model = jp.DoubleBarrier(100.0, 1.0, lower=90.0, upper=110.0), jp.Heston(0.04, 0.5, 0.04, 1.0, 0.0)
    assert_priced(option, model, jp.Market(100.0), 0.74870, slack=1e-5, method=method)


@pytest.mark.slow
def test_the_estimate_covers_the_modes_where_the_variance_rests_near_zero():
    option = jp.Barrier(94.8, 3.9, barrier=100.064, kind="up-and-in", rebate=3.0)
    model, market = jp.Heston(0.458, 1.244, 0.01514, 1.715, -0.021), jp.Market(100.0, 0.073)
    grid = jp.valuation(option, model, market, tol=1e-6, method=jp.Grid(nodes=320, variances=80))
    found = jp.valuation(option, model, market, tol=2e-6, method="recursion")
    assert abs(found.price - grid.price) <= found.error + grid.error


@pytest.mark.parametrize("expiry", [2 / 365, 0.1, pytest.param(1.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "parameters", [(0.036, 1.58, 0.018, 0.75, -0.75), (0.04, 2.5, 0.04, 0.66, -0.8), (0.1, 8.0, 0.15, 0.1, -0.5)]
)
def test_the_generator_is_stable_under_wide_and_narrow_weights(parameters, expiry):
    """Barriers out of reach leave the plain put."""
    option, model = jp.DoubleBarrier(100.0, expiry, lower=1e-3, upper=1e7, right="put"), jp.Heston(*parameters)
    assert_priced(option, model, FLAT, oracles.heston_european(option, model, FLAT), slack=1e-9, method="recursion")


@pytest.mark.slow
def test_piecewise_heston_with_a_short_piece_between_steps():
    theta = jp.PiecewiseConstant([0.0, 0.51, 0.53], [0.04, 2.0, 0.04])
    option, model = jp.Barrier(100.0, 1.0, barrier=1e-3, kind="down-and-out"), jp.Heston(0.04, 2.0, theta, 0.3, -0.5)
    assert_priced(option, model, FLAT, jp.price(jp.European(100.0, 1.0), model, FLAT), slack=1e-8, method="recursion")


@pytest.mark.slow
def test_heston_with_a_rate_curve_and_almost_no_vol_of_variance():
    curve = jp.PiecewiseConstant([0.0, 0.5], [0.01, 0.09])
    option, market = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", rebate=2.0), jp.Market(100.0, curve)
    expected = jp.valuation(option, BLACK, market)
    model, method = jp.Heston(0.04, 1.0, 0.04, 1e-6, 0.0), jp.Recursion(terms=8)
    assert_priced(option, model, market, expected.price, slack=expected.error, method=method)
