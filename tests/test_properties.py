"""What arbitrage asks of every contract, whatever the method. Each case keeps one shape, so that it compiles once."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxprice as jp
from experiments import oracles

DATES = np.array([0.3, 0.8])
# From the strike, the unit of money and the right. Times are in a life of one year.
CONTRACTS = {
    "European": lambda k, unit, right: jp.European(k, 1.0, right=right),
    "barrier": lambda k, unit, right: jp.Barrier(k, 1.0, barrier=90 * unit, kind="down-and-out", right=right, dates=12),
    "continuous barrier": lambda k, unit, right: jp.Barrier(k, 1.0, barrier=115 * unit, kind="up-and-in", right=right),
    "double barrier": lambda k, unit, right: jp.DoubleBarrier(k, 1.0, lower=70 * unit, upper=140 * unit, right=right),
    "Asian barrier": lambda k, unit, right: jp.AsianBarrier(
        k, 1.0, barrier=92 * unit, kind="down-and-out", right=right, dates=DATES, past_fixings=[97 * unit, 104 * unit]
    ),
    "geometric Asian": lambda k, unit, right: jp.Asian(k, 1.0, average="geometric", right=right),
    "arithmetic Asian": lambda k, unit, right: jp.Asian(k, 1.0, average="arithmetic", right=right, dates=DATES),
    "Bermudan": lambda k, unit, right: jp.Bermudan(k, 1.0, right=right, dates=[0.4]),
    "American": lambda k, unit, right: jp.American(k, 1.0, right=right),
    "spread": lambda k, unit, right: jp.Basket(k, 1.0, weights=[1.5, -0.5], right=right),
}
markets = given(
    strike=st.floats(60, 140), vol=st.floats(0.1, 0.6), rate=st.floats(-0.02, 0.1), dividend=st.floats(0, 0.06)
)
quick = settings(max_examples=8)


def case(name, strike, vol, rate, dividend, right="call", unit=1.0):
    option, model = CONTRACTS[name](strike * unit, unit, right), jp.BlackScholes(vol)
    if isinstance(option, jp.Basket):
        return option, jp.Correlated([model, jp.BlackScholes(0.2)], 0.4), jp.Market([100 * unit] * 2, rate, dividend)
    return option, model, jp.Market(100 * unit, rate, dividend)


def priced(*arguments, **options):
    result = jp.valuation(*case(*arguments, **options))
    return np.array([result.price, result.error + 1e-12 * result.price])


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("name", CONTRACTS)
@quick
@markets
def test_bounds_monotonicity_and_convexity_in_the_strike(name, right, strike, vol, rate, dividend):
    sign, step = 1 if right == "call" else -1, 4.0
    prices, errors = np.transpose([priced(name, strike + x, vol, rate, dividend, right) for x in (-step, 0, step)])
    slack, discount = 2 * errors.sum(), np.exp(-rate)
    assert (prices >= 0).all() and slack < 0.02
    assert (-sign * np.diff(prices) >= -slack).all() and (abs(np.diff(prices)) <= step * max(discount, 1) + slack).all()
    assert np.diff(prices, 2) >= -slack

    european = oracles.black(100 * np.exp(-dividend), strike * discount, vol**2, sign)
    if name in ("barrier", "continuous barrier", "double barrier"):
        assert prices[1] <= european + slack
    if name in ("Bermudan", "American"):
        assert european - slack <= prices[1] <= (100 if sign > 0 else strike * max(discount, 1))
    if name == "American":
        bermudan, its_error = priced("Bermudan", strike, vol, rate, dividend, right)
        assert prices[1] >= max(bermudan - its_error, sign * (100 - strike)) - slack


@pytest.mark.parametrize("name", CONTRACTS)
@quick
@given(strike=st.floats(60, 140), vol=st.floats(0.1, 0.6), power=st.floats(-5, 4))
def test_scaling_spot_and_levels_together(name, strike, vol, power):
    plain, scaled = (priced(name, strike, vol, 0.05, 0.02, "put", unit) / unit for unit in (1.0, 10**power))
    assert abs(plain[0] - scaled[0]) <= plain[1] + scaled[1]


ORACLES = {
    "European": oracles.european,
    "geometric Asian": oracles.continuous_geometric,
    "arithmetic Asian": oracles.two_date_asian,
    "spread": oracles.lognormal_pair,
}


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("name", ORACLES)
@quick
@markets
def test_each_right_against_its_own_reference(name, right, strike, vol, rate, dividend):
    """Engines get one right from the other by parity, so parity itself could not fail."""
    option, model, market = case(name, strike, vol, rate, dividend, right)
    # That reference pays on the last date.
    paid = dataclasses.replace(option, expiry=DATES[-1]) if name == "arithmetic Asian" else option
    expected = ORACLES[name](paid, model, market) * np.exp(-rate * (option.expiry - paid.expiry))
    price, error = priced(name, strike, vol, rate, dividend, right)
    assert abs(price - np.ravel(expected)[0]) <= error + 1e-9


@quick
@markets
def test_an_american_call_is_a_put_with_the_roles_exchanged(strike, vol, rate, dividend):
    call = priced("American", strike, vol, rate, dividend)
    put = priced("American", 1e4 / strike, vol, dividend, rate, "put", strike / 100)
    assert abs(call[0] - put[0]) <= call[1] + put[1]


@cache
def transformed(name):
    return jax.jit(jax.vmap(lambda *numbers: jp.valuation(*case(name, *numbers, right="put"))))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.slow) if x in ("barrier", "Asian barrier", "American") else x
        for x in CONTRACTS
    ],
)
@quick
@markets
def test_a_transformed_call_equals_the_plain_one(name, strike, vol, rate, dividend):
    strikes = np.array([strike, 100.0])
    result = transformed(name)(*np.broadcast_arrays(strikes, vol, rate, dividend))
    prices, errors = np.transpose([priced(name, x, vol, rate, dividend, "put") for x in strikes])
    assert (abs(result.price - prices) <= result.error + errors).all() and (result.error < 5e-3).all()
