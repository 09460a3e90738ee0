"""The finite-difference grid. Most cases share one market's shape, and so one compiled program per model."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxprice as jp
from experiments import oracles
from tests.cases import AMERICANS, BLACK, DAX_FIT, FLAT
from tests.checks import assert_greeks_match_differences, assert_priced

INDEX_FIT = jp.Heston(0.07, 6.4, 0.054, 1.6, -0.85)
PAYING = jp.Market(100.0, 0.05, 0.02)
KINDS = ["down-and-out", "down-and-in", "up-and-out", "up-and-in"]
DAY = 1 / 365


def on_grid(option, model, market, expected, slack=0.0, **options):
    return assert_priced(option, model, market, expected, slack, method="grid", **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("right", "strike"), [("call", 85.0), ("call", 120.0), ("put", 85.0), ("put", 120.0)])
def test_every_kind_with_a_rebate_against_quantlib(kind, right, strike):
    option = jp.Barrier(strike, 2.0, barrier=90.0 if "down" in kind else 115.0, kind=kind, right=right, rebate=3.0)
    on_grid(option, BLACK, PAYING, oracles.quantlib(option, BLACK, PAYING))


@pytest.mark.parametrize(("right", "spot", "rate", "dividend"), AMERICANS)
def test_americans_against_quantlib(right, spot, rate, dividend):
    option, market = jp.American(100.0, 1.0, right=right), jp.Market(spot, rate, dividend)
    on_grid(option, BLACK, market, oracles.quantlib(option, BLACK, market))


@pytest.mark.parametrize("model", [jp.BlackScholes(0.0), jp.Heston(0.0, 1.0, 0.0, 0.5, -0.5)], ids=["Black", "Heston"])
def test_no_volatility_and_expiry_today(model):
    on_grid(jp.American(110.0, 0.0, right="put"), model, FLAT, 10.0, 1e-12)
    on_grid(jp.American(110.0, 1.0, right="put"), model, FLAT, 10.0, 1e-12)
    on_grid(jp.American(90.0, 1.0), model, FLAT, 100 - 90 * np.exp(-0.05), 1e-12)
    option, market = jp.Barrier(105.0, 1.0, barrier=107.0, kind="up-and-out", right="put"), jp.Market(100.0, 0.03, 0.01)
    on_grid(option, model, market, 2.891797648, 1e-9)
    on_grid(dataclasses.replace(option, barrier=101.0), model, market, 0.0, 1e-12)
    on_grid(dataclasses.replace(option, expiry=0.0), model, market, 5.0, 1e-12)


def test_strikes_of_zero_and_spots_on_and_beyond_a_barrier():
    on_grid(jp.American(0.0, 1.0), BLACK, PAYING, 100.0, 1e-9)
    on_grid(jp.American(0.0, 1.0, right="put"), BLACK, PAYING, 0.0, 1e-9)
    option = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", rebate=3.0)
    on_grid(option, BLACK, jp.Market([85.0, 90.0], 0.05), 3.0)
    near = jp.Market(90.00001, 0.05)
    on_grid(option, BLACK, near, oracles.quantlib(option, BLACK, near))


@pytest.mark.parametrize("model", [INDEX_FIT, DAX_FIT, jp.Heston(0.02, 6.0, 0.065, 3.0, -0.9)])
@pytest.mark.parametrize("expiry", [2 * DAY, 1.0])
def test_fitted_models_against_quadrature_where_nothing_ends_an_option_early(model, expiry):
    call, put = (oracles.heston_european(jp.European(101.0, expiry, right=x), model, FLAT) for x in ("call", "put"))
    on_grid(jp.American(101.0, expiry), model, FLAT, call)
    on_grid(jp.DoubleBarrier(101.0, expiry, lower=1e-6, upper=1e4, right="put"), model, FLAT, put)


def test_kinds_rights_and_exercise_share_one_program(compilations):
    jp.price(jp.American(100.0, 0.5, right="put"), INDEX_FIT, FLAT)
    compilations.clear()
    jp.price(jp.American(90.0, 0.2), DAX_FIT, PAYING)
    jp.price(jp.Barrier(100.0, 0.3, barrier=110.0, kind="up-and-out", right="put"), INDEX_FIT, PAYING)
    jp.price(jp.DoubleBarrier(100.0, 0.1, lower=80.0, upper=120.0), INDEX_FIT, FLAT)
    assert compilations == []


def waiting_put(model, jump):
    """A put so deep that it is exercised for sure when a high dividend yield ends, and its value."""
    market = jp.Market(100.0, 0.04, jp.PiecewiseConstant([0.0, jump, 0.2], [0.18, 0.0, 0.01]))
    return jp.American(190.0, 1.4, right="put"), model, market, 190 * np.exp(-0.04 * jump) - 100 * np.exp(-0.18 * jump)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_a_put_deep_in_the_money_waits_for_a_high_dividend_yield_to_end(method):
    assert_priced(*waiting_put(BLACK, 2 * DAY), slack=1e-9, method=method)


def test_curves_against_a_change_of_clock():
    speeds = np.array([0.5, 2.0])
    model = jp.BlackScholes(jp.PiecewiseConstant([0.0, 0.4], 0.2 * speeds**0.5))
    market = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.4], 0.05 * speeds))
    barrier = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", rebate=2.0)
    for option in (barrier, jp.American(105.0, 1.0, right="put")):
        on_grid(option, model, market, oracles.quantlib(dataclasses.replace(option, expiry=1.4), BLACK, FLAT))


def test_a_ladder_of_barrier_strikes_against_the_closed_form():
    option = jp.DoubleBarrier(np.linspace(70.0, 140.0, 15), 1.0, lower=80.0, upper=130.0)
    on_grid(option, BLACK, PAYING, jp.price(option, BLACK, PAYING))


def test_bates_without_a_variance_of_its_own_is_merton():
    """The recursion under Merton shares nothing with the grid's jumps."""
    bates, merton = jp.Bates(0.04, 1.0, 0.04, 0.0, 0.0, 1.0, -0.15, 0.1), jp.Merton(0.2, 1.0, -0.15, 0.1)
    option = jp.Barrier(100.0, 1.0, barrier=85.0, kind="down-and-out")
    expected = jp.valuation(option, merton, FLAT)
    on_grid(option, bates, FLAT, expected.price, expected.error)


def test_a_subclass_that_changes_the_law_does_not_inherit_the_coefficients():
    class Slower(jp.Heston):
        def step(self, z, w, start, end):
            return super().step(z, w, start / 2, end / 2)

    with pytest.raises(ValueError, match="These can: 'recursion'"):
        jp.price(jp.American(100.0, 1.0), Slower(0.04, 1.0, 0.04, 0.5, -0.5), FLAT, method="grid")


@pytest.mark.parametrize("sizes", [{"nodes": 8}, {"variances": 4}, {"steps": 10**6}, {"nodes": 4096, "variances": 200}])
def test_sizes_out_of_range_are_refused(sizes):
    with pytest.raises(ValueError, match=r"must be from|lower a size"):
        jp.price(jp.American(100.0, 1.0), INDEX_FIT, FLAT, method=jp.Grid(**sizes))


@pytest.mark.slow
def test_too_few_nodes_warn():
    with pytest.warns(jp.AccuracyWarning):
        jp.price(jp.American(100.0, 1.0, right="put"), INDEX_FIT, FLAT, method=jp.Grid(nodes=24, variances=12))


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [(0.2, -0.23, 0.001), (0.3, -0.27, 0.27), (0.003, -2.5, 1.2), (5.0, 0.02, 0.03)])
def test_fitted_jumps_against_the_transform(jumps):
    model = jp.Bates(0.07, 2.4, 0.055, 2.1, -0.6, *jumps)
    on_grid(jp.American(95.0, 1.0), model, FLAT, jp.price(jp.European(95.0, 1.0), model, FLAT))


@pytest.mark.slow
def test_piecewise_heston_with_a_short_piece():
    model = jp.Heston(0.04, 2.0, jp.PiecewiseConstant([0.0, 0.51, 0.53], [0.04, 2.0, 0.04]), 0.3, -0.5)
    on_grid(jp.American(100.0, 1.0), model, FLAT, jp.price(jp.European(100.0, 1.0), model, FLAT))


@pytest.mark.slow
@pytest.mark.parametrize("dates", [4, 52, [0.0, 0.1, 0.7]])
@pytest.mark.parametrize("model", [BLACK, jp.Heston(0.04, 2.0, 0.04, 0.5, -0.7)], ids=["Black", "Heston"])
def test_bermudans_against_the_recursion(model, dates):
    option = jp.Bermudan(105.0, 1.0, right="put", dates=dates)
    expected = jp.valuation(option, model, FLAT, method="recursion")
    on_grid(option, model, FLAT, expected.price, expected.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [jp.American(100.0, 0.5, right="put"), jp.Barrier(100.0, 0.5, barrier=88.0, kind="down-and-out")],
    ids=["American", "Barrier"],
)
def test_every_greek_agrees_with_differences(option):
    def later(time):
        return dataclasses.replace(option, expiry=option.expiry - time)

    assert_greeks_match_differences(later, INDEX_FIT, PAYING, rtol=3e-3)


@pytest.mark.slow
def test_jit_vmap_and_reverse_mode_against_the_closed_form():
    def value(method, vol, barrier, rate):
        option = jp.Barrier(100.0, 1.0, barrier=barrier, kind="down-and-out")
        return jp.price(option, jp.BlackScholes(vol), jp.Market(100.0, rate), method=method)

    batch = np.array([0.1, 0.4]), np.array([95.0, 70.0]), np.array([0.05, -0.01])
    on_the_grid, exact = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda *x, method=method: value(method, *x), (0, 1, 2))))(*batch)
        for method in ("grid", "closed-form")
    )
    np.testing.assert_allclose(jax.tree.leaves(on_the_grid), jax.tree.leaves(exact), rtol=1e-3, atol=1e-3)


def test_gamma_next_to_the_exercise_boundary_agrees_with_a_ladder_of_prices():
    """The ladder's second difference magnifies an error in price up to 64 times, so it takes a much finer grid."""
    option, steps = jp.American(120.0, 0.9, right="put"), np.array([-0.25, 0.0, 0.25])
    fine = jp.Grid(nodes=320, variances=80, steps=100)
    ladder = jp.price(option, INDEX_FIT, jp.Market(101.5 + steps, 0.04, 0.01), method=fine)
    gamma = jp.greeks(option, INDEX_FIT, jp.Market(101.5, 0.04, 0.01), which="gamma").gamma
    assert gamma == pytest.approx(np.diff(ladder, 2)[0] / 0.25**2, rel=0.02)


def test_inside_the_exercise_region_the_greeks_are_those_of_the_payoff():
    """This put's boundary is near 100.3, by a ladder of prices on a finer grid."""
    for spot in 99.0, 99.3, 99.6:
        greeks = jp.greeks(jp.American(120.0, 0.9, right="put"), INDEX_FIT, jp.Market(spot, 0.04, 0.01), which="gamma")
        assert [greeks.price, greeks.gamma] == pytest.approx([120.0 - spot, 0.0], abs=1e-10)


def test_an_americans_gamma_in_the_money_has_no_ripples():
    option, model = jp.American(118.0, 0.96, right="put"), jp.Heston(0.13955, 9.514, 0.03112, 0.8678, -0.5367)
    spots = np.linspace(99.5, 102.5, 7)
    ladder = jp.price(option, model, jp.Market(spots, 0.037), tol=2e-6)
    gammas = [jp.greeks(option, model, jp.Market(spot, 0.037), which="gamma").gamma for spot in spots[1:-1]]
    assert gammas == pytest.approx(np.diff(ladder, 2) / 0.5**2, rel=0.02)


@pytest.mark.parametrize(
    ("option", "model", "rate"),
    [
        (jp.American(76.76, 2.22, right="call"), jp.Heston(0.02076, 5.435, 0.05665, 1.977, -0.727), 0.02),
        (jp.American(78.248, 2.8247, right="call"), jp.Heston(0.03, 14.0, 0.05, 3.0, -0.7), 0.02025),
        (jp.American(143.23, 2.987, right="put"), jp.Heston(0.19, 15.5, 0.075, 3.3, -0.5), 0.07),
        (jp.American(116.93, 2.42, right="put"), jp.Heston(0.202, 41.87, 0.0918, 5.85, -0.536), 0.07),
    ],
)
def test_an_americans_rho_is_the_slope_of_its_prices_where_the_variance_often_reaches_zero(option, model, rate):
    low, high = (jp.price(option, model, jp.Market(100.0, rate + step, 0.04)) for step in (-1e-3, 1e-3))
    rho = jp.greeks(option, model, jp.Market(100.0, rate, 0.04), which="rho").rho
    assert rho == pytest.approx(float(high - low) / 2e-3, rel=0.01)


@pytest.mark.parametrize("model", [BLACK, INDEX_FIT])
def test_a_put_that_waits_for_a_knot_and_is_then_surely_exercised(model):
    """Waiting gains while the yield is 30%, and loses after that."""
    market = jp.Market(100.0, 0.06, jp.PiecewiseConstant([0.0, 0.02], [0.3, 0.0]))
    expected = 250.0 * np.exp(-0.06 * 0.02) - 100.0 * np.exp(-0.3 * 0.02)
    on_grid(jp.American(250.0, 1.7, right="put"), model, market, expected)
