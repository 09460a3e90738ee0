"""Cash dividends as a part of the market: their checks, the forward, and the calls that refuse them."""

import warnings

import jax
import numpy as np
import pytest

import jaxprice as jp

CALL, MODEL = jp.European(100.0, 1.0), jp.BlackScholes(0.2)


def market(times, amounts, **fields):
    return jp.Market(100.0, 0.03, 0.01, jp.Dividends(times, amounts), **fields)


def test_the_forward_subtracts_the_dividends_up_to_and_on_its_time():
    own = market([1.0, -0.5, 0.25, 0.0, 0.25, 2.0], [3.0, 9.0, 1.0, 9.0, 0.5, 9.0])
    expected = [100 * np.exp(0.002), 100 * np.exp(0.02) - 1.5 * np.exp(0.015) - 3.0]
    np.testing.assert_allclose(own.forward(np.array([0.1, 1.0])), expected, rtol=1e-14)
    by_amount = jax.grad(lambda m: m.forward(1.0))(own).cash_dividends.amounts
    np.testing.assert_allclose(by_amount, [-1, 0, -np.exp(0.015), 0, -np.exp(0.015), 0], rtol=1e-14)
    assert market(0.5, 200.0).forward(1.0) == 0


@pytest.mark.parametrize(("times", "amounts"), [([], []), ([0.0, -1.0, 1.5], [1.0, 1.0, 1.0])])
def test_dividends_outside_the_life_leave_the_ordinary_engines(times, amounts):
    found = jp.valuation(CALL, MODEL, market(times, amounts))
    assert (found.method, found.price) == ("closed-form", jp.price(CALL, MODEL, jp.Market(100.0, 0.03, 0.01)))


@pytest.mark.parametrize(
    ("times", "amounts", "message"),
    [
        ([0.5], [-1.0], "cash_dividends.amounts must be a finite number at least 0"),
        ([0.5], [np.nan], "cash_dividends.amounts must be"),
        ([np.nan], [1.0], "cash_dividends.times must be"),
        ([0.5, 0.7], [1.0], "two lists of one length"),
    ],
)
def test_bad_dividends_are_refused(times, amounts, message):
    with pytest.raises(ValueError, match=message):
        jp.price(CALL, MODEL, market(times, amounts))


def test_dividends_in_the_wrong_field_are_pointed_out():
    with pytest.warns(jp.UnitsWarning, match="cash_dividends"):
        jp.Market(100, 0.03, [(0.25, 0.5), (0.75, 0.5)])
    with pytest.raises(ValueError, match="cash_dividends=Dividends"):
        jp.Market(100, 0.03, jp.Dividends([0.5], [1.0]))
    with pytest.raises(ValueError, match="cash_dividends=Dividends"):
        jp.Market(100, 0.03, cash_dividends=[(0.25, 0.5)])
    with warnings.catch_warnings(action="error"):
        jp.Market([100.0, 90.0], 0.03, [(0.01, 0.02), (0.0, 0.03)])
        jp.Market(100.0, 0.03, [[0.01, 0.02], [0.0, 0.03]])


def test_what_cannot_take_dividends_says_so():
    own = market([0.5], [1.0])
    with pytest.raises(ValueError, match="this European under Heston with cash dividends"):
        jp.price(CALL, jp.Heston(0.04, 1.0, 0.04, 0.5, -0.5), own, method="fourier")
    with pytest.raises(ValueError, match="after a cash dividend"):
        jp.characteristic_function(1.0, 1.0, MODEL, own)
    pair, basket = jp.Correlated([MODEL, MODEL], 0.5), jp.Basket(100.0, 1.0, weights=(0.5, 0.5))
    with pytest.raises(ValueError, match=r"with cash dividends.*as a yield"):
        jp.price(basket, pair, jp.Market([100.0, 90.0], cash_dividends=own.cash_dividends))
