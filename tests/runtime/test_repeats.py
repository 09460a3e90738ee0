"""A repeated call skips the planning, and must still see every change and every mistake."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.pricing.repeats import repeated
from tests.calibration import synthetic

BLACK, MARKET = jp.BlackScholes(0.2), jp.Market(100.0, synthetic.RATE)


def practised(call, *values, **options):
    """The first call may compile, and the second is then the one that later calls repeat."""
    call(*values, **options), call(*values, **options)


def test_new_numbers_give_new_prices():
    practised(jp.price, jp.European(100.0, 1.0), BLACK, MARKET)
    for strike, expiry, right, vol, spot, rate in (90.0, 0.5, -1, 0.3, 95.0, 0.01), (130.0, 2.0, 1, 0.1, 140.0, -0.01):
        values = jp.European(strike, expiry, right=right), jp.BlackScholes(vol), jp.Market(spot, rate)
        assert repeated(values, None) == pytest.approx(synthetic.black(strike, expiry, right, vol, spot, rate).value())


def test_a_table_follows_its_strikes_and_is_planned_again_for_other_expiries():
    def check(days, strikes):
        found = jp.price(jp.European(strikes, days[:, None] / 365), synthetic.MODEL, synthetic.MARKET)[:, -1]
        np.testing.assert_allclose(
            found, synthetic.heston_prices(synthetic.MODEL, days, strikes[:, -1], [1] * 4), atol=1e-6
        )

    strikes = np.tile(np.linspace(2200.0, 2800.0, 128), (4, 1))
    for shift in 0.0, 3.0, 7.0:
        check(np.array([90, 180, 360, 720]), strikes + shift)
    check(np.array([100, 200, 300, 400]), strikes + 7.0)


def test_a_batch_in_one_piece_keeps_each_price_in_its_place():
    days, rights = np.array([360, 90, 360, 180, 90, 720, 360]), np.array([1.0, -1, -1, 1, 1, -1, 1])
    strikes = np.linspace(2300.0, 2700.0, 7)
    practised(jp.price, jp.European(strikes, days / 365, right=rights), synthetic.MODEL, synthetic.MARKET)
    model, strikes, rights = jp.Heston(0.05, 1.0, 0.06, 0.4, -0.5), strikes[::-1] + 11, -rights
    found = repeated((jp.European(strikes, days / 365, right=rights), model, synthetic.MARKET), None)
    np.testing.assert_allclose(found, synthetic.heston_prices(model, days, strikes, rights), atol=1e-6)


def test_fields_that_broadcast_against_each_other_are_spread_as_before():
    strikes, spots = np.array([90.0, 100.0, 120.0]), np.array([[95.0], [105.0]])
    practised(jp.price, jp.European(strikes, 1.0), BLACK, jp.Market(spots, 0.03))
    found = repeated(
        (jp.European(strikes + 1, 0.5, right="put"), jp.BlackScholes(0.3), jp.Market(spots - 2, 0.01)), None
    )
    expected = [[synthetic.black(k + 1, 0.5, -1, 0.3, s - 2, 0.01).value() for k in strikes] for s in spots[:, 0]]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_greeks_follow_new_numbers_and_take_both_sides_at_expiry():
    def greeks(strike, expiry, vol):  # With no vol of variance, this is Black's model.
        model = jp.Heston(vol**2, 1.0, vol**2, 0.0, 0.0)
        return jp.greeks(jp.European(strike, expiry), model, MARKET, which=("delta", "model"))

    practised(greeks, 100.0, 1.0, 0.2)
    found, expected = greeks(110.0, 0.5, 0.3), synthetic.black(110, 0.5, 1, 0.3)
    assert (found.price, found.delta) == pytest.approx((expected.value(), expected.delta(100.0)))
    assert (found.model.v0 + found.model.theta) * 0.6 == pytest.approx(expected.vega(0.5))
    assert greeks(100.0, 0.0, 0.2).delta == pytest.approx(0.5)


def test_a_curve_is_read_again_even_if_it_is_changed_in_place():
    market, call = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.5], [0.02, 0.04])), jp.European(100.0, 1.0)
    for _ in range(3):
        assert jp.price(call, BLACK, market) == pytest.approx(synthetic.black(100, 1, 1).value())
    market.rate.values[1] = 0.08
    assert jp.price(call, BLACK, market) == pytest.approx(synthetic.black(100, 1, 1, rate=0.05).value())


def test_bad_values_far_wings_and_other_settings_go_the_usual_way():
    call, heston = jp.European(100.0, 1.0), jp.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
    practised(jp.price, call, BLACK, MARKET), practised(jp.price, call, heston, MARKET)
    with pytest.raises(ValueError, match="strike must be"):
        jp.price(jp.European(-1.0, 1.0), BLACK, MARKET)
    with pytest.warns(jp.UnitsWarning):
        jp.price(call, jp.BlackScholes(20.0), MARKET)
    # By 40-digit quadrature.
    assert jp.price(jp.European(150.0, 0.1), heston, jp.Market(100.0, 0.05)) == pytest.approx(
        8.2196176714e-14, rel=1e-6, abs=0
    )
    practised(jp.price, call, BLACK, MARKET, tol=1e-4)
    with jax.enable_x64(False):
        assert jp.price(call, BLACK, MARKET, tol=1e-4).dtype == np.float32
    assert jax.jit(lambda x: x * jp.price(call, BLACK, MARKET))(2.0) == pytest.approx(
        2 * synthetic.black(100, 1, 1).value()
    )


def test_a_geometric_asian_follows_its_model_and_its_terms():
    for vol, expiry, dates in (0.2, 1.0, 4), (0.25, 1.0, 4), (0.3, 1.0, 4), (0.3, 2.0, 4), (0.3, 2.0, 1):
        # With no carry, the log of the average is normal with this mean and variance.
        times = expiry * np.arange(1, dates + 1) / dates
        mean, variance = -(vol**2) * times.mean() / 2, vol**2 * np.minimum.outer(times, times).mean()
        expected = synthetic.black(100, 1, 1, variance**0.5, 100 * np.exp(mean + variance / 2), 0.0).value()
        option = jp.Asian(100.0, expiry, average="geometric", dates=dates)
        assert jp.price(option, jp.BlackScholes(vol), jp.Market(100.0)) == pytest.approx(expected)
