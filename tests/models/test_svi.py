import io

import numpy as np
import pytest
import QuantLib as ql

import jaxprice as jp
from tests.calibration import synthetic
from tests.calibration.synthetic import RATE, black

SLICES = {"a": [0.004, 0.02], "b": [0.06, 0.12], "rho": [-0.6, -0.5], "m": [0.02, 0.05], "sigma": [0.1, 0.2]}
MODEL, MARKET = jp.SVI([0.25, 1.0], **SLICES), jp.Market(100.0, RATE)
STRIKES = np.array([70.0, 95.0, 100.0, 130.0])


def their_vol(index, strike, spot=100.0):
    time, (a, b, rho, m, sigma) = (0.25, 1.0)[index], (x[index] for x in SLICES.values())
    return ql.SviSmileSection(time, spot * np.exp(RATE * time), [a, b, sigma, rho, m]).volatility(strike)


def their_price(index, strike, right=1, spot=100.0, shift=0.0):
    return black(strike, (0.25, 1.0)[index], right, their_vol(index, strike, spot) + shift, spot).value()


@pytest.mark.parametrize(("index", "right"), [(0, 1), (1, -1)])
def test_europeans_and_digitals_on_a_slice_are_quantlibs(index, right):
    def priced(kind, **terms):
        return jp.price(kind(STRIKES, MODEL.times[index], right=right, **terms), MODEL, MARKET)

    low, middle, high = (np.array([their_price(index, x + h, right) for x in STRIKES]) for h in (-1e-3, 0, 1e-3))
    cash = right * (low - high) / 2e-3
    np.testing.assert_allclose(priced(jp.European), middle, atol=1e-11)
    np.testing.assert_allclose(priced(jp.Digital), cash, atol=1e-7)
    np.testing.assert_allclose(priced(jp.Digital, pays="asset"), right * middle + STRIKES * cash, atol=1e-5)


def test_the_smile_moves_with_the_forward_and_vega_shifts_it_whole():
    found = jp.greeks(jp.European(95.0, 1.0), MODEL, MARKET, which=["delta", "vega"])
    assert found.delta == pytest.approx((their_price(1, 95, spot=100.001) - their_price(1, 95, spot=99.999)) / 2e-3)
    assert found.vega == pytest.approx((their_price(1, 95, shift=1e-5) - their_price(1, 95, shift=-1e-5)) / 2e-5)


def assert_no_arbitrage(model):
    times = np.union1d(model.times, np.geomspace(model.times[0] / 20, 3 * model.times[-1], 60))
    strikes = np.union1d(np.geomspace(0.02, 8, 300), np.linspace(0.8, 1.2, 301)[1::2])
    calls = np.asarray(jp.price(jp.European(strikes, times[:, None]), model, jp.Market(1.0)))
    slopes = np.diff(calls) / np.diff(strikes)
    assert np.diff(calls, axis=0).min() > -1e-14 and np.diff(slopes).min() > -1e-9
    assert slopes.min() > -1 - 1e-10 and slopes.max() < 1e-12


def test_slices_are_joined_without_arbitrage_even_if_they_cross():
    assert_no_arbitrage(jp.SVI([0.25, 0.3], [0.004, 0.012], [0.06, 0.02], -0.6, 0.0, 0.1))
    flat = jp.SVI([0.5, 1.0], [0.02, 0.04], 0.0, 0.0, 0.0, 0.1)
    for time, slack in (0.0, 0), (0.1, 1e-12), (0.7, 5e-3), (3.0, 1e-12):
        assert jp.price(jp.European(100.0, time), flat, MARKET) == pytest.approx(black(100, time, 1).value(), abs=slack)


def test_what_it_cannot_price_or_be_is_refused():
    with pytest.raises(ValueError, match="these have one: European, Digital"):
        jp.price(jp.American(100.0, 1.0), MODEL, MARKET)
    with pytest.raises(ValueError, match="least variance"):
        jp.price(jp.European(100.0, 1.0), jp.SVI(1.0, -0.1, 0.1, 0.0, 0.0, 0.1), MARKET)
    with pytest.raises(ValueError, match="leave out fixed"):
        jp.calibrate(synthetic.quotes(), jp.SVI, fixed={"rho": 0.0})


def test_a_fit_saves_and_prices_a_book(tmp_path):
    quotes = jp.read_quotes(synthetic.plain())
    fit = jp.calibrate(quotes, jp.SVI)
    assert fit.ok and fit.rmse < 5e-4
    np.testing.assert_allclose(jp.vol_residuals(fit.model, quotes), fit.residuals, atol=1e-10)
    fit.save(tmp_path / "fit.json")
    assert jp.load_fit(tmp_path / "fit.json") == fit
    priced = jp.price_book(io.StringIO("contract,strike,expiry,right\nEuropean,2400,2025-06-20,put\n"), fit)
    assert priced.price == pytest.approx(synthetic.heston_prices(synthetic.MODEL, [98], [2400], [-1]), rel=3e-3)


@pytest.mark.parametrize(
    "name", ["cboe_old_spx_2011-01-24.csv", pytest.param("cboe_new_spx_2026-03-14.csv", marks=pytest.mark.slow)]
)
def test_real_quotes_are_repriced_within_their_spreads(chains, name):
    quotes = jp.read_quotes(chains / name)
    fit = jp.calibrate(quotes, jp.SVI, weights="spread")
    prices = jp.price(jp.European(quotes.strike, quotes.expiry, right=quotes.right), fit.model, fit.market)
    assert fit.ok and fit.within_spread == pytest.approx(np.mean((prices >= quotes.bid) & (prices <= quotes.ask)))
    assert fit.within_spread >= 0.85
    assert_no_arbitrage(fit.model)


@pytest.mark.slow
def test_all_greeks_scenarios_and_cash_dividends():
    def value(expiry=0.7, spot=100.0):
        return float(jp.price(jp.European(95.0, expiry), MODEL, jp.Market(spot, RATE)))

    found = jp.greeks(jp.European(95.0, 0.7), MODEL, MARKET)
    assert found.theta == pytest.approx((value(0.6999) - value(0.7001)) / 2e-4, rel=1e-6)
    assert found.gamma == pytest.approx((value(spot=100.01) - 2 * value() + value(spot=99.99)) / 1e-4, rel=1e-5)
    book = io.StringIO("contract,strike,expiry\nEuropean,95,1\n")
    risk = jp.scenario_risk(book, MODEL, MARKET, spot_shifts=[0.1], vol_shifts=[-0.05])
    assert risk.value[0, 0] == pytest.approx(their_price(1, 95, spot=110.0, shift=-0.05))
    paying = jp.Market(100.0, RATE, cash_dividends=jp.Dividends([0.5], [2.0]))
    expected = their_price(1, 95, spot=100 - 2 * np.exp(-RATE / 2))
    assert jp.price(jp.European(95.0, 1.0), MODEL, paying) == pytest.approx(expected)
