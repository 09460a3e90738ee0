"""Strikes from deltas, and grids of volatilities by delta."""

import io
import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxprice as jp
from tests.files.test_samples import sample

TYPES = {
    "spot": ql.DeltaVolQuote.Spot,
    "forward": ql.DeltaVolQuote.Fwd,
    "premium-spot": ql.DeltaVolQuote.PaSpot,
    "premium-forward": ql.DeltaVolQuote.PaFwd,
}
PAIR = {"spot": 1.2, "rate": 0.03, "dividend": 0.01}


def theirs(delta, expiry, vol, convention="spot", spot=1.2):
    discounts = np.exp(-0.03 * expiry), np.exp(-0.01 * expiry)
    calculator = ql.BlackDeltaCalculator(
        1 if delta >= 0 else -1, TYPES[convention], spot, *discounts, vol * expiry**0.5
    )
    return calculator.strikeFromDelta(delta) if delta else calculator.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)


@pytest.mark.parametrize("convention", TYPES)
def test_strikes_and_their_slopes_are_quantlibs(convention):
    cases = np.array(list(itertools.product([-0.9, -0.25, -0.01, 0.01, 0.1, 0.25, 0.4], [1 / 365, 1, 3], [0.02, 0.3])))

    def strikes(vol):
        return jp.strike_from_delta(*cases.T[:2], vol, jp.Market(**PAIR), convention=convention)

    found, slope = jax.jvp(strikes, (cases[:, 2],), (np.ones(len(cases)),))
    low, middle, high = (np.array([theirs(x, t, vol + h, convention) for x, t, vol in cases]) for h in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(found, middle, rtol=1e-8)
    np.testing.assert_allclose(slope, (high - low) / 2e-4, rtol=1e-4, atol=2e-6)


def test_a_delta_that_no_strike_has():
    for convention, delta in ("spot", 0.995), ("premium-spot", 0.9), ("forward", 0.0):
        with pytest.warns(jp.AccuracyWarning, match="no strike"):
            assert np.isnan(jp.strike_from_delta(delta, 1.0, 0.3, jp.Market(**PAIR), convention=convention))
    with pytest.raises(ValueError, match="delta is a decimal"):
        jp.strike_from_delta(25, 1.0, 0.1, jp.Market(**PAIR))


def assert_is_the_grid(quotes, convention="spot"):
    vols = np.array([[8.6, 8.0, 8.2], [9.2, 8.5, 8.7], [9.8, 9.0, 9.2]]) / 100
    rows = zip((1 / 12, 0.5, 1), vols, strict=True)
    strikes = [theirs(x, t, vol, convention) for t, row in rows for x, vol in zip((-0.25, 0, 0.25), row, strict=True)]
    np.testing.assert_allclose([quotes.strike, quotes.implied_vol], [strikes, vols.ravel()], rtol=1e-8)


@pytest.mark.parametrize("convention", TYPES)
def test_a_grid_of_calls_and_puts(convention):
    quotes = sample("fx_delta_grid.csv", **PAIR, delta_convention=convention)
    assert_is_the_grid(quotes, convention)
    assert np.subtract(*quotes._band())[:2] == pytest.approx([-0.004, -0.003]) and convention in " ".join(quotes.notes)


@pytest.mark.parametrize(
    "text",
    [
        "tenor,ATM,25D RR,25D BF\n1M,8,-0.4,0.4\n6M,8.5,-0.5,0.45\n1Y,9,-0.6,0.5\n",
        "Expiry;BF25;RR25;atm vol\n1M;0,4%;-0,4%;8%\n6M;0,45%;-0,5%;8,5%\n1Y;0,5%;-0,6%;9%\n",
        ",1M,6M,1Y\n25P,0.086,0.092,0.098\nATM,0.08,0.085,0.09\n25C,0.082,0.087,0.092\n",
        "AAA/BBB\n,ATM,,25D Put BBB,,25D Call BBB,\n,Bid,Ask,Bid,Ask,Bid,Ask\n"
        "1M,7.9,8.1,8.1,8.3,8.5,8.7\n6M,8.4,8.6,8.6,8.8,9.1,9.3\n1Y,8.9,9.1,9.1,9.3,9.7,9.9\n",
        "tenor\\delta,-25,ATM,25\n1M,8.6,8,8.2\n6M,9.2,8.5,8.7\n1Y,9.8,9,9.2\n",
    ],
)
def test_the_same_grid_in_other_forms(text):
    assert_is_the_grid(jp.read_quotes(io.StringIO(text), **PAIR))
    with pytest.raises(ValueError, match="--spot"):
        jp.read_quotes(io.StringIO(text))


def test_a_spread_is_not_taken_for_an_expiry():
    with pytest.raises(ValueError, match="expiries in a first column"):
        jp.read_quotes(io.StringIO(",25P,,ATM,\nSpread,Mid,Spread,Mid,\n0.4,8.6,0.3,8.0,1M\n"), **PAIR)


@pytest.mark.parametrize(("labels", "sign"), [(None, -1), ("call-delta", 1)])
def test_plain_deltas_say_which_right_was_assumed(labels, sign):
    quotes = sample("fx_delta_plain.csv", **{**PAIR, "spot": 110}, labels=labels)
    smile = {0.1: 0.108, 0.25: 0.098, 0.5: 0.09, 0.75: 0.092, 0.9: 0.098}
    expected = sorted(theirs(sign * delta, 1, vol, spot=110) for delta, vol in smile.items())
    np.testing.assert_allclose(quotes.strike[-5:], expected, rtol=1e-8)
    assert ("--labels call-delta" in " ".join(quotes.notes)) == (labels is None)
