"""`calibrate(quotes, LocalVol)`, judged by the prices that `price` gives under the fitted table."""

import dataclasses

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.calibration.risk import QuoteRiskSolver

MARKET, HESTON = jp.Market(100.0, 0.04, 0.01), jp.Heston(0.04, 2.0, 0.05, 0.6, -0.7)


def outer(quotes):
    return jp.European(quotes.strike, quotes.expiry, right=np.where(quotes.strike > quotes.forward, 1.0, -1.0))


def smile(market, expiries=(0.1, 0.5, 1.0), noise=0.0):
    expiry, z = (x.ravel() for x in np.meshgrid(expiries, np.linspace(-2.0, 1.5, 12), indexing="ij"))
    vol = 0.2 - 0.025 * z + 0.004 * z**2 + noise * np.random.default_rng(0).standard_normal(len(z))
    return jp.Quotes.from_vols(expiry, 100 * np.exp(0.2 * z * expiry**0.5), vol, market)


@pytest.fixture(scope="module")
def dense():
    expiry, z = (x.ravel() for x in np.meshgrid([0.1, 0.25, 0.5, 0.75, 1.0, 2.0], np.linspace(-3.0, 1.8, 25)))
    calls = jp.European(100 * np.exp(0.2 * z * expiry**0.5), expiry)
    vols = jp.implied_vol(jp.price(calls, HESTON, MARKET), calls, MARKET)
    quotes = jp.Quotes.from_vols(expiry, calls.strike, vols, MARKET)
    return quotes, jp.calibrate(quotes, jp.LocalVol)


def test_a_dense_heston_surface_gives_back_its_europeans(dense):
    quotes, fit = dense
    found = np.asarray(jp.price(outer(quotes), fit.model, fit.market))
    assert fit.ok and found == pytest.approx(np.asarray(jp.price(outer(quotes), HESTON, MARKET)), abs=2e-3)
    vols = jp.implied_vol(found, outer(quotes), MARKET)
    assert vols - quotes.implied_vol == pytest.approx(fit.residuals, abs=1e-4)


def test_a_dense_grid_of_calls_has_no_arbitrage(dense):
    expiry = np.array([0.05, 0.1, 0.11, 0.4, 1.0, 1.5, 3.0])[:, None]
    forward, moneyness = 100 * np.exp(0.03 * expiry), np.linspace(0.6, 1.4, 64)
    calls = np.asarray(jp.price(jp.European(forward * moneyness, expiry), dense[1].model, MARKET))
    calls = calls / (forward * np.exp(-0.04 * expiry))
    assert np.diff(calls).max() < 1e-8 and np.diff(calls, 2).min() > -1e-8 and np.diff(calls, axis=0).min() > -1e-8


def test_a_fit_saves_and_loads(dense, tmp_path):
    dense[1].save(tmp_path / "fit.json")
    assert jp.load_fit(tmp_path / "fit.json") == dense[1]


def test_one_quote_gives_a_flat_table():
    fit = jp.calibrate(jp.Quotes.from_vols([0.5], [105.0], [0.3], MARKET), jp.LocalVol)
    assert fit.ok and fit.model.vol.vols == pytest.approx(0.3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cboe_old_spx_2011-01-24.csv", "cboe_new_spx_2026-03-14.csv"])
def test_real_quotes_are_priced_between_bid_and_ask(chains, name):
    quotes = jp.read_quotes(chains / name)
    fit = jp.calibrate(quotes, jp.LocalVol, weights="spread")
    found = np.asarray(jp.price(jp.European(quotes.strike, quotes.expiry, right=quotes.right), fit.model, fit.market))
    share = np.mean((found >= quotes.bid) & (found <= quotes.ask))
    assert fit.ok and share >= 0.95 and fit.within_spread == pytest.approx(share, abs=0.005)


@pytest.mark.slow
def test_quotes_with_cash_dividends_are_repriced():
    market = dataclasses.replace(MARKET, cash_dividends=jp.Dividends([0.05, 0.5, 0.8], [2.0, 2.0, 2.0]))
    quotes = smile(market)
    fit = jp.calibrate(quotes, jp.LocalVol)
    vols = jp.implied_vol(jp.price(outer(quotes), fit.model, market), outer(quotes), market)
    assert fit.ok and fit.rmse < 2e-4 and vols - quotes.implied_vol == pytest.approx(fit.residuals, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"weights": "vega", "robust": 0.002}])
def test_risk_by_quote_agrees_with_fitting_again(options):
    quotes, barrier = smile(MARKET, noise=0.002), jp.Barrier(100.0, 0.8, right="put", barrier=112.0, kind="up-and-out")
    risk = jp.quote_risk(barrier, jp.calibrate(quotes, jp.LocalVol, **options), quotes, **options)

    def value(move):
        moved = dataclasses.replace(quotes, implied_vol=quotes.implied_vol + move)
        return float(jp.price(barrier, jp.calibrate(moved, jp.LocalVol, **options).model, MARKET))

    for bump in (np.ones(len(quotes)), quotes.expiry == 0.5, np.arange(len(quotes)) == np.abs(risk.vega).argmax()):
        slope = (value(1e-4 * bump) - value(-1e-4 * bump)) / 2e-4
        assert risk.vega @ bump == pytest.approx(slope, abs=0.01 * abs(risk.total))


@pytest.mark.slow
def test_risk_by_quote_refuses_other_options():
    quotes = smile(MARKET, noise=0.002)
    with pytest.raises(ValueError, match="not the best one for these quotes and options"):
        jp.quote_risk(jp.European(100.0, 0.8), jp.calibrate(quotes, jp.LocalVol), quotes, weights="vega")


@pytest.mark.slow
def test_the_risks_of_a_real_chain_add_up_although_neighbours_nearly_cancel(chains):
    quotes = jp.read_quotes(chains / "cboe_new_spx_2026-03-14.csv")
    fit, up, down = (
        jp.calibrate(dataclasses.replace(quotes, implied_vol=quotes.implied_vol + h), jp.LocalVol, weights="spread")
        for h in (0.0, 1e-4, -1e-4)
    )
    table = fit.model.vol
    gradient = np.outer(table.times < 1.5, np.abs(np.log(table.levels / quotes.market.spot) + 0.1) < 0.15) * 1.0
    vega = QuoteRiskSolver(fit, quotes, {"weights": "spread"}).vega([0 * table.times, 0 * table.levels, gradient])
    assert vega.sum() == pytest.approx((gradient * (up.model.vol.vols - down.model.vol.vols)).sum() / 2e-4, rel=1e-3)
