import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from tests.calibration import synthetic
from tests.calibration.synthetic import DIVIDEND, MARKET, RATE, SPOT, TODAY, assert_is_the_chain


def test_parity_gives_forwards_discounts_and_spot():
    quotes = jp.read_quotes(synthetic.plain().drop(columns="spot"))
    assert_is_the_chain(quotes)
    np.testing.assert_allclose(quotes.discount, np.exp(-RATE * quotes.expiry), rtol=1e-9)
    np.testing.assert_allclose(quotes.market.forward(quotes.expiry), quotes.forward, rtol=1e-13)
    np.testing.assert_allclose(quotes.market.discount(quotes.expiry), quotes.discount, rtol=1e-13)
    assert quotes.market.spot == pytest.approx(SPOT, rel=1e-8) and any("inferred" in x for x in quotes.notes)


def test_every_bad_quote_is_counted_and_none_moves_the_rest():
    rows = synthetic.plain()
    last = rows.iloc[-2].to_dict()  # The furthest call.
    changes = [
        {"strike": 3100, "bid": 0.0},
        {"strike": 3200, "ask": np.nan},
        {"strike": 3300, "bid": 9.0, "ask": 8.0},
        {"strike": 3400, "bid": 900.0, "ask": 901.0},
        {"strike": 9000, "bid": 1e-9, "ask": 2e-9},
        {"strike": np.nan},
        {"expiry": TODAY},
        {"bid": last["bid"] - 1, "ask": last["ask"] + 1},
    ]
    quotes = jp.read_quotes(pd.concat([rows, pd.DataFrame([{**last, **x} for x in changes])]))
    assert_is_the_chain(quotes)
    reasons = "no bid", "no ask", "crossed", "stale", "worthless", "no strike or expiry", "expired", "duplicate"
    assert quotes.dropped == {"in the money": 66, **dict.fromkeys(reasons, 1)}


def test_a_stale_quote_in_the_money_does_not_bend_parity():
    rows = synthetic.plain()
    rows.loc[[0, 24, 48], ["bid", "ask"]] *= 1.2
    assert_is_the_chain(jp.read_quotes(rows))


def test_prices_in_ticks_give_a_steady_short_rate():
    quotes = jp.read_quotes(synthetic.plain().round({"bid": 1, "ask": 1}))
    np.testing.assert_allclose(-np.log(quotes.discount) / quotes.expiry, RATE, atol=5e-4)


def test_calls_alone_need_the_market_and_keep_both_wings():
    calls = synthetic.plain().query("right == 'call'")
    with pytest.raises(ValueError, match="--rate"):
        jp.read_quotes(calls)
    assert_is_the_chain(jp.read_quotes(calls, rate=RATE, dividend=DIVIDEND))


def test_a_spot_in_other_units_is_refused_and_a_late_one_noted():
    with pytest.raises(ValueError, match="imply a forward"):
        jp.read_quotes(synthetic.plain(), spot=SPOT / 10)
    with pytest.warns(jp.CalibrationWarning, match="from the first forward"):
        late = jp.read_quotes(synthetic.plain(), spot=1.15 * SPOT)
    assert_is_the_chain(late)
    assert any("another moment" in note for note in late.notes)
    again = jp.Quotes.from_vols(late.expiry, late.strike, late.implied_vol, late.market)  # With no warning of units.
    np.testing.assert_allclose(again.forward, late.forward, rtol=1e-13)


def test_select_counts_what_it_leaves_out():
    quotes = synthetic.quotes().select(max_expiry=1.0, min_moneyness=0.9)
    rows = synthetic.outer().query("years <= 1 and strike >= 0.9 * forward")
    np.testing.assert_array_equal(quotes.strike, rows.strike)
    assert quotes.dropped == {"outside the expiry range": 22, "outside the moneyness range": 44 - len(rows)}
    with pytest.raises(ValueError, match="strike over forward"):
        quotes.select(min_moneyness=80)


def test_from_vols_drops_gaps_and_refuses_nonsense():
    quotes = jp.Quotes.from_vols([1, 1, 0, 0.01], [2500, 2600, 2500, 5000], [0.2, np.nan, 0.2, 0.2], MARKET)
    assert len(quotes) == 1 and quotes.dropped == {"expired": 1, "no volatility": 1, "worthless": 1}
    with pytest.warns(jp.UnitsWarning, match="percent"):
        jp.Quotes.from_vols(1, 2500, 20, MARKET)
    for arguments, message in [((1, 2500, -0.2), "implied_vol"), ((1, [1, 2], [0.1] * 3), "broadcast")]:
        with pytest.raises(ValueError, match=message):
            jp.Quotes.from_vols(*arguments, MARKET)
