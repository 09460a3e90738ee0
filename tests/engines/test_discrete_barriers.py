import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxprice as jp
from experiments import oracles
from tests import references
from tests.cases import BLACK, DAX_FIT, FELLER_FAILS, FLAT, MARKET, MERTON
from tests.checks import assert_greeks_match_differences, assert_priced

KINDS = ["down-and-out", "down-and-in", "up-and-out", "up-and-in"]
UNEVEN = np.array([0.1, 0.35, 0.6, 0.7])
# One size for many cases, since each size is a compilation.
AMPLE = jp.Recursion(modes=144, terms=20, frequencies=230)


def barrier(kind, level=None, **fields):
    fields = {"strike": 100.0, "expiry": 1.0, "dates": 12, **fields}
    return jp.Barrier(barrier=level or (90.0 if kind.startswith("down") else 115.0), kind=kind, **fields)


@pytest.mark.parametrize("row", references.HESTON_BARRIERS)
def test_heston_references(row):
    right, kind, level, dates, *parameters, value, slack = row
    option = barrier(kind, level, right=right, dates=int(dates))
    assert_priced(option, jp.Heston(*parameters), MARKET, value, slack, method=AMPLE if dates == 12 else None)


def test_daily_dates_far_from_the_barrier_under_jumps():
    option, market = barrier("down-and-out", 80.0, dates=252), jp.Market(100.0, 0.05, 0.02)
    assert_priced(option, MERTON, market, 8.97945779, slack=1e-7)  # By a Fourier recursion on an even grid.


def test_a_day_to_expiry_next_to_the_barrier_with_jumps_that_reach_far():
    option, model = barrier("down-and-out", 99.985, strike=99.2, expiry=1 / 365), jp.Merton(0.27, 1.4, 0.0, 0.25)
    assert_priced(option, model, FLAT, oracles.discrete_barrier(option, model, FLAT), slack=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize(("strike", "rebate_at"), [(85.0, "hit"), (120.0, "expiry")])
def test_every_kind_with_rebates_on_uneven_dates_that_end_early(kind, right, strike, rebate_at):
    option = barrier(kind, strike=strike, right=right, dates=UNEVEN, rebate=3.0, rebate_at=rebate_at)
    assert_priced(option, BLACK, FLAT, oracles.discrete_barrier(option, BLACK, FLAT), slack=1e-9)


@pytest.mark.parametrize("kind", ["knock-out", "knock-in"])
@pytest.mark.parametrize(("lower", "upper"), [(80.0, 125.0), (99.0, 102.0)])
def test_double_barriers_wide_and_narrow(kind, lower, upper):
    option = jp.DoubleBarrier(100.0, 1.0, lower=lower, upper=upper, kind=kind, dates=UNEVEN, rebate=1.0)
    assert_priced(option, BLACK, FLAT, oracles.discrete_barrier(option, BLACK, FLAT), slack=1e-9)


def test_ladders_of_spots_through_the_barrier_and_of_strikes():
    option, ladder = barrier("down-and-out"), jp.Market([60.0, 89.0, 90.0, 90.0001, 100.0, 140.0], 0.05)
    assert_priced(option, BLACK, ladder, oracles.discrete_barrier(option, BLACK, ladder), slack=1e-9)
    strikes = [1e-6, 80.0, 100.0, 500.0]
    expected = [oracles.discrete_barrier(barrier("down-and-out", strike=x), BLACK, FLAT)[0] for x in strikes]
    assert_priced(barrier("down-and-out", strike=strikes), BLACK, FLAT, expected, slack=1e-9)


@pytest.mark.parametrize(("kind", "right"), [(x, y) for x in KINDS[::2] for y in ("call", "put")])
def test_paths_that_leave_a_short_interval_keep_their_value(kind, right):
    """Crashes carry much of the law beyond the open end, where the option is a forward contract or nothing."""
    model, market = jp.Merton(0.15, 0.5, -0.4, 0.2), jp.Market(100.0, 0.05, 0.02)
    for strike, rebate in (40.0, 0.0), (104.0, 2.0), (160.0, 0.0):
        option = barrier(kind, strike=strike, right=right, rebate=rebate)
        assert_priced(option, model, market, oracles.discrete_barrier(option, model, market), slack=1e-9)


@pytest.mark.slow
def test_a_daily_up_barrier_under_a_fit_needs_no_more_than_a_down_barrier():
    """A lower barrier that no path reaches turns the open end off, and the long interval then needs many modes."""
    model, terms = jp.Heston(0.07, 6.5, 0.055, 1.6, -0.83), {"right": "put", "dates": 63}
    double = jp.DoubleBarrier(100.0, 0.25, lower=1e-6, upper=108.0, **terms)
    expected = jp.valuation(double, model, MARKET, method=jp.Recursion(modes=256, terms=28))
    found = assert_priced(
        barrier("up-and-out", 108.0, expiry=0.25, **terms), model, MARKET, expected.price, expected.error
    )
    assert expected.converged and found.method == jp.valuation(barrier("down-and-out", **terms), model, MARKET).method


def test_a_mixed_batch_plain_and_traced():
    levels, rights, expiries = [90.0, 95.0, 70.0], ["call", "put", "call"], [1.0, 0.2, 3.0]
    options = [barrier("down-and-out", x, right=y, expiry=z) for x, y, z in zip(levels, rights, expiries, strict=True)]
    expected = [oracles.discrete_barrier(option, BLACK, FLAT)[0] for option in options]
    batch = barrier("down-and-out", levels, right=rights, expiry=expiries)
    assert_priced(batch, BLACK, FLAT, expected, slack=1e-9)
    np.testing.assert_allclose(jax.jit(jp.price)(batch, BLACK, FLAT), expected, atol=1e-4)


def test_curves_against_a_change_of_clock():
    """With rates in proportion to the variance, curves only move the dates."""
    speeds = np.array([0.5, 2.0])
    model = jp.BlackScholes(jp.PiecewiseConstant([0.0, 0.4], 0.2 * speeds**0.5))
    market = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.4], 0.05 * speeds))
    times = np.interp(np.arange(1, 13) / 12, [0.0, 0.4, 1.0], [0.0, 0.2, 1.4])
    expected = oracles.discrete_barrier(barrier("up-and-out", expiry=1.4, dates=times, rebate=2.0), BLACK, FLAT)
    assert_priced(barrier("up-and-out", rebate=2.0), model, market, expected, slack=1e-9)


def test_touched_and_observed_today():
    plain = oracles.black(85.0, 100 * np.exp(-0.05), 0.04, 1)
    today, low = np.array([0.0, 0.35, 0.6, 0.7]), jp.Market(85.0, 0.05)
    assert_priced(barrier("down-and-in", dates=today, rebate=3.0), BLACK, low, plain, slack=1e-12)
    assert_priced(barrier("down-and-out", dates=today, rebate=3.0), BLACK, low, 3.0)
    assert_priced(barrier("down-and-in", touched=True), BLACK, low, plain, slack=1e-12)
    assert_priced(barrier("down-and-out", touched=True, rebate=3.0), BLACK, FLAT, 0.0)
    late = barrier("down-and-out", touched=True, rebate=3.0, rebate_at="expiry")
    assert_priced(late, BLACK, FLAT, 3 * np.exp(-0.05), slack=1e-15)
    expected = oracles.discrete_barrier(barrier("down-and-out", dates=today[1:]), BLACK, FLAT)
    assert_priced(barrier("down-and-out", dates=today), BLACK, FLAT, expected, slack=1e-9)


@pytest.mark.parametrize("vol", [0.0, 1e-7])
def test_no_volatility_and_expiry_today(vol):
    model, market = jp.BlackScholes(vol), jp.Market(100.0, 0.03, 0.01)
    option = barrier("up-and-out", 107.0, strike=105.0, right="put", rebate=4.0)
    assert_priced(option, model, market, 2.891797648, slack=1e-9)
    assert_priced(dataclasses.replace(option, barrier=101.0), model, market, 4 * np.exp(-0.03 / 2), slack=1e-12)
    assert_priced(dataclasses.replace(option, expiry=0.0), BLACK, market, 5.0, slack=1e-12)


@pytest.mark.parametrize(
    ("model", "method"), [(BLACK, None), pytest.param(FELLER_FAILS, AMPLE, marks=pytest.mark.slow)]
)
def test_every_greek_agrees_with_differences(model, method):
    def option(time):
        return barrier("down-and-out", expiry=1.0 - time, dates=UNEVEN - time, rebate=0.0)

    assert_greeks_match_differences(option, model, MARKET, rtol=2e-4, method=method)


@given(level=st.floats(70, 99.9), strike=st.floats(60, 140), vol=st.floats(0.1, 0.6), size=st.floats(1e-4, 1e4))
def test_a_knock_in_scaling_and_that_an_extra_date_never_helps_a_knock_out(level, strike, vol, size):
    def price(kind="down-and-out", scale=1.0, dates=12):
        option = barrier(kind, level * scale, strike=strike * scale, dates=dates)
        return jp.price(option, jp.BlackScholes(vol), jp.Market(100 * scale, 0.05)) / scale

    plain = oracles.black(100.0, strike * np.exp(-0.05), vol**2, 1)
    assert 0 <= price() <= price(dates=np.array([0.25, 0.5, 0.75, 1.0])) + 2e-4 <= plain + 4e-4
    knock_in = oracles.discrete_barrier(
        barrier("down-and-in", level, strike=strike, dates=4), jp.BlackScholes(vol), FLAT
    )
    assert price("down-and-in", dates=4) == pytest.approx(knock_in[0], abs=1e-4)
    assert price(scale=size) == pytest.approx(float(price()), abs=2e-4)


@pytest.mark.slow
def test_the_dax_fit_agrees_with_simulation():
    option = barrier("up-and-out", 120.0)
    simulated = jp.valuation(option, DAX_FIT, MARKET, method="simulation", tol=3e-4)
    assert_priced(option, DAX_FIT, MARKET, simulated.price, slack=simulated.error, method=AMPLE)


@pytest.mark.parametrize("barrier", [108.3, 108.7, 109.0])
def test_a_barrier_on_the_edge_of_the_density_at_a_correlation_near_minus_one(barrier):
    """The spot can hardly pass 108.4 by the one date. The option is a call spread less a digital."""
    model, market = jp.Heston(0.059, 4.2, 0.056, 1.047, -0.99994), jp.Market(100.0)
    calls = np.asarray(jp.price(jp.European(np.array([100.0, barrier]), 0.1075), model, market))
    expected = calls[0] - calls[1] - (barrier - 100) * jp.price(jp.Digital([barrier], 0.1075), model, market).item()
    option = jp.Barrier(100.0, 0.1075, barrier=barrier, kind="up-and-out", dates=1)
    found = jp.valuation(option, model, market, method=jp.Recursion(modes=96, terms=24))
    assert abs(found.price - expected) <= found.error < 0.1


def test_more_terms_than_a_quiet_variance_can_use_do_no_harm():
    """No path goes to this barrier and back to the strike, so the option is a put."""
    model, market = jp.Heston(0.026, 5.2, 0.074, 0.105, -0.23), jp.Market(102.0)
    option = jp.Barrier(100.0, 0.17, barrier=135.0, kind="up-and-out", right="put", dates=84)
    found = jp.price(option, model, market, method=jp.Recursion(modes=96, terms=24))
    assert found == pytest.approx(jp.price(jp.European([100.0], 0.17, right="put"), model, market).item(), abs=1e-5)


@pytest.mark.slow
def test_gamma_at_a_correlation_near_minus_one():
    """With one date, a knock-out call whose strike is below its barrier is a call on the barrier and a digital."""
    model, market = jp.Heston(0.059, 4.2, 0.056, 1.047, -0.99994), jp.Market(100.0)
    call, digital = (jp.greeks(kind(97.1, 0.118), model, market, which="gamma") for kind in (jp.European, jp.Digital))
    option = jp.Barrier(70.0, 0.118, barrier=97.1, kind="down-and-out", dates=1)
    found = jp.greeks(option, model, market, which="gamma", method=jp.Recursion(modes=160, terms=32), tol=1e-5)
    assert found.gamma == pytest.approx(float(call.gamma + 27.1 * digital.gamma), abs=1e-3)


@pytest.mark.slow
def test_the_grids_error_covers_a_barrier_next_to_the_spot_while_the_variance_stays_near_zero():
    option = jp.Barrier(63.0, 3.9, barrier=100.06, kind="up-and-out", dates=12)
    model, market = jp.Heston(0.458, 1.244, 0.015, 1.715, -0.02), jp.Market(100.0, 0.03)
    found = jp.valuation(option, model, market, method=jp.Grid(nodes=176, variances=56))
    assert abs(found.price - jp.price(option, model, market)) <= found.error
