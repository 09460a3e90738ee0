"""Americans under Black-Scholes, by the boundary's integral equation and on the lattice."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from experiments import oracles
from tests.cases import BLACK, FLAT
from tests.checks import assert_greeks_match_differences, assert_priced
from tests.engines.american_references import BLACK_AMERICANS, BLACK_WITH_DIVIDENDS

PUT = jp.American(100.0, 1.0, right="put")
QUARTERLY = jp.Dividends([0.125, 0.375, 0.625, 0.875], [1.5] * 4)
STEPS = jp.PiecewiseConstant([0.0, 0.5], [0.05, 0.05])  # As FLAT, but it takes the lattice.
# Spots on both sides of the put's boundary, and its vega there from differences of QuantLib's prices.
EDGE = [60.0, 78.0, 80.0, 80.5, 81.0, 81.5, 82.0, 85.0, 90.0, 100.0]
EDGE_VEGAS = [0.0, 0.0, 0.0, 0.0, 0.575, 2.820, 4.976, 16.153, 28.897, 37.488]


def references():
    right, spot, strike, expiry, rate, dividend, vol, value, slack = map(np.array, zip(*BLACK_AMERICANS, strict=True))
    return jp.American(strike, expiry, right=right), jp.BlackScholes(vol), jp.Market(spot, rate, dividend), value, slack


@pytest.mark.parametrize("tol", [None, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_references_with_one_boundary_and_with_two(tol):
    assert_priced(*references(), tol=tol)


@pytest.mark.slow
def test_references_under_jit_and_on_the_lattice():
    option, model, market, value, slack = references()
    traced = jax.jit(lambda *values: jp.price(*values, tol=1e-7))(option, model, market)
    assert (abs(traced - value) <= 1e-7 * market.spot + slack).all()
    assert_priced(option, model, market, value, slack + 1e-7 * market.spot, method="lattice")


def test_an_element_does_not_depend_on_its_neighbours_and_no_size_compiles(compilations):
    option, model, market, _, _ = references()
    together = jp.price(option, model, market)
    compilations.clear()
    for chosen in (2, slice(5, 9), slice(None, None, -1)):
        alone = jp.price(*jax.tree.map(lambda x, chosen=chosen: x[chosen], (option, model, market)))
        np.testing.assert_allclose(alone, np.asarray(together)[chosen], rtol=1e-13)
    assert not compilations


@pytest.mark.parametrize("vol", [0.0, 1e-9, 1e-6])
def test_with_no_volatility_a_put_waits_for_the_spot_to_fall_to_rate_over_yield(vol):
    wait = np.log(0.3 / 0.25) / 0.06
    best = 100 * np.exp(-0.02 * wait) - 30 * np.exp(-0.08 * wait)
    option, market = jp.American(100.0, 5.0, right="put"), jp.Market(30.0, 0.02, 0.08)
    assert_priced(option, jp.BlackScholes(vol), market, best, slack=1e-8)


def test_with_no_volatility_the_lattice_exercises_on_the_best_ex_date():
    growth = np.exp(0.04 * QUARTERLY.times)
    best = max(120 / growth - 100 + np.cumsum(1.5 / growth))
    option, market = jp.American(120.0, 1.0, right="put"), jp.Market(100.0, 0.04, cash_dividends=QUARTERLY)
    assert_priced(option, jp.BlackScholes([0.0, 1e-5]), market, best, slack=1e-9)


def test_vega_at_the_edge_of_the_exercise_region():
    vegas = jp.greeks(PUT, BLACK, jp.Market(EDGE, 0.05), which="vega").vega
    np.testing.assert_allclose(vegas, EDGE_VEGAS, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "market", "vol"),
    [
        ("put", FLAT, 0.2),
        ("put", jp.Market(88.0, 0.05, 0.05), 0.2),
        ("call", jp.Market(120.0, 0.03, 0.07), 0.3),
        ("put", jp.Market(85.0, -0.005, -0.05), 0.2),
        ("put", jp.Market(70.0, -0.02, -0.03), 0.3),  # The two boundaries meet.
    ],
)
def test_every_greek_agrees_with_differences(right, market, vol):
    def option(time):
        return jp.American(100.0, 1.0 - time, right=right)

    assert_greeks_match_differences(option, jp.BlackScholes(vol), market, rtol=3e-4, tol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("spot", [81.0, 82.0, 95.0])
def test_the_hessian_against_differences_of_quantlib(spot):
    def quantlib(move):
        return oracles.quantlib(PUT, jp.BlackScholes(0.2 + move[1]), jp.Market(spot + move[0], 0.05))

    found = jax.hessian(lambda x: jp.price(PUT, jp.BlackScholes(x[1]), jp.Market(x[0], 0.05)))(np.array([spot, 0.2]))
    steps = np.diag([0.02, 2e-4])
    expected = [[quantlib(a + b) - quantlib(a - b) - quantlib(b - a) + quantlib(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(found, expected / (4 * np.outer(steps.sum(0), steps.sum(0))), rtol=2e-3)


@pytest.mark.parametrize("exercise", ["american", pytest.param("european", marks=pytest.mark.slow)])
def test_references_with_cash_dividends(exercise):
    contract = {"american": jp.American, "european": jp.European}[exercise]
    for kind, right, strike, expiry, rate, dividend, vol, cash, value, slack in BLACK_WITH_DIVIDENDS:
        if kind == exercise:
            market = jp.Market(100.0, rate, dividend, jp.Dividends(*cash))
            found = assert_priced(contract(strike, expiry, right=right), jp.BlackScholes(vol), market, value, slack)
            assert isinstance(found.method, jp.Lattice)


def test_a_dividend_on_the_expiry_counts_but_a_call_is_exercised_before_it():
    market = jp.Market(100.0, 0.0, cash_dividends=jp.Dividends([-0.5, 0.0, 1.0], [9.0, 9.0, 5.0]))
    expected = [oracles.black(100.0, 100.0, 0.04, 1.0), oracles.black(100.0, 105.0, 0.04, -1.0)]
    expected[1] -= oracles.black(100.0, 5.0, 0.04, -1.0)
    assert_priced(jp.American(100.0, 1.0, right=["call", "put"]), BLACK, market, expected)


@pytest.mark.slow
def test_the_lattices_greeks_against_the_boundarys():
    spots = [70.0, 82.0, 90.0, 100.0, 120.0]
    found, expected = (jp.greeks(PUT, BLACK, jp.Market(spots, rate)) for rate in (STEPS, 0.05))
    for name in ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga"):
        exact = getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name), exact, atol=5e-3 * abs(exact).max(), err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("right", ["call", "put"])
def test_the_gradient_by_each_dividend_agrees_with_differences(right):
    def price(amounts, **options):
        market = jp.Market(100.0, 0.04, 0.01, jp.Dividends([*QUARTERLY.times, 2.0], amounts))
        return jp.price(jp.American(100.0, 1.0, right=right), BLACK, market, **options)

    amounts, fine = np.full(5, 1.5), jp.Lattice(nodes=256)
    expected = [(price(amounts + x, method=fine) - price(amounts - x, method=fine)) / 0.04 for x in 0.02 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(price)(amounts), expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["jagged", "linear"])
def test_curves_against_the_grid(shape):
    random, times = np.random.default_rng(0), np.append(0.0, np.geomspace(0.005, 2.0, 49))
    if shape == "jagged":
        rate, dividend, vol = (
            jp.PiecewiseConstant(times, random.uniform(*x, 50)) for x in ((0, 0.08), (-0.05, 0.15), (0.1, 0.4))
        )
    else:
        rate, dividend, vol = jp.PiecewiseLinear([0.0, 2.0], [0.12, -0.02]), 0.03, 0.25
    values = (
        jp.American([[70.0], [100.0], [140.0]], 1.5, right=["call", "put"]),
        jp.BlackScholes(vol),
        jp.Market(100.0, rate, dividend),
    )
    grid = jp.valuation(*values, method="grid", tol=1e-6)
    assert_priced(*values, grid.price, grid.error)


@pytest.mark.slow
@pytest.mark.parametrize("market", [FLAT, jp.Market(100.0, -0.01, -0.04), jp.Market(100.0, 0.04, 0.0, QUARTERLY)])
def test_float32_stays_within_its_estimate(market):
    option = jp.American([[60.0], [100.0], [125.0]], [0.01, 1.0, 2.0, 2.0], right=["put", "put", "put", "call"])
    exact = np.asarray(jp.price(option, BLACK, market, tol=1e-6))
    with jax.enable_x64(False):
        found = assert_priced(option, BLACK, market, exact, slack=1e-4, tol=1e-4)
        assert found.price.dtype == np.float32


@pytest.mark.parametrize("method", [jp.FixedPoint(nodes=2), jp.FixedPoint(boundaries=3), jp.Lattice(nodes=8)])
def test_sizes_out_of_range_are_refused(method):
    with pytest.raises(ValueError, match="must be from"):
        jp.price(PUT, BLACK, FLAT, method=method)


def test_one_boundary_where_two_are_needed_warns():
    with pytest.warns(jp.AccuracyWarning, match="misses"):
        jp.price(PUT, BLACK, jp.Market(80.0, -0.005, -0.05), method=jp.FixedPoint(nodes=8, boundaries=1))
